"""Solve a pool of rows through working sets drawn from it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels.chunks import gather_chunks
from jaxjohn._kernels.control import update_if
from jaxjohn._kernels.designs import Design
from jaxjohn._kernels.floats import column_scale, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.reductions import summarise
from jaxjohn._kernels.whitening import regularise
from jaxjohn._methods.base import Problem
from jaxjohn._methods.crowding import make_room
from jaxjohn._methods.projected_gradient import projected_gradient

HIGHEST_PRIORITY = 1e38
_MOST_ROUNDS = 30


class _Round(NamedTuple):
    chosen: Array  # the last working set
    weights: Array
    scores: Array
    gap: Array
    support: Array  # how many rows hold weight
    violators: Array  # how many others score above 1
    steps: Array
    slow: Array  # whether the last working set ran out of steps
    running: Array


def priority(scores: Array, spread: Array, seed: Array) -> Array:
    """Who should enter first: the worst violators, or if `spread`, a draw by their violation.

    On a fine grid or among repeated rows, the worst violators are all nearly the same row.
    """
    excess = (scores - 1).astype(jnp.float32)
    bounded = jnp.where(excess < 1e30, excess, 1e30)  # NaN is an overflow, and goes first too
    return bounded / jnp.where(spread & (excess > 0), kernels.noise(len(scores), seed), 1)


def layout(n: int, d: int) -> tuple[int, int]:
    """The chunks of a working set and the rows in each: room for 1.5 times any support."""
    wanted = -(-min(n, 3 * d * (d + 1) // 4 + 2 * d) // 16) * 16
    chunk = wanted if d <= 24 else min(wanted, 128 if d <= 64 else 512)
    return -(-wanted // chunk), chunk


def solve_pool(pool: Problem, weights: Array, scores: Array) -> Design:
    """The pool's optimal design, from `weights` that may be all zero and their `scores`."""
    pool = pool._replace(rows=_whiten(pool, weights))
    capacity = min(len(weights), math.prod(layout(*pool.rows.shape)))
    start = _survey(jnp.zeros(capacity, jnp.int32), weights, scores, jnp.int32(0))
    end = lax.while_loop(lambda state: state.running, lambda state: _round(pool, state), start)
    return Design(end.chosen, kernels.take(end.weights, end.chosen))


def _whiten(pool: Problem, weights: Array) -> Array:
    """The rows in coordinates where every likely design on them is well conditioned."""
    size, d = pool.rows.shape
    rows = pool.rows / column_scale(pool.rows)
    matrix = kernels.gram(rows, weights + 0.1 * d / size)
    whitener = inverse_cholesky(regularise(matrix, pool.active, 8 * d * roundoff(matrix)))
    return matmul(rows, jnp.where(pool.active, whitener, 0))


def _survey(chosen: Array, weights: Array, scores: Array, steps: Array) -> _Round:
    held, yes = weights > 0, jnp.array(True)
    support, violators, worst = summarise(sums=[held, (scores > 1) & ~held], maxima=[scores])
    return _Round(chosen, weights, scores, worst - 1, support, violators, steps, ~yes, yes)


def _round(pool: Problem, old: _Round) -> _Round:
    """Solve the support together with the worst violators, and score the pool again."""
    seed = pool.seed + old.steps.astype(jnp.uint32)
    old = old._replace(weights=_uncrowded(pool, old, seed))
    urgency = jnp.where(old.weights > 0, jnp.inf, priority(old.scores, old.steps > 0, seed))
    chosen = kernels.largest(urgency, len(old.chosen))
    tolerance = _tolerance(old, pool.target)
    weights, whitener, slow = _solve_working_set(pool, old, chosen, tolerance)
    new = _survey(chosen, weights, kernels.scores(pool.rows, whitener), old.steps + 1)
    solved = (new.gap <= 1.1 * pool.target) & (tolerance <= pool.target)
    return new._replace(
        slow=slow, running=~solved & ~jnp.isnan(new.gap) & (new.steps < _MOST_ROUNDS)
    )


def _uncrowded(pool: Problem, state: _Round, seed: Array) -> Array:
    """Weights with room for violators, and without the near ties that slow gradient steps."""
    capacity = len(state.chosen)
    keep, most = (
        (capacity, capacity)
        if capacity == len(pool.rows)
        else (capacity * 3 // 4, capacity * 7 // 8)
    )
    return update_if(
        state.slow | (state.support > most),
        lambda weights: make_room(pool.rows, weights, state.scores, keep, state.gap, seed),
        state.weights,
    )


def _tolerance(state: _Round, target: Array) -> Array:
    """Loose while the support is still changing, and final once few rows wait to enter."""
    started = state.support > 0
    loose = 0.03 * jnp.where(started & (state.gap < 2), state.gap, 2)
    settled = started & (4 * state.violators <= state.support)
    return jnp.where(settled, target, jnp.maximum(loose, target))


def _solve_working_set(
    pool: Problem, state: _Round, chosen: Array, tolerance: Array
) -> tuple[Array, Array, Array]:
    """The pool's weights and their whitener, after solving as many of `chosen` as seem needed."""
    size, d = pool.rows.shape
    chunks, chunk = layout(size, d)
    least, most = jnp.maximum(state.support // 8, d), jnp.maximum(state.support, 12 * d)
    wanted = state.support + jnp.clip(state.violators, least, most)
    used = jnp.minimum(lax.div(wanted + (chunk - 1), jnp.int32(chunk)), chunks)
    filled = jnp.minimum(used * chunk, len(chosen))
    places = jnp.pad(chosen, (0, chunks * chunk - len(chosen))).reshape(chunks, chunk)
    live = lax.iota(jnp.int32, places.size).reshape(places.shape) < filled

    # A far row would make the first gradient step huge, so it starts with some weight.
    far = (state.support == 0) | ~(kernels.take(state.scores, places) < 2)
    share = pool.active.sum(dtype=pool.rows.dtype) / filled.astype(pool.rows.dtype)
    start = jnp.where(live, kernels.take(state.weights, places) + jnp.where(far, share, 0), 0)
    rows = gather_chunks(pool.rows, places, live, used)
    solved, whitener, slow = projected_gradient(rows, start, pool.active, tolerance)
    return kernels.accumulate(size, chosen, solved.reshape(-1)[: len(chosen)]), whitener, slow
