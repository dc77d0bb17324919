"""What both stream functions do: open the source, pick an algorithm, and read until it ends."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxjohn._calls import Digits, Given, Options, arguments, cached_jit, limits, run
from jaxjohn._calls.arrays import on_host
from jaxjohn._calls.watch import progress_bar
from jaxjohn._core import loop
from jaxjohn._core.method import Method, Settings
from jaxjohn._john.enclosing import ORIGIN_SAMPLE, origin_of
from jaxjohn._kernels.selection import seed_from
from jaxjohn._streams.conclusion import conclude
from jaxjohn._streams.coreset import solve_in_one_pass
from jaxjohn._streams.pool import pool_size, solve_by_pool
from jaxjohn._streams.quadratics import FIRST_WHITENERS, solve_by_quadratics
from jaxjohn._streams.source import Source
from jaxjohn._working_set.method import WorkingSet
from jaxjohn.paper._fixed_point import FixedPoint


def run_stream(
    name: str, finish: Callable, source: Any, options: Options, progress: Any, center: Any = None
) -> Any:
    """`finish(answer, passes, origin)`. The rows are points if they are lifted or have a centre."""
    arguments.require_plain(name, "reads its source", source, center)
    streams = [stream := Source(source)]
    algorithm = _algorithm(options.method, stream.once)
    like = Given(stream.first.dense(slice(1)), Digits.SET, labels=(None, stream.columns))
    fixed = arguments.center(center, like)
    if fixed and not np.isfinite(on_host(fixed.value)).all():
        raise ValueError(f"center must be finite, got {center}.")

    def solve(like: Any, center: Any, settings: Settings) -> Any:
        if streams[0].passes:  # it has stalled in float32
            streams.append(streams[0].reopened(like.dtype))
        stream = streams[-1]
        d = stream.width + options.lifted
        # The host holds a pool and the next, or the whiteners and their copy for the device.
        held = FIRST_WHITENERS * d if algorithm is solve_by_quadratics else pool_size(d)
        limits.reserve(2 * held * d * like.itemsize)
        if options.lifted:  # any origin among the points will do, so this one costs no pass
            spread = np.linspace(0, stream.first.length - 1, ORIGIN_SAMPLE).astype(int)
            center = cached_jit(origin_of)(stream.first.dense(spread), None)
        if center is not None:
            stream.read_as_points(np.array(center), d)
        # As in memory, a free centre can double the gap of the lifted rows.
        goal: Any = settings.eps / like.dtype.type(1 + options.lifted)
        stop = loop.Limits(goal, settings.method.max_steps, loop.precision_floor(like))
        with progress_bar(progress, unit=" rows", unit_scale=True) as stream.bar:
            outcome = algorithm(stream, cached_jit(seed_from)(settings.key), stop)
            answer = conclude(stream, outcome, goal)
        return finish(answer, np.array(sum(x.passes for x in streams), np.int32), stream.origin)

    return run(solve, like, fixed, options, host=True, repeatable=not stream.once)


def _algorithm(method: Method, once: bool) -> Callable[[Source, Array, loop.Limits], loop.Outcome]:
    if isinstance(method, WorkingSet):
        return solve_in_one_pass if once else solve_by_pool
    if not isinstance(method, FixedPoint) or method.sketch_width:
        raise ValueError(
            f"A stream takes WorkingSet() or an unsketched FixedPoint(), got {method}."
        )
    if once:
        raise ValueError("FixedPoint needs many passes. Give a function that returns the iterator.")
    return solve_by_quadratics
