"""Build whole numbers of runs for a search to start from, and judge them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import row_scores, scatter_add, take
from jaxjohn._kernels.tracing import fori_loop, while_loop
from jaxjohn._newton.criteria import Experiment

_GREEDY_RIDGE = 1e-3  # makes the variances finite until the runs span
# A greedy start misjudges each candidate at random by up to this share, so that starts differ.
_DOUBT = 0.1


def evaluate_runs(
    experiment: Experiment, counts: Array, runs: int, ridge: float = 0
) -> tuple[Array, Array]:
    """Return the whitener of the runs' information, and their loss against the optimal weights.

    A `ridge` keeps the loss of singular runs finite, so that a search can improve them.
    """
    d, dtype = experiment.blocks.shape[-1], experiment.blocks.dtype
    ridge = max(ridge, 1e-10, 32 * d * roundoff(experiment.blocks))
    used = selection.largest(counts, min(runs, len(counts)))
    chosen = experiment._replace(blocks=take(experiment.blocks, used))
    information = chosen.information(take(counts, used).astype(dtype) / runs)
    whitener = inverse_cholesky(information + ridge * jnp.eye(d, dtype=dtype))
    loss = experiment.criterion.loss(whitener) - ridge
    return whitener, jnp.where(jnp.isnan(loss), jnp.inf, loss)


def round_weights(weights: Array, runs: int, most: int) -> Array:
    """Round `weights` to whole `runs`, by Pukelsheim and Rieder's efficient rounding."""
    counts = jnp.ceil((runs - (weights > 0).sum() / 2) * weights).astype(jnp.int32)
    return apportion(jnp.clip(counts, 0, most), weights, runs, most)


def apportion(counts: Array, weights: Array, runs: int, most: int) -> Array:
    """Add runs where they lag most behind the weights, or remove them, until they sum to `runs`."""
    shares = jnp.maximum(weights, roundoff(weights) ** 2)

    def adjust(counts: Array) -> Array:
        needy = jnp.where(counts < most, (counts + 1e-3) / shares, jnp.inf).argmin()
        ample = jnp.where(counts > 0, (counts - 0.999) / shares, -jnp.inf).argmax()
        short = counts.sum() < runs
        return counts.at[jnp.where(short, needy, ample)].add(2 * short.astype(jnp.int32) - 1)

    return while_loop(lambda counts: counts.sum() != runs, adjust, counts)


def certain(weights: Array, runs: int) -> Array:
    """Return the runs that any good rounding of `weights` has: one fewer than rounding down."""
    return jnp.maximum(jnp.floor(runs * weights).astype(jnp.int32) - 1, 0)


def draw_runs(counts: Array, chances: Array, runs: int, seed: Array) -> Array:
    """Add runs to `counts` at random, in proportion to `chances`, up to `runs` in all."""
    draws, levels = min(runs, 2 * len(counts)), jnp.cumsum(chances)
    chosen_levels = selection.noise(draws, seed).astype(levels.dtype) * levels[-1]
    picked = jnp.searchsorted(levels, chosen_levels)
    wanted = (lax.iota(jnp.int32, draws) < runs - counts.sum()).astype(jnp.int32)
    return counts + scatter_add(len(counts), jnp.minimum(picked, len(counts) - 1), wanted)


def fill_runs(
    experiment: Experiment, counts: Array, allowed: Array, runs: int, seed: Array
) -> Array:
    """Add runs to `counts` one by one, each where the prediction has the largest variance.

    A run at `f` lowers the inverse information `V` by `V f f' V / (1 + f' V f)`.
    """
    whitener = evaluate_runs(experiment, counts, runs, _GREEDY_RIDGE)[0].astype(jnp.float32)
    rows = (experiment.blocks[:, 0] / runs**0.5).astype(jnp.float32)
    doubt = 1 + _DOUBT * selection.noise(len(rows), seed)

    def add(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        counts, inverse, variances = state
        best = selection.largest(jnp.where(counts < allowed, abs(variances) * doubt, -1), 1)[0]
        pull = matmul(inverse, take(rows, best))
        pull *= lax.rsqrt(1 + jnp.maximum(matmul(pull, take(rows, best)), 0))
        variances = variances - matmul(rows, pull) ** 2
        return counts.at[best].add(1), inverse - pull * pull[:, None], variances

    start = counts, matmul(whitener, whitener.T), row_scores(rows, whitener)
    return fori_loop(counts.sum(dtype=jnp.int32), jnp.int32(runs), add, start)[0]
