"""Tests run with x64 on. Those that ask for `dtype` also run with x64 off, plain and under `jit`.

Nearly all of the time is compiling. So a folder's tests share a process and its programs, and
only tests marked `optimised` have XLA's optimisations on. JAX's cache on disk is left off: few
programs are needed twice, so writing them all takes longer than it saves.
"""

import functools
import gc
import os
import time
from pathlib import Path

os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin on the other worker's core
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share one GPU

import jax
import numpy as np
import pytest
import reference
from hypothesis import settings
from programs import ALL_PASSES, ENTRY_POINTS, jit, under_jit

import jaxjohn
from jaxjohn._calls import call as plain_call
from jaxjohn._calls import programs, runtime

# Passes that take long to run, and change no result.
TUNING = "while-loop-invariant-code-motion,simplify-while-loops"
FLAGS = [f"--xla_disable_hlo_passes={TUNING}"]
FLAGS.append("--xla_cpu_parallel_codegen_split_count=1")  # each worker has one core
FLAGS += [f"--{name}={str(value).lower()}" for name, value in runtime.GPU_OPTIONS.items()]
if jax.__version_info__ < (0, 11):  # the code generator of plain calls, which compiles faster
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(200_000, 20, 100)  # tracing makes many objects, and few cycles
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In each folder the optimised tests come first, so that the others reuse their programs."""
    for item in items:
        if item.path.parent != Path(__file__).parent:  # pages and examples share no programs
            item.add_marker(pytest.mark.xdist_group(item.path.parent.name))
    items.sort(key=lambda item: (item.path.parent, not item.get_closest_marker("optimised")))


@functools.lru_cache(1)
def count_maps(_period):
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


@pytest.fixture(autouse=True)
def _programs(request, monkeypatch):
    """No cache knows whether a program was optimised, so they are emptied when that begins.

    JAX also keeps every traced solve, which maps hundreds of the regions that a process may hold.
    """
    if request.node.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("needs a CPU as JAX's default device")
    if request.node.get_closest_marker("full"):
        monkeypatch.setattr(plain_call, "_LONGEST_LEAN", 0)
    optimised = bool(request.node.get_closest_marker("optimised"))
    begins = optimised and jax.config.read("jax_disable_most_optimizations")
    if begins or count_maps(time.monotonic() // 10) > 45_000:
        count_maps.cache_clear()
        under_jit.cache_clear()
        programs._programs.clear()
        jax.clear_caches()
        gc.collect()
    jax.config.update("jax_disable_most_optimizations", not optimised)
    if optimised:
        monkeypatch.setattr(runtime, "_OPTIONS", runtime._OPTIONS | ALL_PASSES)
        monkeypatch.setattr(runtime, "_HOT_OPTIONS", runtime._HOT_OPTIONS | ALL_PASSES)
    else:
        monkeypatch.setattr(runtime, "_SMALL_OPTIONS", {})  # which would optimise again


@pytest.fixture(params=["x64", "plain", "traced"])
def dtype(request, monkeypatch):
    """The dtype of the results. If it is traced, each entry point is called inside `jax.jit`."""
    monkeypatch.setattr(reference, "AS_GIVEN", request.param == "plain")
    for name in ENTRY_POINTS if request.param == "traced" else ():
        monkeypatch.setattr(jaxjohn, name, under_jit(getattr(jaxjohn, name)))
    with jax.enable_x64(request.param == "x64"):
        yield np.float64 if request.param == "x64" else np.float32


@pytest.fixture
def call(request, dtype):
    """`call(function)` is that function, or under the traced route the same inside `jax.jit`."""
    return jit if request.node.callspec.params["dtype"] == "traced" else lambda f: f


@pytest.fixture(params=[np.float64, np.float32])
def precision(request):
    """The same for a test that makes its own trace, or rounds its own input."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def defaults(monkeypatch):
    """JAX's own settings, under which a plain call is judged on its input as given."""
    monkeypatch.setattr(reference, "AS_GIVEN", True)
    with jax.enable_x64(False):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
