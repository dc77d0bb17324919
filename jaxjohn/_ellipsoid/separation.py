"""The distance between two solid ellipsoids.

For the offset `r` between the centres, every unit vector `n` proves a distance of at least

    n'r - |F_1'n| - |F_2'n|,

and the best `n` gives the distance itself. That is also the largest distance from the point `r` to
an ellipsoid of the shape `(1 + 1 / p) S_1 + (1 + p) S_2`, for any `p > 0`. The normal `n` at its
nearest point is the best one if `p = |F_1'n| / |F_2'n|`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid import nearest
from jaxjohn._ellipsoid.factors import square_factor, squared_up
from jaxjohn._ellipsoid.pairs import mixed, over_pairs
from jaxjohn._ellipsoid.roots import moving_root, solve_mixture, solve_secular
from jaxjohn._ellipsoid.stand_ins import where_valid
from jaxjohn._ellipsoid.touching import HOLD, clearance
from jaxjohn._kernels.floats import power_of_two, roundoff, safe_norm
from jaxjohn._kernels.linalg import matmul


def distance(*ellipsoids: Array) -> Array:
    found, valid = over_pairs(_distance, *ellipsoids)
    return where_valid(valid, found)


def _distance(center: Array, first: Array, other_center: Array, second: Array) -> Array:
    size = jnp.maximum(abs(first).max(), abs(second).max())
    # Two that are as small as the rounding of their offset are as good as points.
    scale = power_of_two(jnp.maximum(size, roundoff(size) * abs(other_center - center).max()))
    data = squared_up(first / scale), squared_up(second / scale), (other_center - center) / scale
    fixed, unit = lax.stop_gradient(data), roundoff(center)
    balance = jnp.subtract(*(jnp.log(jnp.maximum(abs(x).max(), unit)) for x in fixed[:2]))

    def equation(x: Array) -> Array:
        return _imbalance(*fixed[:2], _normals(*fixed, x)[0], x)

    widest = -math.log(unit) + 1
    x = solve_mixture(equation, balance, balance - widest, balance + widest)
    normals = _normals(*fixed, x)
    normals /= jnp.where(normals.any(1), safe_norm(normals), 1)[:, None]
    # The normal's length is off by a few roundoffs too.
    value = jnp.maximum(clearance(*fixed, normals).max(), 0) * (1 - 4 * unit)

    # Derivatives keep away from the ends, as those of `touching_scale` do.
    held = jnp.clip(x, balance + HOLD * math.log(unit), balance - HOLD * math.log(unit))
    model = safe_norm(_gap(data, moving_root(_balanced, data, held, (held == x) & (value > 0))))
    return (value + jnp.where(value > 0, model - lax.stop_gradient(model), 0)) * scale


def _normals(first: Array, second: Array, offset: Array, x: Array) -> Array:
    """Return two directions for the mixture `p = exp(x)`: within its span, and in all.

    The first is `(S + t)^+ r`, which guides the search even while `r` is inside and `t` is zero.
    The second is the gap `t (S + t)^-1 r` to the nearest point, with its part off the span.
    """
    left, s, _ = nearest.axes_of(mixed(first, second, x))
    y = matmul(offset[None], left)
    t, divisor = solve_secular(s * y, s * s)
    within, whole = jnp.where(s > 0, y / divisor, 0), y * jnp.where(s > 0, t / divisor, 1)
    return matmul(jnp.concatenate([within, whole]), left.T)


def _imbalance(first: Array, second: Array, normal: Array, x: Array) -> Array:
    """Return `log(p |F_2'n| / |F_1'n|)`.

    Both norms are raised by their rounding. Otherwise that could fake a root near an end, where one
    of them is tiny.
    """
    noise = 4 * roundoff(x) * safe_norm(normal)
    one, other = (safe_norm(matmul(normal, F)) + noise * abs(F).max() for F in (first, second))
    return x - jnp.log(one) + jnp.log(other)


def _gap(data: tuple[Array, Array, Array], x: Array) -> Array:
    """Return the vector from the mixture's nearest point to the offset, as a smooth function."""
    first, second, offset = data
    return nearest.foot(square_factor(mixed(first, second, x)), offset[None]).e[0]


def _balanced(data: tuple[Array, Array, Array], x: Array) -> Array:
    """Return the equation for `x` without logarithms, so that it stays finite for flat shapes."""
    gap = _gap(data, x)
    normal = gap / power_of_two(abs(gap).max())
    one, other = (jnp.square(matmul(normal, factor)).sum() for factor in data[:2])
    return one * jnp.exp(-x) - other * jnp.exp(x)
