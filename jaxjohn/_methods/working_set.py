"""The default method."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels.designs import Design
from jaxjohn._kernels.whitening import straighten
from jaxjohn._methods.active_set import active_set, slots
from jaxjohn._methods.base import Certificate, Method, Problem, Start
from jaxjohn._methods.pool import HIGHEST_PRIORITY, layout, priority, solve_pool

# Up to this width Newton steps on the support beat gradient steps on a working set.
_FEW_COLUMNS = 8
_SMALLEST_POOL = 1024
_TOP = int(np.float32(HIGHEST_PRIORITY).view(np.int32))


class _State(NamedTuple):
    cold: Array  # whether the design is a mere sample, whose weights say nothing
    seed: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class WorkingSet(Method[_State]):
    """The default method: solve a pool of likely rows exactly, then score all rows.

    The first pool is chosen by the scores under a random sample. Each later one keeps the rows
    that hold weight and adds violators. Most problems need one to three steps, and each step
    reads all rows once.

    Args:
        max_steps: the most pools to solve before stopping with `Status.MAX_STEPS`.

    >>> WorkingSet(max_steps=5)
    WorkingSet(max_steps=5)
    """

    max_steps: int = 100

    def _init(self, problem: Problem, weights: Array | None) -> Start[_State]:
        state, steps = _State(jnp.array(weights is None), problem.seed), jnp.int32(0)
        if _is_small(problem):
            # Solving at once saves the certificate of a sample, which is half the work here.
            design, count = active_set(problem.rows, weights, problem.active, problem.target)
            return Start(design, state._replace(cold=jnp.array(False)), jnp.minimum(count, 1))
        if weights is None:
            return Start(_sample(problem), state, steps)
        indices = kernels.largest(weights, _design_length(problem))
        return Start(Design(indices, kernels.take(weights, indices)), state, steps)

    def _step(
        self, problem: Problem, state: _State, latest: Certificate, scores: Array
    ) -> tuple[Design, _State]:
        seed, lost = state.seed * 1664525 + 1013904223, jnp.isinf(latest.gap)
        cold = state.cold | lost
        held = latest.design._replace(weights=jnp.where(cold, 0, latest.design.weights))
        members, weights = _choose_pool(problem, held, priority(scores, ~cold, seed))
        rows = problem.rows
        if len(members) < len(rows):
            rows, scores = kernels.take(rows, members), kernels.take(scores, members)
        # A design that is singular, or far too small for some row, would only distort the pool.
        frame = latest.frame
        frame = frame._replace(scale=jnp.where(lost, 1, frame.scale), refined=frame.refined & ~lost)
        solved = _solve(problem._replace(rows=straighten(frame, rows), seed=seed), weights, scores)
        spare = (0, len(held.weights) - len(solved.weights))
        indices = kernels.take(members, solved.indices)
        design = Design(jnp.pad(indices, spare), jnp.pad(solved.weights, spare))
        return design, _State(jnp.array(False), seed)


def _solve(pool: Problem, weights: Array, scores: Array) -> Design:
    if len(pool.active) <= _FEW_COLUMNS:
        return active_set(pool.rows, weights, pool.active, pool.target)[0]
    return solve_pool(pool, weights, scores)


def _capacity(problem: Problem) -> int:
    """The most rows that can hold weight after a step."""
    n, d = problem.rows.shape
    return slots(d) if d <= _FEW_COLUMNS else min(n, math.prod(layout(n, d)))


def _pool_size(problem: Problem) -> int:
    """Large enough to hold the optimum's rows as a rule, yet cheap next to a pass."""
    n, d = problem.rows.shape
    room = _capacity(problem) * 5 // 4 + len(problem.anchors)
    # Under a sample's scores, the optimum's rows are mostly among this many of the highest.
    likely = _SMALLEST_POOL if d <= _FEW_COLUMNS else 1600 + 80 * d
    size = max(room, likely, math.isqrt(n * d // 2))
    return size if 2 * size <= n else n


def _is_small(problem: Problem) -> bool:
    return len(problem.active) <= _FEW_COLUMNS and _pool_size(problem) == len(problem.rows)


def _design_length(problem: Problem) -> int:
    """A large sample ranks the rows better, which matters only if some are left out of the pool."""
    n, pool = len(problem.rows), _pool_size(problem)
    return pool if pool < n else min(n, max(_capacity(problem), 2 * len(problem.anchors)))


def _sample(problem: Problem) -> Design:
    """Equal weights on the anchors and on rows from all over."""
    n, length = len(problem.rows), _design_length(problem)
    ones = jnp.ones(length, problem.rows.dtype)
    if length == n:
        return Design(lax.iota(jnp.int32, n), ones)
    drawn = kernels.sample(n, length - len(problem.anchors), problem.seed)
    return Design(jnp.concatenate([problem.anchors, drawn]), ones)


def _choose_pool(problem: Problem, held: Design, urgency: Array) -> tuple[Array, Array]:
    """The anchors, the rows that hold weight and the most urgent others, with their weights."""
    n, size = len(problem.rows), _pool_size(problem)
    if size == n:
        return lax.iota(jnp.int32, n), held.dense(n)
    urgency = kernels.level_below_top(urgency, size, problem.seed)
    # Kept rows outrank all others, and their rank tells where their weight is.
    places = jnp.concatenate([problem.anchors, jnp.where(held.weights > 0, held.indices, n)])
    weights = jnp.pad(held.weights, (len(problem.anchors) + 1, 0))
    marks = lax.bitcast_convert_type(_TOP + 1 + lax.iota(jnp.int32, len(places)), jnp.float32)
    marked = urgency.at[places].max(marks, mode="drop", wrap_negative_indices=False)
    ranks, members = lax.top_k(marked, size)
    position = jnp.maximum(lax.bitcast_convert_type(ranks, jnp.int32), _TOP) - _TOP
    return members, kernels.take(weights, position)
