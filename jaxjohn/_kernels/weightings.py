"""Weights on a few rows, read chunk by chunk so that cost follows the rows in use."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.platforms import Tuning, tuned
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.rows import scatter_add, select_rows, shard_slice, take
from jaxjohn._kernels.shards import shard_count
from jaxjohn._kernels.tracing import fori_loop


class Weighting(NamedTuple):
    """Non-negative weights on the rows at `indices`.

    An index may repeat. Zero weights at the end cost nothing. With no indices, there is a weight
    for every row in order.
    """

    indices: Array
    weights: Array

    def dense(self, n: int) -> Array:
        """One weight for each of the n rows."""
        return scatter_add(n, self.indices, self.weights) if self.indices.size else self.weights

    def own(self, values: Array) -> Array:
        """Of one value for each row, those that go with the weights."""
        return take(values, self.indices) if self.indices.size else values

    def only_if(self, condition: Array) -> "Weighting":
        """The same, with no weight at all unless `condition` holds."""
        return Weighting(self.indices, jnp.where(condition, self.weights, 0))

    def padded(self, length: int) -> "Weighting":
        return Weighting(*(jnp.pad(x, (0, length - len(x))) for x in self))

    def compacted(self) -> "Weighting":
        """The same weighting with its zero weights last."""
        held = self.weights > 0
        places = jnp.where(held, jnp.cumsum(held, dtype=jnp.int32) - 1, len(held))
        return Weighting(*(jnp.zeros_like(x).at[places].set(x, mode="drop") for x in self))


def dense_weighting(weights: Array) -> Weighting:
    """One weight for every row."""
    return Weighting(jnp.zeros(0, jnp.int32), weights)


def fold(
    add: Callable[[Array, Array, Array], Array], start: Array, rows: Rows, weighting: Weighting
) -> Array:
    """Accumulate `add(total, chunk, weights)` over the rows. Those without weight read as zero."""
    indices = weighting.indices
    shards = 1 if indices.size else shard_count(rows)
    length = len(weighting.weights) // shards
    position = jnp.tile(lax.iota(jnp.int32, length), shards)

    def in_blocks(size: int) -> Array:
        def visit(i: Array | int, total: Array) -> Array:
            def cut(x: Array) -> Array:
                return shard_slice(x, i * size, size, shards)

            weights = jnp.where(cut(position) >= i * size, cut(weighting.weights), 0)
            chunk = take(rows, cut(indices)) if indices.size else select_rows(rows, cut)
            return add(total, jnp.where(weights[:, None] > 0, chunk, 0), weights)

        if size == length:
            return visit(0, start)
        # Else, for equal weights, XLA finds this maximum while it compiles, which takes seconds.
        held = lax.optimization_barrier(weighting.weights) > 0
        last = batch_max(max_of(jnp.where(held, position, 0)))
        return fori_loop(jnp.int32(0), last // size + 1, visit, start)

    def block_size(tuning: Tuning) -> int:
        """A loop over two short blocks would save less than it takes to compile."""
        size = tuning.block_size(length, rows.shape[1])
        return length if length * rows.shape[1] <= 2 * tuning.least_block else size

    return tuned(block_size, in_blocks)
