"""The forms in which constraints `A x <= b` are held, and their rounding noise.

`Halfspaces` are the caller's constraints, rescaled. `Constraints` and `Contacts` are what the
Newton steps take and return.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.control import rare_cond
from jaxjohn._kernels.floats import (
    accurate_matmul,
    column_scale,
    power_of_two,
    reciprocal,
    roundoff,
)
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite, map_blocks

# The number of roundings that a slack's error allows for: those of the input, of the centre, and of
# the caller's own check.
_ROUNDINGS = 4


class Halfspaces(NamedTuple):
    """The constraints on `x * units`, scaled by powers of two. An empty one reads `0 <= 1`."""

    A: Array
    b: Array
    units: Array
    finite: Array  # false if the input holds NaN, or if `A` holds infinity
    infeasible: Array  # whether a single constraint excludes everything


class AffineMap(NamedTuple):
    """The coordinates `u` of `x = center + factor @ u`. Their unit ball is an ellipsoid."""

    center: Array
    factor: Array


def normalise(A: Array, b: Array) -> Halfspaces:
    """Scale the constraints so that the largest entry of each row and column of `A` is near 1."""
    A = jnp.where(b[:, None] == jnp.inf, 0, A)
    finite = all_finite(A) & ~jnp.isnan(b).any()
    peak = jnp.abs(A).max(1)
    row_scale = power_of_two(peak)
    scaled = b * reciprocal(row_scale)
    infeasible = jnp.where(peak > 0, scaled == -jnp.inf, b < 0).any()
    live = (peak > 0) & jnp.isfinite(scaled) & finite
    A = jnp.where(live[:, None], A * reciprocal(row_scale)[:, None], 0)
    units = column_scale(A)
    return Halfspaces(A * reciprocal(units), jnp.where(live, scaled, 1), units, finite, infeasible)


def slack_error(A: Array, b: Array, reach: Array) -> Array:
    """Bound the rounding error of `b - A x` for `|x| <= reach`, as `4 u (|A| reach + |b|)`."""
    return _ROUNDINGS * roundoff(A) * ((jnp.abs(A) * reach).sum(1) + jnp.abs(b))


def extent(affine: AffineMap) -> Array:
    """Bound the size of each coordinate over the ellipsoid of `affine`."""
    return jnp.abs(affine.center) + jnp.abs(affine.factor).sum(1)


def mapped_rows(A: Array, b: Array, affine: AffineMap, split: Array) -> tuple[Array, Array]:
    """Write the constraints as `p @ u <= 1`, in the coordinates `u` of `affine`.

    It returns the rows `p`, and the slacks at the centre by which they were divided. With `split`,
    it uses a split product, which survives the cancellation in a polytope that is thin or far away.
    """

    def accurate() -> tuple[Array, Array]:
        scale = power_of_two(extent(affine))
        upper = jnp.column_stack([affine.factor, -affine.center]) / scale[:, None]
        lifted = jnp.concatenate([upper, jnp.zeros_like(upper[:1]).at[0, -1].set(1)])
        joined = jnp.column_stack([A * scale, b])
        image = map_blocks(lambda block: accurate_matmul(block, lifted), joined)
        return image[:, :-1], image[:, -1]

    image, slack = rare_cond(
        split, accurate, lambda: (matmul(A, affine.factor), b - matmul(A, affine.center))
    )
    return image / slack[:, None], slack


class Constraints(NamedTuple):
    """The constraints `rows @ u <= slack`, in coordinates where the ellipsoid is the unit ball."""

    affine: AffineMap
    rows: Array
    slack: Array


class Contacts(NamedTuple):
    """A fitted ellipsoid, with each constraint's weight and the room that it leaves."""

    affine: AffineMap
    weights: Array  # they sum to d at the optimum
    room: Array  # `1 - (reach / slack)^2`
