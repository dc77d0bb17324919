"""The parts of the default method, each alone. In a solve the certificate would hide a fault."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import gap, iterate

from jaxjohn._core.certificate import certify
from jaxjohn._core.method import Problem
from jaxjohn._kernels.chunks import gather_chunks
from jaxjohn._kernels.floats import power_of_two, reciprocal
from jaxjohn._kernels.platforms import compiling_for
from jaxjohn._kernels.span import anchor_count
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._working_set.barzilai_borwein import Iterate
from jaxjohn._working_set.quadratic_model import descend_on_model, no_model
from jaxjohn._working_set.route import route_for


@settings(max_examples=500)
@given(st.integers(1, 3000), st.floats(0, 7))
def test_each_level_of_a_route_has_room_for_the_next(d, digits):
    n = int(d * 10**digits)
    anchors = min(n, anchor_count(d))
    route = route_for(n, d, anchors)
    assert min(n, d * (d + 1) // 2) <= route.capacity <= route.length
    assert route.pool in (0, n) or route.capacity + anchors <= route.pool < n
    assert route.sample == 0 or anchors <= route.sample <= min(n, route.length)
    assert route.tied <= route.capacity
    assert route.model % route.chunk == 0 and route.model < route.capacity + route.chunk


def scores_of(A, weights):
    return (A @ np.linalg.inv(A.T * weights @ A) * A).sum(1)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_one_descent_on_the_model_does_what_many_gradient_steps_would(platform, rng):
    """The 150 rows come in clusters, and fill three of the five chunks. The model holds four."""
    A = np.repeat(rng.standard_normal((50, 20)), 3, 0) + 0.3 * rng.standard_normal((150, 20))
    weights = iterate(A, np.ones(150), 25)[-1]
    whitener = np.linalg.inv(np.linalg.cholesky(A.T * weights @ A)).T
    before = gap(A, weights, 20)

    @jax.jit
    def descend(weights, excess, filled):
        with compiling_for(platform):
            places = jnp.arange(320, dtype=jnp.int32).reshape(5, 64) % 150
            rows = gather_chunks(jnp.asarray(A), places, filled, lambda x: x)
            start = Iterate(weights.reshape(5, 64), excess.reshape(5, 64), jnp.float64(1))
            model = no_model(4, 64, weights.dtype)
            return descend_on_model(model, rows, whitener, start, jnp.float64(before), 1e-6)[1:]

    args = np.pad(weights, (0, 170)), np.pad(scores_of(A, weights), (0, 170)) - 1
    end, steps = descend(*args, np.int32(150))
    after = np.ravel(end.weights)
    assert 1 < steps <= 30 and not after[150:].any()
    assert gap(A, after[:150], 20) < before / 4
    assert descend(*args, np.int32(257))[1] == 0


@functools.partial(jax.jit, static_argnums=2)
def certified(A, weights, only_highest):
    problem = Problem(A, jnp.ones(A.shape[1], bool), jnp.arange(0), 0, jnp.uint32(0))
    return certify(problem, dense_weighting(weights), jnp.float32(1e-4), only_highest)[0]


@pytest.mark.parametrize("thickness", [1e-2, 1e-4, 1e-5])
@pytest.mark.parametrize("units", [1, 1e-33])
def test_rescoring_only_the_highest_rows_certifies_the_same_gap(thickness, units, rng):
    """The rows are nearly on a sphere, so that rounding decides which of them looks the worst."""
    A = rng.standard_normal((9000, 8))
    A *= rng.uniform(0.99, 1, (9000, 1)) / np.linalg.norm(A, axis=1, keepdims=True)
    weights = iterate(A, np.ones(9000), 200)[-1].astype("f")
    turn = np.linalg.qr(rng.standard_normal((8, 8)))[0]
    A = (A * np.geomspace(1, thickness, 8) @ turn * units).astype("f")
    exact = np.square(np.linalg.qr(A.astype(float) * np.sqrt(weights, dtype=float)[:, None])[0])
    expected = (exact.sum(1) / weights).max() * weights.sum(dtype=float) / 8 - 1
    with jax.enable_x64(False):
        some, every = (certified(A, weights, only_highest) for only_highest in (True, False))
    assert abs(some.gap - expected) <= some.error + 1e-6
    last_bits = 1 + 2**-21  # in which two programs may differ on a GPU
    assert some.error <= max(every.error * last_bits, expected / 50)


def test_the_reciprocal_of_every_power_of_two_is_exact(precision):
    info = np.finfo(precision)
    powers = power_of_two(np.ldexp(precision(1.5), np.arange(info.minexp - 2, info.maxexp)))
    np.testing.assert_array_equal(reciprocal(powers), 1 / np.asarray(powers))
