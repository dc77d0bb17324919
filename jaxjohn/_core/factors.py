"""The factors of a whitening's two ellipsoids."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels import lapack
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import update_if
from jaxjohn._kernels.floats import power_of_two
from jaxjohn._kernels.linalg import diagonal_matrix, invert_upper, matmul
from jaxjohn._kernels.rows import accumulate
from jaxjohn._kernels.span import Span
from jaxjohn._kernels.whitening import Whitening, scaled_transform, transform


class Factors(NamedTuple):
    inner: Array  # (d, d), of `{x : x' Q x <= 1}` within the row space
    outer: Array  # (d, d), of its polar
    whitener: Array  # (d, k); acts on the rows as `inner` does, through the span's columns alone


def factors(A: Rows, span: Span, whitening: Whitening) -> Factors:
    k, d = span.expansion.shape
    compact = transform(whitening, span.active)
    outer = outer_factor(span, whitening)
    whitener = jnp.zeros_like(outer).at[span.columns].add(compact) if k < d else compact
    if isinstance(A, Cloud):  # which has no use for an inner ellipsoid
        inner = whitener
    else:
        flat = ~span.active.all() | (k < d)
        inner = update_if(flat, lambda _: _into_row_space(span, compact, outer), whitener)
    square = (0, 0), (0, d - k)
    return Factors(jnp.pad(inner, square), jnp.pad(outer, square), whitener)


def outer_factor(span: Span, whitening: Whitening) -> Array:
    """The (d, k) matrix whose product with its own transpose is `Q`."""
    ratio = jnp.where(span.active, whitening.scale / span.scale[span.columns], 0)
    root = invert_upper(scaled_transform(whitening)) * ratio[:, None]
    return matmul(span.expansion.T, jnp.where(span.active, root, 0)) * span.scale[:, None]


def _into_row_space(span: Span, whitener: Array, outer: Array) -> Array:
    """The transposed pseudo-inverse of `outer`, which acts on the rows as `whitener` does."""
    k = len(span.active)
    # A row below for each inactive column keeps the matrix regular and the others unchanged.
    spare = diagonal_matrix(jnp.where(span.active, 0, power_of_two(jnp.abs(outer).max())))
    stacked = jnp.concatenate([outer, spare])
    # Householder QR is accurate row by row only if the largest rows come first and have no zeros
    # to begin with. A reflection of the columns fills those in.
    order = jnp.argsort(-jnp.abs(stacked).max(1))
    basis, triangle = lapack.qr(_reflected(stacked[order]))
    sorted_inner = _reflected(matmul(basis, invert_upper(triangle)))
    inner = jnp.zeros_like(stacked).at[order].set(sorted_inner)[:-k]
    inner = jnp.where(span.active & outer.any(1, keepdims=True), inner, 0)
    # An error here would break containment. So keep only the dependent columns' rows, and solve
    # `outer' inner = I` for the rest.
    independent = accumulate(len(outer), span.columns, span.active.astype(outer.dtype))
    inner = jnp.where(independent[:, None] > 0, 0, inner)
    remainder = diagonal_matrix(span.active.astype(outer.dtype)) - matmul(outer.T, inner)
    return inner.at[span.columns].add(matmul(whitener, remainder))


def _reflected(rows: Array) -> Array:
    """Times a symmetric and orthogonal matrix with no zero entry."""
    normal = 2 + jnp.sin(jnp.arange(rows.shape[1], dtype=rows.dtype))
    return rows - matmul(rows, normal)[:, None] * (2 * normal / matmul(normal, normal))
