"""Mehrotra's predictor-corrector steps, for any system with pairs `y, z > 0` and `y * z -> 0`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.implicit import NEARLY_SOLVED_GAP
from jaxjohn._kernels import reductions, staging
from jaxjohn._kernels.control import batch_cond
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.tracing import cond, fori_loop
from jaxjohn._newton.systems import Equations, Solver, by_krylov

# Below this error, comparing `y` with `z` shows which rows are in the support.
SUPPORT_ERROR = 1e-5
_MOST_STEPS = 80
_PATIENCE = 4

LinearSolver = Callable[[Equations], Solver]


class Point(NamedTuple):
    """An iterate of the interior-point method, or a change to one."""

    y: Array
    z: Array
    free: Any  # the variables that may have either sign


class System(NamedTuple):
    """A problem's equations. Their `data` may be rewritten in better coordinates at each point."""

    # `(data, point) -> (data, point, result, relative y'z, the other equations' error)`
    assess: Callable[[Any, Point], tuple[Any, Point, Any, Array, Array]]
    # `(linear_solver, data, point) -> direction`, where `direction(target)` is the Newton step that
    # aims for `y * z = target`.
    linearise: Callable[[LinearSolver, Any, Point], Callable[[Array], Point]]
    exact: LinearSolver
    # If this is positive, steps are solved by `by_krylov` with this many rows factored. `exact`
    # takes over if that fails.
    stiff: int


class _State(NamedTuple):
    data: Any
    point: Point
    best: Any
    error: Array
    idle: Array
    steps: Array
    exact: Array  # whether the exact solver has taken over from the Krylov one


def interior_point(system: System, data: Any, start: Point, tolerance: Array) -> Any:
    """Step until the equations hold to `tolerance` or stop improving. Return the best result.

    If `tolerance` is a vector, every array has a last axis of that length, with one problem in each
    place. Those problems take their steps side by side, and each keeps the result that it had when
    it finished.
    """
    unit = roundoff(start.y)

    def advance(old: _State) -> _State:
        def stepped(linear_solver: LinearSolver) -> Point:
            direction = system.linearise(linear_solver, old.data, old.point)
            return predict_and_correct(direction, old.point, old.error)

        first = functools.partial(by_krylov, stiff=system.stiff) if system.stiff else system.exact
        point = cond((old.steps == 0) | old.exact, lambda: old.point, lambda: stepped(first))
        exact = old.exact
        if system.stiff:
            exact |= jnp.isnan(point.y.sum()) | (old.steps > _MOST_STEPS // 2)
            point = batch_cond(exact, lambda: stepped(system.exact), lambda: point)
        data, point, result, duality, misfit = system.assess(old.data, point)
        # The power asks for a smaller `y * z` than the other errors. Rounding does not limit that
        # product, and a smaller one shows the support more clearly.
        error = duality**0.7 + misfit
        going = unconverged(old) if tolerance.ndim else True
        keep = functools.partial(jnp.where, going & (error < old.error))
        best, least = jax.tree.map(keep, (result, error), (old.best, old.error))
        stuck = ~(error < 0.9 * old.error) & ~(error > 10 * unit**0.5)
        # Krylov steps use float32, which cannot resolve very close ties.
        if system.stiff and point.y.dtype != jnp.float32:
            exact |= (error > old.error / 2) & (error < SUPPORT_ERROR)
        idle = jnp.where(going, jnp.where(stuck, old.idle + 1, 0), old.idle)
        return _State(data, point, best, least, idle, old.steps + 1, exact)

    def unconverged(state: _State) -> Array:
        return (state.error > jnp.maximum(tolerance, 4 * unit)) & (state.idle < _PATIENCE)

    def unfinished(state: _State) -> Array:
        return unconverged(state).any() & (state.steps < _MOST_STEPS)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: system.assess(data, start))[2])
    idle = jnp.zeros(tolerance.shape, jnp.int32)
    error = jnp.full(tolerance.shape, jnp.inf, start.y.dtype)
    first = _State(data, start, blank, error, idle, jnp.int32(0), jnp.array(False))
    return staging.staged_loop(unfinished, advance, first).best


def round_tolerance(excess: Array, target: Array, settled: Array | bool) -> Array:
    """Return the error to which a working set is solved.

    While the set is still changing, that is a small part of the gap `excess`. Once it has
    `settled`, this round may be the last, so it is solved well below the `target`.
    """
    final = jnp.minimum(target / 8, SUPPORT_ERROR)
    return jnp.where(settled, final, jnp.maximum(0.03 * excess, final))


def may_end(tolerance: Array, gap: Array, eps: Array) -> Array:
    """Tell whether a round that was solved to `tolerance` may become the answer.

    A loose round can meet `eps` by luck while it has weight on rows that the optimum leaves out.
    Derivatives would take those for the support, so one more round follows. A larger `eps` needs
    none, since its answer is solved again before it is differentiated.
    """
    return (tolerance <= SUPPORT_ERROR) | (gap > eps) | (eps > 2 * NEARLY_SOLVED_GAP)


def predict_and_correct(direction: Callable[[Array], Point], point: Point, error: Array) -> Point:
    """Predict with the target 0, then aim for `y z = sigma mean(y z) - t dy dz`.

    `t` is the length of the predicted step, and `sigma` the square of the share of `y'z` that it
    would leave. Without `t`, a poor prediction can drive the centre of a polytope away.
    """
    y, z, _ = point

    def dot(a: Array, b: Array) -> Array:
        return reductions.dot(a, b) if a.ndim == 1 else (a * b).sum(0)

    def length(change: Point, most: Array) -> Array:
        falls = jnp.maximum(-change.y / y, -change.z / z)
        return most / jnp.maximum(reductions.max_of(falls) if y.ndim == 1 else falls.max(0), most)

    def aim(stage: Array, last: tuple[Point, Array]) -> tuple[Point, Array]:
        """Take the predictor or the corrector. As a loop of two stages, they compile one solve."""
        guess, step = last
        centring = (dot(y + step * guess.y, z + step * guess.z) / now) ** 2
        target = jnp.minimum(centring, 1) * now / len(y) - step * guess.y * guess.z
        change = direction(jnp.where(stage == 0, 0, target))
        return change, length(change, jnp.where(stage == 0, 1, share))

    now, share = dot(y, z), jnp.clip(1 - error, 0.9, 1 - roundoff(y) ** 0.25)
    change, step = fori_loop(0, 2, aim, (jax.tree.map(jnp.zeros_like, point), share))
    return jax.tree.map(lambda x, dx: x + step * dx, point, change)
