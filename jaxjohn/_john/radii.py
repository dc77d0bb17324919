"""Measure rows against the factors as they are stored, so that their errors need no bound."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.factors import Factors
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.floats import accurate_matmul, roundoff
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.pseudoinverse import left_inverse, row_scale
from jaxjohn._kernels.rows import as_array, map_blocks, safe_max, take
from jaxjohn._kernels.span import Span

# From some rows, their squared lengths in the coordinates of an ellipsoid's unit ball, and a bound
# on the lengths themselves that allows for the rounding to come.
Radii = Callable[[Array], tuple[Array, Array]]


class Measures(NamedTuple):
    """What some rows show of the factors. For more rows, each is the larger of the two."""

    radius: Array  # a bound on any row's length in either unit ball
    shortfall: Array  # of the weighted mean of the squared lengths, which is 1 for exact factors
    lost: Array  # the largest entry in a coordinate in which the outer ellipsoid has no extent


def measure_all(A: Rows, span: Span, factors: Factors, weights: Array, rough: Array) -> Measures:
    """The rows with weight are read first. Others follow while their `rough` bounds matter."""
    radii = _both_radii(A, span, factors)

    def add(old: tuple[Array, Array], picked: Array, fresh: Array) -> tuple[Any, Array]:
        squares, bounds = radii(take(A, picked))
        largest = jnp.maximum(old[0], safe_max(bounds))
        sums = old[1] + matmul(squares, jnp.where(fresh, take(weights, picked), 0))
        return (largest, sums), largest

    start = jnp.zeros((), A.dtype), jnp.zeros(1 if isinstance(A, Cloud) else 2, A.dtype)
    largest, sums = selection.read_highest(add, start, A, jnp.where(weights > 0, jnp.inf, rough))
    return Measures(largest, 1 - sums.min() / weights.sum(), _lost(as_array(A), factors))


def measure_block(like: Rows, span: Span, factors: Factors, rows: Array, scores: Array) -> Measures:
    """For a block of a stream, whose weights are not known. `like` has the stream's origin.

    The weighted mean of the exact scores is 1. So given upper bounds on the `scores`, no weighting
    falls shorter than the worst row does.
    """
    radii = _both_radii(like, span, factors)

    def per_row(part: Array) -> Array:
        squares, bounds = radii(part)
        return jnp.stack([squares.min(0), bounds.max(0)], 1)

    squares, bounds = map_blocks(per_row, rows).T
    return Measures(safe_max(bounds), (scores - squares).max(), _lost(rows, factors))


def _lost(rows: Array, factors: Factors) -> Array:
    return jnp.where(factors.outer.any(1), 0, jnp.abs(rows).max(0)).max()


def _both_radii(A: Rows, span: Span, factors: Factors) -> Radii:
    """Those of the outer ellipsoid, stacked on those of the inner one unless `A` is a cloud."""
    outer, inner = (x[:, : len(span.active)] for x in (factors.outer, factors.inner))
    each = [_outer_radii(A, span, outer)]
    if not isinstance(A, Cloud):
        each.append(_inner_radii(inner, row_scale(outer)[:, 0]))

    def radii(rows: Array) -> tuple[Array, Array]:
        squares, bounds = zip(*(one(rows) for one in each), strict=True)
        return jnp.stack(squares), jnp.stack(bounds)

    return radii


def _outer_radii(A: Rows, span: Span, outer: Array) -> Radii:
    """The length of `y = F^+ x`, for a point's offset `x` and the factor `F` as it is stored.

    Like `contains`, this takes each coordinate in units of the ellipsoid's extent, and refines `y`
    once. Its residual `e = x - F y` is accurate, so all errors in `F` so far are measured. With the
    normal `g = F^+' y`, what may still move `|y|^2 / 2` is, to first order:

    - errors `s` in `x` or in `F y`, by `|g|' s`. `F` is rounded when it is scaled, and `F y` in a
      check. `x` is rounded as input and in each subtraction.
    - other units for the projection onto a flat hull, by `|g| |e|`. Kantorovich's inequality gives
      3/4 of that for units that differ by a factor of up to 2.

    The terms of second order are at most `(|F^+| (|s| + |e|))^2`, in the Frobenius norm.
    """
    unit, tiny = roundoff(A), jnp.finfo(A.dtype).tiny
    lift = int(isinstance(A, Cloud) and A.lifted)
    factor, scale = outer[lift:, lift:], row_scale(outer[lift:, lift:])[:, 0]
    shape, extended = factor / scale[:, None], factor.any(1)
    inverse = jnp.where(extended[:, None], left_inverse(shape, span.active[lift:]), 0)
    roundings = _entry_errors(factor, shape, 2)
    center = outer[1:, 0] / outer[0, 0] if lift else jnp.zeros_like(scale)
    origin = A.offsets()[lift:] if isinstance(A, Cloud) else 0
    # The origin's size is rounded in the points and in the centre. The centre's offset from it is
    # rounded here, and then in a product, two terms of a quotient and a sum.
    fixed = unit * ((2 * origin + 5 * jnp.abs(center)) / scale) + 3 * tiny / scale

    def radii(rows: Array) -> tuple[Array, Array]:
        x = jnp.where(extended, (rows[:, lift:] - rows[:, :1] * center) / scale, 0)
        y = matmul(x, inverse)
        residual = x - accurate_matmul(y, shape.T)
        step = matmul(residual, inverse)
        y, residual = y + step, residual - matmul(step, shape.T)
        normal = matmul(y, inverse.T)
        errors = matmul(jnp.abs(y), roundings.T) + (1 + 3 * lift) * unit * jnp.abs(x) + fixed
        errors = jnp.where(extended, errors, 0)
        first = (jnp.abs(normal) * errors).sum(1) + _length(normal) * _length(residual)
        second = jnp.square(inverse).sum() * jnp.square(_length(errors) + _length(residual))
        squares = jnp.square(y).sum(1) + (jnp.square(rows[:, 0] / outer[0, 0]) if lift else 0)
        return squares, jnp.sqrt(squares + 2 * first + second)

    return radii


def _inner_radii(inner: Array, scale: Array) -> Radii:
    """The length of `y = W' a`, for the inner factor `W` as it is stored.

    The product is accurate. Rounding the input, the scaled `W` and a check's product can each move
    `y` by `u |W|' |a|`, and the first two may also flush their smallest entries to zero.
    """
    shape = inner * scale[:, None]
    roundings = _entry_errors(inner, shape, 3)
    flushed = matmul(jnp.finfo(inner.dtype).tiny / scale, jnp.abs(shape))

    def radii(rows: Array) -> tuple[Array, Array]:
        errors = matmul(jnp.abs(rows / scale), roundings) + flushed
        y = accurate_matmul(rows / scale, shape)
        return jnp.square(y).sum(1), _length(jnp.abs(y) + errors)

    return radii


def _entry_errors(stored: Array, scaled: Array, roundings: int) -> Array:
    """The errors of entries that are rounded so often, in the units of `scaled`.

    An entry at the very end of the range may be lost whole.
    """
    lost = jnp.abs(stored) < 2 * jnp.finfo(stored.dtype).tiny
    return jnp.where(lost, 1, roundings * roundoff(stored)) * jnp.abs(scaled)


def _length(rows: Array) -> Array:
    return jnp.sqrt(jnp.square(rows).sum(1))
