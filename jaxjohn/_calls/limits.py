"""The limits on sizes. Each is checked from shapes alone, before any array is copied or filled."""

import math
import numbers
from typing import Any

import jax
import numpy as np

MOST_ROWS = 2**31 - 1  # rows are indexed in int32
# The result alone holds three d x d matrices: 6 GiB in float64 at this width.
_WIDEST = 2**14


def check_shape(shape: tuple[int, ...], name: str, square: bool = True) -> None:
    """Raise for rows that no program can be built for. `square` says that results are d x d."""
    if any(map(jax.export.is_symbolic_dim, shape)):
        raise ValueError(
            f"{name} must have a fixed shape, got {shape}. Pad it to a fixed number of rows. "
            "Only a batch size, which jax.vmap adds, may be symbolic."
        )
    if square and shape[-1] > _WIDEST:
        raise ValueError(
            f"{name} has {shape[-1]} columns, and the d x d results are limited to "
            f"d = {_WIDEST}. Transpose it if its rows and columns are swapped, or project "
            "the rows onto their span first."
        )
    if (n := math.prod(shape[:-1])) > MOST_ROWS:
        raise ValueError(
            f"{name} has {n:,} rows, and one call takes at most {MOST_ROWS:,}. Only `solve_stream` "
            "and `enclose_stream` take more."
        )


def positive_integer(value: Any, name: str) -> int:
    """Check `value` as a size or a count, and return it as an `int`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if not 1 <= int(value) <= MOST_ROWS:
        raise ValueError(f"{name} must be from 1 to 2**31 - 1, got {value}.")
    return int(value)


def check_options(method: Any) -> None:
    """Check that each option of a method is a positive integer, or None if that is its default."""
    for name, value in vars(method).items():
        if value is not None or getattr(type(method), name) is not None:
            positive_integer(value, name)


def reserve(size: int) -> np.ndarray:
    """Allocate `size` bytes, or raise a clear error. They take no memory until they are written."""
    try:
        return np.empty(size, np.uint8)
    except (MemoryError, ValueError):
        raise ValueError(
            f"This call needs {size / 2**30:,.1f} GiB of memory at once, which the process cannot "
            "have. Transpose the input if its rows and columns are swapped, or make it smaller: "
            "memory grows with the square of the columns."
        ) from None
