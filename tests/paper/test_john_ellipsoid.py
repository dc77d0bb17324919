"""The paper's Algorithm 2, and the scan that drives its rounds and those of `LazyUpdates`."""

import functools

import jax
import jax.extend.core
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from programs import assert_close, assert_exports, central_difference

import jaxjohn
from jaxjohn import paper
from jaxjohn.paper import _lazy_updates, _steps

N, D, KEY = 2000, 12, jax.random.key(0)
SIZES = {"blocks": 15, "rounds": 3, "sketch_width": 8, "sample_size": 600, "reset_width": 200}
weights_of = functools.partial(paper.john_ellipsoid, **SIZES)


def loops_around(primitive, jaxpr, loops=()):
    """For each use of `primitive`, the loops around it from the outside in.

    A scan is given as its length, and a while loop as "while".
    """
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == primitive:
            yield loops
        own = {"scan": [equation.params.get("length")], "while": ["while"]}.get(name, [])
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from loops_around(primitive, inner, (*loops, *own))


def loops_of_a_round(function):
    """The nests of loops that hold both the sample's `top_k` and a Cholesky factorisation."""
    jaxpr = jax.make_jaxpr(function)(np.ones((N, D))).jaxpr
    return set(loops_around("top_k", jaxpr)) & set(loops_around("cholesky", jaxpr))


def algorithm_2(A):
    return paper.john_ellipsoid(A, KEY, **SIZES | {"blocks": 11, "rounds": 7})


def lazy_solve(A):
    """A block's first quadratic comes with its estimate of the gap. The other 7 are rounds."""
    return jaxjohn.solve(A, KEY, method=jaxjohn.LazyUpdates(block_length=8, sample_size=100))


# The loops around a round. `LazyUpdates` has one for its certificates, and one for its blocks.
SCANNED = [(algorithm_2, (11, 7)), (lazy_solve, ("while", "while", 7))]


@pytest.mark.parametrize(("function", "loops"), SCANNED)
def test_a_scan_drives_the_sampling_and_the_factorisation(function, loops):
    assert loops in loops_of_a_round(function)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "loops"), SCANNED)
def test_a_while_loop_would_not_pass_for_that_scan(function, loops, monkeypatch, request):
    def by_while_loop(advance, start, inputs):
        def body(state):
            i, carry, outputs = state
            carry, output = advance(carry, inputs[i])
            return i + 1, carry, jax.tree.map(lambda x, y: x.at[i].set(y), outputs, output)

        shapes = jax.eval_shape(advance, start, inputs[0])[1]
        empty = jax.tree.map(lambda x: jax.numpy.zeros((len(inputs), *x.shape), x.dtype), shapes)
        return jax.lax.while_loop(lambda x: x[0] < len(inputs), body, (0, start, empty))[1:]

    for module in _lazy_updates, _steps:
        monkeypatch.setattr(module, "scan", by_while_loop)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    found = loops_of_a_round(function)
    assert loops not in found and (*loops[:-1], "while") in found


def test_without_noise_it_averages_the_textbook_iterates(rng):
    """All rows are sampled, and a reset this wide errs by a few thousandths."""
    A = rng.standard_normal((50, 4))
    sizes = {"sketch_width": 1, "sample_size": 50, "reset_width": 200_000}
    weights = paper.john_ellipsoid(A, KEY, blocks=3, rounds=2, **sizes)
    np.testing.assert_allclose(weights, np.mean(reference.iterate(A, np.ones(50), 6), 0), 0.02)


def test_hard_inputs_under_jit_and_vmap(rng, defaults):
    inputs, ranks = zip(*reference.hard_inputs(rng, N, D, np.float32), strict=True)
    batch = np.float32([*inputs, inputs[0] * 0, inputs[0] * np.nan])
    found = np.asarray(jax.jit(jax.vmap(weights_of))(batch, jax.random.split(KEY, len(batch))))
    assert not found[-2].any() and np.isnan(found[-1]).all()
    for A, rank, weights in zip(batch, ranks, found, strict=False):
        assert weights.sum() == pytest.approx(rank, 1e-5) and not weights[~A.any(1)].any()
        assert reference.gap(np.float64(A), weights, rank) < 0.2


@given(st.integers(0, 2**31), st.integers(N - 100, N), st.floats(-20, 20))
def test_units_and_padding_change_no_weight(seed, n, orders):
    A, key = np.random.default_rng(seed).standard_t(4, (n, D)), jax.random.key(seed)
    weights = weights_of(A, key)
    other = weights_of(np.pad(A * np.logspace(0, orders, D), ((0, N - n), (0, 0))), key)
    assert reference.gap(A, weights, D) < 0.2
    np.testing.assert_allclose(other, np.pad(weights, (0, N - n)), 1e-6)


@pytest.mark.slow
def test_the_gap_falls_as_the_theorem_says(rng, defaults):
    """Cohen et al. bound the gap of the average of `count` exact iterates by `(n/d)^(1/count)`."""
    A = rng.standard_normal((40_000, 32), np.float32)
    sizes = {"rounds": 3, "sketch_width": 16, "sample_size": 4000, "reset_width": 1024}
    gaps = []
    for blocks in 5, 20:
        gaps.append(reference.gap(A, paper.john_ellipsoid(A, KEY, blocks=blocks, **sizes), 32))
        assert 1 + gaps[-1] < (40_000 / 32) ** (1 / (3 * blocks))
    assert gaps[1] < min(0.1, gaps[0] / 2)


@pytest.mark.slow
def test_a_key_gives_the_same_draws_in_a_plain_call_and_under_jit(rng, defaults):
    """The plain call computes in float64, and pads the rows."""
    A, sizes = rng.standard_normal((N, D)), SIZES | {"blocks": 2}
    call = functools.partial(paper.john_ellipsoid, A, **sizes)
    assert_close(jax.jit(call)(KEY), call(KEY), 1e-4)
    assert abs(call(jax.random.key(1)) - call(KEY)).max() > 1e-3


@pytest.mark.slow
def test_the_derivative_is_that_of_the_optimal_weights(rng):
    A, way = rng.standard_normal((2, 60, 3))
    found = jax.jvp(lambda A: weights_of(A, KEY), (A,), (way,))[1]
    assert_close(found, central_difference(reference.optimum, (A,), (way,)), 1e-4)
    assert not jax.grad(lambda A: weights_of(A, KEY)[0])(A * np.nan).any()


@pytest.mark.slow
def test_it_exports_to_accelerators_at_full_precision():
    assert_exports(jax.vmap(lambda A: weights_of(A, KEY)), (2, N, D))


def test_nan_is_explained(rng):
    A = rng.standard_normal((N, D))
    A[7, 3] = np.inf
    with pytest.warns(RuntimeWarning, match="row 7 of A"):
        assert np.isnan(weights_of(A, KEY)).all()


@pytest.mark.slow
def test_weights_that_noise_has_ruined_are_explained(rng):
    sizes = {"sketch_width": 1, "sample_size": D, "reset_width": 1}
    A = rng.standard_normal((N, D), np.float32)
    with pytest.warns(RuntimeWarning, match="larger sample_size and reset_width"):
        assert np.isnan(paper.john_ellipsoid(A, KEY, blocks=2, rounds=200, **sizes)).all()


@pytest.mark.parametrize(
    ("key", "change", "error", "message"),
    [
        (None, {}, ValueError, "needs a PRNG key"),
        (KEY, {"blocks": 0}, ValueError, "blocks must be"),
        (KEY, {"reset_width": 2.5}, TypeError, "reset_width must be"),
        (KEY, {"sample_size": D - 1}, ValueError, "sample_size must be at least 12"),
    ],
)
def test_bad_arguments(key, change, error, message):
    with pytest.raises(error, match=message):
        paper.john_ellipsoid(np.ones((N, D)), key, **SIZES | change)
