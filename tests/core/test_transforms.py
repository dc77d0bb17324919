"""`solve` under JAX's transformations, and on other platforms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import assert_exports, member, slow, slow_in_float64
from reference import assert_certified, assert_same_matrix

import jaxjohn
from jaxjohn import Status


def test_jit_agrees_with_a_plain_call(rng):
    A, key = rng.standard_normal((3000, 10)), jax.random.key(3)
    traced, plain = jax.jit(jaxjohn.solve)(A, key), jaxjohn.solve(A, key)
    chex.assert_trees_all_equal(traced, jax.jit(jaxjohn.solve)(A, key))
    chex.assert_trees_all_equal_shapes_and_dtypes(traced, plain)
    assert abs(traced.enclosing.log_volume - plain.enclosing.log_volume) <= 5 * max(
        traced.gap, plain.gap
    )


def test_keys(rng):
    A = rng.standard_normal((3000, 10))
    first, other = (jaxjohn.solve(A, jax.random.key(seed)) for seed in (0, 1))
    chex.assert_trees_all_equal(first, jaxjohn.solve(A, jax.random.key(0)))
    chex.assert_trees_all_equal(first, jaxjohn.solve(A, jax.random.PRNGKey(0)))
    chex.assert_trees_all_equal(jaxjohn.solve(A), jaxjohn.solve(A))
    assert (first.weights != other.weights).any()
    assert_same_matrix(first.Q, other.Q, 1e-4)


def test_new_key_data_and_eps_do_not_retrace_under_jit(rng):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(A, key, eps):
        return jaxjohn.solve(A, key, eps=eps)

    for seed, eps in enumerate([1e-3, 1e-9]):
        A = rng.standard_normal((30, 3))
        assert_certified(A, run(A, jax.random.key(seed), eps), eps=eps)


def test_new_key_data_and_eps_do_not_retrace_a_plain_call(rng, monkeypatch):
    init = chex.assert_max_traces(jaxjohn.WorkingSet._init, n=1)
    monkeypatch.setattr(jaxjohn.WorkingSet, "_init", init)
    for seed, eps in enumerate([None, 1e-9, 1, np.float32(0.1), jnp.asarray(0.01)]):
        A, method = rng.standard_normal((31, 3)), jaxjohn.WorkingSet(max_steps=99)
        assert jaxjohn.solve(A, jax.random.key(seed), eps=eps, method=method).converged
    with pytest.raises(AssertionError, match="traced"):
        jaxjohn.solve(np.ones((31, 4)))


@pytest.mark.parametrize(("size", "n", "d"), [(301, 64, 3), (7, 3000, 10)])
@slow_in_float64
def test_each_problem_of_a_ragged_batch_has_its_own_outcome(size, n, d, rng, precision):
    A = rng.standard_normal((size, n, d))
    A *= (np.arange(n) < rng.integers(2 * d, n, (size, 1)))[..., None]
    run, keys = jax.jit(jax.vmap(jaxjohn.solve)), jax.random.split(jax.random.key(0), size)
    clean = run(A, keys)
    A[0, 5, 1], A[1, :, 0], A[2] = np.nan, A[1, :, 1], 0
    A[3, :, 0] = A[3, :, 1] + 1e-3 * A[3, :, 0]
    batch = run(A, keys)

    assert batch.status.tolist() == [Status.NONFINITE] + [Status.CONVERGED] * (size - 1)
    assert batch.rank[1:4].tolist() == [d - 1, 0, d]
    chex.assert_trees_all_equal(member(batch, np.s_[4:]), member(clean, np.s_[4:]))
    assert not np.asarray(batch.weights)[~A.any(2)].any()
    assert batch.enclosing.contains(A)[1:].all()
    for index in (1, 3, 4, size - 1):
        assert_certified(A[index], member(batch, index), rank=d - (index == 1))
    with pytest.raises(RuntimeError, match=rf"1 of {size} problems failed; at index \(0,\)"):
        batch.raise_for_status()


def test_vmap_over_keys_and_eps_alone(rng):
    A, eps = rng.standard_normal((3000, 10)), jnp.array([1e-1, 1e-4, 1e-9])
    keys = jax.random.split(jax.random.key(0), 3)
    batch = jax.vmap(lambda key, eps: jaxjohn.solve(A, key, eps=eps))(keys, eps)
    for index in range(3):
        assert_certified(A, member(batch, index), eps=eps[index])


@pytest.mark.parametrize("d", [2, slow(9)])
def test_nested_vmap_on_any_axis(d, rng):
    A = rng.standard_normal((2, 30, 3, d))
    batch = jax.vmap(jax.vmap(jaxjohn.solve, in_axes=1))(A)
    for i, j in np.ndindex(2, 3):
        assert_certified(A[i, :, j], member(batch, (i, j)))


def test_empty_batch():
    assert jax.vmap(jaxjohn.solve)(np.ones((0, 5, 2))).Q.shape == (0, 2, 2)


def test_the_accelerators_lockstep_batch_is_right_too(rng, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
    A = rng.standard_normal((3, 6001, 26))
    A[1, :, 0], A[2, 7, 7] = A[1, :, 1], np.inf
    batch = jax.vmap(jaxjohn.solve)(A)
    assert_certified(A[0], member(batch, 0))
    assert_certified(A[1], member(batch, 1), rank=25)
    assert batch.status[2] == Status.NONFINITE


def test_warm_starts_inside_scan(rng):
    A = rng.standard_normal((100, 10)) + 0.01 * rng.standard_normal((4, 100, 10))

    def step(weights, rows):
        solution = jaxjohn.solve(rows, initial_weights=weights)
        return solution.weights, solution

    _, path = jax.lax.scan(step, jnp.ones(100), A)
    for index in range(4):
        assert_certified(A[index], member(path, index))


@pytest.mark.parametrize("shape", [(100_000, 40), (5, 9), (16, 64, 3), (4, 256, 12)], ids=str)
@pytest.mark.slow
def test_exports_to_accelerators_at_full_precision(shape):
    function = jaxjohn.solve if len(shape) == 2 else jax.vmap(jaxjohn.solve)
    assert_exports(function, shape, jax.ShapeDtypeStruct(shape[:-2], jax.random.key(0).dtype))


@pytest.mark.cpu
def test_working_memory_is_a_fraction_of_tall_input():
    A = jax.ShapeDtypeStruct((10**7, 20), np.float64)
    memory = jax.jit(jaxjohn.solve).lower(A).compile().memory_analysis()
    assert (
        memory.temp_size_in_bytes + memory.output_size_in_bytes < memory.argument_size_in_bytes / 2
    )
