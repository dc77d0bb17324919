"""Solve working sets of members in turn, until the ellipsoid is proved to be near the least."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._core.margins import allowance, with_margin
from jaxjohn._core.status import RUNNING, Status, select_status
from jaxjohn._ellipsoid.farthest import rough_squared_reach
from jaxjohn._kernels.control import batched_like
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import IN_RANGE, all_finite, scatter_add
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._unions.certificate import Certificate, certify
from jaxjohn._unions.members import Members, Slice, first_frame
from jaxjohn._unions.rounds import Solved, capacity, next_round, no_round


class Answer(NamedTuple):
    """The ellipsoid about the members' origin, and what its derivative needs."""

    center: Array
    factor: Array
    weights: Array
    gap: Array
    rank: Array
    steps: Array
    status: Array
    solved: Solved


@for_any_trace
def answer(
    members: Members, origin: Array, seed: Array, eps: Array, *, lifted: bool, max_steps: int
) -> Answer:
    """Solve one problem. Its centre is free if it is `lifted`, and otherwise at the `origin`."""
    (n, d), zero = members.offsets.shape, jnp.zeros((), eps.dtype)
    finite = all_finite(members.offsets) & all_finite(members.factors.reshape(n, -1))
    faults = (~members.mask.any(), Status.SINGULAR), (~finite, Status.NONFINITE)
    members = members.only(finite)
    frame, spanning = first_frame(members, origin, lifted, seed)

    # The loop begins with a step, from the frame's own unit ball.
    rough = rough_squared_reach(frame.coordinates(members)[0])
    scores = jnp.where(members.mask, rough, -1).at[spanning].set(jnp.inf, **IN_RANGE)
    nothing = no_round(frame, capacity(n, d), seed)
    ball, weights = Slice(jnp.zeros_like(origin), nothing.G[0, 1:, 1:]), 0 * nothing.G[:, 0, 0]
    blank = Certificate(nothing, ball, weights, zero, zero + jnp.inf, zero)
    outcome = loop.iterate(
        functools.partial(certify, members, eps, lifted),
        functools.partial(next_round, members, loop.target(members.offsets, eps), lifted),
        nothing,
        loop.begin(
            blank, batched_like(frame.active, jnp.int32(0)), select_status(RUNNING, *faults)
        ),
        loop.Limits(eps, max_steps, loop.precision_floor(members.offsets), patience=1),
        first=loop.Judgement(blank, scores, finite, finite),
    )
    return _finish(outcome, origin, eps, n)


def _finish(outcome: loop.Outcome, origin: Array, eps: Array, n: int) -> Answer:
    """Map the best ellipsoid back, enlarged so that it holds every member in spite of rounding.

    Each coordinate's error is at most some roundoffs of the extent there, or of the centre. It is
    rounded as input, in the result and in a check. Projecting onto a flat hull doubles that.
    """
    best, unit = outcome.best, roundoff(eps)
    frame, rank = best.solved.frame, best.solved.frame.active.sum(dtype=jnp.int32)
    center, factor, _ = placed = frame.placed(best.ellipsoid)
    _, scale, shape, inverse = placed.gauge()
    roundings = jnp.where(rank < factor.any(1).sum(), 6, 3)
    sizes = jnp.linalg.norm(shape, axis=0) + (abs(origin) + abs(center)) / scale[0]
    errors = roundings * unit * sizes + jnp.finfo(eps.dtype).tiny / scale[0]
    margin = jnp.linalg.norm(matmul(jnp.where(shape.any(0), errors, 0), abs(inverse)))
    margin += 3 * best.blur  # once for this solve, and twice for a later check in other units
    grown = frame.placed(best.ellipsoid._replace(factor=best.ellipsoid.factor * (1 + margin)))

    failed = ~(jnp.isfinite(best.gap) & all_finite(grown.factor))
    loss = jnp.where(failed, jnp.inf, margin)
    gap, status = with_margin(best.gap, outcome.status, loss, allowance(eps, len(origin), rank))
    center, factor = jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), (center, grown.factor))
    weights = scatter_add(n, best.solved.indices, jnp.where(failed, 0, best.weights))
    rank = jnp.where(failed, 0, rank)
    return Answer(center, factor, weights, gap, rank, outcome.steps, status, best.solved)
