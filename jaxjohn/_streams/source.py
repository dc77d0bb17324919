"""Read a source pass after pass, and notice when it is faulty or has changed.

A pass is compared with the first by its length and a checksum. The checksum is a sum of hashes, one
for a projection of each row, so it does not depend on the order of the rows.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxjohn._calls import cached_jit, limits, runtime, tables
from jaxjohn._calls.arrays import MatrixLike, refuse_graph
from jaxjohn._kernels.linalg import matmul
from jaxjohn._streams.blocks import Block, block_rows, checked, cut, lifted

Result = TypeVar("Result")
SourceLike = MatrixLike | Iterable[MatrixLike] | Callable[[], Iterable[MatrixLike]]


class Source:
    """An array to slice, a function that returns chunks, or an iterable of chunks.

    It is read as `dtype`, which by default follows from the first chunk's.
    """

    def __init__(self, source: Any, dtype: np.dtype | None = None) -> None:
        refuse_graph(source, "source")
        if isinstance(source, list | tuple) and source and np.ndim(source[0]) < 2:
            source = checked(source, "The source", None, dtype)
        self._source, self._sliced = source, hasattr(source, "shape")
        self._dtype, self._width = dtype, None
        self.columns: Any = None  # their labels, from the first chunk that is a DataFrame
        self._content: tuple[int, int] | None = None  # the first pass's length and checksum
        self.once, self.passes = isinstance(source, Iterator), 0
        self.bar: Any = None
        self.origin: np.ndarray | None = None  # of a stream of points
        self._settings = runtime.current_settings()
        self._blocks = self._read()
        first = next(self._blocks, None)
        if first is None:
            raise ValueError("The source is empty: it gave no rows.")
        self.first = first
        self.width, self.dtype = first.rows.shape[1], first.rows.dtype

    def reopened(self, dtype: np.dtype) -> "Source":
        """Return a new `Source` that reads this one's rows from the start, as `dtype`.

        The caller's code still makes the chunks under the caller's own JAX settings.
        """
        with runtime.settings(**self._settings):
            return Source(self._source, dtype)

    def read_as_points(self, origin: np.ndarray, width: int) -> None:
        """Treat the rows as points: subtract `origin`, and add a 1 if `width` is one more."""
        self.origin, self.width, self.dtype = origin, width, origin.dtype
        self.first = self._as_rows(self.first)

    def _as_rows(self, block: Block) -> Block:
        return block if self.origin is None else lifted(block, self.origin, self.width)

    def scan(self, work: Callable[[Block, Any], Result]) -> Iterator[tuple[Block, Result]]:
        """Make one pass, and yield each block with the result of `work(block, rows)`.

        `rows` are the block's rows on the device, or None if they are sparse. JAX returns before it
        has computed. So the next block is read and its work begun before a result is handed on, and
        the device and the host are busy at once.
        """

        def begun(block: Block) -> tuple[Block, tuple[Any, Any], Result]:
            rows = None if scipy.sparse.issparse(block.rows) else jax.device_put(block.rows)
            return block, checksum(block.rows if rows is None else rows), work(block, rows)

        blocks = map(self._as_rows, self._read() if self.passes else self._blocks)
        started = map(begun, blocks if self.passes else itertools.chain([self.first], blocks))
        self.passes += 1
        self._show_pass()
        length, total, following = 0, 0, next(started, None)
        while following is not None:
            (block, (part, finite), result), following = following, next(started, None)
            if not finite:
                row, chunk = block.first_nonfinite()
                raise ValueError(f"Row {row}, in chunk {chunk}, holds NaN or infinity.")
            yield block, result
            if self.bar is not None:
                self.bar.update(block.length)
            length, total = length + block.length, total + int(part)
        self._compare(length, total % 2**32)

    def show_gap(self, gap: Any) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(f"gap {float(gap):.1e}")

    def _show_pass(self) -> None:
        if self.bar is not None:
            known = self._source.shape if self._sliced else self._content
            self.bar.set_description(f"pass {self.passes}", refresh=False)
            self.bar.reset(known and known[0])

    def _read(self) -> Iterator[Block]:
        return cut(self._checked(self._chunks()), borrowed=not self._sliced)

    def _chunks(self) -> Iterator[Any]:
        """Yield the chunks. The caller's code makes them, under the caller's JAX settings."""
        with runtime.settings(**self._settings):
            chunks = iter(self._open())
        while True:
            with runtime.settings(**self._settings):
                following = list(itertools.islice(chunks, 1))
            if not following:
                return
            yield following.pop()

    def _open(self) -> Iterable[Any]:
        source = self._source
        if self._sliced:
            return _slices(source)
        chunks = source() if callable(source) else source
        if isinstance(chunks, str | bytes) or not isinstance(chunks, Iterable):
            raise TypeError(
                "source must have a shape and row slices, or be an iterable of chunks or a "
                f"function that returns one, got {type(chunks).__name__}."
            )
        return chunks

    def _checked(self, chunks: Iterable[Any]) -> Iterator[Any]:
        for number, chunk in enumerate(chunks):
            if self.columns is None:
                self.columns = tables.labels_of(chunk)[1]
            chunk = tables.aligned(chunk, f"chunk {number}", None, self.columns)
            chunk = checked(chunk, f"Chunk {number}", self._width, self._dtype)
            if chunk.shape[0]:
                self._width, self._dtype = chunk.shape[1], chunk.dtype
            yield chunk

    def _compare(self, length: int, total: int) -> None:
        """Raise if this pass's number of rows or checksum differs from the first pass's."""
        self._content = self._content or (length, total)
        if (length, total) != self._content:
            counts = f"{length} rows after {self._content[0]}"
            raise ValueError(
                f"The source changed between passes: pass {self.passes} gave "
                f"{'other values' if length == self._content[0] else counts}. "
                "Every pass must give the same rows, and a function must return a fresh iterator."
            )


def _slices(source: Any) -> Iterator[Any]:
    """Yield consecutive slices of an array or a file, each with the rows of one block."""
    if len(source.shape) != 2 or source.shape[1] == 0:
        raise ValueError(f"source must have shape (n, d) with d >= 1, got {source.shape}.")
    limits.check_shape((1, source.shape[1]), "source")
    rows = source.tocsr() if scipy.sparse.issparse(source) else source
    n, size = source.shape[0], block_rows(source.shape[1])
    for start in range(0, n, size):
        chunk = rows[start : min(start + size, n)]
        if isinstance(chunk, np.memmap):  # touching each page reads it now, not during the work
            chunk.ravel("K")[:: 4096 // chunk.itemsize].copy()
        yield chunk


def checksum(rows: Any) -> tuple[Any, Any]:
    """Return a checksum of dense or sparse `rows`, and whether all their entries are finite."""
    d = rows.shape[1]
    # The entries of this vector are so small that its product with a finite row cannot overflow.
    probe = ((2 + np.sin(np.arange(d))) / (4 * d)).astype(rows.dtype)
    if isinstance(rows, Array):
        return _on_device(rows, probe)
    return _hash(rows @ probe), np.isfinite(rows.data).all()


@cached_jit
def _on_device(rows: Array, probe: Array) -> tuple[Array, Array]:
    image = matmul(rows, probe)
    return _hash(image), jnp.isfinite(image).all()


def _hash(values: Any) -> Any:
    """Return the sum of a 32-bit hash of each value. Zeros, such as padding, add nothing."""
    width = 8 * values.dtype.itemsize
    bits = values.view(f"uint{width}")
    bits = (bits ^ (bits >> width // 2)).astype(np.uint32) * np.uint32(0x85EBCA6B)
    return (bits ^ (bits >> 15)).sum(dtype=np.uint32)
