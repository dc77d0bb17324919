"""Sparse weights on the rows, and sums over them whose cost follows the rows in use."""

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

    An index may repeat. Sums skip the zero weights at the end. If `indices` is empty, there is a
    weight for every row in order.
    """

    indices: Array
    weights: Array

    def dense(self, n: int) -> Array:
        """Return one weight for each of the n rows."""
        return scatter_add(n, self.indices, self.weights) if self.indices.size else self.weights

    def own(self, values: Array) -> Array:
        """From one value for each row, pick those that belong to the entries of `weights`."""
        return take(values, self.indices) if self.indices.size else values

    def only_if(self, condition: Array) -> "Weighting":
        """Return this weighting if `condition` holds, and otherwise one with no weight."""
        return Weighting(self.indices, jnp.where(condition, self.weights, 0))

    def padded(self, length: int) -> "Weighting":
        """Append zero weights, up to this `length`."""
        return Weighting(*(jnp.pad(x, (0, length - len(x))) for x in self))

    def compacted(self) -> "Weighting":
        """Move the zero weights to the end, where sums skip them."""
        held = self.weights > 0
        places = jnp.where(held, jnp.cumsum(held, dtype=jnp.int32) - 1, len(held))
        return Weighting(*(jnp.zeros_like(x).at[places].set(x, mode="drop") for x in self))


def dense_weighting(weights: Array) -> Weighting:
    """Wrap one weight for every row as a `Weighting`."""
    return Weighting(jnp.zeros(0, jnp.int32), weights)


def fold(
    add: Callable[[Array, Array, Array], Array], start: Array, rows: Rows, weighting: Weighting
) -> Array:
    """Fold `total = add(total, block, weights)` over blocks of the weighted rows, from `start`.

    A row without weight is read as zeros, so it may hold NaN.
    """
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
        # Without the barrier, XLA computes the maximum below while it compiles if the weights are
        # constant, which takes seconds.
        held = lax.optimization_barrier(weighting.weights) > 0
        last = batch_max(max_of(jnp.where(held, position, 0)))
        return fori_loop(jnp.int32(0), last // size + 1, visit, start)

    def block_size(tuning: Tuning) -> int:
        """Take one block in place of two short ones, since a loop takes long to compile."""
        size = tuning.block_size(length, rows.shape[1])
        return length if length * rows.shape[1] <= 2 * tuning.least_block else size

    return tuned(block_size, in_blocks)
