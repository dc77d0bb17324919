"""One round: choose a working set of members, and solve it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core import loop
from jaxjohn._core.implicit import NEARLY_SOLVED_GAP
from jaxjohn._kernels import selection
from jaxjohn._kernels.control import batch_cond
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import IN_RANGE, take
from jaxjohn._unions.members import Frame, Members, homogeneous
from jaxjohn._unions.semidefinite import Point, solve_members
from jaxjohn._working_set.rounds import priority

# A derivative is off by about `mu / z^2`, for the least part `z` of a weight. So the last working
# set is solved to this `mu`, whatever the gap asks. A Newton step has the condition number
# `1 / mu`, so in float32 this is about as far as it goes.
_LAST_MU = {"float32": 4e-7, "float64": 1e-13}


class Solved(NamedTuple):
    """A working set, and its solution in the coordinates of a frame."""

    indices: Array
    frame: Frame
    G: Array
    point: Point
    tolerance: Array  # to which it was solved
    best_gap: Array  # of all earlier rounds
    seed: Array


def capacity(n: int, d: int) -> int:
    """Return the size of a working set: 1.5 times the most members that an optimum needs.

    With very many members it is larger, since the passes over all of them then cost more.
    """
    size = max(3 * (d + 1) * (d + 2) // 4, 24, math.isqrt(n) // 2)
    return n if n <= 1.5 * size else size


def no_round(frame: Frame, size: int, seed: Array) -> Solved:
    """Return what stands for the round before the first."""
    k, infinity = len(frame.center) + 1, jnp.array(jnp.inf, frame.center.dtype)
    identities = jnp.broadcast_to(jnp.eye(k, dtype=infinity.dtype), (size + 1, k, k))
    point, indices = Point(identities, jnp.ones_like(identities[:, 0])), lax.iota(jnp.int32, size)
    return Solved(indices, frame, identities[1:], point, infinity, infinity, seed)


def next_round(
    members: Members, target: Array, lifted: bool, old: Solved, judged: loop.Judgement
) -> Solved:
    """Choose the next working set, and solve it in the frame of the last ellipsoid."""
    last, scores, size = judged.certificate, judged.scores, len(old.indices)
    seed, started = selection.next_seed(old.seed), jnp.isfinite(last.gap)
    indices, finest = old.indices, min(_LAST_MU[target.dtype.name] * size, NEARLY_SOLVED_GAP / 4)
    tolerance = jnp.maximum(jnp.minimum(target / 3, finest), 16 * roundoff(target))
    if size < len(scores):
        # The worst violators may be copies of one member. So unless the best gap has just been
        # halved, they are drawn at random, and the members that stay are the hardest to replace.
        slow = started & ~(last.gap < old.best_gap / 2)
        weights = batch_cond(slow, lambda: _importance(old), lambda: last.weights)
        stay = selection.largest(weights / selection.noise(size, seed), size * 3 // 4)
        marks = jnp.where(take(weights, stay) > 0, jnp.inf, -jnp.inf).astype(jnp.float32)
        ranks = priority(scores, slow, selection.noise(len(scores), seed))
        indices = selection.largest(ranks.at[take(indices, stay)].max(marks, **IN_RANGE), size)
        # While more members wait than fit, the next working set will undo the last digits.
        settled = started & ((scores > 1).sum() + (last.weights > 0).sum() <= size)
        # A violation of `gap` adds only about its square to the volume, which must still show.
        loose = 0.01 * jnp.minimum(last.gap, 1) ** 2
        tolerance = jnp.where(settled, tolerance, jnp.maximum(loose, tolerance))

    frame, chosen = old.frame.placed(last.ellipsoid), members.picked(indices)
    G = homogeneous(frame.coordinates(chosen)[0], chosen.mask & lifted)
    point = solve_members(G, jnp.pad(frame.active, (1, 0), constant_values=lifted), tolerance)
    return Solved(indices, frame, G, point, tolerance, jnp.minimum(last.gap, old.best_gap), seed)


def _importance(solved: Solved) -> Array:
    """Return how hard it is to replace each member that nearly touches, from 0 to 1.

    That is the weighted leverage score of its moments `G Z G'` among those of the others. Copies
    share one score, and a light member has a high one only if no heavy ones can stand in for it.
    """
    Z, v = solved.point.matrices()[1:], solved.point.values[1:].mean()
    weights = Z[:, :1, :1]  # on the central path, their slacks are `v^2 / weights`
    Z = jnp.where(10 * weights > v, Z * lax.rsqrt(weights), 0)
    rows = matmul(solved.G, matmul(Z, solved.G.mT)).reshape(len(Z), -1)
    # The ridge is below the least of those weights, and above the rounding of their sum.
    ridge = v / 30 + 16 * roundoff(v) * jnp.square(rows).sum()
    whitener = inverse_cholesky(matmul(rows, rows.T) + ridge * jnp.eye(len(Z), dtype=Z.dtype))
    return jnp.where(rows.any(1), 1 - ridge * jnp.square(whitener).sum(1), 0)
