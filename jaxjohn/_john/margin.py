"""The margin by which both ellipsoids are scaled, so that rounding cannot break containment.

A bound from the sizes of the columns needs no pass over the rows, and is enough for most input.
Where it would cost too much volume, the rows near the boundary are measured (`radii.py`).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.factors import Factors
from jaxjohn._core.margins import ROUNDINGS, rounding_margin
from jaxjohn._core.method import Certificate
from jaxjohn._john.radii import Measures, measure_all
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import rare_update, tree_where
from jaxjohn._kernels.flatness import least_units
from jaxjohn._kernels.floats import roundoff, sensitivity
from jaxjohn._kernels.rows import row_scores, sharded_like
from jaxjohn._kernels.span import Span

# With fewer columns, the rows themselves prove little more than the columns' sizes do.
MANY_COLUMNS = 8


class Margin(NamedTuple):
    """Both are relative changes of the radius."""

    growth: Array  # that keeps containment
    loss: Array  # the growth, and what the factors' own measured errors have cost besides


def margin_of(
    A: Rows,
    span: Span,
    factors: Factors,
    norms: Array,
    best: Certificate,
    allowed: Array,
    measures: Measures | bool,
) -> Margin:
    """The margin that rounding, and rows slightly off the span, could need beyond the `best` gap.

    `norms` are the roots of `diag Q`, which bound every row. If the margin comes near what is
    `allowed`, the `measures` of the rows replace it. True stands for taking those from `A`, and
    False for having none.
    """
    unit, rank = roundoff(norms), span.active.sum()
    flush = jnp.finfo(norms.dtype).tiny / unit  # smaller numbers may turn into zero
    inner, whitener = factors.inner[:, : len(span.active)], factors.whitener
    reach = jnp.maximum(jnp.abs(inner), jnp.abs(whitener)) + flush
    bounds = jnp.where(norms > 0, norms + flush, 0)
    # Relative changes of `t` in a row's entries move `|a' inner|` by at most `t * spread`.
    spread = sensitivity(reach, bounds)
    # The scores saw a row's step off the span through `whitener`. The inner ellipsoid sees it
    # through `inner`, and the outer one not at all. That step has a length, not a size per entry.
    difference = jnp.maximum(jnp.abs(inner - whitener), jnp.abs(whitener))
    off_span = span.residual * jnp.linalg.norm(bounds[:, None] * difference)
    margin = rounding_margin(unit, spread, ROUNDINGS) + off_span
    if isinstance(A, Cloud):
        # Columns that are all zero take no part. Any other flatness mixes the columns.
        regular = ((norms > 0).sum() == rank) & (span.residual == 0)
        margin += _offset_margin(A, span, factors.outer, reach, bounds, regular)
    if measures is False or len(norms) < MANY_COLUMNS:
        return Margin(margin, margin)

    def measured(bounded: Margin) -> Margin:
        radius, rows = jnp.sqrt(1 + best.gap + best.error), measures
        if not isinstance(rows, Measures):
            scores = row_scores(A, whitener) if best.scores is None else best.scores
            # Twice the margin covers the rounding of the plain product too.
            rough = jnp.sqrt(scores) + 2 * margin * radius
            weights = sharded_like(best.weighting.dense(len(A)), A)
            rows = measure_all(A, span, factors, weights, rough)
        growth = jnp.maximum(rows.radius / radius - 1, 0)
        # What is left is a sum of d squares, a few scalar products, and a check through `Q`.
        growth += unit * (math.sqrt(len(norms)) + 4) + rounding_margin(unit, spread, 0)
        if isinstance(A, Cloud):
            growth += _dropped_margin(A, rows.lost, bounds)
        loss = growth + jnp.maximum(lax.rsqrt(1 - rows.shortfall) - 1, 0)
        return tree_where(loss < margin, Margin(growth, loss), bounded)

    return rare_update(margin > allowed / 2, measured, Margin(margin, margin))


def _offset_margin(
    cloud: Cloud, span: Span, outer: Array, reach: Array, bounds: Array, regular: Array
) -> Array:
    """The points and the centre are each rounded at their own size, from before the shift."""
    error = 2 * roundoff(cloud) * cloud.offsets() + span.residual * least_units(cloud)

    def mixed_in(units: Array) -> Array:
        """Projecting onto a flat hull mixes every coordinate's error into every other."""
        return sensitivity(reach, units) * jnp.linalg.norm(jnp.where(units > 0, error / units, 0))

    # `contains` projects in units of the ellipsoid's extents. One of those is far below its
    # coordinate's bound if the hull took most of that coordinate for noise.
    extents = jnp.linalg.norm(outer[:, cloud.lifted :] / span.scale[:, None], axis=1) * span.scale
    mixed = jnp.maximum(mixed_in(bounds), mixed_in(extents))
    dropped = _dropped_margin(cloud, jnp.where(bounds > 0, 0, span.residual * span.scale), bounds)
    return jnp.where(regular, sensitivity(reach, error), mixed + dropped)


def _dropped_margin(cloud: Cloud, lost: Array, bounds: Array) -> Array:
    """What coordinates with no extent have `lost` can only be measured against the others."""
    lost, longest = lost.max(), bounds[cloud.lifted :].max()
    return jnp.where(lost > 0, lost / jnp.maximum(longest, lost), 0)
