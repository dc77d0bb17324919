"""Run a method on the symmetric problem, to which clouds and fixed centres reduce.

A derivative needs to know the support, which takes a smaller gap than most answers have. So while a
derivative is taken, the loop goes on after it has found the answer. This is called polishing, and
it leaves the answer as it is.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._core.certificate import certify
from jaxjohn._core.implicit import SUPPORT_GAP
from jaxjohn._core.method import Certificate, Method, Problem
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import batched_like, rare_update
from jaxjohn._kernels.floats import column_scale
from jaxjohn._kernels.reductions import any_of
from jaxjohn._kernels.rows import all_finite, as_array
from jaxjohn._kernels.span import FEW_ROWS, Span, find_span, own_columns
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import identity_whitening

# The most polishing steps. Each solves a whole pool, so one is usually enough. A loose answer on
# wide rows can take ten.
_MOST_STEPS = 30
# From this many columns on, the certificate keeps the scores of all rows. That costs less than the
# pass which the margin would otherwise need to compute them again.
_COSTLY_PASS = 64
# From this many columns on, float32 input nearly always needs a rare route: Gaussian rows need
# their whitening refined, and real rows need split products too. A plain call then skips the lean
# program.
WIDE = 96


class Support(NamedTuple):
    """The polished weights, at which derivatives are taken. It plays a certificate's part."""

    weighting: Weighting
    gap: Array  # the gap less its rounding error, but at least what the dtype can show
    error: Array  # always zero, since polished weights are not reported as proved


def polishing_target(rows: Rows) -> float:
    """Return the gap that a polishing step aims for.

    It is two digits below `SUPPORT_GAP`, because rows that nearly tie need those digits to show
    which of them is in the support.
    """
    return max(SUPPORT_GAP / 200, loop.precision_floor(rows))


def polish_for(rows: Rows, blank: Certificate, wanted: Array) -> loop.Polish:
    """Set up the polishing, which ends at `SUPPORT_GAP` or where rounding hides the gap.

    `blank` is a certificate that gives the shapes, and nothing is done unless `wanted`.
    """
    floor = loop.precision_floor(rows)
    eps = jnp.asarray(max(SUPPORT_GAP, 2 * floor), rows.dtype)
    limits = loop.Limits(eps, _MOST_STEPS, floor, patience=0)
    nothing = Support(
        blank.weighting.only_if(jnp.array(False)), blank.gap, jnp.zeros_like(blank.gap)
    )
    return loop.Polish(wanted, limits, functools.partial(_support_of, floor), loop.begin(nothing))


def _support_of(floor: float, judged: loop.Judgement) -> loop.Judgement:
    """Replace a judgement's certificate by the `Support` that it shows.

    By complementary slackness, either a row's weight or its slack `1 - score` is zero at the
    optimum. So a row counts as in the support if its weight is the larger of the two.
    """
    weighting, _, gap, error, _ = judged.certificate
    touching = weighting.only_if(weighting.weights > 1 - weighting.own(judged.scores))
    support = Support(touching, jnp.maximum(gap - error, 2 * floor), jnp.zeros_like(error))
    return judged._replace(certificate=support)


def drive(
    A: Rows,
    seed: Array,
    eps: Array,
    method: Method,
    weights: Array | None,
    polish: Array | None = None,
) -> tuple[Span, loop.Outcome, Support | None]:
    """Find the span of the rows, and run `method` on them until the gap is `eps`.

    It starts from `weights` if they are given, and returns the span, the loop's outcome and the
    support. The support is None if `polish` is None. Otherwise `polish` is a traced flag, which
    says whether to go on after the answer until the gap is small enough to tell the support.
    """
    span = find_span(A, seed)
    rows = own_columns(A, span)
    # NaN in a row shows in its score, so most input needs no check of its own. It is checked here
    # if some columns will never be read, or if the rows are so few that the check is free.
    checked = rows is not A or len(A) <= FEW_ROWS
    finite = all_finite(A) if checked else jnp.array(True)
    if weights is not None:
        finite &= jnp.isfinite(weights).all()
        weights = rescaled(weights)
    problem = Problem(rows, span.active, span.anchors, loop.target(rows, eps), seed)
    if not method._picks_rows(problem):
        problem = problem._replace(rows=as_array(rows))

    keeps_scores = len(span.active) >= _COSTLY_PASS

    def judge(proposal: tuple[Weighting, Any]) -> loop.Judgement:
        """Certify a proposal. If its gap is not finite, find out whether the input is at fault."""
        latest, scores = certify(problem, proposal[0], eps, only_highest=True)
        latest = latest._replace(scores=scores) if keeps_scores else latest
        suspect = ~jnp.isfinite(latest.gap) & finite
        clean = finite if checked else rare_update(suspect, lambda _: all_finite(rows), finite)
        return loop.Judgement(latest, scores, ~_weighs_padding(latest.weighting, scores), clean)

    def step(proposal: Any, judged: loop.Judgement, polishing: Array) -> tuple[Weighting, Any]:
        target = jnp.where(polishing, polishing_target(rows), problem.target)
        aimed = problem if polish is None else problem._replace(target=target)
        return method._step(aimed, proposal[1], judged.certificate, judged.scores)

    start = method._init(problem, weights)
    infinity = jnp.array(jnp.inf, rows.dtype)
    blank = Certificate(start.weighting, identity_whitening(rows), infinity, infinity)
    unscored = jnp.zeros(len(rows), rows.dtype)
    blank = blank._replace(scores=unscored) if keeps_scores else blank
    outcome, polished = loop.iterate_and_polish(
        judge,
        step,
        (start.weighting, start.state),
        loop.begin(blank, batched_like(span.active, start.steps)),
        loop.Limits(eps, method.max_steps, loop.precision_floor(rows)),
        loop.Judgement(blank, unscored, finite, finite) if start.empty else None,
        start.solved,
        None if polish is None else polish_for(rows, blank, polish),
    )
    return span, outcome, polished and polished.best


def rescaled(weights: Array) -> Array:
    """Scale the caller's weights into [0, 4), so that no sum of them overflows.

    Negative and non-finite ones become zero.
    """
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 0)
    return weights / column_scale(weights)


def _weighs_padding(weighting: Weighting, scores: Array) -> Array:
    """Tell whether a zero row has weight. That is allowed at the start, but not in an answer."""
    return any_of((weighting.weights > 0) & (weighting.own(scores) == 0))
