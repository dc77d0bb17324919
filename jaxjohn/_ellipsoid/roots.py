"""Square factors of semidefinite matrices and of wide factors, at any rank."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.margins import MATRIX_NOISE
from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import diagonal, matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse
from jaxjohn._kernels.rows import all_finite
from jaxjohn._kernels.tracing import for_any_trace


def root_rows(matrix: Array) -> Array:
    """Return rows whose Gram matrix is `matrix`, and whose rank is the same.

    They are NaN unless it is positive semidefinite.
    """
    sizes = jnp.abs(diagonal(matrix))
    scale = jnp.where(sizes > 0, power_of_two(jnp.sqrt(sizes)), 1)
    scaled = (matrix + matrix.T) / 2 / scale / scale[:, None]
    valid = all_finite(scaled)
    values, vectors = lapack.eigh(jnp.where(valid, scaled, 0))
    noise = 8 * roundoff(matrix) * values[-1]
    valid &= values[0] >= -MATRIX_NOISE * values[-1]
    roots = jnp.sqrt(jnp.where(values > noise, values, 0))
    return jnp.where(valid, (vectors * roots).T * jnp.where(sizes > 0, scale, 0), jnp.nan)


@jax.custom_jvp
@for_any_trace
def square_factor(wide: Array) -> Array:
    """Return the lower triangular `L` with `L L' = wide wide'` and no negative diagonal entry."""
    upper = lapack.triangle_of_qr(wide.mT)
    return upper.mT * jnp.where(jnp.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]


@square_factor.defjvp
@for_any_trace
def _square_factor_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """For `B = wide`, the change `G = dB B' L^+'` moves the ellipsoid rightly at any rank."""
    lower = square_factor(*primals)
    inverse = pseudoinverse(lower)
    change = matmul(tangents[0], matmul(inverse, primals[0]).mT)
    return lower, _triangular(lower, inverse, change)


@jax.custom_jvp
@for_any_trace
def covariance_root(matrix: Array) -> Array:
    """Return the lower triangular `L` with `L L' = matrix`. A flat one ends in zero columns."""
    return square_factor(root_rows(matrix)[::-1].T)


@covariance_root.defjvp
@for_any_trace
def _covariance_root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The change `G = (I - L L^+ / 2) dS L^+'` has `G L' + L G' = dS` if `dS` keeps the rank."""
    lower = covariance_root(*primals)
    inverse = pseudoinverse(lower)
    change = matmul(tangents[0] + tangents[0].T, inverse.T) / 2
    return lower, _triangular(lower, inverse, change - matmul(lower, matmul(inverse, change)) / 2)


def _triangular(lower: Array, inverse: Array, change: Array) -> Array:
    """Add a rotation to a factor's `change`, which keeps the ellipsoid and makes it triangular."""
    above = jnp.triu(matmul(inverse, change), 1)
    return change + matmul(lower, above.mT - above)
