"""The default method, `WorkingSet`: choose a pool of rows by their scores, and solve it."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._calls.limits import check_options
from jaxjohn._core.method import Certificate, Method, Problem, Start
from jaxjohn._kernels import selection
from jaxjohn._kernels.reductions import count, joint_reduce
from jaxjohn._kernels.rows import as_array, map_blocks, take
from jaxjohn._kernels.shards import on_every_device
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import Whitening, apply_whitening, whiten
from jaxjohn._working_set.active_set import active_set
from jaxjohn._working_set.near_ties import Ties, no_ties
from jaxjohn._working_set.pool import LOOSE_GAP, solve_pool
from jaxjohn._working_set.rounds import HIGHEST_PRIORITY, plan_round, priority, scored, solve_round
from jaxjohn._working_set.route import Route, route_for

# The bits of the highest priority; see `_choose_pool`.
_TOP = int(np.float32(HIGHEST_PRIORITY).view(np.int32))


class _State(NamedTuple):
    cold: Array  # whether the weights are only those of the first sample, and so are no start
    ties: Ties  # those that the last working set has shown
    seed: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class WorkingSet(Method[_State]):
    """The default method: solve a pool of likely rows exactly, then score all rows.

    The first pool is chosen by the scores under a random sample. Each later one keeps the rows
    that hold weight and adds violators. Each step reads all rows once. Most problems need one to
    three, or a few more with hundreds of columns.

    Args:
        max_steps: the most steps to take before stopping with `Status.MAX_STEPS`.

    >>> import jax, jaxjohn
    >>> A = [[-1, 1], [-1, -1], [1, -1], [2, 2]]
    >>> print(jaxjohn.solve(A, jax.random.key(0), method=jaxjohn.WorkingSet()).converged)
    True
    """

    max_steps: int = 300
    _polishes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_options(self)

    def _picks_rows(self, problem: Problem) -> bool:
        return 0 < _route(problem).pool < len(problem.rows)

    def _init(self, problem: Problem, weights: Array | None) -> Start[_State]:
        route, steps = _route(problem), jnp.int32(0)
        state = _State(jnp.array(weights is None), no_ties(), problem.seed)
        if weights is None and route.sample:
            return Start(_sample(problem, route), state, steps)
        if weights is None:
            zeros = jnp.zeros(route.length, problem.rows.dtype)
            nothing = Weighting(zeros.astype(jnp.int32), zeros)
            return Start(nothing, state, steps, solved=route.narrow, empty=True)
        if route.narrow and not route.sample:  # solving these takes less time than a certificate
            rows = as_array(problem.rows)
            weighting, count = active_set(rows, weights, problem.active, problem.target)
            return Start(weighting, state, jnp.minimum(count, 1), solved=True)
        indices = selection.largest(weights, route.length)
        return Start(Weighting(indices, take(weights, indices)), state, steps)

    def _step(
        self, problem: Problem, state: _State, latest: Certificate, scores: Array
    ) -> tuple[Weighting, _State]:
        route, problem = _route(problem), problem._replace(seed=selection.next_seed(state.seed))
        # If the weights are singular, or so small that some score has overflowed, they are a bad
        # start. The step then begins afresh.
        lost, whitening = jnp.isinf(latest.gap), latest.whitening
        scale = jnp.where(lost, 1, whitening.scale)
        whitening = whitening._replace(scale=scale, refined=whitening.refined & ~lost)
        cold = state.cold | lost
        held = latest.weighting._replace(weights=jnp.where(cold, 0, latest.weighting.weights))
        ties = jax.tree.map(lambda flag: flag & ~cold, state.ties)
        if route.narrow and not route.sample:
            rows = whitening.precondition(as_array(problem.rows))
            args = rows, held, problem.active, problem.target
            solved = on_every_device(lambda *args: active_set(*args)[0], *args)
        else:
            if not route.sample:  # at first there are no scores, and every row counts as a violator
                scores = jnp.where(cold, 2 * (as_array(problem.rows) != 0).any(1), scores)
            step = _through_pool if route.pool else _one_round
            solved, ties = step(problem, route, held, whitening, scores, cold, ties)
        return solved.padded(route.length), _State(jnp.array(False), ties, problem.seed)


DEFAULT_METHOD = WorkingSet()


def or_default(method: Any) -> Method:
    """Check the caller's `method`, and replace None by the default."""
    if not (method is None or isinstance(method, Method)):
        raise TypeError(f"method must be None or an instance such as WorkingSet(), got {method!r}.")
    return method or DEFAULT_METHOD


def _route(problem: Problem) -> Route:
    return route_for(len(problem.rows), len(problem.active), len(problem.anchors))


def _through_pool(
    problem: Problem,
    route: Route,
    held: Weighting,
    whitening: Whitening,
    scores: Array,
    cold: Array,
    ties: Ties,
) -> tuple[Weighting, Ties]:
    """Take one step: choose a pool by the `scores`, and solve it from the `held` weights."""
    priorities = priority(scores, ~cold, selection.noise(len(scores), problem.seed))
    members, weights = _choose_pool(problem, route.pool, held, priorities)
    rows, target = problem.rows, problem.target
    if len(members) < len(rows):
        target = target if route.narrow else _pool_target(problem, held, scores)
        rows, scores = take(rows, members), take(scores, members)
    pool = problem._replace(rows=whitening.precondition(as_array(rows)), target=target)
    guess = cold & (len(members) < len(problem.rows))
    solve = functools.partial(solve_pool, route)
    solved, ties = on_every_device(solve, pool, weights, scores, ties, guess)
    return Weighting(take(members, solved.indices), solved.weights), ties


def _pool_target(problem: Problem, held: Weighting, scores: Array) -> Array:
    """Return the gap to which the pool is solved.

    If the support is nearly as large as it can be and many rows still violate, the next pool will
    undo the last digits. So this one stops early.
    """
    support, d = count(held.weights > 0), len(problem.active)
    violators, worst = joint_reduce(sums=[scores > 1], maxima=[scores])
    unsettled = (4 * support > d * (d + 1)) & (violators > support)
    loose = jnp.minimum(0.1 * (worst - 1), LOOSE_GAP)
    return jnp.where(unsettled & (loose > problem.target), loose, problem.target)


def _one_round(
    problem: Problem,
    route: Route,
    held: Weighting,
    whitening: Whitening,
    scores: Array,
    cold: Array,
    ties: Ties,
) -> tuple[Weighting, Ties]:
    """Take one step without a pool: solve a single working set that is drawn from all rows."""
    scores = scores.at[problem.anchors].max(jnp.where(cold, jnp.inf, jnp.zeros_like(scores[0])))
    state = scored(held.dense(len(scores)), scores)
    rows, active = as_array(problem.rows), problem.active
    whiten_block = functools.partial(apply_whitening, whitening, active)
    plan = plan_round(problem, route, state, ties, lambda: map_blocks(whiten_block, rows))
    own = whiten(rows, plan.start, active, 1e-3)
    white = functools.partial(apply_whitening, own, active)
    weighting, _, ties = solve_round(problem, route, plan, white, ties)
    return weighting, ties


def _sample(problem: Problem, route: Route) -> Weighting:
    """Return the first weights, which are equal on the anchors and on a random sample of rows."""
    n, size, length = len(problem.rows), route.sample, route.length
    indices = lax.iota(jnp.int32, n)
    if size < n:
        drawn = selection.sample(n, size - len(problem.anchors), problem.seed)
        indices = jnp.concatenate([problem.anchors, drawn])
        return Weighting(indices, jnp.ones(size, problem.rows.dtype)).padded(length)
    live = (as_array(problem.rows) != 0).any(1)  # zero rows get none, so this may be the answer
    return Weighting(indices, live.astype(problem.rows.dtype)).padded(length)


def _choose_pool(
    problem: Problem, size: int, held: Weighting, priorities: Array
) -> tuple[Array, Array]:
    """Return the indices of a pool of `size` rows, and the weights that they start with.

    It holds the anchors, the rows that have weight, and then the rows with the highest
    `priorities`.
    """
    n = len(problem.rows)
    if size == n:
        return lax.iota(jnp.int32, n), held.dense(n)
    priorities = selection.level_below_top(priorities, size, problem.seed)
    # The rows that must stay get priorities above all others. Each such priority encodes, in its
    # last bits, where that row's weight is stored. So one `top_k` finds both the rows and their
    # weights.
    places = jnp.concatenate([problem.anchors, jnp.where(held.weights > 0, held.indices, n)])
    weights = jnp.pad(held.weights, (len(problem.anchors) + 1, 0))
    marks = lax.bitcast_convert_type(_TOP + 1 + lax.iota(jnp.int32, len(places)), jnp.float32)
    marked = priorities.at[places].max(marks, mode="drop", wrap_negative_indices=False)
    ranks, members = selection.top(marked, size)
    position = jnp.maximum(lax.bitcast_convert_type(ranks, jnp.int32), _TOP) - _TOP
    return members, take(weights, position)
