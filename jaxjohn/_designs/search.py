"""Search for the best whole numbers of runs, from one start after another.

The first start is given. Later ones are built greedily: in turn from nothing, and from the best
design so far with some of its runs removed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._designs import starts
from jaxjohn._designs.exchange import exchange_runs
from jaxjohn._designs.plan import SearchPlan, Stage
from jaxjohn._designs.tabu import MOST_SLOTS, tabu_search
from jaxjohn._kernels import selection, staging
from jaxjohn._kernels.control import tree_where
from jaxjohn._newton.criteria import Experiment

_REMOVED = 0.4  # the share of its candidates that each lose a run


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
    """The best counts, and the starts used. Nothing is done unless `wanted`.

    `experiment` is in coordinates where the optimal `weights` have the information `I`.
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
        # Without repeats no run is sure, and filling in very many would take a pass for each.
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
