"""How often clusters are found, and how often clean points are flagged."""

import itertools

import jax
import numpy as np
import pytest
from scipy.stats import chi2

from jaxjohn import robust_covariance

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("defaults")]


def flags(points, *key, **options):
    return np.asarray(robust_covariance(points, *key, **options).outliers)


def toward(rng, count, d):
    """Random places at twice the cutoff's distance."""
    ways = rng.standard_normal((count, d))
    return 2 * chi2.ppf(0.975, d) ** 0.5 * ways / np.linalg.norm(ways, axis=1, keepdims=True)


@pytest.mark.parametrize(("n", "d"), [(250, 3), (1000, 20)])
@pytest.mark.slow
def test_tight_nearby_clusters(rng, n, d):
    missed = []
    for share, spread, layout in itertools.product(
        (0.1, 0.3, 0.4), (0.01, 0.5), ("one", "two", "opposite")
    ):
        points, k, places = rng.standard_normal((n, d)), int(share * n), toward(rng, 2, d)
        places[1] = {"one": places[0], "two": places[1], "opposite": -places[0]}[layout]
        points[:k] = points[:k] * spread + places[np.arange(k) % 2]
        found = flags(points @ rng.standard_normal((d, d)))
        if found[:k].mean() < 0.95 or found[k:].mean() > 0.06:
            missed.append((share, spread, layout))
    assert len(missed) <= 1, missed


@pytest.mark.parametrize(
    ("n", "d", "level", "coverage"),
    [
        (10, 3, 0.975, None),
        (17, 3, 0.975, None),
        (17, 3, 0.9, None),
        (17, 3, 0.99, 0.75),
        (40, 3, 0.975, 0.3),
        (40, 3, 0.975, 1),
        (250, 3, 0.999, None),
        (60, 20, 0.975, None),
    ],
)
@pytest.mark.slow
def test_clean_points_are_flagged_at_the_stated_rate(rng, n, d, level, coverage):
    """Each case expects 150 flags or more, which come a few at a time."""
    own, new = [], []
    for points, others in rng.standard_normal((round(150 / (1 - level) / n), 2, n, d)):
        result = robust_covariance(points, level=level, coverage=coverage)
        own.append(np.asarray(result.outliers))
        new.append(~np.asarray(result.ellipsoid.contains(others)))
    assert 0.6 < np.mean(own) / (1 - level) < 1.5
    assert level < 0.975 or 0.6 < np.mean(new) / (1 - level) < 3


@pytest.mark.slow
def test_a_small_table_ignores_the_key_the_order_and_the_padding(rng):
    for _ in range(10):
        points, order = rng.standard_normal((20, 3)), rng.permutation(20)
        points[:4] = points[:4] / 5 + 1.5 * toward(rng, 1, 3)
        result = robust_covariance(points)
        assert set(np.argsort(result.distances)[-4:].tolist()) == {0, 1, 2, 3}
        padded, mask = (
            np.insert(points[order], [3] * 9, np.nan, 0),
            np.insert(order >= 0, [3] * 9, 0),
        )
        other = robust_covariance(padded, jax.random.key(rng.integers(99)), mask=mask)
        np.testing.assert_allclose(other.distances[mask], result.distances[order], 1e-5)


@pytest.mark.slow
def test_a_large_sorted_table_with_any_key(rng):
    points = rng.standard_normal((20_001, 3))
    points[:6000] = points[:6000] / 10 + toward(rng, 1, 3)
    for seed in range(3):
        result = robust_covariance(points, jax.random.key(seed))
        assert result.outliers[:6000].all() and 0.02 < result.outliers[6000:].mean() < 0.03
        np.testing.assert_allclose(result.covariance, np.eye(3), atol=0.05)
