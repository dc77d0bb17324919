"""A model of the symmetric optimum, where every support row scores exactly 1.

It is built from the support's rows alone, so nothing is unrolled.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.hessian import solve_hessian
from jaxjohn._core.implicit import Conditions, Optimum, Polish, constant, stationary, with_model
from jaxjohn._core.method import Settings
from jaxjohn._john.answer import Answer, batched_answer
from jaxjohn._john.support import Support, find_support, is_polished, polished
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import batch_max, rare_cond
from jaxjohn._kernels.linalg import inverse_cholesky_at_identity, matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse
from jaxjohn._kernels.rows import gram, spread_like, take
from jaxjohn._kernels.shards import alike, on_any_mesh
from jaxjohn._kernels.tracing import cond, for_any_trace
from jaxjohn._kernels.weightings import Weighting

_SHORT_WEIGHTING = 127


def differentiable_answer(A: Rows, weights: Array | None, settings: Settings) -> Answer:
    """The driver's answer, which JAX can differentiate in `A` to any order."""
    seed = selection.seed_from(settings.key)
    answer = batched_answer(settings.method, *constant((A, seed, settings.eps, weights)))
    model = functools.partial(_polished_model, settings.polish)
    return with_model(model, A, answer, "Q weights inner outer")


def _polished_model(polish: Polish, A: Rows, answer: Answer) -> dict:
    return _model(is_polished(A, polish), A, answer, *_polished(constant(A), answer, polish))


_polished = jax.jit(for_any_trace(polished), static_argnums=2)


@functools.partial(jax.jit, static_argnums=0)
@on_any_mesh
@for_any_trace
def _model(moved: bool, A: Rows, answer: Answer, weighting: Weighting, gap: Array) -> dict:
    """The optimum as a smooth function of `A`, for as long as the support stays the same.

    `moved` says that a polish has changed the weights since the answer.
    """
    length = len(weighting.indices)
    A = jax.tree.map(lambda x: alike(x, x) if x.ndim == 2 else x, A)
    if length > _SHORT_WEIGHTING:
        weighting = weighting.compacted()
    # This mask also stops NaN from a failed problem on its way back to the input.
    rows = jnp.where(weighting.weights[:, None] > 0, take(A, weighting.indices), 0)

    def on_first(count: int, rows: Array) -> dict:
        fixed, held = lax.stop_gradient(rows[:count]), weighting.weights[:count]
        support = find_support(fixed, held, answer.whitener, moved)
        part = _local_model(rows[:count], support, answer, gap, isinstance(A, Cloud))
        return part | {"weights": jnp.pad(part["weights"], (0, length - count))}

    if length <= _SHORT_WEIGHTING:
        smooth = on_first(length, rows)
    else:
        # A weighting has room for any support, and rarely uses a quarter of it. The checkpoint
        # spares the usual branch from filling the other's residuals with zeros.
        full = batch_max((weighting.weights[length // 4 :] > 0).any())
        whole = jax.checkpoint(functools.partial(on_first, length))
        smooth = cond(full, lambda: whole(rows), lambda: on_first(length // 4, rows))
    weights = Weighting(weighting.indices, smooth["weights"]).dense(len(A))
    return smooth | {"weights": spread_like(weights, A)}


def _local_model(rows: Array, support: Support, answer: Answer, gap: Array, cloud: bool) -> dict:
    """The factors are Cholesky factors in the support's basis, so they stay triangular.

    With `U` the whitener of the whitened rows, `Q = L L'` for `L = A' W white U`, at any rank. The
    answer's own factor differs from `L` by its radius and its gap, which count as constant.
    """
    rows = jnp.where(support.weights[:, None] > 0, rows, 0)
    white, (d, k) = matmul(rows, support.basis), support.basis.shape
    weights = stationary(_EQUAL_SCORES, white, Optimum(support.weights, support.weights > 0, gap))
    change = inverse_cholesky_at_identity(gram(white, weights))
    inner, outer = (jnp.where(jnp.isfinite(x), x, 0) for x in (answer.inner, answer.outer))
    root = matmul(matmul(rows.T * weights, white), change)
    outer = matmul(root, matmul(support.basis.T, outer))

    def square(x: Array) -> Array:
        return jnp.pad(x, ((0, 0), (0, d - k)))

    def solid() -> Array:
        return square(matmul(inner[:, :k], change))

    def flat() -> Array:
        """The row space moves too, and the inner ellipsoid must stay in it."""
        return pseudoinverse(square(root)).T / answer.radius

    inscribed = inner if cloud else rare_cond((answer.rank < d) & support.active.any(), flat, solid)
    return {"Q": gram(rows, weights), "weights": weights, "inner": inscribed, "outer": outer}


def _scores(white: Array, weights: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
    """The gradient of `log det Q` in the weights, and what its Hessian is made of."""
    whitened = matmul(white, inverse_cholesky_at_identity(gram(white, weights)))
    return jnp.square(whitened).sum(1), (whitened, weights)


_EQUAL_SCORES = Conditions(_scores, lambda aux, *rest: solve_hessian(*aux, *rest))
