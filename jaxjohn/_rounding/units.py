"""Units for the variables and scales for the rows that depend on the polytope alone.

The coefficients fix the ratios of the units among variables that rows connect. That leaves one
length for each connected part, which its slacks fix.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxjohn._rounding.constraints import CERTAIN, NOISE, Constraints, group_max, row_of_entries

# In bits: an entry this far below its row's largest is lost in their sum, like cos(pi / 2).
_UNSEEN = 50
_FIT_ERROR = 4  # in bits: such an entry keeps a little weight, and so pulls the fit its way
# A row's largest entry is at most 2^23, whose rounding is the tolerance of a linear program.
_LARGEST_ENTRY = 23


class Scaled(NamedTuple):
    """Constraints on the variables `x / 2^exponents`, with each row multiplied by `2^gains`."""

    rows: Constraints
    exponents: np.ndarray
    gains: np.ndarray


def without_noise(rows: Constraints) -> Constraints:
    """Return the rows without entries so small that they vanish in their row's sum.

    An entry must vanish both as it is given and in its variable's natural unit. That unit is the
    width of its bounds, or else what the other entries suggest. A bound that stands in for infinity
    can mislead this, which `were_lost` finds out afterwards.
    """
    A, owners = rows.A.copy(), row_of_entries(rows.A)

    def depth(exponents: np.ndarray) -> np.ndarray:
        sizes = np.log2(np.abs(A.data)) + exponents[A.indices]
        known = np.nan_to_num(sizes, nan=-np.inf)
        return group_max(known, owners, len(rows.b), -np.inf)[owners] - sizes

    lost = depth(np.zeros(A.shape[1])) > _UNSEEN
    if not lost.any():
        return rows
    low, high = rows.bounds()
    widths = np.log2(np.where((low < high) & (high - low < np.inf), high - low, np.nan))
    by_width, by_fit = depth(widths), depth(_exponents(A, rounds=8))
    lost &= np.where(np.isnan(by_width), by_fit > _UNSEEN - _FIT_ERROR, by_width > _UNSEEN)
    A.data[lost] = 0
    A.eliminate_zeros()
    return rows._replace(A=A)


def were_lost(given: Constraints, cleaned: Constraints, reach: np.ndarray) -> bool:
    """Return whether the entries that `without_noise` dropped are negligible for `|x| <= reach`."""
    dropped, terms = abs(given.A - cleaned.A) @ reach, cleaned.terms(reach)
    return bool(((dropped <= CERTAIN * NOISE * terms) | (terms == 0)).all())


def _unit_exponents(rows: Constraints) -> np.ndarray:
    """Return a power of two for each variable that brings the coefficients near 1.

    Each connected part is then shifted as a whole, to keep its right sides within range.
    """
    exponents = np.round(_exponents(rows.A))
    count, of_variable, of_row = connected_parts(rows)
    sizes = np.log2(np.abs(rows.A.data)) + exponents[rows.A.indices]
    sides = np.log2(np.abs(rows.b)) - group_max(sizes, row_of_entries(rows.A), len(rows.b), -np.inf)
    sides, of_row = sides[rows.b != 0], of_row[rows.b != 0]
    highest, lowest = (group_max(x, of_row, count, -(2**12)) for x in (sides, -sides))
    return (exponents + (highest - lowest)[of_variable] // 2).astype(int)


def _exponents(A: Any, rounds: int = 1) -> np.ndarray:
    """Return column exponents `c` that minimise `sum (log2 |A_ij| + r_i + c_j)^2`.

    This is the scaling of Curtis and Reid (1972). Each further round takes weight from the entries
    that lie far below the fit.
    """
    A = A[np.diff(A.indptr) > 1]
    exponents, residuals = np.zeros(A.shape[1]), np.zeros(A.nnz)
    for _ in range(rounds):
        exponents, residuals = _weighted_fit(A, 1 / np.maximum(-residuals, 1) ** 2)
    return exponents


def _weighted_fit(A: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve the least squares of `_exponents` with a weight for each entry of `A`.

    It runs conjugate gradients on the normal equations, and returns `c` and the residuals.
    """
    from scipy.sparse.linalg import LinearOperator, cg  # which `import jaxjohn` should not pay for

    d, owners, logs = A.shape[1], row_of_entries(A), np.log2(np.abs(A.data))
    row_sums, column_sums = np.bincount(owners, weights), np.bincount(A.indices, weights, d)

    def centred(x: np.ndarray) -> np.ndarray:
        """Subtract each row's weighted mean from its entries, as the best `r` does."""
        return x - (np.bincount(owners, weights * x) / row_sums)[owners]

    def gradient(x: np.ndarray) -> np.ndarray:
        return np.bincount(A.indices, weights * centred(x), d)

    normal = LinearOperator((d, d), lambda c: gradient(c[A.indices]), dtype=float)
    jacobi = scipy.sparse.diags_array(1 / np.where(column_sums > 0, column_sums, 1))
    exponents, _ = cg(normal, -gradient(logs), rtol=0, atol=1e-3, M=jacobi)
    return exponents, centred(logs + exponents[A.indices])


def in_own_units(rows: Constraints) -> Scaled:
    """Rescale variables and rows by powers of two, so that the caller's units do not matter.

    A row's largest and smallest entries end up equally far from 1, so that HiGHS sees both.
    """
    exponents = _unit_exponents(rows)
    A, owners = rows.A.copy(), row_of_entries(rows.A)
    sizes = np.frexp(A.data)[1] - 1 + exponents[A.indices]
    highest, lowest = (group_max(x, owners, len(rows.b), -np.inf) for x in (sizes, -sizes))
    gains = np.minimum((lowest - highest) // 2, _LARGEST_ENTRY - highest).astype(int)
    A.data = np.ldexp(A.data, exponents[A.indices] + gains[owners])
    return Scaled(rows._replace(A=A, b=np.ldexp(rows.b, gains)), exponents, gains)


def connected_parts(rows: Constraints) -> tuple[int, np.ndarray, np.ndarray]:
    """Split the variables into parts that share no row.

    Returns the number of parts, the part of each variable, and the part of each row.
    """
    from scipy.sparse.csgraph import connected_components  # likewise slow to import

    A, d = rows.A, rows.A.shape[1]
    firsts = A.indices[A.indptr[:-1]]
    links = scipy.sparse.coo_array((np.ones(A.nnz), (firsts[row_of_entries(A)], A.indices)), (d, d))
    count, labels = connected_components(links, directed=False)
    return count, labels, labels[firsts]


def own_lengths(rows: Constraints, x: np.ndarray) -> np.ndarray:
    """Return a natural length for each row at `x`, against which its violation is judged.

    It is the change of the row when its variables move by the median slack of their part.
    """
    count, _, of_row = connected_parts(rows)
    norms = abs(rows.A).sum(1)
    distances = np.abs(rows.slack(x)) / norms
    groups, distances = of_row[distances > 0], distances[distances > 0]
    ordered, sizes = (
        np.r_[distances[np.lexsort((distances, groups))], 0],
        np.bincount(groups, minlength=count),
    )
    medians = np.where(sizes > 0, ordered[sizes.cumsum() - sizes // 2 - 1], 0)
    return norms * medians[of_row]
