"""Find the most concentrated subset of a given size, in a sample of the points.

A concentration step takes the points nearest to the last subset, by that subset's own mean and
covariance. It never raises the determinant. Many starts take a few steps each. A tight cluster of
outliers with some good points can have the least determinant of all, so the least wins only among
the subsets that no projection shows to span a gap.

The points are whitened and sorted first. So the search hardly depends on their order or their
units, and its draws can be the same for every key. It computes in float32.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.platforms import map_jobs
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import fori_loop
from jaxjohn._robust import distributions
from jaxjohn._robust.order_statistics import median_and_spread, nearest, smallest_at
from jaxjohn._robust.projections import Projections, project, share_between, unimodality_and_width
from jaxjohn._robust.scatter import Data, Scatter, refit, squared_distances, unit_scatter, whiten

# `benchmarks/outliers.py` shows what this much effort finds, and what it misses.
_STARTS, _SLABS, _STEPS = 32, 4, 5
_GROUP_ENTRIES = 2**17  # a CPU runs starts in lockstep while they stay in a core's cache
# One group has a unimodality of 0.8 or more (see `projections.py`), and Gaussian points have a
# width of 1.5 median deviations. Small samples scatter about both figures, so to be rejected a
# subset must also be clearly worse than another.
_SPLIT, _WIDE, _CLEARLY = 0.7, 2.0, 1.6
# In a table of overlapping groups, the subset of least determinant may look split without spanning
# a true gap. It is accepted if three things hold. More points lie between its groups than Student's
# t with 3 degrees of freedom has from 3 to 4.4, which is halfway to a near cluster. The best other
# subset is within `_ALIKE` in log size, so no tight cluster has shrunk the least one. And that
# other subset has longer tails than a Gaussian group.
_BRIDGE, _ALIKE = 0.018, 0.1


def near_points(sample: Data) -> Array:
    """Return which points lie within 10 times the distance from 0 that holds half of them.

    There are always enough to span. Farther points would make the rest look flat.
    """
    squares, n = jnp.square(sample.points).sum(0), sample.live.sum(dtype=jnp.int32)
    count = jnp.clip((n + 1) // 2, len(sample.points) + 1, n)
    return sample.live & (squares <= 100 * (smallest_at(squares, sample.live, count) + 1))


def best_subset(sample: Data, near: Array, whole: Scatter, count: Array) -> Array:
    """Return a mask of the most concentrated `count` points of the sample.

    `whole` is the scatter of the `near` points, which whitens the sample for the search.
    """
    white = whiten(sample.points, whole)
    squares = jnp.where(sample.live, jnp.square(white).sum(0), jnp.inf)
    order = selection.largest(jnp.where(near, -squares, -1e6 - jnp.log1p(squares)), len(near))
    plain, white = (take(x.T, order).T for x in (sample.points, white))
    floor = matmul(whole.whitener, sample.floor)
    plain, white, floor = (jnp.clip(x, -1e12, 1e12).astype("f") for x in (plain, white, floor))
    data, near = Data(white, take(sample.live, order), floor), take(near, order)

    projections = project(data, near, count)
    ranks = _projection_ranks(projections, near), _box_ranks(plain, data.live, near)
    subsets, sizes, tails = _concentrate_each(data, jnp.concatenate(ranks), count)
    unimodalities, widths = map_jobs(lambda x: unimodality_and_width(projections, x), subsets)
    unimodality, sizes = unimodalities.min(1), jnp.where(jnp.isnan(sizes), jnp.inf, sizes)
    # Of a minority, the projections of all points say nothing.
    spans_gap = _spans_a_gap(unimodality, widths.max(1)) & (2 * count >= data.live.sum())
    least, other = sizes.argmin(), jnp.where(spans_gap, jnp.inf, sizes).argmin()
    bridge = share_between(
        projections.values[unimodalities[least].argmin()], subsets[least], data.live
    )
    mixed = (bridge > _BRIDGE) & (sizes[other] < sizes[least] + _ALIKE) & (tails[other] > 1)
    best = jnp.where(mixed, least, other)
    return jnp.zeros_like(near).at[order].set(subsets[best])


def _projection_ranks(projections: Projections, near: Array) -> Array:
    """Return rankings of the points, whose first points are starts for the search.

    One ranks by the farthest projection on any direction (Stahel and Donoho). The others each use
    one of the directions that are most split, or tightest.
    """
    outlying = jnp.abs(projections.values)
    signs = jnp.stack([unimodality_and_width(projections, near)[0], projections.spread])
    slabs = take(outlying, lax.top_k(-signs, _SLABS)[1].ravel())
    return jnp.concatenate([outlying.max(0, keepdims=True), slabs])


def _box_ranks(points: Array, live: Array, near: Array) -> Array:
    """Return three more rankings: squared robust distances along three sets of axes.

    They follow the deterministic starts of Hubert, Rousseeuw and Verdonck (2012).
    """
    bounded = jnp.stack([jnp.tanh(points / 1.5), points * near])
    axes = lapack.eigh(matmul(bounded, bounded.mT))[1].mT
    turned = jnp.concatenate([matmul(axes, points), points[None]])
    middle, spread = median_and_spread(turned, live, (live.sum(dtype=jnp.int32) + 1) // 2)
    return jnp.square((turned - middle[..., None]) / (spread[..., None] + 1e-6)).sum(1)


def _concentrate_each(data: Data, ranks: Array, count: Array) -> tuple[Array, Array, Array]:
    """Run concentration steps from each ranking's first points, and from random sets of d + 1.

    Returns the subsets, their log sizes, and the length of their tails: a subset's largest squared
    distance, over the usual limit for a Gaussian.
    """
    d, n = data.points.shape

    def concentrate(start: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        def step(i: Array, state: tuple[Array, Scatter, Array]) -> tuple[Array, Scatter, Array]:
            _, old, squares = state
            subset = nearest(squares, data.live, jnp.where(i, count, start[1]))
            new = refit(data, old, subset)
            return subset, new, squared_distances(data, new)

        first = data.live, unit_scatter(data), start[0]
        subset, end, squares = fori_loop(0, _STEPS, step, first)
        own = jnp.where(subset, squares, 0)
        chi_square = distributions.Gamma(own.sum() / count.astype(own.dtype) / 2, jnp.float32(2))
        return (
            subset,
            end.log_size,
            own.max() / distributions.rough_quantile(chi_square, distributions.TRIMMED),
        )

    # A point's draws depend on its place alone, so padding does not change them.
    draws = selection.noise(n * (_STARTS - len(ranks)), jnp.uint32(0)).reshape(n, -1).T
    counts = jnp.where(lax.iota(jnp.int32, _STARTS) < len(ranks), count, jnp.minimum(d + 1, count))
    group = min(_STARTS, 1 << max(0, (_GROUP_ENTRIES // (n * d)).bit_length() - 1))
    return map_jobs(concentrate, (jnp.concatenate([ranks, draws]), counts), group)


def _spans_a_gap(unimodality: Array, width: Array) -> Array:
    """Return which subsets fall into two groups along a direction, or are far too wide along one.

    The second catches clusters on both sides of the good points.
    """
    split = unimodality < jnp.minimum(_SPLIT, jnp.nanmax(unimodality) / _CLEARLY)
    narrowest = jnp.nanmin(jnp.where(split, jnp.inf, width))
    return split | (width > jnp.maximum(_WIDE, _CLEARLY * narrowest))
