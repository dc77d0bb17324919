"""Harmless stand-ins for NaN ellipsoids and points.

A failed solve gives a NaN ellipsoid, and padding gives NaN points. Every formula computes on
stand-ins for those and then writes NaN, so that their derivative is zero and a mask works.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def stand_in(x: Array, axes: int, valid: Any = True) -> tuple[Array, Array]:
    """Replace each matrix or vector of `x` that is not finite and `valid` by `I` or by 0.

    `axes` is 2 for matrices and 1 for vectors. It also returns a mask of those that were kept.
    """
    valid = valid & jnp.isfinite(x).all(tuple(range(-axes, 0)))
    harmless = jnp.eye(x.shape[-2], x.shape[-1], dtype=x.dtype) if axes == 2 else 0
    return where_valid(valid, x, harmless), valid


def where_valid(valid: Array, x: Array, other: Any = jnp.nan) -> Array:
    """Return `x` where `valid`, and else `other`. `valid` has the leading axes of `x`."""
    return jnp.where(valid.reshape(valid.shape + (1,) * (x.ndim - valid.ndim)), x, other)


def valid_ellipsoid(center: Array, factor: Array) -> tuple[Array, Array, Array]:
    """Replace each ellipsoid that is not finite by the unit ball. Also return which were finite."""
    factor, valid = stand_in(factor, 2, jnp.isfinite(center).all(-1))
    return where_valid(valid, center, 0), factor, valid
