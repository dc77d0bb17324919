"""Solve a pool of rows, round after round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.method import Problem
from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels.control import update_if
from jaxjohn._kernels.floats import column_scale, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.weightings import Design
from jaxjohn._kernels.whitening import regularise
from jaxjohn._working_set import sizes
from jaxjohn._working_set.active_set import active_set, slots
from jaxjohn._working_set.rounds import Survey, capacity, plan_round, solve_round, survey

_MOST_ROUNDS = 30


class _State(NamedTuple):
    design: Design
    survey: Survey
    slow: Array
    steps: Array
    running: Array


def solve_pool(pool: Problem, weights: Array, scores: Array) -> Design:
    """The pool's optimal design, from `weights` that may be all zero and their `scores`."""
    d = len(pool.active)
    if d <= sizes.FEW_COLUMNS:
        return active_set(kernels.whole(pool.rows), weights, pool.active, pool.target)[0]
    rows = _whiten(pool, weights)
    design, solved = _in_rounds(pool, rows, survey(weights, scores), patient=d > sizes.NARROW)
    if d > sizes.NARROW:
        return design
    length = max(len(design.weights), slots(d))

    def finish(rough: Design) -> Design:
        return active_set(rows, rough.dense(len(rows)), pool.active, pool.target)[0].padded(length)

    return update_if(~solved, finish, design.padded(length))


def _in_rounds(pool: Problem, rows: Array, first: Survey, patient: bool) -> tuple[Design, Array]:
    """The design, and whether it is solved. Unless `patient`, the first slow round is the last."""

    def advance(old: _State) -> _State:
        problem = pool._replace(rows=rows, seed=pool.seed + old.steps.astype(jnp.uint32))
        plan = plan_round(problem, old.survey, old.slow, lambda: rows)
        design, whitener, slow = solve_round(problem, plan, lambda chunk: chunk)
        new = survey(design.dense(len(rows)), kernels.scores(rows, whitener))
        unsolved = (new.gap > 1.1 * pool.target) | (plan.tolerance > pool.target)
        running = unsolved & (old.steps < _MOST_ROUNDS) & (patient | ~slow)
        return _State(design, new, slow, old.steps + 1, running)

    size, yes = capacity(*rows.shape), jnp.array(True)
    empty = Design(jnp.zeros(size, jnp.int32), jnp.zeros(size, rows.dtype))
    start = _State(empty, first, ~yes, jnp.int32(0), yes)
    end = lax.while_loop(lambda state: state.running, advance, start)
    return end.design, end.survey.gap <= 1.1 * pool.target


def _whiten(pool: Problem, weights: Array) -> Array:
    """The rows in coordinates where every likely design on them is well conditioned."""
    size, d = pool.rows.shape
    rows = kernels.whole(pool.rows)
    rows /= column_scale(rows)
    matrix = kernels.gram(rows, weights + 0.1 * d / size)
    whitener = inverse_cholesky(regularise(matrix, pool.active, 8 * d * roundoff(matrix)))
    return matmul(rows, jnp.where(pool.active, whitener, 0))
