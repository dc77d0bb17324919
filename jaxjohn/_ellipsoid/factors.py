"""Square factors of semidefinite matrices and of wide factors, at any rank."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.margins import MATRIX_NOISE
from jaxjohn._kernels import lapack
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.flatness import flat_tolerance
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import diagonal, diagonal_matrix, matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse, row_scale
from jaxjohn._kernels.rows import all_finite
from jaxjohn._kernels.tracing import cond, for_any_trace

# Each row of a factor is off by at most this many roundoffs of its norm, after a scaling, a product
# with a rotation and a QR factorisation.
_FACTOR_ROUNDINGS = 8


def root_rows(matrix: Array) -> Array:
    """Return rows whose Gram matrix is `matrix`, and whose rank is the same.

    They are NaN unless it is positive semidefinite.
    """
    sizes = jnp.abs(diagonal(matrix))
    scale = jnp.where(sizes > 0, power_of_two(jnp.sqrt(sizes)), 1)
    scaled = (matrix + matrix.T) / 2 / scale / scale[:, None]
    valid = all_finite(scaled)
    values, vectors = lapack.eigh(jnp.where(valid, scaled, 0))
    noise = 8 * roundoff(matrix) * values[-1]
    valid &= values[0] >= -MATRIX_NOISE * values[-1]
    roots = jnp.sqrt(jnp.where(values > noise, values, 0))
    return jnp.where(valid, (vectors * roots).T * jnp.where(sizes > 0, scale, 0), jnp.nan)


@jax.custom_jvp
@for_any_trace
def square_factor(wide: Array) -> Array:
    """Return the lower triangular `L` with `L L' = wide wide'` and no negative diagonal entry."""
    upper = lapack.triangle_of_qr(wide.mT)
    return upper.mT * jnp.where(jnp.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)[..., None, :]


def squared_up(factor: Array) -> Array:
    """Append zero columns to a tall factor, to make it square."""
    d, k = factor.shape[-2:]
    return jnp.pad(factor, [(0, 0)] * (factor.ndim - 1) + [(0, d - k)])


def enlarged_factor(
    wide: Array, errors: Array | None = None, grain: Any = 0.0, solid: Any = False
) -> Array:
    """Return a square factor whose ellipsoid holds that of `wide`, in spite of rounding.

    Args:
        errors: the factor of an ellipsoid that holds the errors which were made before.
        grain: how far the centre's rounding may move it in each coordinate, which a flat
            ellipsoid allows for by itself.
        solid: whether the result is known not to be flat, however thin it is.
    """
    errors = jnp.zeros_like(wide[:, :1]) if errors is None else errors
    wide = wide if wide.shape[1] >= len(wide) else squared_up(wide)
    return _enlarged(wide, *lax.stop_gradient((errors, grain, jnp.asarray(solid, wide.dtype))))


@jax.custom_jvp
@for_any_trace
def _enlarged(wide: Array, errors: Array, grain: Array, solid: Array) -> Array:
    """For any `g > 0`, the shape `(1 + g) (W W' + E E' / g)` holds the sum of two ellipsoids.

    The best `g` is the size of the errors `E` relative to the axes of `W`. A very thin axis would
    then lengthen all others, so `g` is at most `e^(2/3)`, for errors of `e` times the extents. The
    growth `g` and the added thickness `e / sqrt(g)` are equal there.

    A flat ellipsoid stays flat, if its errors leave its span by less than `contains` allows.
    """
    d, unit, scale = len(wide), roundoff(wide), row_scale(wide)
    scale = jnp.where(wide.any(1, keepdims=True), scale, row_scale(errors))
    shape, errors = wide / scale, errors / scale
    own = _FACTOR_ROUNDINGS * unit * jnp.linalg.norm(shape, axis=1)
    # A vector `a + b` with `a` and `b` in two ellipsoids is in the ellipsoid of `sqrt(2) [A, B]`.
    errors = math.sqrt(2) * jnp.concatenate([errors, diagonal_matrix(own)], 1)

    left, lengths, _ = lapack.thin_svd(shape)
    live = lengths > 4 * math.sqrt(d) * unit * lengths[0]
    along = matmul(left.T, errors)
    # This is 7 / 8 of the thickness that `Gauge` gives a flat ellipsoid.
    tolerance = flat_tolerance(wide, d) * (7 * math.sqrt(d) + jnp.linalg.norm(grain / scale[:, 0]))
    off_span = jnp.linalg.norm(along * ~live[:, None]) / math.sqrt(2)
    flat = ~live.all() & (solid == 0) & (off_span <= tolerance)
    # `contains` projects onto the span in units of its own, which can move a point within the span
    # by as much as it is off.
    within = jnp.concatenate([matmul(left * live, along), 2 * off_span * left * live], 1)
    errors = jnp.pad(errors, ((0, 0), (0, d)))
    errors = jnp.where(flat, within * shape.any(1, keepdims=True), errors)
    along = matmul(left.T, errors)
    live = jnp.where(flat, live, lax.iota(jnp.int32, d) < errors.any(1).sum())

    sizes = jnp.linalg.norm(errors, axis=1)
    typical = jnp.log(jnp.where(sizes > 0, sizes, 1)).sum() / jnp.maximum((sizes > 0).sum(), 1)
    relative = jnp.where(live[:, None], along / jnp.maximum(lengths, unit)[:, None], 0)
    best = jnp.linalg.norm(relative) / jnp.sqrt(jnp.maximum(live.sum(), 1).astype(wide.dtype))
    g = jnp.clip(jnp.minimum(best, jnp.exp(2 / 3 * typical)), unit, 1)
    both = jnp.concatenate([shape, errors / jnp.sqrt(g)], 1) * jnp.sqrt(1 + g)

    lower = square_factor(both)

    def trimmed() -> Array:
        """Turning the columns to the principal axes lets a flat factor end in columns of zeros."""
        turned = matmul(lower, lapack.thin_svd(lower)[2].T) * live
        return jnp.where(live.all(), lower, square_factor(turned))

    return cond(batch_max(~live.all()), trimmed, lambda: lower) * scale


@for_any_trace
def _square_factor_rule(function: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """For `B = wide`, the change `G = dB B' L^+'` moves the ellipsoid rightly at any rank."""
    lower = function(*primals)
    inverse = pseudoinverse(lower)
    change = matmul(tangents[0], matmul(inverse, primals[0]).mT)
    return lower, _triangular(lower, inverse, change)


for _function in (square_factor, _enlarged):
    _function.defjvp(functools.partial(_square_factor_rule, _function))


@jax.custom_jvp
@for_any_trace
def covariance_root(matrix: Array) -> Array:
    """Return the lower triangular `L` with `L L' = matrix`. A flat one ends in zero columns."""
    return square_factor(root_rows(matrix)[::-1].T)


@covariance_root.defjvp
@for_any_trace
def _covariance_root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The change `G = (I - L L^+ / 2) dS L^+'` has `G L' + L G' = dS` if `dS` keeps the rank."""
    lower = covariance_root(*primals)
    inverse = pseudoinverse(lower)
    change = matmul(tangents[0] + tangents[0].T, inverse.T) / 2
    return lower, _triangular(lower, inverse, change - matmul(lower, matmul(inverse, change)) / 2)


def _triangular(lower: Array, inverse: Array, change: Array) -> Array:
    """Add a rotation to a factor's `change`, which keeps the ellipsoid and makes it triangular."""
    above = jnp.triu(matmul(inverse, change), 1)
    return change + matmul(lower, above.mT - above)
