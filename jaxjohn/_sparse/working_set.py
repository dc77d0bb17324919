"""Which rows hold weight: at the start, after each pass over all rows, and at the end.

Each function offers choices, best first. The driver takes the first that is not singular.
`benchmarks/sparse_constants.py` times other values of the constants here.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxjohn._sparse.basis import Basis
from jaxjohn._sparse.descent import Point
from jaxjohn._sparse.scores import Rows

_PER_COLUMN = 6  # rows in the first sample, and that may join at once
_FREE = 0.2  # so may more, whose pass takes this share of a factorisation's time
_LIGHT = 0.003  # a row may leave if its weight is below this share of its score's distance from 1
_WORTH_DROPPING = 0.25  # of the rows, if none has to join
_FIRST_WEIGHT = 0.1  # of the weight that would be best for a joining row if it came alone


class Choice(NamedTuple):
    members: np.ndarray  # rising
    weights: np.ndarray


def starts(
    rows: Rows, basis: Basis, given: np.ndarray | None, rng: np.random.Generator
) -> Iterator[Choice]:
    """The caller's weights; for tall input, ever larger samples by leverage; and then all rows."""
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
    """Nothing if the working set will do. `scores` are those of all rows, scaled like the gap.

    Scores still move by about the gap. So a row within that of 1 may join, and may not leave.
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
    """Without the traces of weight on rows that do not touch, which never reach zero otherwise."""
    for share in eps, eps / 100:
        staying = point.weights >= min(share, _LIGHT) * (1 - point.scores * point.scale)
        if not staying.all():
            yield Choice(point.members[staying], point.weights[staying])


def _room(rows: Rows, rank: int) -> int:
    return int(_PER_COLUMN * rank + _FREE * len(rows) * rows.fronts.cost / rows.cost)


def _support(weights: np.ndarray) -> Choice:
    members = np.flatnonzero(weights > 0)
    return Choice(members, weights[members])


def _draw(sizes: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Who is drawn and how often, with one draw from each of `count` equal shares of the total.

    Rows are sorted by their fronts, so this reaches every part of the pattern.
    """
    ends = np.cumsum(sizes)
    marks = (np.arange(count) + rng.random(count)) * (ends[-1] / count)
    return np.unique(np.searchsorted(ends[:-1], marks, "right"), return_counts=True)
