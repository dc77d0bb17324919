"""Solve a pool of rows, round after round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.method import Problem
from jaxjohn._kernels import staging
from jaxjohn._kernels.floats import column_scale, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import gram, row_scores, written_out
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import regularise
from jaxjohn._working_set import sizes
from jaxjohn._working_set.active_set import active_set
from jaxjohn._working_set.rounds import ScoredWeights, capacity, plan_round, scored, solve_round
from jaxjohn._working_set.ties import Cures, Ties, no_ties

_MOST_ROUNDS = 30
# Among near ties most gradient steps go to the last digits, which the next pool would undo.
LOOSE_GAP = 2e-3  # for a pool while violators wait
_GUESSED_GAP = 0.02  # for the first pool, which a mere sample has chosen
_NEAR_TIE = 0.1  # a score this near to 1


class _State(NamedTuple):
    weighting: Weighting
    scored: ScoredWeights
    ties: Ties
    steps: Array
    running: Array


def solve_pool(
    pool: Problem, weights: Array, scores: Array, patient: Array, guess: Array, cures: Cures
) -> tuple[Weighting, Ties]:
    """The pool's optimal weighting, from `weights` that may be all zero and their `scores`.

    Unless `patient`, it stops short at ties that suit Newton's method. If the pool is only a
    `guess` and most of it nearly ties, so will rows outside it, and it is solved loosely.
    """
    if len(pool.active) <= sizes.ACTIVE_SET_WIDTH:
        return active_set(written_out(pool.rows), weights, pool.active, pool.target)[0], no_ties()
    return _in_rounds(pool, _whiten(pool, weights), scored(weights, scores), patient, guess, cures)


def sharpened(pool: Problem, weights: Array, scores: Array) -> Weighting:
    """The same for rows that are white under nearly optimal `weights`. One round is enough."""
    if len(pool.active) <= sizes.ACTIVE_SET_WIDTH:
        return solve_pool(pool, weights, scores, jnp.array(True), jnp.array(False), Cures())[0]
    rows = written_out(pool.rows)
    plan = plan_round(pool, scored(weights, scores), jnp.array(False), lambda: rows)
    plan = plan._replace(tolerance=pool.target, rough=jnp.array(False))
    return solve_round(pool, plan, lambda chunk: chunk, Cures(), False)[0]


def _in_rounds(
    pool: Problem, rows: Array, first: ScoredWeights, patient: Array, guess: Array, cures: Cures
) -> tuple[Weighting, Ties]:
    def advance(old: _State) -> _State:
        problem = pool._replace(rows=rows, seed=pool.seed + old.steps.astype(jnp.uint32))
        plan = plan_round(problem, old.scored, old.ties.copies, lambda: rows)
        weighting, whitener, ties = solve_round(
            problem, plan, lambda chunk: chunk, cures, old.ties.slow
        )
        new = scored(weighting.dense(len(rows)), row_scores(rows, whitener))
        unsolved = (new.gap > 1.1 * pool.target) | (plan.tolerance > pool.target)
        handed_over = ties.few & ~patient & (new.gap < 1)
        tied = 2 * (new.scores > 1 - _NEAR_TIE).sum() > len(rows)
        early = guess & tied & (new.gap < _GUESSED_GAP) & (pool.target < LOOSE_GAP)
        running = unsolved & (old.steps < _MOST_ROUNDS) & ~handed_over & ~early
        return _State(weighting, new, ties, old.steps + 1, running)

    size = capacity(*rows.shape)
    empty = Weighting(jnp.zeros(size, jnp.int32), jnp.zeros(size, rows.dtype))
    start = _State(empty, first, no_ties(), jnp.int32(0), jnp.array(True))
    end = staging.staged_loop(lambda state: state.running, advance, start)
    return end.weighting, end.ties


def _whiten(pool: Problem, weights: Array) -> Array:
    """The rows in coordinates where every likely weighting on them is well conditioned."""
    size, d = pool.rows.shape
    rows = written_out(pool.rows)
    rows /= column_scale(rows)
    matrix = gram(rows, weights + 0.1 * d / size)
    whitener = inverse_cholesky(regularise(matrix, pool.active, 8 * d * roundoff(matrix)))
    return matmul(rows, jnp.where(pool.active, whitener, 0))
