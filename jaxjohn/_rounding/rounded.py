"""A polytope with equalities and bounds, in coordinates where it is round."""

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxjohn._calls import Certified, Options, arguments, run
from jaxjohn._calls.watch import progress_bar
from jaxjohn._core.method import Settings
from jaxjohn._core.status import Status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._polytopes.inscribed import inscribe
from jaxjohn._rounding import proofs
from jaxjohn._rounding.arguments import Constraints, constraints, joined
from jaxjohn._rounding.hull import Hull, affine_hull, facets_within, first_rounding
from jaxjohn._rounding.interior import NoPolytope, has_ray, relative_interior
from jaxjohn._rounding.units import rescaled, variable_units
from jaxjohn._working_set.method import DEFAULT_METHOD

# An ellipsoid this many times longer than any constraint is distant may follow a ray. A bound
# beyond the second figure stands in for infinity, and says nothing of the polytope's size.
_SUSPICIOUS, _ENDLESS = 1e4, 1e12


class RoundedPolytope(Certified):
    """The result of `round_polytope`. Every field is NumPy's, and float64 unless it counts.

    Attributes:
        A, b: the rounded polytope `A u <= b`, with rows of length 1. Its largest ellipsoid is the
            unit ball, and it lies within a ball of radius `rank`.
        transform, shift: the map back, `x = shift + transform @ u`; of shapes (d, rank) and (d,).
        ellipsoid: the unit ball's image under that map, which is flat if `rank < d`.
        rank: the polytope's dimension. It is 0 for a single point, and if there is no answer.
        gap: the ball's volume is within `(1 + gap)^(rank/2)` of the largest.
        steps: how many working sets were solved.
        status: a `Status` value. Where there is no answer, `shift` and `ellipsoid` are NaN.
    """

    _arguments = "eps"

    _messages: ClassVar[dict[Status, str]] = {
        Status.NO_INTERIOR: "The polytope is empty: no point meets all the constraints.",
        Status.NONFINITE: "The input holds NaN, or a matrix or b_eq holds infinity.",
        Status.STALLED: (
            "A linear program failed, or float64 cannot show that the result meets the "
            "constraints and eps. Rescale the variables to similar sizes, or use a larger eps."
        ),
    }

    A: np.ndarray
    b: np.ndarray
    transform: np.ndarray
    shift: np.ndarray
    ellipsoid: Ellipsoid
    rank: Any
    gap: Any
    steps: Any
    status: Any

    def _shown(self) -> dict[str, Any]:
        return {"rank": self.rank} | ({"rows": np.shape(self.b)[-1]} if np.ndim(self.b) else {})


class _Rounding(NamedTuple):
    """The polytope `polar @ u <= 1`, the map back, and how the solve ended."""

    polar: np.ndarray
    transform: np.ndarray
    shift: np.ndarray
    status: int = Status.CONVERGED
    gap: float = 0.0
    steps: int = 0


def round_polytope(
    A: Any = None,
    b: Any = None,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    eps: float | None = None,
    progress: bool = False,
) -> RoundedPolytope:
    """The polytope `A x <= b`, `A_eq x = b_eq` within `bounds`, made round for a sampler.

    It runs on the host in float64, whatever JAX's settings, and cannot be traced. An inequality
    whose slack never exceeds 1e-9 counts as an equality. Before reporting `CONVERGED`, it proves
    that every point of the result meets every constraint to within 1e-8, plus 1e-12 of the size
    that its terms can reach. Both figures are for rows with a largest entry near 1, and move with
    the variables' units if those are far from 1.

    Args:
        A, b: the inequalities; `A` may be a SciPy sparse matrix. `b = inf` stands for none.
        A_eq, b_eq: the equalities, likewise. They may be redundant.
        bounds: a pair `(low, high)` for all variables, or one for each. None or an infinity stands
            for no bound, and unlike in `linprog` there are none by default.
        eps: the gap to reach; by default 1e-6.
        progress: whether to show the solver's steps and gap in a tqdm bar.

    Returns:
        A `RoundedPolytope`. One that did not converge also warns: an empty polytope ends in
        `Status.NO_INTERIOR`, and an unbounded one in `Status.UNBOUNDED`.

    >>> simplex = round_polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
    >>> int(simplex.rank), simplex.shift.round(3).tolist()
    (2, [0.333, 0.333, 0.333])
    """
    arguments.require_plain("round_polytope", "solves linear programs", A, b, A_eq, b_eq, bounds)
    progress_bar(progress, possible=False)  # which checks it before the work begins
    args = *constraints(A, b, A_eq, b_eq, bounds), Options(DEFAULT_METHOD, None, eps), progress
    return run(_round_in_any_units, *args, host=True, numpy=True)


def _round_in_any_units(
    inequalities: Constraints, equalities: Constraints, settings: Settings, progress: bool
) -> RoundedPolytope:
    options, d = Options(DEFAULT_METHOD, None, settings.eps), equalities.A.shape[1]
    fitter = functools.partial(
        inscribe, options=options, numpy=True, warns=False, progress=progress
    )
    try:
        _check_values(inequalities, equalities)
        units = variable_units(inequalities, equalities)
        scaled = rescaled(inequalities, units), rescaled(equalities, units)
        found = _round(*_stated(*scaled), fitter)
        transform, shift = found.transform * units[:, None], found.shift * units
        found = found._replace(transform=transform, shift=shift)
    except NoPolytope as failure:
        nothing = np.zeros((0, 0)), np.zeros((d, 0)), np.full(d, np.nan)
        found = _Rounding(*nothing, failure.status, np.inf)
    return _result(found)


def _check_values(inequalities: Constraints, equalities: Constraints) -> None:
    finite = np.isfinite(np.r_[inequalities.A.data, equalities.A.data, equalities.b]).all()
    if not finite or np.isnan(inequalities.b).any():
        raise NoPolytope(Status.NONFINITE)


def _stated(inequalities: Constraints, equalities: Constraints) -> tuple[Constraints, Constraints]:
    """Without the inequalities that say nothing. Scaling may have made more of them infinite."""
    (A, b), empty = inequalities, np.diff(inequalities.A.indptr) == 0
    if (b == -np.inf).any() or not np.isfinite(equalities.b).all():
        raise NoPolytope(Status.NO_INTERIOR)
    return Constraints(A, b).only((b < np.inf) & ~(empty & (b >= 0))), equalities


def _round(inequalities: Constraints, equalities: Constraints, fitter: Any) -> _Rounding:
    point, tight = relative_interior(inequalities, equalities)
    hidden, loose = inequalities.only(tight), inequalities.only(~tight)
    hull = affine_hull(joined(equalities, hidden), point)
    if hull.basis.size:
        found, covers, radius = _within(hull, loose, joined(equalities, hidden), fitter)
    else:
        found = _Rounding(np.zeros((0, 0)), hull.basis, hull.origin)
        covers, radius = np.zeros((len(loose.b), 0)), 0.0
    # The last three are constant in the hull, so no row of the result stands for them.
    rows = joined(loose, hidden, equalities, Constraints(-equalities.A, -equalities.b))
    covers = np.pad(covers, ((0, len(rows.b) - len(covers)), (0, 0)))
    sound = radius < np.inf and proofs.hold(rows, found.shift, found.transform, covers, radius)
    return found if sound else found._replace(status=Status.STALLED)


def _within(
    hull: Hull, loose: Constraints, level: Constraints, fitter: Any
) -> tuple[_Rounding, np.ndarray, float]:
    """The rounding, the rounded facet that stands for each `loose` row, and its outer radius."""
    facets = facets_within(hull, loose)
    first = first_rounding(facets)
    rows = facets.normals @ first
    fit = fitter(rows, facets.distances, None)
    center, factor = np.asarray(fit.ellipsoid.center), np.asarray(fit.ellipsoid.factor)
    transform, shift = hull.basis @ (first @ factor), hull.origin + hull.basis @ (first @ center)
    farthest = np.abs(loose.b).max(initial=1, where=loose.b < _ENDLESS)
    long = not np.abs(transform).max() < _SUSPICIOUS * farthest
    if long and has_ray(loose, level):
        raise NoPolytope(Status.UNBOUNDED)
    if not np.isfinite(fit.gap):
        raise NoPolytope(Status.STALLED)
    polar = rows @ factor / (facets.distances - rows @ center)[:, None]
    radius = proofs.outer_radius(polar, weights := np.asarray(fit.weights))
    needed = polar[~proofs.redundant(polar, weights, radius)]
    found = _Rounding(needed, transform, shift, int(fit.status), float(fit.gap), int(fit.steps))
    return found, np.where(facets.owners[:, None] >= 0, polar[facets.owners], 0), radius


def _result(found: _Rounding) -> RoundedPolytope:
    (d, rank), lengths = found.transform.shape, np.linalg.norm(found.polar, axis=1)
    factor = np.full((d, d), np.nan if np.isnan(found.shift).any() else 0.0)
    factor[:, :rank] = found.transform
    return RoundedPolytope(
        A=found.polar / lengths[:, None],
        b=1 / lengths,
        transform=found.transform,
        shift=found.shift,
        ellipsoid=Ellipsoid._unchecked(found.shift, factor),
        rank=np.array(rank, np.int32),
        gap=np.array(found.gap),
        steps=np.array(found.steps, np.int32),
        status=np.array(found.status, np.int32),
    )
