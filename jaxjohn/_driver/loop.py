"""Run a method until its weights are certified, or it is clear that they will not be."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._driver.certificate import certify
from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels.control import choose, update_if
from jaxjohn._kernels.designs import Design
from jaxjohn._kernels.floats import column_scale, roundoff
from jaxjohn._kernels.span import Span, find_span, own_columns
from jaxjohn._kernels.whitening import identity_frame
from jaxjohn._methods.base import Certificate, Method, Problem
from jaxjohn._status import Status

_RUNNING = -1
# Steps in a row that fail to improve a gap already near the rounding error.
_PATIENCE = 3


class Outcome(NamedTuple):
    """The best design found, and why the search ended."""

    span: Span
    best: Certificate
    steps: Array
    status: Array


class _Loop(NamedTuple):
    design: Design
    method_state: Any
    best: Certificate
    idle: Array
    steps: Array
    status: Array


def drive(A: Array, seed: Array, eps: Array, method: Method, weights: Array | None) -> Outcome:
    """Alternate certificates and steps of `method`, starting from `weights` if given."""
    span = find_span(A, seed)
    rows = own_columns(A, span)
    problem = Problem(rows, span.active, span.anchors, _target(rows, eps), seed)
    # A pass exposes NaN in the rows it reads; whatever no pass reads is checked here.
    finite = jnp.array(True) if rows is A else kernels.all_finite(A)
    if weights is not None:
        finite &= jnp.isfinite(weights).all()
        weights = _tame(weights)

    def advance(state: _Loop) -> _Loop:
        latest, scores = certify(problem, state.design, eps)
        suspect = ~jnp.isfinite(latest.gap) & finite
        clean = update_if(suspect, lambda _: kernels.all_finite(rows), finite)
        state = _record(state, latest, problem, _wasteful(latest.design, scores))
        status = _verdict(state, clean, eps, method.max_steps)

        def step(old: tuple[Design, Any]) -> tuple[Design, Any]:
            return method._step(problem, old[1], latest, scores)

        running = status == _RUNNING
        design, method_state = update_if(running, step, (latest.design, state.method_state))
        return _Loop(design, method_state, state.best, state.idle, state.steps + running, status)

    design, method_state, steps = method._init(problem, weights)
    zero = jnp.int32(0)
    start = _Loop(design, method_state, _blank(problem, design), zero, steps, zero + _RUNNING)
    end = lax.while_loop(lambda state: state.status == _RUNNING, advance, start)
    return Outcome(span, end.best, end.steps, end.status)


def _precision_floor(rows: Array) -> float:
    return 8 * roundoff(rows) * math.sqrt(rows.shape[1])


def _target(rows: Array, eps: Array) -> Array:
    """What a method aims for: below eps, to leave room for the certificate's own error."""
    floor = _precision_floor(rows)
    return jnp.maximum(jnp.maximum(0.8 * eps - floor, eps / 4), floor / 4)


def _tame(weights: Array) -> Array:
    """The weights scaled into [0, 4), so that no sum of them overflows."""
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 0)
    return weights / column_scale(weights)


def _blank(problem: Problem, design: Design) -> Certificate:
    """A placeholder that the first real certificate replaces."""
    infinity = jnp.array(jnp.inf, problem.rows.dtype)
    return Certificate(design, identity_frame(problem.rows), infinity, infinity)


def _wasteful(design: Design, scores: Array) -> Array:
    """Whether a zero row has weight, as it may at the start. Padding must end with none."""
    return ((design.weights > 0) & (kernels.take(scores, design.indices) == 0)).any()


def _record(state: _Loop, latest: Certificate, problem: Problem, wasteful: Array) -> _Loop:
    """Keep the best certificate, and count the steps that rounding has made useless."""
    bound, best_bound = latest.gap + latest.error, state.best.gap + state.best.error
    near_noise = ~(latest.gap > 32 * (latest.error + _precision_floor(problem.rows)))
    stuck = (near_noise | jnp.isinf(latest.gap)) & ~(bound < 0.9 * best_bound)
    best = choose((bound < best_bound) & ~wasteful, latest, state.best)
    return state._replace(best=best, idle=jnp.where(stuck, state.idle + 1, 0))


def _verdict(state: _Loop, finite: Array, eps: Array, max_steps: int) -> Array:
    status = jnp.int32(_RUNNING)
    for condition, outcome in (  # a later line overrules an earlier one
        (state.steps >= max_steps, Status.MAX_STEPS),
        (state.idle > _PATIENCE, Status.STALLED),
        (state.best.gap + state.best.error <= eps, Status.CONVERGED),
        (~finite, Status.NONFINITE),
    ):
        status = jnp.where(condition, outcome.value, status)
    return status
