"""The margin by which both ellipsoids are scaled, so that rounding cannot break containment.

A bound from the sizes of the columns needs no pass over the rows, and is enough for most input.
Where it would cost too much volume, the rows near the boundary are measured one by one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.factors import Factors
from jaxjohn._core.margins import ROUNDINGS, rounding_margin
from jaxjohn._core.method import Certificate
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import choose, rare_update
from jaxjohn._kernels.flatness import least_units
from jaxjohn._kernels.floats import accurate_matmul, power_of_two, roundoff, sensitivity
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.pseudoinverse import left_inverse, row_scale
from jaxjohn._kernels.rows import block_size, row_scores, safe_max, spread_like, take
from jaxjohn._kernels.span import Span
from jaxjohn._kernels.tracing import while_loop

# With fewer columns, the rows themselves prove little more than the columns' sizes do.
_MANY_COLUMNS = 8
_MOST_BLOCKS = 16  # picking each block reads all scores

# From some rows, their squared lengths in the coordinates of an ellipsoid's unit ball, and a bound
# on the lengths themselves that allows for the rounding to come.
Radii = Callable[[Array], tuple[Array, Array]]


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
    at_hand: bool,
) -> Margin:
    """The margin that rounding, and rows slightly off the span, could need beyond the `best` gap.

    `norms` are the roots of `diag Q`, which bound every row. The rows are read only if the margin
    comes near what is `allowed`, and if they are still `at_hand`.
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
    if not at_hand or len(norms) < _MANY_COLUMNS:
        return Margin(margin, margin)

    def measured(bounded: Margin) -> Margin:
        radius = jnp.sqrt(1 + best.gap + best.error)
        outer = factors.outer[:, : len(span.active)]
        radii = [_outer_radii(A, span, outer)]
        if not isinstance(A, Cloud):
            radii.append(_inner_radii(inner, norms))
        # Twice the margin covers the rounding of the plain product too.
        rough = jnp.sqrt(row_scores(A, whitener)) + 2 * margin * radius
        weights = spread_like(best.weighting.dense(len(A)), A)
        largest, mean_square = _measure(A, rough, weights / weights.sum(), radii)
        excess = jnp.maximum(largest / radius - 1, 0)
        # What is left is a sum of d squares, a few scalar products, and a check through `Q`.
        found = excess + unit * (math.sqrt(len(norms)) + 4) + rounding_margin(unit, spread, 0)
        if isinstance(A, Cloud):
            lost = jnp.where(outer.any(1), 0, jnp.abs(A.rows()).max(0))
            found += _dropped_margin(A, lost, bounds)
        # With exact factors, the weighted mean of the squares is 1. Less is volume that is lost.
        loss = found + jnp.maximum(lax.rsqrt(mean_square) - 1, 0)
        return choose(loss < margin, Margin(found, loss), bounded)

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


def _measure(A: Rows, rough: Array, weights: Array, radii: list[Radii]) -> tuple[Array, Array]:
    """The largest of all `radii`, and the least weighted sum of squares of either ellipsoid.

    The rows with weight are read first. Others follow by their `rough` bounds, while those matter.
    """
    n, d = A.shape
    size = max(block_size(n, d), n // _MOST_BLOCKS)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, largest, sums = state
        picked = selection.largest(waiting, size)
        squares, bounds = map(jnp.stack, zip(*(x(take(A, picked)) for x in radii), strict=True))
        sums += matmul(squares, jnp.where(take(waiting, picked) > 0, take(weights, picked), 0))
        return waiting.at[picked].set(0), jnp.maximum(largest, safe_max(bounds)), sums

    waiting = jnp.where(jnp.isnan(rough) | (weights > 0), jnp.inf, rough)
    start = waiting, jnp.zeros((), A.dtype), jnp.zeros(len(radii), A.dtype)
    _, largest, sums = while_loop(lambda state: (state[0] > state[1]).any(), advance, start)
    return largest, sums.min()


def _outer_radii(A: Rows, span: Span, outer: Array) -> Radii:
    """The length of `y = F^+ x`, for a point's offset `x` and the factor `F` as it is stored.

    Like `contains`, this takes each coordinate in units of the ellipsoid's extent, and refines `y`
    once. Its residual `e = x - F y` is accurate, so all errors in `F` so far are measured. With the
    normal `g = F^+' y`, what may still move `|y|^2 / 2` is, to first order:

    - errors `s` in `x` or in `F y`, by `|g|' s`. `F` is rounded when it is scaled, and `F y` in a
      check. `x` is rounded as input and in each subtraction.
    - other units for the projection onto a flat hull, by `|g| |e|`. Kantorovich's inequality gives
      3/4 of that for units that differ by a factor of up to 2.

    The terms of second order are at most `(|F^+| (|s| + |e|))^2`, in the Frobenius norm.
    """
    unit, tiny = roundoff(A), jnp.finfo(A.dtype).tiny
    lift = int(isinstance(A, Cloud) and A.lifted)
    factor, scale = outer[lift:, lift:], row_scale(outer[lift:, lift:])[:, 0]
    shape, extended = factor / scale[:, None], factor.any(1)
    inverse = jnp.where(extended[:, None], left_inverse(shape, span.active[lift:]), 0)
    roundings = _entry_errors(factor, shape, 2)
    center = outer[1:, 0] / outer[0, 0] if lift else jnp.zeros_like(scale)
    origin = A.offsets()[lift:] if isinstance(A, Cloud) else 0
    # The origin's size is rounded in the points and in the centre. The centre's offset from it is
    # rounded here, and then in a product, two terms of a quotient and a sum.
    fixed = unit * ((2 * origin + 5 * jnp.abs(center)) / scale) + 3 * tiny / scale

    def radii(rows: Array) -> tuple[Array, Array]:
        x = jnp.where(extended, (rows[:, lift:] - rows[:, :1] * center) / scale, 0)
        y = matmul(x, inverse)
        residual = x - accurate_matmul(y, shape.T)
        step = matmul(residual, inverse)
        y, residual = y + step, residual - matmul(step, shape.T)
        normal = matmul(y, inverse.T)
        errors = matmul(jnp.abs(y), roundings.T) + (1 + 3 * lift) * unit * jnp.abs(x) + fixed
        errors = jnp.where(extended, errors, 0)
        first = (jnp.abs(normal) * errors).sum(1) + _length(normal) * _length(residual)
        second = jnp.square(inverse).sum() * jnp.square(_length(errors) + _length(residual))
        squares = jnp.square(y).sum(1) + (jnp.square(rows[:, 0] / outer[0, 0]) if lift else 0)
        return squares, jnp.sqrt(squares + 2 * first + second)

    return radii


def _inner_radii(inner: Array, norms: Array) -> Radii:
    """The length of `y = W' a`, for the inner factor `W` as it is stored.

    The product is accurate. Rounding the input, the scaled `W` and a check's product can each move
    `y` by `u |W|' |a|`, and the first two may also flush their smallest entries to zero.
    """
    scale = jnp.where(norms > 0, power_of_two(norms), 1)
    shape = inner * scale[:, None]
    roundings = _entry_errors(inner, shape, 3)
    flushed = matmul(jnp.finfo(inner.dtype).tiny / scale, jnp.abs(shape))

    def radii(rows: Array) -> tuple[Array, Array]:
        errors = matmul(jnp.abs(rows / scale), roundings) + flushed
        y = accurate_matmul(rows / scale, shape)
        return jnp.square(y).sum(1), _length(jnp.abs(y) + errors)

    return radii


def _entry_errors(stored: Array, scaled: Array, roundings: int) -> Array:
    """The errors of entries that are rounded so often, in the units of `scaled`.

    An entry at the very end of the range may be lost whole.
    """
    lost = jnp.abs(stored) < 2 * jnp.finfo(stored.dtype).tiny
    return jnp.where(lost, 1, roundings * roundoff(stored)) * jnp.abs(scaled)


def _length(rows: Array) -> Array:
    return jnp.sqrt(jnp.square(rows).sum(1))
