"""The gap of a design, over all rows, with a bound on its own rounding error."""

import math

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.method import Certificate, Problem
from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import branch
from jaxjohn._kernels.floats import extra_bits, roundoff
from jaxjohn._kernels.weightings import Design
from jaxjohn._kernels.whitening import Frame, amplification, scaled_transform, straighten, whiten


def certify(problem: Problem, design: Design, eps: Array) -> tuple[Certificate, Array]:
    """The design's certificate, and every row's score `a' Q^-1 a` under it."""
    rows, active = problem.rows, problem.active
    total = design.weights.sum()
    share = active.sum(dtype=rows.dtype) / jnp.where(total > 0, total, 1)
    design = design._replace(weights=design.weights * share)
    frame = whiten(rows, design, active, frame_accuracy(rows, eps))
    scores, error = score(rows, active, frame, eps)
    gap = jnp.where(frame.valid, jnp.maximum(kernels.peak(scores) - 1, 0), jnp.inf)
    return Certificate(design, frame, gap, error), scores


def frame_accuracy(rows: Rows, eps: Array) -> Array:
    return jnp.minimum(eps / 64, roundoff(rows) ** (2 / 3))


def score(rows: Rows, active: Array, frame: Frame, eps: Array) -> tuple[Array, Array]:
    """All scores, and the rounding error of one that is near 1."""
    unit, tiny = roundoff(rows), jnp.finfo(rows.dtype).tiny
    # A singular design has no scores. The rows' sizes are the next best guide for a method.
    identity = jnp.eye(len(active), dtype=rows.dtype)
    whitener = jnp.where(active, jnp.where(frame.valid, scaled_transform(frame), identity), 0)
    spread = amplification(frame, whitener)
    floor = 2 * unit * math.sqrt(len(active))
    thin = frame.refined & (unit * spread > jnp.maximum(eps / 16, 4 * floor))
    error = jnp.where(thin, unit * spread * 2.0 ** -extra_bits(rows) + floor, unit * spread)
    # Entries below `tiny` are read as zero, which counts if a whole column is nearly that small.
    magnitudes = jnp.where(active, frame.scale, 1)
    error += spread * jnp.maximum(tiny / magnitudes.min() - unit, 0)

    # Folding the scale into the whitener saves a pass, unless the result would leave the range.
    extreme = ((magnitudes < tiny / unit**2) | (magnitudes > unit**2 / tiny)).any()
    scores = branch(
        frame.valid & (thin | extreme),
        lambda: _careful_scores(rows, active, frame),
        lambda: kernels.scores(rows, whitener / frame.scale[:, None]),
    )
    return scores, error


def _careful_scores(rows: Rows, active: Array, frame: Frame) -> Array:
    """Scores that stay accurate for a thin ellipsoid, at four times the cost."""
    fine = jnp.where(active, frame.fine, 0)
    return kernels.map_blocks(lambda block: kernels.scores(straighten(frame, block), fine), rows)
