"""Leverage scores, exact and approximate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.call import Call
from jaxjohn._core.method import pass_seconds
from jaxjohn._john import inputs
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.portable import portable
from jaxjohn._kernels.rows import all_finite, row_scores, written_out
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.span import find_span, own_columns
from jaxjohn._kernels.staging import is_lean
from jaxjohn._kernels.whitening import whitener_of
from jaxjohn.paper._scoring import approximate_leverage, exact_leverage, whitened


def leverage_scores(A: Any) -> Array:
    """The leverage `a_i' (A'A)^+ a_i` of each row: numbers in [0, 1] that sum to the rank.

    They do not depend on the columns' units, and are differentiable where the rank is constant.
    If `A` holds NaN or infinity, all of them are NaN.

    >>> leverage_scores([[1, 0], [1, 0], [0, 5]]).round(3).tolist()
    [0.5, 0.5, 1.0]
    """
    A = inputs.matrix(A, "A", widest=None)
    call = scoring_call(A)
    return call.deliver(call.cut(call.run(_exact_anywhere, (), call.rows(A, name="A"))))


def approx_leverage_scores(A: Any, key: Array, *, eps: float = 0.5) -> Array:
    """Leverage scores that are all within a factor `1 +- eps`, with high probability.

    Sketching pays only for hundreds of columns, many more rows and a loose `eps`. Elsewhere the
    scores are exact. `eps` decides the sizes of arrays, so it cannot be traced.

    >>> approx_leverage_scores([[1, 0], [1, 0], [0, 5]], jax.random.key(0)).round(3).tolist()
    [0.5, 0.5, 1.0]
    """
    A, key = inputs.matrix(A, "A", widest=None), inputs.required_key(key, "approx_leverage_scores")
    if isinstance(eps, jax.core.Tracer):
        raise TypeError("eps must be a concrete number here, because it decides array sizes.")
    call = scoring_call(A)
    if eps is None or not 0 < inputs.tolerance(eps, call) <= 1:
        raise ValueError(f"eps must be above 0 and at most 1, got {eps}.")
    scores = call.run(_approximate_anywhere, (max(float(eps), 1e-6),), call.rows(A, name="A"), key)
    return call.deliver(call.cut(scores))


def scoring_call(A: Any, *others: Any) -> Call:
    """A call that reads the rows of `A` once or twice."""
    return Call([A], lambda n: 2 * pass_seconds(n, A.shape[1]), others=others)


@jax.custom_jvp
@portable
def _exact(A: Array) -> Array:
    return exact_leverage(A, find_span(A, jnp.uint32(0)))


@_exact.defjvp
@portable
def _exact_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Leverage is the same in any basis, so differentiate it in a fixed, well-conditioned one."""
    fixed = lax.stop_gradient(primals[0])
    ones = jnp.ones_like(fixed[:, 0])
    span, whitener, scores = whitened(fixed, ones, find_span(fixed, jnp.uint32(0)))
    sound = all_finite(whitener)

    def in_basis(A: Array) -> Array:
        # These masks stop NaN from a failed problem on its way back to the input.
        own = jnp.where(sound, written_out(own_columns(A, span)), 0)
        rows = matmul(own, jnp.where(sound, whitener, 0))
        return jnp.where(
            sound, row_scores(rows, whitener_of(rows, ones, span.active & sound)), scores
        )

    return jax.jvp(in_basis, primals, tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@portable
def _approximate(eps: float, A: Array, key: Array) -> Array:
    return approximate_leverage(A, key, eps)


@_approximate.defjvp
def _approximate_rule(eps: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The estimate, with the derivative of what it estimates."""
    return _approximate(eps, *primals), jax.jvp(_exact, primals[:1], tangents[:1])[1]


@on_any_mesh
def _exact_anywhere(A: Array) -> Array:
    return (_exact.fun if is_lean() else _exact)(A)  # `rarely` cannot see through a custom rule


@on_any_mesh
def _approximate_anywhere(eps: float, A: Array, key: Array) -> Array:
    return (_approximate.fun if is_lean() else _approximate)(eps, A, key)
