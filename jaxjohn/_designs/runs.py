"""An exact design: search near the optimal weights, and bound the result against them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.status import Status, verdict
from jaxjohn._designs.criteria import Experiment
from jaxjohn._designs.driver import DesignAnswer
from jaxjohn._designs.exchange import best_counts
from jaxjohn._designs.information import (
    all_scores,
    criterion_of,
    root_rows,
    whitened_candidates,
    whitening_of,
)
from jaxjohn._kernels import selection
from jaxjohn._kernels.control import standard_promotion
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import inverse_cholesky
from jaxjohn._kernels.rows import accumulate, take

# Exchanges look at this many candidates: those that the optimal weights score highest.
_POOL = 4096


class Plan(NamedTuple):
    """The static options of a search."""

    criterion: str
    runs: int
    repeats: bool
    starts: int


class Runs(NamedTuple):
    counts: Array
    gap: Array
    starts: Array
    status: Array


@standard_promotion()
def exact_answer(
    F: Array, prior: Array | None, optimum: DesignAnswer, key: Array, plan: Plan
) -> Runs:
    """`prior` is per run, and `optimum` is the approximate design under it."""
    n, eps = len(F), jnp.asarray(1e-6, F.dtype)
    root = None if prior is None else root_rows(prior)
    whitening = whitening_of(F, root, optimum.weighting, eps)
    experiment = Experiment(F, root, criterion_of(plan.criterion, F, eps))
    pool = _pool(all_scores(experiment, whitening, eps)[0], optimum, key)
    white, solved = whitened_candidates(experiment, pool, whitening), jnp.isfinite(optimum.gap)
    weights = jnp.where(solved, take(optimum.weights, pool), 1 / len(pool))
    most = plan.runs if plan.repeats else 1
    counts, starts = best_counts(white, weights, key, plan.runs, most, plan.starts * solved)

    information = white.information(counts.astype(F.dtype) / plan.runs)
    whitener = inverse_cholesky(information)
    noise = 8 * roundoff(F) * jnp.square(whitener).sum()
    found = solved & (noise < 1 / 8)
    gap = jnp.maximum((1 + optimum.gap) * jnp.exp(white.criterion.loss(whitener)) - 1, 0)
    return Runs(
        counts=accumulate(n, pool, counts * found),
        gap=jnp.where(found, gap, jnp.inf),
        starts=starts,
        status=verdict(optimum.status, (solved & ~found, Status.SINGULAR)),
    )


def _pool(scores: Array, optimum: DesignAnswer, key: Array) -> Array:
    size = min(len(scores), max(_POOL, len(optimum.weighting.indices)))
    shaken = scores * (1 + 1e-3 * selection.noise(len(scores), selection.seed_from(key)))
    return selection.largest(jnp.where(optimum.weights > 0, jnp.inf, shaken), size)
