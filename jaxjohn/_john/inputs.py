"""Check arguments before any tracing, and say what was expected."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._core.arrays import check_range, float_dtype, real_array
from jaxjohn._core.method import Method
from jaxjohn._working_set.method import WorkingSet

# The result alone holds three d x d matrices: 6 GiB in float64 at this width.
_WIDEST = 2**14
_DEFAULT_EPS = {np.dtype("float32"): 1e-4, np.dtype("float64"): 1e-6}


def matrix(value: Any, name: str, widest: int | None = _WIDEST, dtype: Any = None) -> Any:
    """`value` as an n x d array in the dtype that the solve will use."""
    array = real_array(value, name)
    if array.ndim != 2 or 0 in array.shape:
        hint = " Use jax.vmap for a batch." if array.ndim > 2 else ""
        raise ValueError(f"{name} must have shape (n, d) with n, d >= 1, got {array.shape}.{hint}")
    if widest and array.shape[1] > widest:
        raise ValueError(
            f"{name} has {array.shape[1]} columns, and the d x d results are limited to "
            f"d = {_WIDEST}. Transpose it if its rows and columns are swapped, or project "
            "the rows onto their span first."
        )
    dtype = dtype or float_dtype(array)
    if array.dtype == dtype:
        return array
    if isinstance(array, np.ndarray) and array.dtype.itemsize > dtype.itemsize:
        check_range(array, dtype, name)
    return array.astype(dtype)


def vector(value: Any, name: str) -> Any:
    """`value` as n numbers."""
    array = real_array(value, name)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must have shape (n,) with n >= 1, got {array.shape}.")
    return array.astype(float_dtype(array))


def transforms(value: Any, rows: Any, name: str, ndim: int) -> Any:
    """`value` as one matrix, or a stack of them, to multiply `rows` by."""
    array, d = real_array(value, name), rows.shape[1]
    if array.ndim != ndim or array.shape[-2] != d or not array.size:
        raise ValueError(f"{name} must have shape ({'T, ' * (ndim - 2)}{d}, m), got {array.shape}.")
    return array.astype(rows.dtype)


def row_values(value: Any, rows: Any, name: str) -> Any:
    """`value` as one number for each of `rows`."""
    array = real_array(value, name)
    if array.shape != rows.shape[:1]:
        raise ValueError(f"{name} must have shape {rows.shape[:1]}, got {array.shape}.")
    return array if array.dtype == rows.dtype else array.astype(rows.dtype)


def constraints(A: Any, b: Any) -> tuple[Any, Any]:
    """`A` and `b` of `A x <= b`, in the wider of their dtypes."""
    A, b = real_array(A, "A"), real_array(b, "b")
    A = matrix(A, "A", dtype=float_dtype(A, b))
    if isinstance(b, np.ndarray) and b.dtype.itemsize > A.dtype.itemsize:
        # A huge bound stands for none.
        b = np.where(b > np.finfo(A.dtype).max, np.inf, b)
    return A, row_values(b, A, "b")


def point(value: Any, rows: Any, name: str) -> Any:
    """`value` as one number for each column of `rows`."""
    return row_values(value, jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), name)


def mask(value: Any, rows: Any) -> Any:
    """`value` as one boolean for each of `rows`."""
    array = real_array(value, "mask")
    if array.dtype != bool:
        raise TypeError(f"mask must hold booleans, true for rows that count, got {array.dtype}.")
    return row_values(array, jax.ShapeDtypeStruct(rows.shape, bool), "mask")


def tolerance(eps: Any, dtype: np.dtype) -> Any:
    """`eps` or its default as a scalar of one fixed type, so that a new value never retraces."""
    eps = _DEFAULT_EPS[dtype] if eps is None else eps
    if type(eps) is float and 0 < eps < 1:  # the usual case, kept short for small problems
        return dtype.type(eps)
    array = real_array(eps, "eps")
    if array.shape:
        raise ValueError(f"eps must be a scalar, got shape {array.shape}.")
    if isinstance(array, jax.core.Tracer):
        return array.astype(dtype)
    if array.dtype == bool or not 0 < float(array) < math.inf:
        raise ValueError(f"eps must be a positive, finite number, got {eps}.")
    return dtype.type(min(float(array), float(np.finfo(dtype).max)))


def key(value: Any) -> Any:
    """`value` if it is None or a single PRNG key, typed or raw."""
    if value is None:
        return None
    if isinstance(value, Array | np.ndarray):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            if value.shape:
                raise ValueError(
                    f"key must be a single key, got shape {value.shape}. Use jax.vmap for a batch."
                )
            return value
        if value.dtype == np.uint32 and value.shape in ((2,), (4,)):
            return value
    raise TypeError(f"key must be None or a PRNG key such as jax.random.key(0), got {value!r}.")


def required_key(value: Any, user: str) -> Any:
    """`value` if it is a single PRNG key."""
    if value is None:
        raise ValueError(f"{user} needs a PRNG key, such as jax.random.key(0).")
    return key(value)


def settings(method: Any, given_key: Any, eps: Any, rows: Any) -> tuple[Method, Any, Any]:
    """The method fitted to `rows`, the key and `eps`, with their defaults filled in."""
    method = WorkingSet() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be None or an instance such as WorkingSet(), got {method!r}.")
    name, default = type(method).__name__, method._default_eps or _DEFAULT_EPS[rows.dtype]
    checked_key = required_key(given_key, name) if method._needs_key() else key(given_key)
    eps = tolerance(default if eps is None else eps, rows.dtype)
    known = default if isinstance(eps, jax.core.Tracer) else float(eps)
    return method._fitted(rows.shape[0], min(rows.shape), known), checked_key, eps
