"""The largest ellipsoid in `A x <= b`: find the interior, round it, and fit until certified."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._core.margins import allowance, with_margin
from jaxjohn._core.status import RUNNING, Status, select_status
from jaxjohn._kernels import selection
from jaxjohn._kernels.floats import extra_bits, roundoff
from jaxjohn._kernels.linalg import diagonal, inverse_cholesky, matmul
from jaxjohn._kernels.rows import all_finite, gram, take
from jaxjohn._kernels.span import independent_columns
from jaxjohn._kernels.staging import rarely
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._newton.primal_dual import may_end
from jaxjohn._polytopes import halfspaces
from jaxjohn._polytopes.analytic_centre import find_interior
from jaxjohn._polytopes.facets import PrimalDual, first_iterate, next_iterate
from jaxjohn._polytopes.halfspaces import AffineMap, Halfspaces, extent, mapped_rows, slack_error
from jaxjohn._polytopes.margin import Rounded, in_radii, safe_factor

# The gap is infinite while a working set is far from the right one, which may last some steps.
_PATIENCE = 8


class _Proposal(NamedTuple):
    iterate: PrimalDual
    tolerance: Array  # the error to which its working set was solved
    seed: Array  # the seed for choosing the next working set


class PolytopeAnswer(NamedTuple):
    """A polytope's solution. If it has none, the ellipsoid is NaN and the weights are zero."""

    center: Array
    factor: Array
    weights: Array
    gap: Array
    steps: Array
    status: Array
    weighting: Weighting  # for the derivative rule


class _Certificate(NamedTuple):
    iterate: PrimalDual  # scaled to touch the polytope, with weights under which the rows sum to 0
    gap: Array
    error: Array


@for_any_trace
def polytope_answer(A: Array, b: Array, seed: Array, eps: Array, max_steps: int) -> PolytopeAnswer:
    """Find the largest ellipsoid in one polytope."""
    polytope = halfspaces.normalise(A, b)
    base, status = _interior(polytope, seed)
    rounded = _rounded(polytope, base, eps, status == RUNNING)
    # In a group, a polytope that has no answer still takes the steps. Rows of zeros make them end
    # at once.
    rows = jnp.where(status == RUNNING, rounded.rows, 0)
    outcome = _optimise(rows, seed, eps, max_steps, status, rounded.error / 2)
    return _answer(polytope, rounded, outcome, status == RUNNING, eps)


def _interior(polytope: Halfspaces, seed: Array) -> tuple[AffineMap, Array]:
    """Return a first ellipsoid inside with `RUNNING`, or the status that says why there is none."""
    A, b, _, finite, infeasible = polytope
    base, status = find_interior(A, b, independent_columns(A, seed), finite & ~infeasible)
    return base, select_status(
        status, (infeasible, Status.NO_INTERIOR), (~finite, Status.NONFINITE)
    )


def _rounded(polytope: Halfspaces, base: AffineMap, eps: Array, solvable: Array) -> Rounded:
    """Rewrite the constraints in the coordinates of `base`, where the polytope is nearly round.

    An ordinary product leaves the error `max(slack_error / slack)`. If that is too much for `eps`,
    a split product is used.
    """
    A, b, *_ = polytope
    error = (slack_error(A, b, extent(base)) / (b - matmul(A, base.center))).max()
    split = solvable & (error > jnp.maximum(eps / 16, 64 * roundoff(A)))
    error *= jnp.where(split, 2.0 ** -extra_bits(A), 1)
    return Rounded(base, *mapped_rows(A, b, base, split), error)


def _answer(
    polytope: Halfspaces, rounded: Rounded, outcome: loop.Outcome, solvable: Array, eps: Array
) -> PolytopeAnswer:
    """Map the best ellipsoid back to the caller's coordinates, and shrink it by its margin."""
    (affine, weighting), gap, error = outcome.best
    base, units, allowed = rounded.base, polytope.units, allowance(eps, *affine.factor.shape)
    error = jnp.where(jnp.isfinite(gap), error, rounded.error)
    factor, share = safe_factor(polytope, rounded, affine, error, allowed)
    center = (base.center + matmul(base.factor, affine.center)) / units
    factor = matmul(base.factor, factor) / units[:, None]
    gap, status = with_margin(gap, outcome.status, 1 / share - 1, allowed)
    found = ~rarely(~(solvable & (share > 0) & all_finite(factor + center)))
    # Rounding can close a ray, far away. The polytope then looks flat next to its own length.
    endless = extent(base).max() * roundoff(center) ** 0.5 > jnp.abs(polytope.b).max()
    causes = (~(share > 0), Status.NO_INTERIOR), (~(share > 0) & endless, Status.UNBOUNDED)
    weighting = weighting.only_if(found & jnp.isfinite(gap))
    whole = len(weighting.indices) == len(polytope.A)  # a working set of all rows keeps their order
    return PolytopeAnswer(
        center=jnp.where(found, center, jnp.nan),
        factor=jnp.where(found, factor, jnp.nan),
        weights=weighting.weights if whole else weighting.dense(len(polytope.A)),
        gap=jnp.where(found, gap, jnp.inf),
        steps=outcome.steps,
        status=jnp.where(found | ~solvable, status, select_status(Status.STALLED.value, *causes)),
        weighting=weighting,
    )


def _optimise(
    rows: Array, seed: Array, eps: Array, max_steps: int, status: Array, row_error: Array
) -> loop.Outcome:
    """Run the driver's loop for the largest ellipsoid in `rows @ u <= 1`.

    `row_error` is the relative error of the rows. The loop starts only if `status` is `RUNNING`.
    """
    target, yes = loop.target(rows, eps), jnp.array(True)

    def judge(proposal: _Proposal) -> loop.Judgement:
        latest, clearance = _certify(rows, proposal.iterate, row_error)
        return loop.Judgement(latest, clearance, may_end(proposal.tolerance, latest.gap, eps), yes)

    def step(proposal: _Proposal, judged: loop.Judgement) -> _Proposal:
        fit = next_iterate(rows, proposal.iterate, judged.scores, target, proposal.seed)
        return _Proposal(*fit, selection.next_seed(proposal.seed))

    iterate, infinity = first_iterate(rows), jnp.array(jnp.inf, rows.dtype)
    inside = iterate.affine.factor / jnp.sqrt(jnp.square(rows).sum(1).max())
    ball = iterate._replace(affine=iterate.affine._replace(factor=inside))
    blank = _Certificate(ball, infinity, infinity)
    limits = loop.Limits(eps, max_steps, loop.precision_floor(rows), _PATIENCE)
    proposal, start = _Proposal(iterate, infinity, seed), loop.begin(blank, status=status)
    once = len(iterate.weighting.indices) == len(rows)
    return loop.iterate(judge, step, proposal, start, limits, first=judge(proposal), once=once)


def _certify(rows: Array, iterate: PrimalDual, row_error: Array) -> tuple[_Certificate, Array]:
    """Return the certificate of `iterate`, and each constraint's clearance.

    The clearance `(1 - p'c) / |E'p|` is the constraint's distance from the centre, in radii. Scaled
    by the least clearance `t`, the ellipsoid touches the polytope, and its gap is `exp(bound) / t^2
    - 1`. Rounding moves a clearance by `2 u (2 + growth)`, where `growth` is the largest sum of
    absolute terms in `p'c` and `E'p`, over the slack.
    """
    (center, factor), weighting = iterate
    slack = 1 - matmul(rows, center)
    clearance = in_radii(slack, rows, factor)
    nearest = jnp.where(jnp.isnan(clearance).any(), 0, clearance.min())

    held = weighting.weights[:, None] > 0
    chosen = jnp.where(held, take(rows, weighting.indices), 0)
    polar = chosen / jnp.where(held, take(slack, weighting.indices)[:, None], 1)
    weights, bound = _dual_bound(matmul(polar, factor), weighting.weights)
    gap = jnp.maximum(jnp.expm1(bound - 2 * jnp.log(nearest)), 0)
    gap = jnp.where(jnp.isnan(gap) | (nearest <= 0), jnp.inf, gap)
    growth = (jnp.abs(polar) * (jnp.abs(center) + jnp.linalg.norm(factor, axis=1))).sum(1).max()
    error = row_error + 2 * roundoff(rows) * (2 + growth)
    touching = PrimalDual(AffineMap(center, factor * nearest), weighting._replace(weights=weights))
    return _Certificate(touching, gap, jnp.where(jnp.isfinite(gap), error, 0)), clearance


def _dual_bound(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Bound the log determinant of any ellipsoid inside, by weak duality.

    It first adjusts the weights so that they sum to d, and the weighted `rows` sum to zero. The
    constraints `|E p| + p'x <= 1` then add up to `tr(E N) <= d`, with `N = sum w p p' / |p|`. So
    `det E <= 1 / det N`, wherever the centre is.

    It returns those weights and `-(2 / d) log det N`, which is NaN if a weight has become negative.
    """
    d = rows.shape[1]
    white = matmul(rows, inverse_cholesky(gram(rows, weights)))
    weights = weights * (1 - matmul(white, matmul(weights, white)))
    weights = weights * (d / weights.sum())
    lengths = jnp.sqrt(jnp.square(rows).sum(1))
    root = inverse_cholesky(gram(rows, weights / jnp.where(lengths > 0, lengths, 1)))
    bound = 4 / d * jnp.log(diagonal(root)).sum()
    return jnp.abs(weights), jnp.where((weights >= 0).all(), bound, jnp.nan)
