"""The nearest point of a solid ellipsoid.

For the offset `r = x - c`, it is `c + F u`, and what remains is `e`, where

    r = F u + e,    F' e = t u,    and either t = 0 or |u| = 1.

Along the axes `u = s y / (s^2 + t)` for `y = U' r`, which leaves one equation in `t`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.membership import Gauge
from jaxjohn._ellipsoid.roots import solve_secular
from jaxjohn._ellipsoid.stand_ins import stand_in, valid_ellipsoid, where_valid
from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import power_of_two, roundoff, safe_norm
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import for_any_trace, while_loop

# The farthest that `_pulled_inside` moves a point along an axis, as a multiple of the length of one
# roundoff in every coordinate.
_FARTHEST_MOVE = 8


class _Foot(NamedTuple):
    """The nearest point, or foot, as the `u`, `e` and `t` of the equations above."""

    u: Array
    e: Array
    t: Array


def project(center: Array, factor: Array, points: Array) -> Array:
    """Return the nearest points, moved in just far enough that `contains` accepts them."""
    center, factor, valid = valid_ellipsoid(center, factor)
    points, valid = stand_in(points, 1, valid[..., None])
    scaled, offsets, scale = in_own_units(center, factor, points)
    u, e, _ = foot(scaled, offsets)
    _, s, right = axes_of(lax.stop_gradient(scaled))
    inside = (e == 0).all(-1, keepdims=True) & (s[..., -1:] > 0)
    exact = jnp.where(inside, points, center[..., None, :] + matmul(u, factor.mT))
    fixed = lax.stop_gradient((center, factor, points, matmul(u, right.mT)))
    held = _pulled_inside(*fixed, inside, s * scale, right)
    return where_valid(valid, held + (exact - lax.stop_gradient(exact)))


def _pulled_inside(
    center: Array, factor: Array, points: Array, along: Array, inside: Array, s: Array, right: Array
) -> Array:
    """Move each foot, given by its coordinates `along` the axes, in until `contains` must agree.

    Far from the origin, or across a thin axis, rounding a point can take it outside. So it moves
    towards the centre by one length along every axis. That length starts at the finest rounding
    and doubles, for as long as it is still rounding. An ellipsoid that is too thin may hold no
    floating-point number near the foot, which then stays where it is.
    """
    gauge, unit = Gauge.of(center, factor), roundoff(factor)
    stays = inside & (gauge.squares(points) <= 1)[..., None]
    sizes = jnp.abs(center) + jnp.abs(factor).max(-1)
    finest = unit * jnp.where(factor.any(-1), sizes, jnp.inf).min(-1)[..., None, None]
    finest = jnp.maximum(finest, jnp.finfo(s.dtype).tiny)
    longest = _FARTHEST_MOVE * math.sqrt(center.shape[-1]) * unit * sizes.max(-1)[..., None, None]

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, done, length = state
        # The first try allows for the 16 roundings that a ball at the origin needs.
        left = jnp.where(length < s, jnp.abs(along) * (1 - 16 * unit) - length / s, 0)
        drawn = jnp.sign(along) * jnp.maximum(left, 0)
        tried = gauge.center + matmul(matmul(drawn, right), factor.mT)
        tried = lax.optimization_barrier(tried)  # the test must see the point as it is stored
        holds = gauge.surely_contains(tried)[..., None]
        taken = ~done & (holds | (length == finest))
        return jnp.where(taken, tried, found), done | holds | ~(2 * length <= longest), 2 * length

    start = jnp.broadcast_to(points, (*along.shape[:-1], points.shape[-1])), stays, finest
    return while_loop(lambda state: ~state[1].all(), advance, start)[0]


def distance(center: Array, factor: Array, points: Array) -> Array:
    center, factor, valid = valid_ellipsoid(center, factor)
    points, valid = stand_in(points, 1, valid[..., None])
    factor, offsets, scale = in_own_units(center, factor, points)
    return where_valid(valid, safe_norm(foot(factor, offsets).e) * scale[..., 0])


def in_own_units(center: Array, factor: Array, points: Array) -> tuple[Array, Array, Array]:
    """Divide the factor and the points' offsets by the factor's size, so that no square overflows.

    It returns both, and that size.
    """
    peak = jnp.abs(factor).max((-2, -1), keepdims=True)
    scale = jnp.where(peak > 0, power_of_two(peak), 1)
    return factor / scale, (points - center[..., None, :]) / scale, scale


def axes_of(factor: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD `U`, `s` and `V'`, with zero for any length that is only rounding."""
    left, lengths, right = lapack.thin_svd(factor)
    # A GPU's Jacobi rotations leave `U` less orthogonal than LAPACK does, and distances would be
    # off by as much. The Newton-Schulz step `U - U (U'U - I) / 2` squares that error.
    left -= matmul(left, matmul(left.mT, left) - jnp.eye(left.shape[-1], dtype=left.dtype)) / 2
    lengths = jnp.where(lengths > roundoff(factor) * lengths[..., :1], lengths, 0)
    return left, lengths[..., None, :], right


@jax.custom_jvp
@for_any_trace
def foot(factor: Array, offsets: Array) -> _Foot:
    """Solve the equations at the top of this file, for each of the `offsets`."""
    left, s, right = axes_of(factor)
    y = matmul(offsets, left)
    t, divisor = solve_secular(s * y, s * s)
    e = matmul(y * jnp.where(s > 0, t / divisor, 1), left.mT)
    if y.shape[-1] < offsets.shape[-1]:  # the axes of a tall factor leave out some directions
        e += offsets - matmul(y, left.mT)
    return _Foot(matmul(s * y / divisor, right), e, t)


@foot.defjvp
@for_any_trace
def _foot_rule(primals: Any, tangents: Any) -> tuple[_Foot, _Foot]:
    """Differentiate the equations of the foot.

    With `g = dr - dF u`, they give `(F'F + t) du = F'g + dF'e - dt u`, `u'du = 0` and `de = g - F
    du`. This needs no derivative of the axes, which have none where they are equal.
    """
    (factor, _), (change, moves) = primals, tangents
    u, e, t = found = foot(*primals)
    _, s, right = axes_of(lax.stop_gradient(factor))
    divisor = s * s + lax.stop_gradient(t)

    def multiply(v: Array) -> Array:
        return matmul(matmul(v, factor.mT), factor) + t * v

    def divide(_: Any, v: Array) -> Array:
        return matmul(matmul(v, right.mT) * jnp.where(divisor > 0, 1 / divisor, 0), right)

    def solve(v: Array) -> Array:
        return lax.custom_linear_solve(multiply, v, divide, symmetric=True)

    g, outward = moves - matmul(u, change.mT), solve(u)
    free = solve(matmul(g, factor) + matmul(e, change))
    stiffness = jnp.where(t > 0, (u * outward).sum(-1, keepdims=True), 1)
    dt = (jnp.where(t > 0, u / stiffness, 0) * free).sum(-1, keepdims=True)
    du = free - dt * outward
    return found, _Foot(du, g - matmul(du, factor.mT), dt)
