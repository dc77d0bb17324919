"""Alternate certificates and steps until the gap is small, or it is clear that it will not be."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._core.status import RUNNING, Status, verdict
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import choose, update_if
from jaxjohn._kernels.floats import roundoff

# Beyond this the margin, not the gap, decides the volume, and the result must say so.
_LARGEST_MARGIN = 1 / 16


class Limits(NamedTuple):
    """When to stop."""

    eps: Array
    max_steps: int
    floor: float  # the smallest gap that the dtype can show
    patience: int = 3  # steps in a row that may fail to improve a gap near that floor, or infinite


class Judgement(NamedTuple):
    """What one pass over the rows shows about a proposal."""

    certificate: Any  # a pytree with a `gap` and its rounding `error`
    scores: Any  # for the next step
    usable: Array | np.bool_  # whether the certificate may become the answer
    finite: Array | np.bool_  # whether the input is


class Outcome(NamedTuple):
    """The best certificate so far, and why the search ended if it has."""

    best: Any
    steps: Array
    idle: Array
    status: Array


def precision_floor(rows: Rows) -> float:
    return 8 * roundoff(rows) * math.sqrt(rows.shape[1])


def target(rows: Rows, eps: Array) -> Array:
    """What a method aims for: below eps, to leave room for the certificate's own error."""
    floor = precision_floor(rows)
    return jnp.maximum(jnp.maximum(0.8 * eps - floor, eps / 4), floor / 4)


def begin(blank: Any, steps: Array | int = 0, status: Array | int = RUNNING) -> Outcome:
    """`blank` is a certificate with an infinite gap, which the first finite one replaces."""
    return Outcome(blank, jnp.int32(steps), jnp.int32(0), jnp.int32(status))


def iterate(
    judge: Callable[[Any], Judgement],
    step: Callable[[Any, Judgement], Any],
    proposal: Any,
    start: Outcome,
    limits: Limits,
) -> Outcome:
    """Judge `proposal`, replace it by `step(proposal, judgement)`, and so on."""

    def advance(state: tuple[Any, Outcome]) -> tuple[Any, Outcome]:
        judgement = judge(state[0])
        outcome = record(state[1], judgement, limits)
        running = outcome.status == RUNNING
        return update_if(running, lambda old: step(old, judgement), state[0]), outcome

    return lax.while_loop(lambda state: state[1].status == RUNNING, advance, (proposal, start))[1]


def record(old: Outcome, judgement: Judgement, limits: Limits) -> Outcome:
    """Keep the best certificate and decide whether to go on; if so, count the step to come."""
    latest = judgement.certificate
    bound, best_bound = latest.gap + latest.error, old.best.gap + old.best.error
    near_noise = ~(latest.gap > 32 * (latest.error + limits.floor))
    stuck = (near_noise | jnp.isinf(latest.gap)) & ~(bound < 0.9 * best_bound)
    best = choose((bound < best_bound) & judgement.usable, latest, old.best)
    idle = jnp.where(stuck, old.idle + 1, 0)
    status = verdict(
        RUNNING,
        (old.steps >= limits.max_steps, Status.MAX_STEPS),
        (idle > limits.patience, Status.STALLED),
        (best.gap + best.error <= limits.eps, Status.CONVERGED),
        (~judgement.finite, Status.NONFINITE),
    )
    return Outcome(best, old.steps + (status == RUNNING), idle, status)


def with_margin(gap: Array, status: Array, margin: Array) -> tuple[Array, Array]:
    """The gap and status to report once the radius has changed by the fraction `margin`.

    A margin that is too large to leave out makes the gap `(1 + gap) (1 + margin)^2 - 1`.
    """
    too_large = ~(margin <= _LARGEST_MARGIN)
    overruled = too_large & (status == Status.CONVERGED.value)
    return (
        jnp.where(too_large, (1 + gap) * (1 + margin) ** 2 - 1, gap),
        jnp.where(overruled, Status.STALLED.value, status),
    )
