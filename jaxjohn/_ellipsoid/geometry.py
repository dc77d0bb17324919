"""The computations behind `Ellipsoid`.

`center` is (..., d), `factor` is (..., d, d), and points are (..., m, d). A query may get only the
non-zero columns of a flat factor (`columns.py`).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.axes import singular_pairs
from jaxjohn._ellipsoid.factors import covariance_root, enlarged_factor, square_factor, squared_up
from jaxjohn._ellipsoid.membership import Gauge
from jaxjohn._ellipsoid.stand_ins import stand_in, valid_ellipsoid, where_valid
from jaxjohn._kernels import lapack
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.floats import safe_norm
from jaxjohn._kernels.linalg import diagonal, inverse_cholesky, matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse, rank, regular_inverse, row_scale
from jaxjohn._kernels.tracing import cond, for_any_trace


def quadratic_form(factor: Array) -> Array:
    """Return `M = F^+' F^+`."""
    factor, valid = stand_in(factor, 2)
    inverse = pseudoinverse(factor)
    return where_valid(valid, matmul(inverse.mT, inverse))


def log_volume(factor: Array) -> Array:
    """Return `log |det F|` plus the log volume of the unit ball."""
    (d, k), (factor, valid) = factor.shape[-2:], stand_in(factor, 2)
    if k < d:
        return where_valid(valid, jnp.full(valid.shape, -jnp.inf, factor.dtype))
    return where_valid(valid, _log_unit_ball(d) + _log_determinant(factor))


def triangular_log_volume(factor: Array) -> Array:
    """Return `log_volume` for one factor that is a regular Cholesky factor, or else all NaN."""
    valid = factor[0, 0] > 0
    sizes = jnp.log(jnp.where(valid, diagonal(factor), 1))
    return where_valid(valid, _log_unit_ball(len(factor)) + sizes.sum())


def _log_unit_ball(d: int) -> float:
    return d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)


def volume(factor: Array) -> tuple[Array, Array]:
    """Return the volume and its logarithm. A plain call uses the latter if the former overflows."""
    logarithm = log_volume(factor)
    valid = ~jnp.isnan(logarithm)
    return where_valid(valid, jnp.exp(where_valid(valid, logarithm, 0))), logarithm


@jax.custom_jvp
@for_any_trace
def _log_determinant(factor: Array) -> Array:
    # QR, because jnp.linalg.slogdet expands a 3 x 3 determinant, which cancels if it is thin.
    triangle = lapack.triangle_of_qr(factor / (scale := row_scale(factor)))
    sizes = jnp.abs(jnp.diagonal(triangle, axis1=-2, axis2=-1))
    return (jnp.log(sizes) + jnp.log(scale[..., 0])).sum(-1)


@_log_determinant.defjvp
@for_any_trace
def _log_determinant_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative is `tr(F^+ dF)`. For a flat ellipsoid, that is within its own hull."""
    (factor,), scale = primals, row_scale(*primals)
    value = _log_determinant(factor)
    flat = batch_max((value == -jnp.inf).any())
    inverse = cond(
        flat, lambda: pseudoinverse(factor), lambda: regular_inverse(factor / scale) / scale.mT
    )
    return value, (inverse.mT * tangents[0]).sum((-2, -1))


def principal_axes(factor: Array) -> tuple[Array, Array]:
    factor, valid = stand_in(factor, 2)
    lengths, directions = singular_pairs(factor)
    return where_valid(valid, lengths), where_valid(valid, directions)


def support(center: Array, factor: Array, directions: Array) -> Array:
    """Return `v'c + |F'v|` for each direction `v`."""
    center, factor, valid = valid_ellipsoid(center, factor)
    directions, valid = stand_in(directions, 1, valid[..., None])
    radius = safe_norm(matmul(directions, factor))
    return where_valid(valid, matmul(directions, center[..., None])[..., 0] + radius)


def bounds(center: Array, factor: Array) -> tuple[Array, Array]:
    """Return `c - r` and `c + r`, where `r` holds the norms of the factor's rows."""
    center, factor, valid = valid_ellipsoid(center, factor)
    radii = safe_norm(factor)
    return where_valid(valid, center - radii), where_valid(valid, center + radii)


def scaled(center: Array, factor: Array, ratio: Array) -> tuple[Array, Array]:
    center, factor, valid = _spread(center, factor, ratio)
    ratio = jnp.where(valid, ratio, 1)[..., None, None]
    return where_valid(valid, center), where_valid(valid, factor * ratio)


def _spread(center: Array, factor: Array, size: Array) -> tuple[Array, Array, Array]:
    """Broadcast an ellipsoid against `size`, and apply `valid_ellipsoid`.

    A member is not valid if its size is negative or not finite.
    """
    (d, k), batch = factor.shape[-2:], jnp.broadcast_shapes(center.shape[:-1], size.shape)
    center, factor = jnp.broadcast_to(center, (*batch, d)), jnp.broadcast_to(factor, (*batch, d, k))
    center, factor, valid = valid_ellipsoid(center, factor)
    return center, factor, valid & (size >= 0) & (size < jnp.inf)


def from_wide_factor(center: Array, factor: Array) -> tuple[Array, Array]:
    """Return the centre, and a square factor whose ellipsoid holds that of the wide `factor`."""
    square = jnp.vectorize(enlarged_factor, signature="(d,m)->(d,d)")
    valid = jnp.isfinite(center).all(-1)
    factor, valid = stand_in(factor, 2, valid)
    return where_valid(valid, center), where_valid(valid, square(factor))


def from_matrix(center: Array, matrix: Array) -> tuple[Array, Array]:
    """Return the centre, and `F` with `F' M F = I`. Both are NaN unless `M` is definite."""
    root = jnp.vectorize(inverse_cholesky, signature="(d,d)->(d,d)")
    matrix = matrix / 2 + matrix.mT / 2
    matrix, valid = stand_in(matrix, 2, jnp.isfinite(root(lax.stop_gradient(matrix))).all((-2, -1)))
    return where_valid(valid, center), where_valid(valid, root(matrix))


def from_covariance(center: Array, covariance: Array, radius: Array) -> tuple[Array, Array]:
    """Return the centre, and `F` with `F F' = radius^2 S`, or NaN unless `S` is semidefinite."""
    root = jnp.vectorize(covariance_root, signature="(d,d)->(d,d)")
    valid = jnp.isfinite(root(lax.stop_gradient(covariance))).all((-2, -1))
    return scaled(where_valid(valid, center), root(stand_in(covariance, 2, valid)[0]), radius)


def affine_image(
    center: Array, factor: Array, matrix: Array, shift: Array | None
) -> tuple[Array, Array]:
    """Return `matrix @ c + shift`, and a square factor for `matrix @ F`."""
    center, factor, valid = valid_ellipsoid(center, factor)
    matrix, mappable = stand_in(matrix, 2)
    image = matmul(matrix, factor)
    m, d = image.shape[-2:]
    image = square_factor(image) if m < d else squared_up(image)
    center = matmul(matrix, center[..., None])[..., 0] + (0 if shift is None else shift)
    valid = jnp.broadcast_to(valid & mappable, center.shape[:-1])
    image = jnp.broadcast_to(image, (*center.shape, m))
    return where_valid(valid, center), where_valid(valid, image)


def polar(center: Array, factor: Array) -> tuple[Array, Array]:
    """Return the polar set. With `z = F^+ c` and `v = F' y`, it is the set `z'v + |v| <= 1`."""
    center, factor, valid = valid_ellipsoid(center, factor)
    inverse = pseudoinverse(factor)
    z = matmul(inverse, center[..., None])
    depth = 1 - Gauge.of(center, factor).squares(jnp.zeros_like(center)[..., None, :])
    valid &= depth[..., 0] > 0
    root, pull = jnp.sqrt(where_valid(valid, depth, 1))[..., None], matmul(inverse.mT, z)
    factor = (inverse.mT + pull * z.mT / (root * (1 + root))) / root
    return where_valid(valid, (-pull / root**2)[..., 0]), where_valid(valid, squared_up(factor))


def sample(count: int, center: Array, factor: Array, key: Array) -> Array:
    """Draw `count` uniform points.

    They come from the unit ball of the factor's row space, so that a flat ellipsoid is covered
    evenly.
    """
    center, factor, valid = valid_ellipsoid(center, factor)
    shape = lax.stop_gradient(factor / row_scale(factor))
    inverse = pseudoinverse(shape)
    dimension = rank(shape, inverse)[..., None, None]
    size = (*center.shape[:-1], count)
    direction_key, radius_key = jax.random.split(key)
    normal = jax.random.normal(direction_key, (*size, shape.shape[-1]), factor.dtype)
    normal = jnp.where(dimension < shape.shape[-1], matmul(normal, matmul(inverse, shape)), normal)
    length = jnp.linalg.norm(normal, axis=-1, keepdims=True)
    radius = jax.random.uniform(radius_key, (*size, 1), factor.dtype) ** (1 / dimension)
    ball = normal * (radius / jnp.where(length > 0, length, 1))
    return where_valid(valid, center[..., None, :] + matmul(ball, factor.mT))
