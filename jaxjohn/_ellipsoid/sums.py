"""An ellipsoid around the sum of two ellipsoids.

For the shapes `S = F F'`, every `C = (1 + 1 / p) S_1 + (1 + p) S_2` with `p = exp(x)` holds it.
Its volume is least where `p^2 = tr(C^+ S_1) / tr(C^+ S_2)` (Durieu, Walter and Polyak, 2001). If it
is flat, that is its volume within its own span.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.factors import enlarged_factor, squared_up
from jaxjohn._ellipsoid.pairs import Pencil, mixed, over_pairs, shared_units
from jaxjohn._ellipsoid.roots import moving_root, solve_mixture
from jaxjohn._ellipsoid.stand_ins import where_valid
from jaxjohn._kernels.floats import roundoff, two_sum
from jaxjohn._kernels.linalg import inverse_cholesky_at_identity, matmul


def outer_sum(*ellipsoids: Array) -> tuple[Array, Array]:
    found, valid = over_pairs(_sum, *ellipsoids)
    return where_valid(valid, found[0]), where_valid(valid, found[1])


def inflated(center: Array, factor: Array, radius: Array) -> tuple[Array, Array]:
    """Return the sum with a ball, which is NaN if its `radius` is negative."""
    ball = jnp.where(radius >= 0, radius, jnp.nan)[..., None, None]
    ball = jnp.where(jnp.eye(center.shape[-1], dtype=bool), ball, 0)
    return outer_sum(center, factor, jnp.zeros_like(ball[..., 0]), ball)


def _sum(center: Array, first: Array, other_center: Array, second: Array) -> tuple[Array, Array]:
    units = shared_units(center, first, other_center, second)[:, None]
    pencil = Pencil.of(first / units, second / units, sharp=False)

    def equation(x: Array) -> Array:
        return pencil.imbalance(jnp.exp(x), 1 / pencil.diagonal(jnp.exp(x)))

    # Beyond these ends, the larger shape grows by less than a roundoff.
    widest = -math.log(roundoff(first)) + 2
    x = solve_mixture(equation, jnp.log(pencil.balance), -widest, widest)
    basis = pencil.basis * lax.rsqrt(pencil.diagonal(jnp.exp(x))) / units
    data = matmul(basis.T, first), matmul(basis.T, second)
    x = moving_root(_sum_equation, data, x, first.any() & second.any() & (abs(x) < widest - 1))

    center, rest = two_sum(center, other_center)
    # A diagonal factor, such as a ball's, has no rounding noise, so it is solid however small.
    solid = _is_diagonal(first) | _is_diagonal(second)
    factor = enlarged_factor(mixed(first, second, x), rest[:, None], abs(center), solid)
    # A shift by a point needs no margin, if it is exact.
    return center, jnp.where(second.any() | rest.any(), factor, squared_up(first))


def _is_diagonal(factor: Array) -> Array:
    """Return whether `factor` is a diagonal matrix of full rank."""
    diagonal = jnp.eye(len(factor), factor.shape[1], dtype=bool)
    return ((factor != 0) == diagonal).all() & factor.any(1).all()


def _sum_equation(data: tuple[Array, Array], x: Array) -> Array:
    """Return the equation for `x`, for two factors in a basis where its root has `C = I`."""
    first, second = (matmul(factor, factor.T) for factor in data)
    whitener = inverse_cholesky_at_identity((1 + jnp.exp(-x)) * first + (1 + jnp.exp(x)) * second)
    one, other = (jnp.square(matmul(whitener.T, factor)).sum() for factor in data)
    return one * jnp.exp(-x) - other * jnp.exp(x)
