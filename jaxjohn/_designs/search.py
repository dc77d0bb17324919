"""Find an exact design: search near the optimal weights, and bound the result against them.

`SearchPlan` decides how the effort is spent, `exact_answer` runs its stages, and `best_counts`
searches from one start after another. The first start is the rounded weights. Later ones are built
greedily: in turn from nothing, and from the best design so far with some of its runs removed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.status import Status, select_status
from jaxjohn._designs import starts
from jaxjohn._designs.driver import DesignAnswer
from jaxjohn._designs.exchange import exchange_runs
from jaxjohn._designs.information import all_scores, whitened_candidates, whitening_of
from jaxjohn._designs.starts import round_weights
from jaxjohn._designs.tabu import MOST_SLOTS, tabu_search
from jaxjohn._kernels import selection, staging
from jaxjohn._kernels.control import tree_where
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import inverse_cholesky
from jaxjohn._kernels.rows import scatter_add, take
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._newton.criteria import Experiment

# Most starts look at this many candidates: those that the optimal weights score highest.
_POOL = 4096
_MOST_PAIRS = 2**24  # the most pairs of a run and a candidate that one move compares
# This is a budget, and was not fitted: the default 64 starts may take about as long as compiling
# the search does.
_DEFAULT_STARTS, _DEFAULT_SECONDS = 64, 1.8
_FEWEST_WALKS = 8
_REMOVED = 0.4  # in a restart, this share of the best design's candidates each lose a run


class Stage(NamedTuple):
    """One stage of a search: how many candidates it looks at, and how hard it tries."""

    candidates: int
    starts: int
    moves: int  # the most moves from each start


class SearchPlan(NamedTuple):
    """The static options of a search."""

    criterion: str
    runs: int
    repeats: bool
    starts: int

    @property
    def most(self) -> int:
        """The largest number of runs that any one candidate may get."""
        return self.runs if self.repeats else 1

    @property
    def is_long(self) -> bool:
        return self.starts > _DEFAULT_STARTS

    def stages(self, n: int, shape: tuple[int, ...], support: int) -> list[Stage]:
        """Plan the search among n candidates of this `shape`.

        `support` is the most candidates that the optimal weights can use. If there are very many
        candidates, a pool of the best gets a quarter of the effort, and a wider search gets the
        rest.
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
        """Fit the starts and the moves into the time that `effort` allows.

        A few long walks beat many short ones, so the number of starts is cut before their length
        is.
        """
        slots = min(self.runs, MOST_SLOTS)
        affordable = effort * _DEFAULT_SECONDS / _DEFAULT_STARTS / self._move_seconds(n, d)
        moves = max(min(int(affordable / min(effort, _FEWEST_WALKS)), self._longest(n)), slots, 8)
        return Stage(n, min(max(round(affordable / (moves + slots / 3)), 2), effort), moves)

    def _longest(self, n: int) -> int:
        """Return the most moves worth making from one start. That grows with the candidates."""
        slots = min(self.runs, MOST_SLOTS)
        return min(max(2 * n, 4 * slots), 40 * slots)

    def _move_seconds(self, n: int, d: int) -> float:
        """Estimate the time of one move from the shapes alone, so that any machine plans alike.

        The three rates are for the move itself, for each pair that it compares, and for each entry
        of the candidates. `benchmarks/constants.py` refits them. They are on the high side, so that
        a slow machine keeps the budget too.
        """
        forms = 1 if self.criterion == "D" else 2
        return 4e-5 + forms * n * min(self.runs, MOST_SLOTS) * 1e-9 + 4e-10 * n * d


@for_any_trace
def exact_answer(
    F: Array, optimum: DesignAnswer, key: Array, plan: SearchPlan
) -> tuple[Array, ...]:
    """Search, and return the best counts, their gap, the number of starts, and the status.

    `1 + gap` is that of the `optimum`, times the ratio by which the counts are worse than it.
    """
    n, eps = len(F), jnp.asarray(1e-6, F.dtype)
    whitening = whitening_of(F, optimum.root, optimum.weighting, eps)
    experiment = Experiment(F, optimum.root, optimum.criterion)
    scores = all_scores(experiment, whitening, eps)[0]
    solved = jnp.isfinite(optimum.gap)
    seed, tried, found = selection.seed_from(key), jnp.int32(0), None
    for stage in plan.stages(n, F.shape[1:], len(optimum.weighting.indices)):
        kept = optimum.weights > 0 if found is None else (optimum.weights > 0) | (found > 0)
        pool = _pool(scores, kept, stage.candidates, seed)
        white = whitened_candidates(experiment, pool, whitening)
        weights = jnp.where(solved, take(optimum.weights, pool), 1 / len(pool))
        first = round_weights(weights, plan.runs, plan.most) if found is None else take(found, pool)
        counts, starts = best_counts(white, weights, first, plan, stage, solved, seed)
        found, tried, seed = scatter_add(n, pool, counts), tried + starts, ~seed

    information = white.information(counts.astype(F.dtype) / plan.runs)
    whitener = inverse_cholesky(information)
    # Rounding moves `M^-1` by the share `8 u tr M^-1`. Beyond 1/8 the runs count as singular.
    regular = solved & (8 * roundoff(F) * jnp.square(whitener).sum() < 1 / 8)
    gap = jnp.maximum((1 + optimum.gap) * jnp.exp(white.criterion.loss(whitener)) - 1, 0)
    status = select_status(optimum.status, (solved & ~regular, Status.SINGULAR))
    return scatter_add(n, pool, counts * regular), jnp.where(regular, gap, jnp.inf), tried, status


def _pool(scores: Array, kept: Array, size: int, seed: Array) -> Array:
    """Choose `size` candidates: those that are `kept`, and then those that score highest.

    Ties are broken at random.
    """
    if size == len(scores):
        return lax.iota(jnp.int32, size)
    shaken = scores * (1 + 1e-3 * selection.noise(len(scores), seed))
    return selection.largest(jnp.where(kept, jnp.inf, shaken), size)


class _Search(NamedTuple):
    counts: Array
    loss: Array
    starts: Array
    seed: Array


def best_counts(
    experiment: Experiment,
    weights: Array,
    first: Array,
    plan: SearchPlan,
    stage: Stage,
    wanted: Array,
    seed: Array,
) -> tuple[Array, Array]:
    """Run one `stage` from the counts `first`. Return the best counts and the starts used.

    `experiment` is in coordinates where the optimal `weights` have the information `I`.

    Nothing is done unless `wanted`.
    """
    runs, most, n = plan.runs, plan.most, len(weights)
    live = (experiment.leverages() > 0) | (weights > 0)  # zero candidates are padding
    sure, allowed = jnp.minimum(starts.certain(weights, runs), most), jnp.where(live, most, 0)

    def improved(old: _Search) -> Array:
        given = old.starts == 0
        if experiment.blocks.shape[1] > 1:
            chances = weights + live / live.sum(dtype=weights.dtype)
            counts = jnp.minimum(starts.draw_runs(sure, chances, runs, old.seed), most)
            counts = starts.apportion(jnp.where(given, first, counts), weights, runs, most)
            return exchange_runs(experiment, counts, runs, most)
        lost = selection.noise(n, old.seed + 2) < _REMOVED * min(1, MOST_SLOTS / runs)
        # Without repeats, a start from nothing must add every run by a pass over the candidates.
        # That is too slow for very many runs.
        fresh = (old.starts % 2 == 1) & (runs <= MOST_SLOTS or plan.repeats)
        kept = jnp.where(fresh, sure, jnp.maximum(old.counts - lost, 0))
        kept = jnp.where(given, first, kept)
        counts = starts.fill_runs(experiment, kept, allowed, runs, old.seed)
        return tabu_search(experiment, counts, allowed, runs, stage.moves, old.seed)

    def advance(old: _Search) -> _Search:
        counts = improved(old)
        loss = starts.evaluate_runs(experiment, counts, runs)[1]
        best = tree_where(loss < old.loss, (counts, loss), (old.counts, old.loss))
        return _Search(*best, old.starts + 1, selection.next_seed(old.seed))

    def unfinished(state: _Search) -> Array:
        # No design beats the optimal weights.
        return wanted & (state.starts < stage.starts) & (state.loss > 0)

    start = _Search(first, jnp.full_like(weights[0], jnp.inf), jnp.int32(0), seed)
    end = staging.staged_loop(unfinished, advance, start, lambda s: (s.starts, jnp.expm1(s.loss)))
    return end.counts, end.starts
