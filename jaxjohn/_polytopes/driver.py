"""The largest ellipsoid in `A x <= b`: find the interior, round it, and fit until certified."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._core.status import RUNNING, Status, verdict
from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels import selection
from jaxjohn._kernels.control import standard_promotion
from jaxjohn._kernels.floats import extra_bits, roundoff
from jaxjohn._kernels.linalg import diagonal, inverse_cholesky, matmul
from jaxjohn._kernels.span import find_span
from jaxjohn._kernels.weightings import Design
from jaxjohn._polytopes.analytic_centre import find_interior
from jaxjohn._polytopes.facets import Fit, first_fit, refit
from jaxjohn._polytopes.halfspaces import Chart, extent, halfspaces, in_chart, slack_noise

# The gap is infinite while a working set is far from the right one, which may last some steps.
_PATIENCE = 8


class PolytopeAnswer(NamedTuple):
    """The ellipsoid is NaN and the weights are zero where there is none."""

    center: Array
    factor: Array
    weights: Array
    gap: Array
    steps: Array
    status: Array
    design: Design  # for the derivative rule


class _Certificate(NamedTuple):
    fit: Fit  # scaled to touch the polytope, with weights that balance
    gap: Array
    error: Array


@standard_promotion()
def polytope_answer(A: Array, b: Array, seed: Array, eps: Array, max_steps: int) -> PolytopeAnswer:
    """Solve one problem."""
    A, b, units, finite, absurd = halfspaces(A, b)
    base, status = find_interior(A, b, _independent(A, seed), finite & ~absurd)
    status = verdict(status, (absurd, Status.NO_INTERIOR), (~finite, Status.NONFINITE))

    noise = (slack_noise(A, b, extent(base)) / (b - matmul(A, base.center))).max()
    careful = (status == RUNNING) & (noise > jnp.maximum(eps / 16, 64 * roundoff(A)))
    rows, slack = in_chart(A, b, base, careful)
    noise *= jnp.where(careful, 2.0 ** -extra_bits(A), 1)
    outcome = _fit(rows, seed, eps, max_steps, status, noise / 2)

    (chart, design), gap, error = outcome.best
    center = base.center + matmul(base.factor, chart.center)
    size = extent(Chart(base.center, base.factor * extent(chart)))
    blur = slack_noise(A, b, size) / (slack * (1 - matmul(rows, chart.center)))
    shrink = 1 - kernels.peak(blur) - jnp.where(jnp.isfinite(gap), error, noise)
    factor = matmul(base.factor, chart.factor) * shrink / units[:, None]
    gap, ending = loop.with_margin(gap, outcome.status, 1 / shrink - 1)
    found = (status == RUNNING) & (shrink > 0) & kernels.all_finite(factor + center / units)
    cause = jnp.where(shrink > 0, Status.STALLED.value, Status.NO_INTERIOR.value)
    design = design._replace(weights=jnp.where(found & jnp.isfinite(gap), design.weights, 0))
    return PolytopeAnswer(
        center=jnp.where(found, center / units, jnp.nan),
        factor=jnp.where(found, factor, jnp.nan),
        weights=design.dense(len(A)),
        gap=jnp.where(found, gap, jnp.inf),
        steps=outcome.steps,
        status=jnp.where(found | (status != RUNNING), ending, cause),
        design=design,
    )


def _independent(A: Array, seed: Array) -> Array:
    """Which columns to keep so that none depends on the others."""
    span = find_span(A, seed)
    return kernels.accumulate(A.shape[1], span.columns, span.active.astype(jnp.int32)) > 0


def _fit(
    rows: Array, seed: Array, eps: Array, max_steps: int, status: Array, noise: Array
) -> loop.Outcome:
    """The best fit to `rows @ u <= 1`, where the rows are known to a relative `noise`."""
    target, yes = loop.target(rows, eps), jnp.array(True)

    def judge(proposal: tuple[Fit, Array]) -> loop.Judgement:
        return loop.Judgement(*_certify(rows, proposal[0], noise), yes, yes)

    def step(proposal: tuple[Fit, Array], judged: loop.Judgement) -> tuple[Fit, Array]:
        fit, seed = proposal
        return refit(rows, fit, judged.scores, target, seed), selection.next_seed(seed)

    fit, infinity = first_fit(rows), jnp.array(jnp.inf, rows.dtype)
    inside = fit.chart.factor / jnp.sqrt(jnp.square(rows).sum(1).max())
    blank = _Certificate(fit._replace(chart=fit.chart._replace(factor=inside)), infinity, infinity)
    limits = loop.Limits(eps, max_steps, loop.precision_floor(rows), _PATIENCE)
    return loop.iterate(judge, step, (fit, seed), loop.begin(blank, status=status), limits)


def _certify(rows: Array, fit: Fit, noise: Array) -> tuple[_Certificate, Array]:
    """The fit's certificate, and every constraint's distance from its centre in radii."""
    (center, factor), design = fit
    slack = 1 - matmul(rows, center)
    clearance = slack / jnp.sqrt(kernels.scores(rows, factor))
    nearest = jnp.where(jnp.isnan(clearance).any(), 0, clearance.min())

    held = design.weights[:, None] > 0
    chosen = jnp.where(held, kernels.take(rows, design.indices), 0)
    polar = chosen / jnp.where(held, kernels.take(slack, design.indices)[:, None], 1)
    weights, bound = _dual_bound(matmul(polar, factor), design.weights)
    gap = jnp.maximum(jnp.expm1(bound - 2 * jnp.log(nearest)), 0)
    gap = jnp.where(jnp.isnan(gap) | (nearest <= 0), jnp.inf, gap)
    growth = (jnp.abs(polar) * (jnp.abs(center) + jnp.linalg.norm(factor, axis=1))).sum(1).max()
    error = noise + 2 * roundoff(rows) * (2 + growth)
    touching = Fit(Chart(center, factor * nearest), design._replace(weights=weights))
    return _Certificate(touching, gap, jnp.where(jnp.isfinite(gap), error, 0)), clearance


def _dual_bound(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Weights that sum `rows` to zero, and `2 / d` times a bound on the best log determinant.

    Under such weights, summing to d, the constraints `|E p| + p'x <= 1` add up to
    `tr(E N) <= d` with `N = sum w p p' / |p|`. So `det E <= 1 / det N`, wherever the centre is.
    The bound is NaN if balancing makes a weight negative.
    """
    d = rows.shape[1]
    white = matmul(rows, inverse_cholesky(kernels.gram(rows, weights)))
    weights = weights * (1 - matmul(white, matmul(weights, white)))
    weights = weights * (d / weights.sum())
    lengths = jnp.sqrt(jnp.square(rows).sum(1))
    root = inverse_cholesky(kernels.gram(rows, weights / jnp.where(lengths > 0, lengths, 1)))
    bound = 4 / d * jnp.log(diagonal(root)).sum()
    return jnp.abs(weights), jnp.where((weights >= 0).all(), bound, jnp.nan)
