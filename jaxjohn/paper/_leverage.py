"""Leverage scores, exact and approximate."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import scipy.sparse
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Field, Static, arguments, run
from jaxjohn._calls.arrays import MatrixLike
from jaxjohn._calls.runtime import is_traced
from jaxjohn._core.implicit import constant, with_model
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite, row_scores, written_out
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.span import find_span, own_columns
from jaxjohn._kernels.whitening import whitener_of
from jaxjohn._sparse.leverage import sparse_leverage
from jaxjohn.paper._scoring import approximate_leverage, exact_leverage, factor_quadratic

_PER_ROW = Field(axis=0)


def leverage_scores(A: MatrixLike) -> Array:
    """The leverage `a_i' (A'A)^+ a_i` of each row: numbers in [0, 1] that sum to the rank.

    They do not depend on the columns' units, and are differentiable where the rank is constant.
    If `A` holds NaN or infinity, all of them are NaN.

    Outside a trace, `A` may be a SciPy sparse matrix. The scores are then a NumPy array in float64,
    from a sparse factor of `A'A`. That squares the condition number, so a warning says if they may
    be off by more than 1e-6 of their size. They are NaN if nothing can be resolved.

    Args:
        A: the rows, of shape (n, d).

    Returns:
        The scores, of shape (n,).

    >>> import jaxjohn
    >>> print(jaxjohn.leverage_scores([[1, 0], [1, 0], [0, 5]]).round(2))
    [0.5 0.5 1. ]
    """
    if scipy.sparse.issparse(A):
        return sparse_leverage(A)
    return run_pass(_leverage, arguments.matrix(A, "A", square=False))


def approx_leverage_scores(A: ArrayLike, key: Array, *, eps: float = 0.5) -> Array:
    """Leverage scores that are all within a factor `1 +- eps`, with high probability.

    Sketching pays only for hundreds of columns, many more rows and a loose `eps`. Elsewhere the
    scores are exact.

    Args:
        A: the rows, of shape (n, d).
        key: a PRNG key for the sketch.
        eps: the relative error to allow. It decides the sizes of arrays, so it cannot be traced.

    Returns:
        The scores, of shape (n,).

    >>> import jax, jaxjohn
    >>> print(jaxjohn.approx_leverage_scores([[1, 0], [1, 0], [0, 5]], jax.random.key(0)).round(2))
    [0.5 0.5 1. ]
    """
    rows, key = arguments.matrix(A, "A", square=False), arguments.key(key, "approx_leverage_scores")
    if is_traced(eps):
        raise TypeError("eps must be a concrete number here, because it decides array sizes.")
    if eps is None or not (eps := arguments.tolerance(eps)) <= 1:
        raise ValueError(f"eps must be above 0 and at most 1, got {eps}.")
    return run_pass(_leverage, rows, Static(max(eps, 1e-6)), key)


def run_pass(function: Any, *args: Any, returns: Field = _PER_ROW) -> Any:
    """A call that reads its rows once or twice, and has no working set."""
    return run(function, *args, returns=returns, effort=1 / 2)


class _Scores(NamedTuple):
    scores: Array


@on_any_mesh
def _leverage(A: Array, eps: float | None = None, key: Any = None) -> Array:
    """An estimate has the derivative of what it estimates."""
    if eps is None:
        scores = exact_leverage(constant(A), find_span(constant(A), jnp.uint32(0)))
    else:
        scores = approximate_leverage(constant(A), key, eps)
    return with_model(_model, A, _Scores(scores), "scores").scores


def _model(A: Array, answer: _Scores) -> dict[str, Array]:
    """Leverage is the same in any basis, so differentiate it in a fixed, well-conditioned one."""
    fixed, ones = constant(A), jnp.ones_like(A[:, 0])
    span, whitener, _ = factor_quadratic(fixed, ones, find_span(fixed, jnp.uint32(0)))
    # These masks stop NaN from a failed problem on its way back to the input.
    sound = all_finite(whitener)
    own = jnp.where(sound, written_out(own_columns(A, span)), 0)
    rows = matmul(own, jnp.where(sound, whitener, 0))
    scores = row_scores(rows, whitener_of(rows, ones, span.active & sound))
    return {"scores": jnp.where(sound, scores, jnp.nan)}
