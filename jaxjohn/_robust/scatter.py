"""The mean and covariance of a subset, however thin or flat it is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import diagonal, diagonal_matrix, inverse_cholesky, matmul
from jaxjohn._kernels.tracing import while_loop
from jaxjohn._robust import blocks

# Each refit resolves a thinness of about the root of its ridge, so few are ever needed.
_MOST_REFITS = 5
# In roundoffs. The equal terms of a discrete column all round the same way, so their errors add up:
# to a quarter of a roundoff for each term of a block, on average.
_SUM_ERROR = blocks.BLOCK // 4
_COARSE = 1 / _SUM_ERROR  # terms below this add up to an error of one roundoff of the spread


class Data(NamedTuple):
    """Points near the origin, with a spread of about 1 in each coordinate."""

    points: Array  # as `blocks.py` stores them
    live: Array
    floor: Array  # (d, d): `floor floor'` is added to every covariance, so none is singular


class Scatter(NamedTuple):
    """A subset's mean, and the inverse Cholesky factor of its covariance.

    Over a subset that is not flat, `whitener (x - center)` has mean 0 and covariance `I`.
    """

    center: Array
    whitener: Array  # lower triangular

    @property
    def log_size(self) -> Array:
        """The mean log length of the axes, which is `log det(covariance) / 2d`."""
        return -jnp.log(diagonal(self.whitener)).mean()


def unit_scatter(data: Data) -> Scatter:
    d, dtype = len(data.floor), data.floor.dtype
    return Scatter(jnp.zeros(d, dtype), jnp.eye(d, dtype=dtype))


def shares_of(subset: Array, like: Array) -> Array:
    """Return weights that average over `subset`: equal within it, and zero outside."""
    return subset / jnp.maximum(subset.sum(dtype=like.dtype), 1)


def mean_of(points: Array, subset: Array) -> Array:
    """Return the subset's mean to a few roundoffs, so that it lies in a flat subset's plane.

    Each value is split into a multiple of `_COARSE`, whose sum is exact, and a small rest.
    """

    def sums(block: Array, weights: Array) -> tuple[Array, Array]:
        coarse = jnp.round(block / _COARSE) * _COARSE
        return matmul(coarse, weights), matmul(block - coarse, weights)

    weights = subset.astype(points.dtype)
    coarse, rest = blocks.total(sums, points, weights)
    return (coarse + rest) / jnp.maximum(weights.sum(), 1)


def whiten(block: Array, scatter: Scatter) -> Array:
    return matmul(scatter.whitener, block - scatter.center[:, None])


def squared_distances(data: Data, scatter: Scatter) -> Array:
    return blocks.per_point(lambda x: jnp.square(whiten(x, scatter)).sum(0), data.points)


def refit(data: Data, old: Scatter, subset: Array) -> Scatter:
    """Return the scatter of `subset`, computed in the whitened coordinates of the `old` one.

    The covariance is better conditioned there than in the original coordinates.
    """
    center = mean_of(data.points, subset)

    def gram(block: Array, chosen: Array) -> Array:
        white = matmul(old.whitener, jnp.where(chosen, block - center[:, None], 0))
        return matmul(white, white.T)

    covariance = blocks.total(gram, data.points, subset) * shares_of(subset, center).max()
    floor = matmul(old.whitener, data.floor)
    ridge = diagonal_matrix((4 * len(floor) + _SUM_ERROR) * roundoff(floor) * diagonal(covariance))
    change = inverse_cholesky(covariance + matmul(floor, floor.T) + ridge)
    return Scatter(center, matmul(change.T, old.whitener))


def fit(
    data: Data, subset: Array, start: Scatter | None = None, needed: Array | bool = True
) -> Scatter:
    """Return the scatter of `subset`, by refitting until no axis halves or doubles any more.

    If `needed` is false, `start` is returned as it is.
    """

    def advance(state: tuple[Scatter, Array, Array]) -> tuple[Scatter, Array, Array]:
        old, _, steps = state
        new = refit(data, old, subset)
        ratios = diagonal(new.whitener) / diagonal(old.whitener)
        return new, ((ratios > 2) | (ratios < 1 / 2)).any(), steps + 1

    first = start or unit_scatter(data), jnp.asarray(needed), jnp.int32(0)
    return while_loop(lambda state: state[1] & (state[2] < _MOST_REFITS), advance, first)[0]


def squared_heights(data: Data, scatter: Scatter, solid: Array) -> Array:
    """Return each point's squared whitened distance along the axes that are not `solid`."""
    normals = scatter._replace(whitener=jnp.where(solid[:, None], 0, scatter.whitener))
    return squared_distances(data, normals)


def solid_axes(scatter: Scatter, noise: Array) -> Array:
    """Return which whitened axes owe more of their spread to the points than to `noise`."""
    return jnp.square(scatter.whitener * noise).sum(1) < 1 / 2
