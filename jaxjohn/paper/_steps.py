"""The public steps of the paper: each checks its arguments, and calls what the methods call."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxjohn._calls import Digits, Field, Given, Static, arguments, narrowing, run
from jaxjohn._calls.arrays import real_array
from jaxjohn._calls.limits import check_shape, positive_integer
from jaxjohn._kernels.rows import gram, row_scores
from jaxjohn._kernels.span import find_span
from jaxjohn._kernels.tracing import scan
from jaxjohn.paper import _lazy_rounds, _sketches
from jaxjohn.paper._lazy_rounds import Quadratics
from jaxjohn.paper._leverage import run_pass
from jaxjohn.paper._multiplicative import BlockStart
from jaxjohn.paper._scoring import FactoredQuadratic, factor_quadratic
from jaxjohn.paper._sketches import Sample


def whitener(A: Any, weights: Any) -> Array:
    """A d x d whitener of `A' diag(weights) A`, for weights that are not negative.

    It is NaN if the rows that have weight do not span all the rows.

    >>> whitener([[2, 0], [0, 4]], [1, 1]).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    rows = arguments.matrix(A, "A")
    weights = arguments.per_row(weights, "weights", rows)
    return run_pass(_whitener, rows, weights, returns=Field(narrowing.whitener))


def scores(A: Any, whitener: Any) -> Array:
    """`|a_i' R|^2` for each row and a d x m matrix `R`. Times `w_i`, it is the next weight.

    >>> scores([[1, 1], [3, 0]], jnp.eye(2)).tolist()
    [2.0, 9.0]
    """
    rows = arguments.matrix(A, "A")
    return run_pass(row_scores, rows, _transforms(whitener, "whitener", rows, 2))


def sketch(whitener: Any, key: Array, width: int) -> Array:
    """`R G / sqrt(width)` for a Gaussian `G`: a narrow whitener whose scores are unbiased.

    Each is the true score times a chi-squared variable with mean 1 and variance `2 / width`.

    >>> import jax
    >>> sketch(jnp.eye(100), jax.random.key(0), 8).shape
    (100, 8)
    """
    matrix, key = arguments.matrix(whitener, "whitener").value, arguments.key(key, "sketch")
    args = Given(matrix, Digits.SET), key, Static(positive_integer(width, "width"))
    return run(_sketches.gaussian_sketch, *args, returns=Field())


def sample(scores: Any, key: Array, size: int) -> Sample:
    """`min(size, n)` distinct rows, drawn by their `scores`, as `(indices, multipliers)`.

    For any `f` that is zero where the score is, `(multipliers * f[indices]).sum()` is an unbiased
    estimate of `f.sum()`. With leverage scores and `f_i = a_i a_i'` it approximates `A'A`.
    A negative or non-finite score makes the multipliers NaN.

    >>> import jax
    >>> sample([0, 1, 0, 3], jax.random.key(0), 2).multipliers.tolist()
    [1.0, 1.0]
    """
    scores = real_array(scores, "scores")
    key = arguments.key(key, "sample")
    if scores.ndim != 1 or not scores.size:
        raise ValueError(f"scores must have shape (n,) with n >= 1, got {scores.shape}.")
    check_shape((*scores.shape, 1), "scores")
    args = Static(positive_integer(size, "size")), Given(scores, Digits.SET), key
    return run(_sample, *args, returns=Field(), light=True)


def reset(A: Any, log_weights: Any, whiteners: Any) -> Array:
    """The log weights after each of T rounds, of shape (T, n), by one wide matrix product.

    `whiteners` has shape (T, d, m). Sketch them first for the paper's approximate reset.

    >>> jnp.exp(reset([[1.0], [2.0]], [0, 0], jnp.ones((2, 1, 1)))).round(3).tolist()
    [[1.0, 4.0], [1.0, 16.0]]
    """
    rows = arguments.matrix(A, "A")
    start = arguments.per_row(log_weights, "log_weights", rows)
    stack = _transforms(whiteners, "whiteners", rows, 3)
    return run_pass(_reset, rows, start, stack, returns=Field(axis=1))


def approx_quadratic(
    A: Any, weights: Any, key: Array, *, rounds: int, sketch_width: int, sample_size: int
) -> Quadratics:
    """Algorithm 1: the quadratics of `rounds` fixed-point iterations from `weights`, by sampling.

    Returns `(quadratics, whiteners, rough_log_weights)`. Quadratic t approximates `A' V A` for the
    weights `V` that `reset` gives from the t whiteners before it.

    >>> import jax
    >>> A = jax.random.normal(jax.random.key(0), (500, 4))
    >>> found = approx_quadratic(
    ...     A, jnp.ones(500), jax.random.key(1), rounds=3, sketch_width=2, sample_size=100
    ... )
    >>> found.quadratics.shape
    (4, 4, 4)
    """
    rows, key = arguments.matrix(A, "A"), arguments.key(key, "approx_quadratic")
    sizes = {"rounds": rounds, "sketch_width": sketch_width, "sample_size": sample_size}
    checked = [Static(positive_integer(value, name)) for name, value in sizes.items()]
    # Padding would change the sample.
    arrays = (x._replace(axis=None) for x in (rows, arguments.per_row(weights, "weights", rows)))
    return run(_approx_quadratic, *checked, *arrays, key, returns=Field())


def _transforms(value: Any, name: str, rows: Given, ndim: int) -> Given:
    """`value` as one matrix, or a stack of them, to multiply the rows by."""
    array, d = real_array(value, name), rows.value.shape[1]
    if array.ndim != ndim or array.shape[-2] != d or not array.size:
        raise ValueError(f"{name} must have shape ({'T, ' * (ndim - 2)}{d}, m), got {array.shape}.")
    return Given(array)


def _whitener(A: Array, weights: Array) -> Array:
    return _for_all_columns(_factor(A, weights))[0]


def _sample(size: int, scores: Array, key: Array) -> Sample:
    drawn = _sketches.priority_sample(jnp.log(scores), key, size)
    valid = ((scores >= 0) & (scores < jnp.inf)).all()
    return drawn._replace(multipliers=jnp.where(valid, drawn.multipliers, jnp.nan))


def _reset(A: Array, log_weights: Array, whiteners: Array) -> Array:
    return _lazy_rounds.reset(log_weights, _sketches.batched_scores(A, whiteners))


def _approx_quadratic(
    count: int, sketch_width: int, sample_size: int, A: Array, weights: Array, key: Array
) -> Quadratics:
    factored, d = _factor(A, weights), A.shape[1]
    first, active = _for_all_columns(factored)
    log_weights = jnp.log(weights) + jnp.log(factored.scores)
    exact = _sketches.Slabs(d, jnp.int32(1))
    block = BlockStart(A, active, log_weights, first, jnp.eye(d, dtype=A.dtype), exact, key)
    advance = functools.partial(_lazy_rounds.lazy_round, block, sketch_width, sample_size)
    start = _lazy_rounds.no_rounds(block, count, jnp.zeros(0, jnp.int32))
    _, rounds = scan(advance, start, jnp.arange(count, dtype=jnp.int32))
    return Quadratics(
        jnp.concatenate([gram(A, weights)[None], rounds.quadratics]),
        jnp.concatenate([first[None], rounds.whiteners]),
        rounds.rough_log_weights,
    )


def _factor(A: Array, weights: Array) -> FactoredQuadratic:
    weights = jnp.where(weights >= 0, weights, jnp.nan)
    return factor_quadratic(A, weights, find_span(A, jnp.uint32(0)))


def _for_all_columns(factored: FactoredQuadratic) -> tuple[Array, Array]:
    """The whitener as a d x d matrix, and which of its columns are not zero."""
    span = factored.span
    k, d = span.expansion.shape
    spread = jnp.zeros((d, k), factored.whitener.dtype).at[span.columns].add(factored.whitener)
    return jnp.pad(spread, ((0, 0), (0, d - k))), jnp.pad(span.active, (0, d - k))
