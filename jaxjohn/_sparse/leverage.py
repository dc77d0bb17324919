"""`leverage_scores` for a sparse matrix."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxjohn._calls import Field, run
from jaxjohn._calls.results import warn
from jaxjohn._sparse import scores
from jaxjohn._sparse.basis import find_basis
from jaxjohn._sparse.matrix import analyse, canonical

_ACCURACY = 1e-6  # relative, as for the default gap in float64
_CAUSE = f"{scores.TOO_THIN} A dense matrix, `A.toarray()`, is factorised without squaring."


def sparse_leverage(A: Any) -> Any:
    return run(_leverage, canonical(A, "leverage_scores"), returns=Field(), host=True, numpy=True)


def _leverage(A: csr_array) -> np.ndarray:
    """The distance from each estimate to its upper bound is also a bound on its error."""
    if not np.isfinite(A.data).all():
        return np.full(A.shape[0], np.nan)
    leverage = np.zeros(A.shape[0])
    if not A.nnz:
        return leverage
    with np.errstate(all="ignore"):  # a failed factorisation may overflow first
        rows, origin = analyse(A)
        basis = find_basis(rows)
        inverse = basis and scores.inverse(rows, np.ones(len(rows)), basis.kept, side=0)
        if not (basis and inverse):
            warn(f"The leverage scores are NaN. {_CAUSE}")
            return leverage + np.nan
        leverage[origin] = found = rows.forms(inverse.buffer).clip(0, 1)
        error = ((basis.leverage - found) / np.maximum(found, np.finfo(float).tiny)).max()
    if error > _ACCURACY:
        warn(f"The leverage scores may have relative errors of up to {error:.0e}. {_CAUSE}")
    return leverage
