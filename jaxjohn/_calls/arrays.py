"""Turn whatever a caller passes into real arrays, and pick their dtype."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import tables
from jaxjohn._calls.runtime import is_traced, settings

MatrixLike = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
SINGLE, DOUBLE = np.dtype("float32"), np.dtype("float64")
# For each argument, the advice on a masked array. Zero pads rows, but in a cloud it is a point.
_UNMASK = {
    "points": "Remove those rows, or pass `points.data` with `mask=~points.mask.any(1)`.",
    "bounds": "Fill them with a number, or with NaN for no bound.",
    "A": "Remove those rows.",
    "F": "Remove those candidates, or set all their entries to zero.",
}


_FOR_SPARSE = {
    "points": "`enclose_stream` takes SciPy's sparse points.",
    "A": (
        "For SciPy's sparse rows, call `solve_sparse` in place of `solve`. `leverage_scores` and "
        "`round_polytope` take them too."
    ),
    "F": "For SciPy's sparse candidates, `solve_sparse` gives D-optimal `weights / rank`.",
}


def real_array(value: Any, name: str) -> Any:
    """Turn `value` into an array of real numbers, and leave it on the host or on its device."""
    array: Array | np.ndarray
    if (type(value) is np.ndarray and value.dtype != object) or isinstance(value, Array):
        array = value
    elif any(map(is_traced, unmasked_parts(value, name))):
        array = jnp.asarray(value)
    else:
        array = _host_array(value, name)
    if _kind(array.dtype) == "other":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


def real_matrix(value: Any, name: str) -> Any:
    """Turn `value` into a NumPy array of real numbers, or check it if it is SciPy's sparse."""
    if scipy.sparse.issparse(value):
        real_array(np.empty(0, value.dtype), name)
        return value
    return on_host(real_array(value, name))


@functools.lru_cache(64)
def _kind(dtype: Any) -> str:
    if jnp.issubdtype(dtype, jnp.floating):
        return "float"
    return "whole" if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_ else "other"


def refuse_graph(value: Any, name: str) -> None:
    """Raise for a networkx graph, which NumPy would silently read as the list of its nodes."""
    if hasattr(value, "number_of_edges"):
        raise TypeError(
            f"{name} must be a matrix, got a graph. Pass its rows of edges, "
            "`networkx.incidence_matrix(graph, oriented=True).T`, to `solve_sparse` or "
            "`leverage_scores`. For weighted edges, multiply each row by the root of its weight."
        )


def require_dense(value: Any, name: str) -> None:
    refuse_graph(value, name)
    if hasattr(value, "todense"):
        hint = _FOR_SPARSE.get(name, "")
        raise TypeError(
            f"{name} must be a dense array, got {type(value).__name__}. {hint}".rstrip()
        )


def unmasked_parts(value: Any, name: str) -> list[Any]:
    """List the arrays within nested sequences, and raise if any has masked entries.

    NumPy would join such arrays and drop their masks.
    """
    parts, waiting = [], [value]
    while waiting:
        part = waiting.pop()
        if isinstance(part, Sequence) and not isinstance(part, str | bytes | memoryview):
            waiting += (x for x in part if type(x) not in (float, int))
        elif np.ma.is_masked(part):
            remedy = _UNMASK.get(name, "Remove or fill them.")
            raise ValueError(f"{name} has masked entries. {remedy}")
        else:
            parts.append(part)
    return parts


def _host_array(value: Any, name: str) -> np.ndarray:
    require_dense(value, name)
    if tables.is_table(value):
        return tables.to_array(value, name)
    try:
        read = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    # A file's variable, as netCDF's, shows its mask only once it is read.
    array = np.asarray(*unmasked_parts(read, name))
    if array.dtype != object:
        return array
    for entry in array.flat:
        if not tables.is_real(entry):
            raise TypeError(f"{name} must hold real numbers, got {type(entry).__name__}.")
    return array.astype(float)


def on_host(x: Any) -> np.ndarray:
    """Copy an array to NumPy, even if the caller has set a transfer guard."""
    with settings(transfer_guard_device_to_host="allow"):
        return np.asarray(x)


def float_dtype(*arrays: Any) -> np.dtype:
    """Return the dtype of a result: float32 for floats of up to 32 bits, or else JAX's widest."""
    sizes = [x.dtype.itemsize for x in arrays if _kind(x.dtype) == "float"]
    return SINGLE if 0 < max(sizes, default=0) <= 4 else jax.dtypes.canonicalize_dtype(float)


def needs_double(main: Any, others: Sequence[Any]) -> bool:
    """Tell whether float32 could lose digits of `main`, by its dtype, or of `others`, by value."""
    if main.dtype.itemsize > 4 or _kind(main.dtype) != "float":
        return True
    return any(x.dtype != SINGLE and not is_single(on_host(x)) for x in others)


def is_single(array: np.ndarray) -> bool:
    """Tell whether float32 holds every entry exactly."""
    with np.errstate(over="ignore"):
        return np.array_equal(array.astype(np.float32), array, equal_nan=True)


def convert(array: Any, dtype: np.dtype) -> Any:
    """Convert `array` to `dtype`. An entry beyond that dtype's range silently becomes infinite."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def check_range(array: np.ndarray, dtype: np.dtype, name: str) -> None:
    """Raise for a column that converting to `dtype` would turn into infinities or zeros."""
    info = np.finfo(dtype)
    ends = np.array([array.max(0, initial=0), array.min(0, initial=0)], np.longdouble)
    peak = np.abs(ends).max(0)
    lost = np.isfinite(peak) & ((peak > info.max) | ((peak > 0) & (peak < info.tiny)))
    if lost.any():
        column = int(lost.argmax())
        raise ValueError(
            f"Column {column} of {name} reaches {float(peak[column]):.1e}, which {dtype} cannot "
            "hold. Rescale it, or compute in float64: outside jit, or with jax_enable_x64 on."
        )
