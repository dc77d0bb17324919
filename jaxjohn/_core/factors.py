"""Compute the factors of the inner and the outer ellipsoid from a whitening."""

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
    """The matrices that map the unit ball onto the two ellipsoids, before any margin."""

    inner: Array  # (d, d), of `{x : x' Q x <= 1}` within the row space
    outer: Array  # (d, d), of the polar of that, which holds the rows
    whitener: Array  # (d, k): gives a row the same image as `inner`, from the span's columns alone


def factors(A: Rows, span: Span, whitening: Whitening) -> Factors:
    """Return the factors for all d columns, from a whitening of the span's k columns."""
    k, d = span.expansion.shape
    compact = transform(whitening, span.active)
    outer = outer_factor(span, whitening)
    whitener = to_columns(span, compact)
    # a cloud has no inner ellipsoid, so this need not lie in the row space
    if isinstance(A, Cloud):
        inner = whitener
    else:
        flat = ~span.active.all() | (k < d)
        inner = rare_update(flat, lambda _: _into_row_space(span, compact, outer), whitener)
    square = (0, 0), (0, d - k)
    return Factors(jnp.pad(inner, square), jnp.pad(outer, square), whitener)


def outer_factor(span: Span, whitening: Whitening) -> Array:
    """Return the (d, k) matrix `L` with `L L' = Q`."""
    ratio = jnp.where(span.active, whitening.scale / from_columns(span, span.scale), 0)
    root = invert_upper(scaled_transform(whitening)) * ratio[:, None]
    return matmul(span.expansion.T, jnp.where(span.active, root, 0)) * span.scale[:, None]


def _into_row_space(span: Span, whitener: Array, outer: Array) -> Array:
    """Return the inner factor for flat rows, which is the transposed pseudo-inverse of `outer`.

    It gives every row the same image as `whitener` does, but its columns lie in the row space.
    """
    independent = to_columns(span, span.active.astype(outer.dtype)) > 0
    # A column that takes part in no linear relation can be rescaled without changing the rows of
    # the result that belong to dependent columns. If its unit is tiny, the rounding of the other
    # columns would hide it. So it is rescaled to the largest unit.
    ties = jnp.where(independent, 0, jnp.abs(span.expansion)).max(1)
    apart = span.active & (ties <= flat_tolerance(outer, len(outer)))
    apart = to_columns(span, apart.astype(outer.dtype))[:, None] > 0
    unit = span.scale.max()
    inner = graded_inverse(jnp.where(apart, outer / span.scale[:, None] * unit, outer), span.active)
    # An error in the pseudo-inverse would break containment. So only its rows for the dependent
    # columns are kept, and what they add to `A @ inner` is subtracted from the whitener. That
    # amount is computed from the expansion and not from `outer`, whose error would be multiplied by
    # the condition number once more.
    inner = jnp.where(independent[:, None], 0, inner)
    added = matmul(span.expansion, inner * span.scale[:, None])
    return inner + to_columns(span, whitener - added / from_columns(span, span.scale)[:, None])
