"""Containment, distance, sum and intersection of two ellipsoids, and factors of any shape."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import solids
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import assert_close, assert_derivatives, flat
from reference import rotation

from jaxjohn import Ellipsoid

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
import stress_settings
import stress_solids


def ball(center, radius=1):
    return Ellipsoid(center, radius * np.eye(len(center)))


def shape(ellipsoid):
    factor = np.asarray(ellipsoid.factor, float)
    return factor @ factor.mT


def assert_just_above(ellipsoid, expected):
    excess = np.linalg.eigvalsh(shape(ellipsoid) - expected)
    most = 30 * np.finfo(ellipsoid.factor.dtype).eps ** (2 / 3) * np.max(expected)
    assert excess.min() >= -1e-15 and excess.max() <= most + 1e-15


def test_closed_forms(precision):
    across, up = Ellipsoid([0, 0], [[1], [0]]), Ellipsoid([0, 0], [[0], [1]])
    assert_just_above(ball([0, 0]).outer_sum(ball([0, 0], 2)), 9 * np.eye(2))
    assert_just_above(across.outer_sum(up), 2 * np.eye(2))
    np.testing.assert_allclose(shape(ball([0, 0]).outer_sum(across)), np.diag([4.5, 1.5]), 1e-4)
    wide, tall = Ellipsoid([0, 0], np.diag([2, 1])), Ellipsoid([0, 0], np.diag([1, 2]))
    assert_just_above(wide.outer_intersection(tall), 1.6 * np.eye(2))
    lens = ball([-0.6, 0]).outer_intersection(ball([0.6, 0]))
    np.testing.assert_allclose(shape(lens), 0.64 * np.eye(2), atol=1e-4)
    assert 2 - 1e-5 < ball([0, 0]).distance(ball([3, 4], 2)) <= 2


def test_flat_results_stay_flat(rng, precision):
    turn = rotation(rng, 3)
    disc, rod = Ellipsoid(0.6 * turn[:, 2], 3 * turn[:, :2]), Ellipsoid([0, 0, 0], turn[:, :1])
    cut = disc.outer_intersection(ball([0, 0, 0]))
    for found, lengths in (cut, [0.8, 0.8]), (rod.outer_sum(rod), [2]):
        assert found.volume == 0 and found.factor.any(0).sum() == len(lengths)
        np.testing.assert_allclose(found.axes.lengths[: len(lengths)], lengths, 1e-3)
    np.testing.assert_allclose(cut.center, disc.center, atol=1e-4)
    crossing = disc.outer_intersection(Ellipsoid(turn[:, 0], turn[:, 2:]))
    assert turn @ [1, 0, 0.6] in crossing and crossing.axes.lengths[0] < 1e-3


def test_a_flat_one_is_recognised_beside_any_other(rng, defaults):
    """If rounding hid its flatness, the volume of the whole space would choose the mixture."""
    first, second = rng.standard_normal((2, 300, 3, 3)) / 3 + np.eye(3)
    arrays = np.float32(first), np.float32(second[..., :2])
    pair = [Ellipsoid(np.zeros((300, 3), np.float32), x) for x in arrays]
    single = shape(Ellipsoid.outer_intersection(*pair))
    with jax.enable_x64(True):
        double = shape(Ellipsoid.outer_intersection(*jax.tree.map(np.float64, pair)))
    np.testing.assert_allclose(single, double, atol=2e-3)


def test_containment(rng, precision):
    e = Ellipsoid([1, 2, 3], rng.standard_normal((3, 3)))
    assert e in e and e.scaled(0.9999) in e and e not in e.scaled(0.9999) and e.center in e
    # The ends of all its axes are inside, but the rim between them is not.
    assert ball([0, 0]) not in Ellipsoid([0, 0], [[3, 0.7], [3, -0.7]])
    disc = Ellipsoid(e.center, e.factor[:, :2])
    assert disc.scaled(0.99) in disc and disc.scaled(0.99) in e and e.scaled(0.01) not in disc
    with pytest.raises(ValueError, match="one point"):
        _ = np.zeros((2, 3)) in e
    with pytest.raises(TypeError, match="call `contains`"):
        jax.jit(lambda x: x in e)(e.center)


def test_a_conic_solver_agrees_on_distances(rng):
    for columns in (3, 3), (3, 2), (2, 2), (1, 2), (1, 1):
        pair = [(2 * rng.standard_normal(3), rng.standard_normal((3, m))) for m in columns]
        found = Ellipsoid(*pair[0]).distance(Ellipsoid(*pair[1]))
        assert found == pytest.approx(solids.conic_distance(*pair), abs=1e-6)


def test_a_long_segment_that_ends_beside_a_small_ellipse(defaults):
    small = Ellipsoid([0, 0], np.float32([[-23300, 1355], [4985, 6333]]))
    long = Ellipsoid([604400, -2477891], np.float32([[-627553], [2480834]]))
    exact = solids.conic_distance(*[[y / 1e4 for y in solids.arrays(x)] for x in (small, long)])
    assert 1e4 * exact - 5 < jax.jit(Ellipsoid.distance)(small, long) <= 1e4 * exact


@pytest.mark.filterwarnings("ignore:jaxjohn.*disjoint")
@pytest.mark.parametrize("setting", ["x64", "jit"])
@settings(max_examples=150)
@given(st.integers(0, 2**31))
def test_thin_flat_distant_and_touching_pairs(setting, seed):
    with jax.enable_x64(setting == "x64"):
        trial = stress_solids.pair(
            np.random.default_rng(seed), 3, stress_settings.SETTINGS[setting]
        )
    assert trial.converged, trial.kind


def test_batches_broadcast_and_failures_stay_apart(defaults):
    row = Ellipsoid([[0, 0], [1.5, 0], [9, 0], [np.nan, 0]], np.stack([np.eye(2)] * 4))
    gaps = row[:, None].distance(row)
    np.testing.assert_allclose(gaps[0], [0, 0, 7, np.nan], atol=1e-5)
    np.testing.assert_array_equal(row[:, None].contains(row), np.diag([True] * 3 + [False]))
    np.testing.assert_array_equal(row[1].outer_sum(row).center[:, 0], [1.5, 3, 10.5, np.nan])
    with pytest.warns(RuntimeWarning, match="1 of 4 pairs of ellipsoids are disjoint"):
        found = row[0].outer_intersection(row)
    np.testing.assert_array_equal(np.isnan(found.volume), [False, False, True, True])
    assert np.isnan(jax.jit(Ellipsoid.outer_intersection)(row[0], row[2]).factor).all()

    def loss(shift):
        other = row.affine(jnp.eye(2), shift)
        sizes = row[0].outer_intersection(other).log_volume[1:], row[0].distance(other)
        return sum(map(jnp.nansum, sizes))

    # The lens has the squared radius 1 - x^2 / 4 at x = 1.5, and one distance grows with x.
    np.testing.assert_allclose(jax.grad(loss)(jnp.zeros(2)), [1 - 0.75 / 0.4375, 0], atol=1e-3)
    with pytest.raises(TypeError, match="must be an Ellipsoid"):
        row.outer_sum([0, 0])
    with pytest.raises(ValueError, match="same dimension"):
        row.distance(ball([0]))


@pytest.mark.parametrize("m", [0, 1, 3, 50])
def test_a_factor_of_any_shape(rng, precision, m):
    factor = rng.standard_normal((2, 3, m)).astype(precision)
    made = Ellipsoid(np.zeros((2, 3), precision), factor)
    assert made.factor.shape == (2, 3, 3) and made.factor.dtype == precision
    for one, given_factor in zip(made, np.float64(factor), strict=True):
        assert_just_above(one, given_factor @ given_factor.T)
        assert one.factor.any(0).sum() == min(m, 3)


def test_the_rows_of_a_labelled_factor_are_matched():
    factor = pd.DataFrame([[1.0], [2.0]], ["y", "x"])
    assert Ellipsoid(pd.Series([0.0, 0.0], ["x", "y"]), factor).factor[:, 0].tolist() == [2, 1]


def questions(center, first, second):
    one, near, far = (Ellipsoid(k * center, x) for k, x in ((0, first), (1, second), (40, second)))
    built = one.outer_sum(near), one.outer_intersection(near)
    return flat([one.distance(far), *((x.center, x.factor @ x.factor.T) for x in built)])


@pytest.mark.parametrize("columns", [3, pytest.param(2, marks=pytest.mark.slow)])
def test_derivatives(rng, columns):
    shapes = (3,), (3, 3), (3, columns)
    problems = [[rng.standard_normal(x) * (len(x) - 0.85) for x in shapes] for _ in range(4)]
    assert_derivatives(jax.jit(questions), problems, rng, 1e-5)


def test_a_sum_under_scan_never_falls_short(rng, defaults):
    """For equal terms every sum is exact, so only the margins make up for a thousand roundings."""
    term = Ellipsoid(np.float32([0.1, 0.2, 0.3]), np.float32(rng.standard_normal((3, 3))))
    total = jax.lax.fori_loop(1, 1000, lambda _, x: x.outer_sum(term), term)
    exact = tuple(1000 * x for x in solids.arrays(term))
    solids.assert_holds(solids.arrays(total), exact, np.float32)
    assert_close(shape(total), exact[1] @ exact[1].T, 1e-2)
