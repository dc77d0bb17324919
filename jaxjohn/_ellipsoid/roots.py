"""Square factors of wide ones, for images in fewer dimensions and for sums of ellipsoids."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels import lapack
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.portable import portable
from jaxjohn._kernels.pseudoinverse import pseudoinverse


@jax.custom_jvp
@portable
def square_factor(wide: Array) -> Array:
    """The lower triangular `L` with `L L' = wide wide'` and no negative diagonal entry."""
    upper = lapack.triangle_of_qr(wide.mT)
    return upper.mT * jnp.where(jnp.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]


@square_factor.defjvp
@portable
def _square_factor_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """`G = dB B' L^+'` moves the ellipsoid rightly at any rank. A rotation keeps `L` triangular."""
    lower = square_factor(*primals)
    inverse = pseudoinverse(lower)
    change = matmul(tangents[0], matmul(inverse, primals[0]).mT)
    above = jnp.triu(matmul(inverse, change), 1)
    return lower, change + matmul(lower, above.mT - above)
