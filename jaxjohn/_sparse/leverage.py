"""`leverage_scores` for a sparse matrix."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxjohn._calls import Field, arguments, run
from jaxjohn._calls.results import warn
from jaxjohn._sparse import scores, substitution
from jaxjohn._sparse.basis import Basis, find_basis
from jaxjohn._sparse.matrix import Analysis, analyse, canonical
from jaxjohn._sparse.network import Network

_ACCURACY = 1e-6  # relative, as for the default gap in float64
_CAUSE = f"{scores.TOO_THIN} A dense matrix, `A.toarray()`, is factorised without squaring."


def sparse_leverage(A: Any, at: Any = None, roundoff: float = 0) -> Any:
    """Return the leverage of the rows of `A`, or of the rows `at` with respect to `A`.

    `at` has already been checked against `A`, and its entries have this `roundoff`.
    """
    A, B = (x if x is None else canonical(x, "leverage_scores") for x in (A, at))
    return run(_leverage, A, B, roundoff, returns=Field(), numpy=True, compiles=False)


def _leverage(A: csr_array, B: csr_array | None, roundoff: float) -> np.ndarray:
    leverage = np.zeros((A if B is None else B).shape[0])
    if _nonfinite_rows(A, "A").size:
        return leverage + np.nan
    error = 0.0
    with np.errstate(all="ignore"):  # a failed factorisation may overflow first
        if A.nnz and (basis := find_basis((analysis := analyse(A)).rows)) is None:
            warn(f"The leverage scores are NaN. {_CAUSE}")
            return leverage + np.nan
        if A.nnz and basis and B is None:
            leverage[analysis.origin], error = _own(analysis, basis)
        elif A.nnz and basis and B is not None:
            leverage, error = _at(analysis, basis, B, roundoff)
    if B is not None:
        unseen = np.bincount(A.indices, minlength=A.shape[1]) == 0
        leverage[B.astype(bool) @ unseen] = np.inf
        leverage[_nonfinite_rows(B, "at")] = np.nan
    if not error <= _ACCURACY:
        warn(f"The leverage scores may have relative errors of up to {error:.0e}. {_CAUSE}")
    return leverage


def _nonfinite_rows(A: csr_array, name: str) -> np.ndarray:
    """Return the indices of the rows of `A` with NaN or infinity, and warn if there are any."""
    faulty = np.unique(np.searchsorted(A.indptr, np.flatnonzero(~np.isfinite(A.data)), "right") - 1)
    if faulty.size:
        arguments.warn_of_rows(faulty, name)
    return faulty


def _own(analysis: Analysis, basis: Basis) -> tuple[np.ndarray, float]:
    """Return the leverage of the matrix's own rows, and a bound on its relative error."""
    if isinstance(rows := analysis.rows, Network):
        return (basis.leverage / (1 + rows.error)).clip(0, 1), 0.0
    inverse = scores.inverse(rows, np.ones(len(rows)), basis.kept, side=0)
    found = rows.forms(inverse.buffer).clip(0, 1) if inverse else basis.leverage * np.nan
    return found, _excess(basis.leverage, found)


def _at(
    analysis: Analysis, basis: Basis, given: csr_array, roundoff: float
) -> tuple[np.ndarray, float]:
    """Return `b' (A'A)^+ b` for each of the `given` rows `b`, and a bound on the relative error."""
    rows, B = analysis.rows, given @ analysis.change
    if isinstance(rows, Network):
        return substitution.energies(rows, B, abs(given) @ abs(analysis.change), roundoff), 0.0
    found = substitution.forms(rows, basis, B, side=0)
    # The bounds' excess over the rank sums the relative errors of all directions.
    error = basis.leverage.sum() - basis.kept.sum()
    if error > _ACCURACY:
        finite = np.isfinite(found)
        error = _excess(substitution.forms(rows, basis, B, side=1)[finite], found[finite])
    return np.where(substitution.off_row_space(basis, B, found, roundoff), np.inf, found), error


def _excess(bounds: np.ndarray, found: np.ndarray) -> float:
    return ((bounds - found) / np.maximum(found, np.finfo(float).tiny)).max(initial=0)
