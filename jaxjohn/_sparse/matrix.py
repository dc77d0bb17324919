"""Check the caller's matrix, and bring it into the one form that the rest of this folder reads."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxjohn._calls import arguments, limits
from jaxjohn._calls.arrays import real_matrix
from jaxjohn._sparse.network import as_network
from jaxjohn._sparse.products import Products, locate
from jaxjohn._sparse.scores import Rows

# For each row and column, even an empty one: its pointer, its weight and a few masks.
_BYTES_PER_LINE = 32


class Analysis(NamedTuple):
    """A sparse matrix as the solver reads it, and the maps back to the caller's."""

    rows: Rows
    products: Products  # `rows`, even if they are a network
    origin: np.ndarray  # the caller's index of each of these rows
    change: csr_array  # takes a row from the caller's columns and units to those of the fronts


def canonical(value: Any, user: str) -> csr_array:
    """Return `value` as a new CSR array in float64, with no duplicates or stored zeros.

    Duplicates are summed, as in `toarray`. `user` names the public function in error messages.
    """
    arguments.require_plain(user, "factorises a sparse matrix", value)
    if len(shape := getattr(value, "shape", ())) == 2:  # before anything is read or copied
        limits.check_shape(shape, "A", square=False)
        limits.reserve(_BYTES_PER_LINE * sum(shape))
    A = real_matrix(value, "A")
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must have shape (n, d) with n, d >= 1, got {A.shape}.")
    with np.errstate(over="ignore"):
        A = A.copy() if scipy.sparse.issparse(A) else csr_array(A.astype(float))
        if hasattr(A, "check_format"):  # SciPy's compiled code trusts the indices
            A.check_format()
        A = csr_array(A)
        A.sum_duplicates()
        A.data = A.data.astype(float, copy=False)
    A.eliminate_zeros()
    return A


def analyse(A: csr_array) -> Analysis:
    """Drop empty rows and columns, scale the columns, and lay out the sparse factor.

    Each column's largest entry is brought into [1/2, 1). Scaling by powers of two is exact, changes
    no score, and keeps every square within range.
    """
    peaks = np.zeros(A.shape[1])
    np.maximum.at(peaks, A.indices, abs(A.data))
    filled, used = np.flatnonzero(np.diff(A.indptr)), np.flatnonzero(peaks)
    columns = np.cumsum(peaks > 0, dtype=A.indices.dtype) - 1
    exponents, pointers = -np.frexp(peaks)[1], np.append(A.indptr[filled], A.indptr[-1])
    values = np.ldexp(A.data, exponents[A.indices])
    packed = csr_array((values, columns[A.indices], pointers), (len(filled), len(used)))
    rows: Rows
    if recognised := as_network(packed):
        rows, products, order, change = recognised
    else:
        products, order = locate(packed)
        rows, change = products, scipy.sparse.eye_array(len(used))
    change = change.tocoo()
    places = used[change.row], rows.fronts.number[change.col]
    factors = np.ldexp(change.data, exponents[places[0]])
    change = csr_array((factors, places), (len(peaks), rows.fronts.d))
    return Analysis(rows, products, filled[order], change)
