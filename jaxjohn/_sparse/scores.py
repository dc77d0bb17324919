"""Scores `a' Q^-1 a` of sparse rows, as upper bounds that include their own rounding error.

Rounding makes the computed factor that of `Q + E`. If the entries of a column are sums of m terms,
each errs by about `sqrt(m)` roundoffs of `sqrt(Q_ii Q_jj)`, and up to m of them add up to a norm
of m roundoffs. So `E <= S` as quadratic forms, for the diagonal `S_jj = m_j u Q_jj`. The factor of
`Q - S` then belongs to a matrix below `Q`, and its scores are above the true ones. If that factor
does not exist, the normal equations cannot tell `Q` from a singular matrix.

Reference: S. M. Rump, Verification of positive definiteness, BIT 46, 2006.
"""

from typing import NamedTuple

import numpy as np

from jaxjohn._sparse import cholesky
from jaxjohn._sparse.cholesky import FIXED_ROUNDINGS, ROUNDOFF, Inverse
from jaxjohn._sparse.network import Network
from jaxjohn._sparse.products import Products

Rows = Products | Network

TOO_THIN = (
    "The normal equations square the condition number of A, so they cannot resolve columns that "
    "are nearly dependent, as dependent ones are after rounding to float32 or to a few digits. "
    "Only a network is free of that, if its rows span under 200 orders."
)
# On the diagonal, this removes a column exactly: those of the scaled `Q` are below 2^32.
_REMOVED = 2.0**100


class Factor(NamedTuple):
    buffer: np.ndarray
    roots: np.ndarray  # the diagonal of the Cholesky factor


def noise(rows: Products) -> np.ndarray:
    """Return each column's bound on the factor's relative rounding error, `S_jj / Q_jj`."""
    return ROUNDOFF * (rows.terms + rows.fronts.updates + FIXED_ROUNDINGS)


def factor(
    rows: Products, weights: np.ndarray, kept: np.ndarray, shift: np.ndarray
) -> Factor | None:
    """Factorise `Q + shift * diag(Q)` on the `kept` columns. Return None if it is not definite."""
    fronts, buffer = rows.fronts, rows.half_gram(weights)
    half = np.bincount(fronts.column, buffer[fronts.diagonal])
    buffer[fronts.diagonal[fronts.pivots]] += np.where(kept, half + 2 * shift * half, _REMOVED)
    try:
        roots = cholesky.factorise(fronts, buffer)
    except np.linalg.LinAlgError:
        return None
    return Factor(buffer, roots) if np.isfinite(roots).all() else None


def inverse(rows: Rows, weights: np.ndarray, kept: np.ndarray, side: int = 1) -> Inverse | None:
    """Return the entries of `Q^-1` within the fronts, or None if `Q` appears singular.

    `side` is 1 for a matrix whose forms are upper bounds, and 0 for the best estimate.
    """
    if isinstance(rows, Network):
        return rows.inverse(weights, side)
    if (found := factor(rows, weights, kept, -side * noise(rows))) is None:
        return None
    cholesky.invert(rows.fronts, found.buffer, side)
    return Inverse(found.buffer, 2 * np.log(found.roots[kept]).sum())
