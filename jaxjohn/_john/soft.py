"""The soft problem: a share of the points may lie outside, and the half axes have a floor.

For k = rank rows, it is the symmetric problem with two changes. No weight may exceed the cap
`k / (outside n)`, and `Q` gains the prior `k r^2 / d` in each coordinate, for the floor `r`. The
gap then says by how much the mean of the highest `outside n` scores, plus the prior's share of the
trace, exceeds 1. Fewer than `outside n` scores can be above their own mean.

Each step of the loop solves the problem by gradient steps, in the coordinates that the step before
it has found. More than one is needed only if the cloud is thin, or if the steps run out.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core import loop
from jaxjohn._core.batching import batched
from jaxjohn._core.implicit import SUPPORT_GAP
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
from jaxjohn._kernels.span import Span, find_span, full_span, own_columns, to_columns
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import MOST_REFINEMENTS, Whitening, transform
from jaxjohn._working_set.barzilai_borwein import FIRST_STEP
from jaxjohn._working_set.capped import Aim, CappedProblem, Standing, capped_gradient

# Measuring the margin adds a third to the time of compiling a training step, so with both options
# it is left out up to this width. A floor `r` leaves the points so far inside the surface that the
# margin's bound then lacks at most `32 (u d size / r)^2`, for the roundoff `u`. In float32 that is
# allowed down to a floor of 1 / 500 of the cloud's size.
WIDEST_UNMEASURED = 64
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


class _Problem(NamedTuple):
    rows: Array  # in the span's columns, each of which is scaled into [-2, 2]
    prior: Array | None  # from `prior_of`, and scaled alike
    active: Array
    caps: Array
    even: Array  # equal weights
    first_step: Array
    lift: int
    target: Array  # the gap to aim for
    polished: Array  # the disorder to aim for while polishing
    finite: Array


class _Proposal(NamedTuple):
    weights: Array
    step_size: Array
    coarse: Array  # the coordinates to work in, as in a `Whitening`
    refined: Array
    shift: Array  # the share by which to raise the diagonal, after a factorisation has failed
    polishing: Array


class _Certificate(NamedTuple):
    weights: Array
    whitener: Array  # of the scaled rows
    gap: Array
    error: Array
    highest: Array  # as in `Standing`


class _Report(NamedTuple):
    imprecise: Array  # whether the coordinates were too badly conditioned
    standing: Standing
    step_size: Array


def cap_of(cloud: Cloud, outside: Array | None, rank: Array) -> Array:
    """Return the cap `rank / (outside n)`, for n unmasked rows. It is at most the rank."""
    if outside is None:
        return rank
    share = outside * (len(cloud) if cloud.mask is None else count(cloud.mask))
    return rank / jnp.where(share > 1, share, 1)


def prior_of(cloud: Cloud, min_radius: Array) -> Array:
    """Return the root of the prior, which is diagonal, as one entry for each column."""
    (_, width), d = cloud.shape, cloud.points.shape[1]
    return jnp.where(lax.iota(jnp.int32, width) < cloud.lifted, 0, min_radius * (width / d) ** 0.5)


def batched_soft_answer(max_steps: int, cloud: Cloud, *args: Any) -> Answer:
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
    problem, scale = _scaled_problem(cloud, span, softness, eps)
    rank = span.active.sum(dtype=cloud.dtype)
    if weights is not None:
        problem = problem._replace(finite=problem.finite & jnp.isfinite(weights).all())
        weights = rescaled(weights)
        weights *= rank / jnp.maximum(weights.sum(), 1)
    outcome, polished = _drive(problem, weights, eps, max_steps, polish)

    held, whitener, gap, error, highest = outcome.best
    # Of the Gram matrix, `finish` reads only the diagonal.
    squares = matmul(held, jnp.square(problem.rows))
    squares = squares if problem.prior is None else squares + jnp.square(problem.prior)
    whitening = Whitening(scale, diagonal_matrix(squares), None, whitener, False, gap < jnp.inf)
    outcome = outcome._replace(best=Certificate(dense_weighting(held), whitening, gap, error))
    measures = outside is None or min_radius is None or cloud.points.shape[1] > WIDEST_UNMEASURED
    leeway = Leeway(jnp.minimum(highest + problem.lift / rank, 1 + gap), min_radius)
    answer = finish(cloud, span, outcome, eps, measures, leeway)
    if polished is None:
        return answer
    basis = transform(whitening._replace(fine=polished.best.whitener), span.active)
    return answer._replace(support=polished.best._replace(whitener=to_columns(span, basis)))


def _scaled_problem(
    cloud: Cloud, span: Span, softness: Softness, eps: Array
) -> tuple[_Problem, Array]:
    """State the problem, and return it with the powers of two that its columns are divided by."""
    rows, rank = as_array(own_columns(cloud, span)), span.active.sum(dtype=cloud.dtype)
    prior = None if softness.min_radius is None else prior_of(cloud, softness.min_radius)
    scale = power_of_two(jnp.maximum(max_of(jnp.abs(rows), 0), 0 if prior is None else prior))
    live = jnp.ones(len(cloud), bool) if cloud.mask is None else cloud.mask
    cap, least = (cap_of(cloud, x, rank) for x in (softness.outside, jnp.ones_like(rank)))
    outside, min_radius = (jnp.zeros(()) if x is None else x for x in softness)
    in_range = (outside >= 0) & (outside <= 1) & (min_radius >= 0) & (min_radius < jnp.inf)
    problem = _Problem(
        rows=rows * reciprocal(scale),
        prior=None if prior is None else prior * reciprocal(scale),
        active=span.active,
        caps=sharded_like(jnp.where(live, cap, 0), cloud),
        even=sharded_like(jnp.where(live, least, 0), cloud),
        first_step=jnp.minimum(cap, FIRST_STEP),
        lift=int(cloud.lifted),
        target=loop.target(rows, eps),
        polished=_polished_disorder(cap, rows.shape[1]),
        finite=all_finite(cloud) & in_range,
    )
    return problem, scale


def _polished_disorder(cap: Array, width: int) -> Array:
    """Return the disorder of the scores at which the weights show which of them are at a bound.

    An error in a score causes about as large a one in its weight. In float32 that may be a small
    part of the cap, or of 1, but rounding hides a disorder below 2e-5. It must be smaller with few
    columns: about `width^2 / 2` weights can be free, and the fewer they are the more each matters.
    """
    if cap.dtype == jnp.float64:
        return jnp.full_like(cap, SUPPORT_GAP / 10)
    return jnp.maximum(jnp.minimum(cap, 1) * (min(width / 16, 1) ** 2 / 2000), 2e-5)


def _drive(
    problem: _Problem, weights: Array | None, eps: Array, max_steps: int, polish: Array | None
) -> tuple[loop.Outcome, loop.Outcome | None]:
    """Run the loop from these `weights`, or else from even ones. Return both its outcomes."""
    rows, even = problem.rows, problem.even
    identity, floor = jnp.eye(rows.shape[1], dtype=rows.dtype), loop.precision_floor(rows)
    zero, no = jnp.zeros((), rows.dtype), jnp.array(False)
    start = even if weights is None else weights
    blank = _Certificate(even, identity, zero + jnp.inf, zero + jnp.inf, zero)
    limits = loop.Limits(problem.polished, _MOST_POLISHING_STEPS, floor, patience=1)
    nothing = loop.begin(SoftSupport(even, identity, zero, blank.gap, zero))
    return loop.iterate_and_polish(
        functools.partial(_judge, problem),
        functools.partial(_step, problem),
        _Proposal(start, problem.first_step, identity, no, zero, no),
        loop.begin(blank, batched_like(rows, jnp.int32(1))),
        loop.Limits(eps, max_steps, floor, patience=MOST_REFINEMENTS),
        None,
        False,
        None if polish is None else loop.Polish(polish, limits, _support_of, nothing),
    )


def _judge(problem: _Problem, proposal: _Proposal) -> loop.Judgement:
    """Improve the proposal's weights. Their last evaluation is their certificate."""
    rows, coarse = problem.rows, proposal.coarse
    unit, floor = roundoff(rows), loop.precision_floor(rows)
    white = batch_cond(proposal.refined, lambda: accurate_matmul(rows, coarse), lambda: rows)
    prior = None if problem.prior is None else problem.prior[:, None] * coarse
    target = jnp.where(proposal.polishing, problem.polished, problem.target)
    # The lower limit is twice the error in the best of coordinates.
    accuracy = jnp.clip(target / 8, 2 * floor + 64 * unit, max(unit ** (2 / 3), 4 * floor))
    last, (fine, standing, error) = capped_gradient(
        CappedProblem(white, prior, problem.active, problem.caps, problem.lift),
        proposal.weights,
        proposal.step_size,
        proposal.shift,
        Aim(target, proposal.polishing, accuracy),
    )
    report, valid = _Report(error > accuracy, standing, last.step_size), standing.gap < jnp.inf
    # Beyond the accuracy, a factorisation by blocks loses more digits than a whole one.
    error *= jnp.sqrt(jnp.maximum(error / accuracy, 1))
    # Even the split product leaves an error in the rows, whose entries are below 2.
    error += 4 * unit * 2.0 ** -extra_bits(rows) * jnp.sqrt(sums_of(jnp.square(coarse))[0])
    # With a floor, the margin takes 1.5 times the error, and wide rows are allowed only about
    # `eps` for it. So an error that better coordinates would lessen counts twice against `eps`.
    error = jnp.where(valid, error, 0)
    proved = standing.gap + report.imprecise * error, error, standing.highest
    certificate = _Certificate(last.weights, matmul(coarse, fine), *proved)
    return loop.Judgement(certificate, report, valid, problem.finite)


def _step(problem: _Problem, old: _Proposal, judged: loop.Judgement, polishing: Array) -> _Proposal:
    """Go on from the same weights, in better coordinates if the old ones were not precise."""
    (weights, whitener, *_), report = judged.certificate, judged.scores
    factored, least_shift = jnp.isfinite(whitener[-1, -1]), 4 * len(whitener) * roundoff(whitener)
    return _Proposal(
        # A caller's weights may miss a direction, which even ones never do.
        weights=jnp.where(judged.usable, weights, problem.even),
        step_size=jnp.where(judged.usable, report.step_size, problem.first_step),
        coarse=jnp.where(factored & report.imprecise, whitener, old.coarse),
        refined=old.refined | (factored & report.imprecise),
        shift=jnp.where(factored, 0, 16 * old.shift + least_shift),
        polishing=jnp.asarray(polishing),
    )


def _support_of(judged: loop.Judgement) -> loop.Judgement:
    """Replace a judgement's certificate by its `SoftSupport`.

    The error counts only where better coordinates would lessen it.
    """
    (weights, whitener, _, error, _), (imprecise, standing, _) = judged.certificate, judged.scores
    gap = jnp.where(judged.usable, jnp.maximum(standing.disorder, imprecise * error), jnp.inf)
    support = SoftSupport(weights, whitener, standing.level, gap, jnp.zeros_like(gap))
    return judged._replace(certificate=support)
