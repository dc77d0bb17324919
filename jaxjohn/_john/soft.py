"""The soft problem: a share of the points may lie outside, and the half axes have a floor.

For k = rank rows, it is the symmetric problem with two changes. No weight may exceed the cap
`k / (outside n)`, and `Q` gains the prior `k r^2 / d` in each coordinate, for the floor `r`. The
gap then says by how much the mean of the highest `outside n` scores, plus the prior's share of the
trace, exceeds 1. Fewer than `outside n` scores can be above their own mean.

Each step of the loop solves the problem by gradient steps, in the coordinates that the step before
it has found. More than one is needed only if the cloud is thin, or if the steps run out.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core import loop
from jaxjohn._core.batching import batched
from jaxjohn._core.implicit import NEARLY_SOLVED_GAP, SUPPORT_GAP
from jaxjohn._core.method import Certificate
from jaxjohn._john.answer import Answer, finish, group_size
from jaxjohn._john.driver import rescaled
from jaxjohn._john.margin import Leeway
from jaxjohn._kernels.clouds import Cloud
from jaxjohn._kernels.control import batch_cond, batched_like
from jaxjohn._kernels.floats import accurate_matmul, extra_bits, power_of_two, reciprocal, roundoff
from jaxjohn._kernels.linalg import diagonal_matrix, matmul
from jaxjohn._kernels.reductions import count, max_of, sums_of
from jaxjohn._kernels.rows import all_finite, as_array, sharded_like
from jaxjohn._kernels.span import find_span, full_span, own_columns, to_columns
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import MOST_REFINEMENTS, Whitening, transform
from jaxjohn._working_set.capped import Aim, CappedProblem, capped_gradient

# Up to this width, a floor of a hundredth of the cloud's size leaves the points so far inside the
# surface that the margin's bound is good enough. What that bound can lack is `32 (100 u d)^2`, for
# the roundoff `u` of float32, and the margin that is allowed is 1e-4.
_WIDEST_UNMEASURED = 256
_MOST_POLISHING_STEPS = 4  # each may take hundreds of gradient steps


class Softness(NamedTuple):
    """The two options that make a problem soft. Either may be None."""

    outside: Array | None
    min_radius: Array | None


class SoftSupport(NamedTuple):
    """The polished weights, at which derivatives are taken. It plays a certificate's part."""

    weights: Array
    whitener: Array
    level: Array  # this is as in `Standing`, and `gap` is the disorder there
    gap: Array
    error: Array


class _Proposal(NamedTuple):
    weights: Array
    coarse: Array  # the coordinates to work in, as in a `Whitening`
    refined: Array
    shift: Array  # the share by which to raise the diagonal, after a factorisation has failed
    polishing: Array


class _Certificate(NamedTuple):
    weights: Array
    whitener: Array  # of the scaled rows
    gap: Array
    error: Array
    highest: Array  # as in `Leeway`


def caps_of(cloud: Cloud, outside: Array | None, rank: Array) -> Array:
    """Return each row's cap: `rank / (outside n)` for n unmasked rows, and 0 for a masked one."""
    live = jnp.ones(len(cloud), bool) if cloud.mask is None else cloud.mask
    n = len(cloud) if cloud.mask is None else count(live)
    cap = rank if outside is None else rank / jnp.where(outside * n > 1, outside * n, 1)
    return sharded_like(jnp.where(live, cap, 0), cloud)


def prior_of(cloud: Cloud, min_radius: Array) -> Array:
    """Return the root of the prior, which is diagonal, as one entry for each column."""
    (_, width), d = cloud.shape, cloud.points.shape[1]
    return jnp.where(lax.iota(jnp.int32, width) < cloud.lifted, 0, min_radius * (width / d) ** 0.5)


def batched_soft_answer(max_steps: int, cloud: Cloud, *args: object) -> Answer:
    """Call `soft_answer`, with a `vmap` rule that solves tiny problems in groups on a CPU."""
    solver = functools.partial(soft_answer, max_steps=max_steps)
    return batched(solver, group_size(cloud))(cloud, *args)


@for_any_trace
def soft_answer(
    cloud: Cloud,
    softness: Softness,
    seed: Array,
    eps: Array,
    weights: Array | None,
    polish: Array | None,
    *,
    max_steps: int,
) -> Answer:
    """Solve one soft problem. `weights` and `polish` are explained in `drive`."""
    outside, min_radius = softness
    # With a floor nothing is flat, so the search for the rank is left out.
    span = find_span(cloud, seed) if min_radius is None else full_span(cloud, jnp.zeros(0, int))
    rows, active = as_array(own_columns(cloud, span)), span.active
    rank, unit = active.sum(dtype=rows.dtype), roundoff(rows)
    caps = caps_of(cloud, outside, rank)
    prior = None if min_radius is None else prior_of(cloud, min_radius)
    scale = power_of_two(jnp.maximum(max_of(jnp.abs(rows), 0), 0 if prior is None else prior))
    scaled, prior = (None if x is None else x * reciprocal(scale) for x in (rows, prior))
    finite = all_finite(cloud) & _in_range(softness)
    even = _with_sum(caps, rank)
    if weights is not None:
        finite &= jnp.isfinite(weights).all()
    floor, lift = loop.precision_floor(rows), int(cloud.lifted)

    def judge(proposal: _Proposal) -> loop.Judgement:
        """Improve the proposal's weights. The last evaluation of them is their certificate."""
        coarse = proposal.coarse
        white = batch_cond(proposal.refined, lambda: accurate_matmul(scaled, coarse), lambda: scaled)
        root = None if prior is None else prior[:, None] * coarse
        target = jnp.where(proposal.polishing, _polished_disorder(rows), loop.target(rows, eps))
        accuracy = jnp.clip(target / 8, 2 * floor + 64 * unit, max(unit ** (2 / 3), 4 * floor))
        aim = Aim(target, proposal.polishing, accuracy)
        problem = CappedProblem(white, root, active, caps, lift)
        weights, found = capped_gradient(problem, proposal.weights, proposal.shift, aim)
        (gap, _, highest, _), whitener = found.standing, matmul(coarse, found.whitener)
        valid = gap < jnp.inf
        # Even the split product leaves an error in the rows, whose scaled entries are below 2.
        left = 4 * unit * 2.0 ** -extra_bits(rows) * jnp.sqrt(sums_of(jnp.square(coarse))[0])
        # Beyond the accuracy, a factorisation by blocks loses more digits than a whole one.
        error = found.error * jnp.sqrt(jnp.maximum(found.error / accuracy, 1)) + left
        certificate = _Certificate(weights, whitener, gap, jnp.where(valid, error, 0), highest)
        return loop.Judgement(certificate, (found.error > aim.accuracy, found.standing), valid, finite)

    def step(old: _Proposal, judged: loop.Judgement, polishing: Array) -> _Proposal:
        """Go on from the same weights, in better coordinates if the old ones were not precise."""
        weights, whitener, *_ = judged.certificate
        factored, imprecise = jnp.isfinite(whitener[-1, -1]), judged.scores[0]
        return _Proposal(
            # A caller's weights may miss a direction, which even ones never do.
            weights=jnp.where(judged.usable, weights, even),
            coarse=jnp.where(factored & imprecise, whitener, old.coarse),
            refined=old.refined | (factored & imprecise),
            shift=jnp.where(factored, 0, 16 * old.shift + 4 * len(active) * unit),
            polishing=jnp.asarray(polishing),
        )

    def support_of(judged: loop.Judgement) -> loop.Judgement:
        (weights, whitener, _, error, _), (imprecise, standing) = judged.certificate, judged.scores
        gap = jnp.where(judged.usable, jnp.maximum(standing.disorder, imprecise * error), jnp.inf)
        return judged._replace(certificate=SoftSupport(weights, whitener, standing.level, gap, zero))

    identity, no = jnp.eye(len(active), dtype=rows.dtype), jnp.array(False)
    zero, infinity = jnp.zeros((), rows.dtype), jnp.full((), jnp.inf, rows.dtype)
    first = even if weights is None else _with_sum(rescaled(weights), rank)
    blank = _Certificate(even, identity, infinity, infinity, zero)
    polishing = None
    if polish is not None:
        limits = loop.Limits(zero + _polished_disorder(rows), _MOST_POLISHING_STEPS, floor, patience=1)
        nothing = SoftSupport(even, identity, zero, infinity, zero)
        polishing = loop.Polish(polish, limits, support_of, loop.begin(nothing))
    outcome, polished = loop.iterate_and_polish(
        judge,
        step,
        _Proposal(first, identity, no, zero, no),
        loop.begin(blank, batched_like(scale, jnp.int32(1))),
        loop.Limits(eps, max_steps, floor, patience=MOST_REFINEMENTS),
        None,
        False,
        polishing,
    )

    weights, whitener, gap, error, highest = outcome.best
    # Of the Gram matrix, `finish` reads only the diagonal.
    squares = matmul(weights, jnp.square(scaled)) + (0 if prior is None else prior**2)
    whitening = Whitening(scale, diagonal_matrix(squares), None, whitener, no, gap < jnp.inf)
    best = Certificate(dense_weighting(weights), whitening, gap, error)
    measures = outside is None or min_radius is None or cloud.shape[1] > _WIDEST_UNMEASURED
    leeway = Leeway(highest + lift / rank, min_radius)
    answer = finish(cloud, span, outcome._replace(best=best), eps, measures, leeway)
    if polished is None:
        return answer
    basis = transform(whitening._replace(fine=polished.best.whitener), active)
    return answer._replace(support=polished.best._replace(whitener=to_columns(span, basis)))


def _polished_disorder(rows: Array) -> float:
    """Return how nearly the scores must be in order for a derivative."""
    return SUPPORT_GAP / 10 if rows.dtype == jnp.float64 else NEARLY_SOLVED_GAP


def _in_range(softness: Softness) -> Array:
    """Tell whether the options have values that are allowed. NaN is not one of them."""
    outside, min_radius = (jnp.zeros(()) if x is None else x for x in softness)
    return (outside >= 0) & (outside <= 1) & (min_radius >= 0) & (min_radius < jnp.inf)


def _with_sum(weights: Array, total: Array) -> Array:
    mass = weights.sum()
    return weights * (total / jnp.where(mass > 0, mass, 1))
