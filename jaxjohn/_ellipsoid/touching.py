"""The factor `k` by which two ellipsoids must grow about their centres to touch.

For the offset `r` between the centres and the shapes `S = F F'` (Perram and Wertheim, 1985),

    k^2 = max over p > 0 of  f(p) = r' ((1 + 1 / p) S_1 + (1 + p) S_2)^+ r,

which has one peak. In a basis that makes both shapes diagonal, bisection finds it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.stand_ins import valid_ellipsoid, where_valid
from jaxjohn._kernels import lapack
from jaxjohn._kernels.flatness import flat_tolerance
from jaxjohn._kernels.floats import power_of_two, roundoff, safe_norm
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import fori_loop

_HALVINGS = 44
# With a flat shape, the peak is at `p = 0` or at infinity. So derivatives keep `p` away from those
# ends, by the margin `m = roundoff^_HOLD`. That causes an error of `m`, and a smaller margin would
# magnify rounding. The two balance at this exponent, as `benchmarks/constants.py` measures for
# first and second derivatives.
_HOLD = 0.42


class _Pencil(NamedTuple):
    """A basis in which both shapes are diagonal, and those two diagonals.

    The basis is zero outside the span of the two shapes.
    """

    basis: Array
    first: Array
    second: Array
    off_span: Array  # the projector onto the complement of that span
    balance: Array  # the first one's size over the second's

    def diagonal(self, p: Array) -> Array:
        """Return the diagonal of `(1 + 1 / p) S_1 + (1 + p) S_2`, with 1 outside the span."""
        both = self.first + self.second > 0
        return jnp.where(both, (1 + 1 / p) * self.first + (1 + p) * self.second, 1)


class _Pair(NamedTuple):
    """Two factors in shared units, in which the centres are `offset * reach` apart."""

    first: Array
    second: Array
    offset: Array
    reach: Array
    pencil: _Pencil
    p: Array  # at the peak
    never: Array  # whether the offset leaves the span of the two


def touching_scale(*ellipsoids: Array) -> Array:
    """Return `k` for each pair. It is infinite for flat ones that no growth brings together."""
    scale, valid = _over_pairs(_touching_scale, *ellipsoids)
    return where_valid(valid, scale)


def overlaps(*ellipsoids: Array) -> Array:
    apart, valid = _over_pairs(_are_apart, *ellipsoids)
    return ~(apart & valid)


def _over_pairs(function: Callable[[_Pair], Array], *ellipsoids: Array) -> tuple[Array, Array]:
    """Apply `function` to each pair of ellipsoids, which are given as two centres and factors.

    It also returns which pairs are finite.
    """
    center, factor, other_center, other_factor = ellipsoids
    *ones, valid = valid_ellipsoid(*_together(center, factor, other_center))
    *others, other_valid = valid_ellipsoid(*_together(other_center, other_factor, center))
    each = jnp.vectorize(lambda *x: function(_pair(*x)), signature="(d),(d,k),(d),(d,m)->()")
    return each(*ones, *others), valid & other_valid


def _together(center: Array, factor: Array, other_center: Array) -> tuple[Array, Array]:
    shape = jnp.broadcast_shapes(center.shape, other_center.shape)
    return jnp.broadcast_to(center, shape), jnp.broadcast_to(factor, shape + factor.shape[-1:])


def _pair(center: Array, first: Array, other_center: Array, second: Array) -> _Pair:
    """Prepare two ellipsoids, and find the peak of `f`.

    `k` does not depend on units, so each coordinate is scaled to make the larger extent about 1.
    """
    extents = jnp.maximum(abs(first).max(1), abs(second).max(1))
    sizes = jnp.maximum(abs(center), abs(other_center))
    units = jnp.where(extents > 0, extents, jnp.where(sizes > 0, sizes, 1))
    units = power_of_two(units)
    first, second = first / units[:, None], second / units[:, None]
    offset = (other_center - center) / units
    reach = jnp.where(offset.any(), power_of_two(jnp.abs(offset).max()), 1)
    offset /= reach

    pencil = _pencil(*lax.stop_gradient((first, second)))
    fixed = lax.stop_gradient(offset)
    p = _peak(pencil, jnp.square(matmul(fixed, pencil.basis)))
    grain = 8 * flat_tolerance(first, len(first)) * safe_norm(abs(fixed) + sizes / units / reach)
    never = safe_norm(matmul(pencil.off_span, fixed)) > grain
    return _Pair(first, second, offset, reach, pencil, p, never)


def _touching_scale(pair: _Pair) -> Array:
    first, second, offset, reach, pencil, p, never = pair
    squares = jnp.square(matmul(lax.stop_gradient(offset), pencil.basis))
    value, model = (squares / pencil.diagonal(p)).sum(), _model(pencil, p, first, second, offset)
    value += model - lax.stop_gradient(model)
    scale = jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)) * reach, 0)
    return jnp.where(never, jnp.inf, scale)


def _are_apart(pair: _Pair) -> Array:
    """Tell whether a plane separates the two, by more than rounding could explain.

    That needs a normal `v` with `v'r > |F_1'v| + |F_2'v|`. The normal at the peak is tried, and for
    flat ones that never meet, also a normal of their span.
    """
    first, second, offset, reach, pencil, p, never = pair
    at_peak = matmul(pencil.basis, matmul(offset, pencil.basis) / pencil.diagonal(p))
    v = jnp.stack([at_peak, jnp.where(never, matmul(pencil.off_span, offset), 0)])
    extents = sum(safe_norm(matmul(v, x)) for x in (first, second))
    sizes = sum(safe_norm(matmul(abs(v), abs(x))) for x in (first, second))
    terms = matmul(abs(v), abs(offset)) * reach + sizes
    # The offset, the products and their sums each add about one roundoff of the terms.
    return (matmul(v, offset) * reach - extents > 4 * roundoff(v) * terms).any()


def _pencil(first: Array, second: Array) -> _Pencil:
    """Diagonalise both shapes at once, without squaring either factor.

    It takes the SVD of both factors side by side, and then the SVD of the first one's part of it.
    """
    d, unit = len(first), roundoff(first)
    a, b = (jnp.maximum(jnp.abs(x).max(), unit) for x in (first, second))
    left, values, right = lapack.thin_svd(jnp.concatenate([first / a, second / b], 1))
    live = values > 4 * math.sqrt(d) * unit * values[0]
    halves = jnp.split(jnp.where(live[:, None], right, 0), [first.shape[1]], axis=1)
    # Marking the dead directions keeps them apart from those where only the first is flat.
    turn = lapack.thin_svd(jnp.concatenate([halves[0], jnp.diag(2 * ~live).astype(a.dtype)], 1))[0]
    shares = [jnp.square(matmul(turn.T, half)).sum(1) for half in halves]
    shares = [jnp.where(shares[0] + shares[1] > 0.5, x, 0) for x in shares]
    basis = matmul(jnp.where(live, left / values, 0), turn)
    basis = jnp.where(shares[0] + shares[1] > 0, basis, 0)
    off_span = matmul(left * ~live, left.T)
    if len(values) < d:  # two tall factors leave some directions out
        off_span += jnp.eye(d, dtype=left.dtype) - matmul(left, left.T)
    return _Pencil(basis, a * a * shares[0], b * b * shares[1], off_span, a / b)


def _peak(pencil: _Pencil, squares: Array) -> Array:
    """Find the `p` at which `f` is largest, by bisection on `log p`."""

    def halve(step: Array, middle: Array) -> Array:
        p = pencil.balance * jnp.exp(middle)
        divisor = pencil.diagonal(p)
        slope = (squares / divisor * ((pencil.first / p - p * pencil.second) / divisor)).sum()
        return middle + jnp.where(slope > 0, widest, -widest) * 0.5 ** (step + 1).astype(p.dtype)

    widest = jnp.asarray(-math.log(roundoff(squares)), squares.dtype)
    return pencil.balance * jnp.exp(fori_loop(0, _HALVINGS, halve, jnp.zeros_like(widest)))


def _model(pencil: _Pencil, p: Array, first: Array, second: Array, offset: Array) -> Array:
    """Write `f` near its peak as a smooth function of the ellipsoids, for derivatives.

    One Newton step in `log p` makes the second derivatives right too.
    """
    margin = roundoff(p) ** _HOLD
    held = jnp.clip(p, margin * pencil.balance, pencil.balance / margin)

    def f(log_p: Array, data: tuple[Array, Array, Array]) -> Array:
        (first, second, offset), p = data, jnp.exp(log_p)

        def multiply(v: Array) -> Array:
            one, other = (matmul(x, matmul(v, x)) for x in (first, second))
            return (1 + 1 / p) * one + (1 + p) * other

        def divide(_: Any, v: Array) -> Array:
            return matmul(pencil.basis, matmul(v, pencil.basis) / pencil.diagonal(held))

        return matmul(offset, lax.custom_linear_solve(multiply, offset, divide, symmetric=True))

    data, divisor = (first, second, offset), pencil.diagonal(held)
    value, slope = jax.jvp(lambda x: f(x, data), (jnp.log(held),), (jnp.ones_like(held),))
    terms = jnp.square(matmul(lax.stop_gradient(offset), pencil.basis)) / divisor
    falling, rising = pencil.first / held / divisor, pencil.second * held / divisor
    bend = (terms * (rising + falling - 2 * (rising - falling) ** 2)).sum()
    free = (held == p) & (bend > margin * terms.sum())
    change = slope - lax.stop_gradient(slope)
    return value + change**2 * jnp.where(free, 0.5 / jnp.where(free, bend, 1), 0)
