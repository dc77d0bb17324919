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

# The cache is limited by the regions of memory that its programs map, since Linux allows a process
# only 65,530. `_MAPS` holds rough counts for one program, which `benchmarks/constants.py` measures
# again.
_MOST_MAPS = 18_000
_MAPS = {"light": 60, "lean": 280, "full": 600}
LONG_SECONDS = 1.0  # a call that may take longer runs on its own thread, so that Ctrl-C works
# Input that needs the full program, such as near ties, may take this many times longer than
# `rough_seconds` estimates.
_FULL_PROGRAM_SLOWDOWN = 30


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """An argument that is compiled into the program. The function gets its value."""

    value: Any


class _Variant(NamedTuple):
    """The way in which a function is traced, compiled and run."""

    light: bool = False  # a few formulas, and not a solver
    lean: bool = False
    watched: bool = False  # it runs on a thread of its own
    polls: bool = False  # it also reports to a progress bar, by a host callback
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
    """Compile and call `function(*args)`. Outside a trace it waits, in a way that Ctrl-C can break.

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
    """Compile `function` like `jax.jit`, but keep its programs in this module's bounded cache.

    It is for the small functions that a host loop calls. `hot` says that it is one short, busy
    loop.
    """

    def start(*args: Any) -> Any:
        if not runtime.is_plain(*args):
            return function(*args)
        return _start(function, _Variant(light=True, hot=hot), args)

    return start


def _start(function: Any, variant: _Variant, args: tuple[Any, ...], bar: Any = None) -> Any:
    jitted, watch, _ = _program(function, variant, args)
    return watch.run(jitted.lower(*args).compile(), args, bar) if watch else jitted(*args)


def _key(function: Any, variant: _Variant, args: tuple[Any, ...]) -> Any:
    """Return all that a compiled program depends on, including the settings that JAX cannot see."""
    leaves, structure = jax.tree.flatten(args)
    kinds = ((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
    context = runtime.setting("enable_x64"), input_dtype(), devices.platform_of(leaves)
    return function, variant, structure, *context, *kinds


@cachetools.cached(_programs, _key, threading.Lock())
def _program(function: Any, variant: _Variant, args: tuple[Any, ...]) -> _Program:
    """Compile one variant of `function` for these arguments.

    JAX frees a program only with the Python function that it came from. So each program gets a new
    wrapper, and is freed when the cache drops it.
    """
    watch = Watch() if variant.watched else None
    platform = devices.platform_of(args)
    staged = _stage(function, variant, watch if variant.polls else None, platform)
    options = runtime.options_for(platform, args, variant.hot)
    jitted, compiled = runtime.compile_with_options(staged, args, options)
    if platform == "cpu" and (needs := compiled.memory_analysis()):
        limits.reserve(needs.temp_size_in_bytes + needs.output_size_in_bytes)
    maps = _MAPS["light" if variant.light else "lean" if variant.lean else "full"]
    return _Program(jitted, watch, maps)


@functools.cache
def _traced(function: Callable[..., Any], light: bool) -> Any:
    """Return the one `jax.jit` of `function` that all calls under a caller's trace share."""
    return jax.jit(_stage(function, _Variant(light), None, None))


def _stage(function: Any, variant: _Variant, watch: Watch | None, platform: str | None) -> Any:
    """Wrap `function` so that it is traced as this `variant`, and for this `platform`.

    Only a light function is wrapped in `on_any_mesh`. A solver applies that itself, since it places
    rows and batches on the mesh by hand.
    """
    inner = on_any_mesh(for_any_trace(function)) if variant.light else for_any_trace(function)

    def whole(*args: Any) -> Any:
        with platforms.compiling_for(platform):
            return inner(*(x.value if isinstance(x, Static) else x for x in args))

    staged: Any = functools.partial(staging.lean, whole) if variant.lean else whole
    staged = functools.partial(staging.watched, watch.poll, staged) if watch else staged
    staged.__name__ = function.__name__  # for profiles and JAX's logs
    return staged
