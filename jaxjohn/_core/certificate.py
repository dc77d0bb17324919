"""The gap of a weighting, over all rows, with a bound on its own rounding error."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._core.method import Certificate, Problem
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import rare_cond
from jaxjohn._kernels.floats import extra_bits, roundoff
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
    spread = amplification(whitening, whitener)
    floor = 2 * unit * math.sqrt(len(active))
    thin = whitening.refined & (unit * spread > jnp.maximum(eps / 16, 4 * floor))
    error = jnp.where(thin, unit * spread * 2.0 ** -extra_bits(rows) + floor, unit * spread)
    # Entries below `tiny` are read as zero, which counts if a whole column is nearly that small.
    magnitudes = jnp.where(active, whitening.scale, 1)
    error += spread * jnp.maximum(tiny / magnitudes.min() - unit, 0)

    # Folding the scale into the whitener saves a pass, unless the result would leave the range.
    extreme = ((magnitudes < tiny / unit**2) | (magnitudes > unit**2 / tiny)).any()
    scores = rare_cond(
        whitening.valid & (thin | extreme),
        lambda: _split_scores(rows, active, whitening),
        lambda: row_scores(rows, whitener / whitening.scale[:, None]),
    )
    # Else XLA may merge a sum of the scores into their own sums, and store every square for it.
    return lax.optimization_barrier(scores), error


def _split_scores(rows: Rows, active: Array, whitening: Whitening) -> Array:
    """Scores that stay accurate for a thin ellipsoid, at four times the cost."""
    fine = jnp.where(active, whitening.fine, 0)
    split = whitening._replace(refined=np.True_)  # spares a branch, and `I` splits exactly
    return map_blocks(lambda block: row_scores(split.straighten(block), fine), rows)
