"""Compute the gap of some weights over all rows, with a bound on its own rounding error."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._core.method import Certificate, Problem
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import rare_cond, rare_update
from jaxjohn._kernels.floats import extra_bits, reciprocal, roundoff, sensitivity
from jaxjohn._kernels.linalg import diagonal, matmul
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.rows import IN_RANGE, map_blocks, row_scores, safe_max, take
from jaxjohn._kernels.selection import highest_block, read_highest
from jaxjohn._kernels.shards import shard_count
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import Whitening, amplification, scaled_transform, whiten

# Scores from an ordinary product are good enough while their error is below the first number, and
# the gap is more than the second number times that error. That is twice the ratio at which
# `loop.record` begins to suspect that rounding has stopped the progress.
_USEFUL_ERROR, _FAR = 0.01, 64


def certify(
    problem: Problem, weighting: Weighting, eps: Array, only_highest: bool = False
) -> tuple[Certificate, Array]:
    """Scale the weights to sum to the rank, and return their certificate and every row's score.

    `only_highest` is explained in `score`.
    """
    rows, active = problem.rows, problem.active
    total = weighting.weights.sum()
    share = active.sum(dtype=rows.dtype) / jnp.where(total > 0, total, 1)
    weighting = weighting._replace(weights=weighting.weights * share)
    whitening = whiten(rows, weighting, active, whitening_accuracy(rows, eps))
    scores, error = score(rows, active, whitening, eps, only_highest)
    gap = jnp.where(whitening.valid, jnp.maximum(safe_max(scores) - 1, 0), jnp.inf)
    return Certificate(weighting, whitening, gap, error), scores


def whitening_accuracy(rows: Rows, eps: Array) -> Array:
    """Return the relative error to allow in a whitening, so that it hardly adds to `eps`."""
    return jnp.minimum(eps / 64, roundoff(rows) ** (2 / 3))


def score(
    rows: Rows, active: Array, whitening: Whitening, eps: Array, only_highest: bool = False
) -> tuple[Array, Array]:
    """Return the scores `a' Q^-1 a` of all rows, and the rounding error of a score near 1.

    With the unit roundoff `u`, an ordinary product errs by `u * amplification`. If that is too much
    for `eps`, a split product is used (`accurate_matmul`). It divides that error by `2^extra_bits`,
    leaves the error `2 u sqrt(d)` of the sum of squares, and costs five times as much. With
    `only_highest`, it is used only for the rows that may decide the gap.
    """
    unit, tiny = roundoff(rows), jnp.finfo(rows.dtype).tiny
    # Singular weights give no scores. The rows' squared lengths then take their place, so that a
    # method can still choose rows.
    identity = jnp.eye(len(active), dtype=rows.dtype)
    whitener = jnp.where(whitening.valid, scaled_transform(whitening), identity)
    whitener = jnp.where(active, whitener, 0)
    error = unit * amplification(whitening, whitener)
    floor = 2 * unit * math.sqrt(len(active))
    thin = whitening.refined & (error > jnp.maximum(eps / 16, 4 * floor))

    # Multiplying the columns' scale into the whitener saves a pass over the rows. That cannot be
    # done if the scale is so extreme that the product would leave the dtype's range.
    magnitudes = jnp.where(active, whitening.scale, 1)
    extreme = ((magnitudes < tiny / unit**2) | (magnitudes > unit**2 / tiny)).any()
    needed = whitening.valid & (thin | extreme)

    def plain() -> tuple[Array, Array]:
        return row_scores(rows, whitener / whitening.scale[:, None]), error

    def split(rough: Array | None = None) -> tuple[Array, Array]:
        least = jnp.where(active, tiny * reciprocal(whitening.scale), 0)
        per_row = _split_scores(active, whitening, whitener, least)
        if rough is None:
            found = map_blocks(per_row, rows)
            scores, (size, flushed) = found[:, 0], max_of(found[:, 1:], 0)
        else:
            scores, size, flushed = _rescored(per_row, rows, rough, jnp.where(extreme, 1, error))
        smaller = error * jnp.minimum(size, 1) * 2.0 ** -extra_bits(rows) + floor
        flushed = 2 * flushed + sensitivity(whitener, least) ** 2
        return scores, jnp.where(thin, smaller, error) + flushed

    # If the rows are spread over devices, all of them get the split product, since picking the
    # highest would move rows between devices.
    if only_highest and len(rows) > highest_block(rows) and shard_count(rows) == 1:
        rough = plain()
        far = ~extreme & (error < _USEFUL_ERROR) & (rough[0].max() - 1 > _FAR * error)
        scores, bound = rare_update(needed & ~far, lambda x: split(x[0]), rough)
    else:
        scores, bound = rare_cond(needed, split, plain)
    # Without the barrier, XLA may fuse a later sum of the scores with the sums of squares that make
    # them, and store all n x d squares to do so.
    return lax.optimization_barrier(scores), bound


def _rescored(
    per_row: Callable[[Array], Array], rows: Rows, rough: Array, error: Array
) -> tuple[Array, Array, Array]:
    """Replace the highest of the `rough` scores by the accurate ones that `per_row` gives.

    It also returns the maxima of the two bounds of `_split_scores`. Rounding has moved the root of
    a rough score by at most the share `error / 2`. Four times that is allowed for, so that the rows
    of the support are scored again along with those that set the gap.
    """

    def add(old: tuple[Array, Array], picked: Array, _: Array) -> tuple[tuple[Array, Array], Array]:
        found = per_row(take(rows, picked))
        peaks = jnp.maximum(old[1], max_of(found, 0))
        return (old[0].at[picked].set(found[:, 0], **IN_RANGE), peaks), peaks[0]

    bounds = jnp.where(error < 0.5, rough / jnp.square(1 - 2 * error), jnp.inf)
    start = rough, jnp.zeros(3, rough.dtype)
    scores, peaks = read_highest(add, start, highest_block(rows), bounds)
    return scores, peaks[1], peaks[2]


def _split_scores(
    active: Array, whitening: Whitening, whitener: Array, least: Array
) -> Callable[[Array], Array]:
    """Build a function that scores a block of rows by a split product, and bounds their errors.

    For each row it returns three numbers. The first is the score. The second is the largest
    `|a_j| / sqrt(Q_jj)`, which `amplification` takes to be 1, and which is far less with many
    columns. The third is `f' |Q^-1 a|`, where `f` holds the entries below `least` that XLA reads as
    zero. Those move a score by twice that, plus `f' Q^-1 f`. Both bounds are for a row that is
    scaled to score at most 1.
    """
    fine = jnp.where(active, whitening.fine, 0)
    # This always takes the split product, which spares a branch. If the whitening was not refined,
    # that product is with the identity, and is exact.
    split = whitening._replace(refined=np.True_)
    norms = jnp.where(active, jnp.sqrt(diagonal(whitening.gram)), jnp.inf)

    def per_row(block: Array) -> Array:
        white = matmul(split.precondition(block), fine)
        scores = jnp.square(white).sum(1)
        size = (jnp.abs(block * reciprocal(whitening.scale)) / norms).max(1)
        flushed = (jnp.where(block == 0, least, 0) * jnp.abs(matmul(white, whitener.T))).sum(1)
        bounds = jnp.stack([size, flushed], 1) * lax.rsqrt(jnp.maximum(scores, 1))[:, None]
        return jnp.concatenate([scores[:, None], jnp.where(bounds > 0, bounds, 0)], 1)

    return per_row
