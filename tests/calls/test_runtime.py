"""The hints that plain calls take from JAX, and the ways round them."""

import concurrent.futures
import re
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from entry_points import CALLS
from programs import ENTRY_POINTS

import jaxjohn
from jaxjohn._calls import programs, runtime
from jaxjohn._kernels import platforms, staging


@pytest.mark.parametrize("fallback", [False, True])
def test_a_trace_is_told_from_a_plain_call_on_each_thread(fallback, monkeypatch):
    assert runtime._NO_TRACE is not None, "this JAX has dropped the quick test"
    if fallback:
        monkeypatch.setattr(runtime, "_NO_TRACE", None)
    seen = []

    def look(x):
        with concurrent.futures.ThreadPoolExecutor(1) as other:
            seen.append((runtime.is_plain(x), other.submit(runtime.is_plain).result()))
        return x

    jax.jit(lambda: look(np.ones(2)))()
    jax.vmap(look)(np.ones(2))
    jax.grad(look)(1.0)
    look(np.ones(2))
    assert seen == [(False, True)] * 3 + [(True, True)]


def test_calls_work_on_the_fallback(monkeypatch, defaults):
    monkeypatch.setattr(runtime, "_NO_TRACE", None)
    A, far = np.array([[1, 0], [1, 0], [0, 5.0]]), np.array([5e6 + 0.1, 0])
    for scores in (
        jaxjohn.leverage_scores(A),
        jax.jit(lambda: jaxjohn.leverage_scores(A))(),
        jax.vmap(jaxjohn.leverage_scores)(A[None])[0],
    ):
        np.testing.assert_allclose(scores, [0.5, 0.5, 1], rtol=1e-5)
    assert (jaxjohn.Ellipsoid(far, np.eye(2)).center == far).all()


@pytest.mark.cpu
def test_options_that_xla_has_dropped_are_left_out_on_every_thread(monkeypatch):
    gone = {"xla_cpu_long_gone": True, "xla_cpu_scheduler_type": "NO_SUCH_VALUE"}
    monkeypatch.setattr(runtime, "_OPTIONS", runtime._OPTIONS | gone)
    monkeypatch.setattr(runtime, "_refused", set())
    together = threading.Barrier(4)

    def work(d):
        ellipsoid = jaxjohn.Ellipsoid(np.zeros(d), np.eye(d))
        together.wait()
        return ellipsoid.support(np.eye(d)[0])

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        assert list(threads.map(work, range(31, 35))) == [1] * 4
    assert runtime._refused == set(gone)


@pytest.mark.optimised
@pytest.mark.parametrize("hot", [False, True])
def test_this_xla_takes_every_option(hot):
    args = (np.ones(1),)
    options = runtime.options_for(jax.default_backend(), args, hot) | runtime.GPU_OPTIONS
    runtime.compile_with_options(lambda x: x, args, options)
    assert not runtime._refused


def test_the_package_uses_nothing_private_or_experimental():
    for path in Path(jaxjohn.__file__).parent.rglob("*.py"):
        assert not re.search(r"jax\._[a-z]|jaxlib\.|experimental[._]", path.read_text()), path


# Those that the host drives need real values, and this test gives them zeros.
ON_THE_HOST = "stream|round|sample|sparse"


@pytest.mark.parametrize("name", [x for x in CALLS if not re.search(ON_THE_HOST, x)])
def test_no_cache_mixes_up_staged_and_ordinary_traces(name, monkeypatch):
    """An inner `jax.jit` would keep a lean or watched trace, and hand it to a caller's `jit`.

    So each program is traced twice on the same shapes. If a cache serves the second trace, that
    asks less often about the staging variables.
    """

    class Counted:
        def __init__(self, variable):
            self.variable, self.set, self.reset = variable, variable.set, variable.reset

        def get(self):
            reads[-1] += (value := self.variable.get()) is not None
            return value

    def twice(function, *args, light=False, **_):
        for _ in range(2):
            reads.append(0)
            variant = programs._Variant(light, lean=True, watched=True)
            staged = programs._stage(function, variant, programs.Watch(), "gpu")
            shapes = jax.eval_shape(staged, *args)
        assert reads[-1] == reads[-2], function
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes[0])

    reads = [0]
    monkeypatch.setattr(staging, "_assumed", Counted(staging._assumed))
    monkeypatch.setattr(staging, "_poll", Counted(staging._poll))
    monkeypatch.setattr(platforms, "_known", Counted(platforms._known))
    monkeypatch.setattr(programs, "run", twice)
    CALLS[name](np.random.default_rng(0).standard_normal((300, 3), np.float32))
    assert sum(reads)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["disallow", "disallow_explicit"])
def test_global_settings_reach_no_other_thread(level):
    code = f"""if True:
        import jax, numpy as np
        for name, value in [("transfer_guard", "{level}"), ("debug_nans", True),
                ("debug_infs", True), ("disable_jit", True)]:
            jax.config.update("jax_" + name, value)
        import jaxjohn
        A = np.random.default_rng(0).normal(size=(3000, 2))
        jaxjohn.solve(A, progress=True).raise_for_status()
        jaxjohn.enclose_stream(A, progress=True).raise_for_status()
        jaxjohn.round_polytope(A[:30], np.ones(30), progress=True).raise_for_status()
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_import_and_a_call_without_jaxs_quick_test_for_a_trace():
    code = """if True:
        import jax.extend.core as extension
        del extension.get_opaque_trace_state
        import jaxjohn
        assert jaxjohn._calls.runtime._NO_TRACE is None
        assert jaxjohn.solve([[1, 0], [0, 1]]).converged
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.cpu
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_lean_program_takes_the_steps_of_the_full_one(name, monkeypatch, rng):
    X = rng.standard_normal((40, 3))
    lean = CALLS[name](X)
    monkeypatch.setattr("jaxjohn._calls.call._LONGEST_LEAN", 0)
    for found, expected in zip(*map(jax.tree.leaves, (lean, CALLS[name](X))), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
