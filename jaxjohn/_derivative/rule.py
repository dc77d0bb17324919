"""Differentiate an answer through its optimality condition: every support row scores exactly 1.

The solver never sees a tangent. The rule differentiates a small model of the optimum instead,
built from the support's rows, so nothing is unrolled and a plain call pays nothing.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._derivative.hessian import solve_hessian
from jaxjohn._derivative.support import (
    Polish,
    Support,
    find_support,
    polish_for,
    polished,
    whitener_of,
)
from jaxjohn._driver.answer import Answer
from jaxjohn._driver.batching import batched_answer
from jaxjohn._kernels import rows as kernels
from jaxjohn._kernels.control import batch_max, branch, standard_promotion
from jaxjohn._kernels.designs import Design
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import invert_upper, matmul
from jaxjohn._kernels.pseudoinverse import pseudoinverse
from jaxjohn._methods.base import Method

_SMALL_DESIGN = 2**15  # entries


class _Smooth(NamedTuple):
    """The fields of an `Answer` that have derivatives."""

    Q: Array
    weights: Array
    inner: Array
    outer: Array


def differentiable_answer(
    method: Method, A: Array, key: Array | None, eps: Array, weights: Array | None
) -> Answer:
    """The driver's answer, which JAX can differentiate in `A` to any order."""
    constants = [_constant(x) for x in (A, key, eps, weights)]
    answer = _answer(method, *constants)
    if not isinstance(A, jax.core.Tracer):
        return answer
    return answer._replace(**_attach(polish_for(method, eps), A, answer)._asdict())


def _constant(x: Any) -> Any:
    return lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


@functools.partial(jax.jit, static_argnums=0)
def _answer(
    method: Method, A: Array, key: Array | None, eps: Array, weights: Array | None
) -> Answer:
    return batched_answer(method, A, kernels.seed_from(key), eps, weights)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(polish: Polish, A: Array, answer: Answer) -> _Smooth:
    return _Smooth(answer.Q, answer.weights, answer.inner, answer.outer)


@_attach.defjvp
def _attach_rule(polish: Polish, primals: Any, tangents: Any) -> tuple[_Smooth, _Smooth]:
    A, answer = primals
    fixed = lax.stop_gradient(answer)
    design, gap = _polished(lax.stop_gradient(A), fixed, polish)
    _, change = jax.jvp(lambda A: _model(A, fixed, design, gap), (A,), (tangents[0],))
    return _attach(polish, A, answer), change


_polished = jax.jit(standard_promotion()(polished), static_argnums=2)


@jax.jit
@standard_promotion()
def _model(A: Array, answer: Answer, design: Design, gap: Array) -> _Smooth:
    """The optimum as a smooth function of `A`, for as long as the support stays the same."""
    length = len(design.indices)
    # This mask also stops NaN from a failed problem on its way back to the input.
    rows = jnp.where(design.weights[:, None] > 0, kernels.take(A, design.indices), 0)

    def on_first(count: int, rows: Array) -> _Smooth:
        part = _local_model(rows[:count], design.weights[:count], answer, gap)
        return part._replace(weights=jnp.pad(part.weights, (0, length - count)))

    if rows.size <= _SMALL_DESIGN:
        smooth = on_first(length, rows)
    else:
        # A design has room for any support, and rarely uses a quarter of it. The checkpoint
        # spares the usual branch from filling the other's residuals with zeros.
        full = batch_max((design.weights[length // 4 :] > 0).any())
        whole = jax.checkpoint(functools.partial(on_first, length))
        smooth = lax.cond(full, whole, functools.partial(on_first, length // 4), rows)
    return smooth._replace(weights=Design(design.indices, smooth.weights).dense(len(A)))


def _local_model(rows: Array, held: Array, answer: Answer, gap: Array) -> _Smooth:
    support = find_support(lax.stop_gradient(rows), held, answer.whitener, gap)
    white = matmul(rows, support.basis)
    weights = _optimal_weights(white, support)
    inner, outer = _factors(rows, white, weights, answer, support)
    return _Smooth(kernels.gram(rows, weights), weights, inner, outer)


def _factors(
    rows: Array, white: Array, weights: Array, answer: Answer, support: Support
) -> tuple[Array, Array]:
    """The answer's factors, moved by the Cholesky factor of the change, so they stay triangular."""
    d, k = support.basis.shape
    inner, outer = (jnp.where(jnp.isfinite(x), x, 0)[:, :k] for x in (answer.inner, answer.outer))
    change = whitener_of(white, weights, support.active)

    def square(x: Array) -> Array:
        return jnp.pad(x, ((0, 0), (0, d - k)))

    def flat() -> tuple[Array, Array]:
        """The row space moves too, so rebuild the factors from the rows."""
        exact = square(matmul(matmul(rows.T * weights, white), change))
        return pseudoinverse(exact).T / answer.radius, exact * answer.radius

    def solid() -> tuple[Array, Array]:
        root = invert_upper(change)
        return square(matmul(inner, change)), square(matmul(outer, root))

    return branch((answer.rank < d) & support.active.any(), flat, solid)


@jax.custom_jvp
def _optimal_weights(white: Array, support: Support) -> Array:
    """The weights that are optimal on the rows `white`. Only their derivative needs computing."""
    return support.weights


@_optimal_weights.defjvp
@standard_promotion()
def _weights_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The weights' change must undo the scores' change: `(K * K) dw = d(scores)`."""
    white, support = primals
    weights, live = _optimal_weights(white, support), support.weights > 0

    def scored(rows: Array) -> tuple[Array, Array]:
        whitened = matmul(rows, whitener_of(rows, weights, support.active))
        return jnp.square(whitened).sum(1), whitened

    _, right, whitened = jax.jvp(scored, (white,), (tangents[0],), has_aux=True)
    tolerance = jnp.clip(16 * support.gap, 1e-12 + 16 * roundoff(white), 1e-4)

    def multiply(x: Array) -> Array:
        return (matmul(whitened, kernels.gram(whitened, x)) * whitened).sum(1)

    def solve(_: Any, right: Array) -> Array:
        return solve_hessian(whitened, weights, right, tolerance)

    return weights, jnp.where(
        live, lax.custom_linear_solve(multiply, right, solve, symmetric=True), 0
    )
