"""Shift and scale each column to a median of 0 and a median deviation of 1 to 2, on a sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection
from jaxjohn._kernels.flatness import flat_tolerance
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.rows import take
from jaxjohn._robust.order_statistics import median_and_spread
from jaxjohn._robust.scatter import shares_of

# The share of outliers in this many rows is within 3% of that in all, 19 times in 20.
_SAMPLE, _SAMPLE_PER_COLUMN = 1024, 20
# Farther out a point is an outlier in any case, and its square must stay in range.
_FARTHEST = 2.0**40


class Units(NamedTuple):
    """The origin and the unit of each column, and the size of its rounding errors."""

    middle: Array
    scale: Array  # a power of two
    noise: Array  # in those units; a spread below it is rounding


def draw_sample(live: Array, d: int, seed: Array) -> Array:
    """Return the indices of a random sample of the `live` rows.

    If few rows are live, the sample has them all, and the seed changes nothing.
    """
    n, size = len(live), max(_SAMPLE, _SAMPLE_PER_COLUMN * d)
    if n <= size:
        return lax.iota(jnp.int32, n)
    draws = jnp.where(live.sum() > size, selection.noise(n, seed), 1)
    return selection.largest(jnp.where(live, draws, -1), size)


def find_units(points: Array, live: Array, picked: Array) -> Units:
    """Return each column's median and median absolute deviation over the `picked` rows.

    In a column that is mostly constant that deviation is zero, so the mean deviation is used.
    """
    sample, sampled = take(points, picked).T, take(live, picked)
    middle, typical = median_and_spread(sample, sampled, (sampled.sum(dtype=jnp.int32) + 1) // 2)
    middle, shares = jnp.where(live.any(), middle, 0), shares_of(live, points)
    mean = (jnp.where(live[:, None], jnp.abs(points - middle), 0) * shares[:, None]).sum(0)
    scale = jnp.where(typical > 0, typical, jnp.where(mean > 0, mean, jnp.abs(middle)))
    scale = jnp.where(scale > 0, power_of_two(scale), 1)
    noise = 4 * roundoff(points) * jnp.abs(middle) / scale + 4 * flat_tolerance(points, len(middle))
    return Units(middle, scale, noise)


def standardise(points: Array, live: Array, units: Units) -> Array:
    """Return the points in their `units`, with zeros in the rows that are not `live`."""
    shifted = jnp.where(live[:, None], points, units.middle) - units.middle
    return jnp.clip(shifted / units.scale, -_FARTHEST, _FARTHEST)
