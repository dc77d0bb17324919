"""Where a call computes, in which dtype, and where its result lands."""

import jax
import numpy as np
import pytest
from pretending import pretend
from programs import compilations, own_programs
from reference import assert_certified

import jaxjohn
from jaxjohn._calls import devices, padding, programs, runtime

pytestmark = [pytest.mark.cpu, pytest.mark.usefixtures("defaults")]
X = np.random.default_rng(0).standard_normal((40, 2))


@pytest.fixture
def homes(monkeypatch):
    """Gets the devices on which each program of a plain call has left its results."""

    def run(*args, **options):
        result = real(*args, **options)
        if runtime.is_plain():
            found.extend({device for x in jax.tree.leaves(result) for device in x.devices()})
        return result

    real, found = programs.run, []
    monkeypatch.setattr(programs, "run", run)
    return found


def elsewhere(monkeypatch, platform, has_cpu=True):
    """Returns a device that stands for one of `platform`. The first device stays the CPU."""
    real = devices.platform_of

    def platform_of(tree):
        on_cpu = runtime.setting("default_device") == jax.devices()[0]
        return real(tree) if on_cpu else platform

    pretend(monkeypatch, platform, has_cpu)
    monkeypatch.setattr(devices, "platform_of", platform_of)
    return jax.devices()[1]


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_float64_keeps_its_digits(platform, monkeypatch):
    """In float32 these rows are all but parallel, and the scores off by a hundredth."""
    elsewhere(monkeypatch, platform)
    A = np.c_[np.ones(40), 52.5 + 1e-4 * X[:, 0]]
    expected = np.square(np.linalg.qr(A - [0, 52.5])[0]).sum(1)
    np.testing.assert_allclose(jaxjohn.lewis_weights(A, 2.000001), expected, rtol=1e-4)


@pytest.mark.parametrize(("platform", "dtype"), [("tpu", np.float64), ("METAL", np.float32)])
def test_work_moves_to_the_cpu_and_the_result_comes_back(platform, dtype, homes, monkeypatch):
    device = elsewhere(monkeypatch, platform)
    with jax.enable_x64(True):
        A, key = jax.device_put((X.astype(dtype), jax.random.key(0)), device)
        solution = jaxjohn.solve(A, key)
        assert homes == [jax.devices()[0]]
        assert all(x.devices() == {device} for x in jax.tree.leaves(solution))
        assert_certified(np.asarray(A), solution)
        with pytest.raises(ValueError, match=r"(TPU|Metal) .* outside jit"):
            jax.jit(jaxjohn.solve)(A)
        with jax.default_device(jax.devices()[0]):
            assert jax.eval_shape(jaxjohn.solve, A).Q.dtype == dtype


def test_a_tpu_without_a_cpu_says_how_to_get_one(monkeypatch):
    elsewhere(monkeypatch, "tpu", has_cpu=False)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=tpu,cpu"):
        jaxjohn.solve(X)
    with pytest.warns(RuntimeWarning, match="STALLED"):  # and float64 cannot come to its aid
        assert jaxjohn.solve(X.astype(np.float32), eps=1e-12).Q.dtype == np.float32


def test_the_default_device_decides_the_platform(monkeypatch):
    pretend(monkeypatch, "gpu")
    assert devices.platform_of(X) == "gpu"
    assert devices.platform_of([X, jax.device_put(X, jax.devices()[1])]) == "cpu"
    for default in jax.devices()[1], "cpu":
        with jax.default_device(default):
            assert devices.platform_of(X) == "cpu"


def test_a_key_draws_no_work_to_its_own_device(homes):
    jaxjohn.solve(X.astype(np.float32), jax.device_put(jax.random.key(0), jax.devices()[1]))
    assert homes == [jax.devices()[0]]


@pytest.mark.parametrize("platform, options", [("gpu", runtime.GPU_OPTIONS), ("tpu", {})])
def test_an_accelerator_gets_its_own_options_and_no_polls(platform, options, monkeypatch):
    def compile_with_options(function, args, wanted):
        jitted, compiled = real(function, args, wanted)
        seen.append((wanted, "callback" in compiled.as_text()))
        return jitted, compiled

    real, seen = runtime.compile_with_options, []
    pretend(monkeypatch, platform)
    own_programs(monkeypatch)
    monkeypatch.setattr(runtime, "compile_with_options", compile_with_options)
    monkeypatch.setattr(programs, "LONG_SECONDS", 0)
    jaxjohn.lewis_weights(X.astype(np.float32), 1)
    assert seen == [(options, False)]


def test_a_large_array_on_an_accelerator_is_padded_and_cut_there(monkeypatch, rng):
    pretend(monkeypatch, "gpu")
    monkeypatch.setattr(padding, "on_host", None)
    kept = own_programs(monkeypatch)
    for n in 20_001, 20_100:
        A = rng.standard_normal((n, 2), np.float32)
        expected = np.square(np.linalg.qr(A.astype(float))[0]).sum(1)
        np.testing.assert_allclose(jaxjohn.leverage_scores(jax.device_put(A)), expected, rtol=1e-4)
    assert len(kept) == 1
    with compilations() as later:  # rows from the host are padded and cut there
        jaxjohn.leverage_scores(A[:-1])
    assert not later
