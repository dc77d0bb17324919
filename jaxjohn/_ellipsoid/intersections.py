"""An ellipsoid around the intersection of two ellipsoids.

Write a point of both as `c_1 + F_1 u = c_2 + F_2 v`, and take any weights `w = (1, p) / (1 + p)`
with `p = exp(x)`. Then `z = (sqrt(w_1) u, sqrt(w_2) v)` lies in the unit ball, and solves

    N z = r,    where    N = [F_1 / sqrt(w_1), -F_2 / sqrt(w_2)]    and    r = c_2 - c_1.

That slice of the ball is a ball again, and the result is its image. This is the update of a
set-membership filter (Schweppe, 1968), in a form that needs no inverse of a shape. The search for
`x` makes the volume least, within the result's own span.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.factors import enlarged_factor, squared_up
from jaxjohn._ellipsoid.pairs import Pencil, mixed, over_pairs, shared_units
from jaxjohn._ellipsoid.roots import moving_root, solve_mixture
from jaxjohn._ellipsoid.stand_ins import where_valid
from jaxjohn._ellipsoid.touching import are_apart, pair_of
from jaxjohn._kernels.floats import accurate_matmul, extra_bits, roundoff, two_sum
from jaxjohn._kernels.linalg import diagonal_matrix, inverse_cholesky, matmul

# Two flat ellipsoids count as lying in one plane if so many roundings could have tilted them apart.
# It is what `contains` allows for a point, so the intersection holds what both of them contain.
_TILT_ROUNDINGS = 64


def outer_intersection(*ellipsoids: Array) -> tuple[Array, Array]:
    (center, factor, apart), valid = over_pairs(_intersection, *ellipsoids)
    return where_valid(valid & ~apart, center), where_valid(valid & ~apart, factor)


def _intersection(
    center: Array, first: Array, other_center: Array, second: Array
) -> tuple[Array, Array, Array]:
    """Return the centre and the factor for one pair, and whether the two are proved to be apart."""
    ellipsoids = center, first, other_center, second
    pair = pair_of(*lax.stop_gradient(ellipsoids), roundings=_TILT_ROUNDINGS)
    apart, units = are_apart(pair), shared_units(*ellipsoids)
    offset, rest = (jnp.where(apart, 0, x / units) for x in two_sum(other_center, -center))
    factors = [squared_up(x) / units[:, None] for x in (first, second)]
    pencil = _without_noise(pair.pencil, factors)
    x, free = _best_slice(pencil, matmul(lax.stop_gradient(offset), pencil.basis))

    # In this basis the rows of `N` are nearly orthonormal.
    basis = pencil.basis * lax.rsqrt(pencil.diagonal(jnp.exp(-x)))
    data, error = _in_basis(basis, pencil, factors, offset, rest)
    both = (pencil.first > 0) & (pencil.second > 0)
    x = moving_root(_slice_equation, (*data, pencil.live, both), x, free & ~apart)
    rows, right = _constraint(*data, pencil.live, x)

    # The result is written as a part of the one with more weight, whose `1 / sqrt(w)` is below 2.
    d, heavy = len(center), x <= 0
    stretch = jnp.sqrt(1 + jnp.exp(-abs(x))) * units[:, None]
    base, halves = jnp.where(heavy, factors[0], factors[1]) * stretch, jnp.eye(2 * d, dtype=x.dtype)
    own = jnp.where(heavy, rows[:, :d], rows[:, d:])
    identity = jnp.where(heavy, halves[:d], halves[d:])
    nearest, unit = matmul(right, own), roundoff(x)
    middle, rounded = two_sum(jnp.where(heavy, center, other_center), matmul(base, nearest))
    # The plane `N z = r` is off by `error`, so it may cut the ball that much nearer to its centre.
    error += 4 * math.sqrt(d) * unit
    depth = jnp.square(right).sum()
    room = jnp.maximum(1 - depth, 0) + lax.stop_gradient(2 * error * jnp.sqrt(depth))
    wide = matmul(base, identity - matmul(own.T, rows)) * jnp.sqrt(jnp.maximum(room, unit))

    products = 4 * unit * jnp.linalg.norm(base / units[:, None], axis=1) * units
    # The sum of three ellipsoids lies in the one of their factors side by side, times `sqrt(3)`.
    errors = math.sqrt(3) * jnp.hstack([error * base, diagonal_matrix(products), rounded[:, None]])
    # A coordinate that is constant in one of the two is that constant in the result. Only the
    # values are set, so that the derivatives stay.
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
        # A GPU's SVD leaves more noise, but no factor spans more directions than it has columns.
        relative = jnp.sqrt(shares) / jnp.where(size > 0, size, 1)
        among_first = (relative > relative[:, None]).sum(1) < factor.any(0).sum()
        kept.append(jnp.where((relative > noise) & among_first, shares, 0))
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
) -> tuple[tuple[Array, Array, Array], Array]:
    """Return both factors and the offset in the `basis`, and a bound on the error of `N z - r`.

    The rows in which a factor is flat are set to zero, but keep their derivatives.
    """
    given = jnp.concatenate([*factors, offset[:, None]], 1)
    images = accurate_matmul(basis.T, given).at[:, -1].add(matmul(rest, basis))
    d, fixed = len(offset), lax.stop_gradient(images)
    shares = [jnp.tile(x[:, None], (1, d)) for x in (pencil.first, pencil.second)]
    noise = jnp.where(jnp.concatenate([*shares, jnp.ones_like(fixed[:, :1])], 1) > 0, 0, fixed)
    terms = matmul(abs(basis.T), abs(lax.stop_gradient(given)))
    rounding = 2 * abs(fixed) + 2.0 ** (2 - extra_bits(basis.T)) * terms
    errors = abs(noise) + roundoff(basis) * rounding
    first, second, right = jnp.split(images - noise, [d, 2 * d], 1)
    return (first, second, right[:, 0]), sum(map(jnp.linalg.norm, jnp.split(errors, [d, 2 * d], 1)))


def _constraint(
    first: Array, second: Array, offset: Array, live: Array, x: Array
) -> tuple[Array, Array]:
    """Write `N z = r` with orthonormal rows. Return those, and the right-hand side."""
    rows = mixed(first, -second, -x)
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
