"""Solve a working set by non-monotone Barzilai-Borwein projected gradient steps.

The objective is `rank * log(sum w) - log det(B' W B)`. It ignores the scale of `w`, so projecting
is clipping at zero, and the one large eigenvalue of the plain objective's Hessian is gone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels import staging
from jaxjohn._kernels.chunks import Chunks
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import diagonal, diagonal_matrix, serial_inverse_cholesky
from jaxjohn._working_set.barzilai_borwein import (
    FIRST_STEP,
    MOST_STEPS,
    SMALLEST_STEP,
    Iterate,
    LineSearch,
    step_size_after,
)
from jaxjohn._working_set.quadratic_model import Model, descend_on_model, no_model

_MODEL_STEPS_PER_STEP = 4  # so many steps on the model take as long as one on the objective


class _State(NamedTuple):
    search: LineSearch
    whitener: Array  # of the last trial
    gap: Array  # of the last trial, and infinite if that was refused
    model: Model | None
    steps: Array
    running: Array


def projected_gradient(
    rows: Chunks, weights: Array, active: Array, target: Array, model_rows: int
) -> tuple[Array, Array, Array]:
    """Improve `weights` until the gap on the well-conditioned `rows` is `target`.

    It returns the weights, their whitener, and whether the steps ran out first. If at most
    `model_rows` rows are in use, each step near the optimum is found by many cheaper ones on a
    quadratic model (`quadratic_model.py`).
    """
    rank, size = active.sum(dtype=weights.dtype), weights.shape[1]
    ridge = ridge_for(active, target)

    def advance(old: _State) -> _State:
        first, (held, slope, step_size) = old.steps == 0, old.search.iterate
        model, start, steps = old.model, old.search.iterate, old.steps + 1
        if model is not None:
            model, start, cheap = descend_on_model(
                model, rows, old.whitener, start, old.gap, target
            )
            # The cheap steps count towards the limit in pairs, so that long and short step sizes
            # still alternate.
            steps += 2 * (cheap // (2 * _MODEL_STEPS_PER_STEP))
        trial = start.stepped(rank)
        whitener = serial_inverse_cholesky(rows.gram(trial, ridge))
        excess = rows.scores(whitener) - 1
        value = 2 * jnp.log(diagonal(whitener)).sum()
        next_size, gap = step_size_after(trial - held, slope - excess, old.steps, excess)
        new = Iterate(trial, excess, jnp.where(first, FIRST_STEP, next_size))
        noise = 16 * roundoff(trial) * rank
        search, accepted = old.search.tried(new, value, first, gap <= target, noise)
        keep_going = jnp.where(accepted, (gap > target) & (steps <= MOST_STEPS), ~first)
        running = keep_going & (step_size > SMALLEST_STEP)
        return _State(search, whitener, jnp.where(accepted, gap, jnp.inf), model, steps, running)

    one = jnp.ones_like(rank)
    blank = no_model(model_rows // size, size, one.dtype) if model_rows else None
    start = _State(LineSearch.at(weights), ridge, one * jnp.inf, blank, jnp.int32(0), one > 0)
    end = staging.staged_loop(lambda s: s.running, advance, start)
    return end.search.iterate.weights, end.whitener, end.steps > MOST_STEPS


def ridge_for(active: Array, target: Array) -> Array:
    """Return the diagonal matrix that is added to `Q`, which is too small to change the gap much.

    It keeps `Q` invertible if the working set misses a direction. The rows that have that direction
    then get huge scores, and enter next.
    """
    return diagonal_matrix(jnp.where(active, target / (64 + 8 * len(active)), 1))
