"""A working set laid out for many products, at a cost that follows the part in use."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.linalg import matmul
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

        def square(i: Array) -> Array:
            scaled = _at(self.columns, i) * _at(roots, i)
            return matmul(scaled, scaled.T)

        roots = jnp.sqrt(weights)
        return self._sum(square, start)

    def signed_gram(self, weights: Array) -> Array:
        """The Gram matrix under weights of any sign, which costs one more copy of each chunk."""
        start = jnp.zeros(self.columns.shape[1:2] * 2, weights.dtype)
        return self._sum(
            lambda i: matmul(_at(self.columns, i) * _at(weights, i), _at(self.columns, i).T), start
        )

    def scores(self, transform: Array) -> Array:
        """The squared norm of each row times `transform`."""
        left = lax.optimization_barrier(transform.T)  # a transposed operand takes a slower kernel
        return self._per_row(lambda chunk: jnp.square(matmul(left, chunk)).sum(0))

    def quadratic_forms(self, matrix: Array) -> Array:
        """`a' matrix a` for each row."""
        return self._per_row(lambda chunk: (matmul(matrix, chunk) * chunk).sum(0))

    def _sum(self, term: Callable[[Array], Array], start: Array) -> Array:
        return fori_loop(jnp.int32(0), batch_max(self.used), lambda i, x: x + term(i), start)

    def _per_row(self, function: Callable[[Array], Array]) -> Array:
        zeros = jnp.zeros(self.columns.shape[::2], self.columns.dtype)
        return _fill(lambda i: function(_at(self.columns, i)), zeros, self.used)


def gather_chunks(
    rows: Rows, places: Array, filled: Array, whiten: Callable[[Array], Array]
) -> Chunks:
    """The first `filled` rows at `places`, which is shaped (chunks, rows in a chunk), whitened."""
    count, size = places.shape

    def chunk(i: Array | int) -> Array:
        live = i * size + lax.iota(jnp.int32, size) < filled
        return whiten(jnp.where(live[:, None], take(rows, _at(places, i)), 0))

    used = lax.div(filled + (size - 1), jnp.int32(size))
    empty = jnp.zeros((count, rows.shape[1], size), rows.dtype)
    # The barrier stops XLA from seeing a transpose and storing only one of the two layouts.
    lone = lax.optimization_barrier(chunk(0)) if count == 1 else None
    return Chunks(_fill(lambda i: chunk(i).T, empty, used), used, lone)


def _at(x: Array, i: Array | int) -> Array:
    return lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _fill(part: Callable[[Array], Array], empty: Array, used: Array) -> Array:
    def put(i: Array, result: Array) -> Array:
        return lax.dynamic_update_index_in_dim(result, part(i), i, 0, allow_negative_indices=False)

    if len(empty) == 1:
        return part(jnp.int32(0))[None]
    return fori_loop(jnp.int32(0), batch_max(used), put, empty)
