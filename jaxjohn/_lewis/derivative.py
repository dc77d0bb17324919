"""Derivatives of Lewis weights, by the implicit function theorem for `S = Q^-1`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.batching import batched
from jaxjohn._core.implicit import Conditions, Optimum, constant, stationary, with_model
from jaxjohn._kernels.floats import power_of_two
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import gram
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._lewis.iteration import Lewis, lewis, log_weights, normalised_weights


def differentiable_lewis(A: Array, p: Array, eps: Array) -> Lewis:
    """Find the Lewis weights, so that JAX can differentiate them in `A`."""
    return with_model(_model, A, batched(lewis)(*constant((A, p, eps))), "weights")


@jax.jit
@on_any_mesh
@for_any_trace
def _model(A: Array, answer: Lewis) -> dict[str, Array]:
    """Write the weights as a smooth function of `A`, in coordinates where the optimal `Q` is I."""
    found, p = jnp.isfinite(answer.gap), answer.p
    basis = jnp.where(found, answer.basis, 0)
    rows, d = matmul(jnp.where(found, A, 0), basis), basis.shape[1]
    # The floor keeps the tangent of a zero row, which is divided by its size, in range.
    sizes = power_of_two(jnp.maximum(jnp.abs(rows).max(1), jnp.finfo(A.dtype).tiny ** 0.25))
    rows, active = rows / sizes[:, None], (basis != 0).any(0)
    excess = normalised_weights(jnp.log(sizes), jnp.square(constant(rows)).sum(1), p, active)[1]
    context = p, jnp.log(sizes) - excess / p
    # Outside the rows' span nothing depends on the inverse, so all its entries may count as free.
    start = jnp.eye(d, dtype=A.dtype).ravel()
    gap = jnp.where(found, answer.gap, 0)
    inverse = stationary(_BALANCE, rows, Optimum(start, jnp.ones(d * d, bool), gap, context))
    return {"weights": _weights(rows, _symmetric(inverse, d), context)[0]}


def _symmetric(entries: Array, d: int) -> Array:
    return (entries.reshape(d, d) + entries.reshape(d, d).T) / 2


def _weights(rows: Array, inverse: Array, context: Any) -> tuple[Array, Array]:
    """Return the weights for `inverse = Q^-1`, and the rows' scores, which are 1 for a zero row."""
    p, log_sizes = context
    squares = (matmul(rows, inverse) * rows).sum(1)
    return jnp.exp(log_weights(log_sizes, squares, p)), jnp.where(squares > 0, squares, 1)


def _gradient(rows: Array, point: Array, context: Any) -> tuple[Array, None]:
    """Return the gradient of `log det S - (2/p) sum (a' S a)^(p/2)` in `S = Q^-1`."""
    inverse = _symmetric(point, rows.shape[1])
    weights, squares = _weights(rows, inverse, context)
    root = inverse_cholesky(inverse)
    return (matmul(root, root.T) - gram(rows, weights / squares)).ravel(), None


_BALANCE = Conditions(_gradient, costly=True)
