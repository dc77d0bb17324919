"""A working set laid out for many products, at a cost that follows the part in use."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.linalg import cut, matmul
from jaxjohn._kernels.platforms import tuned
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import fori_loop


class Chunks(NamedTuple):
    """Rows stored as the columns of equal chunks, which XLA multiplies twice as fast as rows.

    Weights and scores have the shape (chunks, rows in a chunk).
    """

    columns: Array  # (chunks, d, rows in a chunk); only the first `used` chunks are set
    used: Array
    rows: Array | None  # a lone chunk is kept both ways, which is faster still

    def gram(self, weights: Array, start: Array) -> Array:
        """`start` plus the Gram matrix under weights that are not negative."""
        if self.rows is not None:
            return start + matmul(self.columns[0] * weights[0], self.rows)

        def square(chunk: Array, roots: Array) -> Array:
            scaled = chunk * roots
            return matmul(scaled, scaled.T)

        return self._sum(square, jnp.sqrt(weights), start)

    def signed_gram(self, weights: Array) -> Array:
        """The Gram matrix under weights of any sign, which costs one more copy of each chunk."""
        start = jnp.zeros(self.columns.shape[1:2] * 2, weights.dtype)
        return self._sum(lambda chunk, own: matmul(chunk * own, chunk.T), weights, start)

    def scores(self, transform: Array) -> Array:
        """The squared norm of each row times `transform`."""
        left = lax.optimization_barrier(transform.T)  # a transposed operand takes a slower kernel
        return self._per_row(lambda chunk: jnp.square(matmul(left, chunk)).sum(0))

    def quadratic_forms(self, matrix: Array) -> Array:
        """`a' matrix a` for each row."""
        return self._per_row(lambda chunk: (matmul(matrix, chunk) * chunk).sum(0))

    def _sum(self, term: Callable[[Array, Array], Array], weights: Array, start: Array) -> Array:
        """`start` plus `term(chunk, its weights)` for the chunks in use."""

        def in_groups(group: int) -> Array:
            def add(first: Array, total: Array) -> Array:
                if group == 1:
                    return total + term(_at(self.columns, first), _at(weights, first))
                # The last group overlaps the one before it, and must not count those chunks again.
                fresh = lax.iota(jnp.int32, len(weights))[:, None] >= first
                parts = self.columns, jnp.where(fresh, weights, 0)
                return total + jax.vmap(term)(*(cut(x, first, 0, group) for x in parts)).sum(0)

            return _visit(add, start, len(weights), self.used, group)

        return _by_groups(self.columns.shape, in_groups)

    def _per_row(self, function: Callable[[Array], Array]) -> Array:
        zeros = jnp.zeros(self.columns.shape[::2], self.columns.dtype)
        return _fill(function, (self.columns,), zeros, self.used, self.columns.shape)


def gather_chunks(
    rows: Rows, places: Array, filled: Array, whiten: Callable[[Array], Array]
) -> Chunks:
    """The first `filled` rows at `places`, which is shaped (chunks, rows in a chunk), whitened."""
    count, size = places.shape
    live = lax.iota(jnp.int32, places.size).reshape(count, size) < filled

    def chunk(places: Array, live: Array) -> Array:
        return whiten(jnp.where(live[:, None], take(rows, places), 0))

    used = lax.div(filled + (size - 1), jnp.int32(size))
    empty = jnp.zeros((count, rows.shape[1], size), rows.dtype)
    # The barrier stops XLA from seeing a transpose and storing only one of the two layouts.
    lone = lax.optimization_barrier(chunk(places[0], live[0])) if count == 1 else None
    columns = _fill(lambda *x: chunk(*x).T, (places, live), empty, used, empty.shape)
    return Chunks(columns, used, lone)


def _at(x: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _by_groups(shape: tuple[int, ...], compute: Callable[[int], Array]) -> Array:
    """`compute(group)`, for the number of chunks of this shape that the device takes at a time."""
    count, d, size = shape
    return tuned(lambda tuning: min(max(tuning.chunk_work // (size * d * d), 1), count), compute)


def _visit(
    advance: Callable[[Array, Array], Array], start: Array, count: int, used: Array, group: int
) -> Array:
    """`advance(first, value)` with the first chunk of each group that is in use."""
    if group == count:
        return advance(jnp.int32(0), start)
    trips = lax.div(batch_max(used) + (group - 1), jnp.int32(group))
    return fori_loop(jnp.int32(0), trips, lambda i, value: advance(i * group, value), start)


def _fill(
    part: Callable[..., Array],
    arrays: tuple[Array, ...],
    empty: Array,
    used: Array,
    shape: tuple[int, ...],
) -> Array:
    """`empty`, with `part` of each chunk's entries of the `arrays` where that chunk is in use."""

    def in_groups(group: int) -> Array:
        def put(first: Array, result: Array) -> Array:
            if group == 1:
                parts = part(*(_at(x, first) for x in arrays))[None]
            else:
                parts = jax.vmap(part)(*(cut(x, first, 0, group) for x in arrays))
            return lax.dynamic_update_slice_in_dim(
                result, parts, first, 0, allow_negative_indices=False
            )

        return _visit(put, empty, len(empty), used, group)

    return _by_groups(shape, in_groups)
