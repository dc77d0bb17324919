"""The margin by which both ellipsoids are scaled, so that rounding cannot break containment.

A bound from the sizes of the columns needs no pass over the rows, and is enough for most input.
Where it would cost too much volume, the rows near the boundary are measured against the factors as
they are stored. The errors made so far then need no bound, and only the roundings still to come do.
Read `margin_of` first.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.factors import Factors
from jaxjohn._core.margins import ROUNDINGS, rounding_margin
from jaxjohn._core.method import Certificate
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import rare_update, tree_where
from jaxjohn._kernels.flatness import least_units
from jaxjohn._kernels.floats import accurate_matmul, roundoff, sensitivity
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.pseudoinverse import left_inverse, row_scale
from jaxjohn._kernels.reductions import joint_reduce
from jaxjohn._kernels.rows import as_array, map_blocks, row_scores, safe_max, sharded_like, take
from jaxjohn._kernels.span import Span

# A function that measures rows in the coordinates where an ellipsoid is the unit ball. It returns
# their squared lengths, and upper bounds on the lengths that allow for the rounding still to come.
Radii = Callable[[Array], tuple[Array, Array]]
# With fewer columns, measuring the rows gives hardly a smaller margin than the bound does.
MANY_COLUMNS = 8


class Measures(NamedTuple):
    """What measuring some rows has shown about the factors.

    The measures of two sets of rows combine by taking the maximum of each field.
    """

    radius: Array  # a bound on any row's length, where either ellipsoid is the unit ball
    shortfall: Array  # 1 less the weighted mean of the squared lengths; 0 for exact factors
    lost: Array  # the largest entry in a coordinate in which the outer ellipsoid has no extent


def measure_all(A: Rows, span: Span, factors: Factors, weights: Array, rough: Array) -> Measures:
    """Measure every row that can matter: those with `weights`, and those that may lie farthest out.

    `rough` holds a cheap upper bound on each row's length. Rows are measured in falling order of
    it, until no bound that is left exceeds the largest length found.
    """
    radii = _both_radii(A, span, factors)

    def add(old: tuple[Array, Array], picked: Array, fresh: Array) -> tuple[Any, Array]:
        squares, bounds = radii(take(A, picked))
        largest = jnp.maximum(old[0], safe_max(bounds))
        sums = old[1] + matmul(squares, jnp.where(fresh, take(weights, picked), 0))
        return (largest, sums), largest

    start = jnp.zeros((), A.dtype), jnp.zeros(1 if isinstance(A, Cloud) else 2, A.dtype)
    bounds = jnp.where(weights > 0, jnp.inf, rough)
    largest, sums = selection.read_highest(add, start, selection.highest_block(A), bounds)
    return Measures(largest, 1 - sums.min() / weights.sum(), _lost(as_array(A), factors))


def _measure_inside(A: Rows, span: Span, factors: Factors, inside: Array, rough: Array) -> Measures:
    """Measure the rows of a soft problem that must be `inside`.

    Their weighted mean is not 1, so it shows no shortfall. The gap's own error covers that.
    """
    assert isinstance(A, Cloud)
    inside = inside if A.mask is None else inside & A.mask
    cloud, zeros = dataclasses.replace(A, mask=inside), jnp.zeros_like(rough)
    found = measure_all(cloud, span, factors, zeros, jnp.where(inside, rough, 0))
    return found._replace(shortfall=jnp.zeros_like(found.shortfall))


def measure_block(like: Rows, span: Span, factors: Factors, rows: Array, scores: Array) -> Measures:
    """Measure one block of a stream's `rows`. `like` gives the stream's width and origin.

    The weights are not known here, so the shortfall is bounded instead. The weighted mean of the
    exact scores is 1, and `scores` are upper bounds on those. So the shortfall is at most the
    largest amount by which a row's squared length is below its score.
    """
    radii = _both_radii(like, span, factors)

    def per_row(part: Array) -> Array:
        squares, bounds = radii(part)
        return jnp.stack([squares.min(0), bounds.max(0)], 1)

    squares, bounds = map_blocks(per_row, rows).T
    return Measures(safe_max(bounds), (scores - squares).max(), _lost(rows, factors))


def _lost(rows: Array, factors: Factors) -> Array:
    """Return the largest entry of `rows` in a coordinate where the outer ellipsoid is flat."""
    return jnp.where(factors.outer.any(1), 0, jnp.abs(rows).max(0)).max()


def _both_radii(A: Rows, span: Span, factors: Factors) -> Radii:
    """Build the `Radii` function of the outer ellipsoid, stacked on that of the inner one.

    A cloud has no inner ellipsoid, so it gets only the first.
    """
    outer, inner = (x[:, : len(span.active)] for x in (factors.outer, factors.inner))
    each = [_outer_radii(A, span, outer)]
    if not isinstance(A, Cloud):
        each.append(_inner_radii(inner, row_scale(outer)[:, 0]))

    def radii(rows: Array) -> tuple[Array, Array]:
        squares, bounds = zip(*(one(rows) for one in each), strict=True)
        return jnp.stack(squares), jnp.stack(bounds)

    return radii


def _outer_radii(A: Rows, span: Span, outer: Array) -> Radii:
    """Build the function that measures `y = F^+ x`, for a point's offset `x` and the factor `F`.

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
    # The part of the error that is the same for all points. A number of the origin's size is
    # rounded twice: in the points and in the centre. The centre's offset from the origin is rounded
    # five times: here, in a product, in both terms of a quotient, and in a sum.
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


def _inner_radii(inner: Array, scale: Array) -> Radii:
    """Build the function that measures `y = W' a`, for a row `a` and the inner factor `W`.

    The product is accurate. Rounding the input, the scaled `W` and a check's product can each move
    `y` by `u |W|' |a|`, and the first two may also flush their smallest entries to zero.
    """
    shape = inner * scale[:, None]
    roundings = _entry_errors(inner, shape, 3)
    flushed = matmul(jnp.finfo(inner.dtype).tiny / scale, jnp.abs(shape))

    def radii(rows: Array) -> tuple[Array, Array]:
        errors = matmul(jnp.abs(rows / scale), roundings) + flushed
        y = accurate_matmul(rows / scale, shape)
        return jnp.square(y).sum(1), _length(jnp.abs(y) + errors)

    return radii


def _entry_errors(stored: Array, scaled: Array, roundings: int) -> Array:
    """Bound the errors of a factor's entries after so many `roundings`, in the units of `scaled`.

    An entry that is `stored` at the very bottom of the dtype's range may be flushed to zero, so its
    error is its whole size.
    """
    lost = jnp.abs(stored) < 2 * jnp.finfo(stored.dtype).tiny
    return jnp.where(lost, 1, roundings * roundoff(stored)) * jnp.abs(scaled)


def _length(rows: Array) -> Array:
    return jnp.sqrt(jnp.square(rows).sum(1))


class Margin(NamedTuple):
    """A margin, as relative changes of the ellipsoids' radius."""

    growth: Array  # by which the radius must change to keep containment
    loss: Array  # the growth, plus the volume that the factors' measured errors have cost


class Leeway(NamedTuple):
    """What a soft problem asks of the margin, in place of containing every row."""

    highest: Array  # the rows that score at most this must be inside
    floor: Array | None  # no half axis may be shorter


def margin_of(
    A: Rows,
    span: Span,
    factors: Factors,
    norms: Array,
    best: Certificate,
    allowed: Array,
    measures: Measures | bool,
    leeway: Leeway | None = None,
) -> Margin:
    """Find the margin for rounding, and for rows slightly off the span, beyond the `best` gap.

    `norms` are the roots of `diag Q`, which bound the entries of every row. If the bound from those
    is more than half of what is `allowed`, measurements of the rows replace it. `measures` holds
    such measurements, or is True to take them from `A`, or False to do without.
    """
    unit, rank = roundoff(norms), span.active.sum()
    flush = jnp.finfo(norms.dtype).tiny / unit  # smaller numbers may turn into zero
    inner, whitener = factors.inner[:, : len(span.active)], factors.whitener
    reach = jnp.maximum(jnp.abs(inner), jnp.abs(whitener)) + flush
    bounds = jnp.where(norms > 0, norms + flush, 0)
    # Relative changes of `t` in a row's entries move `|a' inner|` by at most `t * spread`.
    spread = sensitivity(reach, bounds)
    # A row may lie off the span by `span.residual`. Its score has counted that offset through
    # `whitener`. But the inner ellipsoid counts it through `inner`, and the outer one not at all,
    # so the larger difference is added. The offset is bounded in length, and not entry by entry.
    difference = jnp.maximum(jnp.abs(inner - whitener), jnp.abs(whitener))
    off_span = span.residual * jnp.linalg.norm(bounds[:, None] * difference)
    margin = rounding_margin(unit, spread, ROUNDINGS) + off_span
    if isinstance(A, Cloud):
        # The cloud is regular if it is flat only by having columns of zeros. Any other flatness
        # mixes the errors of different coordinates.
        regular = ((norms > 0).sum() == rank) & (span.residual == 0)
        regular |= leeway is not None and leeway.floor is not None
        margin += _offset_margin(A, span, factors.outer, reach, bounds, regular)
    radius = jnp.sqrt(1 + best.gap + best.error)
    needed, least = margin, jnp.zeros_like(margin)
    if leeway is not None:
        if leeway.floor is not None:
            # The whitening may err twice more in its worst direction than in a score. An SVD of the
            # factor errs by about `unit * spread`, which is allowed for as far as that is free.
            least = best.error + _floor_margin(A, factors, leeway.floor)
            least = jnp.maximum(least, jnp.minimum(unit * (2 * spread + 4), allowed / 4))
        room = 1 - jnp.sqrt(leeway.highest * (1 + best.error)) / radius
        needed = jnp.maximum(margin - jnp.maximum(room, 0), least)
    if measures is False or len(norms) < MANY_COLUMNS:
        return Margin(needed, needed)

    def measured(bounded: Margin) -> Margin:
        rows = measures
        if not isinstance(rows, Measures):
            scores = row_scores(A, whitener) if best.scores is None else best.scores
            # Twice the margin covers the rounding of the plain product too.
            rough = jnp.sqrt(scores) + 2 * margin * radius
            weights = sharded_like(best.weighting.dense(len(A)), A)
            if leeway is None:
                rows = measure_all(A, span, factors, weights, rough)
            else:
                # The plain product's rounding may hide that a row is among those.
                inside = jnp.sqrt(scores) <= jnp.sqrt(leeway.highest) + margin / 4 * radius
                rows = _measure_inside(A, span, factors, inside, rough)
        growth = jnp.maximum(rows.radius / radius - 1, 0)
        # The roundings that were not measured: a sum of d squares, a few scalar products, and a
        # caller's check through `Q`.
        growth += unit * (math.sqrt(len(norms)) + 4) + rounding_margin(unit, spread, 0)
        if isinstance(A, Cloud):
            growth += _dropped_margin(A, rows.lost, bounds)
        growth = growth if leeway is None else jnp.maximum(growth, least)
        loss = growth + jnp.maximum(lax.rsqrt(1 - rows.shortfall) - 1, 0)
        return tree_where(loss < needed, Margin(growth, loss), bounded)

    return rare_update(needed > allowed / 2, measured, Margin(needed, needed))


def _floor_margin(A: Rows, factors: Factors, floor: Array) -> Array:
    """Find the margin that keeps the half axes above the `floor` `r` when the factor is rounded.

    Errors `E` in the factor `F` move a half axis by `a' E b`, for its two singular vectors. With
    `T = F^-T`, and an axis of length `r`, the entries of `a` are at most `r` times the norms of the
    rows of `T`, and those of `b` of its columns. Those scale `E`, whose entries are taken as random
    and of four roundoffs. The norm of such a matrix is about that of its longest row plus that of
    its longest column (Bandeira and van Handel, 2016).
    """

    def both_sums(matrix: Array) -> list[Array]:
        return joint_reduce(sums=[matrix, matrix.T], axis=1)

    lift, r = int(isinstance(A, Cloud) and A.lifted), jnp.where(floor > 0, floor, 1)
    left, right = both_sums(jnp.square(factors.whitener[lift:, lift:] * floor))
    sizes = jnp.minimum(jnp.square(factors.outer[lift:, lift:] / r), jnp.finfo(A.dtype).max)
    longest = joint_reduce(maxima=both_sums(left[:, None] * sizes * right))
    return 4 * roundoff(A) * (jnp.sqrt(longest[0]) + jnp.sqrt(longest[1]))


def _offset_margin(
    cloud: Cloud, span: Span, outer: Array, reach: Array, bounds: Array, regular: Array
) -> Array:
    """Find the extra margin of a cloud that lies far from the origin.

    Its points and its centre are rounded at their own size, and not at the smaller size that they
    have once the origin is subtracted.
    """
    error = 2 * roundoff(cloud) * cloud.offsets() + span.residual * least_units(cloud)

    def mixed_in(units: Array) -> Array:
        """Projecting onto a flat hull mixes every coordinate's error into every other."""
        return sensitivity(reach, units) * jnp.linalg.norm(jnp.where(units > 0, error / units, 0))

    # `contains` projects onto a flat hull in units of the ellipsoid's extent in each coordinate. An
    # extent is far below that coordinate's bound if most of the coordinate was taken for noise, so
    # both units are tried.
    extents = jnp.linalg.norm(outer[:, cloud.lifted :] / span.scale[:, None], axis=1) * span.scale
    mixed = jnp.maximum(mixed_in(bounds), mixed_in(extents))
    dropped = _dropped_margin(cloud, jnp.where(bounds > 0, 0, span.residual * span.scale), bounds)
    return jnp.where(regular, sensitivity(reach, error), mixed + dropped)


def _dropped_margin(cloud: Cloud, lost: Array, bounds: Array) -> Array:
    """Find the margin for coordinates in which the ellipsoid has no extent.

    Such a coordinate has no unit of its own. So the most that a point has `lost` in it is measured
    against the longest of the other coordinates.
    """
    lost, longest = lost.max(), bounds[cloud.lifted :].max()
    return jnp.where(lost > 0, lost / jnp.maximum(longest, lost), 0)
