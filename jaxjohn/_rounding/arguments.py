"""Check the arguments of `round_polytope`, which follow those of SciPy's `linprog`."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxjohn._calls.arrays import real_array, real_matrix, unmasked_parts
from jaxjohn._calls.tables import aligned, is_table, labels_of
from jaxjohn._rounding.constraints import (
    NOISE,
    SINGLE_NOISE,
    Constraints,
    make_constraints,
    row_of_entries,
    stack_constraints,
)
from jaxjohn._rounding.redundancy import uses_single_digits

# The basis and the ellipsoid's factor are dense, and so are all constraints in that basis.
_MOST_VARIABLES, _MOST_ENTRIES = 2**14, 2**29


def constraints(A: Any, b: Any, A_eq: Any, b_eq: Any, bounds: Any) -> Constraints:
    """Check the arguments, and return inequalities, equalities and bounds as one set of rows."""
    variables = labels_of(A if is_table(A) else A_eq)[1]
    A_eq = aligned(A_eq, "A_eq", None, variables)
    if getattr(bounds, "ndim", 0) == 2:
        bounds = aligned(bounds, "bounds", variables)
    given = {"A": _pair(A, b, "A", "b"), "A_eq": _pair(A_eq, b_eq, "A_eq", "b_eq")}
    pairs, limits = {name: pair for name, pair in given.items() if pair}, _limits(bounds)
    widths = {matrix.shape[1] for matrix, _ in pairs.values()}
    if len(widths) > 1:
        raise ValueError(f"A and A_eq must have the same number of columns, got {sorted(widths)}.")
    if not widths and limits.ndim < 2:
        raise ValueError("Give A, A_eq, or a pair of bounds for each variable.")
    d = widths.pop() if widths else len(limits)
    if limits.ndim == 2 and len(limits) not in (1, d):
        raise ValueError(f"bounds must be one pair or {d} pairs, got {len(limits)}.")
    count = sum(len(side) for _, side in pairs.values())
    _check_size(d, count + int(np.isfinite(np.broadcast_to(limits, (d, 2))).sum()))

    (low, high), identity = np.broadcast_to(limits, (d, 2)).T, scipy.sparse.eye_array(d)
    return stack_constraints(
        *(_rows(*pair, f"row {{}} of {name}", name == "A_eq") for name, pair in pairs.items()),
        _rows(identity, high, "the upper bound of variable {}"),
        _rows(-identity, -low, "the lower bound of variable {}"),
    )


def _pair(A: Any, b: Any, name: str, side: str) -> tuple[Any, np.ndarray] | None:
    """Check a matrix and its right side, and return them. If neither is given, return None."""
    if len(getattr(A, "shape", ())) == 2:  # before anything is read or copied
        _check_size(A.shape[1], A.shape[0])
    b = aligned(b, side, labels_of(A)[0])
    A = None if A is None else real_matrix(A, name)
    b = np.zeros(0) if b is None else np.asarray(real_array(b, side))
    if A is None and not b.size:
        return None
    if A is None or (A.ndim == 2 and A.shape[0] and not b.size):
        raise ValueError(f"{name} and {side} must be given together.")
    if A.ndim != 2 or A.shape[1] == 0:
        raise ValueError(f"{name} must have shape (n, d) with d >= 1, got {A.shape}.")
    if np.atleast_1d(b.squeeze()).shape != A.shape[:1]:
        raise ValueError(f"{side} must have shape {A.shape[:1]}, got {b.shape}.")
    return A, b.ravel()


def _rows(A: Any, b: np.ndarray, name: str, equal: bool = False) -> Constraints:
    """Return `A x <= b`, or `A x = b`, as constraints. `name` is a template for a row's name."""
    matrix, side = scipy.sparse.csr_array(A.astype(float), copy=True), b.astype(float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    single = (b.dtype == np.float32) & uses_single_digits(side)
    single[row_of_entries(matrix)[uses_single_digits(matrix.data)]] |= A.dtype == np.float32
    names = np.array([name.format(row) for row in range(len(b))], object)
    noise = np.where(single & equal, SINGLE_NOISE, NOISE)
    return make_constraints(matrix, side, equal, noise, names)


def _limits(bounds: Any) -> np.ndarray:
    """Return `bounds` as an array of shape (2,) or (pairs, 2), with infinity for None or NaN."""
    if is_table(bounds):
        bounds = real_array(bounds.to_numpy(object, copy=True, na_value=np.nan), "bounds")
    if hasattr(bounds, "lb"):  # SciPy's Bounds, which holds a scalar as an array of one
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    _check_size(np.shape(bounds)[0] if getattr(bounds, "ndim", 0) == 2 else 1, 0)
    unmasked_parts(bounds, "bounds")
    pairs = np.array(() if bounds is None else bounds, object)
    if not pairs.size or pairs.shape == (2, 1):
        pairs = pairs.ravel() if pairs.size else np.array([None, None])
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError(
            f"bounds must be a pair (low, high) or one for each variable, got shape {pairs.shape}."
        )
    missing = np.vectorize(lambda entry: entry is None)(pairs)
    limits = real_array(np.where(missing, np.nan, pairs).tolist(), "bounds").astype(float)
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)


def _check_size(d: int, count: int) -> None:
    if d > _MOST_VARIABLES or count * d > _MOST_ENTRIES:
        raise ValueError(
            f"{d:,} variables and {count:,} constraints are too many for a dense basis. The limit "
            f"is {_MOST_VARIABLES:,} variables, and {_MOST_ENTRIES:,} for the product of the two."
        )
