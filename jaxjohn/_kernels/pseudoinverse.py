"""Pseudo-inverses of square factors whose rows may have wildly different units.

All functions take leading batch axes.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import invert_upper, matmul
from jaxjohn._kernels.staging import is_lean, rarely


def row_scale(factor: Array) -> Array:
    """Powers of two, of shape (..., d, 1), that bring each row's norm near 1; 1 for a zero row."""
    factor = lax.stop_gradient(factor)
    peak = power_of_two(jnp.abs(factor).max(-1, keepdims=True))
    norm = jnp.linalg.norm(factor / peak, axis=-1, keepdims=True)
    return jnp.where(norm > 0, power_of_two(norm * peak), 1)


def pseudoinverse(factor: Array) -> Array:
    """The Moore-Penrose inverse, with the rank judged after scaling the rows."""
    if not is_lean():
        return _pseudoinverse(factor)
    inverse = regular_inverse(factor / (scale := row_scale(factor)))
    # The scaled factor's norm is below 2 sqrt(d), so this bounds its condition number.
    rarely(~(jnp.square(inverse).sum() * factor.shape[-1] < 1 / roundoff(factor)))
    return inverse / scale.mT


@jax.custom_jvp
def _pseudoinverse(factor: Array) -> Array:
    scale, d = row_scale(factor), factor.shape[-1]
    finite = jnp.isfinite(factor).all((-2, -1), keepdims=True)
    left, values, right = lapack.svd(jnp.where(finite, factor / scale, 0))
    flat = (values <= 2 * max(2, math.sqrt(d)) * roundoff(factor) * values[..., :1])[..., None, :]
    inverse = matmul(jnp.where(flat, 0, right.mT / values[..., None, :]), (left / scale).mT)
    # Scaling has tilted the null space, so project along the true one. It has to come first in QR.
    normals = jnp.where(flat, lapack.qr((left / scale)[..., ::-1])[0][..., ::-1], 0)
    return jnp.where(finite, inverse - matmul(matmul(inverse, normals), normals.mT), jnp.nan)


@_pseudoinverse.defjvp
def _pseudoinverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative at constant rank (Golub and Pereyra), finite where an SVD's is not."""
    (factor,), (change,) = primals, tangents
    inverse = pseudoinverse(factor)
    identity = jnp.eye(factor.shape[-1], dtype=factor.dtype)
    flat = rank(factor, inverse)[..., None, None] < factor.shape[-1]
    off_range = jnp.where(flat, identity - matmul(factor, inverse), 0)
    off_domain = jnp.where(flat, identity - matmul(inverse, factor), 0)
    tangent = (
        matmul(inverse, matmul(matmul(change, inverse).mT, off_range))
        + matmul(matmul(off_domain, matmul(inverse, change).mT), inverse)
        - matmul(inverse, matmul(change, inverse))
    )
    return inverse, tangent


@jax.custom_jvp
def regular_inverse(factor: Array) -> Array:
    """The inverse of a factor that is known not to be flat, at a fraction of the cost."""
    basis, triangle = lapack.qr(factor)
    return matmul(basis, invert_upper(triangle)).mT


@regular_inverse.defjvp
def _regular_inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = regular_inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))


def rank(factor: Array, inverse: Array) -> Array:
    """The rank, as the trace of the projector `inverse @ factor`."""
    return jnp.round(lax.stop_gradient(inverse.mT * factor).sum((-2, -1)))
