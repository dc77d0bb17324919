"""The nearest point of a solid ellipsoid.

For the offset `r = x - c`, it is `c + F u`, and what remains is `e`, where

    r = F u + e,    F' e = t u,    and either t = 0 or |u| = 1.

Along the axes `u = s y / (s^2 + t)` for `y = U' r`, which leaves one equation in `t`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.stand_ins import sound_ellipsoid, stand_in, where_sound
from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import power_of_two, roundoff, safe_norm
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import for_any_trace, while_loop

_MOST_STEPS = 100


class _Foot(NamedTuple):
    u: Array
    e: Array
    t: Array


def project(center: Array, factor: Array, points: Array) -> Array:
    """A point on the boundary is moved inside by a few roundoffs, so that `contains` agrees."""
    center, factor, sound = sound_ellipsoid(center, factor)
    points, sound = stand_in(points, 1, sound[..., None])
    foot, _ = _scaled_foot(center, factor, points)
    lengths = lapack.svd(lax.stop_gradient(factor))[1]
    sizes = (lax.stop_gradient(jnp.abs(center)).max(-1) + lengths[..., 0])[..., None]
    spread = jnp.where(lengths > 0, sizes / lengths, 0).sum(-1)[..., None, None]
    # Writing `x` down and reading it back takes 4 roundings of its size, and each axis divides
    # them by its length. Summing squares takes 8. The cap keeps a thin ellipsoid's move tiny.
    shrunk = foot.u * (1 - roundoff(factor) * jnp.minimum(8 + 4 * spread, 256))
    inside = (foot.e == 0).all(-1, keepdims=True) & (lengths[..., None, -1:] > 0)
    reached = center[..., None, :] + matmul(jnp.where(foot.t > 0, shrunk, foot.u), factor.mT)
    return where_sound(sound, jnp.where(inside, points, reached))


def distance(center: Array, factor: Array, points: Array) -> Array:
    center, factor, sound = sound_ellipsoid(center, factor)
    points, sound = stand_in(points, 1, sound[..., None])
    foot, scale = _scaled_foot(center, factor, points)
    return where_sound(sound, safe_norm(foot.e) * scale[..., 0])


def _scaled_foot(center: Array, factor: Array, points: Array) -> tuple[_Foot, Array]:
    """In units of the ellipsoid's size, so that squares stay in range."""
    peak = jnp.abs(factor).max((-2, -1), keepdims=True)
    scale = jnp.where(peak > 0, power_of_two(peak), 1)
    return _foot(factor / scale, (points - center[..., None, :]) / scale), scale


def _axes(factor: Array) -> tuple[Array, Array, Array]:
    """`U`, `s` and `V'`. An axis that rounding could have made has length zero."""
    left, lengths, right = lapack.svd(factor)
    lengths = jnp.where(lengths > roundoff(factor) * lengths[..., :1], lengths, 0)
    return left, lengths[..., None, :], right


@jax.custom_jvp
@for_any_trace
def _foot(factor: Array, offsets: Array) -> _Foot:
    """Newton's method on `1 / |u(t)| = 1` rises to the root (More and Sorensen, 1983)."""
    left, s, right = _axes(factor)
    y = matmul(offsets, left)

    def along(t: Array) -> tuple[Array, Array]:
        divisor = jnp.where(s > 0, s * s + t, 1)
        return s * y / divisor, divisor

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, steps = state
        u, divisor = along(t)
        squares, slope = ((u * x).sum(-1, keepdims=True) for x in (u, u / divisor))
        rise = jnp.where(squares > 1, (jnp.sqrt(squares) - 1) * squares / slope, 0)
        # Each of the d terms of `squares` has been rounded 8 times.
        return t + rise, (squares > 1 + 8 * s.shape[-1] * roundoff(t)).any(), steps + 1

    first = jnp.maximum(s * (jnp.abs(y) - s), 0).max(-1, keepdims=True)
    start = first, jnp.array(True), jnp.int32(0)
    t = while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), advance, start)[0]
    u, divisor = along(t)
    return _Foot(matmul(u, right), matmul(y * jnp.where(s > 0, t / divisor, 1), left.mT), t)


@_foot.defjvp
@for_any_trace
def _foot_rule(primals: Any, tangents: Any) -> tuple[_Foot, _Foot]:
    """With `g = dr - dF u`: `(F'F + t) du = F'g + dF'e - dt u`, `u'du = 0` and `de = g - F du`.

    This needs no derivative of the axes, which have none where they are equal.
    """
    (factor, _), (change, moves) = primals, tangents
    u, e, t = foot = _foot(*primals)
    _, s, right = _axes(lax.stop_gradient(factor))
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
    return foot, _Foot(du, g - matmul(du, factor.mT), dt)
