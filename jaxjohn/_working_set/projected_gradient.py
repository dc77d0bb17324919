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
from jaxjohn._kernels.reductions import summarise

_MOST_STEPS = 200
_SMALLEST_STEP = 1e-12


class _State(NamedTuple):
    weights: Array
    excess: Array  # scores minus one: the direction of steepest descent
    whitener: Array  # of the last trial
    step_size: Array
    ceiling: Array  # a step may raise the objective, but not above this
    steps: Array
    running: Array


def projected_gradient(
    rows: Chunks, weights: Array, active: Array, target: Array
) -> tuple[Array, Array, Array]:
    """Improve `weights` until the gap on the well-conditioned `rows` is `target`.

    Returns them with their whitener, and whether the steps ran out first.
    """
    rank = active.sum(dtype=weights.dtype)
    ridge = ridge_for(active, target)

    def advance(old: _State) -> _State:
        first = old.steps == 0
        trial = jnp.maximum(old.weights + old.step_size * old.excess, 0)
        trial = trial * (rank / trial.sum())
        whitener = serial_inverse_cholesky(rows.gram(trial, ridge))
        excess = rows.scores(whitener) - 1
        value = 2 * jnp.log(diagonal(whitener)).sum()
        step_size, gap = _measure(trial - old.weights, old.excess, excess, old.steps)
        accepted = (gap <= target) | (value <= old.ceiling + 16 * roundoff(trial) * rank)
        keep_going = jnp.where(accepted, (gap > target) & (old.steps < _MOST_STEPS), ~first)
        ceiling = jnp.where(first, value + 1e-3, 0.9 * old.ceiling + 0.1 * value)
        return _State(
            jnp.where(accepted, trial, old.weights),
            jnp.where(accepted, excess, old.excess),
            whitener,
            jnp.where(accepted, jnp.where(first, 0.5, step_size), old.step_size / 4),
            jnp.where(accepted, ceiling, old.ceiling),
            old.steps + 1,
            keep_going & (old.step_size > _SMALLEST_STEP),
        )

    one = jnp.ones_like(rank)
    excess, ceiling = jnp.zeros_like(weights), one * jnp.inf
    start = _State(weights, excess, ridge, one, ceiling, jnp.int32(0), one > 0)
    end = staging.staged_loop(lambda s: s.running, advance, start)
    return end.weights, end.whitener, end.steps > _MOST_STEPS


def ridge_for(active: Array, target: Array) -> Array:
    """Rows that miss a direction stay solvable, and the whitener points out those that have it."""
    return diagonal_matrix(jnp.where(active, target / (64 + 8 * len(active)), 1))


def _measure(move: Array, before: Array, after: Array, steps: Array) -> tuple[Array, Array]:
    """The next step size and the gap. Long and short steps in turn beat either kind alone.

    For the move `s` and the gradient's change `y`, they are `s's / s'y` and `s'y / y'y`.
    """
    change = jnp.where(move != 0, before - after, 0)
    probe = jnp.where(steps & 1 == 0, move, change)
    distance, curvature, gap = summarise(sums=[probe * move, probe * change], maxima=[after])
    size = distance / curvature
    gap = jnp.where(jnp.isnan(curvature), jnp.nan, gap)  # a maximum may drop NaN; a sum cannot
    return jnp.where(size > 0, jnp.minimum(size, 1e8), 1), gap
