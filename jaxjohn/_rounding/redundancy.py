"""Equalities that others imply but for the data's rounding, which a linear program would see."""

import numpy as np

from jaxjohn._rounding.constraints import Constraints, row_of_entries
from jaxjohn._rounding.elimination import eliminate

# A float64 with up to 8 significant digits is taken as meant. A longer one may be right to 10 only.
_MEANT_DIGITS, _PRINTED = 8, 1e-10


def nearly_implied(rows: Constraints, given: Constraints) -> np.ndarray:
    """Marks those to leave out. `given` has the same rows in the caller's numbers."""
    long = _is_long(given.b)
    long[row_of_entries(given.A)[_is_long(given.A.data)]] = True
    implied, exact = np.zeros(len(long), bool), rows.only(rows.equal)
    if not (long[rows.equal].any() or exact.single.any()):
        return implied
    blurred = exact._replace(noise=np.maximum(exact.noise, long[rows.equal] * _PRINTED))
    hull = eliminate(blurred, ones := np.ones(rows.A.shape[1]))
    if hull.clashing.any():
        hull = eliminate(blurred, ones, exact.terms(hull.origin))
    implied[rows.equal] = ~hull.needed & ~hull.clashing
    if not implied.any() or exact.single.any():
        return implied
    # Rows that are exactly redundant do no harm, and a point that meets them is the better for it.
    return implied & (eliminate(exact, ones).needed.sum() > hull.needed.sum())


def _is_long(values: np.ndarray) -> np.ndarray:
    digits = values / 10 ** (np.floor(np.log10(np.abs(values))) + 1 - _MEANT_DIGITS)
    return np.abs(digits - np.round(digits)) > 1e-6
