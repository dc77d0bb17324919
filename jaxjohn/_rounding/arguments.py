"""Check the arguments of `round_polytope`, which follow those of SciPy's `linprog`."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxjohn._calls.arrays import real_array, real_matrix

# The basis and the ellipsoid's factor are dense, and so are all constraints in that basis.
_MOST_VARIABLES, _MOST_ENTRIES = 2**14, 2**29


class Constraints(NamedTuple):
    """`A x <= b`, or `A x = b`."""

    A: Any  # a CSR array
    b: np.ndarray

    def only(self, kept: np.ndarray) -> "Constraints":
        return Constraints(self.A[kept], self.b[kept])


def joined(*parts: Constraints) -> Constraints:
    matrices, sides = zip(*parts, strict=True)
    return Constraints(scipy.sparse.vstack(matrices, format="csr"), np.concatenate(sides))


def constraints(
    A: Any, b: Any, A_eq: Any, b_eq: Any, bounds: Any
) -> tuple[Constraints, Constraints]:
    """The inequalities, with the bounds among them, and the equalities."""
    given = _rows(A, b, "A", "b"), _rows(A_eq, b_eq, "A_eq", "b_eq")
    limits = _limits(bounds)
    widths = {rows.A.shape[1] for rows in given if rows is not None}
    if len(widths) > 1:
        raise ValueError(f"A and A_eq must have the same number of columns, got {sorted(widths)}.")
    if not widths and limits.ndim < 2:
        raise ValueError("Give A, A_eq, or a pair of bounds for each variable.")
    d = widths.pop() if widths else len(limits)
    if limits.ndim == 2 and len(limits) not in (1, d):
        raise ValueError(f"bounds must be one pair or {d} pairs, got {len(limits)}.")
    count = sum(len(rows.b) for rows in given if rows is not None)
    _check_size(d, count + int(np.isfinite(np.broadcast_to(limits, (d, 2))).sum()))

    none = Constraints(scipy.sparse.csr_array((0, d)), np.zeros(0))
    inequalities, equalities = (none if rows is None else _sparse(rows) for rows in given)
    (low, high), identity = np.broadcast_to(limits, (d, 2)).T, scipy.sparse.eye_array(d)
    inequalities = joined(inequalities, Constraints(identity, high), Constraints(-identity, -low))
    return inequalities.only(inequalities.b != np.inf), equalities


def _rows(A: Any, b: Any, name: str, side: str) -> Constraints | None:
    if A is None and b is None:
        return None
    if A is None or b is None:
        raise ValueError(f"{name} and {side} must be given together.")
    if len(getattr(A, "shape", ())) == 2:  # before anything is read or copied
        _check_size(A.shape[1], A.shape[0])
    A = real_matrix(A, name)
    if A.ndim != 2 or A.shape[1] == 0:
        raise ValueError(f"{name} must have shape (n, d) with d >= 1, got {A.shape}.")
    b = real_array(b, side)
    if b.shape not in ((A.shape[0],), (A.shape[0], 1)):
        raise ValueError(f"{side} must have shape {A.shape[:1]}, got {b.shape}.")
    return Constraints(A, np.asarray(b, float).ravel())


def _sparse(rows: Constraints) -> Constraints:
    matrix = scipy.sparse.csr_array(rows.A.astype(float), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return Constraints(matrix, rows.b)


def _limits(bounds: Any) -> np.ndarray:
    """Of shape (2,) or (pairs, 2), with an infinity for each None."""
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    _check_size(np.shape(bounds)[0] if getattr(bounds, "ndim", 0) == 2 else 1, 0)
    pairs = np.array((None, None) if bounds is None else bounds, object)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
        raise ValueError(
            f"bounds must be a pair (low, high) or one for each variable, got shape {pairs.shape}."
        )
    missing = np.vectorize(lambda entry: entry is None)(pairs)
    return real_array(np.where(missing, [-np.inf, np.inf], pairs).tolist(), "bounds").astype(float)


def _check_size(d: int, count: int) -> None:
    if d > _MOST_VARIABLES or count * d > _MOST_ENTRIES:
        raise ValueError(
            f"{d:,} variables and {count:,} constraints are too many for a dense basis. The limit "
            f"is {_MOST_VARIABLES:,} variables, and {_MOST_ENTRIES:,} for the product of the two."
        )
