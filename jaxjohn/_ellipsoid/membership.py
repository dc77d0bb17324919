"""Whether points lie in an ellipsoid, in any units, and however thin or flat it is."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._ellipsoid.stand_ins import stand_in, valid_ellipsoid, where_valid
from jaxjohn._kernels.flatness import dead_size, flat_tolerance, given_as
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse, rank, row_scale
from jaxjohn._kernels.staging import shortcut


class Gauge(NamedTuple):
    """A finite ellipsoid, prepared for measuring points: `x = center + (u @ shape) * scale`."""

    center: Array
    scale: Array
    shape: Array
    inverse: Array

    @classmethod
    def of(cls, center: Array, factor: Array) -> "Gauge":
        shape = factor / (scale := row_scale(factor))
        return cls(center[..., None, :], scale.mT, shape.mT, pseudoinverse(shape).mT)

    def squares(self, points: Array) -> Array:
        """Return `|F^+ (x - c)|^2`, or infinity if `x` is off the hull by more than rounding."""
        return self._locate(points)[1]

    def surely_contains(self, points: Array) -> Array:
        """Tell whether `squares` is at most 1, in whatever order another program adds up.

        That order moves the residual by about 2 roundoffs of its terms, and the sum by 4.
        """
        u, squares = self._locate(points)
        error = 2 * roundoff(u) * matmul(jnp.abs(u), jnp.abs(self.shape))
        first = 2 * (jnp.abs(matmul(u, self.inverse.mT)) * error).sum(-1)
        second = jnp.square(matmul(error, jnp.abs(self.inverse))).sum(-1)
        return squares + first + second <= 1 - 4 * roundoff(u)

    def _locate(self, points: Array) -> tuple[Array, Array]:
        """Return the coordinates `u` of the points, refined once, and their `squares`."""
        center, scale, shape, inverse = self
        d, shifted = shape.shape[-1], points - center
        # A solver treats a cloud as flat if it is within twice this tolerance of a hull, relative
        # to each coordinate's size.
        tolerance = flat_tolerance(shape, d)
        grain = 2 * tolerance * jnp.abs(center)
        # A coordinate with no extent has no unit either, so only the centre's rounding is allowed.
        pinned = (shape == 0).all(-2, keepdims=True)
        # A solver may also have dropped it as too small to solve.
        slack = math.sqrt(d) * (grain + 4 * dead_size(shape))
        unpinned = (pinned & (jnp.abs(shifted) > slack)).any(-1)
        offsets = jnp.where(pinned, 0 * shifted, shifted / scale)

        u = matmul(offsets, inverse)
        u += matmul(offsets - matmul(u, shape), inverse)
        squares = jnp.square(u).sum(-1)

        height = jnp.linalg.norm(lax.stop_gradient(offsets - matmul(u, shape)), axis=-1)
        # The solver allows `2 sqrt(d)` tolerances over d normals. Its units may be 4 times those of
        # `scale`, since both are rounded to powers of two. For a point outside, the allowance grows
        # with its distance.
        thickness = 8 * math.sqrt(d) * tolerance * jnp.sqrt(jnp.maximum(squares, 1))
        thickness += jnp.linalg.norm(jnp.where(pinned, 0, grain / scale), axis=-1)
        # A thin but solid ellipsoid can leave as large a residual, and no point is off its hull.
        flat = rank(shape, inverse)[..., None] < d
        checked = jnp.where(unpinned | (flat & (height > thickness)), jnp.inf, squares)
        # A square factor that is flat has already asked for a rare route, in `pseudoinverse`.
        return u, shortcut(squares, checked) if shape.shape[-2] == d else checked


def squared_mahalanobis(center: Array, factor: Array, points: Array) -> Array:
    center, factor, valid = valid_ellipsoid(center, factor)
    points, valid = stand_in(points, 1, valid[..., None])
    return where_valid(valid, Gauge.of(center, factor).squares(points))


def contains(center: Array, factor: Array, points: Array) -> Array:
    return squared_mahalanobis(center, factor, points) <= 1


@functools.cache
def for_single_points(query: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap `query` for points that were float32, so that a flat ellipsoid allows their rounding."""

    def in_single(*args: Array) -> Array:
        with given_as(np.dtype("float32")):
            return query(*args)

    return in_single
