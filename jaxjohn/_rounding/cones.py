"""Questions about directions, which need the coefficients alone: hidden equalities and rays."""

import numpy as np
import scipy.sparse

from jaxjohn._core.status import Status
from jaxjohn._rounding.constraints import (
    Constraints,
    NoPolytope,
    make_constraints,
    stack_constraints,
)
from jaxjohn._rounding.elimination import eliminate
from jaxjohn._rounding.feasibility import feasible_point
from jaxjohn._rounding.linear_programs import TOLERANCE, minimise
from jaxjohn._rounding.proofs import listed, significant

# HiGHS can fail if some rows are left only by a direction of length 1e12. A limit on the length
# leaves those to a later program, which is free of the rows that have been left by then.
_LENGTH_LIMITS = np.inf, 1e6, 1e3


def interior_direction(active: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """Return a direction into the polytope from the `active` rows, and the rows that stay tight.

    The direction leaves every row that can be left, so the others are hidden equalities. It
    maximises `sum t` subject to `A v + t <= 0` and `0 <= t <= 1`. Directions add up and can be made
    longer, so `t` is 1 for each row that any of them leaves (Freund, Roundy and Todd, 1985).
    """
    direction, tight = np.zeros(active.A.shape[1]), np.ones(len(active.b), bool)
    cone = active._replace(b=np.zeros(len(tight)))
    while not (left := cone.only(tight)).equal.all():
        more, freed, multipliers = _direction_by_lp(left)
        if not freed.any():
            # The rows of a very sharp wedge look opposite within the program's tolerance.
            if (escape := _freeing_direction(left, multipliers)) is None:
                break
            more = escape
            if not (freed := ~left.equal & (left.slack(more) > 0)).any():
                raise NoPolytope(Status.STALLED, _doubt(left))
        more = more / (-left.A @ more)[freed].min()
        against = (cone.A @ more)[~tight] / np.maximum(-cone.A @ direction, 1)[~tight]
        direction, tight[tight] = direction * (1 + 2 * against.max(initial=0)) + more, ~freed
    return direction, tight


def _direction_by_lp(cone: Constraints) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve the linear program of `interior_direction`.

    Returns its direction, a mask of the rows that this leaves, and the rows' multipliers.
    """
    (n, d), count = cone.A.shape, int((~cone.equal).sum())
    slacks = scipy.sparse.eye_array(n, format="csc")[:, ~cone.equal]
    rows = cone._replace(A=scipy.sparse.hstack([cone.A, slacks], format="csr"))
    for longest in _LENGTH_LIMITS:
        bounds = np.repeat([[-longest, longest], [0, 1]], [d, count], axis=0)
        if found := minimise(np.repeat([0.0, -1.0], [d, count]), rows, bounds):
            return found[0][:d], slacks @ found[0][d:] > 0.01, found[1]
    raise NoPolytope(Status.STALLED, "A linear program failed.")


def _freeing_direction(tight: Constraints, guess: np.ndarray) -> np.ndarray | None:
    """Return a direction that leaves one of the `tight` rows and crosses none, or else None.

    By Stiemke's theorem there is no such direction exactly if some multipliers `y`, positive for
    the inequalities, have `A'y = 0`. This looks for `y` near `guess`, to the accuracy of rounding.
    If there is none, the proof of that is the direction.
    """
    balance = make_constraints(tight.A.T, 0.0, True, tight.noise.max())
    positive = make_constraints(
        -scipy.sparse.eye_array(len(guess), format="csr")[~tight.equal], -0.5, False
    )
    try:
        guess = significant(guess)
        feasible_point(stack_constraints(balance.only(~balance.empty), positive), guess)
    except NoPolytope as failure:
        if failure.multipliers is None:
            # A dense basis leaves its error in multipliers that should be zero, and corrections
            # never clear it. A `y` that does without those equalities is a proof all the same.
            needed = ~tight.equal | (np.abs(guess) > TOLERANCE * np.abs(guess).max())
            if not needed.all() and _freeing_direction(tight.only(needed), guess[needed]) is None:
                return None
            raise NoPolytope(Status.STALLED, _doubt(tight)) from None
        escape = np.zeros(tight.A.shape[1])
        escape[~balance.empty] = -failure.multipliers[: (~balance.empty).sum()]
        return escape
    return None


def _doubt(tight: Constraints) -> str:
    return (
        f"It is unclear whether these leave any room: {listed(tight.names[~tight.equal])}. "
        "State those that are meant as equalities in A_eq."
    )


def require_bounded(rows: Constraints) -> None:
    """Raise if a polytope that has a point is unbounded: if some `v != 0` has `A v <= 0`."""
    low, high = rows.bounds()
    columns = np.flatnonzero((low == -np.inf) | (high == np.inf))
    if not columns.size:
        return
    cone = rows._replace(A=rows.A[:, columns], b=np.zeros(len(rows.b)))
    cone = cone.only(~cone.empty)
    if (ray := _ray(cone)) is not None:
        column = np.abs(ray).argmax()
        side = "upper" if ray[column] > 0 else "lower"
        raise NoPolytope(Status.UNBOUNDED, f"Variable {columns[column]} has no {side} limit.")
    free = np.flatnonzero((low == -np.inf) & (high == np.inf))
    rows, ones = rows._replace(A=rows.A[:, free]), np.ones(len(free))
    sample = np.arange(len(rows.b)) % max(len(rows.b) // (4 * len(free) + 1), 1) == 0
    if not free.size or not eliminate(rows.only(sample), ones).free.size:
        return
    if (lines := eliminate(rows, ones).free).size:
        raise NoPolytope(
            Status.UNBOUNDED, f"Variable {free[lines[0]]} has no limit on either side."
        )


def _ray(cone: Constraints) -> np.ndarray | None:
    """Return a direction `v` with `A v <= 0` and `A v != 0`, or None if there is none.

    A linear program maximises `-sum(A v)` up to a cap of 1, which it reaches just if `v` exists.
    """
    cost = cone.A[~cone.equal].sum(0)
    if not cost.any():
        return None
    capped = stack_constraints(cone, make_constraints(-cost[None], 1.0, False))
    found = minimise(cost, capped, np.array([-np.inf, np.inf]))
    if found and cost @ found[0] > -0.5:
        return None
    try:  # a long needle looks like a ray within the program's tolerance, but not within rounding
        near = found[0] if found else np.zeros(len(cost))
        return feasible_point(
            stack_constraints(cone, make_constraints(cost[None], -1.0, True)), near
        )[1]
    except NoPolytope:
        return None
