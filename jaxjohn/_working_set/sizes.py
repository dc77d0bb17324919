"""Which route a shape takes, and how many rows each level holds."""

import math

from jaxjohn._core.method import Problem
from jaxjohn._kernels.staging import is_lean
from jaxjohn._working_set.active_set import slots
from jaxjohn._working_set.rounds import capacity, layout
from jaxjohn._working_set.ties import Cures, newton_size

# Up to this width Newton steps on the support beat gradient steps on a working set.
ACTIVE_SET_WIDTH = 7
_SMALLEST_POOL = 1024
# A pool of all rows with more entries than this is not worth its copies.
_LARGEST_WHOLE_POOL = 2**22
# A Newton step costs the cube of its set's size. Beyond this, room is for likely supports only.
_LARGEST_SAFE = 4096


def newton_capacity(n: int, d: int, support: int, extra: int = 0) -> int:
    """Room for 1.5 times the largest `support`. A set near n in size may as well be all rows."""
    size = min(max(3 * support // 2 + d, 48), max(_LARGEST_SAFE, int(4 * d**1.5))) + extra
    return n if n <= 1.5 * size + d else size


def _capacity(problem: Problem) -> int:
    """The most rows that can hold weight after a step."""
    n, d = problem.rows.shape
    return slots(d) if d <= ACTIVE_SET_WIDTH else capacity(n, d)


def pool_size(problem: Problem) -> int:
    """Large enough to hold the optimum's rows as a rule, yet cheap next to a pass."""
    n, d = problem.rows.shape
    room = _capacity(problem) * 5 // 4 + len(problem.anchors)
    # Under a sample's scores, the optimum's rows are mostly among this many of the highest.
    likely = _SMALLEST_POOL if d <= ACTIVE_SET_WIDTH else 1600 + 80 * d
    size = max(room, likely, math.isqrt(n * d // 2))
    return size if 2 * size < n else n


def is_small(problem: Problem) -> bool:
    return len(problem.active) <= ACTIVE_SET_WIDTH and pool_size(problem) == len(problem.rows)


def ends_sharply(n: int, d: int) -> bool:
    """Whether the answer is certain to come from Newton's method, which overshoots its target."""
    return min(n, d) <= ACTIVE_SET_WIDTH and n <= 2 * _SMALLEST_POOL


def is_broad(problem: Problem) -> bool:
    """Whether most rows are likely to hold weight, so that scoring them first is no use."""
    n, d = problem.rows.shape
    return d >= 128 and n <= 4 * d and not is_wide(problem)


def is_wide(problem: Problem) -> bool:
    whole = pool_size(problem) == len(problem.rows)
    return whole and math.prod(problem.rows.shape) > _LARGEST_WHOLE_POOL


def cures(problem: Problem) -> Cures:
    """Merging is left out where a whole working set is hardly larger than a merged one.

    Newton's method is a sixth of a lean program's kernels, and a tall problem goes without it. Most
    have no ties, and close ties among that many rows overfill a set and need the full program.
    """
    n, d = problem.rows.shape
    if d <= ACTIVE_SET_WIDTH:
        return Cures()
    tall = n > 8 * pool_size(problem)
    whole = layout(n, d)[0] == 1 and not (tall and is_lean())
    return Cures(whole, tall or not whole or capacity(n, d) > 1.5 * newton_size(d))


def weighting_length(problem: Problem) -> int:
    """A large sample ranks the rows better, which matters only if some are left out of the pool."""
    n, pool = len(problem.rows), pool_size(problem)
    return pool if pool < n else max(_capacity(problem), min(n, 2 * len(problem.anchors)))
