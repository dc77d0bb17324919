"""`robust_covariance`: its estimate, its rule, its statuses and its derivatives."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import assert_close, assert_exports, central_difference, flat
from scipy.stats import chi2

from jaxjohn import Status, robust_covariance, robust_ellipsoid

both = pytest.mark.parametrize("function", [robust_covariance, robust_ellipsoid])


def planted(rng, n=200):
    points = rng.standard_normal((n, 3))
    points[: n // 5] += 9
    return points


def test_it_is_the_covariance_of_the_points_that_are_kept(rng, defaults):
    """In a uniform cloud no good point is trimmed, so the kept ones are known."""
    points = rng.uniform(size=(200, 3)) + 5 * (np.arange(200) < 40)[:, None]
    points = points @ rng.standard_normal((3, 3))
    result, good = robust_covariance(points), points[40:]
    assert np.flatnonzero(result.outliers).tolist() == list(range(40))
    np.testing.assert_allclose(result.center, good.mean(0), 1e-6)
    trimming = chi2.cdf(chi2.ppf(0.975, 3), 5) / 0.975
    np.testing.assert_allclose(result.covariance, np.cov(good.T) / trimming, 5e-3)
    offsets = points - good.mean(0)
    squares = (offsets @ np.linalg.inv(np.asarray(result.covariance, float)) * offsets).sum(1)
    np.testing.assert_allclose(np.square(result.distances), squares, 1e-3)
    cutoffs = squares / result.ellipsoid.squared_mahalanobis(points)
    np.testing.assert_allclose(cutoffs, cutoffs[0], 1e-3)
    assert 1 < cutoffs[0] / chi2.ppf(0.975, 3) < 1.1
    assert (
        repr(pickle.loads(pickle.dumps(result)))
        == "RobustCovariance(CONVERGED, rank=3, outliers=40)"
    )


@given(st.integers(0, 10**6), st.integers(20, 256), st.sampled_from([0, 300, 1e8]))
def test_the_ellipsoid_is_the_rule_even_for_points_on_its_surface(seed, n, far):
    rng = np.random.default_rng(seed)
    points, mask = planted(rng, n) + far, np.arange(n) != 7
    with jax.enable_x64(False):
        # At this level the surface lies among the points left out, so moving them changes nothing.
        first = robust_covariance(points, level=0.9999, mask=mask).ellipsoid
        center, lengths = np.asarray(first.center), first.squared_mahalanobis(points[:3]) ** 0.5
        points[:3] = center + (points[:3] - center) / np.asarray(lengths)[:, None]
        result = robust_covariance(points, level=0.9999, mask=mask)
        np.testing.assert_array_equal(result.outliers, mask & ~result.ellipsoid.contains(points))
        same = robust_ellipsoid(points, level=0.9999, mask=mask)
        np.testing.assert_array_equal(same.outliers, result.outliers)


def test_the_level_sets_the_size_and_nothing_else(rng, defaults):
    points = planted(rng, 30)
    results = [
        robust_covariance(points, level=x) for x in (0.01, 0.5, 0.9, 0.975, 0.999, 1 - 1e-12)
    ]
    assert (np.diff([x.ellipsoid.volume for x in results]) > 0).all()
    for result in results:
        np.testing.assert_array_equal(result.distances, results[0].distances)


def test_flat_thin_far_and_huge_clouds(rng, defaults):
    points, turn = planted(rng), np.linalg.qr(rng.standard_normal((3, 3)))[0]
    expected = np.asarray(robust_covariance(points).outliers)
    for same in (points * [1, 1, 1e-11] @ turn, points + 1e11, points * [1e-200, 1, 1e200]):
        assert (robust_covariance(same).outliers != expected).sum() < 2
    for change in (np.diag([0, 1, 1]), [[1, 2, 0], [0, 0, 1], [0, 0, 0]]):
        plane = points @ change + 0.1
        result = robust_covariance(plane)
        assert result.rank == 2 and result.ellipsoid.volume == 0
        assert result.outliers[:40].all() and result.outliers[40:].sum() < 12
        assert_close(result.covariance, np.cov(plane[40:].T), 0.2)
        plane[50, 0] += 1e-3
        assert robust_covariance(plane).outliers[50]


@pytest.mark.slow
def test_a_ragged_batch_under_jit_and_its_failures(rng, precision):
    clouds, mask = np.array([planted(rng, 50)] * 7), np.ones((7, 50), bool)
    clouds[1, 40:], mask[1, 40:] = np.nan, False
    clouds[2, 9, 0], mask[3], mask[4, 4:], clouds[5, 10:, 1] = np.inf, False, False, 0
    levels = np.array([0.99] * 6 + [1.5], precision)

    def loss(points):
        batch = jax.vmap(lambda x, m, p: robust_covariance(x, mask=m, level=p))(
            points, mask, levels
        )
        return jnp.nansum(flat((batch.covariance, batch.ellipsoid, batch.distances))), batch

    gradient, batch = jax.device_get(
        jax.jit(jax.grad(loss, has_aux=True))(clouds.astype(precision))
    )
    failures = Status.NONFINITE, *[Status.SINGULAR] * 3, Status.NONFINITE
    assert batch.status.tolist() == [0, 0, *failures]
    assert batch.outliers[:2, :10].all() and batch.outliers[:, 10:].sum(1).max() < 4
    assert not batch.outliers[[2, 3, 4, 6]].any() and np.isnan(batch.center[[2, 3, 6]]).all()
    assert np.isfinite(gradient).all() and gradient[0].all() and not gradient[2:].any()
    assert not gradient[1, 40:].any()
    alone = robust_covariance(clouds[1, :40].astype(precision), level=0.99)
    assert_close(batch.covariance[1], alone.covariance, 1e-4)
    with pytest.raises(RuntimeError, match=r"5 of 7 problems failed.*NONFINITE"):
        batch.raise_for_status()


@pytest.mark.slow
def test_derivatives_also_of_a_flat_cloud_that_turns(rng):
    def outputs(points, change):
        result = robust_covariance(points @ change)
        shape = result.ellipsoid.factor @ result.ellipsoid.factor.T
        return flat((result.center, result.covariance, shape, result.distances))

    with_tangent = jax.jit(lambda args, ways: jax.jvp(outputs, args, ways))
    for rank in (3, 2):
        used = np.arange(3) < rank
        args = [planted(rng, 30) * used, rng.standard_normal((3, 3))]
        ways = [rng.standard_normal((30, 3)) * used, rng.standard_normal((3, 3))]
        expected = central_difference(lambda *x, w=ways: with_tangent([*x], w)[0], args, ways, 1e-7)
        assert_close(with_tangent(args, ways)[1], expected, 1e-5)


@pytest.mark.slow
def test_exports():
    assert_exports(robust_covariance, (3000, 3))


@pytest.mark.parametrize("share", [0.1, 0.3, 0.45])
def test_a_repeated_row_is_judged_like_any_other(rng, defaults, share):
    k = round(200 * share)
    for value, is_outlier in ((0, False), (0.8, False), (-999, True)):
        points = rng.standard_normal((200, 3))
        points[:k] = value
        result = robust_covariance(points)
        assert np.all(result.outliers[:k] == is_outlier) and result.outliers[k:].sum() < 12
        assert_close(result.covariance, np.eye(3), 0.5)


@pytest.mark.parametrize("share", [0.25, 0.4, 0.5])
def test_columns_of_a_few_levels(rng, defaults, share):
    points = rng.standard_normal((200, 3))
    points[:20, 0] += 12
    points[:, 1] = rng.random(200) < share
    for last in (points[:, 2].copy(), 1 - points[:, 1], rng.poisson(1.5, 200) / 10):
        points[:, 2] = last
        outliers = np.asarray(robust_covariance(points).outliers)
        assert outliers[:20].all() and outliers[20:].sum() < 15


@both
def test_other_ties_are_named(rng, defaults, function):
    table = pandas.DataFrame(rng.standard_normal((200, 3)), columns=["a", "rain", "c"])
    for dry in (140, 170):
        table.iloc[:dry, 1] = 0
        with pytest.warns(RuntimeWarning, match="Ties decide the flags: column 'rain'") as caught:
            result = function(table)
        assert [x.filename for x in caught] == [__file__] and len(table[result.outliers]) >= 20
        assert result.status == Status.SINGULAR
    points = rng.standard_normal((200, 3))
    points[:45], points[45:90] = 0.5, -0.5
    with pytest.warns(RuntimeWarning, match="many copies of a few"):
        function(points)


@both
def test_too_few_rows(rng, defaults, function):
    with pytest.warns(RuntimeWarning, match="too few points"):
        assert not function(rng.standard_normal((4, 3))).outliers.any()
    tracemalloc.start()
    try:
        for wide in (np.broadcast_to(1.0, (5000, 5000)), np.eye(3, 40), [[1, 2, 3]]):
            with pytest.raises(ValueError, match="too wide for its rows"):
                function(wide)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


@both
@pytest.mark.parametrize("level", [0, 1, 97.5, True, [0.5], np.nan])
def test_bad_levels(function, level):
    with pytest.raises(ValueError, match="level must be a probability"):
        function(np.eye(5, 3), level=level)
