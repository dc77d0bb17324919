"""Solve a pool of rows, round after round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.method import Problem
from jaxjohn._kernels import staging
from jaxjohn._kernels.control import update_if
from jaxjohn._kernels.floats import column_scale, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import gram, row_scores, written_out
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import regularise
from jaxjohn._working_set import sizes
from jaxjohn._working_set.active_set import active_set, slots
from jaxjohn._working_set.rounds import ScoredWeights, capacity, plan_round, scored, solve_round

_MOST_ROUNDS = 30


class _State(NamedTuple):
    weighting: Weighting
    scored: ScoredWeights
    slow: Array
    steps: Array
    running: Array


def solve_pool(pool: Problem, weights: Array, scores: Array) -> Weighting:
    """The pool's optimal weighting, from `weights` that may be all zero and their `scores`."""
    d = len(pool.active)
    if d <= sizes.FEW_COLUMNS:
        return active_set(written_out(pool.rows), weights, pool.active, pool.target)[0]
    rows = _whiten(pool, weights)
    weighting, solved = _in_rounds(pool, rows, scored(weights, scores), patient=d > sizes.NARROW)
    if d > sizes.NARROW:
        return weighting
    length = max(len(weighting.weights), slots(d))

    def finish(rough: Weighting) -> Weighting:
        return active_set(rows, rough.dense(len(rows)), pool.active, pool.target)[0].padded(length)

    return update_if(~solved, finish, weighting.padded(length))


def sharpened(pool: Problem, weights: Array, scores: Array) -> Weighting:
    """The same for rows that are white under nearly optimal `weights`. One round is enough."""
    if len(pool.active) <= sizes.NARROW:
        return solve_pool(pool, weights, scores)
    rows = written_out(pool.rows)
    plan = plan_round(pool, scored(weights, scores), jnp.array(False), lambda: rows)
    return solve_round(pool, plan._replace(tolerance=pool.target), lambda chunk: chunk)[0]


def _in_rounds(
    pool: Problem, rows: Array, first: ScoredWeights, patient: bool
) -> tuple[Weighting, Array]:
    """The weights, and whether they are final. Unless `patient`, a slow round is the last."""

    def advance(old: _State) -> _State:
        problem = pool._replace(rows=rows, seed=pool.seed + old.steps.astype(jnp.uint32))
        plan = plan_round(problem, old.scored, old.slow, lambda: rows)
        weighting, whitener, slow = solve_round(problem, plan, lambda chunk: chunk)
        new = scored(weighting.dense(len(rows)), row_scores(rows, whitener))
        unsolved = (new.gap > 1.1 * pool.target) | (plan.tolerance > pool.target)
        running = unsolved & (old.steps < _MOST_ROUNDS) & (patient | ~slow)
        return _State(weighting, new, slow, old.steps + 1, running)

    size, yes = capacity(*rows.shape), jnp.array(True)
    empty = Weighting(jnp.zeros(size, jnp.int32), jnp.zeros(size, rows.dtype))
    start = _State(empty, first, ~yes, jnp.int32(0), yes)
    end = staging.outer_loop(lambda state: state.running, advance, start)
    return end.weighting, end.scored.gap <= 1.1 * pool.target


def _whiten(pool: Problem, weights: Array) -> Array:
    """The rows in coordinates where every likely weighting on them is well conditioned."""
    size, d = pool.rows.shape
    rows = written_out(pool.rows)
    rows /= column_scale(rows)
    matrix = gram(rows, weights + 0.1 * d / size)
    whitener = inverse_cholesky(regularise(matrix, pool.active, 8 * d * roundoff(matrix)))
    return matmul(rows, jnp.where(pool.active, whitener, 0))
