"""The loop that every solver shares: certify the current iterate, then improve it.

It keeps the best certificate so far, and ends when the gap is small enough or when it is clear that
it never will be. An iterate that has yet to be certified is called a proposal.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._core.status import RUNNING, Status, select_status
from jaxjohn._kernels import staging
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import batch_cond, batched_like, tree_where
from jaxjohn._kernels.floats import roundoff


class Limits(NamedTuple):
    """The conditions under which the loop stops."""

    eps: Array
    max_steps: int
    floor: float  # the smallest gap that the dtype can show
    # The steps in a row that may fail to improve a gap which is near that floor, or infinite.
    patience: int = 3


class Judgement(NamedTuple):
    """What one pass over the rows has shown about a proposal."""

    certificate: Any  # a pytree with a `gap` and its rounding `error`
    scores: Any  # what the next step needs from the pass, such as every row's score
    usable: Array | np.bool_  # whether the certificate may become the answer
    finite: Array | np.bool_  # false if the input holds NaN or infinity


class Outcome(NamedTuple):
    """The best certificate so far, and why the loop has ended if it has."""

    best: Any
    steps: Array
    idle: Array  # the steps in a row that have been stuck; see `Limits.patience`
    status: Array


class Polish(NamedTuple):
    """How to go on after the answer has been found, to the smaller gap that a derivative needs."""

    wanted: Array
    limits: Limits
    judge: Callable[[Judgement], Judgement]  # turns a judgement into one for these limits
    start: Outcome


class _State(NamedTuple):
    proposal: Any
    judgement: Judgement | None  # the proposal's, if the loop begins with a step
    outcome: Outcome
    polished: Outcome | None


def precision_floor(rows: Rows) -> float:
    """Return the smallest gap that the dtype can show: 8 roundoffs in each of d random terms."""
    return 8 * roundoff(rows) * math.sqrt(rows.shape[1])


def target(rows: Rows, eps: Array) -> Array:
    """Return the gap that a method aims for.

    It is below `eps`, to leave room for rounding error.
    """
    floor = precision_floor(rows)
    return jnp.maximum(jnp.maximum(0.8 * eps - floor, eps / 4), floor / 4)


def begin(blank: Any, steps: Array | int = 0, status: Array | int = RUNNING) -> Outcome:
    """Return the outcome that a loop starts from.

    `blank` is a certificate with an infinite gap, which the first finite one replaces.
    """
    return Outcome(blank, jnp.int32(steps), jnp.int32(0), jnp.int32(status))


def iterate(
    judge: Callable[[Any], Judgement],
    step: Callable[[Any, Judgement], Any],
    proposal: Any,
    start: Outcome,
    limits: Limits,
    *,
    first: Judgement | None = None,
    once: bool = False,
) -> Outcome:
    """Judge `proposal`, replace it by `step(proposal, judgement)`, and so on.

    Args:
        first: stands in for the judgement of a proposal that cannot be the answer. The loop then
            begins with a step.
        once: whether one judgement ends it as a rule, so that a lean program needs no loop.
    """
    args = proposal, start, limits, first, once, None
    return iterate_and_polish(judge, lambda old, judged, _: step(old, judged), *args)[0]


def iterate_and_polish(
    judge: Callable[[Any], Judgement],
    step: Callable[[Any, Judgement, Any], Any],
    proposal: Any,
    start: Outcome,
    limits: Limits,
    first: Judgement | None,
    once: bool,
    polish: Polish | None,
) -> tuple[Outcome, Outcome | None]:
    """Run `iterate`, and then the steps of the `polish` in the same loop. Return both outcomes.

    Sharing the loop compiles the method only once. `step` gets a third argument here, which says
    whether the answer has been found, so that the step is a polishing one.
    """

    def running(state: _State) -> Array:
        going = state.outcome.status == RUNNING
        if polish is None or state.polished is None:
            return going
        return going | (polish.wanted & (state.polished.status == RUNNING))

    def judged(old: _State) -> tuple[_State, Judgement]:
        judgement = judge(old.proposal)
        outcome = record(old.outcome, judgement, limits)
        if polish is None or old.polished is None:
            return old._replace(outcome=outcome), judgement
        found = polish.wanted & (old.outcome.status != RUNNING)
        polished = record(old.polished, polish.judge(judgement), polish.limits)
        # The polish counts its own steps, from the moment that the answer has been found.
        polished = polished._replace(steps=polished.steps * found, idle=polished.idle * found)
        new = old._replace(outcome=tree_where(found, old.outcome, outcome), polished=polished)
        return new, judgement

    def stepped(state: _State, judgement: Judgement) -> Any:
        found = np.False_ if polish is None else polish.wanted & (state.outcome.status != RUNNING)
        return step(state.proposal, judgement, found)

    def advance(old: _State) -> _State:
        if old.judgement is not None:
            new, judgement = judged(old._replace(proposal=stepped(old, old.judgement)))
            return new._replace(judgement=judgement)
        new, judgement = judged(old)
        proposal = batch_cond(running(new), lambda: stepped(new, judgement), lambda: old.proposal)
        return new._replace(proposal=proposal)

    def single(old: _State) -> _State:
        """The lean form of the loop: judge once, and assume that the gap is small enough."""
        last = judge(proposal if first is None else stepped(old, first))
        ending = record(old.outcome, last, limits).status
        staging.rarely((start.status != RUNNING) | (ending != Status.CONVERGED.value))
        return old._replace(outcome=begin(last.certificate, start.steps, Status.CONVERGED.value))

    def repeatedly(old: _State) -> _State:
        return staging.staged_loop(
            running,
            advance,
            batched_like(start.steps, old),
            lambda state: (state.outcome.steps, state.outcome.best.gap),
        )

    if first is not None:
        start = start._replace(steps=start.steps + (start.status == RUNNING))
    state = _State(proposal, first, start, polish and polish.start)
    end = staging.shortcut(single, repeatedly)(state) if once else repeatedly(state)
    return end.outcome, end.polished


def record(old: Outcome, judgement: Judgement, limits: Limits) -> Outcome:
    """Keep the better of the old and the new certificate, and decide whether to go on.

    If the loop goes on, the step that is about to be taken is counted already.
    """
    latest = judgement.certificate
    bound = latest.gap + latest.error
    best_bound = old.best.gap + old.best.error
    near_noise = ~(latest.gap > 32 * (latest.error + limits.floor))
    stuck = (near_noise | jnp.isinf(latest.gap)) & ~(bound < 0.9 * best_bound)
    best = tree_where((bound < best_bound) & judgement.usable, latest, old.best)
    idle = jnp.where(stuck, old.idle + 1, 0)
    status = select_status(
        RUNNING,
        (old.steps >= limits.max_steps, Status.MAX_STEPS),
        (idle > limits.patience, Status.STALLED),
        (best.gap + best.error <= limits.eps, Status.CONVERGED),
        (~judgement.finite, Status.NONFINITE),
    )
    return Outcome(best, old.steps + (status == RUNNING), idle, status)
