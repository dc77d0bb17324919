"""Store a working set in chunks, so that a product reads only the chunks that are in use.

XLA needs fixed shapes, so a working set always has its full capacity. Its chunks are visited by a
loop whose length is traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.platforms import tuned
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import fori_loop, slice_at


class Chunks(NamedTuple):
    """Rows stored as the columns of equal chunks, which XLA multiplies twice as fast as rows.

    Weights and scores have the shape (chunks, rows in a chunk).
    """

    columns: Array  # (chunks, d, rows in a chunk); only the first `used` chunks are set
    used: Array
    rows: Array | None  # if there is one chunk, the same rows untransposed, which is faster still

    def head(self, count: int) -> Array:
        """Return the first `count` rows, as an array of shape (count, d)."""
        _, d, size = self.columns.shape
        if self.rows is not None:
            return self.rows[:count]
        return self.columns[: -(-count // size)].mT.reshape(-1, d)[:count]

    def gram(self, weights: Array, start: Array) -> Array:
        """Return `start + B' diag(weights) B` for the rows `B`. No weight may be negative."""
        if self.rows is not None:
            return start + matmul(self.columns[0] * weights[0], self.rows)

        def square(chunk: Array, roots: Array) -> Array:
            scaled = chunk * roots
            return matmul(scaled, scaled.T)

        return self._sum(square, jnp.sqrt(weights), start)

    def signed_gram(self, weights: Array) -> Array:
        """Return `B' diag(weights) B` for weights of any sign. It copies each chunk once more."""
        start = jnp.zeros(self.columns.shape[1:2] * 2, weights.dtype)
        return self._sum(lambda chunk, own: matmul(chunk * own, chunk.T), weights, start)

    def scores(self, transform: Array) -> Array:
        """Return the squared norm of `b @ transform` for each row `b` of the chunks."""
        left = lax.optimization_barrier(transform.T)  # a transposed operand takes a slower kernel
        return self._per_row(lambda chunk: jnp.square(matmul(left, chunk)).sum(0))

    def quadratic_forms(self, matrix: Array) -> Array:
        """Return `b' matrix b` for each row `b`."""
        return self._per_row(lambda chunk: (matmul(matrix, chunk) * chunk).sum(0))

    def _sum(self, term: Callable[[Array, Array], Array], weights: Array, start: Array) -> Array:
        """Add `term(chunk, its weights)` to `start`, for each chunk in use."""

        def add(total: Array, first: Array, terms: Array, fresh: Array) -> Array:
            return total + (terms[0] if len(terms) == 1 else jnp.where(fresh, terms, 0).sum(0))

        return _visit(term, (self.columns, weights), add, start, self.used, self._work)

    def _per_row(self, function: Callable[[Array], Array]) -> Array:
        zeros = jnp.zeros(self.columns.shape[::2], self.columns.dtype)
        return fill_chunks(function, (self.columns,), zeros, self.used, self._work)

    @property
    def _work(self) -> int:
        """The number of multiplications in one chunk's product with a d x d matrix."""
        _, d, size = self.columns.shape
        return size * d * d


def gather_chunks(
    rows: Rows, places: Array, filled: Array, whiten: Callable[[Array], Array]
) -> Chunks:
    """Gather the rows at the indices `places` into chunks, and apply `whiten` to them.

    `places` has the shape (chunks, rows in a chunk), and only its first `filled` entries count.
    """
    count, size = places.shape
    live = lax.iota(jnp.int32, places.size).reshape(count, size) < filled

    def chunk(places: Array, live: Array) -> Array:
        return whiten(jnp.where(live[:, None], take(rows, places), 0))

    used = lax.div(filled + (size - 1), jnp.int32(size))
    empty = jnp.zeros((count, rows.shape[1], size), rows.dtype)
    # The barrier stops XLA from seeing a transpose and storing only one of the two layouts.
    lone = lax.optimization_barrier(chunk(places[0], live[0])) if count == 1 else None
    work = size * rows.shape[1] ** 2
    columns = fill_chunks(lambda *x: chunk(*x).T, (places, live), empty, used, work)
    return Chunks(columns, used, lone)


def fill_chunks(
    part: Callable[..., Array],
    arrays: tuple[Any, ...],
    start: Array,
    used: Array,
    work: int,
    fewest: int = 1,
) -> Array:
    """Set `start[i] = part(*(x[i] for x in arrays))` for each of the first `used` chunks.

    `work` is the number of multiplications in one call of `part`. At least `fewest` chunks are
    taken at a time, so that a CPU's cores can share calls that are too small to split.
    """

    def put(result: Array, first: Array, parts: Array, _: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            result, parts, first, 0, allow_negative_indices=False
        )

    return _visit(part, arrays, put, start, used, work, fewest)


def _visit(
    part: Callable[..., Array],
    arrays: tuple[Any, ...],
    combine: Callable[[Array, Array, Array, Array], Array],
    start: Array,
    used: Array,
    work: int,
    fewest: int = 1,
) -> Array:
    """Apply `part` to the chunks in use, in groups that suit the device, and fold the results.

    `combine(value, first, parts, fresh)` updates the value with the group that begins at chunk
    `first`. The last group may overlap the one before it, and `fresh` is false for the chunks that
    it repeats.
    """
    count = len(arrays[0])

    def in_groups(group: int) -> Array:
        def advance(i: Array, value: Array) -> Array:
            entries = [slice_at(x, i * group, 0, group) for x in arrays]
            parts = part(*(x[0] for x in entries))[None] if group == 1 else jax.vmap(part)(*entries)
            fresh = slice_at(lax.iota(jnp.int32, count), i * group, 0, group) >= i * group
            return combine(value, i * group, parts, fresh[:, None, None])

        if group == count:
            return advance(jnp.int32(0), start)
        trips = lax.div(batch_max(used) + (group - 1), jnp.int32(group))
        return fori_loop(jnp.int32(0), trips, advance, start)

    return tuned(lambda tuning: min(max(tuning.chunk_work // work, fewest), count), in_groups)
