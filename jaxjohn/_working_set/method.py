"""The default method."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._calls.limits import check_options
from jaxjohn._core.implicit import NEARLY_SOLVED_GAP, SUPPORT_GAP, Polish
from jaxjohn._core.method import Certificate, Method, Problem, Start
from jaxjohn._kernels import selection
from jaxjohn._kernels.control import batch_cond
from jaxjohn._kernels.rows import map_blocks, take, written_out
from jaxjohn._kernels.shards import on_every_device
from jaxjohn._kernels.staging import is_lean, rarely
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import apply_whitening, whiten
from jaxjohn._working_set import sizes
from jaxjohn._working_set.active_set import active_set, slots
from jaxjohn._working_set.fallback import newton_step
from jaxjohn._working_set.pool import LOOSE_GAP, solve_pool
from jaxjohn._working_set.rounds import HIGHEST_PRIORITY, plan_round, priority, scored, solve_round
from jaxjohn._working_set.ties import Cures, Ties, no_ties

_TOP = int(np.float32(HIGHEST_PRIORITY).view(np.int32))
# Each divides the gap by about five. If this many have not done, gradient steps go on alone.
_MOST_NEWTON_STEPS = 30


class _State(NamedTuple):
    cold: Array  # whether the weighting is a mere sample, whose weights say nothing
    ties: Ties  # of the last working set
    newton_steps: Array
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

    def __post_init__(self) -> None:
        check_options(self)

    def _polish(self, eps: float) -> Polish:
        eps *= 1 - 1e-6  # the caller's may have been rounded up to float32
        if eps > NEARLY_SOLVED_GAP:
            return Polish.ALL
        return Polish.NONE if eps <= SUPPORT_GAP else Polish.WORKING_SET

    def _picks_rows(self, problem: Problem) -> bool:
        return sizes.pool_size(problem) < len(problem.rows)

    def _init(self, problem: Problem, weights: Array | None) -> Start[_State]:
        small, steps = sizes.is_small(problem), jnp.int32(0)
        state = _State(jnp.array(weights is None and not small), no_ties(), steps, problem.seed)
        # A small problem is solved before any certificate, which is half the work here.
        if small and weights is None and not is_lean():  # by a step, so that it compiles once
            length = slots(len(problem.active))
            nothing = Weighting(jnp.zeros(length, jnp.int32), jnp.zeros(length, problem.rows.dtype))
            return Start(nothing, state, steps, empty=True)
        if small:
            rows = written_out(problem.rows)
            weighting, count = active_set(rows, weights, problem.active, problem.target)
            moved = steps + 1 if weights is None else jnp.minimum(count, 1)
            return Start(weighting, state, moved, solved=True)
        n, length = len(problem.rows), sizes.weighting_length(problem)
        if weights is None:
            return Start(_sample(problem), state, steps, empty=sizes.is_broad(problem))
        indices = selection.largest(weights, min(n, length))
        return Start(Weighting(indices, take(weights, indices)).padded(length), state, steps)

    def _step(
        self, problem: Problem, state: _State, latest: Certificate, scores: Array
    ) -> tuple[Weighting, _State]:
        problem = problem._replace(seed=selection.next_seed(state.seed))
        # A weighting that is singular, or far too small for some row, would only mislead.
        lost, whitening = jnp.isinf(latest.gap), latest.whitening
        scale = jnp.where(lost, 1, whitening.scale)
        whitening = whitening._replace(scale=scale, refined=whitening.refined & ~lost)
        cold = state.cold | lost
        held = latest.weighting._replace(weights=jnp.where(cold, 0, latest.weighting.weights))
        state = state._replace(cold=jnp.array(False), seed=problem.seed)
        if sizes.is_small(problem):
            rows = whitening.straighten(written_out(problem.rows))
            args = rows, held, problem.active, problem.target
            return on_every_device(lambda *args: active_set(*args)[0], *args), state
        if sizes.is_broad(problem):  # at first every row counts as a violator
            scores = jnp.where(cold, 2 * (written_out(problem.rows) != 0).any(1), scores)
        patient = state.newton_steps >= _MOST_NEWTON_STEPS
        judged = latest._replace(weighting=held, whitening=whitening)

        def usual() -> tuple[Weighting, Ties]:
            if sizes.is_wide(problem):
                solved, ties = _one_round(problem, judged, scores, cold, state.ties.copies)
            else:
                solved, ties = _through_pool(problem, judged, scores, cold, patient)
            return solved.padded(len(held.weights)), ties

        if not sizes.cures(problem).merged:
            return usual()[0], state
        tied = rarely(state.ties.few & ~cold & ~patient)
        # In two conditionals, each of these costly routes is traced only once.
        unchanged = held, state.ties
        newton = batch_cond(tied, lambda: newton_step(problem, latest, scores), lambda: unchanged)
        solved, ties = batch_cond(~tied, usual, lambda: newton)
        return solved, state._replace(ties=ties, newton_steps=state.newton_steps + tied)


DEFAULT_METHOD = WorkingSet()


def or_default(method: Any) -> Method:
    if not (method is None or isinstance(method, Method)):
        raise TypeError(f"method must be None or an instance such as WorkingSet(), got {method!r}.")
    return method or DEFAULT_METHOD


def _through_pool(
    problem: Problem, latest: Certificate, scores: Array, cold: Array, patient: Array
) -> tuple[Weighting, Ties]:
    held, whitening, *_ = latest
    urgency = priority(scores, ~cold, selection.noise(len(scores), problem.seed))
    members, weights = _choose_pool(problem, held, urgency)
    rows, target = problem.rows, problem.target
    if len(members) < len(rows):
        if len(problem.active) > sizes.ACTIVE_SET_WIDTH:
            target = _pool_target(problem, held, scores)
        rows, scores = take(rows, members), take(scores, members)
    pool = problem._replace(rows=whitening.straighten(written_out(rows)), target=target)
    guess = cold & (len(members) < len(problem.rows))
    solve = functools.partial(solve_pool, cures=sizes.cures(problem))
    solved, ties = on_every_device(solve, pool, weights, scores, patient, guess)
    return Weighting(take(members, solved.indices), solved.weights), ties


def _pool_target(problem: Problem, held: Weighting, scores: Array) -> Array:
    """Loose while a nearly full support has many violators, since each of them moves all of it."""
    support, d = (held.weights > 0).sum(), len(problem.active)
    unsettled = (4 * support > d * (d + 1)) & ((scores > 1).sum() > support)
    loose = jnp.minimum(0.1 * (scores.max() - 1), LOOSE_GAP)
    return jnp.where(unsettled & (loose > problem.target), loose, problem.target)


def _one_round(
    problem: Problem, latest: Certificate, scores: Array, cold: Array, copies: Array
) -> tuple[Weighting, Ties]:
    """A working set drawn from all rows, which the certificate's pass will then score."""
    held, whitening, *_ = latest
    scores = scores.at[problem.anchors].max(jnp.where(cold, jnp.inf, jnp.zeros_like(scores[0])))
    state = scored(held.dense(len(scores)), scores)
    rows, active = written_out(problem.rows), problem.active
    copies &= ~cold
    whiten_block = functools.partial(apply_whitening, whitening, active)
    plan = plan_round(problem, state, copies, lambda: map_blocks(whiten_block, rows))
    own = whiten(rows, plan.start, active, 1e-3)
    white = functools.partial(apply_whitening, own, active)
    weighting, _, ties = solve_round(problem, plan, white, Cures(merged=True), False)
    return weighting, ties


def _sample(problem: Problem) -> Weighting:
    """Equal weights on the anchors and on rows from all over."""
    (n, d), length = problem.rows.shape, sizes.weighting_length(problem)
    size = min(n, length, 32 * d if sizes.is_wide(problem) else n)
    indices = lax.iota(jnp.int32, n)
    if size < n:
        drawn = selection.sample(n, size - len(problem.anchors), problem.seed)
        indices = jnp.concatenate([problem.anchors, drawn])
        return Weighting(indices, jnp.ones(size, problem.rows.dtype)).padded(length)
    live = (written_out(problem.rows) != 0).any(1)  # without padding, the sample may be the answer
    return Weighting(indices, live.astype(problem.rows.dtype)).padded(length)


def _choose_pool(problem: Problem, held: Weighting, urgency: Array) -> tuple[Array, Array]:
    """The anchors, the rows that hold weight and the most urgent others, with their weights."""
    n, size = len(problem.rows), sizes.pool_size(problem)
    if size == n:
        return lax.iota(jnp.int32, n), held.dense(n)
    urgency = selection.level_below_top(urgency, size, problem.seed)
    # Kept rows outrank all others, and their rank tells where their weight is.
    places = jnp.concatenate([problem.anchors, jnp.where(held.weights > 0, held.indices, n)])
    weights = jnp.pad(held.weights, (len(problem.anchors) + 1, 0))
    marks = lax.bitcast_convert_type(_TOP + 1 + lax.iota(jnp.int32, len(places)), jnp.float32)
    marked = urgency.at[places].max(marks, mode="drop", wrap_negative_indices=False)
    ranks, members = selection.top(marked, size)
    position = jnp.maximum(lax.bitcast_convert_type(ranks, jnp.int32), _TOP) - _TOP
    return members, take(weights, position)
