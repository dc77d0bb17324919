"""What both stream functions do: open the source, pick an algorithm, and read until it ends."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._calls import Digits, Given, Options, arguments, cached_jit, limits, run
from jaxjohn._calls.arrays import on_host
from jaxjohn._calls.watch import progress_bar
from jaxjohn._core import loop
from jaxjohn._core.certificate import score
from jaxjohn._core.factors import factors
from jaxjohn._core.loop import Outcome
from jaxjohn._core.method import Method, Settings
from jaxjohn._core.status import Status
from jaxjohn._john.answer import Answer, finish
from jaxjohn._john.enclosing import ORIGIN_SAMPLE, origin_of
from jaxjohn._john.margin import MANY_COLUMNS, Measures, measure_block
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.selection import seed_from
from jaxjohn._kernels.span import Span
from jaxjohn._streams.blocks import Block, as_cloud
from jaxjohn._streams.coreset import solve_in_one_pass
from jaxjohn._streams.forms import CertifiedForm
from jaxjohn._streams.pool import pool_size, solve_by_pool
from jaxjohn._streams.quadratics import FIRST_WHITENERS, solve_by_quadratics
from jaxjohn._streams.source import Source
from jaxjohn._working_set.method import WorkingSet
from jaxjohn.paper._fixed_point import FixedPoint


def run_stream(
    name: str, finish: Callable, source: Any, options: Options, progress: Any, center: Any = None
) -> Any:
    """Solve the stream for the public function `name`, and return `finish(answer, passes, origin)`.

    The rows count as points if `options` asks for lifting, or if there is a `center`.
    """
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
    """Return the streaming algorithm for `method`. `once` says that the source has one pass."""
    if isinstance(method, WorkingSet):
        return solve_in_one_pass if once else solve_by_pool
    if not isinstance(method, FixedPoint) or method.sketch_width:
        raise ValueError(
            f"A stream takes WorkingSet() or an unsketched FixedPoint(), got {method}."
        )
    if once:
        raise ValueError("FixedPoint needs many passes. Give a function that returns the iterator.")
    return solve_by_quadratics


def conclude(source: Source, outcome: Outcome, eps: Array) -> Answer:
    """Turn the outcome of a stream's passes into ellipsoids with a margin for rounding.

    The margin is first bounded from the columns' sizes. If only that bound keeps the gap above
    `eps`, one more pass measures the rows against the ellipsoid, which gives a tighter one.
    """
    answer = _finish(outcome, eps, source.origin, None)
    overruled = int(outcome.status) == Status.CONVERGED != int(answer.status)
    if not overruled or source.once or source.width < MANY_COLUMNS:
        return answer

    def work(block: Block, rows: Array | None) -> Measures:
        return _measure(outcome.best, block.dense() if rows is None else rows, eps, source.origin)

    each = [jax.device_get(measures) for _, measures in source.scan(work)]
    return _finish(outcome, eps, source.origin, Measures(*np.max(each, 0)))


@cached_jit
def _finish(
    outcome: Outcome, eps: Array, origin: Array | None, measures: Measures | None
) -> Answer:
    span, certificate = outcome.best
    like = _stand_in(span, origin)
    return finish(like, span, outcome._replace(best=certificate), eps, measures or False)


@cached_jit
def _measure(form: CertifiedForm, rows: Array, eps: Array, origin: Array | None) -> Measures:
    span, whitening = form.span, form.certificate.whitening
    like = _stand_in(span, origin)
    scores, error = score(rows, span.active, whitening, eps)
    return measure_block(like, span, factors(like, span, whitening), rows, scores + error)


def _stand_in(span: Span, origin: Array | None) -> Rows:
    """Return zero rows with the stream's width, dtype and origin, for code that needs no more."""
    return as_cloud(jnp.zeros((len(span.active),) * 2, span.scale.dtype), origin)
