"""The factors of a whitening's two ellipsoids."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import rare_update
from jaxjohn._kernels.flatness import flat_tolerance
from jaxjohn._kernels.linalg import invert_upper, matmul
from jaxjohn._kernels.pseudoinverse import graded_inverse
from jaxjohn._kernels.span import Span, from_columns, to_columns
from jaxjohn._kernels.whitening import Whitening, scaled_transform, transform


class Factors(NamedTuple):
    inner: Array  # (d, d), of `{x : x' Q x <= 1}` within the row space
    outer: Array  # (d, d), of its polar
    whitener: Array  # (d, k); acts on the rows as `inner` does, through the span's columns alone


def factors(A: Rows, span: Span, whitening: Whitening) -> Factors:
    k, d = span.expansion.shape
    compact = transform(whitening, span.active)
    outer = outer_factor(span, whitening)
    whitener = to_columns(span, compact)
    if isinstance(A, Cloud):  # which has no use for an inner ellipsoid
        inner = whitener
    else:
        flat = ~span.active.all() | (k < d)
        inner = rare_update(flat, lambda _: _into_row_space(span, compact, outer), whitener)
    square = (0, 0), (0, d - k)
    return Factors(jnp.pad(inner, square), jnp.pad(outer, square), whitener)


def outer_factor(span: Span, whitening: Whitening) -> Array:
    """The (d, k) matrix whose product with its own transpose is `Q`."""
    ratio = jnp.where(span.active, whitening.scale / from_columns(span, span.scale), 0)
    root = invert_upper(scaled_transform(whitening)) * ratio[:, None]
    return matmul(span.expansion.T, jnp.where(span.active, root, 0)) * span.scale[:, None]


def _into_row_space(span: Span, whitener: Array, outer: Array) -> Array:
    """The transposed pseudo-inverse of `outer`, which acts on the rows as `whitener` does."""
    independent = to_columns(span, span.active.astype(outer.dtype)) > 0
    # The unit of a column that takes part in no relation has no bearing on the dependent columns'
    # rows. But if it is tiny, the rounding of the others hides its axis. So it gets the largest.
    ties = jnp.where(independent, 0, jnp.abs(span.expansion)).max(1)
    apart = span.active & (ties <= flat_tolerance(outer, len(outer)))
    apart = to_columns(span, apart.astype(outer.dtype))[:, None] > 0
    unit = span.scale.max()
    inner = graded_inverse(jnp.where(apart, outer / span.scale[:, None] * unit, outer), span.active)
    # An error here would break containment. So keep only the dependent columns' rows, and take
    # what they add to `A @ inner` off the whitener. That comes from the expansion, since `outer`
    # holds an inverse, whose error would be multiplied by the condition number once more.
    inner = jnp.where(independent[:, None], 0, inner)
    added = matmul(span.expansion, inner * span.scale[:, None])
    return inner + to_columns(span, whitener - added / from_columns(span, span.scale)[:, None])
