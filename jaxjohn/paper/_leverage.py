"""Leverage scores, exact and approximate."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Field, Given, Static, arguments, limits, padding, run, tables
from jaxjohn._calls.arrays import DOUBLE, SINGLE, MatrixLike, needs_double, real_matrix
from jaxjohn._calls.runtime import is_local, is_traced
from jaxjohn._core.implicit import constant, with_model
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import all_finite, as_array, row_scores
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.span import find_span, own_columns
from jaxjohn._kernels.whitening import whitener_of
from jaxjohn._sparse.leverage import sparse_leverage
from jaxjohn.paper._scoring import approximate_leverage, exact_leverage, factor_quadratic, scores_at

_PER_ROW = Field(axis=0)
_EFFORT = 1 / 2


def leverage_scores(A: MatrixLike, *, at: MatrixLike | None = None) -> Array:
    """The leverage `a_i' (A'A)^+ a_i` of each row: numbers in [0, 1] that sum to the rank.

    They do not depend on the columns' units, and are differentiable where the rank is constant.
    If `A` holds NaN or infinity, all of them are NaN. Outside a trace that warns, and names a row.

    With `at`, the result is `b' (A'A)^+ b` for each of its rows `b`. That is the variance of a
    least-squares prediction at `b`, in units of the noise's variance. In a network it is the
    resistance between two nodes, for `b = e_i - e_j`. It is infinite if `b` is off the row space.

    Outside a trace, `A` may be a SciPy sparse matrix. The scores are then a NumPy array in float64,
    from a sparse factor of `A'A`. That squares the condition number, so a warning says if they may
    be off by more than 1e-6 of their size. They are NaN if nothing can be resolved. The edges of a
    network are solved without squaring, so their strengths may span 200 orders.

    Args:
        A: the rows, of shape (n, d).
        at: other rows to score, of shape (m, d), dense or sparse.

    Returns:
        The scores, of shape (n,), or (m,) with `at`.

    >>> import jaxjohn
    >>> print(jaxjohn.leverage_scores([[1, 0], [1, 0], [0, 5]]).round(2))
    [0.5 0.5 1. ]
    >>> print(jaxjohn.leverage_scores([[1, 0], [1, 0]], at=[[2, 0], [0, 1]]).round(2))
    [ 2. inf]
    """
    if at is not None:
        return _scores_at(A, at)
    if scipy.sparse.issparse(A):
        return sparse_leverage(A)
    rows = arguments.matrix(A, "A", square=False)
    scores = run_pass(_leverage, rows)
    arguments.warn_unless_finite(scores, A=rows.value)
    return scores


def _scores_at(A: Any, at: Any) -> Array:
    rows = Given(A) if scipy.sparse.issparse(A) else arguments.matrix(A, "A", square=False)
    at, d = tables.aligned(at, "at", None, rows.labels[1]), rows.value.shape[-1]
    B = at if scipy.sparse.issparse(at) else arguments.matrix(at, "at", square=False).value
    if B.ndim != 2 or B.shape[1] != d or not B.shape[0]:
        raise ValueError(f"at must have shape (m, {d}) with m >= 1, like rows of A, got {B.shape}.")
    m, roundoff = B.shape[0], float(np.finfo(DOUBLE if needs_double(B, []) else SINGLE).eps) / 2
    if scipy.sparse.issparse(A):
        return sparse_leverage(A, B, roundoff)
    if scipy.sparse.issparse(B):
        limits.reserve(B.dtype.itemsize * m * d)
        B = real_matrix(B, "at").toarray()
    if is_local(rows.value, B) and padding.is_padded(B):  # so that a new m compiles nothing
        B = padding.pad(padding.on_host_if_small(B), padding.shared_size(m, d, _EFFORT), 0, B.dtype)
    args = rows, Given(B, name="at"), Static(roundoff)
    scores = run_pass(_leverage_at, *args, returns=Field(axis=0, shape=(m,)))
    arguments.warn_unless_finite(scores, A=rows.value, at=B)
    return scores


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
    scores = run_pass(_leverage, rows, Static(max(eps, 1e-6)), key)
    arguments.warn_unless_finite(scores, A=rows.value)
    return scores


def run_pass(function: Any, *args: Any, returns: Field = _PER_ROW) -> Any:
    """A call that reads its rows once or twice, and has no working set."""
    return run(function, *args, returns=returns, effort=_EFFORT)


class _Scores(NamedTuple):
    scores: Array


@on_any_mesh
def _leverage(A: Array, eps: float | None = None, key: Any = None) -> Array:
    """An estimate has the derivative of what it estimates."""
    if eps is None:
        scores = exact_leverage(constant(A), find_span(constant(A), jnp.uint32(0)))
    else:
        scores = approximate_leverage(constant(A), key, eps)
    return with_model(_model, (A, None), _Scores(scores), "scores").scores


@on_any_mesh
def _leverage_at(A: Array, B: Array, roundoff: float) -> Array:
    scores = scores_at(constant(A), constant(B), find_span(constant(A), jnp.uint32(0)), roundoff)
    return with_model(_model, (A, B), _Scores(scores), "scores").scores


def _model(data: tuple[Array, Array | None], answer: _Scores) -> dict[str, Array]:
    """Leverage is the same in any basis, so differentiate it in a fixed, well-conditioned one."""
    A, B = data
    fixed, ones = constant(A), jnp.ones_like(A[:, 0])
    span, whitener, _ = factor_quadratic(fixed, ones, find_span(fixed, jnp.uint32(0)))
    # These masks stop NaN from a failed problem or an infinite score on its way back to the input.
    valid = all_finite(whitener)
    finite = valid & jnp.isfinite(answer.scores)

    def whitened(rows: Array, live: Array) -> Array:
        own = jnp.where(live, as_array(own_columns(rows, span)), 0)
        return matmul(own, jnp.where(valid, whitener, 0))

    rows = whitened(A, valid)
    scored = rows if B is None else whitened(B, finite[:, None])
    scores = row_scores(scored, whitener_of(rows, ones, span.active & valid))
    return {"scores": jnp.where(finite, scores, jnp.nan)}
