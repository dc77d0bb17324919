"""The affine hull of equalities that fill in, by pivoted QR, where that is safe."""

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxjohn._rounding.constraints import CERTAIN, NOISE, Constraints, Hull, random_change

# A rank is beyond doubt if each row, and each pivot's column, keeps this share of its length.
_CLEAR = 1e-4
# Sizes count up to this factor, so that the noise of a large column is never taken for a pivot.
_WIDEST_SIZES = 1e4


def dense_hull(rows: Constraints, sizes: np.ndarray, terms: np.ndarray) -> Hull | None:
    """As `eliminate`, or None if the rank or a small entry needs its finer judgement.

    For the pivots' columns `P` and the others `F`, the pivots are `P^-1 (b - F x[free])`. QR is
    exact for columns that are each off by their own rounding, and such a change gives the noise.
    """
    A = rows.A.toarray()
    lengths = np.maximum(np.linalg.norm(A, axis=1), 1e-300)
    A, b, terms = A / lengths[:, None], rows.b / lengths, np.abs(terms) / lengths
    (n, d), noise = A.shape, rows.noise.max()
    triangle, order = scipy.linalg.qr(A.T, mode="r", pivoting=True)
    parts = np.abs(triangle.diagonal())
    rank = np.count_nonzero(parts > CERTAIN * noise)
    if not rank or parts[rank - 1] < _CLEAR:
        return None
    needed = np.isin(np.arange(n), order[:rank])
    M, weights = A[needed], (sizes / np.median(sizes)).clip(1 / _WIDEST_SIZES, _WIDEST_SIZES)
    Q, R, order = scipy.linalg.qr(M * weights, mode="economic", pivoting=True)
    R, (pivots, free) = R / weights[order], np.split(order, [rank])
    if (np.abs(R.diagonal()) <= _CLEAR * np.linalg.norm(M[:, pivots], axis=0)).any():
        return None
    inverse = scipy.linalg.solve_triangular(R[:, :rank], Q.T)
    basis, errors = np.zeros((d, d - rank)), np.zeros((d, d - rank), complex)
    basis[pivots] = -scipy.linalg.solve_triangular(R[:, :rank], R[:, rank:])
    basis[free] = np.eye(d - rank)
    spread = np.maximum(NOISE * np.abs(M).max(0), rows.noise[needed, None] * np.abs(M))
    errors[pivots] = -inverse @ (random_change(spread, np.random.default_rng(0)) @ basis)
    sure = np.abs(basis) > CERTAIN * np.abs(errors)
    basis *= sure
    if (np.abs(M @ basis) > CERTAIN * noise * (np.abs(M) @ np.abs(basis))).any():
        return None  # some entries are small and yet meant, as along a chain of decays

    origin = np.zeros(d)
    origin[pivots] = scipy.linalg.solve_triangular(R[:, :rank], Q.T @ b[needed])
    doubt = rows.noise * np.maximum(terms, np.abs(A) @ np.abs(origin))
    inherited = np.abs(A[:, pivots] @ inverse) @ doubt[needed]
    clashing = ~needed & (np.abs(A @ origin - b) > doubt + inherited)
    origin[pivots] *= np.abs(origin[pivots]) > NOISE * np.abs(inverse) @ np.abs(b[needed])
    basis, errors = map(scipy.sparse.csr_array, (basis, errors * sure))
    return Hull(origin, basis, errors, free, needed, clashing)
