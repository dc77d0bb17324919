"""The margins hold at their very limits, which only a large batch in float32 comes near."""

import jax
import numpy as np
import pytest
from programs import jit

import jaxjohn

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("defaults")]
COUNT = 20_000


def batch_of(function, *arguments):
    return jax.device_get(jit(jax.vmap(function))(*arguments))


def distant_intervals(rng):
    """From well within float32's reach to well beyond it."""
    low, width = 10 ** rng.uniform(3, 5.5, COUNT), rng.uniform(1, 2, COUNT)
    return low, low + width, width


def assert_promise_is_kept(result, loss):
    """`loss` is the best volume over the one found, or its inverse, whichever is above 1."""
    converged, gap = result.status == 0, result.gap.astype(float)
    assert 0.2 < converged.mean() < 0.9 and loss[converged].max() > 1.005
    assert (loss[converged] <= 1.0001**100 * np.sqrt(1 + gap[converged])).all()
    stalled = (result.status == jaxjohn.Status.STALLED) & (gap < 1)
    assert stalled.any() and (loss[stalled] <= np.sqrt(1 + gap[stalled])).all()


def test_a_distant_cloud_loses_no_more_volume_than_it_reports(rng):
    low, high, width = distant_intervals(rng)
    result = batch_of(jaxjohn.enclosing_ellipsoid, np.c_[low, high][..., None])
    assert_promise_is_kept(result, 2 * abs(result.ellipsoid.factor[:, 0, 0]) / width)


def test_a_distant_polytope_loses_no_more_volume_than_it_reports(rng):
    low, high, width = distant_intervals(rng)
    result = batch_of(lambda b: jaxjohn.inscribed_ellipsoid([[-1], [1]], b), np.c_[-low, high])
    assert_promise_is_kept(result, width / (2 * abs(result.ellipsoid.factor[:, 0, 0])))


def test_rows_that_are_both_thin_and_flat_keep_the_inner_ellipsoid_inside(rng):
    turns = np.linalg.qr(rng.standard_normal((COUNT, 4, 4)))[0]
    widths = 10 ** -np.outer(rng.uniform(7, 8, COUNT), np.arange(4) / 3)
    A = rng.integers(-1, 2, (COUNT, 16, 4)) * widths[:, None] @ turns
    result = batch_of(jaxjohn.solve, A)
    assert (result.rank == 3).mean() > 0.5
    assert np.linalg.norm(A @ result.inscribed.factor, axis=2).max() <= 1


def test_a_flat_cloud_that_spans_a_few_floats_is_contained(rng):
    spreads = 10 ** rng.uniform(-7.5, -5, (COUNT, 1, 8))
    points = rng.uniform(1, 2, (COUNT, 1, 8)) + spreads * rng.standard_normal((COUNT, 7, 8))
    points *= 10 ** rng.uniform(-8, 8, (COUNT, 1, 8))

    def contained(points):
        return jaxjohn.enclosing_ellipsoid(points).ellipsoid.contains(points)

    assert batch_of(contained, points).all()


def test_a_measured_margin_counts_the_errors_that_shrink_the_inner_ellipsoid(rng):
    """Six rows with one thin direction, and another that is mostly taken for rounding."""
    count, rank = COUNT, 5
    left, right = (np.linalg.qr(rng.standard_normal((count, k, 6)))[0] for k in (6, 9))
    widths = 10 ** -rng.uniform([0, 1, 1, 2, 4, 6.3], [0, 2, 3, 3, 5, 7], (count, 6))
    A = left * widths[:, None] @ right.mT
    result = batch_of(jaxjohn.solve, A)
    converged = (result.status == 0) & (result.rank == rank)
    images = A[converged] @ np.float64(result.inscribed.factor[converged, :, :rank])
    moments = images.mT * result.weights[converged, None] @ images
    loss = -np.linalg.slogdet(moments)[1] / 2 - rank / 2 * np.log1p(result.gap[converged])
    assert 0.02 < converged.mean() < 0.9 and np.linalg.norm(images, axis=2).max() <= 1
    assert 0.005 < loss.max() <= 100 * np.log1p(1e-4)
