"""From weights to the fronts of `Q`, and from the fronts of its inverse to scores.

The columns of a row all lie in the front that eliminates the first of them. Short rows are kept
as their pairs of non-zeros, which makes both maps one sparse product. Long rows are written out
over their front, where BLAS is quicker than pairs.

A row stands for `H`, the lower triangle of `a a'` with half its diagonal. So `a a' = H + H'`, and
`a' Z a = 2 sum(H * Z)`.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from jaxjohn._sparse.fronts import Fronts

_PIECE = 2**18  # pairs and entries of the buffer that are worked on at once, within the cache
_KEPT = 2**26  # pairs are kept between passes, in 0.75 GiB. The rest are made again in each.
_SHORT = 16  # a row with fewer non-zeros is never written out
_WORTH_A_BLOCK = 2**13  # pairs that cost as much as the Python calls for one block


class _Pairs(NamedTuple):
    """Short rows, stored as the products of their pairs of non-zeros."""

    rows: slice | np.ndarray
    entries: slice
    matrix: csr_array  # each row's `H`, on those entries of the buffer
    transposed: csc_array

    def add(self, buffer: np.ndarray, weights: np.ndarray) -> None:
        buffer[self.entries] += self.transposed @ weights

    def half_forms(self, buffer: np.ndarray) -> np.ndarray:
        return self.matrix @ buffer[self.entries]


class _Block(NamedTuple):
    """Long rows of one front, stored as a dense matrix."""

    rows: np.ndarray
    entries: slice
    matrix: np.ndarray  # the rows over the slots of the front that has those entries

    def add(self, buffer: np.ndarray, weights: np.ndarray) -> None:
        scaled = self.matrix * np.sqrt(weights)[:, None]
        gram = (scaled.T @ scaled).ravel()
        gram[:: self.matrix.shape[1] + 1] /= 2
        buffer[self.entries] += gram

    def half_forms(self, buffer: np.ndarray) -> np.ndarray:
        width = self.matrix.shape[1]
        lower = np.tril(buffer[self.entries].reshape(width, width))
        lower.flat[:: width + 1] /= 2
        return np.einsum("ij,ij->i", self.matrix @ lower, self.matrix)


class Products:
    """Sparse rows that can be summed into `Q`, and scored under its inverse.

    Attributes:
        cost: nanoseconds for one pass.
        terms: for each column, the longest chain of additions in one of its entries of `Q`.
    """

    def __init__(self, fronts: Fronts, rows: csr_array, front: np.ndarray) -> None:
        self.fronts, self.rows, self.front = fronts, rows, front
        lengths = np.diff(rows.indptr).astype(np.int64)
        pairs, long = lengths * (lengths + 1) >> 1, _long_rows(lengths, front, fronts.width)
        pairs[long] = 0
        short = np.delete(np.arange(len(front)), long)
        reach = (np.cumsum(pairs) + fronts.start[front])[short] // _PIECE
        self._pieces: list[tuple[Callable[..., _Pairs | _Block], np.ndarray]] = []
        self._pieces += [(_pairs, x) for x in _runs(short, reach)]
        for x in _runs(long, front[long]):
            # With fewer rows than its width, a block would mostly move the front about.
            width = fronts.width[front[x[0]]]
            parts = np.arange(len(x)) // max(width, _PIECE // width)
            self._pieces += [(_block, y) for y in _runs(x, parts)]
        self._kept: list[_Pairs | _Block] = []

        # A pair takes 1 ns, a multiply-add of BLAS 0.03 ns, and a row's vectors 10 ns.
        self.cost = (
            pairs.sum() + 0.03 * np.square(fronts.width[front[long]]).sum() + 10 * len(front)
        )
        # Each piece sums its own rows first.
        chain = max(len(x) for _, x in self._pieces) + len(self._pieces)
        in_slots = np.bincount(rows.indices, minlength=len(fronts.column))
        self.terms = np.minimum(np.bincount(fronts.column, in_slots), chain)

    def __len__(self) -> int:
        return len(self.front)

    def take(self, index: np.ndarray) -> "Products":
        """Return the `Products` of the rows at `index`, which must be in rising order."""
        if len(index) == len(self):
            return self
        return Products(self.fronts, self.rows[index], self.front[index])

    def half_gram(self, weights: np.ndarray) -> np.ndarray:
        """Return a buffer whose fronts add up to `A' diag(weights) A`, with half its diagonal."""
        buffer = np.zeros(self.fronts.size)
        for piece in self._each():
            piece.add(buffer, weights[piece.rows])
        return buffer

    def forms(self, buffer: np.ndarray) -> np.ndarray:
        """Return `a' Z a` for each row, where each front of the buffer holds its entries of `Z`."""
        values = np.empty(len(self))
        for piece in self._each():
            values[piece.rows] = 2 * piece.half_forms(buffer)
        return values

    def _each(self) -> Iterator[_Pairs | _Block]:
        yield from self._kept
        size = sum(piece.matrix.size for piece in self._kept)
        for make, index in self._pieces[len(self._kept) :]:
            piece = make(self.fronts, self.rows[index], self.front[index[[0, -1]]], index)
            if (size := size + piece.matrix.size) <= _KEPT:
                self._kept.append(piece)
            yield piece


def locate(A: csr_array) -> tuple[Products, np.ndarray]:
    """Analyse a matrix with no empty row or column. Also returns the order of its rows."""
    fronts = Fronts(A)
    rows = csr_array((A.data, fronts.number.astype(A.indices.dtype)[A.indices], A.indptr), A.shape)
    if len(fronts.width) == 1 and (fronts.number == np.arange(fronts.d)).all():
        return Products(fronts, rows, np.zeros(A.shape[0], int)), np.arange(A.shape[0])
    front = fronts.owner[np.minimum.reduceat(rows.indices, rows.indptr[:-1])]
    order = np.argsort(front, kind="stable")
    rows, front = rows[order], front[order]
    rows.sort_indices()
    slots = fronts.slots(np.repeat(front, np.diff(rows.indptr)), rows.indices)
    shape = len(front), len(fronts.column)
    rows = csr_array((rows.data, slots.astype(_index_type(shape[1])), rows.indptr), shape)
    return Products(fronts, rows, front), order


def _long_rows(lengths: np.ndarray, front: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return the indices of the rows that are better stored as dense blocks than as pairs.

    For a front of width m, a block is faster from m / 6 non-zeros in a row, and takes far less
    memory from `4 sqrt(m)`.
    """
    long = np.flatnonzero(lengths >= _SHORT)
    long = long[lengths[long] > np.minimum(widths / 6, 4 * np.sqrt(widths))[front[long]]]
    saved = np.bincount(front[long], lengths[long] ** 2 / 2, len(widths))
    return long[saved[front[long]] >= _WORTH_A_BLOCK]


def _pairs(fronts: Fronts, rows: csr_array, ends: np.ndarray, index: np.ndarray) -> _Pairs:
    """Multiply each non-zero of the rows with itself and its `partners`, the earlier ones."""
    entries = fronts.entries(*ends)
    size = entries.stop - entries.start
    row_start = np.repeat(rows.indptr[:-1], np.diff(rows.indptr))
    counts = np.arange(1, rows.nnz + 1) - row_start
    offsets = np.r_[0, np.cumsum(counts)]
    partners = np.arange(offsets[-1]) - np.repeat(offsets[:-1] - row_start, counts)
    integer = _index_type(max(size, len(partners)))
    places = np.repeat((fronts.line[rows.indices] - entries.start).astype(integer), counts)
    places += fronts.place[rows.indices].astype(integer)[partners]
    values = np.repeat(rows.data, counts)
    values *= rows.data[partners]
    values[offsets[1:] - 1] /= 2
    matrix = csr_array((values, places, offsets[rows.indptr].astype(integer)), (len(index), size))
    unbroken = index[-1] - index[0] < len(index)
    return _Pairs(slice(index[0], index[-1] + 1) if unbroken else index, entries, matrix, matrix.T)


def _block(fronts: Fronts, rows: csr_array, ends: np.ndarray, index: np.ndarray) -> _Block:
    parts = rows.data, fronts.place[rows.indices], rows.indptr
    matrix = csr_array(parts, (len(index), fronts.width[ends[0]])).toarray()
    return _Block(index, fronts.entries(*ends), matrix)


def _index_type(largest: int) -> type:
    return np.int32 if largest < 2**31 else np.int64


def _runs(index: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Split `index` wherever its label changes."""
    bounds = [0, *np.flatnonzero(labels[1:] != labels[:-1]) + 1, len(index)]
    return [index[a:b] for a, b in itertools.pairwise(bounds) if b > a]
