"""Check chunks of any size, and cut them into blocks of one size so that nothing recompiles.

A stream of points is also turned into rows here, shifted and lifted as a `Cloud` is in memory.
"""

import bisect
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxjohn._calls import Digits, Given
from jaxjohn._calls.arrays import check_range, real_matrix
from jaxjohn._calls.call import Call
from jaxjohn._calls.limits import check_shape
from jaxjohn._calls.padding import aligned
from jaxjohn._kernels.clouds import Cloud, Rows

_BLOCK_ENTRIES = 2**23
_FEWEST_ROWS = 1024


class Block(NamedTuple):
    """Consecutive rows, dense or CSR, padded with zero rows."""

    rows: Any
    start: int
    length: int  # without the padding
    chunks: list[tuple[int, int]]  # the first row and the number of each chunk that it draws on

    def dense(self, indices: Any = slice(None)) -> np.ndarray:
        rows = self.rows[indices]
        return rows.toarray() if scipy.sparse.issparse(rows) else rows

    def first_nonfinite(self) -> tuple[int, int]:
        """Return the stream's first row in this block with NaN or infinity, and its chunk."""
        row = self.start + int(np.isfinite(self.dense()).all(1).argmin())
        return row, self.chunks[bisect.bisect(self.chunks, row, key=lambda c: c[0]) - 1][1]


def block_rows(d: int) -> int:
    """Return the number of rows in a block of `d` columns.

    It is a power of two, so the blocks of an aligned array are aligned too.
    """
    return max(_FEWEST_ROWS, 1 << (_BLOCK_ENTRIES // d).bit_length() - 1)


def checked(chunk: Any, name: str, width: int | None, dtype: np.dtype | None) -> Any:
    """Return `chunk` as a NumPy array or a CSR matrix, after checking its shape and range.

    If `width` is given, the chunk must have that many columns. It is converted to `dtype`, or else
    to the dtype that a plain call on it would compute in.
    """
    chunk = real_matrix(chunk, name)
    if chunk.ndim != 2 or chunk.shape[1] == 0 or width not in (None, chunk.shape[1]):
        raise ValueError(f"{name} must have shape (rows, {width or 'd'}), got {chunk.shape}.")
    check_shape((1, chunk.shape[1]), name)
    chunk = scipy.sparse.csr_array(chunk) if scipy.sparse.issparse(chunk) else chunk
    first = Given(np.empty((1, 1), chunk.dtype), Digits.SET)
    dtype = Call([first]).dtype if dtype is None else dtype
    try:
        with np.errstate(over="raise", under="raise"):
            return chunk.astype(dtype, copy=False)
    except FloatingPointError:
        sizes = abs(chunk).max(axis=0)
        sizes = sizes.toarray() if scipy.sparse.issparse(sizes) else sizes
        check_range(sizes.reshape(1, -1), dtype, name)
        return chunk.astype(dtype)


def cut(chunks: Iterable[Any], borrowed: bool) -> Iterator[Block]:
    """Yield the rows of the checked `chunks` as blocks of one size.

    `borrowed` says that the source may overwrite a chunk once the next is read, so it is copied.
    """
    pieces: list[Any] = []
    origins: list[tuple[int, int]] = []
    start = filled = size = 0
    for number, chunk in enumerate(chunks):
        size, taken = block_rows(chunk.shape[1]), 0
        while taken < chunk.shape[0]:
            whole = not taken and chunk.shape[0] <= size - filled  # slicing would copy a CSR
            piece = chunk if whole else chunk[taken : taken + size - filled]
            pieces.append(piece.copy() if borrowed else piece)
            origins.append((start + filled, number))
            taken, filled = taken + piece.shape[0], filled + piece.shape[0]
            if filled == size:
                yield Block(_joined(pieces, 0), start, size, origins)
                pieces, origins, start, filled = [], [], start + size, 0
    if filled:
        # A short stream gets a short block.
        size = size if start else max(_FEWEST_ROWS, 1 << (filled - 1).bit_length())
        yield Block(_joined(pieces, size - filled), start, filled, origins)


def _joined(pieces: list[Any], padding: int) -> Any:
    """Stack dense or sparse `pieces` into one matrix, and add `padding` rows of zeros."""
    if len(pieces) == 1 and not padding:
        return pieces[0]
    shape, dtype = (padding, pieces[0].shape[1]), pieces[0].dtype
    if not any(map(scipy.sparse.issparse, pieces)):
        return np.concatenate([*pieces, np.zeros(shape, dtype)])
    parts = [*map(scipy.sparse.csr_array, pieces), scipy.sparse.csr_array(shape, dtype=dtype)]
    return scipy.sparse.vstack(parts, format="csr")


def lifted(block: Block, origin: np.ndarray, width: int) -> Block:
    """Return the block's points `x` as rows `x - origin`, after a 1 if `width` has room for it.

    Padding stays zero. Sparse rows stay sparse, unless they have to be shifted.
    """
    size, d = block.rows.shape
    live = np.arange(size)[:, None] < block.length
    if scipy.sparse.issparse(block.rows) and not origin.any():
        ones = scipy.sparse.csr_array(live[:, : width - d])
        return block._replace(rows=scipy.sparse.hstack([ones, block.rows], "csr", origin.dtype))
    rows = aligned((size, width), origin.dtype)  # so that JAX makes no second copy
    np.subtract(block.dense(), origin, out=rows[:, width - d :])
    rows[:, : width - d], rows[block.length :] = 1, 0
    return block._replace(rows=rows)


def as_cloud(rows: Array, origin: Array | None) -> Rows:
    """Wrap shifted `rows` in a `Cloud` that knows their `origin`, if they have one.

    The points were rounded at the size of the origin. The solver needs that size to decide what is
    flat, and to choose the margin.
    """
    if origin is None:
        return rows
    extra = rows.shape[1] - len(origin)
    return Cloud(rows[:, extra:] + origin, origin, jnp.any(rows != 0, 1), bool(extra))
