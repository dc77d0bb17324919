"""The polytope within its affine hull, where it has an interior and no row twice."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxjohn._rounding.centring import centre
from jaxjohn._rounding.cones import interior_direction
from jaxjohn._rounding.constraints import (
    CERTAIN,
    NOISE,
    Constraints,
    Hull,
    NoPolytope,
    group_max,
    row_of_entries,
)
from jaxjohn._rounding.elimination import eliminate
from jaxjohn._rounding.feasibility import feasible_point
from jaxjohn._rounding.proofs import RELATIVE
from jaxjohn._rounding.units import connected_parts

# A row is active if its slack is below this share of its terms. The first is the error that a
# linear program may leave. If rows that are then found tight clash, the polytope is only thin.
_ACTIVE = 1e-9, 1e-12, NOISE
# Rows are parallel if all their entries agree to this share: what the elimination takes for zero.
_PARALLEL = CERTAIN * NOISE
# A variable's terms may exceed it by this much. Times `sqrt(d)` roundoffs, that is within `NOISE`.
_CANCELLATION = 64
_MOST_BASES = 40


class Facets(NamedTuple):
    """The distinct inequalities `normals @ z <= distances`, in the coordinates of a hull."""

    normals: np.ndarray
    distances: np.ndarray
    owners: np.ndarray  # the facet that stands for each of the given rows, or -1 if it vanished
    scales: np.ndarray  # the multiple of it that the row is


class Interior(NamedTuple):
    """Coordinates `u` in which the polytope is roughly round: `point + hull.basis @ frame @ u`."""

    hull: Hull
    point: np.ndarray
    frame: np.ndarray
    tight: np.ndarray  # the rows that hold with equality throughout
    slack: np.ndarray  # of the others


def relative_interior(rows: Constraints, x: np.ndarray) -> Interior:
    """Return the polytope's affine hull and a central point in it, given any point `x` of it."""
    interior = _centred(rows, *_step_inside(rows, x))
    # Rows may be apart at x, where their terms are small, and yet not within their rounding here.
    loose = rows.only(~interior.tight)
    if (interior.slack <= NOISE * loose.terms(interior.point)).any():
        again = _step_inside(rows, interior.point)
        if (again[0] != interior.tight).any():
            return _centred(rows, *again)
    return interior


def _step_inside(
    rows: Constraints, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Hull]:
    """Find the rows that are tight everywhere, and step from `x` away from all others.

    Returns a mask of the tight rows, the new point, the other rows' slacks, and a first hull.
    """
    slack, terms, tried = np.maximum(rows.slack(x), 0), rows.terms(x), np.zeros(0)
    for share in _ACTIVE:
        active = rows.equal | (slack <= share * terms)
        if np.array_equal(active, tried):
            continue
        tried, tight = active, active.copy()
        direction, tight[active] = interior_direction(rows.only(active))
        rates = np.where(active, np.minimum(rows.A @ direction, -0.5), rows.A @ direction)
        count, of_variable, of_row = connected_parts(rows)
        speeds = group_max((np.abs(rates) / slack)[~active], of_row[~active], count)
        steps = np.where(speeds > 0, 0.5 / speeds, 0)
        inside = (slack - steps[of_row] * rates)[~tight]
        hull = eliminate(rows.only(tight), _room(rows.only(~tight), inside), terms[tight])
        if not hull.clashing.any():
            break
    return tight, x + steps[of_variable] * direction, inside, hull


def _room(loose: Constraints, slack: np.ndarray) -> np.ndarray:
    """Return how far each variable can move alone, in either direction, within these slacks."""
    A = loose.A
    rates = group_max(np.abs(A.data) / slack[row_of_entries(A)], A.indices, A.shape[1])
    return 1 / np.maximum(rates, 1e-200)


def _centred(
    rows: Constraints, tight: np.ndarray, x: np.ndarray, slack: np.ndarray, hull: Hull
) -> Interior:
    """Move `x` near the analytic centre of the rows that are not `tight`.

    On the way it learns how far each variable ranges, and chooses the hull's free variables again.
    """
    loose, frame, arrivals = rows.only(~tight), np.zeros((0, 0)), 0
    for _ in range(_MOST_BASES if hull.free.size else 0):
        facets = facets_within(hull, loose, slack)
        move, frame, distances, centred = centre(facets.normals, facets.distances)
        x = x + hull.basis @ move
        slack = _updated_slacks(slack, facets, distances)
        sizes, arrivals = np.abs(hull.basis @ frame).max(1), arrivals + centred
        largest = abs(hull.basis).multiply(sizes[hull.free]).max(1).toarray().ravel()
        if centred and (arrivals > 2 or (largest <= _CANCELLATION * sizes).all()):
            break
        again = eliminate(rows.only(tight), np.maximum(sizes, 1e-200))
        if len(again.free) == len(hull.free):
            hull, frame = again, hull.basis[again.free] @ frame
        elif centred:
            break
    point = _polished(rows._replace(equal=tight), hull.origin + hull.basis @ x[hull.free])
    return Interior(hull, point, frame, tight, slack)


def _polished(rows: Constraints, x: np.ndarray) -> np.ndarray:
    """Return `x`, corrected if it violates a row by more than rounding.

    The pivots were chosen for the variables' ranges, so they can magnify the rounding of a distant
    origin.
    """
    if (rows.violation(x) > RELATIVE / 4 * rows.terms(x)).any():
        with contextlib.suppress(NoPolytope):  # the final check has the last word
            return feasible_point(rows, x)[1]
    return x


def facets_within(hull: Hull, loose: Constraints, slack: np.ndarray) -> Facets:
    """Write the `loose` rows in the hull's coordinates, as distinct facets.

    Rows that are constant in the hull are dropped. Of parallel rows, the nearest is kept.
    """
    rows, owners = hull.restricted(loose.A), np.full(len(slack), -1)
    live = np.flatnonzero(rows.any(1))
    rows = rows[live]
    lengths = np.abs(rows).max(1)
    groups = _parallel_groups(rows / lengths[:, None])
    by_distance = np.lexsort((slack[live] / lengths, groups))
    nearest = by_distance[np.diff(groups[by_distance], prepend=-1) > 0]
    owners[live], scales = groups, np.zeros(len(slack))
    scales[live] = lengths / lengths[nearest][groups]
    return Facets(rows[nearest], slack[live][nearest], owners, scales)


def _updated_slacks(slack: np.ndarray, facets: Facets, distances: np.ndarray) -> np.ndarray:
    """Return every row's slack after a move that leaves the facets at `distances`.

    A facet's own row gets its slack without a subtraction, which could cancel.
    """
    behind = np.maximum(slack - facets.scales * facets.distances[facets.owners], 0)
    behind[behind <= NOISE * slack] = 0
    return behind + facets.scales * distances[facets.owners]


def _parallel_groups(normals: np.ndarray) -> np.ndarray:
    """Return a label for each normal, which equal normals share.

    Sorting by one random projection makes equal normals neighbours.
    """
    digits = np.sign(normals) * np.abs(normals) ** (1 / 16)  # so that small entries count too
    order = np.argsort(digits @ np.random.default_rng(0).standard_normal(normals.shape[1]))
    ordered = normals[order]
    differ = (np.abs(np.diff(ordered, axis=0)) > _PARALLEL * np.abs(ordered[1:])).any(1)
    groups = np.empty(len(order), int)
    groups[order] = np.cumsum(np.r_[False, differ])
    return groups
