"""Find a design's best weights on a few candidates, by primal-dual Newton steps.

The equations are `score + z_low = level + z_high` and `sum w = 1`. The multiplier `z_low` is zero
where a weight is positive, and `z_high` is zero where a weight is below the cap. With a cap, the
vector `y` holds the weights and then their room under the cap, and `z` holds both multipliers.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._newton import systems
from jaxjohn._newton.criteria import Experiment
from jaxjohn._newton.primal_dual import SUPPORT_ERROR, LinearSolver, Point, System, interior_point
from jaxjohn._newton.systems import Equations, Hessian, by_cholesky, by_woodbury, pair_features

# Krylov steps are tried only with more candidates than this, since designs are often tied, and ties
# make those steps fail.
_LARGEST_FACTORED = 1500


class _Result(NamedTuple):
    weights: Array
    leverages: Array
    low: Array  # `z_low` and `z_high`, divided by the mean score
    high: Array


def solve_weights(
    experiment: Experiment, held: Array, cap: Array | None, excess: Array, tolerance: Array
) -> Array:
    """Return the optimal weights, from feasible `held` ones whose gap is about `excess`."""
    size, margin = len(held), jnp.clip(excess, 1e-3, 0.5)
    weights = (1 - margin) * held + margin / size
    experiment = _whitened(experiment, weights)
    scores = experiment.scores()
    mean = matmul(weights, scores)
    level = mean if cap is None else matmul(weights, jnp.minimum(scores, mean))
    y, z = weights, jnp.maximum(level - scores, margin * mean / jnp.maximum(size * weights, 1))
    if cap is not None:
        y = jnp.concatenate([y, jnp.maximum(cap - weights, margin * cap / 4)])
        z = jnp.concatenate([z, jnp.maximum(scores - level, margin * mean / (size * cap))])
    _, responses, d = experiment.blocks.shape
    exact = by_woodbury if systems.is_low_rank(size * responses, d) else by_cholesky
    stiff = systems.stiff_rows(size, d, _LARGEST_FACTORED) if exact is by_cholesky else 0
    steps = functools.partial(_assess, cap), functools.partial(_linearise, cap)
    system = System(*steps, exact, stiff)
    return _snap_to_bounds(
        interior_point(system, experiment, Point(y, z, level), tolerance), cap, tolerance
    )


def _whitened(experiment: Experiment, weights: Array) -> Experiment:
    return experiment.times(inverse_cholesky(experiment.information(weights)))


def _split_by_bound(x: Array, size: int) -> tuple[Array, Array]:
    """Split `y` or `z` into its parts for the lower bound and the cap. Without a cap that is 0."""
    return x[:size], x[size:] if len(x) > size else jnp.zeros_like(x)


def _assess(
    cap: Array | None, old: Experiment, point: Point
) -> tuple[Experiment, Point, _Result, Array, Array]:
    """Whiten the experiment at `point`, and measure the errors there, as `System.assess` asks."""
    size = len(old.blocks)
    (weights, room), (low, high) = _split_by_bound(point.y, size), _split_by_bound(point.z, size)
    experiment = _whitened(old, weights)
    scores = experiment.scores()
    mean = matmul(weights, scores)
    misfit = (scores + low - high - point.free) / mean
    error = jnp.maximum((misfit - low / mean).max(), 0) + matmul(weights, jnp.abs(misfit))
    if cap is not None:
        error += jnp.abs((weights + room) / cap - 1).max()
    result = _Result(weights, experiment.leverages(), low / mean, high / mean)
    return experiment, point, result, matmul(point.y, point.z) / mean, error


def _linearise(
    cap: Array | None, linear_solver: LinearSolver, experiment: Experiment, point: Point
) -> Callable[[Array], Point]:
    """Set up the Newton step `(H + Z / Y) dw = misfit + mu / y - z - dlevel`, `sum(w + dw) = 1`.

    `H` is the criterion's Hessian. The terms for the room under a cap enter with the other sign.
    """
    y, z, level = point
    size, order = len(experiment.blocks), experiment.criterion.order
    (weights, room), (low, high) = _split_by_bound(y, size), _split_by_bound(z, size)
    have, want = experiment.scores() + low, level + high
    # This is `have - want` to first order. It is written so that Newton's step is exact for a
    # single candidate, whose score is a power of its weight.
    misfit = order * have * ((have / jnp.maximum(want, have / 100)) ** (1 / order) - 1)
    misfit = misfit if cap is None else have - want
    shift = jnp.zeros_like(y) if cap is None else jnp.pad(cap - weights - room, (size, 0))
    solve = linear_solver(
        _equations(experiment, sum(_split_by_bound(z / y, size), jnp.zeros_like(low)))
    )

    def direction(target: Array) -> Point:
        up, down = _split_by_bound((target - z * shift) / y - z, size)
        move, rise = solve(misfit + up - down, weights.sum(keepdims=True) - 1)
        dy = move if cap is None else jnp.concatenate([move, -move]) + shift
        return Point(dy, (target - z * dy) / y - z, rise[0])

    return direction


def _equations(experiment: Experiment, barrier: Array) -> Equations:
    """Build the linear system of a step. Its border is the constraint on the sum of the weights."""
    blocks, criterion = experiment.blocks, experiment.criterion
    if criterion.targets is None:
        blocks /= blocks.shape[-1] ** 0.25
    cost_blocks = (
        blocks if criterion.targets is None else experiment.times_cost_root() * criterion.order**0.5
    )

    def features() -> Array:
        if criterion.targets is None:
            return pair_features(blocks, jnp.ones_like(blocks[0, 0]))
        cost_root = criterion.cost_root(blocks)
        values, axes = lapack.eigh(matmul(cost_root, cost_root.T))
        return pair_features(matmul(blocks, axes), criterion.order * values)

    border = -jnp.ones_like(barrier)[:, None]
    return Equations(Hessian(blocks, cost_blocks), barrier, border, 0, features)


def _snap_to_bounds(result: _Result, cap: Array | None, tolerance: Array) -> Array:
    """Set the weights that tend to 0 or to the cap to exactly that.

    The others are adjusted to keep the sum at 1. If they cannot be, no weight is snapped.
    """
    weights, leverages, low, high = result
    doubt = jnp.where(tolerance <= SUPPORT_ERROR, 1, 0.1)

    def is_at_bound(room: Array, pressure: Array) -> Array:
        """Tell whether the multiplier outweighs the room, and closing that room is harmless.

        Closing it shifts the scores by the share `room * leverage`.
        """
        return room * leverages < jnp.minimum(doubt * pressure, jnp.minimum(2 * tolerance, 0.01))

    snapped = jnp.where(is_at_bound(weights, low), 0, weights)
    if cap is None:
        return snapped / snapped.sum()
    snapped = jnp.where(is_at_bound(cap - weights, high) & (2 * snapped > cap), cap, snapped)

    def balanced(weights: Array) -> Array:
        weights = jnp.minimum(weights, cap)
        give = weights * (cap - weights)
        total = jnp.where(give.sum() > 0, give.sum(), 1)
        return jnp.clip(weights + (1 - weights.sum()) * give / total, 0, cap)

    snapped = balanced(snapped)
    return jnp.where(abs(snapped.sum() - 1) < 16 * roundoff(weights), snapped, balanced(weights))
