"""The largest ellipsoid inside any polytope."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Digits, Options, arguments, field, narrowing, run
from jaxjohn._core.implicit import constant
from jaxjohn._core.margins import allowance, with_margin
from jaxjohn._core.method import Method, Settings
from jaxjohn._core.status import Status, select_status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.derivative import differentiable_answer
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._polytopes.derivative import differentiable_polytope
from jaxjohn._polytopes.halfspaces import normalise, slack_error
from jaxjohn._working_set.method import WorkingSet, or_default

# Small polytopes are padded to only this many rows. So many are all solved at once, which costs
# less than choosing a working set among more.
_FEWEST_ROWS = 64
_EFFORT = 15  # each Newton step reads the rows


class InscribedSolution(Certified):
    """The result of `inscribed_ellipsoid`. Under `vmap` every field gains the batch axes.

    Attributes:
        ellipsoid: lies inside the polytope; NaN if there is none.
        weights: one per constraint, non-negative and summing to d; positive only near a contact.
        gap: the volume is within `(1 + gap)^(d/2)` of the largest.
        steps: how many working sets were solved.
        status: a `Status` value.
    """

    _arguments = "b eps center method"

    ellipsoid: Ellipsoid = field(narrowing.inside)
    weights: Array = field(axis=0)
    gap: Array = field(narrowing.gap)
    steps: Array
    status: Array


def inscribed_ellipsoid(
    A: ArrayLike,
    b: ArrayLike,
    key: Array | None = None,
    *,
    eps: float | Array | None = None,
    center: ArrayLike | None = None,
    method: Method | None = None,
    progress: bool = False,
) -> InscribedSolution:
    """The ellipsoid of greatest volume inside `{x : A x <= b}`.

    With `p_i = a_i / (b_i - a_i' c)` for its centre `c`, the weights satisfy John's conditions:
    `sum w_i p_i p_i'` is the ellipsoid's matrix and, if the centre is free, `sum w_i p_i = 0`.
    No interior point is needed. A polytope without one ends in `Status.NO_INTERIOR`, and one that
    holds ever larger ellipsoids in `Status.UNBOUNDED`. `round_polytope` takes flat ones.

    The ellipsoid and the weights are differentiable in `A`, `b` and `center`.

    Args:
        A: the constraints' normals, of shape (n, d) and any length.
        b: their bounds, of shape (n,). A constraint with `+inf` is ignored, so it can pad a batch.
        key: a PRNG key for choosing working sets. Without one the choice is fixed.
        eps: the gap to reach: by default 1e-4, or 1e-6 for float64 with x64 on.
        center: a centre of shape (d,) to keep. By default the best one is found.
        method: a `WorkingSet`, for its `max_steps`. A fixed centre takes any method of `solve`.
        progress: whether a plain call shows its steps and gap in a tqdm bar.

    Returns:
        An `InscribedSolution`, with the `ellipsoid` and `weights` of shape (n,). Outside a JAX
        trace, one that did not converge also warns.

    >>> import jaxjohn
    >>> triangle = jaxjohn.inscribed_ellipsoid([[-1, 0], [0, -1], [1, 1]], [0, 0, 3])
    >>> print(triangle.ellipsoid.center.round(2))
    [1. 1.]

    Reference: Y. Zhang and L. Gao, On Numerical Solution of the Maximum Volume Ellipsoid Problem,
    SIAM Journal on Optimization 14(1), 2003.
    """
    return inscribe(A, b, center, Options(or_default(method), key, eps), progress=progress)


def inscribe(A: Any, b: Any, center: Any, options: Options, **how: Any) -> InscribedSolution:
    """Check the arguments of `inscribed_ellipsoid`, and solve for a free or fixed centre."""
    rows = arguments.matrix(A, "A")
    # A bound that is too large for the dtype turns into infinity, and so stands for none.
    bounds = arguments.per_row(b, "b", rows, Digits.SET, fill=np.inf)
    if center is not None:
        return run(_around, rows, bounds, arguments.center(center, rows), options, **how)
    if not isinstance(options.method, WorkingSet):
        raise ValueError(f"A free centre needs method=None or a WorkingSet, got {options.method}.")
    return run(_free, rows, bounds, options, effort=_EFFORT, fewest=_FEWEST_ROWS, **how)


def _free(A: Array, b: Array, settings: Settings) -> InscribedSolution:
    answer = differentiable_polytope(A, b, settings)
    ellipsoid = Ellipsoid._unchecked(answer.center, answer.factor)
    return InscribedSolution(ellipsoid, answer.weights, answer.gap, answer.steps, answer.status)


def _around(A: Array, b: Array, center: Array, settings: Settings) -> InscribedSolution:
    """Solve for a fixed `center`, as the symmetric problem of the rows `a / slack`.

    An ellipsoid is symmetric, so mirroring each constraint in its centre changes nothing.
    """
    rows, error, finite = _polar_rows(A, b, center)
    answer = differentiable_answer(rows, None, settings)
    # The solve has taken a margin that its gap does not show. That and the slacks' error must fit
    # in one allowance together.
    margin = answer.radius / jnp.sqrt(1 + answer.gap) / (1 - error) - 1
    allowed = allowance(settings.eps, len(center), len(center))
    gap, status = with_margin(answer.gap, answer.status, margin, allowed)
    flat, outside = jnp.isfinite(gap) & (answer.rank < len(center)), ~(error < 1)
    causes = (flat, Status.UNBOUNDED), (outside, Status.NO_INTERIOR), (~finite, Status.NONFINITE)
    status = select_status(status, *causes)
    found = jnp.isfinite(gap) & ~flat & ~outside & finite
    parts = center, answer.inner * jnp.where(found, 1 - error, 0)
    ellipsoid = Ellipsoid._unchecked(*(jnp.where(found, x, jnp.nan) for x in parts))
    weights, gap = jnp.where(found, answer.weights, 0), jnp.where(found, gap, jnp.inf)
    return InscribedSolution(ellipsoid, weights, gap, answer.steps, status)


@on_any_mesh
def _polar_rows(A: Array, b: Array, center: Array) -> tuple[Array, Array, Array]:
    """Return `a / slack`, the largest relative error of a slack, and whether all is finite.

    The error is infinite unless the centre is inside.
    """
    A, b, units, finite, infeasible = normalise(A, b)
    finite &= all_finite(center)
    A, center = A * units, jnp.where(finite, center, 0)
    slack = b - matmul(A, center)
    inside = (slack > 0) & ~infeasible
    error = jnp.where(inside, slack_error(A, b, jnp.abs(center)) / slack, jnp.inf)
    slack = jnp.where(inside, slack, 1)[:, None]
    unit = constant(slack)  # the derivatives of a quotient square it, so it should be near 1
    return (A / unit) / (slack / unit), constant(error).max(), finite
