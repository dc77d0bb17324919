"""The numerical row space: its rank, and columns that serve as its coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import batch_cond, rare_cond, rare_loop, rare_update
from jaxjohn._kernels.flatness import flat_tolerance, in_units
from jaxjohn._kernels.linalg import inverse_cholesky, invert_upper, masked_qr, matmul
from jaxjohn._kernels.reductions import any_of
from jaxjohn._kernels.rows import (
    all_finite,
    as_array,
    gram,
    row_scores,
    safe_max,
    take,
)
from jaxjohn._kernels.subspace import fine_matmul, fit_subspace
from jaxjohn._kernels.whitening import condition_estimate

# With no more rows than this, all are examined at once and none is sampled.
FEW_ROWS = 256

_MANY = 32  # with up to this many rows for each column, reading all costs less than `_search`
_WIDE = 64  # with fewer columns, `_search` takes only milliseconds


class Span(NamedTuple):
    """The row space of `A`, described by k = min(n, d) of its columns.

    For `B = A / scale`, `B = B[:, columns] @ expansion` holds to within rounding.
    """

    columns: Array  # (k,); every column in order unless n < d
    active: Array  # (k,); the independent coordinates, as many as the rank
    expansion: Array  # (k, d); zero in the rows that are not active
    scale: Array  # (d,)
    anchors: Array  # indices of rows that span the whole row space
    residual: Array  # a bound on the distance of each row of `B` from the span


def anchor_count(d: int) -> int:
    """Return how many rows are sampled to find the span of many rows in d columns."""
    return 2 * d + 16


def find_span(A: Rows, seed: Array) -> Span:
    """Find the span of all rows. If a sample has full rank, no other row is read."""
    n, d = A.shape
    sampled = _is_sampled(n, d)
    anchors = selection.sample(n, anchor_count(d), seed) if sampled else lax.iota(jnp.int32, n)
    if n < d:
        return _span_of(A, anchors)[0]
    doubtful = ~_clearly_independent(A, anchors)
    if sampled and d >= _WIDE:
        first = anchors, doubtful
        anchors, doubtful = batch_cond(doubtful, lambda: _pivot_rows(A, seed), lambda: first)
    full = full_span(A, anchors)
    if not sampled:
        return rare_update(doubtful, lambda _: _span_of(A, anchors)[0], full)
    return _search(A, full, doubtful)


def full_span(A: Rows, anchors: Array) -> Span:
    """Return the span of rows that have full rank."""
    d = A.shape[1]
    ones, identity, zero = jnp.ones(d, A.dtype), jnp.eye(d, dtype=A.dtype), jnp.zeros((), A.dtype)
    return Span(lax.iota(jnp.int32, d), ones > 0, identity, ones, anchors, zero)


def _is_sampled(n: int, d: int) -> bool:
    return n > max(anchor_count(d) * (2 if d >= _WIDE else 1), FEW_ROWS)


def _pivot_rows(A: Rows, seed: Array) -> tuple[Array, Array]:
    """Choose anchors by the pivots of an LU of many rows, and tell whether their rank is in doubt.

    A small sample of sparse rows, such as a graph's or a spline's, seldom has full rank. An LU
    finds rows that do in a small part of the time that `_search` takes.
    """
    n, d = A.shape
    many = selection.sample(n, _MANY * d, seed) if n > _MANY * d else lax.iota(jnp.int32, n)
    anchors = take(many, lapack.row_order_of_lu(in_units(A, many)[0])[: anchor_count(d)])
    return anchors, ~_clearly_independent(A, anchors)


def independent_columns(A: Array, seed: Array) -> Array:
    """Mark a largest set of columns of which none depends on the others."""
    n, d = A.shape

    def kept(span: Span) -> Array:
        return to_columns(span, span.active.astype(jnp.int32)) > 0

    if n < d or n > max(_MANY * d, FEW_ROWS):
        return kept(find_span(A, seed))
    # A sample of sparse rows seldom has full rank, and reading these all costs less than a search.
    every = lax.iota(jnp.int32, n)

    def searched() -> Array:
        return kept(find_span(A, seed) if _is_sampled(n, d) else _span_of(A, every)[0])

    return rare_cond(~_clearly_independent(A, every), searched, lambda: jnp.ones(d, bool))


def to_columns(span: Span, values: Array) -> Array:
    """Scatter a value or a row for each of the span's k columns into an array for all d columns."""
    d = len(span.scale)
    if len(values) == d:
        return values
    return jnp.zeros((d, *values.shape[1:]), values.dtype).at[span.columns].add(values)


def from_columns(span: Span, values: Array) -> Array:
    """From a value for each of the d columns, pick those of the span's k columns."""
    return values if len(values) == len(span.columns) else take(values, span.columns)


def own_columns(A: Rows, span: Span) -> Rows:
    """Restrict the rows to the span's k columns."""
    return A if len(span.columns) == A.shape[1] else as_array(A)[:, span.columns]


def normals(span: Span) -> Array:
    """Return the matrix that maps a row to its distances along orthonormal normals of the span.

    It needs n >= d. Each dependent column gives one normal, and those can be far from orthogonal.
    They are multiplied by `R^-1` from their QR, since its `Q` would be less exactly orthogonal to
    the span.
    """
    identity = jnp.eye(len(span.scale), dtype=span.scale.dtype)
    oblique = jnp.where(span.active, 0, identity - span.expansion)
    triangle = masked_qr(oblique, ~span.active)[1]
    return matmul(oblique, invert_upper(triangle).T) / span.scale[:, None]


def squared_distances(A: Rows, normals: Array) -> Array:
    """Return each row's squared distance from the span, or infinity if it is not finite."""
    squares = row_scores(A, normals)
    return jnp.where(jnp.isnan(squares), jnp.inf, squares)


def is_outside(squares: Array, span: Span) -> Array:
    """Tell which rows lie outside the span, from their squared distances.

    It allows twice the tolerance, so that a row that has just been accepted as flat is not found
    again.
    """
    return ~(squares <= 4 * flat_tolerance(squares, len(span.scale)) ** 2)


def _clearly_independent(A: Rows, indices: Array) -> Array:
    """Tell whether the Gram matrix of the rows at `indices` proves that they have full rank."""
    rows = in_units(A, indices)[0]
    matrix = gram(rows, jnp.ones(len(rows), rows.dtype))
    whitener = inverse_cholesky(matrix)
    tolerance = flat_tolerance(rows, rows.shape[1])
    # A column with an entry as large as its unit has a diagonal entry of at least 1. Raising the
    # others to 1 makes a column that is all noise look dependent.
    return condition_estimate(jnp.maximum(matrix, 1), whitener) * tolerance < 1 / 8


class _Search(NamedTuple):
    span: Span
    candidates: Array
    unsettled: Array
    rounds: Array


def _search(A: Rows, span: Span, unsettled: Array) -> Span:
    """Widen the `span` of a sample until it holds all rows.

    Nothing is done unless it is `unsettled`. Each round fits a span to some candidate rows. It
    keeps d of them that span it, and replaces the others by the rows that lie farthest from it.
    """
    d = A.shape[1]

    def farthest(state: _Search, span: Span) -> _Search:
        across = normals(span)
        squares = squared_distances(A, across)
        worst = selection.largest(squares, len(state.candidates) - d)
        rows = take(A, worst)
        bound = jnp.where(span.active.all(), 0, take(squares, worst)[0])
        exact = fine_matmul(rows / span.scale, across * span.scale[:, None])
        distance = jnp.minimum(bound, safe_max(jnp.square(exact).sum(1)))
        news = ~any_of(span.anchors == worst[0])  # a row that was fitted cannot change the fit
        unsettled = is_outside(distance, span) & news & all_finite(rows)
        candidates = jnp.concatenate([state.candidates[:d], worst])
        return _Search(span._replace(residual=jnp.sqrt(bound)), candidates, unsettled, state.rounds)

    def widen(old: _Search) -> _Search:
        span, pivots = _span_of(A, old.candidates)
        full = span._replace(residual=jnp.zeros_like(span.residual))
        candidates = jnp.concatenate([pivots, old.candidates[d:]])
        state = _Search(full, candidates, jnp.array(False), old.rounds + 1)
        if d < _WIDE:
            return farthest(state, span)
        # With many columns the pass is costly, and a span of full rank has no use for it.
        return batch_cond(~span.active.all(), lambda: farthest(state, span), lambda: state)

    start = _Search(span, span.anchors, unsettled, jnp.int32(0))
    return rare_loop(lambda s: s.unsettled & (s.rounds < 2 * d + 8), widen, start).span


def _span_of(A: Rows, indices: Array) -> tuple[Span, Array]:
    """Fit the span of the rows at `indices`. Also return k of those indices whose rows span it."""
    rows, scale = in_units(A, indices)
    lifted = isinstance(A, Cloud) and A.lifted  # the column of ones must stay a coordinate
    fit = fit_subspace(rows, flat_tolerance(rows, len(scale)), lifted)
    span = Span(fit.columns, fit.active, fit.expansion, scale, indices, fit.misfit)
    return span, take(indices, fit.row_order[: len(fit.columns)])
