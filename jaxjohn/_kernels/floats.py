"""Floating-point tools: exact scaling, and products that survive cancellation."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import max_of


def roundoff(x: Rows) -> float:
    """Return the unit roundoff of the dtype of `x`: the largest relative error of one rounding."""
    return float(jnp.finfo(x.dtype).eps) / 2


def power_of_two(x: Array) -> Array:
    """Round `x >= 0` down to a power of two, whose reciprocal is a normal number too.

    Scaling by it is exact, so it changes no answer.
    """
    x, info = lax.stop_gradient(x), jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"uint{info.bits}"))
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, x.dtype)
    return jnp.clip(power, info.tiny, 1 / info.tiny)


def reciprocal(power: Array) -> Array:
    """Return `1 / power` for a result of `power_of_two`, by negating its exponent.

    XLA gives a division its own kernel, but fuses this into whatever uses it.
    """
    info = jnp.finfo(power.dtype)
    bits = lax.bitcast_convert_type(power, jnp.dtype(f"uint{info.bits}"))
    twice_the_bias = bits.dtype.type(2 * (info.maxexp - 1) << info.nmant)
    return lax.bitcast_convert_type(twice_the_bias - bits, power.dtype)


def column_scale(rows: Array) -> Array:
    """Return, for each column, the power of two that brings its largest entry into [1, 2)."""
    return power_of_two(max_of(jnp.abs(rows), 0))


def safe_norm(x: Array) -> Array:
    """Return the norm along the last axis, without overflow and with the derivative 0 at 0."""
    largest = lax.stop_gradient(jnp.abs(x).max(-1))
    scale = jnp.where(largest > 0, power_of_two(largest), 1)
    squared = jnp.where(largest > 0, jnp.square(x / scale[..., None]).sum(-1), 1)
    return jnp.where(largest > 0, jnp.sqrt(squared) * scale, 0)


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return `a + b` as it is rounded, and the exact rest (Knuth), which has no derivative."""
    total = a + b
    # The barriers keep XLA from cancelling the terms, as it would for a constant.
    a, b, rounded = lax.optimization_barrier(lax.stop_gradient((a, b, total)))
    part = lax.optimization_barrier(rounded - a)
    return total, (a - (rounded - part)) + (b - part)


def sensitivity(transform: Array, bounds: Array) -> Array:
    """Bound how far rounding the entries of a row `a` can move `|a @ transform|`, in roundoffs.

    For `|a| <= bounds`, that is the norm of `bounds @ |transform|`.
    """
    moves = matmul(bounds, jnp.abs(transform))
    return jnp.sqrt(matmul(moves, moves))


def extra_bits(left: Rows) -> int:
    """Return how many bits `accurate_matmul(left, ...)` gains over an ordinary product."""
    return (jnp.finfo(left.dtype).nmant - 1 - math.ceil(math.log2(left.shape[1]))) // 2


def accurate_matmul(left: Array, right: Array, less: Array | None = None) -> Array:
    """Return `left @ right` with `extra_bits` more precision, by Ozaki's split product.

    The leading bits of the operands lie on a grid coarse enough for their product to be exact,
    which leaves rounding only in the small remainder. If the product is nearly `less`, subtracting
    that here keeps the digits of the difference.
    """
    grid = 2.0 ** -extra_bits(left)
    # Without the barrier, XLA may merge a caller's scaling with the one below, and the product of
    # the two scales can underflow.
    left = lax.optimization_barrier(left)

    def leading(x: Array, axis: int) -> Array:
        unit = jnp.expand_dims(power_of_two(max_of(jnp.abs(x), axis) * grid), axis)
        return jnp.round(x * reciprocal(unit)) * unit

    left_high, right_high = leading(left, 1), leading(right, 0)
    remainder = matmul(left_high, right - right_high) + matmul(left - left_high, right)
    exact = matmul(left_high, right_high)
    if less is not None:  # the barrier keeps XLA from adding the terms in another order
        exact = lax.optimization_barrier(lax.optimization_barrier(exact) - less)
    return exact + remainder
