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
from jaxjohn._working_set.barzilai_borwein import FIRST_STEP, Iterate, step_size_after
from jaxjohn._working_set.quadratic_model import Model, descend_on_model, no_model

_MOST_STEPS = 200
_MODEL_STEPS_PER_STEP = 4  # so many steps on the model take as long as one on the objective
_SMALLEST_STEP = 1e-12


class _State(NamedTuple):
    iterate: Iterate  # the last one that was accepted
    whitener: Array  # of the last trial
    gap: Array  # of the last trial, and infinite if that was refused
    ceiling: Array  # a running mean of the objective; a step that ends above it is refused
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
        first, (held, slope, step_size) = old.steps == 0, old.iterate
        model, start, steps = old.model, old.iterate, old.steps + 1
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
        accepted = (gap <= target) | (value <= old.ceiling + 16 * roundoff(trial) * rank)
        keep_going = jnp.where(accepted, (gap > target) & (steps <= _MOST_STEPS), ~first)
        ceiling = jnp.where(first, value + 1e-3, 0.9 * old.ceiling + 0.1 * value)
        iterate = Iterate(
            jnp.where(accepted, trial, held),
            jnp.where(accepted, excess, slope),
            jnp.where(accepted, jnp.where(first, FIRST_STEP, next_size), step_size / 4),
        )
        return _State(
            iterate,
            whitener,
            jnp.where(accepted, gap, jnp.inf),
            jnp.where(accepted, ceiling, old.ceiling),
            model,
            steps,
            keep_going & (step_size > _SMALLEST_STEP),
        )

    one = jnp.ones_like(rank)
    blank = no_model(model_rows // size, size, one.dtype) if model_rows else None
    iterate = Iterate(weights, jnp.zeros_like(weights), one)
    start = _State(iterate, ridge, one * jnp.inf, one * jnp.inf, blank, jnp.int32(0), one > 0)
    end = staging.staged_loop(lambda s: s.running, advance, start)
    return end.iterate.weights, end.whitener, end.steps > _MOST_STEPS


def ridge_for(active: Array, target: Array) -> Array:
    """Return the diagonal matrix that is added to `Q`, which is too small to change the gap much.

    It keeps `Q` invertible if the working set misses a direction. The rows that have that direction
    then get huge scores, and enter next.
    """
    return diagonal_matrix(jnp.where(active, target / (64 + 8 * len(active)), 1))
