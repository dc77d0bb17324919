"""One round: solve the support together with the worst violators."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.crowding import make_room
from jaxjohn._core.method import Problem
from jaxjohn._kernels import selection
from jaxjohn._kernels.chunks import Chunks, gather_chunks
from jaxjohn._kernels.control import batch_cond
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import summarise
from jaxjohn._kernels.rows import all_finite, take
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._working_set.interior import interior_point
from jaxjohn._working_set.projected_gradient import projected_gradient
from jaxjohn._working_set.ties import Cures, Ties, newton_size, no_ties, ties_among

HIGHEST_PRIORITY = 1e38
_LIGHT = 0.15  # of the mean weight: a seventh of the rows, if weights spread exponentially
_SINGLE_WIDTH = 128  # from here on, a second loop in float32 repays its compiling
_FINEST_SINGLE = 3e-5  # the gap that float32 can show at 4,000 columns: `loop.precision_floor`


class ScoredWeights(NamedTuple):
    """Weights on the rows of a problem, and how they score."""

    weights: Array
    scores: Array
    gap: Array
    support: Array  # how many rows hold weight
    violators: Array  # how many others score above 1


class RoundPlan(NamedTuple):
    """A working set: the first `filled` rows of `start`, to be solved to `tolerance`."""

    start: Weighting
    filled: Array
    tolerance: Array
    rough: Array  # whether float32 can tell that gap, and the start is far from it
    gap: Array  # of the start


def priority(scores: Any, spread: Any, noise: Any) -> Any:
    """Who should enter first: the worst violators, or if `spread`, a draw by their violation.

    On a fine grid or among repeated rows, the worst violators are all nearly the same row. The
    arrays may be NumPy's, and `noise` is uniform in (0, 1].
    """
    xp = scores.__array_namespace__()
    excess = xp.where(scores < 1e30, scores - 1, 1e30).astype(xp.float32)  # NaN is an overflow
    return excess / xp.where(spread & (excess > 0), noise, 1)


def _most_wanted(weights: Array, scores: Array, spread: Any, seed: Array, count: int) -> Array:
    """The rows that hold weight, and then others by their priority."""
    urgency = priority(scores, spread, selection.noise(len(scores), seed))
    return selection.largest(jnp.where(weights > 0, jnp.inf, urgency), count)


def refill(held: Weighting, scores: Array, spread: Array, seed: Array) -> tuple[Weighting, Array]:
    """The next set for Newton's method, and whether so few rows wait that it may be the last."""
    state = scored(held.dense(len(scores)), scores)
    chosen = _most_wanted(state.weights, scores, spread, seed, len(held.indices))
    return Weighting(chosen, take(state.weights, chosen)), 2 * state.violators <= state.support


def layout(n: int, d: int) -> tuple[int, int]:
    """The chunks of a working set and the rows in each: room for 1.5 times any support."""
    wanted = -(-min(n, 3 * d * (d + 1) // 4 + 2 * d) // 16) * 16
    chunk = wanted if d <= 24 else min(wanted, 128 if d <= 64 else 512)
    return -(-wanted // chunk), chunk


def capacity(n: int, d: int) -> int:
    """The most rows in a working set."""
    return min(n, math.prod(layout(n, d)))


def scored(weights: Array, scores: Array) -> ScoredWeights:
    held = weights > 0
    support, violators, worst = summarise(sums=[held, (scores > 1) & ~held], maxima=[scores])
    return ScoredWeights(weights, scores, worst - 1, support, violators)


def plan_round(
    problem: Problem, state: ScoredWeights, copies: Array, white_rows: Callable[[], Array]
) -> RoundPlan:
    """The next working set. `copies` says that those slowed the last one."""
    size, started = capacity(*problem.rows.shape), state.support > 0
    keep, most = (size * 3 // 4, size * 7 // 8) if size < len(problem.rows) else (size, size)
    # A loose solve of near ties leaves many light rows. Dropping them spares the full program.
    mean = problem.active.sum(dtype=state.gap.dtype) / state.support.astype(state.gap.dtype)
    light = (state.support > most) & ~copies & (state.weights < _LIGHT * mean)
    weights, seed = jnp.where(light, 0, state.weights), problem.seed
    crowded = copies | (summarise(sums=[weights > 0])[0] > most)
    weights = make_room(
        weights, keep, lambda: (white_rows(), state.scores), state.gap, seed, crowded=crowded
    )
    chosen = _most_wanted(weights, state.scores, started, seed, size)
    filled = jnp.minimum(_wanted(state, *problem.rows.shape), len(chosen))

    # A far row would make the first gradient step huge, so it starts with some weight.
    scores = take(state.scores, chosen)
    share = problem.active.sum(dtype=weights.dtype) / filled.astype(weights.dtype)
    start = take(weights, chosen) + jnp.where(started & (scores < 2), 0, share)
    live = (lax.iota(jnp.int32, len(chosen)) < filled) & (scores != 0)
    weighting = Weighting(chosen, jnp.where(live, start, 0))
    tolerance = _tolerance(state, problem.target)
    rough = (tolerance > _FINEST_SINGLE) & ~(started & (state.gap < 4 * tolerance))
    return RoundPlan(weighting, filled, tolerance, rough, state.gap)


def solve_round(
    problem: Problem, plan: RoundPlan, whiten: Callable[[Array], Array], cures: Cures, tied: Any
) -> tuple[Weighting, Array, Ties]:
    """The solved working set, its whitener after `whiten`, and the ties that slowed it, if any.

    `tied` says that an earlier round was slow, so that Newton's method should go first.
    """
    chunks, chunk = layout(*problem.rows.shape)
    size = len(plan.start.indices)
    places, start = (x.reshape(chunks, chunk) for x in plan.start.padded(chunks * chunk))
    rows = gather_chunks(problem.rows, places, plan.filled, whiten)
    if cures.whole and rows.rows is not None:
        args = rows.rows, start[0], problem.active, plan.gap, plan.tolerance
        start = batch_cond(tied, lambda: interior_point(*args), lambda: args[1])[None]
    solved, whitener, slow = _descend(rows, start, problem.active, plan)
    weighting = Weighting(plan.start.indices, solved.reshape(-1)[:size])

    def diagnosed() -> Ties:
        if rows.rows is not None:
            return ties_among(matmul(rows.rows, whitener), solved[0])
        heavy = selection.largest(weighting.weights, min(size, 2 * newton_size(len(whitener))))
        white = matmul(whiten(take(problem.rows, take(weighting.indices, heavy))), whitener)
        return ties_among(white, take(weighting.weights, heavy), (solved > 0).sum())

    ties = batch_cond(slow, diagnosed, no_ties) if cures.merged else no_ties()
    return weighting, whitener, ties._replace(slow=slow | tied)


def _descend(
    rows: Chunks, start: Array, active: Array, plan: RoundPlan
) -> tuple[Array, Array, Array]:
    """With many columns the products are all of the cost, and float32 halves it.

    A round that starts near its tolerance is exact, so what rounding has hidden is then found.
    """

    def exactly() -> tuple[Array, Array, Array]:
        return projected_gradient(rows, start, active, plan.tolerance)

    def convert(tree: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)

    def roughly() -> tuple[Array, Array, Array]:
        single = convert((rows, start, active, plan.tolerance), jnp.float32)
        return convert(projected_gradient(*single), start.dtype)

    if start.dtype == jnp.float32 or len(active) < _SINGLE_WIDTH:
        return exactly()
    unsolved = start, jnp.full((len(active),) * 2, jnp.nan, start.dtype), jnp.array(False)
    found = batch_cond(plan.rough, roughly, lambda: unsolved)
    return batch_cond(~all_finite(found[1]), exactly, lambda: found)


def _wanted(state: ScoredWeights, n: int, d: int) -> Array:
    """Whole chunks for the support and the violators, but at most doubling at a time."""
    chunk = layout(n, d)[1]
    least, most = jnp.maximum(state.support // 8, d), jnp.maximum(state.support, 12 * d)
    wanted = state.support + jnp.clip(state.violators, least, most)
    return lax.div(wanted + (chunk - 1), jnp.int32(chunk)) * chunk


def _tolerance(state: ScoredWeights, target: Array) -> Array:
    """Loose while the support is still changing, and final once few rows wait to enter."""
    started = state.support > 0
    loose = 0.03 * jnp.where(started & (state.gap < 2), state.gap, 2)
    settled = started & (4 * state.violators <= state.support)
    # Among ties some row outside the working set always scores a little above those inside.
    final = jnp.where(started & (state.gap < 2 * target), target / 2, target)
    return jnp.where(settled, final, jnp.maximum(loose, final))
