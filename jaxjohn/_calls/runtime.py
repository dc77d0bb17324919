"""What plain calls need from JAX beyond arrays: its settings, compiler options and trace state.

A later JAX may take two of these away. If XLA does not know a compiler option, the call compiles
without it. If JAX has no quick test for being inside a trace, a slower one is used.
"""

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

# Run kernels one after another, since most of a solver's are too small to gain from overlapping.
_IN_ORDER = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
_OPTIONS: dict[str, Any] = {**_IN_ORDER}
if jax.__version_info__ < (0, 11):  # its older code generator compiles in half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# Options for programs on small arrays. Those gain nothing from vectorised loops, from sums split
# into a tree or from moving code out of loops, and all three are slow to compile. Their kernels are
# short, so LLVM gets them in few batches: two for each core.
_SMALL_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2 * min(os.cpu_count() or 1, 16),
    "xla_disable_hlo_passes": "tree_reduction_rewriter,while-loop-invariant-code-motion",
}
_SMALL_ENTRIES = 2**11
# A short program that runs for long repays the newer code generator, and a CPU's widest vectors.
_HOT_OPTIONS = {"xla_cpu_prefer_vector_width": 512, **_IN_ORDER}
# On a GPU, XLA compiles many kernels for each of a solver's products, and times them all. That is
# most of a first call, and cuBLAS's own choices run as fast (`benchmarks/accelerator.py`).
# cuBLAS then expects aligned operands, and fails if XLA hands it a slice of an array in place.
GPU_OPTIONS = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_enable_dynamic_slice_fusion": False,
}
_refused: set[str] = set()  # options that XLA has refused; it only grows, so it needs no lock


def _on_new_thread(function: Callable[[], Any]) -> Any:
    """Call `function` on a new thread, where no trace is under way and the global settings hold."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


try:
    from jax.extend.core import get_opaque_trace_state

    _NO_TRACE = _on_new_thread(get_opaque_trace_state)
except Exception:  # `jax.extend` is public, but may change with any release
    _NO_TRACE = None


def is_plain(*arrays: Any) -> bool:
    """Tell whether a call on these arrays is outside every trace, such as `jit` or `grad`."""
    if _NO_TRACE is not None:
        return get_opaque_trace_state() == _NO_TRACE
    # `jit` traces even constants. The other transformations matter only through their arguments.
    return not any(map(is_traced, jax.tree.leaves((arrays, jax.device_put(np.False_)))))


def is_local(*arrays: Any) -> bool:
    """Tell whether a call on these arrays is plain, and has all of them on one device."""
    if not (is_plain(*arrays) and jax.sharding.get_abstract_mesh().empty):
        return False
    shardings = (x.sharding for x in arrays if isinstance(x, jax.Array))
    return not any(isinstance(s, jax.NamedSharding) or len(s.device_set) > 1 for s in shardings)


def options_for(platform: str, args: tuple[Any, ...], hot: bool) -> dict[str, Any]:
    """Return the compiler's options for a program on this `platform`.

    `hot` says that the program is one short, busy loop.
    """
    if platform != "cpu":
        return GPU_OPTIONS if platform == "gpu" else {}
    small = all(np.size(x) <= _SMALL_ENTRIES for x in jax.tree.leaves(args))
    return _HOT_OPTIONS if hot else _OPTIONS | (_SMALL_OPTIONS if small else {})


def compile_with_options(
    function: Callable[..., Any], args: tuple[Any, ...], wanted: dict[str, Any]
) -> tuple[Any, Any]:
    """Compile `function` for `args`, with those of the `wanted` options that this XLA takes.

    It returns the jitted function and the compiled program.
    """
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
    """Return one of JAX's settings on this thread.

    A transfer guard that is not set reads "allow".
    """
    value = getattr(jax.config, "jax_" + name)
    return NEUTRAL.get(name) if value is None else value


def current_settings() -> dict[str, Any]:
    """Return this thread's values of all the settings that a call may change."""
    return {name: setting(name) for name in (*NEUTRAL, "enable_x64", "default_device")}


def global_settings() -> dict[str, Any]:
    """Return the values that those settings have on a new thread, such as one of XLA's."""
    return _on_new_thread(current_settings)


def settings(**wanted: Any) -> contextlib.AbstractContextManager[Any]:
    """Change JAX's settings for this thread, from this call to the end of its `with` block."""
    changed = [name for name, value in wanted.items() if setting(name) != value]
    if not changed:
        return contextlib.nullcontext()
    with contextlib.ExitStack() as stack:
        for name in changed:
            stack.enter_context(getattr(jax, name)(wanted[name]))
        return stack.pop_all()
