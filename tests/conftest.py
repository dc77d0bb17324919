"""Tests run with x64 on. Those that ask for `dtype` also run with x64 off, plain and traced."""

import gc
import os
from pathlib import Path

os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin on the other worker's core

import jax
import numpy as np
import pytest
import reference
from hypothesis import settings

from jaxjohn._core import programs

if jax.__version_info__ < (0, 11):  # its older code generator compiles a third faster
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(200_000, 20, 100)  # tracing makes many objects, and few cycles
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=["x64", "plain", "traced"])
def dtype(request, monkeypatch):
    """The dtype of the results. The traced route is the one that a caller's `jit` would take."""
    monkeypatch.setattr(reference, "AS_GIVEN", request.param == "plain")
    if request.param == "traced":
        monkeypatch.setattr(programs, "_NO_TRACE", None)
    with jax.enable_x64(request.param == "x64"):
        yield np.float64 if request.param == "x64" else np.float32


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


@pytest.fixture(autouse=True, scope="module")
def _programs(request):
    """Compiling takes most of the time, so only tests of rounding and of bits optimise fully.

    JAX keeps every traced solve, and each maps hundreds of the regions that a process may hold.
    """
    numerics = request.module.__name__ in ("test_hard_inputs", "test_real_data", "test_transforms")
    maps = Path("/proc/self/maps")
    crowded = not maps.exists() or maps.read_text().count("\n") > 30_000
    if crowded or jax.config.read("jax_disable_most_optimizations") == numerics:
        jax.clear_caches()
        gc.collect()
    jax.config.update("jax_disable_most_optimizations", not numerics)
