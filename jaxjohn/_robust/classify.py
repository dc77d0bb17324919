"""The one search behind both robust functions: from the points to the subsets that they fit.

One row with very many copies, such as a row of zeros or of codes for "missing", would be the most
concentrated subset by itself. It is left out of the search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection
from jaxjohn._kernels.linalg import diagonal_matrix
from jaxjohn._kernels.rows import take
from jaxjohn._robust import blocks, columns, resolution, search, subsets
from jaxjohn._robust.order_statistics import nearest
from jaxjohn._robust.scatter import Data, fit, solid_axes


class Classification(NamedTuple):
    """What the search has found: the columns' units, a sample of rows, and two subsets."""

    units: columns.Units
    picked: Array  # the places of the sample
    sample: Data
    near: Array  # of the sample
    copies: Array  # of each row of the sample; 0 on a grid, whose cells repeat by chance
    rounding: Array  # the deviation that printing adds to each column
    inliers: Array  # the most concentrated subset
    kept: subsets.Fit  # the points that the estimate is fitted to
    total: Array  # how many points were searched
    size: Array  # and how many of them the subset holds


def classify(points: Array, live: Array, coverage: Array | None, seed: Array) -> Classification:
    """Find the most concentrated subset of the `live` points, and the points that it predicts.

    The search runs on a sample, and concentration steps on all rows refine its result. `points`
    must be padded to whole blocks.
    """
    picked = columns.draw_sample(live, points.shape[1], seed)
    units = columns.find_units(points, live, picked)
    standard = columns.standardise(points, live, units)
    few, sampled = take(standard, picked).T, take(live, picked)

    copies = count_copies(few, sampled)
    repeated = repeated_row(few, copies, 1 / 2 if coverage is None else coverage)
    searched = live & (standard != repeated).any(1)
    found = resolution.find_resolution(few, take(searched, picked), units)
    # A value stands for a cell of this width, and is at most half of that from the cell's middle.
    floor = diagonal_matrix(units.noise + found.width / 2)
    data = Data(blocks.to_blocks(standard), searched, floor)
    sample = Data(few, take(searched, picked), floor)

    near = search.near_points(sample)
    whole = fit(sample, near)
    rank = solid_axes(whole, units.noise).sum(dtype=jnp.int32)
    totals = jnp.stack([x.sum(dtype=jnp.int32) for x in (sample.live, data.live, live)])
    counts = _subset_size(totals, rank, coverage)
    start = fit(sample, search.best_subset(sample, near, whole, counts[0]))
    raw = subsets.concentrate(data, start, counts[1])
    fewest = jnp.minimum(counts[1], _subset_size(totals[1], rank, None))
    final = subsets.reweight(data, raw, units.noise, fewest)
    inliers = nearest(raw.squares, live, counts[2])
    copies, sizes = jnp.where(found.on_grid, 0, copies), (totals[1], counts[1])
    return Classification(
        units, picked, sample, near, copies, found.rounding, inliers, final, *sizes
    )


def _subset_size(n: Array, rank: Array, coverage: Array | None) -> Array:
    """Return how many of `n` points the subset holds. That is always enough to span them."""
    if coverage is None:
        return jnp.minimum((n + rank + 1) // 2, n)
    # The factor keeps a product that float32 rounds up from gaining a point.
    wanted = jnp.ceil(jnp.nan_to_num(coverage) * n * (1 - 2e-7)).astype(jnp.int32)
    return jnp.minimum(jnp.maximum(wanted, rank + 1), n)


def count_copies(sample: Array, live: Array) -> Array:
    """Return how often each live point of `sample` occurs in it, by comparing hashes."""
    bits = lax.bitcast_convert_type(sample.astype(jnp.float32), jnp.uint32)
    odd = lax.bitcast_convert_type(selection.noise(len(sample), jnp.uint32(0)), jnp.uint32) * 2 + 1
    hashes = ((bits ^ bits >> 15) * odd[:, None]).sum(0, jnp.uint32)
    return jnp.where(live, (live & (hashes == hashes[:, None])).sum(1, jnp.int32), 0)


def repeated_row(sample: Array, copies: Array, share: Array | float) -> Array:
    """Return the point of `sample` that has far more copies than any other, or else NaN.

    Its copies must number at least 4, a twentieth of the rows, and 8 times the spare copies of any
    other row. If they make up the subset's whole `share`, they are the most concentrated points by
    right.
    """
    n, most, row = (copies > 0).sum(), copies.max(), sample[:, copies.argmax()]
    second = jnp.where((sample == row[:, None]).all(0), 0, copies).max()
    stands_out = (most >= 4) & (20 * most >= n) & (most >= 8 * (second - 1))
    can_go = (most < share * n) & (n - most > len(sample) + 1)
    return jnp.where(stands_out & can_go, row, jnp.nan)
