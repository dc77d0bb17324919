"""How a search for runs spends its effort."""

import math
from typing import NamedTuple

from jaxjohn._designs.tabu import MOST_SLOTS

# Most starts look at this many candidates: those that the optimal weights score highest.
_POOL = 4096
_MOST_PAIRS = 2**24  # of a run and a candidate, in one move
# A budget, and not a fit: the default 64 starts may take about as long as compiling the search.
_DEFAULT_STARTS, _DEFAULT_SECONDS = 64, 1.8
_FEWEST_WALKS = 8


class Stage(NamedTuple):
    candidates: int
    starts: int
    moves: int  # at most, from each start


class SearchPlan(NamedTuple):
    """The static options of a search."""

    criterion: str
    runs: int
    repeats: bool
    starts: int

    @property
    def most(self) -> int:
        """The most runs of one candidate."""
        return self.runs if self.repeats else 1

    @property
    def is_long(self) -> bool:
        return self.starts > _DEFAULT_STARTS

    def stages(self, n: int, shape: tuple[int, ...], support: int) -> list[Stage]:
        """For n candidates of this shape, with room for the `support` of the optimal weights.

        Among very many, a pool gets some of the effort, and fewer starts among all get the rest.
        """
        slots, pool = min(self.runs, MOST_SLOTS), max(_POOL, support)
        if math.prod(shape[:-1]) > 1:
            return [Stage(min(n, pool), self.starts, 0)]
        reach = min(n, max(_MOST_PAIRS // slots, pool))
        if reach <= 2 * pool or self.starts == 1:
            return [self._stage(reach, shape[-1], self.starts)]
        few = max(self.starts // 4, 1)
        return [self._stage(pool, shape[-1], few), self._stage(reach, shape[-1], self.starts - few)]

    def _stage(self, n: int, d: int, effort: int) -> Stage:
        """A few long walks beat many short ones, so their number gives way before their length."""
        slots = min(self.runs, MOST_SLOTS)
        affordable = effort * _DEFAULT_SECONDS / _DEFAULT_STARTS / self._move_seconds(n, d)
        moves = max(min(int(affordable / min(effort, _FEWEST_WALKS)), self._longest(n)), slots, 8)
        return Stage(n, min(max(round(affordable / (moves + slots / 3)), 2), effort), moves)

    def _longest(self, n: int) -> int:
        """More candidates take longer to explore."""
        slots = min(self.runs, MOST_SLOTS)
        return min(max(2 * n, 4 * slots), 40 * slots)

    def _move_seconds(self, n: int, d: int) -> float:
        """From the shapes alone, so that the result is the same on any machine.

        The rates are for a move, a pair that it weighs, and an entry. `benchmarks/constants.py`
        refits them. These are on the high side, so that a slow machine keeps the budget too.
        """
        forms = 1 if self.criterion == "D" else 2
        return 4e-5 + forms * n * min(self.runs, MOST_SLOTS) * 1e-9 + 4e-10 * n * d
