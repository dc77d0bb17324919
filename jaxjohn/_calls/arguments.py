"""Check a caller's arguments, and say what part each plays in the call."""

import enum
import math
import numbers
import reprlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxjohn._calls import limits, tables
from jaxjohn._calls.arrays import on_host, real_array, require_dense
from jaxjohn._calls.results import warn
from jaxjohn._calls.runtime import is_local, is_plain, is_traced
from jaxjohn._core.margins import MATRIX_NOISE
from jaxjohn._core.method import Method


class Digits(enum.Enum):
    """The part that an array's dtype plays in choosing the precision of a call."""

    SET = enum.auto()  # its dtype sets that of the result
    KEPT = enum.auto()  # a plain call computes in float64 if float32 cannot hold it
    FREE = enum.auto()  # it is rounded to the call's dtype


class Given(NamedTuple):
    """A checked array. The solver gets it in the call's dtype, and padded if it has an `axis`."""

    value: Any
    digits: Digits = Digits.KEPT
    axis: int | None = None  # along which it has one entry for each row
    fill: Any = 0  # the value to pad with; False also says that the array is a mask
    name: str = ""  # if given, a column beyond the dtype's range raises an error with this name
    labels: tuple[Any, Any] = None, None  # of its rows and columns, if it came from pandas


class Options(NamedTuple):
    """A solver's options as the caller gave them. The solver gets `Settings`."""

    method: Method
    key: Any
    eps: Any
    lifted: bool = False  # whether the solver adds a column to the rows


def matrix(value: Any, name: str, square: bool = True) -> Given:
    """Check `value` as the n x d rows of a call. `square` says that the call has d x d results."""
    if not hasattr(value, "shape") and (isinstance(value, Iterator) or callable(value)):
        raise TypeError(
            f"{name} must be an array. Chunks go to `solve_stream`, or for points `enclose_stream`."
        )
    require_dense(value, name)
    if len(shape := getattr(value, "shape", ())) == 2:  # a file or a table is not read yet
        limits.check_shape(shape, name, square)
    array = real_array(value, name)
    if array.ndim != 2 or 0 in array.shape:
        hint = " Use jax.vmap for a batch." if array.ndim > 2 else ""
        if array.ndim == 1 and array.size:
            hint = (
                " It is one-dimensional. For one column use `np.reshape(x, (-1, 1))`, or from a "
                "DataFrame `df[[name]]`, and for one row `np.reshape(x, (1, -1))`."
            )
        raise ValueError(f"{name} must have shape (n, d) with n, d >= 1, got {array.shape}.{hint}")
    if array.shape != shape:
        limits.check_shape(array.shape, name, square)
    return Given(array, Digits.SET, 0, name=name, labels=tables.labels_of(value))


def cloud(value: Any) -> Given:
    """Check `value` as the n x d points of a call.

    It warns about a shape such as 3 x 30, which is usually meant to be transposed.
    """
    points = matrix(value, "points")
    n, d = points.value.shape
    if n <= 3 and d >= 10 * n and is_plain(points.value):
        warn(
            f"points has shape {(n, d)}, so its rows are read as points in {d} dimensions. "
            "If the points are its columns, transpose it.",
            UserWarning,
        )
    return points


def per_row(
    value: Any, name: str, rows: Given, digits: Digits = Digits.FREE, fill: Any = 0
) -> Given:
    """Check `value` as one number for each of the `rows`."""
    return Given(_along(0, value, name, rows), digits, 0, fill)


def initial_weights(value: Any, rows: Given) -> Given | None:
    return None if value is None else per_row(value, "initial_weights", rows)


def mask(value: Any, rows: Given) -> Given:
    """Check `value` as one boolean for each of the `rows`.

    If it is None, the solver gets a mask only if the rows are padded.
    """
    if value is None:
        return Given(None, Digits.FREE, 0, False)
    array = real_array(tables.aligned(value, "mask", rows.labels[0]), "mask")
    if array.dtype != bool:
        raise TypeError(f"mask must hold booleans, true for rows that count, got {array.dtype}.")
    return per_row(array, "mask", rows, fill=False)


def center(value: Any, rows: Given) -> Given | None:
    return None if value is None else Given(_along(1, value, "center", rows))


def _along(axis: int, value: Any, name: str, rows: Given) -> Any:
    """Check `value` as a vector with one entry for each row (`axis` 0) or column (`axis` 1)."""
    array = real_array(tables.aligned(value, name, rows.labels[axis]), name)
    sizes = rows.value.shape
    if array.shape != (sizes[axis],):
        other = f" That is one for each {('column', 'row')[axis]}: is the matrix transposed?"
        hint = other if array.shape == (sizes[1 - axis],) else ""
        raise ValueError(f"{name} must have shape {(sizes[axis],)}, got {array.shape}.{hint}")
    return array


def scalar(value: Any, name: str, wanted: str, accepts: Callable[[float], bool]) -> Any:
    """Check `value` as a float that `accepts` allows.

    A tracer cannot be checked, and is passed on.
    """
    array = real_array(value, name)
    if not array.shape and is_traced(array):
        return array
    if array.shape or array.dtype == bool or not accepts(number := float(on_host(array))):
        raise ValueError(f"{name} must be {wanted}, got {value}.")
    return number


def number(value: Any) -> Given | None:
    """Wrap a checked scalar, so that the solver gets it in the call's dtype."""
    array = value if value is None or is_traced(value) else np.array(value, float)
    return None if array is None else Given(array, Digits.FREE)


def tolerance(eps: Any) -> Any:
    return scalar(eps, "eps", "a positive, finite scalar", lambda x: 0 < x < math.inf)


def key(value: Any, user: str | None = None, hint: str = "") -> Any:
    """Check that `value` is a single PRNG key, typed or raw, and return it.

    It may be None, unless `user` names a function that needs it or a `hint` for the error is given.
    """
    if value is None and not hint:
        if user:
            raise ValueError(f"{user} needs a PRNG key, such as jax.random.key(0).")
        return None
    shape = getattr(value, "shape", ())
    if isinstance(value, jax.Array | np.ndarray):
        typed = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        if typed and shape:
            raise ValueError(f"key must be a single key, got shape {shape}. For a batch, use vmap.")
        if typed or (value.dtype == np.uint32 and shape in ((2,), (4,))):
            return value
    given = f"an array of shape {shape}" if shape else reprlib.repr(value)
    advice = hint or _key_hint(value)
    raise TypeError(f"key must be a PRNG key such as jax.random.key(0), got {given}. {advice}")


def _key_hint(value: Any) -> str:
    if isinstance(value, numbers.Integral):
        return f"To use it as a seed, pass jax.random.key({value})."
    if isinstance(value, numbers.Real):
        return f"A gap goes by name, as eps={value}."
    return "Options go by name, and the polytope A x <= b goes to inscribed_ellipsoid(A, b)."


def scale_symmetric(matrices: Any) -> np.ndarray | None:
    """Scale finite matrices to a unit diagonal. Return None unless all of them are symmetric."""
    matrices = on_host(matrices).astype(float)
    roots = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    roots = np.where(roots > 0, roots, 1)
    scaled = matrices / roots[..., None] / roots[..., None, :]
    return scaled if (np.abs(scaled - scaled.mT) <= MATRIX_NOISE).all() else None


def warn_unless_finite(result: Any, **arrays: Any) -> bool:
    """Warn if a `result` that has no status holds NaN because a row of the `arrays` is not finite.

    It returns whether it has warned.
    """
    if not is_local(result, *arrays.values()) or not np.isnan(on_host(result)).any():
        return False
    for name, array in arrays.items():
        faulty = np.flatnonzero(~np.isfinite(on_host(array)).reshape(len(array), -1).all(1))
        if faulty.size:
            warn_of_rows(faulty, name)
            return True
    return False


def warn_of_rows(faulty: np.ndarray, name: str) -> None:
    others = f", and so do {len(faulty) - 1:,} more" if len(faulty) > 1 else ""
    warn(
        f"The result holds NaN, because row {faulty[0]} of {name} holds NaN or infinity{others}. "
        "Remove such rows, or set them to zero."
    )


def require_plain(name: str, reason: str, *arrays: Any) -> None:
    """Raise unless this is a plain call.

    `reason` says what the function `name` does on the host.
    """
    if not is_plain(*arrays):
        raise TypeError(f"{name} {reason} on the host, so it cannot be traced.")
