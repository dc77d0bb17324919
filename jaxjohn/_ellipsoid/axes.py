"""Principal axes, with derivatives that stay right for thin ellipsoids and at equal axes.

For `F = U diag(s) V'` and `A = U' dF V`, the changes are `ds = diag A`, `dU = U (S + K)` and
`dV = V (S - K)`, with

    S_ij = (A + A')_ij / (2 (s_j - s_i)),    K_ij = (A - A')_ij / (2 (s_j + s_i)).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import for_any_trace

Svd = tuple[Array, Array, Array]


def singular_pairs(factor: Array) -> tuple[Array, Array]:
    """Return the singular values `s` of a finite factor, and its left singular vectors `U`."""
    d, k = factor.shape[-2:]
    left, lengths, _ = _svd(0, factor)
    return jnp.pad(lengths, [(0, 0)] * (lengths.ndim - 1) + [(0, d - k)]), left


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@for_any_trace
def _svd(order: int, factor: Array) -> Svd:
    """Return the SVD `(U, s, V)`, with signs that make `U` a rotation.

    `order` counts the derivatives that are being taken around this call.
    """
    left, lengths, right = lapack.svd(factor)
    signs = jnp.sign(jnp.take_along_axis(left, jnp.abs(left).argmax(-2, keepdims=True), -2))
    signs = signs.at[..., -1].multiply(jnp.sign(lapack.determinant(left * signs))[..., None])
    right = right.mT * signs[..., : right.shape[-1]]
    return left * signs, _separated(lengths) if order > 1 else lengths, right


def _separated(lengths: Array) -> Array:
    """Move equal `lengths` apart, by the root of the roundoff.

    The second derivative of a function `f` of the lengths holds the term `(f_i - f_j) / (s_i -
    s_j)`. Its limit at a tie depends on `f`, which is not known here. With the lengths slightly
    apart, the caller's own `f` supplies it.
    """
    steps = (1 + roundoff(lengths) ** 0.5) ** jnp.arange(lengths.shape[-1], dtype=lengths.dtype)
    return jnp.maximum(lengths, lax.cummax(lengths * steps, lengths.ndim - 1, reverse=True) / steps)


@_svd.defjvp
@for_any_trace
def _svd_rule(order: int, primals: Any, tangents: Any) -> tuple[Svd, Svd]:
    """Differentiate the axes' lengths and directions, by the formulas at the top of this file.

    Axes of equal length have no directions of their own, so they do not turn into each other.
    """
    left, lengths, right = found = _svd(order + 1, *primals)
    change = matmul(left.mT, matmul(tangents[0], right))
    row, column = lengths[..., None], lengths[..., None, :]
    resolution = 8 * roundoff(lengths) * lengths[..., :1, None]
    apart = jnp.abs(column - row) > resolution
    even = _ratio(change + change.mT, 2 * (column - row), apart)
    odd = _ratio(change - change.mT, 2 * (column + row), apart)
    stretch = jnp.where(lengths > 0, jnp.diagonal(change, axis1=-2, axis2=-1), 0)
    return found, (matmul(left, even + odd), stretch, matmul(right, even - odd))


def _ratio(top: Array, bottom: Array, defined: Array) -> Array:
    return top * jnp.where(defined, 1 / jnp.where(defined, bottom, 1), 0)
