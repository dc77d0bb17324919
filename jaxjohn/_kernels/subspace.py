"""Fit a subspace of the least dimension to a few rows, whose columns have sizes near 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.floats import accurate_matmul
from jaxjohn._kernels.linalg import masked_qr, matmul, solve_upper
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.rows import scatter_add

# A plain product moves a row by up to about d / 4 roundoffs, and the tolerance is 8 sqrt(d). From
# this width on, that is a quarter of it or more.
_WIDE = 64


class Subspace(NamedTuple):
    """`B = B[:, columns] @ expansion` up to noise, on k = min(n, d) columns."""

    columns: Array  # (k,); in rising order as far as they are active, and all of them unless n < d
    active: Array  # (k,); the independent columns, as many as the rank
    expansion: Array  # (k, d); zero in the rows that are not active
    misfit: Array  # the length of the longest row of the difference
    row_order: Array  # (n,); the first k of these rows span the subspace


def fit_subspace(B: Array, tolerance: float, keep_first: bool) -> Subspace:
    """The fewest principal directions that leave no row farther away than `tolerance`.

    `keep_first` makes column 0 one of the independent ones. NaN and infinity are read as zero.
    """
    B = jnp.where(jnp.isfinite(B), B, 0)
    left, _, right = lapack.thin_svd(B)
    needed = ~(_farthest_squares(B, left, right.T) <= tolerance**2)
    columns, active = _independent_columns(jnp.where(needed, right.T, 0), needed, keep_first)
    own = B if len(columns) == B.shape[1] else B[:, columns]
    expansion = _expansion(B, own, columns, active, tolerance)
    misfit = jnp.sqrt(max_of(jnp.square(B - matmul(own, expansion)).sum(1)))
    row_order = lapack.row_order_of_lu(jnp.where(needed, left, 0))
    return Subspace(columns, active, expansion, misfit, row_order)


def fine_matmul(left: Array, right: Array) -> Array:
    """`left @ right`, with a rounding error that is small next to the tolerance of flatness."""
    return (accurate_matmul if max(right.shape) >= _WIDE else matmul)(left, right)


def _farthest_squares(B: Array, left: Array, right: Array) -> Array:
    """For each r, the largest squared distance of a row from the first r singular directions.

    That is `max_i sum_{j >= r} Y_ij^2` for `Y = B V`. An SVD is accurate only next to its largest
    singular value, so each column of `Y` holds a trace of those before it, which can be as large as
    the tolerance. Its parts along the earlier left singular vectors are taken off.
    """
    along = fine_matmul(B, right)
    along -= matmul(left, jnp.triu(matmul(left.T, along), 1))
    return max_of(matmul(jnp.square(along), jnp.tri(along.shape[1], dtype=B.dtype)), 0)


def _independent_columns(basis: Array, needed: Array, keep_first: bool) -> tuple[Array, Array]:
    """The pivots of an LU of the orthonormal `basis`, and which of the k places they fill."""
    d, k = basis.shape
    if keep_first:  # a row this large is a pivot, however little of it the basis holds
        basis = basis.at[0].multiply(2.0**30)
    chosen = scatter_add(d, lapack.row_order_of_lu(basis)[:k], needed.astype(jnp.float32))
    if k == d:
        return lax.iota(jnp.int32, d), chosen > 0
    return selection.largest(chosen, k), needed


def _expansion(B: Array, own: Array, columns: Array, active: Array, tolerance: float) -> Array:
    """Each column of `B` as a combination of the active ones of `own`, by least squares.

    One step of iterative refinement leaves an error that is the data's, and not the QR's.
    """
    d = B.shape[1]
    basis, triangle = masked_qr(own, active)

    def solve(right: Array) -> Array:
        return solve_upper(triangle, matmul(basis.T, right))

    expansion = solve(B)
    expansion += solve(B - fine_matmul(own, expansion))
    # Noise would tie unrelated columns together, and their units could magnify it without limit.
    # Entries this small move a row by a third of the tolerance if all are dropped at random signs.
    normal_lengths = jnp.sqrt(1 + jnp.square(expansion).sum(0))
    noise = jnp.abs(expansion) <= tolerance / (2 * d**0.5) * normal_lengths
    itself = active[:, None] & (columns[:, None] == lax.iota(jnp.int32, d))
    return jnp.where(itself.any(0) | noise, itself, expansion)
