"""Constraints `A x <= b`: their units, their rounding noise, and new coordinates for them."""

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

# Roundings that a slack allows for: of the input, the centre, and the caller's own check.
_ROUNDINGS = 4


class Halfspaces(NamedTuple):
    """Constraints on `x * units`, scaled exactly. One that says nothing reads `0 <= 1`."""

    A: Array
    b: Array
    units: Array
    finite: Array  # false if the input holds NaN, or `A` infinity
    infeasible: Array  # whether a single constraint excludes everything


class AffineMap(NamedTuple):
    """The coordinates `u` of `x = center + factor @ u`. Their unit ball is an ellipsoid."""

    center: Array
    factor: Array


def normalise(A: Array, b: Array) -> Halfspaces:
    """The constraints with the largest entry of each row and column of `A` near 1."""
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
    """How far rounding can move `b - A x` when `|x| <= reach`: `4 u (|A| reach + |b|)`."""
    return _ROUNDINGS * roundoff(A) * ((jnp.abs(A) * reach).sum(1) + jnp.abs(b))


def extent(affine: AffineMap) -> Array:
    """A bound on each coordinate over the map's unit ball."""
    return jnp.abs(affine.center) + jnp.abs(affine.factor).sum(1)


def mapped_rows(A: Array, b: Array, affine: AffineMap, split: Array) -> tuple[Array, Array]:
    """Rows `p` with `p @ u <= 1` for the constraints, and their slacks at the map's centre.

    A `split` product survives the cancellation in a polytope that is thin or far away.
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
    """`rows @ u <= slack` in the coordinates of `affine`, which follow the ellipsoid."""

    affine: AffineMap
    rows: Array
    slack: Array


class Contacts(NamedTuple):
    """An ellipsoid, and how each constraint bears on it."""

    affine: AffineMap
    weights: Array  # they sum to d at the optimum
    room: Array  # `1 - (reach / slack)^2`
