"""Derivatives of an optimal design, by the implicit function theorem.

At the optimum, all candidates whose weights are strictly between 0 and the cap have the same score.
That score is called the level.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.implicit import Conditions, Optimum, constant, differentiable_newton, stationary
from jaxjohn._core.method import Settings
from jaxjohn._designs.driver import DesignAnswer, design_answer
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import block_gram, take
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import Weighting


class Data(NamedTuple):
    """The arrays that state a design problem."""

    F: Array
    prior: Array | None
    cap: Array | None
    earlier: Array | None = None  # rows that add to the prior; they have no derivative


class _White(NamedTuple):
    """The problem in coordinates where the optimum's information is `I`."""

    blocks: Array
    prior: Array
    cost: Array | None  # the criterion is `tr(cost M^-1)`, or else the determinant
    fixed: Array  # the weights, before the free ones have moved


def differentiable_design(name: str, room: int, data: Data, settings: Settings) -> DesignAnswer:
    """Solve a design, so that JAX can differentiate its weights and information in `data`."""
    solver = functools.partial(design_answer, name=name, room=room)
    model = functools.partial(_model, name)
    return differentiable_newton(solver, model, "weights information", data, settings)


@functools.partial(jax.jit, static_argnums=0)
@on_any_mesh
@for_any_trace
def _model(name: str, data: Data, answer: DesignAnswer) -> dict[str, Array]:
    """Write the weights and the information as smooth functions of the `data`."""
    (indices, held), d = answer.weighting, data.F.shape[-1]
    found, identity = (held > 0).any(), jnp.eye(d, dtype=held.dtype)
    # These masks stop NaN from a failed problem on its way back to the input.
    basis = jnp.where(found, answer.whitener, identity)
    blocks = jnp.where(held[:, None, None] > 0, take(data.F, indices), 0)
    prior = 0 * identity if data.prior is None else (data.prior + data.prior.T) / 2
    prior = jnp.where(found, prior, identity)
    cost = _cost(name, jnp.where(found, data.F, 0), basis)
    white = _White(matmul(blocks, basis), matmul(basis.T, matmul(prior, basis)), cost, 0 * held)
    scores = _scores(constant(white), held)
    leverages = jnp.square(constant(white.blocks)).sum((1, 2))
    free, capped, level = _bounds_held(held, scores, leverages, constant(data.cap))
    fixed = held * free if data.cap is None else jnp.where(capped, data.cap, held * free)
    # What the capped weights gain from a higher cap, the free ones lose in equal parts.
    fixed -= free * ((fixed - constant(fixed)).sum() / jnp.maximum(free.sum(dtype=held.dtype), 1))
    white = white._replace(fixed=fixed)

    # Weights are measured in units that bring the Hessian's diagonal near 1.
    units = jnp.where(free, jnp.where(leverages > 0, leverages, 1) ** -0.5, 0)
    gap = jnp.where(found, answer.gap, 0)
    optimum = Optimum(jnp.zeros_like(held), free, gap, (units, level), normal=units)
    weights = fixed + units * stationary(_LEVEL_SCORES, white, optimum)
    information = block_gram(blocks, weights) + prior
    return {"weights": Weighting(indices, weights).dense(len(data.F)), "information": information}


def _bounds_held(
    weights: Array, scores: Array, leverages: Array, cap: Array | None
) -> tuple[Array, Array, Array]:
    """Return which weights are free, which are at the cap, and the level of the free ones.

    An interior-point method leaves a weight just off its bound. At the optimum either its room or
    its score's distance from the level is zero, so the larger of the two tells which. The room is
    measured by how far closing it would move the score: `room * leverage`.
    """
    room = jnp.ones_like(weights) if cap is None else jnp.maximum(cap - weights, 0)
    inside = weights * room
    level = matmul(inside, scores) / jnp.where(inside.any(), inside.sum(), 1)
    level = jnp.where(level > 0, level, 1)
    excess, held = scores / level - 1, weights > 0
    pressed = (room * leverages <= jnp.maximum(excess, 0)) & (room < weights)
    capped = held & pressed & (cap is not None)
    return held & ~capped & ~((weights * leverages < -excess) & (weights < room)), capped, level


def _cost(name: str, F: Array, basis: Array) -> Array | None:
    """Return the matrix `L` of the criterion `tr(L M^-1)` in the `basis`, or None for "D"."""
    if name == "D":
        return None
    rows = basis if name == "A" else matmul(F.reshape(-1, len(basis)), basis)
    peak = constant(jnp.abs(rows).max())
    rows = rows / jnp.where(peak > 0, peak, 1)
    return jnp.where(peak > 0, matmul(rows.T, rows), jnp.eye(len(basis), dtype=basis.dtype))


def _scores(white: _White, weights: Array) -> Array:
    """Return each candidate's score, which is minus the gradient of the log criterion."""
    whitener = inverse_cholesky(block_gram(white.blocks, weights) + white.prior)
    rows = matmul(white.blocks, whitener)
    if white.cost is None:
        return jnp.square(rows).sum((1, 2)) / len(whitener)
    cost = matmul(whitener.T, matmul(white.cost, whitener))
    return (matmul(rows, cost) * rows).sum((1, 2)) / jnp.trace(cost)


def _gradient(white: _White, move: Array, context: Any) -> tuple[Array, None]:
    """Return the objective's gradient in the `move` of the free weights."""
    units, level = context
    return units * _scores(white, white.fixed + units * move) / level, None


_LEVEL_SCORES = Conditions(_gradient)
