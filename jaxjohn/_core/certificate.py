"""The gap of a weighting, over all rows, with a bound on its own rounding error."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._core.method import Certificate, Problem
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import rare_cond
from jaxjohn._kernels.floats import extra_bits, roundoff, sensitivity
from jaxjohn._kernels.linalg import diagonal, matmul
from jaxjohn._kernels.rows import map_blocks, row_scores, safe_max
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import Whitening, amplification, scaled_transform, whiten


def certify(problem: Problem, weighting: Weighting, eps: Array) -> tuple[Certificate, Array]:
    """The weighting's certificate, and every row's score `a' Q^-1 a` under it."""
    rows, active = problem.rows, problem.active
    total = weighting.weights.sum()
    share = active.sum(dtype=rows.dtype) / jnp.where(total > 0, total, 1)
    weighting = weighting._replace(weights=weighting.weights * share)
    whitening = whiten(rows, weighting, active, whitening_accuracy(rows, eps))
    scores, error = score(rows, active, whitening, eps)
    gap = jnp.where(whitening.valid, jnp.maximum(safe_max(scores) - 1, 0), jnp.inf)
    return Certificate(weighting, whitening, gap, error), scores


def whitening_accuracy(rows: Rows, eps: Array) -> Array:
    return jnp.minimum(eps / 64, roundoff(rows) ** (2 / 3))


def score(rows: Rows, active: Array, whitening: Whitening, eps: Array) -> tuple[Array, Array]:
    """All scores, and the rounding error of one that is near 1.

    For the roundoff `u`, a plain product errs by `u * amplification`. A split one divides that by
    `2^extra_bits`, and leaves the error `2 u sqrt(d)` of the sum of squares.
    """
    unit, tiny = roundoff(rows), jnp.finfo(rows.dtype).tiny
    # A singular weighting has no scores. The rows' sizes are the next best guide for a method.
    identity = jnp.eye(len(active), dtype=rows.dtype)
    whitener = jnp.where(whitening.valid, scaled_transform(whitening), identity)
    whitener = jnp.where(active, whitener, 0)
    error = unit * amplification(whitening, whitener)
    floor = 2 * unit * math.sqrt(len(active))
    thin = whitening.refined & (error > jnp.maximum(eps / 16, 4 * floor))

    def split() -> tuple[Array, Array]:
        scores, size, flushed = _split_scores(rows, active, whitening, whitener)
        smaller = error * size * 2.0 ** -extra_bits(rows) + floor
        return scores, jnp.where(thin, smaller, error) + flushed

    # Folding the scale into the whitener saves a pass, unless the result would leave the range.
    magnitudes = jnp.where(active, whitening.scale, 1)
    extreme = ((magnitudes < tiny / unit**2) | (magnitudes > unit**2 / tiny)).any()
    scores, bound = rare_cond(
        whitening.valid & (thin | extreme),
        split,
        lambda: (row_scores(rows, whitener / whitening.scale[:, None]), error),
    )
    # Else XLA may merge a sum of the scores into their own sums, and store every square for it.
    return lax.optimization_barrier(scores), bound


def _split_scores(
    rows: Rows, active: Array, whitening: Whitening, whitener: Array
) -> tuple[Array, Array, Array]:
    """Scores that stay accurate for a thin ellipsoid, at five times the cost, and two bounds.

    The first is the largest `|a_j| / sqrt(Q_jj)`, which `amplification` takes to be 1. With many
    columns it is far less. The second is the error from entries `f` below `tiny`, which are read as
    zero: `2 f'|Q^-1 a| + f' Q^-1 f`. Both are for rows that are scaled to score at most 1.
    """
    fine = jnp.where(active, whitening.fine, 0)
    split = whitening._replace(refined=np.True_)  # spares a branch, and `I` splits exactly
    norms = jnp.where(active, jnp.sqrt(diagonal(whitening.gram)), jnp.inf)
    least = jnp.where(active, jnp.finfo(rows.dtype).tiny / whitening.scale, 0)

    def per_row(block: Array) -> Array:
        white = matmul(split.straighten(block), fine)
        scores = jnp.square(white).sum(1)
        size = (jnp.abs(block / whitening.scale) / norms).max(1)
        flushed = (jnp.where(block == 0, least, 0) * jnp.abs(matmul(white, whitener.T))).sum(1)
        bounds = jnp.stack([size, flushed], 1) * lax.rsqrt(jnp.maximum(scores, 1))[:, None]
        return jnp.concatenate([scores[:, None], jnp.where(bounds > 0, bounds, 0)], 1)

    found = map_blocks(per_row, rows)
    size, flushed = found[:, 1:].max(0)
    return found[:, 0], jnp.minimum(size, 1), 2 * flushed + sensitivity(whitener, least) ** 2
