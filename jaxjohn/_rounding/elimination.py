"""Solve equalities for some variables in terms of the others, by Gauss-Jordan elimination.

An orthonormal basis would spread the rounding of the largest variable over all. Here each row is
solved for its largest term, so a small variable depends on small ones only, and a fixed one on
none.

That needs to know when a difference is zero. Beside each entry runs its derivative along a random
relative change of the input, and an entry that is smaller than this has no correct digit (Vignes's
stochastic arithmetic). The derivative is complex, since two samples are seldom both small.

If the equalities fill in, elimination is slow, and `dense_hull` tries a pivoted QR.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxjohn._rounding.constraints import CERTAIN, NOISE, Constraints, Hull, random_change

_STEP_NOISE = NOISE / CERTAIN
# Updating an entry here takes about as long as this many multiplications in a pivoted QR. Below the
# second figure, which is some hundredths of a second, the choice does not matter.
_UPDATE_COST, _FEW_UPDATES = 200, 2**20
# A rank is beyond doubt if each row, and each pivot's column, keeps this share of its length.
_CLEAR = 1e-4
# Sizes count up to this factor, so that the noise of a large column is never taken for a pivot.
_WIDEST_SIZES = 1e4


class _Tableau:
    """The matrix `[A, b]` under elimination, with an estimate of each entry's error."""

    def __init__(self, rows: Constraints, terms: np.ndarray) -> None:
        (n, d), entries, self.rng = rows.A.shape, rows.A.tocoo(), np.random.default_rng(0)
        self.values, self.errors = np.zeros((n, d + 1)), np.zeros((n, d + 1), complex)
        self.values[entries.coords], self.values[:, d] = entries.data, rows.b
        self.errors[entries.coords] = self._change(entries.data * rows.noise[entries.row])
        self.errors[:, d] = self._change(terms * rows.noise * np.where(rows.single, CERTAIN, 1))
        self.held = np.zeros((d, n), bool)  # by columns, which would be slow to read from `values`
        self.held[entries.col, entries.row] = True
        self.counts, self.updates = np.diff(rows.A.indptr), 0

    def _change(self, sizes: np.ndarray) -> np.ndarray:
        return random_change(sizes, self.rng)

    def certain(self, row: int) -> np.ndarray:
        """Zero the entries of `row` that may be noise, and return the columns of the others."""
        columns = np.flatnonzero(self.values[row, :-1] != 0)
        lost = np.abs(self.values[row, columns]) <= CERTAIN * np.abs(self.errors[row, columns])
        self.values[row, columns[lost]] = self.errors[row, columns[lost]] = 0
        self.held[columns[lost], row], self.counts[row] = False, (~lost).sum()
        return columns[~lost]

    def pivot(self, row: int, column: int, columns: np.ndarray) -> None:
        """Eliminate `column` from all rows but `row`, whose non-zeros are in `columns`."""
        values, errors, columns = self.values, self.errors, np.append(columns, -1)
        top = values[row, columns] / values[row, column]
        top_error = (errors[row, columns] - top * errors[row, column]) / values[row, column]
        top_error = (top_error + self._change(NOISE * top)) * (columns != column)
        values[row, columns], errors[row, columns] = top, top_error

        others = np.flatnonzero(self.held[column])
        others = others[others != row, None]
        old, left = values[others, columns], values[others, column]
        error = errors[others, columns] - errors[others, column] * top - left * top_error
        new = old - (product := left * top)
        # The step's own rounding stays behind when a later step takes the same product away.
        turns = self._change(np.ones(len(others)))[:, None] * self._change(np.ones(len(top)))
        error += _STEP_NOISE * (np.abs(product) + np.abs(new)) * turns
        kept = np.abs(new) > np.abs(error) + NOISE * np.abs(old)
        error[:, :-1] *= kept[:, :-1]  # a side that is zero is still as uncertain
        values[others, columns], errors[others, columns] = np.where(kept, new, 0), error
        self.updates += new.size
        self.held[columns[:-1], others] = kept[:, :-1]
        self.counts[others[:, 0]] += kept[:, :-1].sum(1) - (old[:, :-1] != 0).sum(1)


def eliminate(rows: Constraints, sizes: np.ndarray, terms: np.ndarray | None = None) -> Hull:
    """Return the affine hull in which all `rows` hold as equalities.

    `sizes` says about how far each variable varies, which guides the pivots. The right sides are
    taken to be rounded sums, whose terms have the sizes `terms`.
    """
    (n, d), terms = rows.A.shape, rows.b if terms is None else terms
    tableau, pivots = _Tableau(rows, terms), np.full(n, -1)
    budget = max(n * d * min(n, d) / _UPDATE_COST, _FEW_UPDATES)
    while (waiting := np.flatnonzero((tableau.counts > 0) & (pivots < 0))).size:
        if tableau.updates > budget:
            if hull := dense_hull(rows, sizes, terms):
                return hull
            budget = np.inf
        row = waiting[tableau.counts[waiting].argmin()]  # the shortest makes the least fill
        if (columns := tableau.certain(row)).size:
            pivots[row] = columns[np.argmax(np.abs(tableau.values[row, columns]) * sizes[columns])]
            tableau.pivot(row, pivots[row], columns)

    needed, origin, free = pivots >= 0, np.zeros(d), np.setdiff1d(np.arange(d), pivots)
    sides, unit = tableau.values[:, d], np.arange(len(free))
    origin[pivots[needed]] = sides[needed]
    places, owners = np.nonzero(tableau.held[free])
    values, errors = (x[owners, free[places]] for x in (tableau.values, tableau.errors))
    sure = np.abs(values) > CERTAIN * np.abs(errors)
    at = np.r_[pivots[owners[sure]], free], np.r_[places[sure], unit]
    basis = scipy.sparse.csr_array((np.r_[-values[sure], unit * 0 + 1], at), (d, len(free)))
    noise = scipy.sparse.csr_array((np.r_[-errors[sure], unit * 0], at), (d, len(free)))
    clashing = ~needed & (np.abs(sides) > np.abs(tableau.errors[:, d]))
    return Hull(origin, basis, noise, free, needed, clashing)


def dense_hull(rows: Constraints, sizes: np.ndarray, terms: np.ndarray) -> Hull | None:
    """Return the hull of `eliminate` by a pivoted QR, or None if QR cannot judge it safely.

    It cannot if the rank is in doubt, or if small entries matter. For the pivots' columns `P` and
    the others `F`, the pivots are `P^-1 (b - F x[free])`. QR is exact for columns that are each off
    by their own rounding, and such a change gives the noise.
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
