"""Ellipsoids around the sum and the intersection of two ellipsoids.

Each comes from a family of mixtures of the two shapes `S = F F'`, in the ratio `p = exp(x)`. Every
member of the family is safe, and the search for `x` only makes the volume least. If the result is
flat, that is its volume within its own span.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.implicit import Conditions, Optimum, stationary
from jaxjohn._ellipsoid.factors import enlarged_factor, squared_up
from jaxjohn._ellipsoid.pairs import Pencil, over_pairs, shared_units
from jaxjohn._ellipsoid.roots import solve_mixture
from jaxjohn._ellipsoid.stand_ins import where_valid
from jaxjohn._ellipsoid.touching import are_apart, pair_of
from jaxjohn._kernels.floats import accurate_matmul, extra_bits, roundoff, two_sum
from jaxjohn._kernels.linalg import (
    diagonal_matrix,
    inverse_cholesky,
    inverse_cholesky_at_identity,
    matmul,
)

# Two flat ellipsoids count as lying in one plane if so many roundings could have tilted them apart.
# It is what `contains` allows for a point, so the intersection holds what both of them contain.
_TILT_ROUNDINGS = 64


def outer_sum(*ellipsoids: Array) -> tuple[Array, Array]:
    found, valid = over_pairs(_sum, *ellipsoids)
    return where_valid(valid, found[0]), where_valid(valid, found[1])


def inflated(center: Array, factor: Array, radius: Array) -> tuple[Array, Array]:
    """Return the sum with a ball, which is NaN if its `radius` is negative."""
    ball = jnp.where(radius >= 0, radius, jnp.nan)[..., None, None]
    ball = jnp.where(jnp.eye(center.shape[-1], dtype=bool), ball, 0)
    return outer_sum(center, factor, jnp.zeros_like(ball[..., 0]), ball)


def _sum(center: Array, first: Array, other_center: Array, second: Array) -> tuple[Array, Array]:
    """The shape is `C = (1 + 1 / p) S_1 + (1 + p) S_2`.

    Its volume is least where `p^2 = tr(C^+ S_1) / tr(C^+ S_2)` (Durieu, Walter and Polyak, 2001).
    """
    units = shared_units(center, first, other_center, second)[:, None]
    pencil = Pencil.of(first / units, second / units)

    def equation(x: Array) -> Array:
        return pencil.imbalance(jnp.exp(x), 1 / pencil.diagonal(jnp.exp(x)))

    # Beyond these ends, the larger shape grows by less than a roundoff.
    widest = -math.log(roundoff(first)) + 2
    x = solve_mixture(equation, jnp.log(pencil.balance), -widest, widest)
    basis = pencil.basis * lax.rsqrt(pencil.diagonal(jnp.exp(x))) / units
    data = matmul(basis.T, first), matmul(basis.T, second)
    x = _best(_LEAST_SUM, data, x, first.any() & second.any() & (abs(x) < widest - 1))
    wide = jnp.concatenate(
        [first * jnp.sqrt(1 + jnp.exp(-x)), second * jnp.sqrt(1 + jnp.exp(x))], 1
    )

    center, rest = two_sum(center, other_center)
    # An upright ellipsoid, such as a ball, is solid however small it is.
    solid = _is_upright(first) | _is_upright(second)
    factor = enlarged_factor(wide, rest[:, None], abs(center), solid)
    # A shift by a point needs no margin, if it is exact.
    return center, jnp.where(second.any() | rest.any(), factor, squared_up(first))


def _is_upright(factor: Array) -> Array:
    return ((factor != 0) == jnp.eye(*factor.shape, dtype=bool)).all() & factor.any(1).all()


def _sum_equation(data: tuple[Array, Array], x: Array) -> Array:
    """Return the equation of `_sum`, for two factors in a basis where its root has `C = I`."""
    first, second = (matmul(factor, factor.T) for factor in data)
    whitener = inverse_cholesky_at_identity((1 + jnp.exp(-x)) * first + (1 + jnp.exp(x)) * second)
    one, other = (jnp.square(matmul(whitener.T, factor)).sum() for factor in data)
    return one * jnp.exp(-x) - other * jnp.exp(x)


def _best(conditions: Conditions, data: Any, x: Array, free: Array) -> Array:
    """Return `x`, with the derivative that keeps it the best mixture if it is `free` to move."""
    return stationary(conditions, data, Optimum(x[None], free[None], jnp.zeros_like(x)))[0]


def _conditions(equation: Any) -> Conditions:
    return Conditions(lambda data, x, _: (equation(data, x[0])[None], None))


def outer_intersection(*ellipsoids: Array) -> tuple[Array, Array]:
    (center, factor, apart), valid = over_pairs(_intersection, *ellipsoids)
    return where_valid(valid & ~apart, center), where_valid(valid & ~apart, factor)


def _intersection(*ellipsoids: Array) -> tuple[Array, Array, Array]:
    """Write a point of both as `c_1 + F_1 u = c_2 + F_2 v`, and mix the bounds on `u` and `v`.

    For the weights `w = (1, p) / (1 + p)`, the vector `z = (sqrt(w_1) u, sqrt(w_2) v)` lies in the
    unit ball. It also solves `N z = c_2 - c_1`, with `N = [F_1 / sqrt(w_1), -F_2 / sqrt(w_2)]`.
    That slice of the ball is a ball again, and the result is its image. This is the update of a
    set-membership filter (Schweppe, 1968), in a form that needs no inverse of a shape.
    """
    center, first, other_center, second = ellipsoids
    pair = pair_of(*lax.stop_gradient(ellipsoids), _TILT_ROUNDINGS)
    apart, units = are_apart(pair), shared_units(*ellipsoids)
    offset, rest = (jnp.where(apart, 0, x / units) for x in two_sum(other_center, -center))
    factors = [squared_up(x) / units[:, None] for x in (first, second)]
    pencil = _without_noise(pair.pencil, factors)
    x, free = _best_slice(pencil, matmul(lax.stop_gradient(offset), pencil.basis))

    # In this basis the rows of `N` are nearly orthonormal.
    basis = pencil.basis * lax.rsqrt(pencil.diagonal(jnp.exp(-x)))
    data, error = _in_basis(basis, pencil, factors, offset, rest)
    both = (pencil.first > 0) & (pencil.second > 0)
    x = _best(_LEAST_SLICE, (*data, pencil.live, both), x, free & ~apart)
    rows, right = _constraint(*data, pencil.live, x)

    # The result is written as a part of the one with more weight, whose `1 / sqrt(w)` is below 2.
    d, heavy = len(center), x <= 0
    base = jnp.where(heavy, *factors) * jnp.sqrt(1 + jnp.exp(-abs(x))) * units[:, None]
    own = jnp.where(heavy, rows[:, :d], rows[:, d:])
    identity = jnp.where(heavy, *(jnp.eye(d, 2 * d, k, dtype=x.dtype) for k in (0, d)))
    nearest, unit = matmul(right, own), roundoff(x)
    middle, rounded = two_sum(jnp.where(heavy, center, other_center), matmul(base, nearest))
    # The plane `N z = r` is off by `error`, so it may cut the ball that much nearer to its centre.
    error += 4 * math.sqrt(d) * unit
    depth = jnp.square(right).sum()
    room = jnp.maximum(1 - depth, 0) + lax.stop_gradient(2 * error * jnp.sqrt(depth))
    wide = matmul(base, identity - matmul(own.T, rows)) * jnp.sqrt(jnp.maximum(room, unit))

    products = 4 * unit * jnp.linalg.norm(base / units[:, None], axis=1) * units
    errors = [error * base, diagonal_matrix(products), rounded[:, None]]
    errors = jnp.concatenate(errors, 1) * math.sqrt(len(errors))
    # A coordinate that is constant in one of the two is that constant in the result.
    for fixed, factor in (center, first), (other_center, second):
        pinned = ~factor.any(1)
        middle += jnp.where(pinned, -lax.stop_gradient(middle), 0)
        middle += jnp.where(pinned, lax.stop_gradient(fixed), 0)
        wide -= jnp.where(pinned[:, None], lax.stop_gradient(wide), 0)
        errors = jnp.where(pinned[:, None], 0, errors)
    return middle, enlarged_factor(wide, errors, abs(middle)), apart


def _without_noise(pencil: Pencil, factors: list[Array]) -> Pencil:
    """Set to zero what only rounding has put on the two diagonals, so that flat shapes show."""
    noise = 8 * roundoff(pencil.basis) * math.sqrt(len(pencil.basis))
    kept = []
    for shares, factor in zip((pencil.first, pencil.second), factors, strict=True):
        size = abs(lax.stop_gradient(factor)).max() * jnp.linalg.norm(pencil.basis, axis=0)
        kept.append(jnp.where(jnp.sqrt(shares) > noise * size, shares, 0))
    basis = jnp.where(kept[0] + kept[1] > 0, pencil.basis, 0)
    return pencil._replace(basis=basis, first=kept[0], second=kept[1])


def _best_slice(pencil: Pencil, y: Array) -> tuple[Array, Array]:
    """Find the `x` of least volume for the offset `y` in the basis, and whether it is at no end.

    With the diagonals `a` and `b`, and `c = a / w_1 + b / w_2`, the squared axes are proportional
    to `k / (w_1 w_2 c)`, where `k = 1 - sum(y^2 / c)` is what the slice leaves of the ball.
    """
    a, b = pencil.first, pencil.second
    both = (a > 0) & (b > 0)

    def equation(x: Array) -> Array:
        p, c = jnp.exp(x), pencil.diagonal(jnp.exp(-x))
        one, other, depths = a * (1 + p) / c, b * (1 + 1 / p) / c, y * y / c
        room = jnp.maximum(1 - depths.sum(), 0)
        # These are the terms of the slope of the log volume that rise with `x`, and that fall.
        rising, falling = (
            jnp.maximum(both.sum(), 1) * (depths * s).sum() + room * jnp.where(both, t, 0).sum()
            for s, t in ((one, other), (other, one))
        )
        return x + jnp.log(rising) - jnp.log(falling)

    # One of the two is often the best. A weight of `u^(2/3)` for the other leaves the derivatives
    # their digits, and costs as little as the rounding of a flat factor does.
    widest = -2 / 3 * math.log(roundoff(y)) + 1
    x = solve_mixture(equation, jnp.zeros_like(pencil.balance), -widest, widest)
    return x, abs(x) < widest - 1


def _in_basis(
    basis: Array, pencil: Pencil, factors: list[Array], offset: Array, rest: Array
) -> tuple[list[Array], Array]:
    """Return both factors and the offset in the `basis`, and a bound on the error of `N z - r`.

    The rows in which a factor is flat are set to zero, but keep their derivatives.
    """
    given = jnp.concatenate([*factors, offset[:, None]], 1)
    images = accurate_matmul(basis.T, given).at[:, -1].add(matmul(rest, basis))
    d, fixed = len(offset), lax.stop_gradient(images)
    shares = [jnp.tile(x[:, None], (1, d)) for x in (pencil.first, pencil.second)]
    noise = jnp.where(jnp.concatenate([*shares, jnp.ones_like(fixed[:, :1])], 1) > 0, 0, fixed)
    terms = matmul(abs(basis.T), abs(lax.stop_gradient(given)))
    errors = abs(noise) + roundoff(basis) * (
        2 * abs(fixed) + 2.0 ** (2 - extra_bits(basis.T)) * terms
    )
    first, second, right = jnp.split(images - noise, [d, 2 * d], 1)
    return [first, second, right[:, 0]], sum(map(jnp.linalg.norm, jnp.split(errors, [d, 2 * d], 1)))


def _constraint(
    first: Array, second: Array, offset: Array, live: Array, x: Array
) -> tuple[Array, Array]:
    """Write `N z = r` with orthonormal rows. Return those, and the right-hand side."""
    rows = jnp.concatenate(
        [first * jnp.sqrt(1 + jnp.exp(x)), -second * jnp.sqrt(1 + jnp.exp(-x))], 1
    )
    whitener = inverse_cholesky(matmul(rows, rows.T) + diagonal_matrix((~live).astype(x.dtype)))
    return matmul(whitener.T, rows), matmul(offset, whitener)


def _slice_equation(data: tuple[Array, ...], x: Array) -> Array:
    """Return the slope of `_best_slice` for any matrices, times a positive number.

    The squared norm of each half of `N` counts the directions in which only that shape extends, and
    has the sums of `_best_slice` for the others.
    """
    first, second, offset, live, both = data
    rows, right = _constraint(first, second, offset, live, x)
    halves, room = jnp.split(rows, 2, 1), 1 - jnp.square(right).sum()
    depths = [jnp.square(matmul(right, half)).sum() for half in halves]
    alone = [(live & ~both & factor.any(1)).sum(dtype=x.dtype) for factor in (first, second)]
    shares = [jnp.square(half).sum() - count for half, count in zip(halves, alone, strict=True)]
    rank = jnp.maximum(both.sum(dtype=x.dtype), 1)
    rising, falling = (rank * depths[i] + room * shares[1 - i] for i in range(2))
    return falling * jax.nn.sigmoid(-x) - rising * jax.nn.sigmoid(x)


_LEAST_SUM, _LEAST_SLICE = _conditions(_sum_equation), _conditions(_slice_equation)
