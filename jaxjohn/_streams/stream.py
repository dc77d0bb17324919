"""The John ellipsoid of rows that do not fit in memory."""

from typing import Any

from jax import Array

from jaxjohn._calls import Certified, Options, field, narrowing, result_class
from jaxjohn._core.method import Method
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.answer import Answer
from jaxjohn._streams.driver import run_stream
from jaxjohn._working_set.method import or_default


@result_class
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
    source: Any,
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
        key, eps: as for `solve`.
        method: `WorkingSet()` by default, or `FixedPoint()` for the paper's streaming algorithm.
        progress: whether to show the pass and the gap in a tqdm bar.

    Returns:
        A `StreamSolution`. One that did not converge also warns.

    Raises:
        ValueError: if the source is empty, changes between passes, or has a faulty chunk.

    >>> solution = solve_stream(lambda: iter([[[-1, 1]], [[-1, -1], [1, -1], [2, 2]]]))
    >>> solution.Q.round(2).tolist()
    [[5.0, 3.0], [3.0, 5.0]]
    """
    return run_stream(
        "solve_stream", _solution, source, Options(or_default(method), key, eps), progress
    )


def _solution(x: Answer, passes: Any, _: None) -> StreamSolution:
    inscribed, enclosing = x.ellipsoids()
    return StreamSolution(x.Q, inscribed, enclosing, x.gap, x.rank, passes, x.steps, x.status)
