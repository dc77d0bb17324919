"""The public steps of the paper: each checks its arguments, and calls what the methods call."""

from __future__ import annotations

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Digits, Field, Given, Static, arguments, narrowing, run
from jaxjohn._calls.arrays import real_array
from jaxjohn._calls.limits import check_shape, positive_integer
from jaxjohn._kernels.rows import gram, row_scores
from jaxjohn._kernels.span import find_span
from jaxjohn._kernels.tracing import scan
from jaxjohn.paper import _lazy_rounds, _sketches
from jaxjohn.paper._lazy_rounds import Quadratics
from jaxjohn.paper._leverage import FactoredQuadratic, factor_quadratic, run_pass
from jaxjohn.paper._multiplicative import BlockStart
from jaxjohn.paper._sketches import Sample


def whitener(A: ArrayLike, weights: ArrayLike) -> Array:
    """A matrix `R` with `|a' R|^2 = a' Q^+ a` for every row, where `Q = A' diag(weights) A`.

    Args:
        A: the rows, of shape (n, d).
        weights: numbers that are not negative, of shape (n,).

    Returns:
        `R`, of shape (d, d). It is NaN if the rows that have weight do not span all the rows.

    >>> from jaxjohn import paper
    >>> paper.whitener([[2, 0], [0, 4]], [1, 1]).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    rows = arguments.matrix(A, "A")
    checked = arguments.per_row(weights, "weights", rows)
    found = run_pass(_whitener, rows, checked, returns=Field(narrowing.whitener))
    arguments.warn_unless_finite(found, A=rows.value, weights=checked.value)
    return found


def scores(A: ArrayLike, whitener: ArrayLike) -> Array:
    """The squared length `|a_i' R|^2` of each whitened row. Times `w_i`, it is the next weight.

    Args:
        A: the rows, of shape (n, d).
        whitener: the matrix `R`, of shape (d, m).

    Returns:
        The scores, of shape (n,).

    >>> from jaxjohn import paper
    >>> paper.scores([[1, 1], [3, 0]], [[1, 0], [0, 1]]).tolist()
    [2.0, 9.0]
    """
    rows = arguments.matrix(A, "A")
    matrix = _transforms(whitener, "whitener", rows, 2)
    found = run_pass(row_scores, rows, matrix)
    arguments.warn_unless_finite(found, A=rows.value, whitener=matrix.value)
    return found


def sketch(whitener: ArrayLike, key: Array, width: int) -> Array:
    """`R G / sqrt(width)` for a Gaussian `G`: a narrow whitener whose scores are unbiased.

    Each is the true score times a chi-squared variable with mean 1 and variance `2 / width`.

    Args:
        whitener: the matrix `R`, of shape (d, m).
        key: a PRNG key for `G`.
        width: the number of columns to keep.

    Returns:
        The sketch, of shape (d, width).

    >>> import jax
    >>> from jaxjohn import paper
    >>> paper.sketch(jax.numpy.eye(100), jax.random.key(0), 8).shape
    (100, 8)
    """
    matrix, key = arguments.matrix(whitener, "whitener").value, arguments.key(key, "sketch")
    args = Given(matrix, Digits.SET), key, Static(positive_integer(width, "width"))
    found = run(_sketches.gaussian_sketch, *args, returns=Field())
    arguments.warn_unless_finite(found, whitener=matrix)
    return found


def sample(scores: ArrayLike, key: Array, size: int) -> Sample:
    """Distinct rows that are drawn by their scores, with the multipliers that undo the bias.

    For any `f` that is zero where the score is, `(multipliers * f[indices]).sum()` is an unbiased
    estimate of `f.sum()`. With leverage scores and `f_i = a_i a_i'` it approximates `A'A`.

    Args:
        scores: of shape (n,). A negative or non-finite one makes the multipliers NaN.
        key: a PRNG key.
        size: how many rows to draw.

    Returns:
        The named pair `(indices, multipliers)`, each of shape (min(size, n),).

    >>> import jax
    >>> from jaxjohn import paper
    >>> paper.sample([0, 1, 0, 3], jax.random.key(0), 2).multipliers.tolist()
    [1.0, 1.0]
    """
    scores = real_array(scores, "scores")
    key = arguments.key(key, "sample")
    if scores.ndim != 1 or not scores.size:
        raise ValueError(f"scores must have shape (n,) with n >= 1, got {scores.shape}.")
    check_shape((*scores.shape, 1), "scores")
    args = Static(positive_integer(size, "size")), Given(scores, Digits.SET), key
    drawn = run(_sample, *args, returns=Field(), light=True)
    arguments.warn_unless_finite(drawn.multipliers, scores=scores)
    return drawn


def reset(A: ArrayLike, log_weights: ArrayLike, whiteners: ArrayLike) -> Array:
    """The logarithms of the weights after each of T rounds, by one wide matrix product.

    Args:
        A: the rows, of shape (n, d).
        log_weights: those before the first round, of shape (n,).
        whiteners: one for each round, of shape (T, d, m). Sketch them first for the paper's
            approximate reset.

    Returns:
        The logarithms, of shape (T, n).

    >>> import numpy as np
    >>> from jaxjohn import paper
    >>> np.exp(paper.reset([[1], [2]], [0, 0], np.ones((2, 1, 1)))).round(3).tolist()
    [[1.0, 4.0], [1.0, 16.0]]
    """
    rows = arguments.matrix(A, "A")
    start = arguments.per_row(log_weights, "log_weights", rows)
    stack = _transforms(whiteners, "whiteners", rows, 3)
    found = run_pass(_reset, rows, start, stack, returns=Field(axis=1))
    arguments.warn_unless_finite(
        found, A=rows.value, whiteners=stack.value, log_weights=start.value
    )
    return found


def approx_quadratic(
    A: ArrayLike,
    weights: ArrayLike,
    key: Array,
    *,
    rounds: int,
    sketch_width: int,
    sample_size: int,
) -> Quadratics:
    """Algorithm 1: the quadratics of `rounds` fixed-point iterations from `weights`, by sampling.

    Quadratic t approximates `A' V A` for the weights `V` that `reset` gives from the t whiteners
    before it.

    Args:
        A: the rows, of shape (n, d).
        weights: those to start from, of shape (n,).
        key: a PRNG key for the sketches and the samples.
        rounds: the number of iterations; the paper's T.
        sketch_width: columns of the sketch that updates the rough weights; the paper's k.
        sample_size: rows in each round's sample.

    Returns:
        The named triple `(quadratics, whiteners, rough_log_weights)`. The first two have the
        shape (rounds + 1, d, d), and the last (rounds, n).

    >>> import jax
    >>> from jaxjohn import paper
    >>> A = jax.random.normal(jax.random.key(0), (500, 4))
    >>> sizes = {"rounds": 3, "sketch_width": 2, "sample_size": 100}
    >>> [x.shape for x in paper.approx_quadratic(A, [1] * 500, jax.random.key(1), **sizes)]
    [(4, 4, 4), (4, 4, 4), (3, 500)]
    """
    rows, key = arguments.matrix(A, "A"), arguments.key(key, "approx_quadratic")
    sizes = {"rounds": rounds, "sketch_width": sketch_width, "sample_size": sample_size}
    checked = [Static(positive_integer(value, name)) for name, value in sizes.items()]
    # Padding would change the sample.
    arrays = [x._replace(axis=None) for x in (rows, arguments.per_row(weights, "weights", rows))]
    found = run(_approx_quadratic, *checked, *arrays, key, returns=Field())
    arguments.warn_unless_finite(found.whiteners, A=rows.value, weights=arrays[1].value)
    return found


def _transforms(value: Any, name: str, rows: Given, ndim: int) -> Given:
    """Check `value` as a matrix to multiply the rows by, or with `ndim` 3 as a stack of them."""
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
    """Run Algorithm 1: factor the first quadratic exactly, and scan over `count` lazy rounds."""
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
    """Return the whitener as a d x d matrix, and a mask of its columns that are not zero."""
    span = factored.span
    k, d = span.expansion.shape
    spread = jnp.zeros((d, k), factored.whitener.dtype).at[span.columns].add(factored.whitener)
    return jnp.pad(spread, ((0, 0), (0, d - k))), jnp.pad(span.active, (0, d - k))
