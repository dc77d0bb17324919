"""Units for the variables and the rows in which a linear program's fixed tolerances make sense."""

import numpy as np
import scipy.sparse

from jaxjohn._rounding.arguments import Constraints, joined

# A variable keeps its unit unless its coefficients differ from the others' by more than this power
# of two. Sparse models have many that are merely small.
_ORDINARY_EXPONENT = 10
_SWEEPS = 8
_FARTHEST = 2.0**10


def variable_units(inequalities: Constraints, equalities: Constraints) -> np.ndarray:
    """Powers of two: 1 for variables of ordinary size, and others that make the rest so."""
    rows = joined(inequalities, equalities)
    exponents = np.round(_column_exponents(rows.A[np.diff(rows.A.indptr) > 1]))
    units = 2.0 ** -np.where(np.abs(exponents) > _ORDINARY_EXPONENT, exponents, 0)
    sides = rescaled(rows, units).b
    distances, count = np.abs(sides), len(inequalities.b)
    # No point of the polytope is much nearer to the origin than this.
    away = np.r_[-sides[:count], distances[count:], 0]
    away = away[away < np.inf].max()
    distances = distances[(distances > 0) & (distances < np.inf)]
    if not distances.size:
        return units
    # The largest are often stand-ins for infinity, and the smallest rounding noise.
    length = min(np.quantile(distances, 0.9), 1) * max(max(distances.min(), away) / _FARTHEST, 1)
    return units * 2.0 ** np.round(np.log2(length))


def _column_exponents(A: scipy.sparse.csr_array) -> np.ndarray:
    """The `c` that fits `log2 |A_ij| = r_i + c_j` by least squares, with a median of zero.

    Entries far below the fit are rounding noise as a rule, so their pull is limited.
    """
    (n, d), entries = A.shape, A.tocoo()
    logs = np.log2(np.abs(entries.data))
    exponents = (np.zeros(n), np.zeros(d))
    counts = np.bincount(entries.row, minlength=n), np.bincount(entries.col, minlength=d)
    for sweep in range(_SWEEPS):
        for own, owners, count in zip(exponents, entries.coords, counts, strict=True):
            misfit = logs - exponents[0][entries.row] - exponents[1][entries.col]
            misfit = np.clip(misfit, -8, 8) if sweep else misfit
            own += np.bincount(owners, misfit, len(own)) / np.maximum(count, 1)
    used = counts[1] > 0
    return np.where(used, exponents[1] - np.median(exponents[1][used]), 0) if n else exponents[1]


def rescaled(rows: Constraints, units: np.ndarray) -> Constraints:
    """The same constraints on `x / units`, with each row's largest entry in [1, 2)."""
    A = rows.A.copy()
    A.data *= units[A.indices]
    owners, peaks = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), np.zeros(A.shape[0])
    np.maximum.at(peaks, owners, np.abs(A.data))
    exponents = np.where(peaks > 0, 1 - np.frexp(peaks)[1], 0)
    A.data = np.ldexp(A.data, exponents[owners])
    with np.errstate(over="ignore"):
        return Constraints(A, np.ldexp(rows.b, exponents))
