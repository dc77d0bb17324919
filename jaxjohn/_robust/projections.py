"""Directions along which whitened points fall into groups, after Pena and Prieto (2001).

In many dimensions a cluster hides from every distance, and shows only along the line to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import fori_loop
from jaxjohn._robust.order_statistics import median_and_spread
from jaxjohn._robust.scatter import Data, shares_of

# `benchmarks/outliers.py` shows what this much effort finds, and what it misses.
_DIRECTIONS, _STEPS = 64, 20
# Two tight groups of shares e and 1 - e, with mean 0 and variance 1, have their midpoint here.
_SHARES = np.array([0.5, 0.3, 0.2, 0.1])
_MIDPOINTS = (1 - 2 * _SHARES) / (2 * np.sqrt(_SHARES * (1 - _SHARES)))
_FINEST = 1e-6  # a spread that float32 can still tell from none


class Projections(NamedTuple):
    """The points' coordinates along each direction, from their median and in robust units."""

    values: Array  # (directions, n)
    floor: Array  # the data's resolution along each direction, in those units
    spread: Array  # the unit itself


def project(data: Data, near: Array, count: Array) -> Projections:
    """Project the whitened points on directions along which they may split into groups.

    The `near` points must come first. The unit of a direction is the distance from the median that
    holds `count` points.
    """
    directions = _splitting_directions(data.points, near)
    along = matmul(directions, data.points)
    middle, spread = median_and_spread(along, data.live, count)
    floor = jnp.linalg.norm(matmul(directions, data.floor), axis=1) + _FINEST
    spread += 2 * floor  # which is one step of a column with levels
    return Projections((along - middle[:, None]) / spread[:, None], floor / spread, spread)


def _splitting_directions(points: Array, near: Array) -> Array:
    """Return unit directions, as rows, along which the `near` points look least Gaussian.

    They come from Hyvarinen's (1999) FastICA steps `v <- E[g(v'x) x] - E[g'(v'x)] v`, where `g` is
    a sigmoid centred at one of `_MIDPOINTS`. Each direction starts at one of the points.
    """
    shares = shares_of(near, points)
    midpoints = np.resize(_MIDPOINTS, (_DIRECTIONS, 1)).astype(points.dtype)

    def climb(_: Array, v: Array) -> Array:
        u = 2 * (matmul(_unit_rows(v), points) - midpoints)
        w = lax.rsqrt(1 + u * u)
        slope = 2 * matmul(w**3, shares)
        return matmul(u * w * shares, points.T) - slope[:, None] * _unit_rows(v)

    places = lax.iota(jnp.int32, _DIRECTIONS) * near.sum(dtype=jnp.int32) // _DIRECTIONS
    return _unit_rows(fori_loop(0, _STEPS, climb, take(points.T, places)))


def _unit_rows(v: Array) -> Array:
    return v * lax.rsqrt(jnp.square(v).sum(1, keepdims=True) + _FINEST**4)


def unimodality_and_width(projections: Projections, subset: Array) -> tuple[Array, Array]:
    """Return the subset's unimodality and its standard deviation along each direction.

    The unimodality is `kurtosis - skewness^2 - 1`. It is 2 for Gaussian points, 0.8 for uniform
    ones, and 0 for two tight groups of any sizes. Equal groups that hold a small share of the
    variance have 4 times that share, and no group counts as tighter than the floor.
    """
    values, floor, _ = projections
    shares = shares_of(subset, values)
    y = jnp.where(subset, values - matmul(values, shares)[:, None], 0)
    variance = matmul(y * y, shares) + _FINEST**4
    y *= lax.rsqrt(variance)[:, None]
    unimodality = matmul(y**4, shares) - matmul(y**3, shares) ** 2 - 1 + 4 * floor**2 / variance
    return unimodality, jnp.sqrt(variance)


def share_between(values: Array, subset: Array, live: Array) -> Array:
    """Return the share of all points that lie between a subset's two groups, along one line.

    Two points with the subset's first three moments lie at `s / 2 +- sqrt(1 + s^2 / 4)` deviations
    from its mean, for the skewness `s`.

    Those stand for the groups, and "between" is the middle fifth of the way from one to the other.
    """
    shares = shares_of(subset, values)
    y = values - matmul(jnp.where(subset, values, 0), shares)
    own = jnp.where(subset, y, 0)
    scale = lax.rsqrt(matmul(own**2, shares) + _FINEST**4)
    middle = matmul((own * scale) ** 3, shares) / 2
    between = jnp.abs(y * scale - middle) < jnp.sqrt(1 + middle**2) / 5
    return matmul(between.astype(values.dtype), shares_of(live, values))
