"""A point that meets every row to the rounding of its own terms, or a proof that there is none.

A linear program has one tolerance for all rows. So each one here only corrects the last point, in
units of the largest violation that is left: the iterative refinement of Gleixner, Steffy and
Wolter (2016).
"""

from typing import Any

import numpy as np
import scipy.sparse

from jaxjohn._core.status import Status
from jaxjohn._rounding.constraints import CERTAIN, Constraints, NoPolytope, group_max
from jaxjohn._rounding.linear_programs import TOLERANCE, minimise
from jaxjohn._rounding.proofs import contradiction, listed
from jaxjohn._rounding.units import connected_parts, own_lengths

# A round gains nine digits, and few polytopes span more than thirty.
_MOST_ROUNDS = 10
# A row that is this many corrections away is left out. The next round sees it, if it was crossed.
_OUT_OF_REACH = 1e12
# The share of a move that is the program's own error, for a basis of condition number 1e4.
_MOVE_ERROR = 1e-12


def feasible_point(
    rows: Constraints, near: np.ndarray, leeway: Any = 0
) -> tuple[Constraints, np.ndarray]:
    """Return the rows, perhaps slightly moved, and a point near `near` that meets them.

    Rows that contradict each other by very little are moved to meet, as data that were printed
    with ten digits need. That takes at most the `leeway`, and `TOLERANCE` of a row's own length.
    """
    low, high = rows.bounds()
    x = np.where(low > high, low / 2 + high / 2, np.clip(near, low, high))
    crossed = rows.is_bound & (abs(rows.A) @ (low > high) > 0)
    if crossed.any():
        over = crossed & (rows.violation(x) > _allowance(rows, x, leeway))
        if over.any():
            column = rows.A.indices[rows.A.indptr[over.argmax()]]
            pair = crossed & (rows.violation(x) > 0) & (rows.A[:, [column]].sum(1) != 0)
            raise NoPolytope(Status.NO_INTERIOR, f"These cannot hold: {listed(rows.names[pair])}.")
        rows = _moved(rows, x, crossed)
        low, high = np.where(low > high, x, (low, high))
    before, multipliers = np.zeros(0), None
    for _ in range(_MOST_ROUNDS):
        if not (violation := rows.violation(x)).any():
            return rows, x
        if np.array_equal(violation, before):
            break
        before = violation
        x, multipliers = _corrected(rows, x, low, high)
        if multipliers is not None:
            allowance = _allowance(rows, x, leeway)
            if cause := contradiction(rows, multipliers, x, (low, high), allowance):
                raise NoPolytope(Status.NO_INTERIOR, cause, multipliers)
            rows = _moved(rows, x, rows.violation(x) <= allowance + _MOVE_ERROR * rows.terms(x))
    # The allowance was large enough in sum, but not in the rows that would have had to move.
    if multipliers is not None and (cause := contradiction(rows, multipliers, x, (low, high), 0)):
        raise NoPolytope(Status.NO_INTERIOR, cause, multipliers)
    worst = rows.names[np.argmax(rows.violation(x) / np.maximum(rows.terms(x), 1e-300))]
    raise NoPolytope(Status.STALLED, f"No linear program found a point that meets {worst}.")


def _allowance(rows: Constraints, x: np.ndarray, leeway: Any) -> np.ndarray:
    """Return how far each row may be moved to meet the others, at the point `x`."""
    single = np.where(rows.single, CERTAIN * rows.noise * rows.terms(x), 0)
    return np.minimum(leeway, TOLERANCE * own_lengths(rows, x)) + single


def _moved(rows: Constraints, x: np.ndarray, which: np.ndarray) -> Constraints:
    """Return the rows, with those among `which` that `x` violates moved to pass through it."""
    return rows._replace(b=np.where(which & (rows.violation(x) > 0), rows.A @ x, rows.b))


def _corrected(
    rows: Constraints, x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Move `x` as little as possible in the 1-norm so that it meets the rows.

    A short move keeps clear of huge bounds that stand in for infinity. Returns the new point and
    None. If no move meets the rows, it returns the point that violates them least, with that linear
    program's multipliers.
    """
    count, of_variable, of_row = connected_parts(rows)
    lengths = group_max(rows.violation(x), of_row, count)
    lengths[lengths == 0] = np.inf
    sides, unit = rows.slack(x) / lengths[of_row], lengths[of_variable]
    kept = ~rows.is_bound & (sides < _OUT_OF_REACH) & np.isfinite(lengths[of_row])
    near = rows._replace(b=sides).only(kept)
    room = np.nan_to_num(np.r_[(high - x) / unit, (x - low) / unit], nan=0)
    bounds = np.c_[np.zeros_like(room), np.where(room < _OUT_OF_REACH, room, np.inf)]
    moves, multipliers = scipy.sparse.hstack([near.A, -near.A], format="csr"), None
    # Presolve takes far longer than this solve, since every column is there twice.
    found = minimise(np.ones(len(room)), near._replace(A=moves), bounds, presolve=False)
    if not found:
        identity = scipy.sparse.eye_array(len(near.b), format="csc")
        elastic = scipy.sparse.hstack([moves, -identity, identity[:, near.equal]], format="csr")
        extra = elastic.shape[1] - len(room)
        cost = np.repeat([0.0, 1.0], [len(room), extra])
        bounds = np.r_[bounds, [[0, np.inf]] * extra]
        found = minimise(cost, near._replace(A=elastic), bounds, presolve=False)
        if not found:
            raise NoPolytope(Status.STALLED, "A linear program failed.")
        multipliers = np.zeros(len(sides))
        multipliers[kept] = found[1]
    move = np.subtract(*found[0][: len(room)].reshape(2, -1))
    move = np.where(np.abs(move) > _MOVE_ERROR, move * unit, 0)
    x = np.clip(x + move, low, high)
    for level in (np.clip(0, low, high), low, high):  # a miss by the move's own error is a hit
        x = np.where(np.abs(x - level) <= _MOVE_ERROR * np.abs(move), level, x)
    return x, multipliers
