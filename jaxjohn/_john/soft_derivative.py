"""Derivatives of the soft problem, by the implicit function theorem.

At the optimum, all points whose weights are strictly between 0 and the cap have the same score.
Those weights move so that this stays true, and so that their sum stays the same.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.implicit import (
    Conditions,
    Optimum,
    constant,
    is_differentiated,
    stationary,
    with_model,
)
from jaxjohn._core.method import Settings
from jaxjohn._john.answer import Answer
from jaxjohn._john.soft import WIDEST_UNMEASURED, Softness, batched_soft_answer, cap_of, prior_of
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Cloud
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import diagonal, inverse_cholesky_at_identity, matmul
from jaxjohn._kernels.reductions import joint_reduce
from jaxjohn._kernels.rows import gram, long_matmul
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.tracing import for_any_trace

# The whitened rows, the prior's part of their Gram matrix, and the weights that are not free.
_White = tuple[Array, Array, Array]


def differentiable_soft_answer(
    cloud: Cloud, softness: Softness, weights: Array | None, settings: Settings
) -> Answer:
    """Solve the soft problem, so that JAX can differentiate the answer in the cloud and options."""
    data, seed = (cloud, softness), selection.seed_from(settings.key)
    polish = constant(is_differentiated(data)) > 0 if settings.differentiable else None
    args = constant((*data, seed, settings.eps, weights, polish))
    answer = batched_soft_answer(settings.method.max_steps, *args)
    return with_model(_model, data, answer, "weights outer")


@jax.jit
@on_any_mesh
@for_any_trace
def _model(data: tuple[Cloud, Softness], answer: Answer) -> dict[str, Array]:
    """Write the weights and the outer factor as smooth functions of the cloud and the options.

    Without a floor the rows may be flat, so that their span moves too. The factor is then built as
    in `derivative._local_model`. With one, it is changed only by a triangular matrix, which loses
    no digits however thin the cloud is.
    """
    (cloud, (outside, min_radius)), support = data, answer.support
    # These masks stop NaN from a failed problem on its way back to the input.
    found = jnp.isfinite(answer.gap + support.gap)
    held, basis = (jnp.where(found, x, 0) for x in (support.weights, support.whitener))
    rows = jnp.where(held[:, None] > 0, cloud.rows(), 0)
    prior = prior_of(cloud, jnp.where(found, 0 if min_radius is None else min_radius, 0))
    white, white_prior = matmul(rows, basis), prior[:, None] * basis
    if cloud.points.shape[1] > WIDEST_UNMEASURED:
        white, white_prior = _rewhitened(white, white_prior, held)
    known = matmul(white_prior.T, white_prior)

    outside = None if outside is None else jnp.where(found, outside, 0)
    free, fixed = _bounds_held(held, cap_of(cloud, outside, answer.rank.astype(cloud.dtype)))
    # In this unit, the Hessian's diagonal is near 1. The constant part of a lifted row's score,
    # squared, is the same in all its entries, and so has no effect on weights with a fixed sum.
    level = jnp.where(found, jnp.maximum(support.level, roundoff(held)), 1)
    unit = lax.rsqrt(level * (level + 2 * cloud.lifted / len(basis)))
    gap = jnp.where(found, support.gap, 0)
    optimum = Optimum(jnp.zeros_like(held), free, gap, (unit, free), normal=free)
    conditions = _LEVEL_SCORES[cloud.lifted]
    weights = fixed + unit * stationary(conditions, (white, known, fixed), optimum)

    matrix = _gram(white, weights) + known
    change = inverse_cholesky_at_identity(matrix)
    outer = jnp.where(jnp.isfinite(answer.outer), answer.outer, 0)
    if min_radius is None:
        root = matmul(long_matmul(rows.T * weights, white), change)
        # The centre's derivative is the optimum's own, wherever the answer's centre lies.
        turn = matmul(basis.T, outer).at[1:, : int(cloud.lifted)].set(0)
        return {"weights": weights, "outer": matmul(root, turn)}
    # `root` is the Cholesky factor of the matrix. The columns of `outer` differ by the `radii` from
    # those of the inverse of the basis.
    root = change + matmul(matrix - constant(matrix), change)
    radii = jnp.where(found, diagonal(basis) * diagonal(outer), 1)
    return {"weights": weights, "outer": matmul(outer / radii, root) * radii}


def _rewhitened(white: Array, white_prior: Array, weights: Array) -> tuple[Array, Array]:
    """Take one Newton step towards coordinates in which the Gram matrix is `I`, as the model needs.

    Across a thin cloud, a gradient multiplies that matrix's error by the cloud's size over the
    floor. Narrow clouds do without this step, which keeps their training steps quick to compile.
    """
    identity = jnp.eye(white.shape[1], dtype=white.dtype)
    error = constant(gram(white, weights) + matmul(white_prior.T, white_prior)) - identity
    error = jnp.where(weights.any(), error * (jnp.triu(jnp.ones_like(error)) - identity / 2), 0)
    return white - matmul(white, error), white_prior - matmul(white_prior, error)


@jax.custom_jvp
def _gram(rows: Array, weights: Array) -> Array:
    """Return `gram(rows, weights)`, with a derivative that takes one large product, not two."""
    return gram(rows, weights)


@_gram.defjvp
@for_any_trace
def _gram_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (rows, weights), (moves, changes) = primals, tangents
    half = long_matmul(rows.T, weights[:, None] * moves + changes[:, None] / 2 * rows)
    return _gram(rows, weights), half + half.T


def _bounds_held(weights: Array, cap: Array) -> tuple[Array, Array]:
    """Return which weights are free, and the weights as functions of the `cap`.

    What the capped weights gain from a higher cap, the free ones lose in equal parts. If none is
    free, that is a kink, and the weights stay as they are.
    """
    capped = (weights >= constant(cap)) & (weights > 0)
    free = (weights > 0) & ~capped
    losers, gainers = (x.astype(cap.dtype) for x in joint_reduce(sums=[free, capped]))
    shares = jnp.where(free, -gainers / jnp.maximum(losers, 1), capped & (losers > 0))
    return free, weights + shares * (cap - constant(cap))


def _level_scores(lift: int) -> Conditions:
    """Return the conditions on the scores, less the constant part of a lifted row's."""

    def gradient(data: _White, move: Array, context: tuple[Array, Array]) -> tuple[Array, Any]:
        (white, known, fixed), (unit, _) = data, context
        whitener = inverse_cholesky_at_identity(_gram(white, fixed + unit * move) + known)
        return unit * jnp.square(matmul(white, whitener[:, lift:])).sum(1), (white, *context)

    return Conditions(gradient, hessian=_hessian, costly=True)


def _hessian(aux: tuple[Array, Array, Array]) -> Callable[[Array], Array]:
    """Build the product with `K * K`, for the inner products `K` of the free whitened rows."""
    white, unit, free = aux

    def multiply(x: Array) -> Array:
        image = (matmul(white, gram(white, x)) * white).sum(1)
        return jnp.where(free, unit**2 * image, 0)

    return multiply


_LEVEL_SCORES = _level_scores(0), _level_scores(1)
