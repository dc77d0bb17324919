"""A polytope with equalities and bounds, in coordinates where it is round."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Options, arguments, run
from jaxjohn._calls.arrays import MatrixLike
from jaxjohn._calls.results import warn
from jaxjohn._calls.watch import progress_bar
from jaxjohn._core.method import Settings
from jaxjohn._core.status import Status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._polytopes.inscribed import inscribe
from jaxjohn._rounding.arguments import constraints
from jaxjohn._rounding.constraints import Constraints, NoPolytope
from jaxjohn._rounding.steps import Rounding, find_rounding
from jaxjohn._working_set.method import DEFAULT_METHOD

Bounds = ArrayLike | Sequence[float | None] | Sequence[Sequence[float | None]]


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
        Status.NONFINITE: "A matrix or a side holds NaN, or a matrix or b_eq holds infinity.",
        Status.UNBOUNDED: "The polytope is unbounded, so it cannot be rounded. Add bounds.",
        Status.STALLED: "float64 cannot show that the result meets the constraints and eps.",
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


def round_polytope(
    A: MatrixLike | None = None,
    b: ArrayLike | None = None,
    *,
    A_eq: MatrixLike | None = None,
    b_eq: ArrayLike | None = None,
    bounds: Bounds | None = None,
    eps: float | None = None,
    progress: bool = False,
) -> RoundedPolytope:
    """The polytope `A x <= b`, `A_eq x = b_eq` within `bounds`, made round for a sampler.

    It runs on the host in float64, whatever JAX's settings, and cannot be traced. The answer does
    not depend on a variable's unit or origin, or on a row's scale. Before reporting `CONVERGED`,
    it proves that every point of the result meets every constraint to within 1e-8 of the row's
    largest coefficient, plus 1e-12 of the size that its terms can reach. The second share is 1e-6
    for equalities that are redundant up to their printed digits, and for all equalities if some
    were rounded to float32.

    Args:
        A: the inequalities' coefficients, of shape (n, d), dense or SciPy sparse.
        b: their right sides, of shape (n,). A row with `+inf` is ignored.
        A_eq: the equalities' coefficients, of shape (m, d), likewise. They may be redundant.
        b_eq: their right sides, of shape (m,).
        bounds: a pair `(low, high)` for all variables, or d pairs. None, NaN or an infinity
            stands for no bound, and unlike in `linprog` there are none by default.
        eps: the gap to reach; by default 1e-6.
        progress: whether to show the solver's steps and gap in a tqdm bar.

    Returns:
        A `RoundedPolytope`. One that did not converge also warns, and names a row or a variable at
        fault. An empty polytope ends in `Status.NO_INTERIOR`, and an unbounded one in `UNBOUNDED`.

    >>> import jaxjohn
    >>> simplex = jaxjohn.round_polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
    >>> print(simplex.rank, simplex.shift.round(3))
    2 [0.333 0.333 0.333]
    """
    arguments.require_plain("round_polytope", "solves linear programs", A, b, A_eq, b_eq, bounds)
    progress_bar(progress, possible=False)  # which checks it before the work begins
    args = constraints(A, b, A_eq, b_eq, bounds), Options(DEFAULT_METHOD, None, eps), progress
    return run(_round, *args, host=True, numpy=True, warns=False)


def _round(rows: Constraints, settings: Settings, progress: bool) -> RoundedPolytope:
    """Round the checked `rows`, and turn any failure into a result with a status.

    It gives the warning itself, since the result has no field for the row or variable at fault.
    """
    options, d = Options(DEFAULT_METHOD, None, settings.eps), rows.A.shape[1]
    fit = functools.partial(
        inscribe, center=None, options=options, numpy=True, warns=False, progress=progress
    )
    with np.errstate(all="ignore"):  # infinite bounds and empty rows are ordinary here
        try:
            found = find_rounding(rows, fit)
        except NoPolytope as failure:
            found = _nothing(d, failure.status, failure.cause)
        except np.linalg.LinAlgError:
            found = _nothing(d, Status.STALLED, "The polytope is too thin to factorise.")
    result = _result(found)
    if complaint := result._failure_message():
        warn(f"{complaint} {found.cause}".rstrip())
    return result


def _nothing(d: int, status: Status, cause: str) -> Rounding:
    return Rounding(
        np.zeros((0, 0)), np.zeros((d, 0)), np.full(d, np.nan), status, np.inf, 0, cause
    )


def _result(found: Rounding) -> RoundedPolytope:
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
