"""The smallest ellipsoid around points that do not fit in memory."""

from typing import Any

from jax import Array

from jaxjohn._calls import Certified, Options, field, kept_jit, narrowing, result_class
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.answer import Answer
from jaxjohn._john.enclosing import centred, unlifted
from jaxjohn._kernels.clouds import Cloud
from jaxjohn._streams.driver import run_stream
from jaxjohn._working_set.method import DEFAULT_METHOD


@result_class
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
    source: Any,
    key: Array | None = None,
    *,
    eps: float | None = None,
    center: Any = None,
    progress: bool = False,
) -> EnclosingStreamSolution:
    """`enclosing_ellipsoid` for points that are read a block at a time. It cannot be traced.

    Args:
        source, progress: as for `solve_stream`. Every row is a point, even one of zeros.
        key, eps, center: as for `enclosing_ellipsoid`.

    Returns:
        An `EnclosingStreamSolution`. One that did not converge also warns.

    Raises:
        ValueError: if the source is empty, changes between passes, or has a faulty chunk.

    >>> result = enclose_stream(lambda: iter([[[-1, 1]], [[-1, -1], [1, -1], [2, 2]]]))
    >>> result.ellipsoid.center.round(3).tolist()
    [0.5, 0.5]
    """
    options = Options(DEFAULT_METHOD, key, eps, lifted=center is None)
    return run_stream("enclose_stream", _solution, source, options, progress, center)


@kept_jit
def _solution(answer: Answer, passes: Array, origin: Array) -> EnclosingStreamSolution:
    if len(answer.origin) > len(origin):
        x = unlifted(answer, origin)
    else:
        x = centred(answer, Cloud(answer.outer[:0], origin, None, lifted=False))
    return EnclosingStreamSolution(x.ellipsoid, x.gap, x.rank, passes, x.steps, x.status)
