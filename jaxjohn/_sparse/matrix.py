"""Check the caller's matrix, and bring it into the one form that the rest of this folder reads."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxjohn._calls import arguments, limits
from jaxjohn._calls.arrays import real_matrix
from jaxjohn._sparse.products import Products, locate

# For each row and column, even an empty one: its pointer, its weight and a few masks.
_BYTES_PER_LINE = 32


class Analysis(NamedTuple):
    rows: Products
    origin: np.ndarray  # the caller's index of each of these rows


def canonical(value: Any, user: str) -> csr_array:
    """A copy in float64, with no duplicates or stored zeros. It means what `toarray` gives."""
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
    """Without empty rows and columns, and with each column's largest entry in [1/2, 1).

    Scaling by powers of two is exact, changes no score, and keeps every square within range.
    """
    peaks = np.zeros(A.shape[1])
    np.maximum.at(peaks, A.indices, abs(A.data))
    values = np.ldexp(A.data, -np.frexp(peaks)[1][A.indices])
    columns = np.cumsum(peaks > 0, dtype=A.indices.dtype) - 1
    filled = np.flatnonzero(np.diff(A.indptr))
    pointers = np.append(A.indptr[filled], A.indptr[-1])
    rows, order = locate(
        csr_array((values, columns[A.indices], pointers), (len(filled), columns[-1] + 1))
    )
    return Analysis(rows, filled[order])
