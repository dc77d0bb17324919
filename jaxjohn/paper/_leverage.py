"""Leverage scores, exact and approximate.

The public functions come first. The exact scores use the same whitening and scoring as a
certificate does. The approximate ones replace the rows by a subspace embedding to find `Q`, and
sketch the norms.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Field, Given, Static, arguments, limits, padding, run, tables
from jaxjohn._calls.arrays import DOUBLE, SINGLE, MatrixLike, needs_double, real_matrix
from jaxjohn._calls.runtime import is_local, is_traced
from jaxjohn._core.certificate import certify
from jaxjohn._core.implicit import constant, with_model
from jaxjohn._core.method import Problem
from jaxjohn._kernels import selection
from jaxjohn._kernels.control import rare_cond
from jaxjohn._kernels.flatness import flat_tolerance
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite, as_array, row_scores, take
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.span import Span, find_span, own_columns
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import (
    Whitening,
    amplification,
    scaled_transform,
    transform,
    whiten,
    whitener_of,
)
from jaxjohn._sparse.leverage import sparse_leverage
from jaxjohn.paper._sketches import count_sketch, gaussian_sketch, orthonormal_columns

_PER_ROW = Field(axis=0)
_EFFORT = 1 / 2
_FAILURE_PROBABILITY = 1e-3
# Reading all rows once takes as long as multiplying them by this many columns.
_READ_COLUMNS = 48


def leverage_scores(A: MatrixLike, *, at: MatrixLike | None = None) -> Array:
    """The leverage `a_i' (A'A)^+ a_i` of each row: numbers in [0, 1] that sum to the rank.

    They do not depend on the columns' units, and are differentiable where the rank is constant.
    If `A` holds NaN or infinity, all of them are NaN. Outside a trace that warns, and names a row.

    With `at`, the result is `b' (A'A)^+ b` for each of its rows `b`. That is the variance of a
    least-squares prediction at `b`, in units of the noise's variance. In a network it is the
    resistance between two nodes, for `b = e_i - e_j`. It is infinite if `b` is off the row space.

    Outside a trace, `A` may be a SciPy sparse matrix. The scores are then a NumPy array in float64,
    from a sparse factor of `A'A`. That squares the condition number, so a warning says if they may
    be off by more than 1e-6 of their size. They are NaN if nothing can be resolved. The edges of a
    network are solved without squaring, so their strengths may span 200 orders.

    Args:
        A: the rows, of shape (n, d).
        at: other rows to score, of shape (m, d), dense or sparse.

    Returns:
        The scores, of shape (n,), or (m,) with `at`.

    >>> import jaxjohn
    >>> print(jaxjohn.leverage_scores([[1, 0], [1, 0], [0, 5]]).round(2))
    [0.5 0.5 1. ]
    >>> print(jaxjohn.leverage_scores([[1, 0], [1, 0]], at=[[2, 0], [0, 1]]).round(2))
    [ 2. inf]
    """
    if at is not None:
        return _scores_at(A, at)
    if scipy.sparse.issparse(A):
        return sparse_leverage(A)
    rows = arguments.matrix(A, "A", square=False)
    scores = run_pass(_leverage, rows)
    arguments.warn_unless_finite(scores, A=rows.value)
    return scores


def _scores_at(A: Any, at: Any) -> Array:
    """Check the arguments of `leverage_scores(A, at=at)`, and call the dense or sparse solver."""
    rows = Given(A) if scipy.sparse.issparse(A) else arguments.matrix(A, "A", square=False)
    at, d = tables.aligned(at, "at", None, rows.labels[1]), rows.value.shape[-1]
    B = at if scipy.sparse.issparse(at) else arguments.matrix(at, "at", square=False).value
    if B.ndim != 2 or B.shape[1] != d or not B.shape[0]:
        raise ValueError(f"at must have shape (m, {d}) with m >= 1, like rows of A, got {B.shape}.")
    m, roundoff = B.shape[0], float(np.finfo(DOUBLE if needs_double(B, []) else SINGLE).eps) / 2
    if scipy.sparse.issparse(A):
        return sparse_leverage(A, B, roundoff)
    if scipy.sparse.issparse(B):
        limits.reserve(B.dtype.itemsize * m * d)
        B = real_matrix(B, "at").toarray()
    if is_local(rows.value, B) and padding.is_padded(B):  # so that a new m compiles nothing
        B = padding.pad(padding.on_host_if_small(B), padding.shared_size(m, d, _EFFORT), 0, B.dtype)
    args = rows, Given(B, name="at"), Static(roundoff)
    scores = run_pass(_leverage_at, *args, returns=Field(axis=0, shape=(m,)))
    arguments.warn_unless_finite(scores, A=rows.value, at=B)
    return scores


def approx_leverage_scores(A: ArrayLike, key: Array, *, eps: float = 0.5) -> Array:
    """Leverage scores that are all within a factor `1 +- eps`, with high probability.

    Sketching pays only for hundreds of columns, many more rows and a loose `eps`. Elsewhere the
    scores are exact.

    Args:
        A: the rows, of shape (n, d).
        key: a PRNG key for the sketch.
        eps: the relative error to allow. It decides the sizes of arrays, so it cannot be traced.

    Returns:
        The scores, of shape (n,).

    >>> import jax, jaxjohn
    >>> print(jaxjohn.approx_leverage_scores([[1, 0], [1, 0], [0, 5]], jax.random.key(0)).round(2))
    [0.5 0.5 1. ]
    """
    rows, key = arguments.matrix(A, "A", square=False), arguments.key(key, "approx_leverage_scores")
    if is_traced(eps):
        raise TypeError("eps must be a concrete number here, because it decides array sizes.")
    if eps is None or not (eps := arguments.tolerance(eps)) <= 1:
        raise ValueError(f"eps must be above 0 and at most 1, got {eps}.")
    scores = run_pass(_leverage, rows, Static(max(eps, 1e-6)), key)
    arguments.warn_unless_finite(scores, A=rows.value)
    return scores


def run_pass(function: Any, *args: Any, returns: Field = _PER_ROW) -> Any:
    """Call `run` for a function that only reads its rows once or twice."""
    return run(function, *args, returns=returns, effort=_EFFORT)


class _Scores(NamedTuple):
    scores: Array


@on_any_mesh
def _leverage(A: Array, eps: float | None = None, key: Any = None) -> Array:
    """Return exact scores, or with `eps` approximate ones. Both have the exact ones' derivative."""
    if eps is None:
        scores = exact_leverage(constant(A), find_span(constant(A), jnp.uint32(0)))
    else:
        scores = approximate_leverage(constant(A), key, eps)
    return with_model(_model, (A, None), _Scores(scores), "scores").scores


@on_any_mesh
def _leverage_at(A: Array, B: Array, roundoff: float) -> Array:
    scores = scores_at(constant(A), constant(B), find_span(constant(A), jnp.uint32(0)), roundoff)
    return with_model(_model, (A, B), _Scores(scores), "scores").scores


def _model(data: tuple[Array, Array | None], answer: _Scores) -> dict[str, Array]:
    """Write the scores as a smooth function of the rows, for the derivative rule.

    Leverage is the same in any basis, so a fixed and well-conditioned one is used.
    """
    A, B = data
    fixed, ones = constant(A), jnp.ones_like(A[:, 0])
    span, whitener, _ = factor_quadratic(fixed, ones, find_span(fixed, jnp.uint32(0)))
    # These masks stop NaN from a failed problem or an infinite score on its way back to the input.
    valid = all_finite(whitener)
    finite = valid & jnp.isfinite(answer.scores)

    def whitened(rows: Array, live: Array) -> Array:
        own = jnp.where(live, as_array(own_columns(rows, span)), 0)
        return matmul(own, jnp.where(valid, whitener, 0))

    rows = whitened(A, valid)
    scored = rows if B is None else whitened(B, finite[:, None])
    scores = row_scores(scored, whitener_of(rows, ones, span.active & valid))
    return {"scores": jnp.where(finite, scores, jnp.nan)}


class FactoredQuadratic(NamedTuple):
    """The whitener of `Q = A' W A`, and the rows' scores under it."""

    span: Span
    whitener: Array  # (k, k), for the span's columns
    scores: Array  # `a' Q^-1 a`; all NaN if the input is not finite or `Q` misses a direction


def factor_quadratic(A: Array, weights: Array, span: Span) -> FactoredQuadratic:
    """Factor `A' diag(weights) A` and score all rows exactly. The weights may have any sum."""
    rows = own_columns(A, span)
    eps = jnp.asarray(min(4096 * roundoff(A), 1e-4), A.dtype)
    problem = Problem(rows, span.active, span.anchors, eps, jnp.uint32(0))
    certificate, scores = certify(problem, dense_weighting(weights), eps)
    rank = span.active.sum(dtype=A.dtype)
    share = jnp.where(rank > 0, rank / weights.sum(), 0)
    valid = jnp.isfinite(certificate.gap) & (rows is A or all_finite(A))
    whitener = transform(certificate.whitening, span.active) * jnp.sqrt(share)
    whitener, scores = (jnp.where(valid, x, jnp.nan) for x in (whitener, scores * share))
    return FactoredQuadratic(span, whitener, scores)


def exact_leverage(A: Array, span: Span) -> Array:
    return jnp.minimum(factor_quadratic(A, jnp.ones(len(A), A.dtype), span).scores, 1)


def scores_at(A: Array, B: Array, span: Span, given_roundoff: float) -> Array:
    """Return `b' (A'A)^+ b` for each row `b` of `B`, or infinity if `b` is off the row space.

    `given_roundoff` is that of the dtype in which the caller held `B`.
    """
    whitener = factor_quadratic(A, jnp.ones(len(A), A.dtype), span).whitener
    scores = row_scores(own_columns(B, span), whitener)
    off = rare_cond(
        span.active.sum() < A.shape[1],
        lambda: _off_row_space(A, B, span, scores, given_roundoff),
        lambda: jnp.zeros(len(B), bool),
    )
    valid = all_finite(whitener) & jnp.isfinite(B).all(1)
    return jnp.where(valid, jnp.where(off, jnp.inf, scores), jnp.nan)


def _off_row_space(A: Array, B: Array, span: Span, scores: Array, given_roundoff: float) -> Array:
    """Tell which rows of `B` lie off the row space of `A`, by more than rounding explains.

    Each dependent column of `A` gives a vector `x` with `A x = 0` up to rounding. A row `b = A'y`
    in the row space has the score `|y|^2`, so `|b'x| <= |y| |A x|`, up to the rounding of `b`
    itself. A small row may also miss by as much as a row of `A` does, provided that half of its
    digits are still right.
    """
    tolerance = max(flat_tolerance(A, A.shape[1]), 16 * given_roundoff)

    def misses_and_terms(rows: Array) -> tuple[Array, Array]:
        rows = rows / span.scale
        own = rows[:, span.columns]
        terms = jnp.abs(rows) + matmul(jnp.abs(own), jnp.abs(span.expansion))
        return jnp.abs(rows - matmul(own, span.expansion)), terms

    (residuals, sizes), (misses, terms) = misses_and_terms(A), misses_and_terms(B)
    norms = jnp.linalg.norm(residuals + roundoff(A) * sizes, axis=0)
    inherited = 2 * jnp.sqrt(scores)[:, None] * norms + tolerance * terms
    usual = jnp.minimum(2 * residuals.max(0), math.sqrt(tolerance) * terms)
    return (misses > inherited + usual).any(1)


class _SketchSizes(NamedTuple):
    buckets: int  # the number of rows in the embedding
    heavy: int  # the number of rows that are kept as they are, beside the embedding
    width: int  # the number of columns in the final sketch


def approximate_leverage(A: Array, key: Array, eps: float) -> Array:
    """Return scores within the factor `1 +- eps`, or exact ones where those cost no more.

    A subspace embedding gives `Q`, and a sketch of its whitener gives the norms.
    """
    (n, d), span = A.shape, find_span(A, selection.seed_from(key))
    plan = _plan(n, d, eps)
    # Both costs are in columns of a product with all rows.
    sketched_cost = plan.width + 4 * _READ_COLUMNS + 2 * d * (plan.buckets + plan.heavy + 6 * d) / n
    if sketched_cost > 0.8 * (2 * d + _READ_COLUMNS):
        return exact_leverage(A, span)

    heavy_key, embedding_key, sketch_key = jax.random.split(key, 3)
    heavy = _heavy_rows(A, span, heavy_key, plan.heavy)
    light = jnp.ones(n, bool).at[heavy].set(False)
    whitening = _whitening_of(count_sketch(A, light, embedding_key, plan.buckets), A, heavy, span)
    columns = orthonormal_columns(A, sketch_key, plan.width)
    sketch = matmul(transform(whitening, span.active), columns)
    # Inverting an embedding inflates light rows by 1 / (1 - d / buckets). Split the difference.
    scores = row_scores(A, sketch) * (d / plan.width * (1 - d / plan.buckets / 2))

    whitener = jnp.where(span.active, scaled_transform(whitening), 0)
    error = roundoff(A) * amplification(whitening, whitener)
    trusted = whitening.valid & (error < eps / 16) & jnp.isfinite(scores.sum())
    return rare_cond(~trusted, lambda: exact_leverage(A, span), lambda: jnp.minimum(scores, 1))


def _plan(n: int, d: int, eps: float) -> _SketchSizes:
    """Choose the sizes of the embedding and of the sketch, so that they share the error `eps`.

    The embedding gets a bias of `eps / 8` and a spread of `eps / 4`, and the sketch gets the rest.
    """
    exponent = math.log(2 * n / _FAILURE_PROBABILITY)
    buckets = math.ceil(max(8 * d / eps, 64 * exponent / eps**2))
    spread = eps * math.sqrt((7 / 8) ** 2 - (1 / 4) ** 2)
    width = next(k for k in range(1, d + 1) if _tail_exponent(k / d, 1 + spread) * d >= exponent)
    return _SketchSizes(buckets, math.ceil(4 * d / eps), width)


def _tail_exponent(share: float, ratio: float) -> float:
    """Bound the chance that a random projection overestimates a squared length by `ratio`.

    If it projects on the `share` of d axes, that chance is at most `exp(-d * result)`. The bound is
    Dasgupta and Gupta's. Underestimating by as much is less likely.
    """
    if share * ratio >= 1:
        return math.inf
    rest = (1 - share * ratio) / (1 - share)
    return -(share * math.log(ratio) + (1 - share) * math.log(rest)) / 2


def _heavy_rows(A: Array, span: Span, key: Array, count: int) -> Array:
    """Return the `count` rows of highest leverage, by a crude estimate.

    They are kept out of the embedding, where two in one bucket would hide each other.
    """
    embedding_key, sketch_key = jax.random.split(key)
    buckets = count_sketch(A, jnp.ones(len(A), bool), embedding_key, 4 * A.shape[1])
    whitener = transform(_whitening_of(buckets, A, span.anchors, span), span.active)
    return selection.largest(row_scores(A, gaussian_sketch(whitener, sketch_key, 16)), count)


def _whitening_of(buckets: Array, A: Array, whole: Array, span: Span) -> Whitening:
    """Return the whitening of the embedded rows `buckets`, with the rows `A[whole]` added."""
    rows = jnp.concatenate([buckets, take(A, whole)])
    return whiten(rows, dense_weighting(jnp.ones(len(rows), A.dtype)), span.active, 1e-3)
