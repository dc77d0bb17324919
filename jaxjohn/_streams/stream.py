"""The two functions for rows or points that do not fit in memory, and their results."""

from __future__ import annotations

from typing import Any

from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Options, cached_jit, field, narrowing
from jaxjohn._core.method import Method
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.answer import Answer
from jaxjohn._john.enclosing import centred, unlifted
from jaxjohn._kernels.clouds import Cloud
from jaxjohn._streams.driver import run_stream
from jaxjohn._streams.source import SourceLike
from jaxjohn._working_set.method import DEFAULT_METHOD, or_default


class StreamSolution(Certified):
    """The result of `solve_stream`: a `Solution` without the n weights.

    Attributes:
        Q, inscribed, enclosing, gap, rank, steps, status: as in `Solution`.
        passes: how many times the source was read.
    """

    _arguments = "eps method"

    Q: Array = field(narrowing.gram)
    inscribed: Ellipsoid = field(narrowing.inside_slabs)
    enclosing: Ellipsoid = field(narrowing.around)
    gap: Array = field(narrowing.gap)
    rank: Array = field(shown=True, rank=True)
    passes: Array = field(shown=True)
    steps: Array
    status: Array


def solve_stream(
    source: SourceLike,
    key: Array | None = None,
    *,
    eps: float | None = None,
    method: Method | None = None,
    progress: bool = False,
) -> StreamSolution:
    """`solve` for rows that are read a block at a time. It runs outside `jit`, `vmap` and `grad`.

    Its ellipsoids are centred at the origin. For one around points, use `enclose_stream`.

    Args:
        source: anything with a `shape` and row slices, such as a memory map, an HDF5 or zarr
            array or a SciPy sparse matrix; or a list of chunks, or a function that returns a
            fresh iterator of them. A plain iterator is read once, and proves only a loose gap.
            Each chunk has a shape (any, d).
        key: a PRNG key for the starting sample. Without one the sample is fixed.
        eps: the gap to reach: by default 1e-4, or 1e-6 for float64 with x64 on.
        method: `WorkingSet()` by default, or `FixedPoint()` for the paper's streaming algorithm.
        progress: whether to show the pass and the gap in a tqdm bar.

    Returns:
        A `StreamSolution`, with `Q` of shape (d, d) and both ellipsoids. One that did not converge
        also warns.

    Raises:
        ValueError: if the source is empty, changes between passes, or has a faulty chunk.

    >>> import jaxjohn
    >>> chunks = [[[-1, 1]], [[-1, -1], [1, -1], [2, 2]]]
    >>> jaxjohn.solve_stream(lambda: iter(chunks)).Q.round(2).tolist()
    [[5.0, 3.0], [3.0, 5.0]]
    """
    options = Options(or_default(method), key, eps)
    return run_stream("solve_stream", _solution, source, options, progress)


def _solution(x: Answer, passes: Any, _: None) -> StreamSolution:
    inscribed, enclosing = x.ellipsoids()
    return StreamSolution(x.Q, inscribed, enclosing, x.gap, x.rank, passes, x.steps, x.status)


class EnclosingStreamSolution(Certified):
    """The result of `enclose_stream`: an `EnclosingSolution` without the n weights.

    Attributes:
        ellipsoid, gap, rank, steps, status: as in `EnclosingSolution`.
        passes: how many times the source was read.
    """

    _arguments = "eps"

    ellipsoid: Ellipsoid = field(narrowing.around)
    gap: Array = field(narrowing.gap)
    rank: Array = field(shown=True, rank=True)
    passes: Array = field(shown=True)
    steps: Array
    status: Array


def enclose_stream(
    source: SourceLike,
    key: Array | None = None,
    *,
    eps: float | None = None,
    center: ArrayLike | None = None,
    progress: bool = False,
) -> EnclosingStreamSolution:
    """`enclosing_ellipsoid` for points that are read a block at a time. It cannot be traced.

    Args:
        source: an array of shape (n, d) on disk, or chunks of shape (any, d), as for
            `solve_stream`. Every row is a point, even one of zeros.
        key: a PRNG key for the starting sample. Without one the sample is fixed.
        eps: the gap to reach: by default 1e-4, or 1e-6 for float64 with x64 on.
        center: a centre of shape (d,) to keep. By default the best one is found.
        progress: whether to show the pass and the gap in a tqdm bar.

    Returns:
        An `EnclosingStreamSolution`. One that did not converge also warns.

    Raises:
        ValueError: if the source is empty, changes between passes, or has a faulty chunk.

    >>> import jaxjohn
    >>> chunks = [[[-1, 1]], [[-1, -1], [1, -1], [2, 2]]]
    >>> print(jaxjohn.enclose_stream(lambda: iter(chunks)).ellipsoid.center.round(2))
    [0.5 0.5]
    """
    options = Options(DEFAULT_METHOD, key, eps, lifted=center is None)
    return run_stream("enclose_stream", _enclosing_solution, source, options, progress, center)


@cached_jit
def _enclosing_solution(answer: Answer, passes: Array, origin: Array) -> EnclosingStreamSolution:
    if len(answer.origin) > len(origin):
        x = unlifted(answer, origin)
    else:
        x = centred(answer, Cloud(answer.outer[:0], origin, None, lifted=False))
    return EnclosingStreamSolution(x.ellipsoid, x.gap, x.rank, passes, x.steps, x.status)
