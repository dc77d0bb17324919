"""What counts as rounding noise when the rank is judged: the columns' units, and a tolerance."""

import contextlib
import math
from contextvars import ContextVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.floats import power_of_two, reciprocal, roundoff
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.rows import as_array, take
from jaxjohn._kernels.tracing import set_temporarily

# During a plain call, the dtype in which the caller held the rows. It is None under a trace.
_input_dtype: ContextVar[np.dtype | None] = ContextVar("input_dtype", default=None)
_ROUNDINGS = 8  # the number of roundings that each entry may have been through


def given_as(dtype: np.dtype | None) -> contextlib.AbstractContextManager[None]:
    """Within this context, judge the rank by the rounding of `dtype`, even in a wider dtype.

    JAX's caches do not see this setting, so it is part of the key of each cached program.
    """
    return set_temporarily(_input_dtype, dtype)


def input_dtype() -> np.dtype | None:
    """Return the dtype in which a plain call's caller held the rows, or None under a trace."""
    return _input_dtype.get()


def input_roundoff(x: Rows) -> float:
    """Return the unit roundoff of `x`, or that of the caller's rows if it is larger."""
    return max(roundoff(x), float(jnp.finfo(input_dtype() or x.dtype).eps) / 2)


def flat_tolerance(x: Rows, d: int) -> float:
    """Return the distance from a subspace within which a row counts as lying in it.

    The distance is in units of the columns' sizes. It is the length of a vector whose d entries are
    each off by 8 roundoffs.
    """
    return _ROUNDINGS * input_roundoff(x) * math.sqrt(d)


def dead_size(x: Rows) -> float:
    """Return the size below which a column has too few digits to be solved: 1e-34 in float32.

    XLA flushes numbers below the dtype's `tiny` to zero. For a column of this size, that is a
    relative error of 2^-13, which is about the default gap in float32.
    """
    return float(jnp.finfo(x.dtype).tiny) * 2**13


def least_units(cloud: Cloud) -> Array:
    """Return each column's least unit in which the cloud's rounding is within the tolerance.

    The points were rounded before the origin was subtracted, so that unit is the origin's size.
    With few columns the tolerance allows far more than one rounding in each, so the unit can be
    smaller.
    """
    return cloud.offsets() * min(1, 2 * math.sqrt(cloud.shape[1]) / _ROUNDINGS)


def in_units(A: Rows, indices: Array) -> tuple[Array, Array]:
    """Divide the rows at `indices` by the unit of each column, and return them with those units.

    A unit is the size that the column's rounding noise is judged against. It is a power of two, and
    usually that of the column's largest entry.
    """
    rows = as_array(A) if len(indices) == len(A) else take(A, indices)
    lifted = isinstance(A, Cloud) and A.lifted
    sizes = extents = max_of(jnp.abs(rows), 0)
    if isinstance(A, Cloud):
        units = least_units(A)
        # In a distant cloud, a coordinate may vary by little more than its own rounding. It still
        # counts as real variation if it is large next to that of the other coordinates.
        coarse = extents < 64 * flat_tolerance(rows, len(extents)) * units
        real = coarse & (extents > input_roundoff(rows) ** 0.5 * max_of(extents[lifted:]))
        sizes = jnp.maximum(extents, jnp.where(real, 0, units))
    if input_dtype() is None:
        # A plain call solves a column below `dead_size` in float64. A trace cannot, so there the
        # column counts as zero, unless the other columns are hardly larger.
        least, unit = dead_size(rows), roundoff(rows)
        dead = (extents < least) & (max_of(extents[lifted:]) > least / unit**2)
        rows = jnp.where(dead, 0, rows)
        sizes = jnp.where(dead, jnp.maximum(sizes, least / (_ROUNDINGS * unit)), sizes)
    scale = power_of_two(sizes)
    return rows * reciprocal(scale), scale
