"""Fit a subspace of the least dimension to a few rows, whose columns have sizes near 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.floats import accurate_matmul
from jaxjohn._kernels.linalg import masked_qr, matmul, solve_upper
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.rows import scatter_add

# From this width on, split products are used. An ordinary product moves a row by up to about d / 4
# roundoffs, and the tolerance is 8 sqrt(d) roundoffs. Here that is a quarter of the tolerance.
_WIDE = 64


class Subspace(NamedTuple):
    """A subspace, described by k = min(n, d) columns of the rows `B` that it was fitted to.

    `B = B[:, columns] @ expansion` holds to within the noise.
    """

    columns: Array  # (k,); in rising order as far as they are active, and all of them unless n < d
    active: Array  # (k,); the independent columns, as many as the rank
    expansion: Array  # (k, d); zero in the rows that are not active
    misfit: Array  # the largest distance between a row and its expansion
    row_order: Array  # (n,); the first k of these rows span the subspace


def fit_subspace(B: Array, tolerance: float, keep_first: bool) -> Subspace:
    """Fit the fewest principal directions that leave no row of `B` farther away than `tolerance`.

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
    """Return `left @ right`, with a rounding error that is small next to `flat_tolerance`."""
    return (accurate_matmul if max(right.shape) >= _WIDE else matmul)(left, right)


def _farthest_squares(B: Array, left: Array, right: Array) -> Array:
    """For each r, return the largest squared distance of a row from the first r directions.

    That is `max_i sum_{j >= r} Y_ij^2` for `Y = B V`. An SVD is accurate only relative to its
    largest singular value. So each column of `Y` holds a trace of the earlier ones, which can be as
    large as the tolerance. That trace is removed by projecting out the earlier `left` singular
    vectors.
    """
    along = fine_matmul(B, right)
    along -= matmul(left, jnp.triu(matmul(left.T, along), 1))
    return max_of(matmul(jnp.square(along), jnp.tri(along.shape[1], dtype=B.dtype)), 0)


def _independent_columns(basis: Array, needed: Array, keep_first: bool) -> tuple[Array, Array]:
    """Choose independent columns, as the pivot rows of an LU of the subspace's orthonormal `basis`.

    It returns the fields `columns` and `active` of a `Subspace`.
    """
    d, k = basis.shape
    if keep_first:  # scaled up like this, the first coordinate is sure to become a pivot
        basis = basis.at[0].multiply(2.0**30)
    chosen = scatter_add(d, lapack.row_order_of_lu(basis)[:k], needed.astype(jnp.float32))
    if k == d:
        return lax.iota(jnp.int32, d), chosen > 0
    return selection.largest(chosen, k), needed


def _expansion(B: Array, own: Array, columns: Array, active: Array, tolerance: float) -> Array:
    """Write each column of `B` as a combination of the active columns of `own`, by least squares.

    One step of iterative refinement leaves an error that is the data's, and not the QR's.
    """
    d = B.shape[1]
    basis, triangle = masked_qr(own, active)

    def solve(right: Array) -> Array:
        return solve_upper(triangle, matmul(basis.T, right))

    expansion = solve(B)
    expansion += solve(B - fine_matmul(own, expansion))
    # Tiny coefficients are set to zero. They are noise that would link unrelated columns, and the
    # columns' units could magnify it without limit. Dropping all of them, with random signs, moves
    # a row by a third of the tolerance.
    normal_lengths = jnp.sqrt(1 + jnp.square(expansion).sum(0))
    noise = jnp.abs(expansion) <= tolerance / (2 * d**0.5) * normal_lengths
    itself = active[:, None] & (columns[:, None] == lax.iota(jnp.int32, d))
    return jnp.where(itself.any(0) | noise, itself, expansion)
