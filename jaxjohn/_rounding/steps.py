"""The steps of a rounding, from the caller's rows to a map that is proved to respect them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxjohn._core.status import Status
from jaxjohn._rounding import proofs, units
from jaxjohn._rounding.cones import require_bounded
from jaxjohn._rounding.constraints import NOISE, Constraints, NoPolytope, group_max, row_of_entries
from jaxjohn._rounding.feasibility import feasible_point
from jaxjohn._rounding.hull import Interior, facets_within, relative_interior
from jaxjohn._rounding.redundancy import Implied, nearly_implied

# Bounds that cross at zero by less than this are a zero that was computed from numbers near 1.
_ROUNDED_ZERO = 8 * 2.0**-53


class Rounding(NamedTuple):
    """The rounded polytope `polar @ u <= 1`, the map `shift + transform @ u`, and a status."""

    polar: np.ndarray
    transform: np.ndarray
    shift: np.ndarray
    status: int = Status.CONVERGED
    gap: float = 0.0
    steps: int = 0
    cause: str = ""
    unsure: bool = False  # whether rows were left out that have too few digits to tell


def find_rounding(given: Constraints, fit: Callable[..., Any]) -> Rounding:
    """Round the `given` constraints. `fit(A, b)` must return a polytope's largest ellipsoid.

    Entries and equalities that look like rounding error are first left out. If that fails, all rows
    are taken as exact.
    """
    given = _checked_rows(given)
    cleaned = units.without_noise(given)
    scaled = units.in_own_units(cleaned)
    implied, dropped = nearly_implied(scaled, cleaned), cleaned.A.nnz < given.A.nnz
    if not (implied.rows.any() or dropped or given.single.any()):
        return _attempt(given, scaled, fit)
    # What looked like rounding may have been meant. If that reading fails, the rows are exact.
    try:
        found = _attempt(given, scaled, fit, implied)
        reach = np.abs(found.shift) + np.abs(found.transform).sum(1)
        usable = found.status == Status.CONVERGED or found.unsure
        if usable and units.were_lost(given, cleaned, reach):
            return found
    except NoPolytope as failure:
        if failure.status == Status.UNBOUNDED and implied.rows.any():
            failure.cause += " " + proofs.few_digits(given.names[implied.rows])
        if failure.status == Status.UNBOUNDED or (failure.status != Status.STALLED and not dropped):
            raise
    exact = given._replace(noise=np.full(len(given.b), NOISE))
    return _attempt(given, units.in_own_units(exact), fit)


def _attempt(
    given: Constraints,
    scaled: units.Scaled,
    fit: Callable[..., Any],
    implied: Implied | None = None,
) -> Rounding:
    """Round the `scaled` rows, and check the result against all that were `given`."""
    rows, exponents, gains = scaled
    implied = implied or Implied.none_of(given)
    kept = (rows.b < np.inf) & ~implied.rows
    peaks = np.ldexp(group_max(np.abs(given.A.data), row_of_entries(given.A), len(given.b)), gains)
    # Moving a row may use a tenth of what the promise allows it.
    start = rows.only(kept), np.zeros(len(exponents))
    moved, x = feasible_point(*start, leeway=proofs.ABSOLUTE / 10 * peaks[kept])
    require_bounded(moved)

    found, covers, radius = _fitted(moved, relative_interior(moved, x), fit)
    transform = np.ldexp(found.transform, exponents[:, None])
    shift = np.ldexp(found.shift, exponents)
    found = found._replace(transform=transform, shift=shift)
    all_covers = np.zeros((len(kept), covers.shape[1]))
    all_covers[kept] = covers
    lengths = np.ldexp(np.minimum(peaks, units.own_lengths(rows, x)), -gains)
    misses = proofs.misses(given, lengths, shift, transform, all_covers, radius)
    printing = implied.slopes @ misses.reach + implied.offsets
    if cause := proofs.describe_violation(
        given, misses, np.minimum(printing, proofs.PRINTED * misses.sizes)
    ):
        if not proofs.describe_violation(given, misses, printing):
            cause = proofs.few_digits(given.names[implied.rows])
            return found._replace(status=Status.STALLED, cause=cause, unsure=True)
        if (moved.b != rows.b[kept]).any():
            feasible_point(*start)  # which raises if the rows, as they were given, have no point
        return found._replace(status=Status.STALLED, cause=cause)
    return found


def _checked_rows(rows: Constraints) -> Constraints:
    """Return the rows without those that always hold. Raise for one that is NaN or never holds."""
    broken = np.isnan(rows.b) | (rows.equal & np.isinf(rows.b))
    broken[row_of_entries(rows.A)[~np.isfinite(rows.A.data)]] = True
    if broken.any():
        raise NoPolytope(Status.NONFINITE, f"See {rows.names[broken.argmax()]}.")
    empty = rows.empty
    impossible = (rows.b == -np.inf) | (empty & np.where(rows.equal, rows.b != 0, rows.b < 0))
    if impossible.any():
        raise NoPolytope(Status.NO_INTERIOR, f"No point meets {rows.names[impossible.argmax()]}.")
    rows = rows.only(~empty & (rows.b < np.inf))
    low, high = rows.bounds()
    rounded_zero = (high < 0) & (low > 0) & (low - high < _ROUNDED_ZERO)
    return rows._replace(
        b=np.where(rows.is_bound & (abs(rows.A) @ rounded_zero > 0) & (rows.b < 0), 0, rows.b)
    )


def _fitted(
    rows: Constraints, interior: Interior, fit: Callable[..., Any]
) -> tuple[Rounding, np.ndarray, float]:
    """Fit the largest ellipsoid within the hull, and map it to the unit ball.

    Returns the rounding, the rounded facet that stands for each row, and the radius of a ball that
    holds the rounded polytope.
    """
    hull, point, frame, tight, _ = interior
    covers = np.zeros((len(tight), len(frame)))
    if not frame.size:
        return Rounding(frame, np.zeros((len(point), 0)), point), covers, 0.0
    loose = rows.only(~tight)
    facets = facets_within(hull, loose, loose.b - loose.A @ point)
    normals = facets.normals @ frame
    best = fit(normals, facets.distances)
    if not np.isfinite(best.gap):
        raise NoPolytope(Status.STALLED, "No interior was found.")
    center, factor, weights = best.ellipsoid.center, best.ellipsoid.factor, best.weights
    polar = normals @ factor / (facets.distances - normals @ center)[:, None]
    radius = proofs.outer_radius(polar, weights)
    covers[~tight] = np.where(facets.owners[:, None] >= 0, polar[facets.owners], 0)
    found = Rounding(
        polar[~proofs.redundant(polar, weights, radius)],
        hull.basis @ (frame @ factor),
        point + hull.basis @ (frame @ center),
        *(int(best.status), float(best.gap), int(best.steps)),
    )
    return found, covers, radius
