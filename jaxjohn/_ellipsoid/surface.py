"""The distance from a point to the surface of a solid ellipsoid, negative inside.

For the offset `r = x - c`, the nearest point of the surface is `c + F u`, with the outward normal
`w`, where

    (F F' + t) w = r,    u = F' w,    |u| = 1,    and    t >= -s_min^2.

The signed distance is `t |w|`. At `t = -s_min^2` two such points tie, and either is taken.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid import nearest
from jaxjohn._ellipsoid.roots import solve_secular
from jaxjohn._ellipsoid.stand_ins import stand_in, valid_ellipsoid, where_valid
from jaxjohn._kernels.floats import roundoff, safe_norm
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import for_any_trace


def signed_distance(center: Array, factor: Array, points: Array) -> Array:
    """Return the signed distances. A flat ellipsoid has no inside, so none is negative there."""
    if factor.shape[-1] < factor.shape[-2]:
        return nearest.distance(center, factor, points)
    center, factor, valid = valid_ellipsoid(center, factor)
    points, valid = stand_in(points, 1, valid[..., None])
    factor, offsets, scale = nearest.in_own_units(center, factor, points)
    outside = safe_norm(nearest.foot(factor, offsets).e)
    solid = nearest.axes_of(lax.stop_gradient(factor))[1][..., -1] > 0
    ball = jnp.eye(factor.shape[-1], dtype=factor.dtype)
    signed = _signed(jnp.where(solid[..., None], factor, ball), offsets)
    # Outside, the value comes from `distance`, so that the two agree. The derivatives come from
    # `_signed`, since the second one of `distance` cancels at the surface.
    value = jnp.where(solid & (outside == 0), jnp.minimum(signed, 0), outside)
    smooth = jnp.where(solid, signed, outside)
    value = lax.stop_gradient(value) + (smooth - lax.stop_gradient(smooth))
    return where_valid(valid, value * scale[..., 0])


@jax.custom_jvp
@for_any_trace
def _signed(factor: Array, offsets: Array) -> Array:
    w, t = _normal(factor, offsets)
    return t[..., 0] * safe_norm(w)


@_signed.defjvp
@for_any_trace
def _signed_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The distance is the largest `n'r - |F'n|` over unit vectors `n`, so `n` is held fixed."""
    (factor, _), (change, moves) = primals, tangents
    w, _ = _normal(*primals)
    slip = moves - matmul(matmul(w, factor), change.mT)
    return _signed(*primals), (w / safe_norm(w)[..., None] * slip).sum(-1)


@jax.custom_jvp
@for_any_trace
def _normal(factor: Array, offsets: Array) -> tuple[Array, Array]:
    """Solve the equations at the top of this file for `w` and `t`.

    The unknown is `t + s_min^2`, which keeps its digits near a tie.
    """
    left, s, _ = nearest.axes_of(factor)
    y, least = matmul(offsets, left), s[..., -1:]
    # Nearer than this to a tie, the squares in Newton's method could leave the range.
    y = jnp.where(jnp.abs(y) > roundoff(y) * least, y, 0)
    shifted, divisor = solve_secular(s * y, (s - least) * (s + least))
    w = y / divisor
    # In a tie the other axes leave `u` too short, and the shortest makes up the rest.
    lack = jnp.sqrt(jnp.maximum(1 - jnp.square(s * w).sum(-1, keepdims=True), 0))
    is_last = lax.iota(jnp.int32, s.shape[-1]) == s.shape[-1] - 1
    w = jnp.where(is_last & (shifted == 0), lack / least, w)
    return matmul(w, left.mT), shifted - least**2


@_normal.defjvp
@for_any_trace
def _normal_rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Solve `(F F' + t) dw = dr - dF u - F dF'w - dt w` and `u'(dF'w + F'dw) = 0`."""
    (factor, _), (change, moves) = primals, tangents
    w, t = found = _normal(*primals)
    left, s, _ = nearest.axes_of(lax.stop_gradient(factor))
    # Near a tie, the two terms of `dw` are huge and cancel. This floor limits them, and causes no
    # more error than that cancellation would.
    divisor = jnp.maximum(s * s + lax.stop_gradient(t), roundoff(s) ** 0.5 * s * s)

    def multiply(v: Array) -> Array:
        return matmul(matmul(v, factor), factor.mT) + t * v

    def divide(_: Any, v: Array) -> Array:
        return matmul(matmul(v, left) / divisor, left.mT)

    def solve(v: Array) -> Array:
        return lax.custom_linear_solve(multiply, v, divide, symmetric=True)

    u, turn = matmul(w, factor), matmul(w, change)
    free, outward = solve(moves - matmul(u, change.mT) - matmul(turn, factor.mT)), solve(w)
    stiffness = (u * matmul(outward, factor)).sum(-1, keepdims=True)
    dt = (u / stiffness * (turn + matmul(free, factor))).sum(-1, keepdims=True)
    return found, (free - dt * outward, dt)
