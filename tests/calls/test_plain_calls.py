"""Plain calls: shared programs, lean programs, a bounded number of both, progress and Ctrl-C."""

import gc
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import compilations, own_programs, placed
from reference import (
    assert_certified,
    assert_encloses,
    assert_inscribed,
    efficiency_bound,
    leverage,
    lewis_error,
)

import jaxjohn
from jaxjohn._calls import padding, programs, runtime

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("defaults")


def cloud(X):
    result = jaxjohn.enclosing_ellipsoid(X)
    e, n = result.ellipsoid, len(X)
    each = [e.contains(X), e.support(X), e.squared_mahalanobis(X), e.sample(KEY, n), result.weights]
    assert all(isinstance(x, jax.Array) and len(x) == n for x in each)
    assert np.asarray(each[0]).all() and np.asarray(e.contains(each[3])).all()
    return lambda: assert_encloses(np.asarray(X), result)


def rows(X):
    solution = jaxjohn.solve(X, KEY, initial_weights=np.ones(len(X)))
    return lambda: assert_certified(X, solution)


def polytope(X):
    result = jaxjohn.inscribed_ellipsoid(X, np.ones(len(X)))
    return lambda: assert_inscribed(X, np.ones(len(X)), result)


def design(X):
    weights = jaxjohn.optimal_design(X, criterion="I", max_weight=0.1).weights
    assert efficiency_bound(X, weights, "I", max_weight=0.1) > 1 - 1e-4


def runs(X):
    counts = np.asarray(jaxjohn.exact_design(X, 5, KEY, starts=2).counts)
    assert counts.shape == (len(X),) and counts.sum() == 5


def scores(X):
    np.testing.assert_allclose(jaxjohn.leverage_scores(X), leverage(X), rtol=1e-5)
    np.testing.assert_allclose(jaxjohn.approx_leverage_scores(X, KEY), leverage(X), rtol=0.5)
    assert lewis_error(X, np.asarray(jaxjohn.lewis_weights(X, 1)), 1) < 2e-4


@pytest.mark.parametrize("use", [cloud, rows, polytope, design, runs, scores])
def test_a_new_size_in_a_shared_range_compiles_nothing(use, rng):
    use(rng.standard_normal((40, 3)))
    with compilations() as later:
        checks = [use(rng.standard_normal((n, 3))) for n in (35, 41, 64)]
    assert not later
    for check in filter(None, checks):
        check()


@pytest.mark.parametrize(
    "sizes, place",
    [
        ((30, 200, 256), jax.device_put),
        # An accelerator cuts a long result on the device, by a small program for each size.
        pytest.param((100_001, 100_777), np.asarray, marks=pytest.mark.cpu),
    ],
)
def test_small_device_arrays_and_tall_host_arrays_share_too(sizes, place, rng):
    clouds = [place(rng.standard_normal((n, 3), np.float32)) for n in sizes]
    cloud(clouds[0])
    with compilations() as later:
        checks = [cloud(X) for X in clouds[1:]]
    assert not later
    checks[-1]()


@pytest.mark.cpu
def test_a_large_device_array_is_read_in_place(rng, monkeypatch):
    A = jax.device_put(rng.standard_normal((400_001, 3), np.float32))
    monkeypatch.setattr("jaxjohn._calls.padding.pad", None)
    assert jaxjohn.solve(A).weights.shape == (400_001,)


@pytest.mark.cpu
def test_results_stay_on_the_device_of_the_input(rng):
    A = jax.device_put(rng.standard_normal((30, 3), np.float32), jax.devices()[2])
    solution = jaxjohn.solve(A)
    leaves = [*jax.tree.leaves(solution), solution.enclosing.contains(np.ones((5, 3)))]
    assert {device for x in leaves for device in x.devices()} == {jax.devices()[2]}


@given(st.integers(1, 10**8), st.integers(1, 2000), st.sampled_from([0.5, 1, 50]))
def test_padding_costs_little_and_its_ranges_do_not_overlap(n, d, effort):
    size = padding.shared_size(n, d, effort)
    assert size >= n and padding.shared_size(size, d, effort) == size
    own, padded = (effort * padding.rough_seconds(rows, d) for rows in (n, size))
    assert padded <= max(own + 5e-4, 1.7 * own)


@pytest.mark.cpu
def test_a_large_array_gives_the_same_bits_at_any_address_and_in_any_order(rng):
    A = rng.standard_normal((2**23 // 3 + 7, 3))
    first, *others = (jaxjohn.solve(x).weights for x in (placed(A), placed(A, 16), A.copy("F")))
    np.testing.assert_array_equal(others, [first, first])


def test_a_new_eps_or_a_key_compiles_nothing(rng):
    A, method = rng.standard_normal((40, 3)), jaxjohn.FixedPoint(max_steps=1000)
    jaxjohn.solve(A, method=method, eps=0.5)
    with compilations() as later, warnings.catch_warnings(action="ignore"):
        gaps = [jaxjohn.solve(A, KEY, method=method, eps=eps).gap for eps in (0.1, 1e-3, 1e-9)]
    assert not later and gaps[0] > gaps[1] > gaps[2]


def test_an_ellipsoid_owns_its_arrays():
    center, factor = placed(np.zeros(2, "f")), jax.device_put(np.eye(2, dtype="f"))
    ellipsoid = jax.block_until_ready(jaxjohn.Ellipsoid(center, factor))
    center += 5
    factor.delete()
    assert not ellipsoid.center.any() and ellipsoid.factor.trace() == 2


def test_a_full_program_has_read_its_input_when_it_returns():
    flat = jaxjohn.Ellipsoid(np.zeros(3), np.diag([1, 1, 0.0]))
    buffer = placed(np.zeros((2**16, 3), "f"))
    for _ in range(20):
        buffer[:] = 0
        inside = flat.contains(buffer)
        buffer[:] = 9
        assert np.asarray(inside).all()


@pytest.mark.cpu
def test_only_ugly_input_compiles_the_full_program_and_the_bits_stay(rng, monkeypatch):
    own_programs(monkeypatch)
    A = rng.standard_normal((50, 5))
    with compilations() as ordinary:
        before = jaxjohn.solve(A)
    with compilations() as ugly:
        flat = jaxjohn.solve(A * [1, 1, 0, 1, 1])
    assert ordinary.count("jit(_solve)") == ugly.count("jit(_solve)") == 1
    assert_certified(A * [1, 1, 0, 1, 1], flat, rank=4)
    np.testing.assert_array_equal(jaxjohn.solve(A).weights, before.weights)


def test_padding_gets_no_share_of_a_design_even_when_it_ties():
    result = jaxjohn.optimal_design(np.zeros((5, 3)), prior=np.eye(3))
    assert result.converged and np.asarray(result.weights).sum() == pytest.approx(1)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
@pytest.mark.slow
def test_old_programs_are_freed(monkeypatch):
    def maps_after(widths):
        for d in widths:
            assert jaxjohn.Ellipsoid(np.zeros(d), np.eye(d)).contains(np.zeros(d))
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    own_programs(monkeypatch, 200)
    few = maps_after(range(2, 6))
    assert maps_after(range(6, 16)) < few + 100


@pytest.mark.parametrize(
    "solver",
    [
        jaxjohn.enclosing_ellipsoid,
        lambda X, **shown: jaxjohn.inscribed_ellipsoid(X, np.ones(len(X)), **shown),
        lambda X, **shown: jaxjohn.exact_design(X, 5, KEY, starts=2, **shown),
    ],
)
def test_progress_ends_on_the_steps_and_the_gap(solver, rng, capsys):
    X = rng.standard_normal((30, 3))
    result, shown = solver(X, progress=True), capsys.readouterr().err
    assert result.converged and f"{result.steps} steps" in shown and "gap " in shown
    assert "callback" not in jax.jit(lambda X: solver(X, progress=True)).lower(X).as_text()
    with pytest.raises(TypeError, match="progress must be"):
        solver(X, progress="yes")


def test_only_a_progress_bar_makes_a_long_solve_report_to_the_host(monkeypatch, rng):
    def compile_with_options(*args):
        jitted, compiled = real(*args)
        reports.append("callback" in compiled.as_text())
        return jitted, compiled

    real, reports = runtime.compile_with_options, []
    own_programs(monkeypatch)
    monkeypatch.setattr(runtime, "compile_with_options", compile_with_options)
    monkeypatch.setattr(programs, "LONG_SECONDS", 0)
    for progress in False, True:
        assert jaxjohn.solve(rng.standard_normal((300, 9)), progress=progress).converged
    assert reports == [False, True]


@pytest.mark.slow
def test_ctrl_c_raises_at_once_and_stops_a_solve_that_shows_its_progress():
    script = Path(__file__).with_name("interrupted.py")
    settings = {**os.environ, "PYTHONPATH": str(Path(jaxjohn.__file__).parent.parent)}
    subprocess.run([sys.executable, script], check=True, env=settings, timeout=300)
