"""The compiled programs of plain calls: which one an input gets, and how many are kept.

A call first runs the lean program, and compiles the full one only if its input asks for it. That
choice depends on nothing but the call, so the same call gives the same bits.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import cachetools
import jax
import numpy as np

from jaxjohn._calls import devices, limits, runtime
from jaxjohn._calls.watch import Watch
from jaxjohn._kernels import platforms, staging
from jaxjohn._kernels.flatness import input_dtype
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.tracing import for_any_trace

# Linux lets a process map 65,530 regions of memory. These are rough counts for one program, which
# `benchmarks/constants.py` takes again.
_MOST_MAPS = 18_000
_MAPS = {"light": 60, "lean": 280, "full": 600}
LONG_SECONDS = 1.0  # from this estimate on, a call is watched
_FULL_PROGRAM_SLOWDOWN = (
    30  # input that needs the full program, such as near ties, may take this much longer
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """An argument that is compiled into the program. The function gets its value."""

    value: Any


class _Variant(NamedTuple):
    light: bool = False  # a few formulas, and not a solver
    lean: bool = False
    watched: bool = False  # it runs on a thread of its own
    polls: bool = False  # and reports to a progress bar
    hot: bool = False  # a short loop that takes nearly all of a call's time


class _Program(NamedTuple):
    jitted: Any
    watch: Watch | None
    maps: int


_programs = cachetools.LRUCache[Any, _Program](_MOST_MAPS, lambda program: program.maps)


def run(
    function: Callable[..., Any],
    *args: Any,
    seconds: float = 0.0,
    lean: bool = True,
    light: bool = False,
    bar: Any = None,
) -> Any:
    """`function(*args)`, compiled. Outside a trace it waits, in a way that Ctrl-C can break.

    Args:
        seconds: a rough estimate of its time.
        lean: whether a lean program is worth a try.
        light: whether it is a few formulas, and not a solver.
        bar: a progress bar to keep up to date.
    """
    local = runtime.is_local(*jax.tree.leaves(args))  # no flag or callback can leave a `shard_map`
    if not (local or runtime.is_plain(*args)):
        return _traced(function, light)(*args)

    def variant(lean: bool, seconds: float) -> _Variant:
        watched = local and not light and (bar is not None or seconds >= LONG_SECONDS)
        # A poll slows every step, and keeps the program out of JAX's cache on disk.
        polls = watched and bar is not None and devices.allows_callbacks()
        return _Variant(light, lean, watched, polls)

    if lean and local:
        result, needs_full = _start(function, variant(True, seconds), args, bar)
        if not np.asarray(needs_full.block_until_ready()):
            return result
    full = variant(False, seconds * _FULL_PROGRAM_SLOWDOWN)
    return jax.block_until_ready(_start(function, full, args, bar))


def cached_jit(function: Callable[..., Any], hot: bool = False) -> Callable[..., Any]:
    """`jax.jit` for a host loop's formulas, with its programs among those that are kept."""

    def start(*args: Any) -> Any:
        if not runtime.is_plain(*args):
            return function(*args)
        return _start(function, _Variant(light=True, hot=hot), args)

    return start


def _start(function: Any, variant: _Variant, args: tuple[Any, ...], bar: Any = None) -> Any:
    jitted, watch, _ = _program(function, variant, args)
    return watch.run(jitted.lower(*args).compile(), args, bar) if watch else jitted(*args)


def _key(function: Any, variant: _Variant, args: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten(args)
    kinds = ((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
    context = runtime.setting("enable_x64"), input_dtype(), devices.platform_of(leaves)
    return function, variant, structure, *context, *kinds


@cachetools.cached(_programs, _key, threading.Lock())
def _program(function: Any, variant: _Variant, args: tuple[Any, ...]) -> _Program:
    """JAX frees a program with the function that it was compiled from, so each gets its own."""
    watch = Watch() if variant.watched else None
    platform = devices.platform_of(args)
    staged = _stage(function, variant, watch if variant.polls else None, platform)
    options = runtime.cpu_options(args, variant.hot) if platform == "cpu" else {}
    jitted, compiled = runtime.compile_with_options(staged, args, options)
    if platform == "cpu" and (needs := compiled.memory_analysis()):
        limits.reserve(needs.temp_size_in_bytes + needs.output_size_in_bytes)
    maps = _MAPS["light" if variant.light else "lean" if variant.lean else "full"]
    return _Program(jitted, watch, maps)


@functools.cache
def _traced(function: Callable[..., Any], light: bool) -> Any:
    return jax.jit(_stage(function, _Variant(light), None, None))


def _stage(function: Any, variant: _Variant, watch: Watch | None, platform: str | None) -> Any:
    """A solver minds the mesh itself, since it places rows and batches by hand."""
    inner = on_any_mesh(for_any_trace(function)) if variant.light else for_any_trace(function)

    def whole(*args: Any) -> Any:
        with platforms.compiling_for(platform):
            return inner(*(x.value if isinstance(x, Static) else x for x in args))

    staged: Any = functools.partial(staging.lean, whole) if variant.lean else whole
    staged = functools.partial(staging.watched, watch.poll, staged) if watch else staged
    staged.__name__ = function.__name__  # for profiles and JAX's logs
    return staged
