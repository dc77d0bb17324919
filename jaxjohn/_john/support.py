"""Find the rows that hold the optimum, accurately enough to differentiate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.batching import batched
from jaxjohn._core.implicit import NEARLY_SOLVED_GAP, SUPPORT_GAP, Polish, constant, with_model
from jaxjohn._core.method import Problem, Settings
from jaxjohn._john.answer import Answer, batched_answer
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite, take
from jaxjohn._kernels.shards import on_any_mesh, on_every_device
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import whitener_of
from jaxjohn._working_set.method import WorkingSet
from jaxjohn._working_set.pool import sharpened
from jaxjohn._working_set.sizes import ends_sharply


class Support(NamedTuple):
    """The optimum that derivatives are taken at. After a failed solve all of it is zero."""

    weights: Array
    basis: Array  # (d, k); whitens the weighted rows, and is zero in inactive columns
    active: Array


def differentiable_newton(
    solver: Callable[..., Any],
    model: Callable[..., Any],
    names: str,
    data: Any,
    settings: Settings,
    **groups: int,
) -> Any:
    """`solver(*data, seed, eps)` with the derivatives of a `model`, as for `with_model`.

    Newton's method ends sharply on its working set, so only a loose answer is solved again. The
    `groups` are options of `batched`.
    """

    def solve(data: Any, key: Array | None, eps: Any) -> Any:
        return batched(solver, **groups)(*constant((*data, selection.seed_from(key), eps)))

    def polished_model(data: Any, answer: Any) -> Any:
        if settings.polish is Polish.ALL:
            dtype = settings.eps.dtype
            gap = SUPPORT_GAP if dtype == jnp.float64 else NEARLY_SOLVED_GAP
            answer = solve(data, None, dtype.type(gap))
        return model(data, answer)

    return with_model(polished_model, data, solve(data, settings.key, settings.eps), names)


def is_polished(A: Rows, polish: Polish) -> bool:
    return polish is Polish.ALL or (polish is Polish.WORKING_SET and not ends_sharply(*A.shape))


def polished(A: Rows, answer: Answer, polish: Polish) -> tuple[Weighting, Array]:
    """A weighting near `answer` whose gap is small enough to tell the support, and that gap."""
    weighting, gap = answer.weighting, answer.gap
    eps = jnp.asarray(max(SUPPORT_GAP / 100, 16 * roundoff(A) * math.sqrt(min(A.shape))), A.dtype)
    if polish is Polish.ALL:
        again = batched_answer(WorkingSet(), A, jnp.uint32(0), eps, answer.weights)
        weighting, gap = again.weighting, again.gap
    elif is_polished(A, polish):
        rows = on_any_mesh(take)(A, weighting.indices)
        weighting, gap = batched(_solve_again)(rows, weighting, answer.whitener, eps / 2), eps
    sound = jnp.isfinite(answer.gap) & jnp.isfinite(gap + weighting.weights.sum())
    return weighting.only_if(sound), jnp.where(sound, gap, 0)


def find_support(rows: Array, weights: Array, whitener: Array, rough: bool) -> Support:
    """The support among the rows of a sharp weighting, given its whitener or a `rough` one."""
    basis = jnp.where((weights > 0).any(), whitener, 0)
    active, white = (basis != 0).any(0), matmul(rows, basis)
    # At an optimum a row's weight or its slack is zero, so the larger of the two tells which.
    exact = matmul(white, whitener_of(white, weights, active)) if rough else white
    weights = jnp.where(weights > 1 - jnp.square(exact).sum(1), weights, 0)
    basis = matmul(basis, whitener_of(white, weights, active))
    # Once precision is spent, the rows that are left may not span. That counts as a failure.
    sound = all_finite(basis)
    return Support(jnp.where(sound, weights, 0), jnp.where(sound, basis, 0), active & sound)


@for_any_trace
def _solve_again(rows: Array, start: Weighting, whitener: Array, target: Array) -> Weighting:
    """The answer's own rows, as one pool. Whitened, they need no span and no certificate."""
    white = jnp.where((start.weights > 0).any(), matmul(rows, whitener), 0)
    pool = Problem(white, (whitener != 0).any(0), start.indices[:0], target, jnp.uint32(0))
    solved = on_every_device(sharpened, pool, start.weights, jnp.square(white).sum(1))
    return Weighting(take(start.indices, solved.indices), solved.weights)
