"""Linear programs by SciPy's HiGHS, in a way that Ctrl-C can stop."""

import pickle
import subprocess
import sys
from typing import Any

import numpy as np

from jaxjohn._rounding.constraints import Constraints

TOLERANCE = 1e-9
_DENSE = 20  # with this many entries for each row and column, presolve costs more than it saves
_FEWEST_ROWS = 500  # a call of HiGHS on fewer is mostly overhead
# HiGHS cannot be interrupted. A program that outlasts this many seconds moves to a process of its
# own, which can be killed, and starts again there.
_LONGEST_WAIT = 0.7
_LIMIT_REACHED = 1
_CHILD = (
    "import pickle, sys; sys.path[:], program = pickle.load(sys.stdin.buffer); "
    "from scipy.optimize import linprog; "
    "pickle.dump(linprog(**pickle.loads(program)), sys.stdout.buffer)"
)


def minimise(
    cost: np.ndarray, rows: Constraints, bounds: np.ndarray, presolve: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """The best point and the rows' multipliers, which are not negative for inequalities.

    None only means that no optimum was found. SciPy gives one code for "infeasible" and for a model
    that HiGHS rejects, so a claim that a polytope is empty needs a proof of its own.
    """
    presolve &= rows.A.nnz < _DENSE * sum(rows.A.shape)
    n, batch = len(rows.b), max(_FEWEST_ROWS, 8 * len(cost))
    # Few rows of a tall program matter. It starts with a sample, and adds the most violated.
    chosen = rows.equal.copy()
    chosen[np.linspace(0, n - 1, min(batch, n), dtype=int)] = True
    while 2 * chosen.sum() < n and (found := _solve(cost, rows.only(chosen), bounds, presolve)):
        excess = np.where(chosen, 0, rows.A @ found[0] - rows.b)
        if not (excess > TOLERANCE).any():
            return found[0], np.bincount(np.flatnonzero(chosen), found[1], n)
        chosen[np.argsort(-excess)[:batch]] = True
    return _solve(cost, rows, bounds, presolve)


def _solve(
    cost: np.ndarray, rows: Constraints, bounds: np.ndarray, presolve: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    A, b, equal, *_ = rows
    program = {"A_ub": A[~equal], "b_ub": b[~equal], "A_eq": A[equal], "b_eq": b[equal]}
    tolerances = {f"{side}_feasibility_tolerance": TOLERANCE for side in ("primal", "dual")}
    for reduced in (presolve, not presolve):  # presolve can take a flat polytope for an empty one
        options = {"presolve": reduced, **tolerances}
        result = _linprog(program | {"c": cost, "bounds": bounds, "options": options})
        if result.success:
            multipliers = np.empty(len(b))
            multipliers[~equal] = np.maximum(-result.ineqlin.marginals, 0)
            multipliers[equal] = -result.eqlin.marginals
            return result.x, multipliers
    return None


def _linprog(program: dict[str, Any]) -> Any:
    from scipy.optimize import linprog  # which is slow to import

    program["method"] = "highs-ds"
    result = linprog(**program | {"options": program["options"] | {"time_limit": _LONGEST_WAIT}})
    if result.status != _LIMIT_REACHED:
        return result
    return _in_own_process(program) or linprog(**program)


def _in_own_process(program: dict[str, Any]) -> Any:
    """None where no second Python can be started."""
    if not sys.executable or getattr(sys, "frozen", False):
        return None
    message = pickle.dumps((sys.path, pickle.dumps(program)))
    try:
        command = [sys.executable, "-P", "-c", _CHILD]
        child = subprocess.run(command, input=message, capture_output=True, check=True)
        return pickle.loads(child.stdout)
    except (OSError, subprocess.CalledProcessError, pickle.UnpicklingError):
        return None
