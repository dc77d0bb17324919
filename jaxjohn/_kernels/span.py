"""The numerical row space: its rank, and columns that serve as its coordinates."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack, selection, staging
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import batch_cond, batched_like, rare_cond, rare_update
from jaxjohn._kernels.floats import column_scale, power_of_two, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import accumulate, all_finite, gram, row_scores, take, written_out
from jaxjohn._kernels.tracing import while_loop
from jaxjohn._kernels.whitening import inflation

# With no more rows than this, all are examined at once and none is sampled.
FEW_ROWS = 256

_MANY = 32  # rows for each column; reading that many costs less than a search
_WIDE = 64  # with fewer columns a search takes milliseconds


class Span(NamedTuple):
    """`B = B[:, columns] @ expansion` to rounding for `B = A / scale`, on k = min(n, d) columns."""

    columns: Array  # (k,); every column in order unless n < d
    active: Array  # (k,); the independent coordinates, as many as the rank
    expansion: Array  # (k, d); zero in the rows that are not active
    scale: Array  # (d,)
    anchors: Array  # indices of rows that span the whole row space
    residual: Array  # the farthest row's distance from the span, next to the columns' sizes


def flat_tolerance(x: Rows, d: int) -> float:
    """The size, next to a column's largest entry, below which a residual is rounding noise."""
    return 8 * roundoff(x) * math.sqrt(d)


def anchor_count(d: int) -> int:
    """How many rows are sampled to find the span of many."""
    return 2 * d + 16


def find_span(A: Rows, seed: Array) -> Span:
    """The span of all rows. A sample settles it when the sample has full rank."""
    n, d = A.shape
    count = anchor_count(d)
    sampled = n > max(2 * count if d >= _WIDE else count, FEW_ROWS)
    anchors = selection.sample(n, count, seed) if sampled else lax.iota(jnp.int32, n)
    if n < d:
        return _eliminate(A, anchors)[0]
    ones = jnp.ones(d, A.dtype)
    identity, zero = jnp.eye(d, dtype=A.dtype), jnp.zeros((), A.dtype)
    doubtful = ~_clearly_independent(A, anchors)
    if sampled and d >= _WIDE:
        first = anchors, doubtful
        anchors, doubtful = batch_cond(doubtful, lambda: _pivot_rows(A, seed), lambda: first)
    full = Span(lax.iota(jnp.int32, d), ones > 0, identity, ones, anchors, zero)
    if not sampled or staging.is_lean():
        return rare_update(doubtful, lambda _: _eliminate(A, anchors)[0], full)
    return _search(A, full, doubtful)


def _pivot_rows(A: Rows, seed: Array) -> tuple[Array, Array]:
    """Anchors that begin with the pivots of an LU of many rows, and whether they leave a doubt.

    A small sample of sparse rows, as of a graph or a spline, seldom has full rank. LAPACK finds
    rows that do in a small part of the time that complete pivoting takes.
    """
    n, d = A.shape
    many = selection.sample(n, _MANY * d, seed) if n > _MANY * d else lax.iota(jnp.int32, n)
    rows, scale = _with_units(A, many)
    anchors = take(many, lapack.row_order_of_lu(rows / scale)[: anchor_count(d)])
    return anchors, ~_clearly_independent(A, anchors)


def independent_columns(A: Array, seed: Array) -> Array:
    """Which columns to keep so that none depends on the others."""
    n, d = A.shape

    def searched() -> Array:
        span = find_span(A, seed)
        return accumulate(d, span.columns, span.active.astype(jnp.int32)) > 0

    few = n <= max(anchor_count(d), FEW_ROWS)
    if not (staging.is_lean() and n >= d if few else n <= _MANY * d):
        return searched()
    # A sample of sparse rows seldom has full rank, and reading these all costs less than a search.
    # In a lean program, the answer is then a constant.
    doubtful = ~_clearly_independent(A, lax.iota(jnp.int32, n))
    return rare_cond(doubtful, searched, lambda: jnp.ones(d, bool))


def own_columns(A: Rows, span: Span) -> Rows:
    """The rows in the span's k coordinates."""
    return A if len(span.columns) == A.shape[1] else written_out(A)[:, span.columns]


def normals(span: Span) -> Array:
    """Maps a row to its misfit in each dependent column. For a span of at least d rows."""
    identity = jnp.eye(len(span.scale), dtype=span.scale.dtype)
    return jnp.where(span.active, 0, identity - span.expansion) / span.scale[:, None]


def squared_distances(A: Rows, span: Span) -> Array:
    squares = row_scores(A, normals(span))
    return jnp.where(jnp.isnan(squares), jnp.inf, squares)


def is_outside(squares: Array, span: Span) -> Array:
    """This allows twice the tolerance, so that a row just accepted as flat is not found again."""
    nullity = (~span.active).sum(dtype=squares.dtype)
    return ~(squares <= 4 * flat_tolerance(squares, len(span.scale)) ** 2 * nullity)


def least_units(cloud: Cloud) -> Array:
    """Column sizes at which the points' rounding, from before their shift, counts as flat.

    That noise grows with the number of columns that an elimination mixes.
    """
    d = cloud.shape[1]
    return cloud.offsets() * min(1, 2 * d * roundoff(cloud) / flat_tolerance(cloud, d))


def _with_units(A: Rows, indices: Array) -> tuple[Array, Array]:
    """The rows at `indices`, and the size that each column's noise is judged against."""
    rows = written_out(A) if len(indices) == len(A) else take(A, indices)
    if not isinstance(A, Cloud):
        return rows, column_scale(rows)
    extents, units = jnp.abs(rows).max(0), least_units(A)
    # A coordinate may vary by little more than its rounding, and yet much next to the others.
    coarse = extents < 64 * flat_tolerance(rows, len(extents)) * units
    real = coarse & (extents > roundoff(rows) ** 0.5 * extents[A.lifted :].max())
    scale = power_of_two(jnp.maximum(extents, jnp.where(real, 0, units)))
    # In these units the lift's column is the largest, so it is always the first pivot.
    return rows, scale.at[0].set(0.25) if A.lifted else scale


def _clearly_independent(A: Rows, indices: Array) -> Array:
    """Whether the columns are so far from dependent that even their Gram matrix shows it."""
    rows, scale = _with_units(A, indices)
    matrix = gram(rows / scale, jnp.ones(len(rows), rows.dtype))
    whitener = inverse_cholesky(matrix)
    tolerance = flat_tolerance(rows, rows.shape[1])
    # No column that fills its unit has a diagonal entry below 1.
    return inflation(jnp.maximum(matrix, 1), whitener) * tolerance < 1 / 8


class _Search(NamedTuple):
    span: Span
    candidates: Array
    unsettled: Array
    rounds: Array


def _search(A: Rows, span: Span, unsettled: Array) -> Span:
    """Swap in the rows farthest from the candidates' span until no row is outside it."""
    d = A.shape[1]

    def widen(state: _Search) -> _Search:
        span, pivots = _eliminate(A, state.candidates)
        squares = squared_distances(A, span)
        worst = selection.largest(squares, len(state.candidates) - d)
        farthest = jnp.where(span.active.all(), 0, take(squares, worst)[0])
        unsettled = is_outside(farthest, span) & all_finite(take(A, worst))
        span = span._replace(residual=jnp.sqrt(farthest))
        return _Search(span, jnp.concatenate([pivots, worst]), unsettled, state.rounds + 1)

    start = _Search(span, span.anchors, unsettled, jnp.int32(0))
    return while_loop(lambda s: s.unsettled & (s.rounds < 2 * d + 8), widen, start).span


class _Elimination(NamedTuple):
    residual: Array
    expansion: Array
    pivot_rows: Array
    pivot_columns: Array  # -1 in a slot that has no pivot
    rank: Array


def _eliminate(A: Rows, indices: Array) -> tuple[Span, Array]:
    """The span of the rows at `indices`, and its pivots, by Gauss-Jordan with complete pivoting."""
    rows, scale = _with_units(A, indices)
    n, d = rows.shape
    k, tolerance = min(n, d), flat_tolerance(rows, d)
    slots = jnp.arange(k, dtype=jnp.int32)

    def pivot(state: _Elimination) -> _Elimination:
        i = lax.argmax(jnp.abs(state.residual).max(1), 0, jnp.int32)
        j = lax.argmax(jnp.abs(state.residual[i]), 0, jnp.int32)
        row = jnp.where(jnp.arange(d) == j, 1, state.residual[i] / state.residual[i, j])
        here = slots == (j if k == d else state.rank)
        return _Elimination(
            state.residual - state.residual[:, j, None] * row,
            jnp.where(here[:, None], row, state.expansion - state.expansion[:, j, None] * row),
            jnp.where(here, i, state.pivot_rows),
            jnp.where(here, j, state.pivot_columns),
            state.rank + 1,
        )

    def unfinished(state: _Elimination) -> Array:
        return (state.rank < k) & (jnp.abs(state.residual).max() > tolerance)

    empty = jnp.zeros((k, d), rows.dtype)
    start = _Elimination(rows / scale, empty, slots, jnp.full_like(slots, -1), jnp.int32(0))
    end = staging.staged_loop(unfinished, pivot, batched_like(rows, start))
    columns = slots if k == d else jnp.maximum(end.pivot_columns, 0)
    # Noise would tie unrelated columns together, and their units could magnify it without limit.
    kept = jnp.abs(end.expansion) > tolerance / d
    expansion = jnp.where(kept, end.expansion, 0)
    misfit = rows / scale - matmul((rows / scale)[:, columns], expansion)
    residual = jnp.sqrt(jnp.square(misfit).sum(1).max())
    span = Span(columns, end.pivot_columns >= 0, expansion, scale, indices, residual)
    return span, indices[end.pivot_rows]
