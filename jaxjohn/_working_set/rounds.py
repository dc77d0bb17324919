"""One round of the default method: choose a working set, and solve it.

The working set holds the present support and some of the violators.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.crowding import make_room
from jaxjohn._core.method import Problem
from jaxjohn._kernels import selection
from jaxjohn._kernels.chunks import Chunks, gather_chunks
from jaxjohn._kernels.control import batch_cond, rare_cond
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import count, joint_reduce
from jaxjohn._kernels.rows import all_finite, take
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._working_set.near_ties import Ties, no_ties, solve_near_ties, ties_among
from jaxjohn._working_set.projected_gradient import projected_gradient
from jaxjohn._working_set.route import FEWEST_PER_COLUMN, Route

HIGHEST_PRIORITY = 1e38
# A row is light below this share of the mean weight. If the weights are spread exponentially, a
# seventh of the rows are.
_LIGHT = 0.15
_FINEST_SINGLE = 3e-5  # the gap that float32 can show at 4,000 columns: `loop.precision_floor`


class ScoredWeights(NamedTuple):
    """Weights on all rows of a problem, with the scores under them."""

    weights: Array
    scores: Array
    gap: Array
    support: Array  # how many rows hold weight
    violators: Array  # how many others score above 1


class RoundPlan(NamedTuple):
    """A working set, which is the first `filled` rows of `start`, and the gap to solve it to."""

    start: Weighting
    filled: Array
    tolerance: Array
    gap: Array  # the gap of the starting weights


def priority(scores: Any, spread: Any, noise: Any) -> Any:
    """Rank rows for entering a working set. The highest priority enters first.

    It is a row's violation `score - 1`. With `spread`, that is divided by `noise`, which is uniform
    in (0, 1], so that rows are drawn in proportion to their violation. That matters on a fine grid
    or among repeated rows, where the worst violators are all nearly the same row. The arrays may be
    NumPy's.
    """
    xp = scores.__array_namespace__()
    excess = xp.where(scores < 1e30, scores - 1, 1e30).astype(xp.float32)  # NaN is an overflow
    return excess / xp.where(spread & (excess > 0), noise, 1)


def _most_wanted(weights: Array, scores: Array, spread: Any, seed: Array, count: int) -> Array:
    """Return the indices of `count` rows: those with weight, and then others by priority."""
    priorities = priority(scores, spread, selection.noise(len(scores), seed))
    return selection.largest(jnp.where(weights > 0, jnp.inf, priorities), count)


def refill(held: Weighting, scores: Array, spread: Array, seed: Array) -> tuple[Weighting, Array]:
    """Fill the free places of a polytope's or a design's working set with violators.

    It also returns whether so few violators were waiting that this set may be the last.
    """
    state = scored(held.dense(len(scores)), scores)
    chosen = _most_wanted(state.weights, scores, spread, seed, len(held.indices))
    return Weighting(chosen, take(state.weights, chosen)), 2 * state.violators <= state.support


def scored(weights: Array, scores: Array) -> ScoredWeights:
    """Summarise `weights` and their `scores`: the gap, and how many rows are in use or waiting."""
    held = weights > 0
    support, violators, worst = joint_reduce(sums=[held, (scores > 1) & ~held], maxima=[scores])
    return ScoredWeights(weights, scores, worst - 1, support, violators)


def plan_round(
    problem: Problem,
    route: Route,
    state: ScoredWeights,
    ties: Ties,
    white_rows: Callable[[], Array],
) -> RoundPlan:
    """Choose the next working set: the support, thinned out if it is too large, and some violators.

    `white_rows` returns all rows in whitened coordinates. It is called only if rows have to be
    merged.
    """
    size, started = route.capacity, state.support > 0
    keep, most = (size * 3 // 4, size * 7 // 8) if size < len(problem.rows) else (size, size)
    # A loose solve of near ties leaves many rows with little weight. Dropping those is often
    # enough, and spares the merging, which only the full program has. But once the ties have
    # slowed a round, the light rows may be all the copies of one row that the optimum needs.
    mean = problem.active.sum(dtype=state.gap.dtype) / state.support.astype(state.gap.dtype)
    light = (state.support > most) & ~(ties.copies | ties.few) & (state.weights < _LIGHT * mean)
    weights, seed = jnp.where(light, 0, state.weights), problem.seed
    crowded = ties.copies | (count(weights > 0) > most)
    filled, fewer = jnp.minimum(_wanted(state, route, len(problem.active)), size), None
    if route.tied < size:  # interior-point steps need a smaller set than the usual one
        filled = jnp.where(ties.few, route.tied, filled)
        fewer = jnp.where(ties.few, route.tied * 5 // 8, keep)
        crowded |= ties.few & (state.support > fewer)

    def members() -> tuple[Array, Array]:
        return white_rows(), state.scores

    weights = make_room(weights, keep, members, state.gap, seed, crowded=crowded, fewer=fewer)
    chosen = _most_wanted(weights, state.scores, started, seed, size)

    # A row with a high score would make the first gradient step huge, so it starts with some
    # weight.
    scores = take(state.scores, chosen)
    share = problem.active.sum(dtype=weights.dtype) / filled.astype(weights.dtype)
    start = take(weights, chosen) + jnp.where(started & (scores < 2), 0, share)
    live = (lax.iota(jnp.int32, len(chosen)) < filled) & (scores != 0)
    weighting = Weighting(chosen, jnp.where(live, start, 0))
    tolerance = _tolerance(state, problem.target, filled >= len(problem.rows))
    return RoundPlan(weighting, filled, tolerance, state.gap)


def solve_round(
    problem: Problem, route: Route, plan: RoundPlan, whiten: Callable[[Array], Array], ties: Ties
) -> tuple[Weighting, Array, Ties]:
    """Solve the working set of a `plan`, whose rows `whiten` makes well conditioned.

    It returns the weights, their whitener in those coordinates, and the ties that slowed the steps,
    if any did.
    """
    size = route.capacity
    padded = plan.start.padded(size + -size % route.chunk)
    places, start = (x.reshape(-1, route.chunk) for x in padded)
    rows = gather_chunks(problem.rows, places, plan.filled, whiten)

    def by_interior_point() -> Array:
        first = rows.head(route.tied), start.reshape(-1)[: route.tied]
        weights = solve_near_ties(*first, problem.active, plan.gap, plan.tolerance)
        return jnp.pad(weights, (0, start.size - route.tied)).reshape(start.shape)

    # a set that had to shrink has taken a rare route already
    branch = rare_cond if route.tied < size else batch_cond
    start = branch(ties.few, by_interior_point, lambda: start)
    solved, whitener, slow = _descend(rows, start, problem.active, plan, route)
    weighting = Weighting(plan.start.indices, solved.reshape(-1)[:size])
    if route.tied >= size:
        return weighting, whitener, Ties(jnp.array(False), ties.few | slow)

    def diagnosed() -> Ties:
        heavy = selection.largest(weighting.weights, min(size, 2 * route.tied))
        white = matmul(take(rows.head(size), heavy), whitener)
        support = count(solved > 0)
        return ties_among(white, take(weighting.weights, heavy), support, route.tied)

    return weighting, whitener, batch_cond(slow | ties.few, diagnosed, no_ties)


def _descend(
    rows: Chunks, start: Array, active: Array, plan: RoundPlan, route: Route
) -> tuple[Array, Array, Array]:
    """Take the gradient steps of a round, in float32 if the route and the tolerance allow that.

    A round that starts near its tolerance runs in the problem's own dtype, so it finds what
    float32's rounding has hidden. So does a round whose float32 steps have failed.
    """

    def convert(tree: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)

    def descend(dtype: Any) -> tuple[Array, Array, Array]:
        chunks, weights, tolerance = convert((rows, start, plan.tolerance), dtype)
        found = projected_gradient(chunks, weights, active, tolerance, route.model)
        return convert(found, start.dtype)

    if start.dtype == jnp.float32 or not route.single:
        return descend(start.dtype)
    rough = (plan.tolerance > _FINEST_SINGLE) & ~(plan.gap < 4 * plan.tolerance)
    unsolved = start, jnp.full((len(active),) * 2, jnp.nan, start.dtype), jnp.array(False)
    found = batch_cond(rough, lambda: descend(jnp.float32), lambda: unsolved)
    return batch_cond(~all_finite(found[1]), lambda: descend(start.dtype), lambda: found)


def _wanted(state: ScoredWeights, route: Route, d: int) -> Array:
    """Return how many rows the working set should have, in whole chunks.

    It has room for the support and the violators, but a large support at most doubles in one round.
    """
    chunk = route.chunk
    least = jnp.where(state.support > 0, jnp.maximum(state.support // 8, d), FEWEST_PER_COLUMN * d)
    most = jnp.maximum(state.support, 12 * d)
    wanted = state.support + jnp.clip(state.violators, least, most)
    if route.model:  # a set that fits the quadratic model is worth an extra round
        fits = 2 * state.support <= route.model
        wanted = jnp.where(fits, jnp.minimum(wanted, route.model), wanted)
    return lax.div(wanted + (chunk - 1), jnp.int32(chunk)) * chunk


def _tolerance(state: ScoredWeights, target: Array, complete: Array) -> Array:
    """Return the gap to which a round is solved.

    While many rows wait to enter, the next round will undo the last digits, so this one stops
    early. No row waits if the working set is `complete`, with all rows in it.
    """
    started = state.support > 0
    loose = 0.03 * jnp.where(started & (state.gap < 2), state.gap, 2)
    settled = complete | (started & (4 * state.violators <= state.support))
    # Among ties some row outside the working set always scores a little above those inside.
    final = jnp.where(started & (state.gap < 2 * target), target / 2, target)
    return jnp.where(settled, final, jnp.maximum(loose, final))
