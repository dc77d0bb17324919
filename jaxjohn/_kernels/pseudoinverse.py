"""Pseudo-inverses of factors whose rows may have wildly different units.

A factor is square, or tall if its zero columns were left out. It may have leading batch axes.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import invert_upper, masked_qr, matmul
from jaxjohn._kernels.staging import rarely, shortcut
from jaxjohn._kernels.tracing import for_any_trace


def row_scale(factor: Array) -> Array:
    """Return powers of two, of shape (..., d, 1), near the norm of each row; 1 for a zero row."""
    factor = lax.stop_gradient(factor)
    peak = power_of_two(jnp.abs(factor).max(-1, keepdims=True))
    norm = jnp.linalg.norm(factor / peak, axis=-1, keepdims=True)
    return jnp.where(norm > 0, power_of_two(norm * peak), 1)


def pseudoinverse(factor: Array) -> Array:
    """Return the Moore-Penrose inverse of a factor, with its rank judged after scaling the rows."""
    if factor.shape[-1] < factor.shape[-2]:
        return jnp.vectorize(_of_tall, signature="(d,k)->(k,d)")(factor)
    return shortcut(_of_regular, lambda x: _with_complement(x)[0])(factor)


def _of_regular(factor: Array) -> Array:
    """Invert a factor in a lean program, and ask for the full one if it may be singular."""
    inverse = regular_inverse(factor / (scale := row_scale(factor)))
    # The scaled factor's norm is below 2 sqrt(d), so this bounds its condition number.
    rarely(~(jnp.square(inverse).sum() * factor.shape[-1] < 1 / roundoff(factor)))
    return inverse / scale.mT


def _noise(factor: Array) -> float:
    """Return the share of the largest singular value up to which another counts as zero."""
    return 2 * max(2, math.sqrt(factor.shape[-2])) * roundoff(factor)


def _of_tall(factor: Array) -> Array:
    """Return the pseudo-inverse of a tall factor `F`, with no derivative.

    It is `V (F V)^+`, for the right singular vectors `V` whose values are above the noise.
    """
    _, values, right = lapack.thin_svd(factor / row_scale(factor))
    solid = values > _noise(factor) * values[0]
    return matmul(graded_inverse(matmul(factor, right.T), solid), right).T


@jax.custom_jvp
@for_any_trace
def _with_complement(factor: Array) -> tuple[Array, Array]:
    """Return `F^+`, and the projector `I - F F^+` onto the complement of the factor's range.

    The projector is computed directly, since the subtraction would lose its small entries.
    """
    scale, d, noise = row_scale(factor), factor.shape[-1], _noise(factor)
    finite = jnp.isfinite(factor).all((-2, -1), keepdims=True)
    left, values, right = lapack.svd(jnp.where(finite, factor / scale, 0))
    flat = (values <= noise * values[..., :1])[..., None, :]
    # A zero row is a null direction by itself, and must not leak into rows of other units.
    dead = (factor == 0).all(-1, keepdims=True)
    left = jnp.where(jnp.where(flat, jnp.abs(left) < noise, dead), 0, left)
    least = jnp.where(dead, scale.max(-2, keepdims=True), scale).min(-2, keepdims=True)
    left /= jnp.where(dead, least, scale)
    inverse = matmul(jnp.where(flat, 0, right.mT / values[..., None, :]), left.mT)
    # Scaling the rows has changed which directions are orthogonal to the range, so the inverse is
    # projected again. QR orthogonalises from left to right, so the null directions must come first.
    basis = _graded_basis(left[..., ::-1], jnp.where(dead, 0, scale))[..., ::-1]
    only_dead = dead.sum(-2, keepdims=True) == flat.sum(-1, keepdims=True)
    projected = jnp.where(dead.mT, 0, matmul(matmul(inverse, basis * ~flat), basis.mT))
    inverse = jnp.where(finite, jnp.where(only_dead, inverse, projected), jnp.nan)
    off_range = matmul(basis * flat, basis.mT)
    exact = dead * jnp.eye(d, dtype=factor.dtype)
    return inverse, jnp.where(only_dead | dead | dead.mT, exact, off_range)


def _graded_basis(columns: Array, units: Array) -> Array:
    """Return an orthonormal basis of `columns`, whose rows have very different sizes `1 / units`.

    Householder QR is accurate in every row if the rows are sorted from large to small.
    """
    index = lax.iota(jnp.int32, units.shape[-2])
    earlier = (units.mT < units) | ((units.mT == units) & (index < index[:, None]))
    # As a matrix, the permutation compiles to far less than two sorts and two gathers.
    moved = (earlier.sum(-1, keepdims=True, dtype=jnp.int32) == index).astype(columns.dtype)
    return matmul(moved, lapack.qr(matmul(moved.mT, columns))[0])


@_with_complement.defjvp
@for_any_trace
def _pseudoinverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """The derivative at constant rank (Golub and Pereyra), finite where an SVD's is not."""
    (factor,), (change,) = primals, tangents
    inverse, off_range = found = _with_complement(factor)
    identity = jnp.eye(factor.shape[-1], dtype=factor.dtype)
    flat = rank(factor, inverse)[..., None, None] < factor.shape[-1]
    off_domain = jnp.where(flat, identity - matmul(inverse, factor), 0)
    tilt, turn = matmul(matmul(off_range, change), inverse), matmul(inverse, change)
    tangent = matmul(inverse, tilt.mT) + matmul(matmul(off_domain, turn.mT) - turn, inverse)
    return found, (tangent, -tilt - tilt.mT)


@jax.custom_jvp
@for_any_trace
def regular_inverse(factor: Array) -> Array:
    """Invert a factor that is known not to be flat, by QR, at a fraction of the cost of an SVD."""
    basis, triangle = lapack.qr(factor)
    return matmul(basis, invert_upper(triangle)).mT


@regular_inverse.defjvp
@for_any_trace
def _regular_inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = regular_inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


def left_inverse(matrix: Array, active: Array) -> Array:
    """Return the transposed pseudo-inverse of the `active` columns, which must be independent."""
    basis, triangle = masked_qr(matrix, active)
    return jnp.where(active, matmul(basis, invert_upper(triangle)), 0)


def graded_inverse(matrix: Array, active: Array) -> Array:
    """Return `left_inverse` for a matrix whose rows have very different sizes.

    Householder QR is accurate in every row if the rows are sorted from large to small.
    """
    order = jnp.argsort(-jnp.abs(matrix).max(1))
    return jnp.zeros_like(matrix).at[order].set(left_inverse(matrix[order], active))


def rank(factor: Array, inverse: Array) -> Array:
    """Return a factor's rank, as the trace of the projector `inverse @ factor`."""
    return jnp.round(lax.stop_gradient(inverse.mT * factor).sum((-2, -1)))
