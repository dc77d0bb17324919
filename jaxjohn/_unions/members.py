"""The members of a union, their hull, and coordinates in which they are well conditioned."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.factors import outer_factor
from jaxjohn._ellipsoid.farthest import tips, within
from jaxjohn._ellipsoid.membership import Gauge
from jaxjohn._kernels import lapack
from jaxjohn._kernels.clouds import Cloud
from jaxjohn._kernels.floats import accurate_matmul, power_of_two, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.pseudoinverse import left_inverse, row_scale
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.span import find_span
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import whiten


class Members(NamedTuple):
    """n ellipsoids, whose centres are given as offsets from an `origin`."""

    offsets: Array
    factors: Array
    mask: Array

    def picked(self, indices: Array) -> "Members":
        return Members(*(take(x, indices) for x in self))

    def only(self, kept: Array) -> "Members":
        """Mask all but the `kept` members, and set their arrays to zero."""
        kept &= self.mask
        offsets = jnp.where(kept[:, None], self.offsets, 0)
        return Members(offsets, jnp.where(kept[:, None, None], self.factors, 0), kept)

    def cloud(self, origin: Array, lifted: bool, magnified: Array | int = 1) -> Cloud:
        """Return the tips of all members about this `origin`, with their factors `magnified`."""
        points = tips(origin + self.offsets, magnified * self.factors)
        mask = jnp.repeat(self.mask, points.shape[1])
        return Cloud(points.reshape(-1, len(origin)), origin, mask, lifted)


class Slice(NamedTuple):
    """An ellipsoid in the coordinates of a `Frame`, with an upper triangular factor."""

    center: Array
    factor: Array

    @classmethod
    def of(cls, H: Array) -> "Slice":
        """Cut `{x : x' H x <= 1}` where the first coordinate is 1. Only its shape is kept."""
        factor = inverse_cholesky(H[1:, 1:])
        return cls(-matmul(factor, matmul(H[0, 1:], factor)), factor)


class Frame(NamedTuple):
    """The map `y -> center + factor @ y`. Its columns are zero where they are not `active`."""

    center: Array
    factor: Array
    active: Array

    def gauge(self) -> Gauge:
        shape = self.factor / (scale := row_scale(self.factor))
        return Gauge(self.center[None], scale.T, shape.T, left_inverse(shape, self.active))

    def placed(self, ellipsoid: Slice) -> "Frame":
        """Return the frame in which an `ellipsoid` of this frame is the unit ball."""
        factor = jnp.where(self.active, accurate_matmul(self.factor, ellipsoid.factor), 0)
        shift = accurate_matmul(self.factor, ellipsoid.center[:, None])[:, 0]
        return Frame(self.center + shift, factor, self.active)

    def coordinates(self, members: Members) -> tuple[Array, Array]:
        """Return the members in this frame as `within` does, with zeros for the masked ones."""
        rows, errors = within(self.gauge(), members.offsets, members.factors)
        return jnp.where(members.mask[:, None, None], rows, 0), jnp.where(members.mask, errors, 0)


def homogeneous(rows: Array, lift: Array) -> Array:
    """Turn members from the rows `[a, B]'` into the matrices `G = [[lift, 0], [a, B]]`."""
    top = jnp.pad(lift.astype(rows.dtype)[:, None, None], ((0, 0), (0, 0), (0, rows.shape[1] - 1)))
    return jnp.concatenate([top, rows.mT], 1)


def first_frame(members: Members, origin: Array, lifted: bool, seed: Array) -> tuple[Frame, Array]:
    """Return the frame of the covariance of all tips, and some members that span the hull.

    A centre far from zero has been rounded at that size, and a factor only at its own. So for
    judging the rank, the factors are magnified until they are as large. That is limited to the
    root of the precision, which leaves the centres half of their digits.
    """
    reach = abs(members.factors).max((0, 2))
    extents = jnp.maximum(reach, abs(members.offsets).max(0))
    distance = jnp.where(reach > 0, abs(origin) / extents, 0).max()
    magnified = power_of_two(jnp.clip(distance, 1, roundoff(origin) ** -0.5))
    span = find_span(members.cloud(origin, lifted, magnified), seed)

    cloud = members.cloud(jnp.zeros_like(origin), lifted)
    assert cloud.mask is not None
    weights = cloud.mask / jnp.maximum(cloud.mask.sum(dtype=origin.dtype), 1)
    root = outer_factor(span, whiten(cloud, dense_weighting(weights), span.active, 0.1))
    center = root[1:, 0] / root[0, 0] if lifted else jnp.zeros_like(origin)
    frame = Frame(center, root[lifted:, lifted:], span.active[lifted:])
    pivots = lapack.row_order_of_lu(jnp.where(span.active, take(cloud, span.anchors), 0))
    spanning = take(span.anchors, pivots[: len(span.active)])
    return frame, spanning // (len(cloud) // len(members.mask))
