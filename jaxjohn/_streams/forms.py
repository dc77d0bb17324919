"""A quadratic form that blocks are scored against."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._calls import cached_jit
from jaxjohn._core.certificate import score
from jaxjohn._core.loop import Judgement, Limits, Outcome, begin, record
from jaxjohn._core.method import Certificate
from jaxjohn._kernels.span import Span, is_outside, normals, squared_distances
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import amplification, scaled_transform
from jaxjohn._streams.blocks import Block

# What one pair of non-zeros costs, in multiply-adds of a dense product.
_PAIR_COST = 400


class CertifiedForm(NamedTuple):
    """The form `a' Q^-1 a` of some rows, on their span. The rest of a stream may raise its gap."""

    span: Span
    certificate: Certificate

    @property
    def gap(self) -> Array:
        return self.certificate.gap

    @property
    def error(self) -> Array:
        return self.certificate.error


def form_of(span: Span, certificate: Certificate) -> CertifiedForm:
    """Without the weighting, whose length would make every new size of pool recompile."""
    whitening = certificate.whitening
    if whitening.coarse is None:  # forms from lean and full programs must be alike
        identity = jnp.eye(len(span.active), dtype=span.scale.dtype)
        certificate = certificate._replace(whitening=whitening._replace(coarse=identity))
    empty = Weighting(*(x[:0] for x in certificate.weighting))
    span = span._replace(anchors=span.anchors[:0])
    return CertifiedForm(span, certificate._replace(weighting=empty))


class BlockScores(NamedTuple):
    """A block under a form."""

    scores: Any  # infinite for a row outside the span
    peak: Any
    error: Any
    residual: Any  # the farthest from the span of the rows that count as in it


class Scorer:
    """Scores blocks under one form, from their non-zeros where that is faster and as accurate."""

    def __init__(self, form: CertifiedForm, eps: Any) -> None:
        self.form, self._eps = form, eps

    def __call__(self, block: Block, rows: Array | None) -> BlockScores:
        if rows is not None or not worthwhile(block.rows) or self._sparse_form is None:
            dense = block.dense() if rows is None else rows
            return _read_dense(self.form, self._normals, dense, self._eps)
        scale, inverse, null, error = self._sparse_form
        scores = quadratic_forms(block.rows, scale, inverse)
        with np.errstate(over="ignore"):
            squares = squared_norms(block.rows, null)
            parts = scores.astype(scale.dtype), squares.astype(scale.dtype)
        return _summarised(self.form.span, *parts, error)

    @functools.cached_property
    def _normals(self) -> Array | None:
        span = self.form.span
        return None if np.asarray(span.active).all() else cached_jit(normals)(span)

    @functools.cached_property
    def _sparse_form(self) -> tuple[np.ndarray, ...] | None:
        """`Q^-1` squares the condition number, so a thin ellipsoid has no use for it."""
        scale, whitener, growth = jax.device_get(_host_form(self.form))
        error, whitener = np.finfo(float).eps * float(growth) ** 2, whitener.astype(float)
        if not error <= self._eps / 64:
            return None
        total = np.asarray(self.form.error) + scale.dtype.type(error)
        null = whitener[:, :0] if self._normals is None else np.asarray(self._normals)
        return scale, whitener @ whitener.T, null[:, null.any(0)], total


@cached_jit
def _host_form(form: CertifiedForm) -> tuple[Array, Array, Array]:
    whitening = form.certificate.whitening
    whitener = jnp.where(form.span.active & whitening.valid, scaled_transform(whitening), 0)
    growth = jnp.where(whitening.valid, amplification(whitening, whitener), jnp.inf)
    return whitening.scale, whitener, growth


@cached_jit
def _read_dense(form: CertifiedForm, normals: Array | None, rows: Array, eps: Array) -> BlockScores:
    scores, error = score(rows, form.span.active, form.certificate.whitening, eps)
    squares = jnp.zeros_like(scores[:1]) if normals is None else squared_distances(rows, normals)
    return _summarised(form.span, scores, squares, error)


@cached_jit
def _summarised(span: Span, scores: Array, squares: Array, error: Array) -> BlockScores:
    outside = is_outside(squares, span) | jnp.isnan(scores)
    scores = jnp.where(outside, jnp.inf, scores)
    return BlockScores(scores, scores.max(), error, jnp.sqrt(jnp.where(outside, 0, squares).max()))


def add_block(form: CertifiedForm, scored: BlockScores) -> CertifiedForm:
    """The form with a certificate that covers one more block."""
    span, certificate = form
    peak, error, residual = jax.device_get(scored[1:])
    gap, error = np.maximum(certificate.gap, peak - 1), np.maximum(certificate.error, error)
    residual = np.maximum(span.residual, residual)
    certificate = certificate._replace(gap=gap, error=error)
    return CertifiedForm(span._replace(residual=residual), certificate)


def record_pass(outcome: Outcome | None, form: CertifiedForm, limits: Limits) -> Outcome:
    """The driver's verdict after one more pass, or after the first."""
    if outcome is None:
        infinity = form.gap.dtype.type(np.inf)
        outcome = begin(form._replace(certificate=form.certificate._replace(gap=infinity)), 1)
    return _record(outcome, Judgement(form, None, np.True_, np.True_), limits)


_record = cached_jit(record)


def worthwhile(rows: Any) -> bool:
    """Whether `quadratic_forms` beats writing the rows out and multiplying them."""
    (n, d), counts = rows.shape, np.diff(rows.indptr).astype(float)
    return (counts @ (counts + 1) / 2 + n) * _PAIR_COST < n * d * (d + 64)


def quadratic_forms(rows: Any, scale: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`a' matrix a` for each row `a` of `rows / scale`, in float64, from its pairs of non-zeros."""
    owner = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    columns, ends = rows.indices, rows.indptr[1:][owner]
    with np.errstate(over="ignore", invalid="ignore"):  # such rows are violators, and NaN says so
        values = rows.data / scale.astype(float)[columns]
        partial = values * matrix.diagonal()[columns]
        first, distance = np.arange(len(values)), 1
        while len(first := first[first + distance < ends[first]]):
            second = first + distance
            partial[first] += 2 * values[second] * matrix[columns[first], columns[second]]
            distance += 1
        return np.bincount(owner, values * partial, rows.shape[0])


def squared_norms(rows: Any, transform: np.ndarray) -> np.ndarray:
    """Of each row of `rows @ transform`, for a transform with few columns."""
    image = rows @ transform.astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.einsum("ij,ij->i", image, image)
