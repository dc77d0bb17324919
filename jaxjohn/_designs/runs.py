"""An exact design: search near the optimal weights, and bound the result against them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.status import Status, select_status
from jaxjohn._designs.driver import DesignAnswer
from jaxjohn._designs.information import all_scores, whitened_candidates, whitening_of
from jaxjohn._designs.plan import SearchPlan
from jaxjohn._designs.search import best_counts
from jaxjohn._designs.starts import round_weights
from jaxjohn._kernels import selection
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import inverse_cholesky
from jaxjohn._kernels.rows import scatter_add, take
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._newton.criteria import Experiment


@for_any_trace
def exact_answer(
    F: Array, optimum: DesignAnswer, key: Array, plan: SearchPlan
) -> tuple[Array, ...]:
    """The best counts found, their gap, the starts that were tried, and the status.

    Their `1 + gap` is that of `optimum`, times their loss against it.
    """
    n, eps = len(F), jnp.asarray(1e-6, F.dtype)
    whitening = whitening_of(F, optimum.root, optimum.weighting, eps)
    experiment = Experiment(F, optimum.root, optimum.criterion)
    scores = all_scores(experiment, whitening, eps)[0]
    solved = jnp.isfinite(optimum.gap)
    seed, tried, found = selection.seed_from(key), jnp.int32(0), None
    for stage in plan.stages(n, F.shape[1:], len(optimum.weighting.indices)):
        kept = optimum.weights > 0 if found is None else (optimum.weights > 0) | (found > 0)
        pool = _pool(scores, kept, stage.candidates, seed)
        white = whitened_candidates(experiment, pool, whitening)
        weights = jnp.where(solved, take(optimum.weights, pool), 1 / len(pool))
        first = round_weights(weights, plan.runs, plan.most) if found is None else take(found, pool)
        counts, starts = best_counts(white, weights, first, plan, stage, solved, seed)
        found, tried, seed = scatter_add(n, pool, counts), tried + starts, ~seed

    information = white.information(counts.astype(F.dtype) / plan.runs)
    whitener = inverse_cholesky(information)
    # Rounding moves `M^-1` by the share `8 u tr M^-1`. Beyond 1/8 the runs count as singular.
    regular = solved & (8 * roundoff(F) * jnp.square(whitener).sum() < 1 / 8)
    gap = jnp.maximum((1 + optimum.gap) * jnp.exp(white.criterion.loss(whitener)) - 1, 0)
    status = select_status(optimum.status, (solved & ~regular, Status.SINGULAR))
    return scatter_add(n, pool, counts * regular), jnp.where(regular, gap, jnp.inf), tried, status


def _pool(scores: Array, kept: Array, size: int, seed: Array) -> Array:
    """The candidates that are `kept`, and those that score highest, with ties broken at random."""
    if size == len(scores):
        return lax.iota(jnp.int32, size)
    shaken = scores * (1 + 1e-3 * selection.noise(len(scores), seed))
    return selection.largest(jnp.where(kept, jnp.inf, shaken), size)
