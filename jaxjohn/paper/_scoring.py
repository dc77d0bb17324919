"""Leverage scores, from the same whitening and scoring as a certificate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.certificate import certify
from jaxjohn._core.method import Problem
from jaxjohn._kernels import selection
from jaxjohn._kernels.control import rare_cond
from jaxjohn._kernels.flatness import flat_tolerance
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite, row_scores, take
from jaxjohn._kernels.span import Span, find_span, own_columns
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import Whitening, amplification, scaled_transform, transform, whiten
from jaxjohn.paper._sketches import count_sketch, gaussian_sketch, orthonormal_columns

_FAILURE_PROBABILITY = 1e-3
# What one read of the rows costs, in columns of a product with them.
_READ_COLUMNS = 48


class FactoredQuadratic(NamedTuple):
    """`Q = A' W A`, factored."""

    span: Span
    whitener: Array  # (k, k), for the span's columns
    scores: Array  # `a' Q^-1 a`; all NaN if the input is not finite or `Q` misses a direction


def factor_quadratic(A: Array, weights: Array, span: Span) -> FactoredQuadratic:
    """Exact scores under `weights` of any sum."""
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
    """`b' (A'A)^+ b` for each row of `B`, whose entries have the `given_roundoff`."""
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
    """Each dependent column gives a vector `x` with `A x = 0` but for rounding.

    A row `b = A'y` has `|y|^2` as its score, so `|b'x| <= |y| |A x|` but for its own rounding. A
    small row may also miss by as much as a row of `A` does, if that leaves it half its digits.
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
    buckets: int  # of the embedding
    heavy: int  # rows kept whole beside them
    width: int  # of the final sketch


def approximate_leverage(A: Array, key: Array, eps: float) -> Array:
    """Scores within `1 +- eps`: a subspace embedding gives `Q`, and a sketch gives the norms."""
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
    """Give the embedding a bias of eps / 8 and a spread of eps / 4, and the sketch the rest."""
    exponent = math.log(2 * n / _FAILURE_PROBABILITY)
    buckets = math.ceil(max(8 * d / eps, 64 * exponent / eps**2))
    spread = eps * math.sqrt((7 / 8) ** 2 - (1 / 4) ** 2)
    width = next(k for k in range(1, d + 1) if _tail_exponent(k / d, 1 + spread) * d >= exponent)
    return _SketchSizes(buckets, math.ceil(4 * d / eps), width)


def _tail_exponent(share: float, ratio: float) -> float:
    """A projection on `share` of d axes overshoots by `ratio` with probability `exp(-d * this)`.

    The bound is Dasgupta and Gupta's. Undershooting by as much is less likely.
    """
    if share * ratio >= 1:
        return math.inf
    rest = (1 - share * ratio) / (1 - share)
    return -(share * math.log(ratio) + (1 - share) * math.log(rest)) / 2


def _heavy_rows(A: Array, span: Span, key: Array, count: int) -> Array:
    """The rows of highest leverage by a crude estimate. Two in one bucket would hide each other."""
    embedding_key, sketch_key = jax.random.split(key)
    buckets = count_sketch(A, jnp.ones(len(A), bool), embedding_key, 4 * A.shape[1])
    whitener = transform(_whitening_of(buckets, A, span.anchors, span), span.active)
    return selection.largest(row_scores(A, gaussian_sketch(whitener, sketch_key, 16)), count)


def _whitening_of(buckets: Array, A: Array, whole: Array, span: Span) -> Whitening:
    rows = jnp.concatenate([buckets, take(A, whole)])
    return whiten(rows, dense_weighting(jnp.ones(len(rows), A.dtype)), span.active, 1e-3)
