"""Score the blocks of a stream under a quadratic form, and gather a certificate for all rows.

Dense blocks are scored on the device. Very sparse ones are scored on the host from their non-zeros,
without writing out the zeros.
"""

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
    """The form `a' Q^-1 a` on the span of some rows, with its gap over the rows seen so far."""

    span: Span
    certificate: Certificate

    @property
    def gap(self) -> Array:
        return self.certificate.gap

    @property
    def error(self) -> Array:
        return self.certificate.error


def form_of(span: Span, certificate: Certificate) -> CertifiedForm:
    """Return the form of a certificate, with the same shapes whatever rows it came from.

    The weights are dropped, since their length would make every new size of pool compile again.
    """
    whitening = certificate.whitening
    if whitening.coarse is None:  # forms from lean and full programs must be alike
        identity = jnp.eye(len(span.active), dtype=span.scale.dtype)
        certificate = certificate._replace(whitening=whitening._replace(coarse=identity))
    empty = Weighting(*(x[:0] for x in certificate.weighting))
    span = span._replace(anchors=span.anchors[:0])
    return CertifiedForm(span, certificate._replace(weighting=empty))


class BlockScores(NamedTuple):
    """The scores of one block's rows under a form, their maximum and their rounding error."""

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
        """The column scales, `Q^-1`, the span's normals and the scores' error, on the host.

        Forming `Q^-1` squares the condition number. So this is None for an ellipsoid that is too
        thin, whose blocks are then scored as dense rows.
        """
        scale, whitener, growth = jax.device_get(_host_form(self.form))
        error, whitener = np.finfo(float).eps * float(growth) ** 2, whitener.astype(float)
        if not error <= self._eps / 64:
            return None
        total = np.asarray(self.form.error) + scale.dtype.type(error)
        null = whitener[:, :0] if self._normals is None else np.asarray(self._normals)
        return scale, whitener @ whitener.T, null[:, null.any(0)], total


@cached_jit
def _host_form(form: CertifiedForm) -> tuple[Array, Array, Array]:
    """Return the form's column scales, its whitener, and how much that magnifies rounding."""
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
    """Collect a block's scores. A row whose squared distance from the span is large gets inf."""
    outside = is_outside(squares, span) | jnp.isnan(scores)
    scores = jnp.where(outside, jnp.inf, scores)
    return BlockScores(scores, scores.max(), error, jnp.sqrt(jnp.where(outside, 0, squares).max()))


def add_block(form: CertifiedForm, scored: BlockScores) -> CertifiedForm:
    """Return `form` with its gap, error and residual raised to cover one more scored block."""
    span, certificate = form
    peak, error, residual = jax.device_get(scored[1:])
    gap, error = np.maximum(certificate.gap, peak - 1), np.maximum(certificate.error, error)
    residual = np.maximum(span.residual, residual)
    certificate = certificate._replace(gap=gap, error=error)
    return CertifiedForm(span._replace(residual=residual), certificate)


def record_pass(outcome: Outcome | None, form: CertifiedForm, limits: Limits) -> Outcome:
    """Record a finished pass as one step of the driver's loop, which sets the status.

    `outcome` is None for the first pass.
    """
    if outcome is None:
        infinity = form.gap.dtype.type(np.inf)
        outcome = begin(form._replace(certificate=form.certificate._replace(gap=infinity)), 1)
    return _record(outcome, Judgement(form, None, np.True_, np.True_), limits)


_record = cached_jit(record)


def worthwhile(rows: Any) -> bool:
    """Return whether `quadratic_forms` scores these CSR rows faster than a dense product."""
    (n, d), counts = rows.shape, np.diff(rows.indptr).astype(float)
    return (counts @ (counts + 1) / 2 + n) * _PAIR_COST < n * d * (d + 64)


def quadratic_forms(rows: Any, scale: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return `a' matrix a` in float64 for each row `a` of the CSR matrix `rows / scale`.

    Only pairs of non-zeros are read: first the neighbours within each row, then those two apart,
    and so on.
    """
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
    """Return the squared norm of each row of `rows @ transform`, in float64."""
    image = rows @ transform.astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.einsum("ij,ij->i", image, image)
