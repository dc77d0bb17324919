"""Prove how near the least an ellipsoid around the members is.

A pass finds how far every member reaches, which gives an ellipsoid that holds them all. The
multipliers of the working set describe a distribution on its members. No ellipsoid around them is
smaller than `rank` times its covariance, so the ratio of the two volumes is the gap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._ellipsoid.farthest import reach_rounding, rough_squared_reach, squared_reach
from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import diagonal, invert_upper, matmul
from jaxjohn._kernels.rows import IN_RANGE, safe_max, take
from jaxjohn._kernels.whitening import regularise
from jaxjohn._newton.primal_dual import may_end
from jaxjohn._unions.members import Members, Slice, homogeneous
from jaxjohn._unions.rounds import Solved
from jaxjohn._unions.semidefinite import moments_of

_DOUBT = 4  # a member counts as touching unless its slack is this many times its weight


class Certificate(NamedTuple):
    solved: Solved
    ellipsoid: Slice  # which holds every member
    weights: Array  # of the working set
    blur: Array  # how far rounding may have moved a member, as a share of the ellipsoid's radius
    gap: Array
    error: Array


def certify(members: Members, eps: Array, lifted: bool, solved: Solved) -> loop.Judgement:
    """Measure all members against the solution of a working set, and certify it."""
    rank = solved.frame.active.sum(dtype=eps.dtype)
    center, factor = Slice.of(solved.point.matrices()[0])
    # In this size the ellipsoid is the optimum's, which has the radius 1.
    factor *= jnp.sqrt(jnp.maximum(rank, 1) / (jnp.maximum(rank, 1) + lifted))
    rows, errors = solved.frame.coordinates(members)
    inverse = invert_upper(factor)
    rows = matmul(rows.at[:, 0].add(-center), inverse)
    rows = jnp.where(members.mask[:, None, None], rows, 0)
    scores = _highest_exact(rows, solved.indices)
    largest, own = safe_max(scores), take(scores, solved.indices)

    weights, least = _lower_bound(solved, take(rows, solved.indices), own, members, lifted)
    gap, own_gap = (jnp.expm1(jnp.log(x) - least) for x in (largest, own.max()))
    gap = jnp.where(rank > 0, jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0)), 0)
    # If even the working set is unsolved, then rounding has stopped its Newton steps.
    unsolved = jnp.where((rank > 0) & (own_gap > 8 * solved.tolerance), own_gap / 16, 0)

    radius = jnp.sqrt(jnp.where(rank > 0, largest, 1))
    # The frame's coordinates are rounded, and so is their product with the inverse.
    stretch = jnp.sqrt(abs(matmul(inverse.T, inverse)).sum(1).max()) / radius
    blur = stretch * (safe_max(errors) + 2 * roundoff(eps) * jnp.linalg.norm(center))
    ellipsoid = Slice(center, factor * radius)
    error = reach_rounding(rows) + unsolved
    certificate = Certificate(solved, ellipsoid, weights, blur + reach_rounding(rows), gap, error)
    scores = jnp.where(members.mask, scores / jnp.where(rank > 0, own.max(), 1), -1)
    usable = may_end(solved.tolerance / 4, gap, eps)
    return loop.Judgement(certificate, scores, usable, jnp.array(True))


def _lower_bound(
    solved: Solved, rows: Array, scores: Array, members: Members, lifted: bool
) -> tuple[Array, Array]:
    """Return the working set's weights, and the mean log of the squared axes that they prove.

    The `rows` and `scores` are the working set's, where the new ellipsoid is the unit ball.
    """
    Z, live = solved.point.matrices()[1:], take(members.mask, solved.indices)
    active, rank = solved.frame.active, solved.frame.active.sum(dtype=rows.dtype)
    # The moments of points in a unit ball have a trace of at most their weight.
    weights = jnp.maximum(Z[:, 0, 0], jnp.trace(Z[:, 1:, 1:], axis1=1, axis2=2))
    # By complementary slackness, either a member's weight or its slack is zero at the optimum.
    touches = live & (_DOUBT * weights >= jnp.minimum(scores.max() - scores, weights.max()))
    total = jnp.where(touches, weights, 0).sum()
    Z = jnp.where(touches[:, None, None], Z.at[:, 0, 0].set(weights) / total, 0)
    moments = moments_of(homogeneous(rows, live & lifted), Z)
    covariance = moments[1:, 1:] - moments[1:, :1] * moments[0, 1:]
    root = diagonal(lapack.cholesky(regularise(rank * covariance, active, 0)))
    return Z[:, 0, 0], 2 * jnp.log(root).sum() / rank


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
