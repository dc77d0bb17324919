"""Linear programs: a point in the relative interior, the hidden equalities, and rays."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxjohn._core.status import Status
from jaxjohn._rounding.arguments import Constraints

# An inequality whose slack can never exceed this, plus its rounding, counts as an equality.
ZERO_WIDTH = 1e-9
_ROUNDING = 1e-14
# Slack beyond this earns nothing, so that one program loosens many rows at once.
_ENOUGH_SLACK = 1e-3
# The first is the least that HiGHS takes. Rounded input can be infeasible by more.
_FEASIBILITY = 1e-10, 1e-9
_INFEASIBLE = 2


class NoPolytope(Exception):
    """Ends a rounding early, with the status to report."""

    def __init__(self, status: Status) -> None:
        self.status = status


def relative_interior(inequalities: Constraints, equalities: Constraints) -> tuple[Any, Any]:
    """A point inside, and which inequalities hold with equality all over the polytope.

    It is the mean of points that each leave slack in rows where none before them did.
    The first program looks for one slack common to all rows, which is all that most input needs.
    """
    (A, b), points = inequalities, list[np.ndarray]()
    tight = np.ones(len(b), bool)
    while not points or tight.any():
        slacks = scipy.sparse.eye_array(len(b), format="csc")[:, tight]
        slacks = slacks if points else scipy.sparse.csc_array(np.ones((len(b), 1)))
        try:
            point = _loosest(inequalities, equalities, slacks, _ENOUGH_SLACK)
        except NoPolytope as failure:  # once a point is known, "infeasible" is a failure too
            raise NoPolytope(Status.STALLED if points else failure.status) from None
        loose = b - A @ point > ZERO_WIDTH + _ROUNDING * (abs(A) @ np.abs(point))
        if points and not (loose & tight).any():
            break
        points.append(point)
        tight &= ~loose
    return np.mean(points, 0), tight


def has_ray(inequalities: Constraints, equalities: Constraints) -> bool:
    """Whether some direction nears no constraint, and moves away from one."""
    cone = [Constraints(A, np.zeros(len(b))) for A, b in (inequalities, equalities)]
    slacks = scipy.sparse.eye_array(len(inequalities.b), format="csc")
    return bool((inequalities.A @ _loosest(cone[0], cone[1], slacks, 1)).min(initial=0) < -0.5)


def _loosest(
    inequalities: Constraints, equalities: Constraints, slacks: Any, most: float
) -> np.ndarray:
    """The `x` that maximises `sum t`, subject to `A x + slacks @ t <= b` and `0 <= t <= most`."""
    from scipy.optimize import linprog  # which is slow to import

    d, count = inequalities.A.shape[1], slacks.shape[1]
    nothing = scipy.sparse.csr_array((len(equalities.b), count))
    program = {
        "c": np.repeat([0, -1 / most], [d, count]),
        "A_ub": scipy.sparse.hstack([inequalities.A, slacks]),
        "b_ub": inequalities.b,
        "A_eq": scipy.sparse.hstack([equalities.A, nothing]),
        "b_eq": equalities.b,
        "bounds": np.repeat([[-np.inf, np.inf], [0, most]], [d, count], axis=0),
    }
    # Presolve can mistake a flat polytope for an empty one, so the second try goes without.
    for tolerance, presolve in zip(_FEASIBILITY, (True, False), strict=True):
        options = {"primal_feasibility_tolerance": tolerance, "presolve": presolve}
        result = linprog(**program, method="highs-ds", options=options)
        if result.success:
            return result.x[:d]
    raise NoPolytope(Status.NO_INTERIOR if result.status == _INFEASIBLE else Status.STALLED)
