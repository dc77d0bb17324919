"""A quadratic form that blocks are scored against."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._core.certificate import score
from jaxjohn._core.loop import Judgement, Limits, Outcome, begin, record
from jaxjohn._core.method import Certificate
from jaxjohn._john.answer import Answer, finish
from jaxjohn._kernels.control import branch, standard_promotion
from jaxjohn._kernels.span import Span, is_outside, normals, squared_distances
from jaxjohn._kernels.weightings import Design
from jaxjohn._kernels.whitening import amplification, scaled_transform
from jaxjohn._streams import sparse
from jaxjohn._streams.blocks import Block


class Gauge(NamedTuple):
    """A design on some rows, and their span. The rest of the stream may raise its gap."""

    span: Span
    certificate: Certificate

    @property
    def gap(self) -> Array:
        return self.certificate.gap

    @property
    def error(self) -> Array:
        return self.certificate.error


def gauge_of(span: Span, certificate: Certificate) -> Gauge:
    """Without the design, whose length would make every new size of pool recompile."""
    empty = Design(*(x[:0] for x in certificate.design))
    return Gauge(span._replace(anchors=span.anchors[:0]), certificate._replace(design=empty))


class Reading(NamedTuple):
    """A block under a gauge."""

    scores: Any  # infinite for a row outside the span
    peak: Any
    error: Any
    residual: Any  # the farthest from the span of the rows that count as in it


class Reader:
    """Scores blocks under one gauge, from their non-zeros where that is faster and as accurate."""

    def __init__(self, gauge: Gauge, eps: Any) -> None:
        self.gauge, self._eps = gauge, eps

    def __call__(self, block: Block, rows: Array | None) -> Reading:
        if rows is not None or not sparse.worthwhile(block.rows) or self._form is None:
            return _read_dense(self.gauge, block.dense() if rows is None else rows, self._eps)
        scale, inverse, null, error = self._form
        scores = sparse.quadratic_forms(block.rows, scale, inverse)
        with np.errstate(over="ignore"):
            parts = [
                x.astype(scale.dtype) for x in (scores, sparse.squared_norms(block.rows, null))
            ]
        return _summarised(self.gauge.span, *parts, error)

    @functools.cached_property
    def _form(self) -> tuple[np.ndarray, ...] | None:
        """`Q^-1` squares the condition number, so a thin ellipsoid has no use for it."""
        scale, whitener, null, growth = jax.device_get(_host_form(self.gauge))
        error, whitener = np.finfo(float).eps * float(growth) ** 2, whitener.astype(float)
        if not error <= self._eps / 64:
            return None
        total = np.asarray(self.gauge.error) + scale.dtype.type(error)
        return scale, whitener @ whitener.T, null[:, null.any(0)], total


@jax.jit
@standard_promotion()
def _host_form(gauge: Gauge) -> tuple[Array, Array, Array, Array]:
    frame = gauge.certificate.frame
    whitener = jnp.where(gauge.span.active & frame.valid, scaled_transform(frame), 0)
    growth = jnp.where(frame.valid, amplification(frame, whitener), jnp.inf)
    return frame.scale, whitener, normals(gauge.span), growth


@jax.jit
@standard_promotion()
def _read_dense(gauge: Gauge, rows: Array, eps: Array) -> Reading:
    span, frame = gauge.span, gauge.certificate.frame
    scores, error = score(rows, span.active, frame, eps)
    return branch(
        ~span.active.all(),
        lambda: _summarised(span, scores, squared_distances(rows, span), error),
        lambda: _summarised(span, scores, jnp.zeros_like(scores[:1]), error),
    )


@jax.jit
@standard_promotion()
def _summarised(span: Span, scores: Array, squares: Array, error: Array) -> Reading:
    outside = is_outside(squares, span) | jnp.isnan(scores)
    scores = jnp.where(outside, jnp.inf, scores)
    return Reading(scores, scores.max(), error, jnp.sqrt(jnp.where(outside, 0, squares).max()))


def widened(gauge: Gauge, reading: Reading) -> Gauge:
    """The gauge with a certificate that covers one more block."""
    span, certificate = gauge
    peak, error, residual = jax.device_get(reading[1:])
    gap, error = np.maximum(certificate.gap, peak - 1), np.maximum(certificate.error, error)
    residual = np.maximum(span.residual, residual)
    return Gauge(span._replace(residual=residual), certificate._replace(gap=gap, error=error))


def recorded(outcome: Outcome | None, gauge: Gauge, limits: Limits) -> Outcome:
    """The driver's verdict after one more pass, or after the first."""
    if outcome is None:
        infinity = jnp.full_like(gauge.gap, np.inf)
        outcome = begin(gauge._replace(certificate=gauge.certificate._replace(gap=infinity)), 1)
    return _record(outcome, Judgement(gauge, None, np.True_, np.True_), limits)


_record = jax.jit(standard_promotion()(record))


@jax.jit
@standard_promotion()
def conclude(outcome: Outcome) -> Answer:
    """The ellipsoids of the best gauge."""
    span, certificate = outcome.best
    stand_in = jnp.zeros((len(span.active),) * 2, span.scale.dtype)
    return finish(stand_in, span, outcome._replace(best=certificate))
