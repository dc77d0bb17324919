"""Find the rows that hold the optimum, accurately enough to differentiate."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.method import Method
from jaxjohn._john.answer import Answer, batched_answer
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import row_scores, take
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import whitener_of
from jaxjohn._working_set.method import WorkingSet

# Up to this gap the weights are close enough to the optimum's as they are.
_SHARP = 1e-6
# Up to this gap, no row outside the method's last working set is likely to matter.
_NEAR = 1e-4
_take = on_any_mesh(take)


class Polish(enum.Enum):
    """Which rows to solve again before differentiating."""

    NONE = enum.auto()
    WORKING_SET = enum.auto()
    ALL = enum.auto()


class Support(NamedTuple):
    """The optimum that derivatives are taken at. After a failed solve all of it is zero."""

    weights: Array
    basis: Array  # (d, k); whitens the weighted rows, and is zero in inactive columns
    active: Array


def polish_for(method: Method, eps: Array) -> Polish:
    """Decided before tracing where possible, since each solver compiles for seconds."""
    if not isinstance(method, WorkingSet) or isinstance(eps, jax.core.Tracer) or eps > 1.01 * _NEAR:
        return Polish.ALL
    return Polish.NONE if eps <= _SHARP else Polish.WORKING_SET


def polish_eps(polish: Polish, dtype: jnp.dtype) -> float | None:
    """For Newton's method, which ends sharply on its working set: the gap to solve again to."""
    return None if polish is not Polish.ALL else _SHARP if dtype == jnp.float64 else _NEAR


def polished(A: Rows, answer: Answer, polish: Polish) -> tuple[Weighting, Array]:
    """A weighting near `answer` whose gap is small enough to tell the support, and that gap."""
    weighting, gap = answer.weighting, answer.gap
    if polish is not Polish.NONE:
        weighting, gap = _solve_again(A, answer, polish)
    sound = jnp.isfinite(answer.gap) & jnp.isfinite(gap)
    return Weighting(weighting.indices, jnp.where(sound, weighting.weights, 0)), jnp.where(
        sound, gap, 0
    )


def find_support(rows: Array, weights: Array, whitener: Array) -> Support:
    """The support among the rows of a polished weighting, given any rough whitener."""
    basis = jnp.where((weights > 0).any(), whitener, 0)
    active, white = (basis != 0).any(0), matmul(rows, basis)
    # At an optimum a row's weight or its slack is zero, so the larger of the two tells which.
    slack = 1 - row_scores(white, whitener_of(white, weights, active))
    weights = jnp.where(weights > slack, weights, 0)
    return Support(weights, matmul(basis, whitener_of(white, weights, active)), active)


def _solve_again(A: Rows, answer: Answer, polish: Polish) -> tuple[Weighting, Array]:
    """The default method, started from the answer, to a gap that separates the support."""
    start = answer.weighting
    rows: Rows = A
    weights = answer.weights
    if polish is Polish.WORKING_SET:
        rows, weights = _take(A, start.indices), start.weights
    eps = jnp.asarray(max(_SHARP / 100, 16 * roundoff(A) * math.sqrt(min(A.shape))), A.dtype)
    again = batched_answer(WorkingSet(), rows, jnp.uint32(0), eps, weights)
    if polish is Polish.ALL:
        return again.weighting, again.gap
    indices = _take(start.indices, again.weighting.indices)
    return Weighting(indices, again.weighting.weights), again.gap
