"""`Ellipsoid` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.test_util import check_grads
from reference import rotation, sphere

from jaxjohn import Ellipsoid


@pytest.fixture
def center(rng):
    return 0.1 * rng.standard_normal(3)


@pytest.fixture
def factor(rng):
    return rotation(rng, 3) * [3, 2, 0.5] @ rotation(rng, 3)


@pytest.fixture
def disc():
    """Radius 2, around (0, 0, 1), in the plane of (1, 0, 0) and (0, 0.6, 0.8)."""
    return Ellipsoid([0, 0, 1], [[2, 0, 0], [0, 0, 1.2], [0, 0, 1.6]])


def test_matrix_volume_and_axes(center, factor):
    ellipsoid = Ellipsoid(center, factor)
    np.testing.assert_allclose(ellipsoid.matrix, np.linalg.inv(factor @ factor.T))
    assert ellipsoid.volume == pytest.approx(4 * np.pi)
    lengths, directions = ellipsoid.axes
    np.testing.assert_allclose(lengths, [3, 2, 0.5])
    np.testing.assert_allclose(directions * lengths**2 @ directions.T, factor @ factor.T)
    assert np.linalg.det(directions) == pytest.approx(1)


@pytest.mark.parametrize("units", [(1, 1, 1), (1e-30, 1, 1e30)])
@pytest.mark.optimised
def test_distance_and_volume_ignore_units(factor, rng, call, units):
    def answers(factor, points):
        e = Ellipsoid(np.zeros(3), factor)
        return e.squared_mahalanobis(points), e.contains(points), e.log_volume

    u = rng.standard_normal((4, 5, 3))
    points, squared = u @ factor.T * units, (u**2).sum(-1)
    distances, inside, log_volume = call(answers)((factor.T * units).T, points)
    np.testing.assert_allclose(distances, squared, rtol=1e-5)
    np.testing.assert_array_equal(inside, squared <= 1)
    assert log_volume == pytest.approx(np.log(4 * np.pi), abs=1e-4)


@pytest.mark.optimised
def test_a_thin_ellipsoid_is_not_taken_for_flat(rng):
    turn = rotation(rng, 3)
    ellipsoid = Ellipsoid(np.zeros(3), turn * [1, 1, 1e-11] @ rotation(rng, 3))
    assert ellipsoid.contains(turn[:, 2] * [[0.99e-11], [1.01e-11]]).tolist() == [True, False]
    assert ellipsoid.volume == pytest.approx(4e-11 * np.pi / 3, rel=1e-3)


@pytest.mark.optimised
def test_a_flat_ellipsoid(disc):
    assert disc.volume == 0
    np.testing.assert_allclose(disc.axes.lengths, [2, 2, 0], atol=1e-15)
    expected = np.linalg.pinv(disc.factor @ disc.factor.T)
    np.testing.assert_allclose(disc.matrix, expected, atol=1e-15)
    distances = disc.squared_mahalanobis([[0, 0.6, 1.8], [0, 6, 9], [0, 0, 1 + 1e-9]])
    np.testing.assert_allclose(distances, [0.25, 25, np.inf])


@pytest.mark.optimised
def test_a_single_point():
    point = Ellipsoid([1e-20, 0], np.zeros((2, 2)))
    assert point.contains([[1e-20, 0], [2e-20, 0], [1e-20, 1e-99]]).tolist() == [True, False, False]
    np.testing.assert_array_equal(point.sample(jax.random.key(0)), point.center)


@pytest.mark.optimised
def test_nonfinite_values_are_never_inside(center, factor, disc):
    for ellipsoid in (Ellipsoid(center, factor), disc):
        assert not ellipsoid.contains([[np.nan, 0, 1], [np.inf, 0, 1], [1e300, 0, 1]]).any()
    failed = Ellipsoid(center, factor * np.nan)
    assert not failed.contains(center)
    assert np.isnan([failed.volume, failed.axes.lengths[0], failed.matrix[0, 0]]).all()


def test_support_is_the_farthest_boundary_point(center, factor, rng):
    boundary, directions = center + sphere(rng, 200_000, 3) @ factor.T, sphere(rng, 5, 3)
    expected = (boundary @ directions.T).max(0)
    np.testing.assert_allclose(Ellipsoid(center, factor).support(directions), expected, rtol=1e-3)


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_affine_images_have_the_mapped_support(m, center, factor, rng):
    ellipsoid, shift = Ellipsoid(center, factor), rng.standard_normal(m)
    matrix, y = rng.standard_normal((m, 3)), rng.standard_normal((6, m))
    image = ellipsoid.affine(matrix, shift)
    assert image.factor.shape == (m, m)
    np.testing.assert_allclose(image.support(y), ellipsoid.support(y @ matrix) + y @ shift)


def test_the_polars_boundary_has_support_one(center, factor, rng):
    ellipsoid = Ellipsoid(center, factor)
    polar = ellipsoid.polar()
    np.testing.assert_allclose(
        ellipsoid.support(polar.center + sphere(rng, 9, 3) @ polar.factor.T), 1
    )


def test_the_polar_needs_the_origin_inside(factor, disc):
    assert np.isnan(Ellipsoid([9, 0, 0], factor).polar().factor).all()
    assert np.isnan(disc.polar().factor).all()
    within_the_span = Ellipsoid(np.zeros(3), disc.factor).polar()
    np.testing.assert_allclose(within_the_span.factor, disc.factor / 4, atol=1e-15)


@pytest.mark.parametrize("lengths", [(3, 2, 0.5), (1e3, 1, 1e-3), (2, 1, 0), (0, 0, 0), (2, 2, 2)])
def test_inflating_holds_all_points_within_the_radius_with_little_to_spare(lengths, center, rng):
    factor, ways = rotation(rng, 3) * lengths, sphere(rng, 2000, 3)
    grown, squares = Ellipsoid(center, factor).inflated(0.3), np.square(lengths)
    needed = np.linalg.norm(ways @ factor, axis=1) + 0.3
    assert (np.linalg.norm(ways @ grown.factor, axis=1) >= needed).all()
    # Every split p gives an ellipsoid that holds the sum.
    p = np.linspace(1e-9, 1 - 1e-9, 100_001)[:, None]
    least = np.log(squares / p + 0.09 / (1 - p)).sum(1).min() / 2
    assert np.linalg.slogdet(grown.factor)[1] == pytest.approx(least, abs=1e-4)


def test_inflating_by_nothing_by_a_batch_and_by_a_bad_radius(disc):
    grown = disc.inflated([0, 1, np.nan])
    np.testing.assert_array_equal(grown.factor[0], disc.factor)
    assert grown.volume[1] > 4 * np.pi / 3 and np.isnan(grown.volume[2])
    assert np.isnan(jax.jit(disc.inflated)(-1.0).factor).all()
    with pytest.raises(ValueError, match="negative"):
        disc.inflated(-1)
    with pytest.raises(ValueError, match="radius must have shape"):
        grown.inflated([1, 2])


def test_samples_are_uniform(center, factor, disc):
    for ellipsoid, rank in ((Ellipsoid(center, factor), 3), (disc, 2)):
        points = np.asarray(ellipsoid.sample(jax.random.key(0), 20_000))
        u = (points - ellipsoid.center) @ np.linalg.pinv(ellipsoid.factor).T
        assert ellipsoid.contains(points).all()
        assert scipy.stats.kstest(np.linalg.norm(u, axis=1) ** rank, "uniform").pvalue > 0.01
        covariance = ellipsoid.factor @ ellipsoid.factor.T / (rank + 2)
        np.testing.assert_allclose(np.cov(points.T), covariance, atol=0.04)


def test_a_batch_answers_like_its_members(rng):
    batch = Ellipsoid(0.01 * rng.standard_normal((4, 3)), rng.standard_normal((4, 3, 3)))
    points, matrix = rng.standard_normal((4, 4, 3)), rng.standard_normal((2, 3))

    def answers(e, own):
        shared = (e.support(points[0, 0]), e.affine(matrix, [1, 2]), e.polar())
        return (
            e.matrix,
            e.volume,
            e.axes,
            e.squared_mahalanobis(own),
            e.support(own[..., 0, :]),
            shared,
        )

    together = jax.tree.leaves(answers(batch, points))
    for index in range(4):
        alone = answers(Ellipsoid(batch.center[index], batch.factor[index]), points[index])
        for whole, part in zip(together, jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(whole[index], part)
    samples = batch.sample(jax.random.key(0), (5, 6))
    assert samples.shape == (4, 5, 6, 3)
    assert batch.contains(samples).all()


@pytest.mark.parametrize("ball", [False, True])
def test_derivatives_exist_even_for_equal_axes(ball, center, factor):
    def measures(center, factor):
        e, x = Ellipsoid(center, factor), jnp.array([0.3, 0.1, -2.0])
        return e.matrix, e.log_volume, e.squared_mahalanobis(x), e.support(x), e.polar().factor

    check_grads(jax.jit(measures), (center, np.eye(3) if ball else factor), order=1)


def test_derivatives_of_axes(center, factor, disc):
    check_grads(lambda F: Ellipsoid(center, F).axes, (factor,), order=2)

    def measures(factor):
        e = Ellipsoid(center, factor)
        return e.axes, e.volume, e.support(np.zeros(3))

    for degenerate in (np.eye(3), disc.factor):
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(jax.jacrev(measures)(degenerate)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: Ellipsoid([0, 0], np.eye(3)), r"\(..., d, m\)"),
        (lambda e: Ellipsoid(0, 1), r"\(..., d\)"),
        (lambda e: e.contains([1, 2]), r"x must have shape \(..., 3\)"),
        (lambda e: e.contains(1), "x must have shape"),
        (lambda e: e.affine(np.eye(2)), r"\(..., m, 3\)"),
        (lambda e: e.affine(np.eye(3), [1]), "shift"),
        (lambda e: e.sample(jax.random.key(0), -1), "negative"),
        (lambda e: e.affine(np.ones((4, 3, 3))).contains(np.ones((5, 3))), r"\(4, ..., 3\)"),
    ],
)
def test_wrong_shapes(disc, call, message):
    with pytest.raises(ValueError, match=message):
        call(disc)
