"""A flat ellipsoid in many dimensions answers as its copy in a few does, and at that cost."""

import re

import jax
import numpy as np
import pytest
from programs import jit
from reference import rotation

from jaxjohn import Ellipsoid

D, RANK = 256, 5


@pytest.fixture
def pair(rng):
    """A solid ellipsoid, its flat image with scattered zero columns, and the map between them."""
    small = Ellipsoid(0.1 * rng.standard_normal(RANK), np.eye(RANK) + 0.3 * rotation(rng, RANK))
    turn, factor = rotation(rng, D), np.zeros((D, D))
    factor[:, rng.choice(D, RANK, replace=False)] = turn[:, :RANK] @ small.factor
    return small, Ellipsoid(turn[:, :RANK] @ small.center, factor), turn


def test_points(pair, rng):
    small, flat, turn = pair
    x, into, off = 0.6 * rng.standard_normal((20, RANK)), turn[:, :RANK].T, 0.5 * turn[:, -1]
    assert 0 < small.contains(x).sum() < 20
    np.testing.assert_array_equal(flat.contains(x @ into), small.contains(x))
    np.testing.assert_allclose(flat.squared_mahalanobis(x @ into), small.squared_mahalanobis(x))
    assert not flat.contains(x @ into + 1e-6 * off).any()
    np.testing.assert_allclose(flat.project(x @ into + off), small.project(x) @ into, atol=1e-12)
    for distance in flat.distance, flat.signed_distance:
        np.testing.assert_allclose(distance(x @ into + off), np.hypot(small.distance(x), 0.5))
    away = x[0] @ into + off - flat.project(x[0] @ into + off)
    slope = jax.grad(flat.distance)(x[0] @ into + off)
    np.testing.assert_allclose(slope, away / np.linalg.norm(away), atol=1e-10)


def test_shapes(pair):
    small, flat, turn = pair
    into, (lengths, directions) = turn[:, :RANK].T, flat.axes
    np.testing.assert_allclose(flat.matrix, into.T @ small.matrix @ into, atol=1e-12)
    np.testing.assert_allclose(lengths, np.pad(small.axes.lengths, (0, D - RANK)), atol=1e-14)
    assert np.linalg.det(directions) == pytest.approx(1)
    assert flat.volume == 0 and flat.log_volume == -np.inf
    polar, expected = flat.polar(), small.polar()
    np.testing.assert_allclose(polar.center, expected.center @ into, atol=1e-12)
    np.testing.assert_allclose(polar.matrix, into.T @ expected.matrix @ into, atol=1e-12)
    assert flat.inflated(0.1).contains(flat.center + 0.1 * turn[:, -1])
    # The squared radius of a uniform point has the mean r / (r + 2), and a spread below 1/4.
    squares = flat.squared_mahalanobis(flat.sample(jax.random.key(0), 2000))
    assert squares.max() <= 1 and abs(squares.mean() - RANK / (RANK + 2)) < 0.02


def test_pairs(pair):
    small, flat, turn = pair
    shift = np.arange(RANK) / 2
    along, off = (
        Ellipsoid(flat.center + turn[:, i : i + RANK] @ shift, flat.factor) for i in (0, 9)
    )
    expected = small.touching_scale(Ellipsoid(small.center + shift, small.factor))
    assert flat.touching_scale(along) == pytest.approx(float(expected))
    assert flat.touching_scale(off) == np.inf and not flat.overlaps(off)


@pytest.mark.cpu
def test_no_square_matrix_is_factored(pair):
    flat, x = pair[1], np.ones((3, D))

    def queries():
        return flat.contains(x), flat.project(x), flat.matrix, flat.volume, flat.overlaps(flat)

    calls = re.findall(r"custom_call @lapack.*", jax.jit(queries).lower().as_text())
    assert calls and not [call for call in calls if f"{D}x{D}x" in call]


@pytest.mark.slow
def test_a_traced_factor_of_any_rank(rng):
    def answers(factor, x):
        e = Ellipsoid(np.zeros(D), factor)
        return e.squared_mahalanobis(x), jax.grad(lambda x: e.distance(x))(x)

    answers, turn = jit(answers), rotation(rng, D)
    for rank in 3, D // 16 + 1, D // 4 + 1:
        squares, slope = answers(turn * (np.arange(D) < rank), 2 * turn[:, rank - 1])
        assert squares == pytest.approx(4)
        np.testing.assert_allclose(slope, turn[:, rank - 1], atol=1e-10)


@pytest.mark.parametrize("radius", [0.1, 1, 10])
def test_a_volume_that_only_float64_holds(defaults, radius):
    """The unit ball in 128 dimensions has the volume `pi^64 / 64!`."""
    ball = Ellipsoid(np.zeros(128, np.float32), np.float32(radius * np.eye(128)))
    assert ball.volume == pytest.approx(5.178192e-58 * radius**128, rel=1e-3, abs=0)
    assert isinstance(ball.scaled(2.8 / radius).volume, jax.Array)
