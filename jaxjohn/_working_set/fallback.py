"""A step for near ties: the designs' Newton method, on the support and a draw of violators."""

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.crowding import make_room
from jaxjohn._core.method import Certificate, Problem
from jaxjohn._kernels import selection
from jaxjohn._kernels.linalg import diagonal_matrix
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.shards import on_every_device
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import apply_whitening
from jaxjohn._newton.allocation import allocate
from jaxjohn._newton.criteria import Criterion, Experiment
from jaxjohn._newton.primal_dual import round_tolerance
from jaxjohn._working_set.rounds import refill
from jaxjohn._working_set.ties import Ties, newton_size, ties_among


def newton_step(problem: Problem, latest: Certificate, scores: Array) -> tuple[Weighting, Ties]:
    """Better weights than `latest`, of the same length, and the ties among them."""
    length = len(latest.weighting.indices)
    size = min(newton_size(len(problem.active)), length, len(problem.rows))
    excess = jnp.clip(latest.gap, problem.target, 1)
    held = _thinned(problem, latest, scores, size, excess)
    chosen, settled = refill(held, scores, jnp.array(True), problem.seed)
    rows = apply_whitening(latest.whitening, problem.active, take(problem.rows, chosen.indices))
    tolerance = round_tolerance(excess, problem.target, settled)
    args = rows, chosen.weights, problem.active, excess, tolerance
    weights, ties = on_every_device(_allocated, *args)
    return Weighting(chosen.indices, weights).padded(length), ties


def _thinned(
    problem: Problem, latest: Certificate, scores: Array, size: int, excess: Array
) -> Weighting:
    """`size` places, with near copies merged so that some are free for violators."""
    keep, length = size * 5 // 8, min(len(latest.weighting.indices), 4 * size)
    heavy = selection.largest(latest.weighting.weights, length)
    indices, weights = (take(x, heavy) for x in latest.weighting)

    def members() -> tuple[Array, Array]:
        rows = apply_whitening(latest.whitening, problem.active, take(problem.rows, indices))
        return rows, take(scores, indices)

    weights = make_room(weights, keep, members, excess, problem.seed)
    kept = selection.largest(weights, size)
    return Weighting(take(indices, kept), take(weights, kept))


def _allocated(
    rows: Array, weights: Array, active: Array, excess: Array, tolerance: Array
) -> tuple[Array, Ties]:
    """A unit prior stands in for each inactive column."""
    prior = diagonal_matrix((~active).astype(rows.dtype))
    experiment = Experiment(rows[:, None], prior, Criterion(None))
    shares = allocate(experiment, weights / weights.sum(), None, excess, tolerance, iterate=False)
    weights = jnp.where((rows != 0).any(1), shares * active.sum(dtype=rows.dtype), 0)
    return weights, ties_among(rows, weights)
