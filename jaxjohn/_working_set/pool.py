"""Solve a pool of rows, by rounds that each solve one working set within it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.method import Problem
from jaxjohn._kernels import staging
from jaxjohn._kernels.floats import column_scale, reciprocal, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.reductions import count
from jaxjohn._kernels.rows import as_array, gram, row_scores
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import regularise
from jaxjohn._working_set.active_set import active_set
from jaxjohn._working_set.near_ties import Ties
from jaxjohn._working_set.rounds import ScoredWeights, plan_round, scored, solve_round
from jaxjohn._working_set.route import Route

_MOST_ROUNDS = 30
# Among near ties, most gradient steps go into the last digits, which the next pool would undo. So a
# pool may stop at one of these larger gaps.
LOOSE_GAP = 2e-3  # while rows outside the pool still violate
_GUESSED_GAP = 0.02  # for the first pool, which was chosen by the scores under a sample
_NEAR_TIE = 0.1  # a row nearly ties if its score is this near to 1


class _State(NamedTuple):
    weighting: Weighting
    scored: ScoredWeights
    ties: Ties
    steps: Array
    running: Array


def solve_pool(
    route: Route, pool: Problem, weights: Array, scores: Array, ties: Ties, guess: Array
) -> tuple[Weighting, Ties]:
    """Find the optimal weights on a pool, starting from `weights` and the `scores` under them.

    The weights may all be zero. `guess` says that only a sample has chosen this pool. If most of
    its rows then nearly tie, so will many rows outside it, and it is solved only loosely.
    """
    if route.narrow:
        return active_set(as_array(pool.rows), weights, pool.active, pool.target)[0], ties
    rows = _whiten(pool, weights)

    def advance(old: _State) -> _State:
        problem = pool._replace(rows=rows, seed=pool.seed + old.steps.astype(jnp.uint32))
        plan = plan_round(problem, route, old.scored, old.ties, lambda: rows)
        weighting, whitener, ties = solve_round(problem, route, plan, lambda x: x, old.ties)
        new = scored(weighting.dense(len(rows)), row_scores(rows, whitener))
        unsolved = (new.gap > 1.1 * pool.target) | (plan.tolerance > pool.target)
        tied = 2 * count(new.scores > 1 - _NEAR_TIE) > len(rows)
        early = guess & tied & (new.gap < _GUESSED_GAP) & (pool.target < LOOSE_GAP)
        running = unsolved & (old.steps < _MOST_ROUNDS) & ~early
        return _State(weighting, new, ties, old.steps + 1, running)

    empty = Weighting(jnp.zeros(route.capacity, jnp.int32), jnp.zeros(route.capacity, rows.dtype))
    start = _State(empty, scored(weights, scores), ties, jnp.int32(0), jnp.array(True))
    end = staging.staged_loop(lambda state: state.running, advance, start)
    return end.weighting, end.ties


def _whiten(pool: Problem, weights: Array) -> Array:
    """Return the pool's rows in coordinates where any likely weights on them are well conditioned.

    They are whitened under `weights` plus a little weight on every row.
    """
    size, d = pool.rows.shape
    rows = as_array(pool.rows)
    rows *= reciprocal(column_scale(rows))
    matrix = gram(rows, weights + 0.1 * d / size)
    whitener = inverse_cholesky(regularise(matrix, pool.active, 8 * d * roundoff(matrix)))
    return matmul(rows, jnp.where(pool.active, whitener, 0))
