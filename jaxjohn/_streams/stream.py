"""The John ellipsoid of rows that do not fit in memory."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core import loop
from jaxjohn._core.method import Method
from jaxjohn._core.status import Certified, describe, warn_unless_converged
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john import inputs
from jaxjohn._kernels.selection import seed_from
from jaxjohn._streams.coreset import solve_in_one_pass
from jaxjohn._streams.forms import conclude
from jaxjohn._streams.pool import solve_by_pool
from jaxjohn._streams.quadratics import solve_by_quadratics
from jaxjohn._streams.source import Source
from jaxjohn._working_set.method import WorkingSet
from jaxjohn.paper._fixed_point import FixedPoint


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StreamSolution(Certified):
    """The result of `solve_stream`: a `Solution` without the n weights.

    Attributes:
        Q, inscribed, enclosing, gap, rank, steps, status: as in `Solution`.
        passes: how many times the source was read.
    """

    Q: Array
    inscribed: Ellipsoid
    enclosing: Ellipsoid
    gap: Array
    rank: Array
    passes: Array
    steps: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, rank=self.rank, passes=self.passes)


def solve_stream(
    source: Any,
    key: Array | None = None,
    *,
    eps: float | None = None,
    method: Method | None = None,
    progress: bool = False,
) -> StreamSolution:
    """`solve` for rows that are read a block at a time. It runs outside `jit`, `vmap` and `grad`.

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
    if any(isinstance(x, jax.core.Tracer) for x in (source, key, eps, jnp.zeros(()))):
        raise TypeError("solve_stream reads its source on the host, so it cannot be traced.")
    stream = Source(source)
    like = inputs.matrix(stream.first.dense(slice(1)), "source")
    algorithm = _algorithm(method, stream.once)
    method, key, tolerance = inputs.settings(method, key, eps, like)
    limits = loop.Limits(tolerance, method.max_steps, loop.precision_floor(like))
    with _progress_bar() if progress else contextlib.nullcontext() as stream.bar:
        answer = conclude(algorithm(stream, seed_from(key), limits))
    solution = StreamSolution(
        Q=answer.Q,
        inscribed=Ellipsoid(answer.origin, answer.inner),
        enclosing=Ellipsoid(answer.origin, answer.outer),
        gap=answer.gap,
        rank=answer.rank,
        passes=jnp.int32(stream.passes),
        steps=answer.steps,
        status=answer.status,
    )
    warn_unless_converged(solution)
    return solution


def _algorithm(method: Any, once: bool) -> Callable[[Source, Array, loop.Limits], loop.Outcome]:
    if not isinstance(method, Method) or isinstance(method, WorkingSet):
        return solve_in_one_pass if once else solve_by_pool
    if not isinstance(method, FixedPoint) or method.sketch_width:
        raise ValueError(
            f"A stream takes WorkingSet() or an unsketched FixedPoint(), got {method}."
        )
    if once:
        raise ValueError("FixedPoint needs many passes. Give a function that returns the iterator.")
    return solve_by_quadratics


def _progress_bar() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm, from the extra jaxjohn[progress].") from None
    return tqdm(unit=" rows", unit_scale=True)
