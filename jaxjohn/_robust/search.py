"""Find the most concentrated subset of a given size.

A concentration step takes the points nearest to the last subset, by that subset's own mean and
covariance. It never raises the determinant. Many starts take a few steps on a sample of the points,
and the best goes on with all of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.linalg import diagonal, matmul
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import fori_loop, while_loop
from jaxjohn._robust.order import median, nearest
from jaxjohn._robust.scatter import Scatter, Standardised, map_to_scatter, refitted, unit_scatter

_RANDOM_STARTS, _FIRST_STEPS, _MOST_STEPS = 43, 6, 50
_SAMPLE, _SAMPLE_PER_COLUMN = 1024, 20
_SETTLED = 1e-4  # a smaller change in the mean log length of the axes


class _Step(NamedTuple):
    scatter: Scatter
    subset: Array
    size: Array  # the mean log length of the scatter's axes
    covering: Array  # the same for the copy of its ellipsoid that holds the subset


def concentrated(data: Standardised, count: Array, seed: Array) -> Array:
    """Which `count` of the live points."""
    start = _best_start(*_sample(data, count, seed), selection.next_seed(seed))

    def advance(state: tuple[_Step, Array, Array]) -> tuple[_Step, Array, Array]:
        old, _, steps = state
        new = _step(data, count, old)
        return new, (steps < 2) | (new.size < old.size - _SETTLED), steps + 1

    subset, _ = nearest(jnp.square(map_to_scatter(data, start.scatter)).sum(1), data.live, count)
    first = start._replace(subset=subset), jnp.array(True), jnp.int32(0)
    end = while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), advance, first)
    return end[0].subset


def _step(data: Standardised, count: Array, old: _Step) -> _Step:
    scatter = refitted(data, old.scatter, map_to_scatter(data, old.scatter), old.subset)
    subset, radius = nearest(jnp.square(map_to_scatter(data, scatter)).sum(1), data.live, count)
    size = -jnp.log(diagonal(scatter.whitener)).mean()
    return _Step(scatter, subset, size, size + jnp.log(radius.astype(size.dtype) + 1e-3) / 2)


def _sample(data: Standardised, count: Array, seed: Array) -> tuple[Standardised, Array]:
    """Some of the live points, and the same share of them."""
    n, d = data.points.shape
    size = max(_SAMPLE, _SAMPLE_PER_COLUMN * d)
    if n <= size:
        return data, count
    picked = selection.largest(jnp.where(data.live, selection.noise(n, seed), -1), size)
    sample = data._replace(points=take(data.points, picked), live=take(data.live, picked))
    share = sample.live.sum(dtype=jnp.float32) / jnp.maximum(data.live.sum(dtype=jnp.float32), 1)
    return sample, jnp.ceil(count * share).astype(jnp.int32)


def _best_start(data: Standardised, count: Array, seed: Array) -> _Step:
    """The one with the smallest ellipsoid around its subset.

    A tight cluster of outliers with some good points can have the least determinant of all. It
    takes a larger ellipsoid, and its mean lies outside the ball about the median that holds half
    the points. So as in Olive and Hawkins (2010), such a mean loses to any other.
    """
    zero = jnp.zeros((), data.points.dtype)

    def searched(subset: Array) -> _Step:
        first = _Step(unit_scatter(data), subset, zero, zero)
        return fori_loop(0, _FIRST_STEPS, lambda _, old: _step(data, count, old), first)

    squares = jnp.square(data.points).sum(1)
    ball = median(squares[:, None], data.live)[0]
    found = lax.map(searched, _starts(data, count, squares <= 9 * ball, seed))
    majority = 2 * count >= data.live.sum()
    astray = majority & (jnp.square(found.scatter.center).sum(1) > ball)
    best = jnp.where(jnp.isnan(found.covering), jnp.inf, found.covering + 1e3 * astray).argmin()
    return jax.tree.map(lambda x: x[best], found)


def _starts(data: Standardised, count: Array, near: Array, seed: Array) -> Array:
    """Subsets by five estimates of the axes that outliers move little, and random ones of d + 1."""
    (n, d), points = data.points.shape, data.points
    lengths = jnp.linalg.norm(points, axis=1, keepdims=True)
    directions = points / jnp.maximum(lengths, 1e-3)
    bounded = jnp.stack(
        [jnp.tanh(points / 1.5), jnp.sign(points), directions, points * near[:, None]]
    )
    axes = lapack.eigh(matmul(bounded.mT, bounded))[1]
    axes = jnp.concatenate([axes, jnp.eye(d, dtype=axes.dtype)[None]])
    turned = matmul(points, jnp.concatenate(axes, 1))
    offsets = turned - median(turned, data.live)
    offsets /= median(jnp.abs(offsets), data.live) + data.noise.max()
    draws = selection.noise(_RANDOM_STARTS * n, seed).reshape(-1, n).astype(points.dtype)
    ranks = jnp.concatenate([jnp.square(offsets).reshape(n, len(axes), d).sum(2).T, draws])
    counts = jnp.where(jnp.arange(len(ranks)) < len(axes), count, jnp.minimum(d + 1, count))
    return lax.map(lambda pair: nearest(pair[0], data.live, pair[1])[0], (ranks, counts))
