"""What the Newton steps for a polytope take and give."""

from typing import NamedTuple

from jax import Array

from jaxjohn._polytopes.halfspaces import AffineMap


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
