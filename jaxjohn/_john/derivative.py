"""Derivatives of the symmetric problem, by the implicit function theorem.

At the optimum every row of the support scores exactly 1. Those equations define the weights as a
smooth function of the rows, which is called the model. It reads only the support's rows, and no
solver is differentiated.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.hessian import LARGEST_FORMED, solve_hessian
from jaxjohn._core.implicit import (
    Conditions,
    Optimum,
    constant,
    is_differentiated,
    stationary,
    with_model,
)
from jaxjohn._core.method import Settings
from jaxjohn._john.answer import Answer, batched_answer
from jaxjohn._john.driver import Support, polishing_target
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import rare_cond
from jaxjohn._kernels.linalg import inverse_cholesky_at_identity, matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse
from jaxjohn._kernels.reductions import joint_reduce
from jaxjohn._kernels.rows import all_finite, gram, sharded_like, take
from jaxjohn._kernels.shards import on_any_mesh, shard_as
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import whitener_of
from jaxjohn._working_set.method import DEFAULT_METHOD


def differentiable_answer(A: Rows, weights: Array | None, settings: Settings) -> Answer:
    """Solve the symmetric problem, so that JAX can differentiate the answer in `A` to any order."""
    method, seed = settings.method, selection.seed_from(settings.key)
    polishes = settings.differentiable and method._polishes
    polish = constant(is_differentiated(A)) > 0 if polishes else None
    answer = batched_answer(method, *constant((A, seed, settings.eps, weights, polish)))
    return with_model(_polished_model, A, answer, "Q weights inner outer")


def _polished_model(A: Rows, answer: Answer) -> dict:
    """Evaluate `_model` at the answer's support, which is found first if its method gave none."""
    return _model(A, answer, answer.support or _by_default_method(constant(A), answer.weights))


@jax.jit
@for_any_trace
def _by_default_method(A: Rows, weights: Array) -> Support | None:
    """Find the support by the default method, starting from `weights`.

    The paper's methods converge too slowly to polish their own answers.
    """
    eps = jnp.asarray(2 * polishing_target(A), A.dtype)
    return batched_answer(DEFAULT_METHOD, A, jnp.uint32(0), eps, weights, jnp.array(False)).support


@jax.jit
@on_any_mesh
@for_any_trace
def _model(A: Rows, answer: Answer, support: Support) -> dict:
    """Write `Q`, the weights and both factors as smooth functions of `A`.

    They are right for as long as the support stays the same.
    """
    A = jax.tree.map(lambda x: shard_as(x, x) if x.ndim == 2 else x, A)
    found = jnp.isfinite(answer.gap + support.gap)
    weighting = support.weighting.only_if(found)
    # a Hessian product then stops at the last row in use
    if len(weighting.indices) > LARGEST_FORMED:
        weighting = weighting.compacted()
    # This mask also stops NaN from a failed problem on its way back to the input.
    rows = jnp.where(weighting.weights[:, None] > 0, take(A, weighting.indices), 0)
    basis, weights = _basis(lax.stop_gradient(rows), weighting.weights, answer.whitener)
    optimum = Optimum(weights, weights > 0, jnp.where(found, support.gap, 0))
    smooth = _local_model(rows, basis, optimum, answer, isinstance(A, Cloud))
    weights = Weighting(weighting.indices, smooth["weights"]).dense(len(A))
    return smooth | {"weights": sharded_like(weights, A)}


def _basis(rows: Array, weights: Array, whitener: Array) -> tuple[Array, Array]:
    """Refine a rough `whitener` for the weighted rows, and return it with the weights.

    Both are zero if the solve has failed, which makes the derivative zero.
    """
    rough = jnp.where(joint_reduce(sums=[weights])[0] > 0, whitener, 0)
    basis = matmul(rough, whitener_of(matmul(rows, rough), weights, (rough != 0).any(0)))
    # If the solve has stalled, the rows of the support may not span the row space.
    valid = all_finite(basis)
    return jnp.where(valid, basis, 0), jnp.where(valid, weights, 0)


def _local_model(rows: Array, basis: Array, optimum: Optimum, answer: Answer, cloud: bool) -> dict:
    """Compute the model's fields from the support's `rows`, in the coordinates `basis`.

    With `white = rows @ basis`, and `U` the triangular whitener of the weighted `white`, `Q = L L'`
    for `L = rows' W white U`. That holds at any rank, and keeps the factors triangular. The
    answer's own factor differs from `L` by its margin and its gap, which are treated as constants.
    """
    rows = jnp.where(optimum.free[:, None], rows, 0)
    white, (d, k) = matmul(rows, basis), basis.shape
    weights = stationary(_EQUAL_SCORES, white, optimum)
    change = inverse_cholesky_at_identity(gram(white, weights))
    inner, outer = (jnp.where(jnp.isfinite(x), x, 0) for x in (answer.inner, answer.outer))
    root = matmul(matmul(rows.T * weights, white), change)
    outer = matmul(root, matmul(basis.T, outer))

    def square(x: Array) -> Array:
        return jnp.pad(x, ((0, 0), (0, d - k)))

    def solid() -> Array:
        return square(matmul(inner[:, :k], change))

    def flat() -> Array:
        """If the rows are flat, their span moves too, and the inner ellipsoid must stay in it."""
        return pseudoinverse(square(root)).T / answer.radius

    inscribed = inner if cloud else rare_cond((answer.rank < d) & basis.any(), flat, solid)
    return {"Q": gram(rows, weights), "weights": weights, "inner": inscribed, "outer": outer}


def _scores(white: Array, weights: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
    """Return the scores, which are the gradient of `log det Q` in the weights.

    The second result holds the whitened rows and the weights, which `solve_hessian` needs.
    """
    whitened = matmul(white, inverse_cholesky_at_identity(gram(white, weights)))
    return jnp.square(whitened).sum(1), (whitened, weights)


_EQUAL_SCORES = Conditions(_scores, lambda aux, *rest: solve_hessian(*aux, *rest))
