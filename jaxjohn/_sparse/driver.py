"""Alternate a certificate over all rows with steps on a working set.

It plays the part of `_core/loop.py` on the host, where nothing compiles and sizes may change.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxjohn._core.status import Status
from jaxjohn._sparse import working_set
from jaxjohn._sparse.basis import Basis
from jaxjohn._sparse.descent import Descent, Point, evaluate
from jaxjohn._sparse.scores import Rows
from jaxjohn._sparse.working_set import Choice

_HIGHEST = np.finfo(float).max
_PATIENCE = 30  # steps in a row that may fail to improve a gap that rounding could explain


class Certificate(NamedTuple):
    members: np.ndarray
    weights: np.ndarray  # they sum to the rank
    gap: float  # over all rows, with its rounding error


class Outcome(NamedTuple):
    best: Certificate | None
    steps: int
    status: Status


def drive(
    rows: Rows,
    basis: Basis,
    start: np.ndarray | None,
    eps: float,
    max_steps: int,
    report: Callable[[int, float], None],
) -> Outcome:
    """`report` gets the steps and the best gap after every step."""

    def usable(choices: Iterable[Choice]) -> Iterator[Point]:
        for members, weights in choices:
            if point := evaluate(members, rows.take(members), basis.kept, weights):
                yield point

    rng = np.random.default_rng(0)
    if (point := next(usable(working_set.starts(rows, basis, start, rng)), None)) is None:
        return Outcome(None, 0, Status.STALLED)
    descent, progress = Descent(point), _Progress()
    best, scores = _certify(rows, point)
    gap, steps = best.gap, 0
    while best.gap > eps and steps < max_steps:
        revised = next(usable(working_set.revisions(point, scores, rng)), None)
        if progress.stalled:
            if revised is None or gap <= 2 * point.gap:
                break
            progress = _Progress()  # only the working set was spent, and other rows matter more
        point = revised or point
        # A pass is due once the gap has halved, and the steps have cost as much as it does.
        goal, due = min(gap, 1) / 2, steps + rows.cost / (point.rows.cost + rows.fronts.cost)
        while True:
            point, steps = progress.record(point, descent.step(point)), steps + 1
            report(steps, best.gap)
            enough = point.gap <= eps or (point.gap <= goal and steps >= due)
            if enough or progress.stalled or steps == max_steps:
                break
        latest, scores = _certify(rows, point)
        best, gap = min(best, latest, key=lambda x: x.gap), latest.gap
    if best.gap > eps:
        return Outcome(best, steps, Status.STALLED if progress.stalled else Status.MAX_STEPS)
    trimmed = (_certify(rows, x)[0] for x in usable(working_set.trimmings(point, eps)))
    return Outcome(next((x for x in trimmed if x.gap <= eps), best), steps, Status.CONVERGED)


def _certify(rows: Rows, point: Point) -> tuple[Certificate, np.ndarray]:
    """Also returns the scores of all rows, for the weights in the certificate."""
    found = point.scores if point.rows is rows else rows.forms(point.inverse.buffer)
    scores = found * point.scale
    scores[~(scores < _HIGHEST)] = _HIGHEST  # NaN from an overflow must not pass for a small gap
    return Certificate(point.members, point.weights / point.scale, max(scores.max() - 1, 0)), scores


class _Progress:
    """Notices that rounding has stopped the descent."""

    def __init__(self) -> None:
        self.stalled, self._lowest, self._idle = False, np.inf, 0

    def record(self, old: Point, new: Point | None) -> Point:
        """The errors' sum is free, and only raises a suspicion. Their maximum then settles it."""
        if new is None:
            self.stalled = True
            return old
        if new.gap < 0.9 * self._lowest or new.gap > 2 * new.excess:
            self._lowest, self._idle = new.gap, 0
        else:
            self._idle += 1
            self.stalled = self._idle % _PATIENCE == 0 and new.gap <= 32 * new.error()
        return new
