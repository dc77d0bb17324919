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
_ROUNDINGS = 8  # that each entry may have been through


def given_as(dtype: np.dtype | None) -> contextlib.AbstractContextManager[None]:
    """Judge by the rounding of `dtype`, even if the solver computes in a wider one.

    JAX's caches do not see this setting, so it is part of the key of each kept program.
    """
    return set_temporarily(_input_dtype, dtype)


def input_dtype() -> np.dtype | None:
    return _input_dtype.get()


def input_roundoff(x: Rows) -> float:
    """The roundoff of `x`, or that of the caller's rows if it is larger."""
    return max(roundoff(x), float(jnp.finfo(input_dtype() or x.dtype).eps) / 2)


def flat_tolerance(x: Rows, d: int) -> float:
    """The distance from a subspace within which a row lies in it, in units of the columns' sizes.

    It is the length of a vector whose d entries are each off by 8 roundoffs.
    """
    return _ROUNDINGS * input_roundoff(x) * math.sqrt(d)


def dead_size(x: Rows) -> float:
    """The size below which a column has too few digits to solve: 1e-34 in float32.

    XLA reads numbers below `tiny` as zero. Here that is an error of 2^-13, about float32's gap.
    """
    return float(jnp.finfo(x.dtype).tiny) * 2**13


def least_units(cloud: Cloud) -> Array:
    """Column sizes at which the points' rounding, from before their shift, counts as flat.

    With few columns the tolerance is so near one rounding that the units can be smaller.
    """
    return cloud.offsets() * min(1, 2 * math.sqrt(cloud.shape[1]) / _ROUNDINGS)


def in_units(A: Rows, indices: Array) -> tuple[Array, Array]:
    """The rows at `indices` over the sizes that their columns' noise is judged against; and those.

    Each size is a power of two, and is that of the column's largest entry as a rule.
    """
    rows = as_array(A) if len(indices) == len(A) else take(A, indices)
    lifted = isinstance(A, Cloud) and A.lifted
    sizes = extents = max_of(jnp.abs(rows), 0)
    if isinstance(A, Cloud):
        units = least_units(A)
        # A coordinate may vary by little more than its rounding, and yet much next to the others.
        coarse = extents < 64 * flat_tolerance(rows, len(extents)) * units
        real = coarse & (extents > input_roundoff(rows) ** 0.5 * max_of(extents[lifted:]))
        sizes = jnp.maximum(extents, jnp.where(real, 0, units))
    if input_dtype() is None:
        # A plain call keeps such a column by turning to float64. A trace cannot, so there it is
        # all noise, unless the other columns are not much larger.
        least, unit = dead_size(rows), roundoff(rows)
        dead = (extents < least) & (max_of(extents[lifted:]) > least / unit**2)
        rows = jnp.where(dead, 0, rows)
        sizes = jnp.where(dead, jnp.maximum(sizes, least / (_ROUNDINGS * unit)), sizes)
    scale = power_of_two(sizes)
    return rows * reciprocal(scale), scale
