"""Round numbers of rows up to a few sizes, so that plain calls share their programs.

The padding is done on the host, where a new size compiles nothing. Only a large array on an
accelerator is padded where it is, which compiles a small program for each size.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxjohn._calls import limits
from jaxjohn._calls.arrays import convert, on_host
from jaxjohn._calls.devices import platform_of
from jaxjohn._calls.runtime import is_local
from jaxjohn._kernels.platforms import tuning_of

# Padding may cost this many seconds, or this share of the call, whichever is more.
_SPARE_SECONDS = 5e-4
_SPARE_SHARE = 1 / 5
_MOST_ON_HOST = 2**27  # a larger NumPy array takes longer to copy than a solver takes to compile
# XLA reads a host array in place if it starts at a multiple of this many bytes.
_ALIGNMENT = 64
_SMALL_BYTES = 2**16  # below this, JAX's copy takes less time than aligning does


def rough_seconds(n: int, d: int) -> float:
    """Estimate how long two CPU cores take to `solve` n rows of d columns.

    The terms are reading the rows twice, two products with them, and a hundred products with a
    working set of 20 d rows. `benchmarks/constants.py` refits the three rates. Every other entry
    point states its work as a multiple of this, which is its `effort`.
    """
    rank = min(n, d)
    return 2.4e-9 * n * d + 8e-11 * n * d * rank + 4e-9 * min(n, 20 * rank) * rank**2


def is_padded(array: Any) -> bool:
    """Tell whether `array` is small enough that copying it, to share a program, pays."""
    if isinstance(array, np.ndarray):
        return array.size <= _MOST_ON_HOST
    return array.size <= tuning_of(platform_of(array)).most_padded


def on_host_if_small(array: Any) -> Any:
    """Move `array` to the host if it is small enough to be padded or cut there."""
    if isinstance(array, np.ndarray) or array.size > tuning_of(platform_of(array)).most_fetched:
        return array
    return on_host(array)


@functools.lru_cache(256)
def shared_size(n: int, d: int, effort: float, fewest: int = 256) -> int:
    """Return the number of rows that n rows are padded to.

    It is the top of the widest range around n within which the work differs little. The first
    ranges that are tried start at 1, and end at `fewest`, at half of it, at a quarter and so on.
    After those comes the range between the two powers of two around n, then its halves, its
    quarters and so on.
    """

    def cheap(top: int, width: int) -> bool:
        least, most = (effort * rough_seconds(rows, d) for rows in (top - width + 1, top))
        return most - least <= max(_SPARE_SECONDS, _SPARE_SHARE * most)

    top = fewest
    while top >= n:
        if cheap(top, top):
            return top
        top //= 2
    top = 1 << (n - 1).bit_length()
    width = top // 2
    while not cheap(top, width):
        width //= 2
    return -(-n // width) * width


def pad(array: Any, size: int, fill: Any, dtype: np.dtype, axis: int = 0) -> Any:
    """Convert `array` to `dtype`, and pad it with `fill` up to `size` along `axis`.

    A copy on the host is aligned, so it takes the place of the slower one that JAX would make.
    """
    if not isinstance(array, np.ndarray):
        widths = [(0, size - length if i == axis else 0) for i, length in enumerate(array.shape)]
        return jnp.pad(convert(array, dtype), widths, constant_values=fill)
    shape = (*array.shape[:axis], size, *array.shape[axis + 1 :])
    same = shape == array.shape and array.dtype == dtype and array.flags.c_contiguous
    if same and array.ctypes.data % _ALIGNMENT == 0:
        return array
    given, before = array.shape[axis], (slice(None),) * axis
    result = np.empty(shape, dtype) if array.nbytes < _SMALL_BYTES else aligned(shape, dtype)
    result[(*before, slice(given, None))] = fill
    narrows = array.itemsize > dtype.itemsize
    result[(*before, slice(given))] = convert(array, dtype) if narrows else array
    return result


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate an empty NumPy array at an address where XLA can read it without a copy."""
    raw = limits.reserve(math.prod(shape) * dtype.itemsize + _ALIGNMENT)
    return np.ndarray(shape, dtype, raw.data, -raw.ctypes.data % _ALIGNMENT)


def reshape(x: Any, shape: tuple[int, ...]) -> Any:
    """Reshape `x`. In a plain call that is done on the host, since JAX would compile a program."""
    if x.shape == shape:
        return x
    return (on_host_if_small(x) if is_local(x) else x).reshape(shape)
