"""`robust_ellipsoid` on planted outliers, judged in NumPy and SciPy."""

import jax
import numpy as np
import pandas
import pytest
from programs import assert_close, assert_exports, central_difference

from jaxjohn import Status, enclosing_ellipsoid, robust_covariance, robust_ellipsoid

KEY = jax.random.key(0)


def planted(rng, n=200, bad=60):
    points = rng.standard_normal((n, 3))
    points[:bad] = points[:bad] / 2 + 8
    return points @ rng.standard_normal((3, 3))


def squares_under(points, subset):
    offsets = points - points[subset].mean(0)
    return (offsets @ np.linalg.inv(np.cov(points[subset].T)) * offsets).sum(1)


@pytest.mark.optimised
def test_the_smallest_ellipsoid_around_a_concentrated_subset(rng, defaults):
    points = planted(rng)
    result = robust_ellipsoid(points)
    inliers = np.asarray(result.inliers)
    raw = squares_under(points, inliers)
    assert inliers.sum() == 102 and raw[inliers].max() < np.sort(raw)[105]
    rule = robust_covariance(points)
    np.testing.assert_array_equal(result.distances, rule.distances)
    np.testing.assert_array_equal(result.outliers, rule.outliers)
    assert result.converged and result.ellipsoid.contains(points[inliers]).all()
    best = enclosing_ellipsoid(points[inliers]).ellipsoid.volume
    assert result.ellipsoid.volume == pytest.approx(float(best), rel=1e-3)


@pytest.mark.slow
def test_a_tight_cluster_that_has_the_least_determinant(rng, defaults):
    points = rng.standard_normal((10_000, 10))
    points[:3000] = points[:3000] / 2 + 10
    outliers = np.asarray(robust_ellipsoid(points).outliers)
    assert outliers[:3000].all() and 0.01 < outliers[3000:].mean() < 0.03


@pytest.mark.optimised
def test_units_offsets_sentinels_and_tables(rng, defaults):
    points = planted(rng)
    expected = np.asarray(robust_ellipsoid(points).outliers)
    moved = points * [1e-9, 1, 1e9] + [0, 5e6, 0]
    moved[:10] = 1e30
    table = pandas.DataFrame(moved)
    assert expected[:60].all()
    assert (
        len(set(table[robust_ellipsoid(table).outliers].index) ^ set(np.flatnonzero(expected))) < 3
    )


@pytest.mark.slow
def test_a_ragged_batch_of_ugly_clouds_under_jit(rng, precision):
    clouds = np.array([planted(rng, 100, 20)] * 7)
    mask = np.ones((7, 100), bool)
    clouds[1, 90:], mask[1, 90:] = np.nan, False
    clouds[2, :, 2] = clouds[2, :, 0] - 2 * clouds[2, :, 1]  # flat
    clouds[3, 20:, 2] = 0  # only the good points are flat
    clouds[4, 20:] = 1  # and here they coincide
    clouds[5, 50, 0], mask[6] = np.inf, False

    def fit(points, mask):
        return robust_ellipsoid(points, KEY, coverage=0.7, mask=mask)

    batch = jax.device_get(jax.jit(jax.vmap(fit))(clouds.astype(precision), mask))
    assert batch.status.tolist() == [0] * 3 + [Status.SINGULAR] * 2 + [
        Status.NONFINITE,
        Status.SINGULAR,
    ]
    assert batch.rank[:5].tolist() == [3, 3, 2, 2, 0]
    assert batch.inliers.sum(1).tolist() == [70, 63, 70, 70, 70, 0, 0]
    assert batch.outliers[:5, :20].all() and batch.outliers[:, 20:].sum(1).max() < 10
    assert not batch.outliers[1, 90:].any() and not batch.outliers[4:, 20:].any()


def test_derivatives(rng):
    def loss(points):
        result = robust_ellipsoid(points, eps=1e-10)
        return result.ellipsoid.log_volume + result.distances.mean()

    points, way, both = (
        planted(rng, 30, 5),
        rng.standard_normal((30, 3)),
        jax.jit(jax.value_and_grad(loss)),
    )
    expected = central_difference(lambda x: both(x)[0], [points], [way], 1e-6)
    assert_close(np.vdot(both(points)[1], way), expected, 1e-5)


@pytest.mark.slow
def test_exports():
    assert_exports(robust_ellipsoid, (30, 3))


@pytest.mark.parametrize("coverage", [0, 1.5, True, [0.5], np.nan])
def test_bad_coverage(coverage):
    with pytest.raises(ValueError, match="coverage must be a share"):
        robust_ellipsoid(np.eye(5, 3), coverage=coverage)
