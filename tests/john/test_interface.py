"""Arguments, statuses and messages."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from programs import slow
from reference import assert_certified, assert_contained, gap, grid, quadratic_model

import jaxjohn
from jaxjohn import Status, WorkingSet

pytestmark = pytest.mark.full

TODD = [[-1, 1], [-1, -1], [1, -1], [2, 2]]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (np.float64, np.float64),
        (np.longdouble, np.float64),
        (np.int8, np.float64),
        (object, np.float64),
        (">f8", np.float64),
        (np.float32, np.float32),
        (np.float16, np.float32),
        (jnp.bfloat16, np.float32),
    ],
)
def test_the_result_follows_the_dtype(given, expected):
    solution = jaxjohn.solve(np.array(TODD).astype(given))
    assert_certified(TODD, solution)
    assert {x.dtype.type for x in jax.tree.leaves(solution)} == {expected, np.int32}


def test_without_x64_everything_is_float32_and_stays_so():
    with jax.enable_x64(False):
        assert jaxjohn.solve(np.array(TODD, float)).Q.dtype == np.float32
        assert jaxjohn.solve(np.array(TODD) * 2**40).Q[0, 0] == pytest.approx(5 * 2.0**80, rel=1e-3)
        assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("scale", [1e60, 1e-60])
def test_float64_beyond_float32s_range_is_solved_and_under_jit_refused(scale, defaults):
    A = np.array(TODD) * [1, scale]
    assert_certified(A, jaxjohn.solve(A))
    with pytest.raises(ValueError, match=r"Column 1 .* jax_enable_x64"):
        jax.jit(lambda: jaxjohn.solve(A))()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A": [1.0, 2.0]}, ValueError, r"shape \(n, d\)"),
        ({"A": np.ones((2, 3, 4))}, ValueError, "jax.vmap"),
        ({"A": np.ones((0, 3))}, ValueError, "n, d >= 1"),
        ({"A": np.ones((3, 0))}, ValueError, "n, d >= 1"),
        ({"A": [[1, 2], [3]]}, ValueError, "rectangular"),
        ({"A": np.ones((2, 100_000))}, ValueError, "Transpose"),
        ({"A": np.ones((3, 2), complex)}, TypeError, "real numbers"),
        ({"A": [["1", "2"]]}, TypeError, "real numbers"),
        ({"A": [[1.0, None]]}, TypeError, "real numbers"),
        ({"A": scipy.sparse.eye(3)}, TypeError, "dense"),
        ({"A": np.ma.masked_equal(TODD, 2)}, ValueError, "masked"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(jax.random.key(0))}, ValueError, "single key"),
        ({"eps": 0}, ValueError, "positive"),
        ({"eps": -1e-3}, ValueError, "positive"),
        ({"eps": np.nan}, ValueError, "positive"),
        ({"eps": np.inf}, ValueError, "finite"),
        ({"eps": True}, ValueError, "positive"),
        ({"eps": "tight"}, TypeError, "real numbers"),
        ({"eps": [1e-3, 1e-4]}, ValueError, "scalar"),
        ({"method": "fast"}, TypeError, r"WorkingSet\(\)"),
        ({"method": WorkingSet}, TypeError, "instance"),
        ({"initial_weights": np.ones(3)}, ValueError, r"shape \(4,\)"),
    ],
)
def test_bad_arguments_say_what_was_expected(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxjohn.solve(**{"A": TODD, **arguments})


@pytest.mark.parametrize(("value", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)])
def test_bad_max_steps(value, error):
    with pytest.raises(error, match="max_steps"):
        WorkingSet(max_steps=value)


@pytest.mark.parametrize("eps", [np.nan, -1.0])
def test_a_bad_traced_eps_never_converges(eps):
    solution = jax.jit(lambda eps: jaxjohn.solve(TODD, eps=eps))(eps)
    assert solution.status == Status.STALLED


def test_stopping_early_warns_and_still_contains():
    A = quadratic_model(grid(7, 5))
    with pytest.warns(RuntimeWarning, match="MAX_STEPS") as caught:
        early = jaxjohn.solve(A, method=WorkingSet(max_steps=1))
    assert caught[0].filename == __file__
    assert (early.status, early.steps, early.converged) == (Status.MAX_STEPS, 1, False)
    assert early.gap == pytest.approx(gap(A, early.weights, 21))
    assert_contained(A, early)
    with pytest.raises(RuntimeError, match="initial_weights"):
        early.raise_for_status()
    assert_certified(A, jaxjohn.solve(A, initial_weights=early.weights))


@pytest.mark.parametrize("shape", [(60, 3), (5000, 3), slow((5000, 12))], ids=str)
class TestWarmStart:
    def test_the_optimum_needs_no_step(self, shape, rng):
        A = rng.standard_normal(shape)
        cold = jaxjohn.solve(A)
        warm = jaxjohn.solve(A, initial_weights=cold.weights * 1e300)
        assert warm.steps == 0 < cold.steps
        np.testing.assert_allclose(warm.weights, cold.weights, atol=1e-12)

    def test_useless_weights_cost_only_time(self, shape, rng):
        A, n = rng.standard_normal(shape), shape[0]
        A[1], A[2, 1:] = 0, 0
        single = [np.eye(1, n, row)[0] for row in range(3)]
        for weights in (np.zeros(n), np.ones(n), -np.ones(n), np.logspace(-300, 0, n), *single):
            assert_certified(A, jaxjohn.solve(A, initial_weights=weights))

    def test_nan_weights_are_named(self, shape, rng):
        with pytest.warns(RuntimeWarning, match="NONFINITE"):
            jaxjohn.solve(rng.standard_normal(shape), initial_weights=np.full(shape[0], np.nan))


def test_a_solution_is_a_frozen_pytree_with_a_short_repr():
    solution = jaxjohn.solve(TODD)
    assert solution.raise_for_status() is None
    assert repr(solution).startswith("Solution(CONVERGED, gap=") and len(repr(solution)) < 60
    stacked = jax.tree.map(lambda x: jnp.stack([x, x]), solution)
    assert "converged=2/2" in repr(stacked)
    assert "Solution" in repr(jax.tree.map(jnp.shape, solution))
    assert_certified(TODD, pickle.loads(pickle.dumps(solution)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.gap = 0


def test_raise_for_status_explains_itself_under_jit():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda A: jaxjohn.solve(A).raise_for_status())(np.array(TODD, float))


def test_status_codes_never_change():
    names = " ".join(Status(code).name for code in range(7))
    assert names == "CONVERGED MAX_STEPS STALLED NONFINITE NO_INTERIOR UNBOUNDED SINGULAR"
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.parametrize("shape", [(20, 3), (3000, 10)], ids=str)
def test_strict_jax_settings(shape, rng):
    A = rng.standard_normal(shape).astype(np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        solution = jaxjohn.solve(A)
    assert_certified(A, solution)
