"""Alternate a certificate over all rows with steps on a working set.

It plays the part of `_core/loop.py` on the host, where nothing compiles and sizes may change.

`starts`, `revisions` and `trimmings` each offer working sets with weights, the best first. The
driver takes the first whose Gram matrix is not singular. `benchmarks/sparse_constants.py` times
other values of the constants.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxjohn._core.status import Status
from jaxjohn._sparse.basis import Basis
from jaxjohn._sparse.descent import Descent, Point, evaluate
from jaxjohn._sparse.scores import Rows

_HIGHEST = np.finfo(float).max
_PATIENCE = 30  # steps in a row that may fail to improve a gap that rounding could explain
_PER_COLUMN = 6  # rows in the first sample, and that may join at once
_FREE = 0.2  # so may more, whose pass takes this share of a factorisation's time
_LIGHT = 0.003  # a row may leave if its weight is below this share of its score's distance from 1
_WORTH_DROPPING = 0.25  # of the rows, if none has to join
_FIRST_WEIGHT = 0.1  # of the weight that would be best for a joining row if it came alone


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
    """Improve the weights until the gap over all rows is at most `eps`, or no step helps.

    After every step, `report` is called with the number of steps and the best gap.
    """

    def usable(choices: Iterable[Choice]) -> Iterator[Point]:
        for members, weights in choices:
            if point := evaluate(members, rows.take(members), basis.kept, weights):
                yield point

    rng = np.random.default_rng(0)
    if (point := next(usable(starts(rows, basis, start, rng)), None)) is None:
        return Outcome(None, 0, Status.STALLED)
    descent, progress = Descent(point), _Progress()
    best, scores = _certify(rows, point)
    gap, steps = best.gap, 0
    while best.gap > eps and steps < max_steps:
        revised = next(usable(revisions(point, scores, rng)), None)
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
    trimmed = (_certify(rows, x)[0] for x in usable(trimmings(point, eps)))
    return Outcome(next((x for x in trimmed if x.gap <= eps), best), steps, Status.CONVERGED)


def _certify(rows: Rows, point: Point) -> tuple[Certificate, np.ndarray]:
    """Score all rows under the point's weights, and return the certificate and the scores."""
    found = point.scores if point.rows is rows else rows.forms(point.inverse.buffer)
    scores = found * point.scale
    scores[~(scores < _HIGHEST)] = _HIGHEST  # NaN from an overflow must not pass for a small gap
    return Certificate(point.members, point.weights / point.scale, max(scores.max() - 1, 0)), scores


class _Progress:
    """Notices that rounding has stopped the descent."""

    def __init__(self) -> None:
        self.stalled, self._lowest, self._idle = False, np.inf, 0

    def record(self, old: Point, new: Point | None) -> Point:
        """Return the point to go on from, and set `stalled` if rounding explains a flat gap.

        The sum of the scores' errors is free, but only raises a suspicion. Their maximum costs a
        factorisation, and settles it.
        """
        if new is None:
            self.stalled = True
            return old
        if new.gap < 0.9 * self._lowest or new.gap > 2 * new.excess:
            self._lowest, self._idle = new.gap, 0
        else:
            self._idle += 1
            self.stalled = self._idle % _PATIENCE == 0 and new.gap <= 32 * new.error()
        return new


class Choice(NamedTuple):
    members: np.ndarray  # rising
    weights: np.ndarray


def starts(
    rows: Rows, basis: Basis, given: np.ndarray | None, rng: np.random.Generator
) -> Iterator[Choice]:
    """Yield first working sets: the caller's weights, growing leverage samples, and all rows."""
    rank, leverage = basis.kept.sum(), basis.leverage
    if given is not None and given.any():
        yield _support(given * (rank / given.sum()))
    size = _room(rows, rank)
    while 2 * size < len(leverage):
        members, counts = _draw(leverage, size, rng)
        yield Choice(members, counts * (rank / size))
        size *= 2
    yield _support(leverage)
    yield _support(np.ones(len(leverage)))


def revisions(point: Point, scores: np.ndarray, rng: np.random.Generator) -> Iterator[Choice]:
    """Yield working sets that add violators and drop idle rows, or none if this one will do.

    `scores` are those of all rows, for weights that sum to the rank. They still move by about the
    gap. So a row within that of 1 may join, and may not leave.
    """
    edge, own = 1 - min(point.gap, 1 / 2), scores[point.members]
    staying = (own >= edge) | (point.weights >= _LIGHT * (1 - own))
    if scores.max() <= own.max() and staying.mean() > 1 - _WORTH_DROPPING:
        return
    waiting = np.setdiff1d(np.flatnonzero(scores > edge), point.members, assume_unique=True)
    violation = scores[waiting] - edge
    # A broad support doubles the room. The very worst rows tend to be near copies, so it is a draw.
    if len(waiting) > (room := max(_room(point.rows, point.rank), 2 * staying.sum())):
        drawn, _ = _draw((violation / (1 + violation)) ** 2, room, rng)
        drawn = np.union1d(drawn, [violation.argmax()])
        waiting, violation = waiting[drawn], violation[drawn]
    # Alone, a row with the score `1 + v` would do best with the weight `v / (1 + v)`.
    joining = _FIRST_WEIGHT * violation / (1 + violation)
    for kept in staying, np.ones_like(staying):
        members = np.concatenate([point.members[kept], waiting])
        order = np.argsort(members, kind="stable")
        yield Choice(members[order], np.concatenate([point.weights[kept], joining])[order])


def trimmings(point: Point, eps: float) -> Iterator[Choice]:
    """Yield the solution without the tiny weights of rows that do not touch the ellipsoid.

    The descent shrinks such weights, but never makes them zero.
    """
    for share in eps, eps / 100:
        staying = point.weights >= min(share, _LIGHT) * (1 - point.scores * point.scale)
        if not staying.all():
            yield Choice(point.members[staying], point.weights[staying])


def _room(rows: Rows, rank: int) -> int:
    """Return how many rows may join the working set at once."""
    return int(_PER_COLUMN * rank + _FREE * len(rows) * rows.fronts.cost / rows.cost)


def _support(weights: np.ndarray) -> Choice:
    members = np.flatnonzero(weights > 0)
    return Choice(members, weights[members])


def _draw(sizes: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` rows in proportion to `sizes`. Return the distinct rows and their counts.

    The sample is stratified, with one draw from each equal share of the total. Rows are sorted by
    their fronts, so it reaches every part of the pattern.
    """
    ends = np.cumsum(sizes)
    marks = (np.arange(count) + rng.random(count)) * (ends[-1] / count)
    return np.unique(np.searchsorted(ends[:-1], marks, "right"), return_counts=True)
