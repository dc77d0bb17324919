"""The factor `k` by which two ellipsoids must grow about their centres to touch.

For the offset `r` between the centres and the shapes `S = F F'` (Perram and Wertheim, 1985),

    k^2 = max over p > 0 of  f(p) = r' ((1 + 1 / p) S_1 + (1 + p) S_2)^+ r,

which has one peak. It is found in a basis that makes both shapes diagonal.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.pairs import Pencil, over_pairs, shared_units
from jaxjohn._ellipsoid.roots import solve_mixture
from jaxjohn._ellipsoid.stand_ins import where_valid
from jaxjohn._kernels.flatness import flat_tolerance
from jaxjohn._kernels.floats import power_of_two, roundoff, safe_norm
from jaxjohn._kernels.linalg import matmul

# With a flat shape, the peak is at `p = 0` or at infinity. So derivatives keep `p` away from those
# ends, by the margin `m = roundoff^HOLD`. That causes an error of `m`, and a smaller margin would
# magnify rounding. The two balance at this exponent, as `benchmarks/constants.py` measures for
# first and second derivatives.
HOLD = 0.42


class Pair(NamedTuple):
    """Two factors in shared units, in which the centres are `offset * reach` apart."""

    first: Array
    second: Array
    offset: Array
    reach: Array
    pencil: Pencil
    p: Array  # at the peak
    never: Array  # whether the offset leaves the span of the two


def touching_scale(*ellipsoids: Array) -> Array:
    """Return `k` for each pair. It is infinite for flat ones that no growth brings together."""
    scale, valid = over_pairs(lambda *x: _touching_scale(pair_of(*x)), *ellipsoids)
    return where_valid(valid, scale)


def overlaps(*ellipsoids: Array) -> Array:
    apart, valid = over_pairs(lambda *x: are_apart(pair_of(*x)), *ellipsoids)
    return ~(apart & valid)


def pair_of(
    center: Array, first: Array, other_center: Array, second: Array, *, roundings: int = 4
) -> Pair:
    """Prepare two ellipsoids, and find the peak of `f`. `roundings` is as for `Pencil.of`."""
    units = shared_units(center, first, other_center, second)
    first, second = first / units[:, None], second / units[:, None]
    offset = (other_center - center) / units
    reach = jnp.where(offset.any(), power_of_two(jnp.abs(offset).max()), 1)
    offset /= reach

    pencil, fixed = Pencil.of(first, second, roundings), lax.stop_gradient(offset)
    p = _peak(pencil, jnp.square(matmul(fixed, pencil.basis)))
    sizes = abs(fixed) + jnp.maximum(abs(center), abs(other_center)) / units / reach
    noise = matmul(abs(pencil.off_span), sizes) + safe_norm(fixed)
    grain = 8 * flat_tolerance(first, len(first)) * noise
    never = (abs(matmul(pencil.off_span, fixed)) > grain).any()
    return Pair(first, second, offset, reach, pencil, p, never)


def _touching_scale(pair: Pair) -> Array:
    first, second, offset, reach, pencil, p, never = pair
    squares = jnp.square(matmul(lax.stop_gradient(offset), pencil.basis))
    value, model = (squares / pencil.diagonal(p)).sum(), _model(pencil, p, first, second, offset)
    value += model - lax.stop_gradient(model)
    scale = jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)) * reach, 0)
    return jnp.where(never, jnp.inf, scale)


def are_apart(pair: Pair) -> Array:
    """Tell whether a plane separates the two, by more than rounding could explain.

    That needs a normal `v` with `v'r > |F_1'v| + |F_2'v|`. The normal at the peak is tried, and for
    flat ones that never meet, also a normal of their span.
    """
    first, second, offset, reach, pencil, p, never = pair
    at_peak = matmul(pencil.basis, matmul(offset, pencil.basis) / pencil.diagonal(p))
    v = jnp.stack([at_peak, jnp.where(never, matmul(pencil.off_span, offset), 0)])
    return (clearance(first / reach, second / reach, offset, v) > 0).any()


def clearance(first: Array, second: Array, offset: Array, normals: Array) -> Array:
    """Return `v'r - |F_1'v| - |F_2'v|` for each of the `normals` `v`, less its rounding error."""
    extents = sum(safe_norm(matmul(normals, x)) for x in (first, second))
    sizes = sum(safe_norm(matmul(abs(normals), abs(x))) for x in (first, second))
    terms = matmul(abs(normals), abs(offset)) + sizes
    # The offset, the products and their sums each add about one roundoff of the terms.
    return matmul(normals, offset) - extents - 4 * roundoff(normals) * terms


def _peak(pencil: Pencil, squares: Array) -> Array:
    """Find the `p` at which `f` is largest, for the `squares` of the offset in the basis."""

    def equation(x: Array) -> Array:
        p = pencil.balance * jnp.exp(x)
        divisor = pencil.diagonal(p)
        return pencil.imbalance(p, squares / divisor * (divisor.min() / divisor))

    widest, start = -math.log(roundoff(squares)) + 1, jnp.zeros_like(pencil.balance)
    return pencil.balance * jnp.exp(solve_mixture(equation, start, -widest, widest))


def _model(pencil: Pencil, p: Array, first: Array, second: Array, offset: Array) -> Array:
    """Write `f` near its peak as a smooth function of the ellipsoids, for derivatives.

    One Newton step in `log p` makes the second derivatives right too.
    """
    margin = roundoff(p) ** HOLD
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
