"""Margins that keep containment under rounding, and how much volume they may cost unreported."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._core.factors import Factors
from jaxjohn._core.status import Status
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import rare_update
from jaxjohn._kernels.floats import roundoff, sensitivity
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import map_blocks, safe_max
from jaxjohn._kernels.span import Span, least_units
from jaxjohn._kernels.staging import rarely

DEFAULT_EPS = {np.dtype("float32"): 1e-4, np.dtype("float64"): 1e-6}
# Roundings that a margin allows for: of the input, the factor, and the caller's own check.
_ROUNDINGS = 8
# Up to this share of a margin stands for roundings that change the volume themselves. It is most
# for a distant cloud, whose margin is one rounding of the points and one of the centre.
_REAL_SHARE = 1 / 2
# With fewer columns, the rows themselves prove little more than the columns' sizes do.
_MANY_COLUMNS = 8
# A matrix scaled to a unit diagonal counts as symmetric and semidefinite if it is so to within
# this. It is what a GPU's default product leaves, which rounds to 10 bits.
MATRIX_NOISE = 1e-3


def rounding_margin(unit: float, spread: Any, roundings: int) -> Any:
    """The relative change of radius after `roundings` that each move it by `unit * spread`.

    A check through the quadratic form errs by `unit * spread^2` for each of its own roundings.
    That is allowed for up to `unit^(2/3)`, which is well below the default gap of either dtype.
    `spread` may be NumPy's.
    """
    squared = _ROUNDINGS * unit * spread**2
    return roundings * unit * spread + squared.clip(max=unit ** (2 / 3))


def allowed_margin(e: Any, d: int, rank: Any) -> Any:
    """The margin that loses `m` on each of `rank` axes, with `(1 + m)^rank <= (1 + e)^max(d, 100)`.

    `m` is the tangent at `e = 0`, which Bernoulli's inequality puts on the safe side. The roundings
    that a margin guards against may go the other way, and add to its loss. Those of the `rank` or
    more touching rows are independent, so their mean is smaller by the root of that number.
    """
    axes = rank + (rank == 0)
    return e * max(d, 100) / (axes + _REAL_SHARE * axes**0.5)


def allowance(eps: Array, d: int, rank: Array | int) -> Array:
    """The margin that a converged result may leave out of its gap."""
    e = jnp.maximum(eps, DEFAULT_EPS[eps.dtype])
    return allowed_margin(e, d, jnp.asarray(rank, eps.dtype))


def with_margin(gap: Array, status: Array, margin: Array, allowed: Array) -> tuple[Array, Array]:
    """The gap and status to report once the radius has changed by the fraction `margin`.

    A margin that is too large to leave out makes the gap `(1 + gap) (1 + loss)^2 - 1`, where the
    loss is the margin and the roundings behind it.
    """
    too_large = rarely(~(margin <= allowed))
    overruled = too_large & (status == Status.CONVERGED.value)
    gap = jnp.where(too_large, (1 + gap) * (1 + margin * (1 + _REAL_SHARE)) ** 2 - 1, gap)
    return gap, jnp.where(overruled, Status.STALLED.value, status)


def margin_of(
    A: Rows, span: Span, factors: Factors, norms: Array, allowed: Array, at_hand: bool
) -> Array:
    """The relative change of radius that rounding, and rows slightly off the span, could need.

    `norms` are the roots of `diag Q`. They bound every row, so the first estimate needs no pass.
    Only if that is more than `allowed` are the rows read, if they are still `at_hand`.
    """
    unit, rank = roundoff(norms), span.active.sum()
    flush = jnp.finfo(norms.dtype).tiny / unit  # smaller numbers may turn into zero
    inner = factors.inner[:, : len(span.active)]
    reach = jnp.maximum(jnp.abs(inner), jnp.abs(factors.whitener)) + flush
    bounds = jnp.where(norms > 0, norms + flush, 0)
    # Relative changes of `t` in a row's entries move `|a' inner|` by at most `t * spread`.
    spread = sensitivity(reach, bounds)
    # The residual is a length, and not a change of each entry.
    off_span = span.residual * jnp.linalg.norm(bounds[:, None] * reach)
    margin = rounding_margin(unit, spread, _ROUNDINGS) + off_span
    # Columns that are all zero take no part. Any other flatness mixes the columns.
    regular = ((norms > 0).sum() == rank) & (span.residual == 0)
    if isinstance(A, Cloud):
        margin += _offset_margin(A, span, factors.outer, reach, bounds, regular)
    if not at_hand or len(span.active) < max(_MANY_COLUMNS, len(norms)):
        return margin

    def sharpened(margin: Array) -> Array:
        second_order = margin**2 + rounding_margin(unit, spread, 0)
        return jnp.minimum(margin, _row_margin(A, factors, norms) + second_order)

    in_range = jnp.where(norms > 0, norms, 1).min() > flush / unit
    return rare_update((margin > allowed / 2) & regular & in_range, sharpened, margin)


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
    # What a coordinate with no extent has lost can only be measured against the others.
    lost = jnp.where(bounds > 0, 0, span.residual * span.scale).max()
    longest = bounds[cloud.lifted :].max()
    dropped = jnp.where(lost > 0, lost / jnp.maximum(longest, lost), 0)
    return jnp.where(regular, sensitivity(reach, error), mixed + dropped)


def _row_margin(A: Rows, factors: Factors, norms: Array) -> Array:
    """The margin to first order, from each row's own direction.

    Let `y = W' a`, for the inner factor `W` and the outer one `L`. Relative changes of `t` in `a`
    or `L` move `|y|` by at most `t (|L| |y|)' |W y|`, and those in `W` by `t |a|' |W| |y|`. That
    counts four times. The inversion that gave `L` adds twice the Frobenius norm of `norms * W`.
    """
    inner, outer = factors.whitener, factors.outer
    offsets = A.offsets() / 2 if isinstance(A, Cloud) else 0

    def moves(rows: Array) -> Array:
        white = matmul(rows, inner)
        sizes = matmul(jnp.abs(white), jnp.abs(outer).T) + offsets
        by_outer = (sizes * jnp.abs(matmul(white, inner.T))).sum(1)
        by_inner = (matmul(jnp.abs(rows), jnp.abs(inner)) * jnp.abs(white)).sum(1)
        return jnp.maximum(by_outer, by_inner)

    inversion = jnp.linalg.norm(norms[:, None] * inner)
    return roundoff(A) * (4 * safe_max(map_blocks(moves, A)) + 2 * inversion)
