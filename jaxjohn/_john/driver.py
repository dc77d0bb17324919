"""Run a method on the symmetric problem, to which clouds and fixed centres reduce."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._core.certificate import certify
from jaxjohn._core.method import Certificate, Method, Problem
from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import update_if
from jaxjohn._kernels.floats import column_scale
from jaxjohn._kernels.span import Span, find_span, own_columns
from jaxjohn._kernels.weightings import Design
from jaxjohn._kernels.whitening import identity_frame


def drive(
    A: Rows, seed: Array, eps: Array, method: Method, weights: Array | None
) -> tuple[Span, loop.Outcome]:
    """The span of the rows and the best design on them, starting from `weights` if given."""
    span = find_span(A, seed)
    rows = own_columns(A, span)
    # A pass exposes NaN in the rows it reads; whatever no pass reads is checked here.
    finite = jnp.array(True) if rows is A else kernels.all_finite(A)
    if weights is not None:
        finite &= jnp.isfinite(weights).all()
        weights = _tame(weights)
    problem = Problem(rows, span.active, span.anchors, loop.target(rows, eps), seed)
    if not method._picks_rows(problem):
        problem = problem._replace(rows=kernels.whole(rows))

    def judge(proposal: tuple[Design, Any]) -> loop.Judgement:
        latest, scores = certify(problem, proposal[0], eps)
        suspect = ~jnp.isfinite(latest.gap) & finite
        clean = update_if(suspect, lambda _: kernels.all_finite(problem.rows), finite)
        return loop.Judgement(latest, scores, ~_wasteful(latest.design, scores), clean)

    def step(proposal: tuple[Design, Any], judged: loop.Judgement) -> tuple[Design, Any]:
        return method._step(problem, proposal[1], judged.certificate, judged.scores)

    design, state, steps = method._init(problem, weights)
    infinity = jnp.array(jnp.inf, rows.dtype)
    start = loop.begin(Certificate(design, identity_frame(rows), infinity, infinity), steps)
    limits = loop.Limits(eps, method.max_steps, loop.precision_floor(rows))
    return span, loop.iterate(judge, step, (design, state), start, limits)


def _tame(weights: Array) -> Array:
    """The weights scaled into [0, 4), so that no sum of them overflows."""
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 0)
    return weights / column_scale(weights)


def _wasteful(design: Design, scores: Array) -> Array:
    """Whether a zero row has weight, as it may at the start. Padding must end with none."""
    return ((design.weights > 0) & (design.own(scores) == 0)).any()
