"""What plain calls need from JAX beyond arrays. Each hint has a way round for a JAX without it."""

import concurrent.futures
import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxjohn._kernels.tracing import is_traced

# The settings that would change how a solver runs, as every call sets them. Solvers use NaN and
# infinity on purpose, and move their own arrays to and from the host.
NEUTRAL = {
    "disable_jit": False,
    "debug_nans": False,
    "debug_infs": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
}

# A solver's kernels are mostly too small to gain from running side by side.
_IN_ORDER = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_OPTIONS: dict[str, Any] = {**_IN_ORDER}
if jax.__version_info__ < (0, 11):  # whose older code generator compiles in half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# Small arrays gain nothing from vectorised loops, from sums split into a tree or from hoisting, all
# slow to compile. Their kernels are short, so LLVM should get them in few batches: two per core.
_SMALL_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2 * min(os.cpu_count() or 1, 16),
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion",
}
_SMALL_ENTRIES = 2**11
# A short program that runs for long repays the newer code generator, and a CPU's widest vectors.
_HOT_OPTIONS = {"xla_cpu_prefer_vector_width": 512, **_IN_ORDER}
_refused: set[str] = set()  # it only grows, so threads need no lock


def _on_new_thread(function: Callable[[], Any]) -> Any:
    """There no trace is under way, and JAX's settings are the global ones."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


try:
    from jax.extend.core import get_opaque_trace_state

    _NO_TRACE = _on_new_thread(get_opaque_trace_state)
except Exception:  # `jax.extend` is public, but may change with any release
    _NO_TRACE = None


def is_plain(*arrays: Any) -> bool:
    """Whether a call on these arrays is outside `jit`, `vmap`, `grad` and every other trace."""
    if _NO_TRACE is not None:
        return get_opaque_trace_state() == _NO_TRACE
    # `jit` traces even constants. The other transformations matter only through their arguments.
    return not any(map(is_traced, jax.tree.leaves((arrays, jax.device_put(np.False_)))))


def is_local(*arrays: Any) -> bool:
    """Whether a call on these arrays is plain and on one device."""
    if not (is_plain(*arrays) and jax.sharding.get_abstract_mesh().empty):
        return False
    shardings = (x.sharding for x in arrays if isinstance(x, jax.Array))
    return not any(isinstance(s, jax.NamedSharding) or len(s.device_set) > 1 for s in shardings)


def cpu_options(args: tuple[Any, ...], hot: bool) -> dict[str, Any]:
    """The compiler's options for a CPU's program. `hot` says that it is one short, busy loop."""
    small = all(np.size(x) <= _SMALL_ENTRIES for x in jax.tree.leaves(args))
    return _HOT_OPTIONS if hot else _OPTIONS | (_SMALL_OPTIONS if small else {})


def compile_with_options(
    function: Callable[..., Any], args: tuple[Any, ...], wanted: dict[str, Any]
) -> tuple[Any, Any]:
    """`jax.jit(function)` with the options that this XLA takes, and its program for `args`."""
    options = {name: value for name, value in wanted.items() if name not in _refused}
    jitted = jax.jit(function, compiler_options=options)
    try:
        return jitted, jitted.lower(*args).compile()
    except jax.errors.JaxRuntimeError as error:
        if not (refused := {name for name in options if name in str(error)}):
            raise
    _refused.update(refused)
    return compile_with_options(function, args, wanted)


def setting(name: str) -> Any:
    """One of JAX's settings on this thread. A transfer guard that is not set allows all."""
    value = getattr(jax.config, "jax_" + name)
    return NEUTRAL.get(name) if value is None else value


def current_settings() -> dict[str, Any]:
    """All that a call may change."""
    return {name: setting(name) for name in (*NEUTRAL, "enable_x64", "default_device")}


def global_settings() -> dict[str, Any]:
    """Those that hold on a new thread, such as one of XLA's."""
    return _on_new_thread(current_settings)


def settings(**wanted: Any) -> contextlib.AbstractContextManager[Any]:
    """JAX's settings changed for this thread, until the end of the `with` that it stands in."""
    changed = [name for name, value in wanted.items() if setting(name) != value]
    if not changed:
        return contextlib.nullcontext()
    with contextlib.ExitStack() as stack:
        for name in changed:
            stack.enter_context(getattr(jax, name)(wanted[name]))
        return stack.pop_all()
