"""Improve runs that each give several responses, by exchanging one at a time while that helps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._designs.starts import evaluate_runs
from jaxjohn._kernels import staging
from jaxjohn._kernels.control import tree_where
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import cond, fori_loop
from jaxjohn._newton.criteria import Experiment

_MOST_EXCHANGES = 10_000


class _Walk(NamedTuple):
    counts: Array
    white: Experiment  # in coordinates where the information of the counts is `I`
    loss: Array
    place: Array  # the candidate whose run was last offered for exchange
    failures: Array  # offers that have failed since the last exchange
    exchanges: Array


def exchange_runs(experiment: Experiment, counts: Array, runs: int, most: int) -> Array:
    """Try to swap each run in turn for the best candidate, until no swap improves the design.

    No candidate gets more than `most` runs.
    """
    unit = roundoff(experiment.blocks)
    index = lax.iota(jnp.int32, len(counts))

    def whiten_under(counts: Array) -> tuple[Experiment, Array]:
        whitener, loss = evaluate_runs(experiment, counts, runs)
        return experiment.times(whitener), loss

    def advance(old: _Walk) -> _Walk:
        place = jnp.where(old.counts > 0, (index - old.place - 1) % len(index), len(index)).argmin()
        gains = jnp.where(old.counts < most, _gains(old.white, place, runs), -jnp.inf)
        kept = old._replace(place=place.astype(jnp.int32), failures=old.failures + 1)

        def tried() -> _Walk:
            counts = old.counts.at[place].add(-1).at[gains.argmax()].add(1)
            white, loss = whiten_under(counts)
            moved = _Walk(counts, white, loss, kept.place, 0 * old.failures, old.exchanges + 1)
            return tree_where(loss < old.loss, moved, kept)

        return cond(gains.max() > 64 * unit, tried, lambda: kept)

    def unfinished(state: _Walk) -> Array:
        return (state.failures < (state.counts > 0).sum()) & (state.exchanges < _MOST_EXCHANGES)

    zero = jnp.int32(0)
    start = _Walk(counts, *whiten_under(counts), zero, zero, zero)
    end = staging.staged_loop(unfinished, advance, start)
    return end.counts


def _gains(white: Experiment, place: Array, runs: int) -> Array:
    """Return each candidate's relative gain from taking over one run of the one at `place`.

    The information changes by `Z' S Z`, where `Z` holds the rows of both candidates, and `S` is 1
    for the one that enters and -1 for the one that leaves. Eliminating `S + Z Z'` gives the change
    of the determinant by its pivots, and that of the variances by Woodbury's identity.
    """
    size, responses, _ = white.blocks.shape

    def products(blocks: Array) -> Array:
        """Return `Z Z'` for each candidate, with the shape (2r, 2r, candidates)."""
        own = (blocks[:, :, None] * blocks[:, None]).sum(-1)
        cross = matmul(blocks, blocks[place].T)
        leaving = jnp.broadcast_to(own[place], own.shape)
        return jnp.block([[own, cross], [cross.mT, leaving]]).transpose(1, 2, 0) / runs

    signs = jnp.repeat(jnp.array([1, -1], white.blocks.dtype), responses)
    index = lax.iota(jnp.int32, 2 * responses)

    def eliminate(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        kernel, cost, ratio, saving = state
        pivot, row, spent = kernel[j, j], kernel[j], cost[j]
        factors = jnp.where(index[:, None] > j, row / pivot, 0)
        mixed = factors[:, None] * (spent - factors * spent[j] / 2)
        ratio = ratio * jnp.maximum(signs[j] * pivot, 0)
        cost = cost - mixed - mixed.swapaxes(0, 1)
        return kernel - factors[:, None] * row, cost, ratio, saving + spent[j] / pivot

    kernel = products(white.blocks) + jnp.diag(signs)[..., None]
    ones = jnp.ones(size, kernel.dtype)
    start: tuple[Array, ...] = (kernel, products(white.times_cost_root()), ones, 0 * ones)
    _, _, ratio, saving = fori_loop(0, 2 * responses, eliminate, start, unroll=responses == 1)
    return jnp.where(ratio > 0, ratio - 1 if white.criterion.targets is None else saving, -jnp.inf)
