"""The computations behind `Ellipsoid`.

`center` is (..., d), `factor` is (..., d, d), and points are (..., m, d).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.control import batch_max, standard_promotion
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse, rank, regular_inverse, row_scale
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.span import flat_tolerance
from jaxjohn._kernels.staging import is_lean


@on_any_mesh
@standard_promotion()
def quadratic_form(factor: Array) -> Array:
    inverse = pseudoinverse(factor)
    return matmul(inverse.mT, inverse)


@on_any_mesh
@standard_promotion()
def log_volume(factor: Array) -> Array:
    d, scale = factor.shape[-1], row_scale(factor)
    unit_ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
    return unit_ball + _log_determinant(factor / scale) + jnp.log(scale).sum((-2, -1))


def volume(factor: Array) -> Array:
    return jnp.exp(log_volume(factor))


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    # QR, because jnp.linalg.slogdet expands a 3 x 3 determinant, which cancels if it is thin.
    triangle = lapack.triangle_of_qr(matrix)
    return jnp.log(jnp.abs(jnp.diagonal(triangle, axis1=-2, axis2=-1))).sum(-1)


@_log_determinant.defjvp
@standard_promotion()
def _log_determinant_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """If the ellipsoid is flat, its volume within its own hull supplies a finite derivative."""
    value = _log_determinant(*primals)
    flat = batch_max((value == -jnp.inf).any())
    inverse = lax.cond(flat, pseudoinverse, regular_inverse, *primals)
    return value, (inverse.mT * tangents[0]).sum((-2, -1))


@jax.custom_jvp
@on_any_mesh
@standard_promotion()
def principal_axes(factor: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(factor).all((-2, -1), keepdims=True)
    directions, lengths, _ = lapack.svd(jnp.where(finite, factor, 0))
    largest = jnp.take_along_axis(directions, jnp.abs(directions).argmax(-2, keepdims=True), -2)
    directions = directions * jnp.sign(largest)
    rotation = directions.at[..., -1].multiply(jnp.sign(lapack.determinant(directions))[..., None])
    return jnp.where(finite[..., 0], lengths, jnp.nan), jnp.where(finite, rotation, jnp.nan)


@principal_axes.defjvp
@standard_promotion()
def _principal_axes_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Equal axes have no preferred directions, so theirs are held still."""
    lengths, directions = principal_axes(*primals)
    half = matmul(matmul(directions.mT, tangents[0]), matmul(primals[0].mT, directions))
    resolution = 64 * roundoff(lengths) * lengths[..., :1]
    stretch = _ratio(jnp.diagonal(half, axis1=-2, axis2=-1), lengths, lengths > resolution)
    row, column = lengths[..., None], lengths[..., None, :]
    turn = _ratio(half + half.mT, column**2 - row**2, jnp.abs(column - row) > resolution[..., None])
    return (lengths, directions), (stretch, matmul(directions, turn))


def _ratio(top: Array, bottom: Array, defined: Array) -> Array:
    return top * jnp.where(defined, 1 / jnp.where(defined, bottom, 1), 0)


@on_any_mesh
@standard_promotion()
def squared_mahalanobis(center: Array, factor: Array, points: Array) -> Array:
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

    height = jnp.linalg.norm(offsets - matmul(inside, shape), axis=-1)
    thickness = 8 * math.sqrt(d) * flat_tolerance(factor, d) * jnp.sqrt(jnp.maximum(distance, 1))
    thickness += jnp.linalg.norm(jnp.where(pinned, 0, grain / scale.mT), axis=-1)
    return jnp.where(unpinned | (height > thickness), jnp.inf, distance)


def contains(center: Array, factor: Array, points: Array) -> Array:
    return squared_mahalanobis(center, factor, points) <= 1


@on_any_mesh
@standard_promotion()
def support(center: Array, factor: Array, directions: Array) -> Array:
    reach = matmul(directions, factor)
    scale = power_of_two(lax.stop_gradient(jnp.abs(reach).max(-1)))  # squares could overflow
    squared = jnp.square(reach / scale[..., None]).sum(-1)
    # The inner where keeps the derivative finite for a zero direction, such as a padding row.
    radius = jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared))) * scale
    return matmul(directions, center[..., None])[..., 0] + radius


@on_any_mesh
@standard_promotion()
def affine_image(
    center: Array, factor: Array, matrix: Array, shift: Array | None
) -> tuple[Array, Array]:
    image = matmul(matrix, factor)
    m, d = image.shape[-2:]
    if m < d:
        image = jnp.linalg.qr(image.mT, mode="r").mT
    elif m > d:
        image = jnp.concatenate(
            [image, jnp.zeros_like(image, shape=(*image.shape[:-1], m - d))], -1
        )
    center = matmul(matrix, center[..., None])[..., 0] + (0 if shift is None else shift)
    return center, jnp.broadcast_to(image, (*center.shape, m))


@on_any_mesh
@standard_promotion()
def polar(center: Array, factor: Array) -> tuple[Array, Array]:
    """With `z = F^+ c` and `v = F' y`, the polar is the ellipsoid `z'v + |v| <= 1`."""
    inverse = pseudoinverse(factor)
    z = matmul(inverse, center[..., None])
    depth = 1 - squared_mahalanobis(center, factor, jnp.zeros_like(center)[..., None, :])
    root = jnp.sqrt(jnp.where(depth > 0, depth, jnp.nan))[..., None]
    pull = matmul(inverse.mT, z)
    return (-pull / root**2)[..., 0], (inverse.mT + pull * z.mT / (root * (1 + root))) / root


@on_any_mesh
@standard_promotion()
def sample(count: int, center: Array, factor: Array, key: Array) -> Array:
    """Uniform in the ball of the factor's row space, so that a flat ellipsoid is covered evenly."""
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
    return center[..., None, :] + matmul(ball, factor.mT)
