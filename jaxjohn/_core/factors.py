"""The two ellipsoids of a whitening, and the margin that keeps their containment under rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels import lapack
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.control import update_if
from jaxjohn._kernels.floats import roundoff, sensitivity
from jaxjohn._kernels.linalg import diagonal_matrix, invert_upper, matmul
from jaxjohn._kernels.rows import accumulate
from jaxjohn._kernels.span import Span, least_units
from jaxjohn._kernels.whitening import Whitening, scaled_transform, transform

# Roundings that the margin allows for: of the input, the factor, and the caller's own check.
_ROUNDINGS = 8


class Factors(NamedTuple):
    inner: Array  # (d, d), of `{x : x' Q x <= 1}` within the row space
    outer: Array  # (d, d), of its polar
    whitener: Array  # (d, k); acts on the rows as `inner` does, through the span's columns alone
    margin: Array


def factors(A: Rows, span: Span, whitening: Whitening, norms: Array) -> Factors:
    """`norms` are the roots of `diag Q`."""
    k, d = span.expansion.shape
    compact = transform(whitening, span.active)
    outer = outer_factor(span, whitening)
    whitener = jnp.zeros_like(outer).at[span.columns].add(compact) if k < d else compact
    if isinstance(A, Cloud):  # which has no use for an inner ellipsoid
        inner = whitener
    else:
        flat = ~span.active.all() | (k < d)
        inner = update_if(flat, lambda _: _into_row_space(span, compact, outer), whitener)
    square, margin = ((0, 0), (0, d - k)), _margin(A, span, whitener, inner, norms)
    return Factors(jnp.pad(inner, square), jnp.pad(outer, square), whitener, margin)


def outer_factor(span: Span, whitening: Whitening) -> Array:
    """The (d, k) matrix whose product with its own transpose is `Q`."""
    ratio = jnp.where(span.active, whitening.scale / span.scale[span.columns], 0)
    root = invert_upper(scaled_transform(whitening)) * ratio[:, None]
    return matmul(span.expansion.T, jnp.where(span.active, root, 0)) * span.scale[:, None]


def _margin(A: Rows, span: Span, whitener: Array, inner: Array, norms: Array) -> Array:
    """The relative change of radius that rounding, and rows slightly off the span, could need.

    Relative changes of `t` in a row's entries move `|a' inner|` by at most `t * spread`, where
    `spread` is the norm of `norms' |inner|`. The margin takes `t = 8 u + residual`.
    """
    unit = roundoff(inner)
    flush = jnp.finfo(inner.dtype).tiny / unit  # smaller numbers may turn into zero
    reach = jnp.maximum(jnp.abs(inner), jnp.abs(whitener)) + flush
    bounds = jnp.where(norms > 0, norms + flush, 0)
    spread = sensitivity(reach, bounds)
    # A check through the quadratic form squares the error. Allow for that while it costs little.
    squared = jnp.minimum(_ROUNDINGS * unit * spread**2, unit ** (2 / 3))
    margin = (_ROUNDINGS * unit + span.residual) * spread + squared
    if not isinstance(A, Cloud):
        return margin
    # The points and the centre are each rounded at their own size.
    noise = 2 * unit * A.offsets() + span.residual * least_units(A)
    # Projecting onto a flat hull mixes every coordinate's noise into every other.
    mixed = spread * jnp.linalg.norm(jnp.where(norms > 0, noise / bounds, 0))
    return margin + jnp.where(span.active.sum() < len(norms), mixed, sensitivity(reach, noise))


def _into_row_space(span: Span, whitener: Array, outer: Array) -> Array:
    """The transposed pseudo-inverse of `outer`, which acts on the rows as `whitener` does."""
    k = len(span.active)
    # Householder QR is accurate row by row only when the largest rows come first.
    order = jnp.argsort(-jnp.abs(outer).max(1))
    # A unit entry below each inactive column keeps the matrix regular and the others unchanged.
    basis, triangle = lapack.qr(
        jnp.concatenate([outer[order], diagonal_matrix((~span.active).astype(outer.dtype))])
    )
    sorted_inner = matmul(basis[:-k], invert_upper(triangle))
    inner = jnp.where(span.active, jnp.zeros_like(outer).at[order].set(sorted_inner), 0)
    # An error here would break containment. So keep only the dependent columns' rows, and solve
    # `outer' inner = I` for the rest.
    independent = accumulate(len(outer), span.columns, span.active.astype(outer.dtype))
    inner = jnp.where(independent[:, None] > 0, 0, inner)
    remainder = diagonal_matrix(span.active.astype(outer.dtype)) - matmul(outer.T, inner)
    return inner.at[span.columns].add(matmul(whitener, remainder))
