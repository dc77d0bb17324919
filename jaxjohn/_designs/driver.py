"""Find an optimal design with any criterion, prior, cap or blocks, on the shared loop.

Each step solves a working set of candidates by Newton's method. The set holds those that have
weight, and those whose scores say that they deserve some. The helpers that size, start and thin
that set are at the end.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core import loop
from jaxjohn._core.crowding import make_room
from jaxjohn._core.margins import allowance, with_margin
from jaxjohn._core.method import Certificate
from jaxjohn._core.status import RUNNING, Status, select_status
from jaxjohn._designs import information
from jaxjohn._designs.information import all_scores, whitened_candidates, whitening_of
from jaxjohn._ellipsoid.factors import root_rows
from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.control import rare_update
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite, safe_max
from jaxjohn._kernels.span import FEW_ROWS, anchor_count, find_span
from jaxjohn._kernels.tracing import for_any_trace, fori_loop
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import identity_whitening, transform, unscaled
from jaxjohn._newton.allocation import solve_weights
from jaxjohn._newton.criteria import Criterion, Experiment
from jaxjohn._newton.primal_dual import may_end, round_tolerance
from jaxjohn._working_set.rounds import refill
from jaxjohn._working_set.route import newton_capacity

_MOST_STEPS = 300
_VOLUME = Criterion(None)


class DesignAnswer(NamedTuple):
    """An optimal design. If there is none, the information is NaN and the weights are zero."""

    weights: Array
    information: Array
    gap: Array
    rank: Array
    steps: Array
    status: Array
    # The remaining fields serve the derivative rule, and the rounding to whole runs.
    weighting: Weighting
    whitener: Array
    root: Array | None = None  # rows whose Gram matrix is the prior
    criterion: Criterion = _VOLUME


class _Proposal(NamedTuple):
    weighting: Weighting
    cold: Array
    tolerance: Array  # the error to which its working set was solved
    seed: Array


@for_any_trace
def design_answer(
    F: Array,
    prior: Array | None,
    cap: Array | None,
    earlier: Array | None,
    seed: Array,
    eps: Array,
    name: str,
    room: int,
) -> DesignAnswer:
    """Solve one design, with `room` for capped candidates in its working set."""
    n, responses, d = F.shape
    root = None if prior is None else root_rows(prior)
    # The earlier runs stay rows. Their Gram matrix would lose the digits of a thin design.
    if earlier is not None:
        earlier = lapack.triangle_of_qr(earlier) if len(earlier) > max(8 * d, 64) else earlier
        root = earlier if root is None else jnp.concatenate([root, earlier])
    rows = information.with_prior(F.reshape(-1, d), root)
    span = find_span(rows, seed)
    rank = span.active.sum(dtype=jnp.int32)
    cramped = False if cap is None else ~(cap * n >= 1 - 4 * roundoff(F))
    status = select_status(RUNNING, (rank < d, Status.SINGULAR), (cramped, Status.NO_INTERIOR))
    size = set_size(n, d, room)
    first = first_weighting(n, size, span.anchors // responses, seed, F.dtype)
    experiment = Experiment(F, root, information.criterion_of(name, F, eps))
    proposal = _Proposal(first, jnp.array(True), jnp.zeros((), F.dtype), seed)
    outcome = _optimise(experiment, cap, proposal, eps, status)

    weighting, whitening, gap, *_ = outcome.best
    found = jnp.isfinite(gap)
    finite = rare_update(~found, lambda _: all_finite(rows), found)
    weighting = weighting.only_if(found)
    margin = jnp.where(found, information.criterion_margin(experiment, prior, whitening), 0)
    gap, status = with_margin(gap, outcome.status, margin, allowance(eps, d, d))
    return DesignAnswer(
        weights=weighting.dense(n),
        information=jnp.where(found, unscaled(whitening.gram, whitening.scale), jnp.nan),
        gap=gap,
        rank=jnp.where(finite, rank, 0),
        steps=outcome.steps,
        status=select_status(status, (~finite, Status.NONFINITE)),
        weighting=weighting,
        whitener=transform(whitening, jnp.ones(d, bool)),
        root=root,
        criterion=experiment.criterion,
    )


def _optimise(
    experiment: Experiment, cap: Array | None, first: _Proposal, eps: Array, status: Array
) -> loop.Outcome:
    F, root, _ = experiment
    target, yes = loop.target(F[0], eps), jnp.array(True)

    def judge(proposal: _Proposal) -> loop.Judgement:
        """Certify a design. By concavity, none beats it by more than `_best_sum` of its scores."""
        whitening = whitening_of(F, root, proposal.weighting, eps)
        scores, fixed, error = all_scores(experiment, whitening, eps)
        best, level = _best_sum(scores, cap, proposal.weighting)
        valid = whitening.valid & (best < jnp.inf)
        gap = jnp.where(valid, jnp.maximum(fixed + best - 1, 0), jnp.inf)
        certificate = Certificate(proposal.weighting, whitening, gap, error)
        feasible = jnp.abs(proposal.weighting.weights.sum() - 1) <= 256 * roundoff(F)
        usable = feasible & may_end(proposal.tolerance, gap, eps)
        return loop.Judgement(certificate, scores / level, usable, yes)

    def step(proposal: _Proposal, judged: loop.Judgement) -> _Proposal:
        (weighting, cold, _, seed), whitening = proposal, judged.certificate.whitening
        excess, settled = jnp.clip(judged.certificate.gap, target, 1), yes
        if len(weighting.indices) < len(F):
            white = whitened_candidates(experiment, weighting.indices, whitening)
            weights = thinned_weights(white, weighting.weights, cap, cold, excess, seed)
            weighting, few = refill(weighting._replace(weights=weights), judged.scores, ~cold, seed)
            settled = few & ~cold
        white = whitened_candidates(experiment, weighting.indices, whitening)
        held = weighting.weights
        tolerance = round_tolerance(excess, target, settled)
        weights = solve_weights(white, held / held.sum(), cap, excess, tolerance)
        solved = Weighting(weighting.indices, weights)
        return _Proposal(solved, ~yes, tolerance, selection.next_seed(seed))

    infinity = jnp.array(jnp.inf, F.dtype)
    blank = Certificate(first.weighting, identity_whitening(F[0]), infinity, infinity)
    start = loop.begin(blank, status=status)
    limits = loop.Limits(eps, _MOST_STEPS, loop.precision_floor(F[0]))
    return loop.iterate(judge, step, first, start, limits)


def _best_sum(scores: Array, cap: Array | None, weighting: Weighting) -> tuple[Array, Array]:
    """Return the largest `weights @ scores` of any design, and the level of the scores.

    A candidate deserves more weight if its score is above the level. Under a cap the largest sum is
    `level + cap * sum max(score - level, 0)`, for the least level that at most `1 / cap` scores
    exceed.
    """
    highest = safe_max(scores)
    if cap is None:
        return highest, matmul(weighting.weights, weighting.own(scores))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] + (ends[1] - ends[0]) / 2
        enough = (scores > middle).sum(dtype=cap.dtype) * cap > 1
        return jnp.where(enough, middle, ends[0]), jnp.where(enough, ends[1], middle)

    # Any level gives a bound. No score of an optimum exceeds 1 / cap, so these halvings suffice.
    halvings = jnp.finfo(scores.dtype).bits + 4
    level = fori_loop(0, halvings, halve, (jnp.zeros_like(highest), highest))[1]
    best = level + cap * jnp.maximum(scores - level, 0).sum()
    return jnp.where(highest < jnp.inf, best, jnp.inf), level


def room_for_cap(cap: float | None) -> int:
    """Return the room in a working set for three times the `1 / cap` capped candidates.

    It is rounded up to a power of two, so that similar caps share a program.
    """
    return 0 if cap is None else 2 ** math.ceil(math.log2(3 / cap))


def set_size(n: int, d: int, room: int) -> int:
    """Return the number of candidates in a working set."""
    return n if n <= FEW_ROWS else newton_capacity(n, d, d * (d + 1) // 2, room + d + 16)


def first_weighting(n: int, size: int, anchors: Array, seed: Array, dtype: jnp.dtype) -> Weighting:
    """Return equal weights on the `anchors` and on a sample, with no candidate twice."""
    indices = lax.iota(jnp.int32, n)
    if size < n:
        indices = selection.largest(selection.noise(n, seed).at[anchors].set(2, mode="drop"), size)
    return Weighting(indices, jnp.full(size, 1 / size, dtype))


def thinned_weights(
    white: Experiment, weights: Array, cap: Array | None, cold: Array, excess: Array, seed: Array
) -> Array:
    """Drop or merge some of a working set's weights, if ties have left no room for violators."""
    # The first sample's weights say nothing about the optimum. So only the anchors at its front are
    # kept, which keep the rank full.
    front = lax.iota(jnp.int32, len(weights)) < anchor_count(white.blocks.shape[-1])
    weights = jnp.where(cold & ~front, 0, weights)
    # A tiny weight can carry a whole direction, so rank by the share of the information.
    unit = jnp.where((white.leverages() > 0) & (cap is None), white.leverages(), 1)

    def members() -> tuple[Array, Array]:
        return white.blocks.reshape(len(weights), -1), white.scores()

    keep = len(weights) * 3 // 4  # on a grid, more than this usually have weight
    return make_room(weights * unit, keep, members, excess, seed, cap=cap, rare=False) / unit
