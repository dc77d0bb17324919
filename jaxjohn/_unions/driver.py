"""Solve working sets of members in turn, until the ellipsoid is proved to be near the least.

Each pass finds how far every member reaches, which gives an ellipsoid that holds them all. The
multipliers of the working set describe a distribution on its members. No ellipsoid around them is
smaller than `rank` times its covariance, so the ratio of the two volumes is the gap.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core import loop
from jaxjohn._core.implicit import NEARLY_SOLVED_GAP
from jaxjohn._core.margins import allowance, with_margin
from jaxjohn._core.status import RUNNING, Status, select_status
from jaxjohn._ellipsoid.farthest import reach_rounding, rough_squared_reach, squared_reach
from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.control import batch_cond, batched_like
from jaxjohn._kernels.floats import accurate_matmul, roundoff
from jaxjohn._kernels.linalg import diagonal, inverse_cholesky, invert_upper, matmul
from jaxjohn._kernels.rows import IN_RANGE, all_finite, safe_max, scatter_add, take
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._newton.primal_dual import may_end
from jaxjohn._unions.members import (
    Frame,
    Members,
    Slice,
    first_frame,
    homogeneous,
    unit_where_inactive,
)
from jaxjohn._unions.semidefinite import Point, Scaled, solve_members
from jaxjohn._working_set.rounds import priority

# A derivative is off by about `mu / z^2`, for the least part `z` of a weight. So the last working
# set is solved to this `mu`, whatever the gap asks. In float32, Newton steps fail below a third of
# it.
_LAST_MU = {"float32": 4e-7, "float64": 1e-10}
_COPY = 1e-3  # moments, which are of size 1, count as alike within the root of this
_DOUBT = 4  # a member counts as touching unless its slack is this many times its weight


class Solved(NamedTuple):
    """A working set, and its solution in the coordinates of a frame."""

    indices: Array
    frame: Frame
    G: Array
    point: Point
    tolerance: Array  # to which it was solved
    gap_before: Array
    seed: Array


class _Certificate(NamedTuple):
    solved: Solved
    ellipsoid: Slice  # which holds every member
    weights: Array  # of the working set
    blur: Array  # how far the errors of the frame's coordinates could move a member, in its radius
    gap: Array
    error: Array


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


def capacity(n: int, d: int) -> int:
    """Return the size of a working set: 1.5 times the most members that an optimum needs.

    With very many members it is larger, since the passes over all of them then cost more.
    """
    size = max(3 * (d + 1) * (d + 2) // 4, 24, math.isqrt(n) // 2)
    return n if n <= 1.5 * size else size


@for_any_trace
def answer(
    members: Members, origin: Array, seed: Array, eps: Array, *, lifted: bool, max_steps: int
) -> Answer:
    """Solve one problem. Its centre is free if it is `lifted`, and otherwise at the `origin`."""
    finite = all_finite(members.offsets) & all_finite(
        members.factors.reshape(len(members.mask), -1)
    )
    members = members.only(finite)
    (n, d), zero = members.offsets.shape, jnp.zeros((), eps.dtype)
    frame, anchors = first_frame(members, origin, lifted, seed)
    size, floor = capacity(n, d), loop.precision_floor(members.offsets)

    # The loop begins with a step, from the frame's own unit ball.
    rough = rough_squared_reach(frame.coordinates(members)[0])
    scores = jnp.where(members.mask, rough, -1).at[anchors].multiply(jnp.inf, **IN_RANGE)
    identities = jnp.broadcast_to(jnp.eye(d + 1, dtype=eps.dtype), (size + 1, d + 1, d + 1))
    start = Point(identities, jnp.ones_like(identities[:, 0]))
    infinity = zero + jnp.inf
    nothing = Solved(
        lax.iota(jnp.int32, size), frame, identities[1:], start, infinity, infinity, seed
    )
    ball = Slice(jnp.zeros_like(origin), identities[0, 1:, 1:])
    blank = _Certificate(nothing, ball, jnp.zeros(size, eps.dtype), zero, infinity, zero)
    status = select_status(
        RUNNING, (~members.mask.any(), Status.SINGULAR), (~finite, Status.NONFINITE)
    )
    outcome = loop.iterate(
        functools.partial(_judge, members, eps, lifted),
        functools.partial(_step, members, loop.target(members.offsets, eps), lifted),
        nothing,
        loop.begin(blank, batched_like(frame.active, jnp.int32(0)), status),
        loop.Limits(eps, max_steps, floor, patience=1),
        first=loop.Judgement(blank, scores, finite, finite),
    )
    return _finish(outcome, origin, eps, n, lifted)


def _step(
    members: Members, target: Array, lifted: bool, old: Solved, judged: loop.Judgement
) -> Solved:
    """Choose the next working set, and solve it in the frame of the last ellipsoid."""
    last, scores, size = judged.certificate, judged.scores, len(old.indices)
    seed, started = selection.next_seed(old.seed), jnp.isfinite(last.gap)
    indices, tolerance = old.indices, min(_LAST_MU[target.dtype.name] * size, NEARLY_SOLVED_GAP / 4)
    tolerance = jnp.maximum(jnp.minimum(target / 3, tolerance), 16 * roundoff(target))
    if size < len(scores):
        # The worst violators may be copies of one member. So if the last step has not helped, they
        # are drawn at random, and the members that stay are those with the fewest copies.
        slow = started & ~(last.gap < old.gap_before / 2)
        weights = batch_cond(slow, lambda: _distinctness(old), lambda: last.weights)
        stay = selection.largest(weights / selection.noise(size, seed), size * 3 // 4)
        marks = jnp.where(take(weights, stay) > 0, jnp.inf, -jnp.inf).astype(jnp.float32)
        ranks = priority(scores, slow, selection.noise(len(scores), seed))
        indices = selection.largest(ranks.at[take(indices, stay)].max(marks, **IN_RANGE), size)
        # While more members wait than fit, the next working set will undo the last digits.
        settled = started & ((scores > 1).sum() + (last.weights > 0).sum() <= size)
        # A violation of `gap` adds only about its square to the volume, which must still show.
        loose = 0.01 * jnp.minimum(last.gap, 1) ** 2
        tolerance = jnp.where(settled, tolerance, jnp.maximum(loose, tolerance))

    frame, chosen = _placed(old.frame, last.ellipsoid), members.picked(indices)
    G = homogeneous(frame.coordinates(chosen)[0], chosen.mask & lifted)
    point = solve_members(G, jnp.pad(frame.active, (1, 0), constant_values=lifted), tolerance)
    return Solved(indices, frame, G, point, tolerance, last.gap, seed)


def _distinctness(solved: Solved) -> Array:
    """Return a number for each member that nearly touches, which m copies of one have 1 / m of.

    It is the leverage score of the member's moments `G Z G'`, among those of the others.
    """
    Z, v = solved.point.matrices()[1:], solved.point.values[1:, :1, None]
    weights = Z[:, :1, :1]  # on the central path, their slacks are `v^2 / weights`
    moments = matmul(solved.G, matmul(jnp.where(10 * weights > v, Z / weights, 0), solved.G.mT))
    rows = moments.reshape(len(Z), -1)
    whitener = inverse_cholesky(matmul(rows, rows.T) + _COPY * jnp.eye(len(Z), dtype=Z.dtype))
    return jnp.where(rows.any(1), 1 - _COPY * jnp.square(whitener).sum(1), 0)


def _placed(frame: Frame, ellipsoid: Slice) -> Frame:
    """Return the frame in which an `ellipsoid` of this `frame` is the unit ball."""
    factor = jnp.where(frame.active, accurate_matmul(frame.factor, ellipsoid.factor), 0)
    shift = accurate_matmul(frame.factor, ellipsoid.center[:, None])[:, 0]
    return Frame(frame.center + shift, factor, frame.active)


def _judge(members: Members, eps: Array, lifted: bool, solved: Solved) -> loop.Judgement:
    """Measure all members against the solution of a working set, and certify it."""
    matrices, active = solved.point.matrices(), solved.frame.active
    rank, (center, factor) = active.sum(dtype=eps.dtype), Slice.of(matrices[0])
    # In this size the ellipsoid is the optimum's, which has the radius 1.
    factor *= jnp.sqrt(jnp.maximum(rank, 1) / (jnp.maximum(rank, 1) + lifted))
    rows, errors = solved.frame.coordinates(members)
    inverse = invert_upper(factor)
    rows = matmul(rows.at[:, 0].add(-center), inverse)
    rows = jnp.where(members.mask[:, None, None], rows, 0)
    scores = _highest_exact(rows, solved.indices)
    largest, own = safe_max(scores), take(scores, solved.indices)

    # By complementary slackness, either a member's weight or its slack is zero at the optimum.
    Z, live = matrices[1:], take(members.mask, solved.indices)
    weights = jnp.maximum(Z[:, 0, 0], jnp.trace(Z[:, 1:, 1:], axis1=1, axis2=2))
    touches = live & (weights >= jnp.minimum(own.max() - own, weights.max()) / _DOUBT)
    total = jnp.where(touches, weights, 0).sum()
    Z = jnp.where(touches[:, None, None], Z.at[:, 0, 0].set(weights) / total, 0)
    G = homogeneous(take(rows, solved.indices), live & lifted)
    moments = Scaled(G, G).push(Z)
    covariance = moments[1:, 1:] - moments[1:, :1] * moments[0, 1:]
    root = diagonal(lapack.cholesky(unit_where_inactive(rank * covariance, active)))
    gap = jnp.expm1(jnp.log(largest) - 2 * jnp.log(root).sum() / rank)
    gap = jnp.where(rank > 0, jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0)), 0)

    radius = jnp.sqrt(jnp.where(rank > 0, largest, 1))
    # The frame's coordinates are rounded, and so is their product with the inverse.
    stretch = jnp.sqrt(abs(matmul(inverse.T, inverse)).sum(1).max()) / radius
    blur = stretch * (safe_max(errors) + 2 * roundoff(eps) * jnp.linalg.norm(center))
    ellipsoid = Slice(center, factor * radius)
    error = jnp.full_like(gap, reach_rounding(rows))
    certificate = _Certificate(solved, ellipsoid, Z[:, 0, 0], blur, gap, error)
    usable = may_end(solved.tolerance / 4, gap, eps)
    level = jnp.where(rank > 0, own.max(), 1)
    return loop.Judgement(
        certificate, jnp.where(members.mask, scores / level, -1), usable, jnp.array(True)
    )


def _highest_exact(rows: Array, indices: Array) -> Array:
    """Bound each member's squared reach. It is exact for these `indices`, and for the largest."""
    if len(rows) == len(indices):
        return squared_reach(rows)
    rough = rough_squared_reach(rows)

    def add(old: tuple[Array, Array], picked: Array, _: Array) -> tuple[tuple[Array, Array], Array]:
        exact = squared_reach(take(rows, picked))
        largest = jnp.maximum(old[1], safe_max(exact))
        return (old[0].at[picked].set(exact, **IN_RANGE), largest), largest

    bounds = rough.at[indices].set(jnp.inf, **IN_RANGE)
    start = rough, jnp.zeros_like(rough[0])
    size = selection.highest_block(rows, least=3 * len(indices) // 2)
    return selection.read_highest(add, start, size, bounds)[0]


def _finish(outcome: loop.Outcome, origin: Array, eps: Array, n: int, lifted: bool) -> Answer:
    """Map the best ellipsoid back, enlarged so that it holds every member in spite of rounding.

    Each coordinate's error is at most some roundoffs of the extent there, or of the centre. It is
    rounded as input and in the result, and `contains` allows as much again if it is flat.
    """
    best, unit = outcome.best, roundoff(eps)
    frame, rank = best.solved.frame, best.solved.frame.active.sum(dtype=jnp.int32)
    center, factor, _ = placed = _placed(frame, best.ellipsoid)
    _, scale, shape, inverse = placed.gauge()
    roundings = jnp.where(rank < factor.any(1).sum(), 6, 3)
    sizes = jnp.linalg.norm(shape, axis=0) + (abs(origin) + abs(center)) / scale[0]
    errors = jnp.where(
        shape.any(0), roundings * unit * sizes + jnp.finfo(eps.dtype).tiny / scale[0], 0
    )
    margin = jnp.linalg.norm(matmul(errors, abs(inverse))) + 3 * best.blur + best.error
    grown = _placed(frame, best.ellipsoid._replace(factor=best.ellipsoid.factor * (1 + margin)))

    failed = ~(jnp.isfinite(best.gap) & all_finite(grown.factor))
    loss = jnp.where(failed, jnp.inf, margin)
    gap, status = with_margin(best.gap, outcome.status, loss, allowance(eps, len(origin), rank))
    center, factor = jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), (center, grown.factor))
    weights = scatter_add(n, best.solved.indices, jnp.where(failed, 0, best.weights))
    rank = jnp.where(failed, 0, rank)
    return Answer(center, factor, weights, gap, rank, outcome.steps, status, best.solved)
