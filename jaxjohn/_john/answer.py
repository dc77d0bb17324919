"""Turn the best weights that the driver has found into ellipsoids, a gap and a status."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.batching import batched
from jaxjohn._core.factors import factors
from jaxjohn._core.loop import Outcome
from jaxjohn._core.margins import allowance, with_margin
from jaxjohn._core.method import Certificate, Method
from jaxjohn._core.status import Status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.driver import drive
from jaxjohn._john.margin import Leeway, Measures, margin_of
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.floats import column_scale
from jaxjohn._kernels.linalg import TINY, diagonal
from jaxjohn._kernels.rows import all_finite, as_array, gram, sharded_like
from jaxjohn._kernels.span import Span
from jaxjohn._kernels.staging import rarely
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import unscaled

# A CPU solves the tiny problems of a batch in groups of this many rows in all. That is enough to
# hide XLA's cost for each operation, and still fits in the cache.
_GROUP_ROWS = 8192


class Answer(NamedTuple):
    """The solution of a symmetric problem, from which each entry point builds its own result."""

    Q: Array
    weights: Array
    inner: Array  # the factor of the ellipsoid inside the polytope
    outer: Array  # the factor of the ellipsoid around the rows; see `_column_radii` for a cloud
    gap: Array
    rank: Array
    steps: Array
    status: Array
    origin: Array  # the centre of both ellipsoids: zero, or NaN if the solve has failed
    # The remaining fields serve the derivative rule, and the rounding of a design to whole runs.
    weighting: Weighting
    whitener: Array
    radius: Array  # the factor by which `outer` was enlarged and `inner` shrunk
    support: Any = None  # the polished weights, in the form that the problem's model takes

    def ellipsoids(self) -> list[Ellipsoid]:
        """Return the inscribed ellipsoid and the enclosing one."""
        return [Ellipsoid._unchecked(self.origin, x) for x in (self.inner, self.outer)]


def batched_answer(
    method: Method, A: Rows, seed: Array, eps: Array, weights: Array | None, polish: Array | None
) -> Answer:
    """Call `answer`, with a `vmap` rule that solves tiny problems in groups on a CPU."""
    solver = functools.partial(answer, method=method)
    return batched(solver, group_size(A))(A, seed, eps, weights, polish)


def group_size(A: Rows) -> int:
    """Return how many problems of this shape a CPU should solve together."""
    n, d = A.shape
    return _GROUP_ROWS // max(n, 32) if d <= TINY else 1


@for_any_trace
def answer(
    A: Rows, seed: Array, eps: Array, weights: Array | None, polish: Array | None, *, method: Method
) -> Answer:
    """Solve one symmetric problem. `weights` and `polish` are explained in `drive`."""
    span, outcome, support = drive(A, seed, eps, method, weights, polish)
    return finish(A, span, outcome, eps)._replace(support=support)


def finish(
    A: Rows,
    span: Span,
    outcome: Outcome,
    eps: Array,
    measures: Measures | bool = True,
    leeway: Leeway | None = None,
) -> Answer:
    """Build both ellipsoids from the best weights, scaled so that containment survives rounding.

    No row scores above `1 + gap + error`. So the outer ellipsoid is enlarged, and the inner one
    shrunk, by the root of that times `1 + margin`.

    A stream cannot pass all its rows as `A`. It passes the `measures` that it has taken of them, or
    False if it has none, and `A` then gives only the width, the dtype and the origin. A soft
    problem passes its `leeway`.
    """
    best = outcome.best
    Q, norms = _information(A, best)
    rank = span.active.sum(dtype=jnp.int32)
    d = A.shape[1] - (isinstance(A, Cloud) and A.lifted)
    inner, outer, whitener = found = factors(A, span, best.whitening)
    allowed = allowance(eps, d, rank)
    margin = margin_of(A, span, found, norms, best, allowed, measures, leeway)
    radius = jnp.sqrt(1 + best.gap + best.error) * (1 + margin.growth)
    inner, outer = inner / radius, outer * _column_radii(A, outer, radius)

    nonfinite = rarely(outcome.status == Status.NONFINITE.value)
    failed = nonfinite | rarely(~all_finite(inner * 0 + outer))
    loss = jnp.where(failed, jnp.inf, margin.loss + best.error / 2)
    gap, status = with_margin(best.gap, outcome.status, loss, allowed)
    weighting = best.weighting.only_if(~failed)
    return Answer(
        Q=jnp.where(failed, jnp.nan, Q),
        weights=sharded_like(weighting.dense(len(A)), A),
        inner=jnp.where(failed, jnp.nan, inner),
        outer=jnp.where(failed, jnp.nan, outer),
        gap=gap,
        rank=jnp.where(nonfinite, 0, rank),
        steps=outcome.steps,
        status=status,
        origin=jnp.where(failed, jnp.nan, jnp.zeros_like(Q[0])),
        weighting=weighting,
        whitener=whitener,
        radius=jnp.where(failed, 1, radius),
    )


def _column_radii(A: Rows, outer: Array, radius: Array) -> Array:
    """Return the factor that each column of `outer` is multiplied by, which is `radius` as a rule.

    The ellipsoid of a lifted cloud is the slice of the outer ellipsoid where the first coordinate
    is 1. With `c` the top left entry of the factor, that slice is smaller by `sqrt(1 - 1 / c^2)`.
    Applying both scales in one product rounds the factor only once.
    """
    if not (isinstance(A, Cloud) and A.lifted):
        return radius
    corner = outer[0, 0] * radius
    shrunk = radius * jnp.sqrt(1 - jnp.where(corner > 1, corner, 2) ** -2)
    return jnp.where(jnp.arange(len(outer)) == 0, radius, shrunk)


def _information(A: Rows, best: Certificate) -> tuple[Array, Array]:
    """Return `Q = A' W A` and the roots of its diagonal, which stay finite where `Q` overflows."""
    scale, matrix = best.whitening.scale, best.whitening.gram
    if len(scale) < A.shape[1]:  # with n < d, the whitening covers only n of the columns
        scale = column_scale(as_array(A))
        matrix = gram(as_array(A) / scale, best.weighting.dense(len(A)))
    return unscaled(matrix, scale), jnp.sqrt(diagonal(matrix)) * scale
