"""The computations behind `Ellipsoid`.

`center` is (..., d), `factor` is (..., d, d), and points are (..., m, d).

A failed solve gives a NaN ellipsoid, and padding gives NaN points. Every function computes on
harmless stand-ins for those and then writes NaN, so that their derivative is zero and a mask works.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.axes import singular_pairs
from jaxjohn._ellipsoid.roots import square_factor
from jaxjohn._kernels import lapack
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.portable import cond, fori_loop, portable
from jaxjohn._kernels.pseudoinverse import pseudoinverse, rank, regular_inverse, row_scale
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.span import flat_tolerance
from jaxjohn._kernels.staging import is_lean

# Each step of the iteration for `inflated` at least halves the error of a logarithm.
_INFLATION_STEPS = 48


def _stand_in(x: Array, axes: int, sound: Any = True) -> tuple[Array, Array]:
    """`x` with `I` or 0 for each matrix or vector that is not finite and `sound`; and which are."""
    sound = sound & jnp.isfinite(x).all(tuple(range(-axes, 0)))
    harmless = jnp.eye(x.shape[-2], x.shape[-1], dtype=x.dtype) if axes == 2 else 0
    return _where(sound, x, harmless), sound


def _where(sound: Array, x: Array, other: Any = jnp.nan) -> Array:
    """`sound` goes with the leading axes of `x`."""
    return jnp.where(sound.reshape(sound.shape + (1,) * (x.ndim - sound.ndim)), x, other)


def _sound(center: Array, factor: Array) -> tuple[Array, Array, Array]:
    factor, sound = _stand_in(factor, 2, jnp.isfinite(center).all(-1))
    return _where(sound, center, 0), factor, sound


@on_any_mesh
@portable
def quadratic_form(factor: Array) -> Array:
    factor, sound = _stand_in(factor, 2)
    inverse = pseudoinverse(factor)
    return _where(sound, matmul(inverse.mT, inverse))


@on_any_mesh
@portable
def log_volume(factor: Array) -> Array:
    d, (factor, sound) = factor.shape[-1], _stand_in(factor, 2)
    unit_ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
    return _where(sound, unit_ball + _log_determinant(factor))


@portable
def volume(factor: Array) -> Array:
    logarithm = log_volume(factor)
    sound = ~jnp.isnan(logarithm)
    return _where(sound, jnp.exp(_where(sound, logarithm, 0)))


@jax.custom_jvp
@portable
def _log_determinant(factor: Array) -> Array:
    # QR, because jnp.linalg.slogdet expands a 3 x 3 determinant, which cancels if it is thin.
    triangle = lapack.triangle_of_qr(factor / (scale := row_scale(factor)))
    sizes = jnp.abs(jnp.diagonal(triangle, axis1=-2, axis2=-1))
    return (jnp.log(sizes) + jnp.log(scale[..., 0])).sum(-1)


@_log_determinant.defjvp
@portable
def _log_determinant_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """`tr(F^+ dF)`. If the ellipsoid is flat, that is the derivative within its own hull."""
    (factor,), scale = primals, row_scale(*primals)
    value = _log_determinant(factor)
    flat = batch_max((value == -jnp.inf).any())
    inverse = cond(
        flat, lambda: pseudoinverse(factor), lambda: regular_inverse(factor / scale) / scale.mT
    )
    return value, (inverse.mT * tangents[0]).sum((-2, -1))


@on_any_mesh
@portable
def principal_axes(factor: Array) -> tuple[Array, Array]:
    factor, sound = _stand_in(factor, 2)
    lengths, directions = singular_pairs(factor)
    return _where(sound, lengths), _where(sound, directions)


@on_any_mesh
@portable
def squared_mahalanobis(center: Array, factor: Array, points: Array) -> Array:
    center, factor, sound = _sound(center, factor)
    points, sound = _stand_in(points, 1, sound[..., None])
    return _where(sound, _squared_mahalanobis(center, factor, points))


def _squared_mahalanobis(center: Array, factor: Array, points: Array) -> Array:
    """`|F^+ (x - c)|^2`, refined once; infinite if `x` is farther from the hull than rounding."""
    d, scale = factor.shape[-1], row_scale(factor)
    center, shape = center[..., None, :], (factor / scale).mT
    shifted, grain = points - center, 2 * flat_tolerance(factor, d) * jnp.abs(center)
    # A coordinate with no extent has no unit either, so only the centre's rounding is allowed.
    pinned = (factor == 0).all(-1)[..., None, :]
    unpinned = (pinned & (jnp.abs(shifted) > math.sqrt(d) * grain)).any(-1)
    offsets = jnp.where(pinned, 0 * shifted, shifted / scale.mT)

    inverse = pseudoinverse(shape.mT).mT
    inside = matmul(offsets, inverse)
    inside += matmul(offsets - matmul(inside, shape), inverse)
    distance = jnp.square(inside).sum(-1)
    if is_lean():  # which is void for a flat ellipsoid
        return distance

    height = jnp.linalg.norm(lax.stop_gradient(offsets - matmul(inside, shape)), axis=-1)
    thickness = 8 * math.sqrt(d) * flat_tolerance(factor, d) * jnp.sqrt(jnp.maximum(distance, 1))
    thickness += jnp.linalg.norm(jnp.where(pinned, 0, grain / scale.mT), axis=-1)
    return jnp.where(unpinned | (height > thickness), jnp.inf, distance)


def contains(center: Array, factor: Array, points: Array) -> Array:
    return squared_mahalanobis(center, factor, points) <= 1


@on_any_mesh
@portable
def support(center: Array, factor: Array, directions: Array) -> Array:
    """`v'c + |F'v|`."""
    center, factor, sound = _sound(center, factor)
    directions, sound = _stand_in(directions, 1, sound[..., None])
    reach = matmul(directions, factor)
    peak = lax.stop_gradient(jnp.abs(reach).max(-1))
    # The scale keeps squares in range. A zero reach, as of a padding row, has no derivative.
    scale = jnp.where(peak > 0, power_of_two(peak), 1)
    squared = jnp.where(peak > 0, jnp.square(reach / scale[..., None]).sum(-1), 1)
    radius = jnp.where(peak > 0, jnp.sqrt(squared) * scale, 0)
    return _where(sound, matmul(directions, center[..., None])[..., 0] + radius)


@on_any_mesh
@portable
def affine_image(
    center: Array, factor: Array, matrix: Array, shift: Array | None
) -> tuple[Array, Array]:
    (center, factor, sound), (matrix, mappable) = _sound(center, factor), _stand_in(matrix, 2)
    image = matmul(matrix, factor)
    m, d = image.shape[-2:]
    if m < d:
        image = square_factor(image)
    elif m > d:
        image = jnp.pad(image, [(0, 0)] * (image.ndim - 1) + [(0, m - d)])
    center = matmul(matrix, center[..., None])[..., 0] + (0 if shift is None else shift)
    sound = jnp.broadcast_to(sound & mappable, center.shape[:-1])
    return _where(sound, center), _where(sound, jnp.broadcast_to(image, (*center.shape, m)))


@on_any_mesh
@portable
def inflated(center: Array, factor: Array, radius: Array) -> tuple[Array, Array]:
    """For any `g > 0`, the shape `(1 + r / g) (F F' + g r I)` holds all points within `r`.

    Its volume is least where `g^2` is the mean of the squared lengths `s^2`, weighted by
    `1 / (s^2 + g r)` (Halder 2018).
    """
    d, batch = factor.shape[-1], jnp.broadcast_shapes(center.shape[:-1], radius.shape)
    center, factor = jnp.broadcast_to(center, (*batch, d)), jnp.broadcast_to(factor, (*batch, d, d))
    center, factor, sound = _sound(center, factor)
    sound &= (radius >= 0) & (radius < jnp.inf)
    grows = sound & (radius > 0)
    lengths, r = singular_pairs(factor)[0], jnp.where(grows, radius, 1)[..., None]
    scale = power_of_two(lax.stop_gradient(jnp.maximum(lengths[..., :1], r)))
    squares, unit = jnp.square(lengths / scale), roundoff(factor)

    def improve(_: Array, g: Array) -> Array:
        shares = 1 / (squares + jnp.maximum(g * r / scale, unit**2))
        mean = (shares * squares).sum(-1, keepdims=True) / shares.sum(-1, keepdims=True)
        return jnp.sqrt(jnp.maximum(mean, unit**2))

    g = fori_loop(0, _INFLATION_STEPS, improve, jnp.ones_like(r)) * scale
    ball = (jnp.sqrt(g) * jnp.sqrt(r))[..., None] * jnp.eye(d, dtype=factor.dtype)
    grown = square_factor(jnp.concatenate([factor, ball], -1)) * jnp.sqrt(1 + r / g)[..., None]
    return _where(sound, center), _where(sound, _where(grows, grown * (1 + 4 * unit), factor))


@on_any_mesh
@portable
def polar(center: Array, factor: Array) -> tuple[Array, Array]:
    """With `z = F^+ c` and `v = F' y`, the polar is the ellipsoid `z'v + |v| <= 1`."""
    center, factor, sound = _sound(center, factor)
    inverse = pseudoinverse(factor)
    z = matmul(inverse, center[..., None])
    depth = 1 - _squared_mahalanobis(center, factor, jnp.zeros_like(center)[..., None, :])
    sound &= depth[..., 0] > 0
    root, pull = jnp.sqrt(_where(sound, depth, 1))[..., None], matmul(inverse.mT, z)
    factor = (inverse.mT + pull * z.mT / (root * (1 + root))) / root
    return _where(sound, (-pull / root**2)[..., 0]), _where(sound, factor)


@on_any_mesh
@portable
def sample(count: int, center: Array, factor: Array, key: Array) -> Array:
    """Uniform in the ball of the factor's row space, so that a flat ellipsoid is covered evenly."""
    center, factor, sound = _sound(center, factor)
    shape = lax.stop_gradient(factor / row_scale(factor))
    inverse = pseudoinverse(shape)
    dimension = rank(shape, inverse)[..., None, None]
    size = (*center.shape[:-1], count)
    direction_key, radius_key = jax.random.split(key)
    normal = jax.random.normal(direction_key, (*size, center.shape[-1]), factor.dtype)
    normal = jnp.where(dimension < shape.shape[-1], matmul(normal, matmul(inverse, shape)), normal)
    length = jnp.linalg.norm(normal, axis=-1, keepdims=True)
    radius = jax.random.uniform(radius_key, (*size, 1), factor.dtype) ** (1 / dimension)
    ball = normal * (radius / jnp.where(length > 0, length, 1))
    return _where(sound, center[..., None, :] + matmul(ball, factor.mT))
