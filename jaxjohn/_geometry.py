"""The computations behind `Ellipsoid`.

`center` is (..., d), `factor` is (..., d, d), and points are (..., m, d).
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.control import standard_promotion
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse, rank, row_scale
from jaxjohn._kernels.span import flat_tolerance


@jax.jit
@standard_promotion()
def quadratic_form(factor: Array) -> Array:
    inverse = pseudoinverse(factor)
    return matmul(inverse.mT, inverse)


@jax.jit
@standard_promotion()
def log_volume(factor: Array) -> Array:
    d, scale = factor.shape[-1], row_scale(factor)
    unit_ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
    # QR, because jnp.linalg.slogdet expands a 3 x 3 determinant, which cancels if it is thin.
    triangle = jnp.linalg.qr(factor / scale, mode="r")
    sides = jnp.abs(jnp.diagonal(triangle, axis1=-2, axis2=-1))
    return unit_ball + (jnp.log(sides) + jnp.log(scale[..., 0])).sum(-1)


@jax.jit
@standard_promotion()
def principal_axes(factor: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(factor).all((-2, -1), keepdims=True)
    directions, lengths, _ = jnp.linalg.svd(jnp.where(finite, factor, 0))
    largest = jnp.take_along_axis(directions, jnp.abs(directions).argmax(-2, keepdims=True), -2)
    directions = directions * jnp.sign(largest)
    rotation = directions.at[..., -1].multiply(jnp.sign(jnp.linalg.det(directions))[..., None])
    return jnp.where(finite[..., 0], lengths, jnp.nan), jnp.where(finite, rotation, jnp.nan)


@jax.jit
@standard_promotion()
def squared_mahalanobis(center: Array, factor: Array, points: Array) -> Array:
    d, scale = factor.shape[-1], row_scale(factor)
    center, shape = center[..., None, :], (factor / scale).mT
    shifted, grain = points - center, 4 * roundoff(factor) * jnp.abs(center)
    # A coordinate with no extent has no unit either, so only the centre's rounding is allowed.
    pinned = (factor == 0).all(-1)[..., None, :]
    unpinned = (pinned & (jnp.abs(shifted) > grain)).any(-1)
    offsets = jnp.where(pinned, 0 * shifted, shifted / scale.mT)

    inverse = pseudoinverse(shape.mT).mT
    inside = matmul(offsets, inverse)
    inside += matmul(offsets - matmul(inside, shape), inverse)
    distance = jnp.square(inside).sum(-1)

    height = jnp.linalg.norm(offsets - matmul(inside, shape), axis=-1)
    thickness = 8 * math.sqrt(d) * flat_tolerance(factor, d) * jnp.sqrt(jnp.maximum(distance, 1))
    thickness += jnp.linalg.norm(jnp.where(pinned, 0, grain / scale.mT), axis=-1)
    return jnp.where(unpinned | (height > thickness), jnp.inf, distance)


@jax.jit
@standard_promotion()
def support(center: Array, factor: Array, directions: Array) -> Array:
    reach = matmul(directions, factor)
    scale = power_of_two(jax.lax.stop_gradient(jnp.abs(reach).max(-1)))  # squares could overflow
    radius = jnp.linalg.norm(reach / scale[..., None], axis=-1) * scale
    return matmul(directions, center[..., None])[..., 0] + radius


@jax.jit
@standard_promotion()
def linear_image(center: Array, factor: Array, matrix: Array) -> tuple[Array, Array]:
    image = matmul(matrix, factor)
    m, d = image.shape[-2:]
    if m < d:
        image = jnp.linalg.qr(image.mT, mode="r").mT
    elif m > d:
        image = jnp.concatenate(
            [image, jnp.zeros_like(image, shape=(*image.shape[:-1], m - d))], -1
        )
    return matmul(matrix, center[..., None])[..., 0], image


@jax.jit
@standard_promotion()
def polar(center: Array, factor: Array) -> tuple[Array, Array]:
    """With `z = F^+ c` and `v = F' y`, the polar is the ellipsoid `z'v + |v| <= 1`."""
    inverse = pseudoinverse(factor)
    z = matmul(inverse, center[..., None])
    depth = 1 - squared_mahalanobis(center, factor, jnp.zeros_like(center)[..., None, :])
    root = jnp.sqrt(jnp.where(depth > 0, depth, jnp.nan))[..., None]
    pull = matmul(inverse.mT, z)
    return (-pull / root**2)[..., 0], (inverse.mT + pull * z.mT / (root * (1 + root))) / root


@functools.partial(jax.jit, static_argnums=3)
@standard_promotion()
def sample(center: Array, factor: Array, key: Array, count: int) -> Array:
    """Uniform in the ball of the factor's row space, so that a flat ellipsoid is covered evenly."""
    shape = jax.lax.stop_gradient(factor / row_scale(factor))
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
