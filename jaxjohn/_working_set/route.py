"""Choose, from a problem's shape, the sizes of its pool and working set and the kind of steps.

`benchmarks/routes.py` switches each part of a route off in turn, and times what it was worth.
"""

import math
from typing import NamedTuple

from jaxjohn._working_set.active_set import slots

# Up to this width, Newton steps on the support beat gradient steps on a working set.
_ACTIVE_SET_WIDTH = 7
# Up to this width a working set has at most 480 rows. It is then fastest as a single chunk.
_ONE_CHUNK_WIDTH = 24
# Up to this width, supports are so small that a chunk of 512 rows would be a coarse unit.
_SHORT_CHUNK_WIDTH = 64
# From this width on, the quadratic model is used. A gradient step on m rows costs `2 m d^2`
# multiplications. A step on the model reads `m^2 / 2` numbers, each of which takes as long as 12
# multiplications. With m = 8 d, that is a quarter of the time at this width.
_MODEL_WIDTH = 96
# The model has room for twice the support of most real data, which is 5 to 10 rows for each column.
# Beyond the second number it would take more than 70 MB.
_MODEL_ROWS_PER_COLUMN, _MOST_MODEL_ROWS = 16, 8192
# From this width on, products take most of the time, so float32 saves enough to repay compiling the
# gradient steps in both dtypes.
_SINGLE_WIDTH = 128
# The size of a working set for interior-point steps. On a fine grid the support is about d
# clusters, and each needs a few rows and violators. Up to the second number of rows, a step takes
# no longer than starting its kernels does.
_TIE_ROWS_PER_COLUMN, _FEWEST_TIE_ROWS = 8, 96
# A pool is copied and whitened. Beyond this many entries, copying all rows takes too much memory.
_LARGEST_WHOLE_POOL = 2**22
# The first sample has this many rows for each column, or the second number if that is more. A
# larger one ranks the rows better, but costs more than that saves.
_SAMPLE_PER_COLUMN, _CHEAP_SAMPLE = 32, 8192
# The first working set holds at least this many rows for each column, since a support seldom has
# fewer. Half of them may not even span the columns.
FEWEST_PER_COLUMN = 4
# A Newton step costs the cube of its working set's size. Up to this size, the set has room for the
# largest possible support. Beyond it, it has room only for a likely one.
_LARGEST_SAFE = 4096


class Route(NamedTuple):
    """All that the method decides from the shape. The sizes are numbers of rows."""

    narrow: bool  # whether `active_set.py` solves a pool, in place of rounds on working sets
    pool: int  # 0 if there is none, so that a step is one round on all rows
    sample: int  # the first sample; 0 to begin with a step on all rows instead
    length: int  # the number of rows in each weighting that the method proposes
    capacity: int  # the most rows in a working set
    chunk: int  # the unit by which a working set grows
    model: int  # the largest working set whose Hessian is written out; 0 for none
    single: bool  # whether a float64 problem takes its coarse rounds in float32
    tied: int  # the largest working set that takes interior-point steps


def route_for(n: int, d: int, anchors: int) -> Route:
    """Choose the route for n rows in d coordinates.

    Every pool also holds `anchors` spanning rows.
    """
    narrow, (capacity, chunk) = d <= _ACTIVE_SET_WIDTH, _working_set(n, d)
    capacity = slots(d) if narrow else capacity
    # Under a sample's scores, the optimum's rows are mostly among this many of the highest.
    likely = 1024 if narrow else 1600 + 80 * d
    # The square root balances the cost of the passes over all rows against that of the rounds.
    pool = max(capacity * 5 // 4 + anchors, likely, math.isqrt(n * d // 2))
    if 2 * pool < n:
        length = pool
    elif narrow:
        pool, length = n, capacity
    else:
        pool, length = n * (n * d <= _LARGEST_WHOLE_POOL), max(capacity, min(n, 2 * anchors))
    sample = min(length, max(_SAMPLE_PER_COLUMN * d, _CHEAP_SAMPLE))
    if pool == n and (narrow or (d >= _MODEL_WIDTH and n <= FEWEST_PER_COLUMN * d)):
        sample = 0  # a sample only serves to choose rows, and here all are taken anyway

    model = min(_MODEL_ROWS_PER_COLUMN * d, _MOST_MODEL_ROWS, capacity) * (d >= _MODEL_WIDTH)
    tied = max(_TIE_ROWS_PER_COLUMN * d, _FEWEST_TIE_ROWS)
    # a set of nearly that size need not be thinned out
    tied = capacity if capacity <= 1.5 * tied else tied
    model, single = _round_up(model, chunk), d >= _SINGLE_WIDTH
    return Route(narrow, pool, sample, length, capacity, chunk, model, single, tied)


def _working_set(n: int, d: int) -> tuple[int, int]:
    """Return the capacity of a working set, and the rows in each of its chunks.

    The capacity is about 1.5 times the largest possible support, which is `d (d + 1) / 2`.
    """
    wanted = _round_up(min(n, 3 * d * (d + 1) // 4 + 2 * d), 16)
    longest = wanted if d <= _ONE_CHUNK_WIDTH else 128 if d <= _SHORT_CHUNK_WIDTH else 512
    chunk = min(wanted, longest)
    return min(n, _round_up(wanted, chunk)), chunk


def _round_up(size: int, unit: int) -> int:
    return size + -size % unit


def newton_capacity(n: int, d: int, support: int, extra: int = 0) -> int:
    """Return the size of a polytope's or a design's working set, given its largest `support`.

    It is about 1.5 times that, plus `extra`. If that comes near n, the set holds all rows.
    """
    size = min(max(3 * support // 2 + d, 48), max(_LARGEST_SAFE, int(4 * d**1.5))) + extra
    return n if n <= 1.5 * size + d else size
