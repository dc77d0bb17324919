"""Linear programs by HiGHS's dual simplex method, in a way that Ctrl-C can stop."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxjohn._calls.watch import wait_for
from jaxjohn._rounding.constraints import Constraints

TOLERANCE = 1e-9
_DENSE = 20  # with this many entries for each row and column, presolve costs more than it saves
_FEWEST_ROWS = 500  # a call of HiGHS on fewer is mostly overhead
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "threads": 1,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
}


def minimise(
    cost: np.ndarray, rows: Constraints, bounds: np.ndarray, presolve: bool = True
) -> tuple[np.ndarray, np.ndarray] | None:
    """Minimise `cost @ x` within `rows` and `bounds`. Return `x` and the rows' multipliers.

    The multipliers of inequalities are not negative. A result of None only means that no optimum
    was found. HiGHS also finds none for a model that it rejects or misjudges, so a claim that a
    polytope is empty needs a proof of its own.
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
    import highspy  # which `import jaxjohn` should not pay for

    A, b, equal, *_ = rows
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = A.shape
    program.col_cost_ = cost
    program.col_lower_, program.col_upper_ = np.broadcast_to(bounds, (len(cost), 2)).T.copy()
    program.row_lower_, program.row_upper_ = np.where(equal, b, -np.inf), b
    matrix, columns = program.a_matrix_, A.tocsc()
    matrix.start_, matrix.index_, matrix.value_ = columns.indptr, columns.indices, columns.data
    for reduced in (presolve, not presolve):  # presolve can take a flat polytope for an empty one
        highs = highspy.Highs()
        for name, value in (_OPTIONS | {"presolve": "on" if reduced else "off"}).items():
            highs.setOptionValue(name, value)
        highs.passModel(program)
        _run(highs)
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            solution = highs.getSolution()
            multipliers = -np.array(solution.row_dual)
            return np.array(solution.col_value), np.where(equal, multipliers, multipliers.clip(0))
    return None


def _run(highs: Any) -> None:
    """Run HiGHS on another thread, so that this one can take Ctrl-C and tell it to stop."""
    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as thread:
        try:
            wait_for(thread.submit(highs.run))
        finally:
            highs.cancelSolve()
