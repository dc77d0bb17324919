"""Harmless stand-ins for NaN ellipsoids and points.

A failed solve gives a NaN ellipsoid, and padding gives NaN points. Every formula computes on
stand-ins for those and then writes NaN, so that their derivative is zero and a mask works.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def stand_in(x: Array, axes: int, valid: Any = True) -> tuple[Array, Array]:
    """`x` with `I` or 0 for each matrix or vector that is not finite and `valid`; and which are."""
    valid = valid & jnp.isfinite(x).all(tuple(range(-axes, 0)))
    harmless = jnp.eye(x.shape[-2], x.shape[-1], dtype=x.dtype) if axes == 2 else 0
    return where_valid(valid, x, harmless), valid


def where_valid(valid: Array, x: Array, other: Any = jnp.nan) -> Array:
    """`valid` goes with the leading axes of `x`."""
    return jnp.where(valid.reshape(valid.shape + (1,) * (x.ndim - valid.ndim)), x, other)


def valid_ellipsoid(center: Array, factor: Array) -> tuple[Array, Array, Array]:
    factor, valid = stand_in(factor, 2, jnp.isfinite(center).all(-1))
    return where_valid(valid, center, 0), factor, valid
