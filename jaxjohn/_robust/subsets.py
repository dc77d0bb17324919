"""From the sample's best subset to the points that count as good, among all rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxjohn._kernels.tracing import while_loop
from jaxjohn._robust import distributions
from jaxjohn._robust.order_statistics import nearest
from jaxjohn._robust.scatter import Data, Scatter, refit, solid_axes, squared_distances

_MOST_STEPS = 30
_SETTLED = 1e-4  # a smaller change in the mean log length of the axes


class Fit(NamedTuple):
    """A subset of the points, its mean and covariance, and every point's squared distance."""

    subset: Array
    scatter: Scatter  # the subset's
    squares: Array  # each point's distance under it


def _refit(data: Data, old: Fit, subset: Array) -> Fit:
    scatter = refit(data, old.scatter, subset)
    return Fit(subset, scatter, squared_distances(data, scatter))


def concentrate(data: Data, start: Scatter, count: Array, needed: Array | bool = True) -> Fit:
    """Refit to the `count` nearest points, from `start`, until the determinant stops falling."""

    def advance(state: tuple[Fit, Array, Array]) -> tuple[Fit, Array, Array]:
        old, _, steps = state
        new = _refit(data, old, nearest(old.squares, data.live, count))
        shrinks = new.scatter.log_size < old.scatter.log_size - _SETTLED
        return new, (steps < 1) | shrinks, steps + 1

    first = Fit(data.live, start, squared_distances(data, start)), jnp.asarray(needed), jnp.int32(0)
    return while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), advance, first)[0]


def reweight(data: Data, raw: Fit, noise: Array, fewest: Array) -> Fit:
    """Keep each point that a fit to the other kept points predicts, until that set settles.

    The first round allows for how narrow the `raw` subset is. No round leaves fewer than `fewest`,
    and it has settled when at most one point in a thousand changes sides.
    """
    dtype = raw.squares.dtype
    n = data.live.sum(dtype=dtype)
    z = ndtri(jnp.clip(raw.subset.sum(dtype=dtype) / jnp.maximum(n, 1), 0.01, 0.975))

    def advance(state: tuple[Fit, Array, Array]) -> tuple[Fit, Array, Array]:
        old, _, steps = state
        m = old.subset.sum(dtype=dtype)
        rank = jnp.maximum(solid_axes(old.scatter, noise).sum(dtype=dtype), 1)
        others = jnp.stack([m, m - 1])
        shrinkage = distributions.shrinkage(rank, jnp.where(steps == 0, z, distributions.TRIMMED))
        outer, inner = (
            distributions.squared_distance(distributions.trimming_limit(others, rank), others)
            / shrinkage
        )
        inner = jnp.where(m > rank + 1, distributions.as_member(inner, m), jnp.inf)
        kept = data.live & (old.squares <= jnp.where(old.subset, inner, outer))
        kept |= old.subset & (kept.sum() < fewest)
        moves = 1000 * (kept != old.subset).sum(dtype=dtype) > n
        return _refit(data, old, kept), (steps < 1) | moves, steps + 1

    first = raw, jnp.array(True), jnp.int32(0)
    return while_loop(lambda state: state[1] & (state[2] < _MOST_STEPS), advance, first)[0]
