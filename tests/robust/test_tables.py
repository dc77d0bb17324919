"""Printed and discrete tables: their exact relations neither trap the search nor hide outliers."""

import jax
import numpy as np
import pytest
import tables

from jaxjohn import Status, robust_covariance, robust_ellipsoid

pytestmark = pytest.mark.usefixtures("defaults")
kinds = pytest.mark.parametrize("kind", tables.KINDS)


@kinds
def test_a_clean_table_keeps_its_rank_and_its_covariance(kind, rng):
    for n in [1000] * 5 + [600]:
        table, rank = tables.KINDS[kind](rng, n)
        result = robust_covariance(table)
        assert result.converged and result.rank == rank and result.outliers.mean() < 0.08
        np.testing.assert_allclose(np.diag(result.covariance), table.var(0), 0.35)


@kinds
def test_outliers_among_such_rows_are_found(kind, rng):
    table, rank = tables.KINDS[kind](rng, 1000)
    table[:200, -1] += 9
    result = robust_covariance(table)
    assert result.converged and result.rank == rank
    assert result.outliers[:200].all() and result.outliers[200:].mean() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_mean_of_a_large_table_in_order_of_its_levels_stays_in_its_plane(dtype, rng):
    for _ in range(12):
        table, rank = tables.dummies(rng, 20_000)
        result = robust_covariance(table[np.lexsort(table[:, :3].T)].astype(dtype))
        assert result.converged and result.rank == rank and result.outliers.mean() < 0.03


def test_wrong_totals_are_found_though_their_digits_hide_most_of_the_spread(rng):
    parts = rng.normal([20, 40, 0, 0], [10, 13, 1, 1], (1000, 4))
    table = np.c_[parts, parts[:, :2].sum(1)].round(2)
    table[:30, -1] += 0.1
    result = robust_covariance(table)
    assert result.converged and result.outliers[:30].all() and result.outliers[30:].mean() < 0.05


@pytest.mark.parametrize("share", [0.1, 0.2])
def test_stray_values_do_not_hide_that_a_column_has_two_levels(share, rng):
    table = np.c_[rng.random(1000) < share, rng.normal(size=(1000, 4))]
    table[:100] += rng.normal(8, 1, (100, 5))
    result = robust_covariance(table)
    assert result.converged and result.rank == 5
    assert result.outliers[:100].all() and result.outliers[100:].mean() < 0.08


@pytest.mark.parametrize("share", [0.1, 0.4])
def test_a_code_for_missing_is_no_level(share, rng):
    table, missing = rng.normal(size=(1000, 5)).round(1), rng.random(1000) < share
    table[missing, 0] = -999
    result = robust_covariance(table)
    assert result.converged and result.outliers[missing].all()
    assert result.outliers[~missing].mean() < 0.05


@pytest.mark.slow
def test_a_code_for_missing_is_no_level_of_a_column_that_is_mostly_zero(rng):
    rain = rng.choice([0, 1, -999], 1000, p=[0.66, 0.08, 0.26])
    table = np.c_[np.where(rain == 1, rng.exponential(size=1000), rain), rng.normal(size=(1000, 4))]
    with pytest.warns(RuntimeWarning, match="column 0 has one value"):
        result = robust_covariance(table)
    assert result.outliers[rain < 0].all() and result.outliers[rain == 0].mean() < 0.05


@pytest.mark.slow
def test_two_classes_that_shade_into_each_other_beat_one_that_is_mixed_with_strays(rng):
    both_kept = []
    for table in rng.normal(size=(20, 1000, 12)):
        table[:220, 0] += 20
        table[600:700, 0] += rng.uniform(0, 20, 100)
        table[700:] *= 2
        flags = robust_covariance(table).outliers
        both_kept.append(flags[:700].mean() < 0.1 and flags[700:].mean() > 0.5)
    assert np.mean(both_kept) > 0.6  # the search is a heuristic


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 0.4, 0.5, 0.8])
def test_two_columns_that_are_often_equal_flag_few_or_are_named(share, rng):
    for _ in range(5):
        table = rng.normal(size=(1000, 5))
        table[:, 1] = np.where(rng.random(1000) < share, table[:, 0], table[:, 1])
        result = jax.jit(robust_covariance)(table)
        assert result.status == (
            Status.SINGULAR if result.outliers.mean() > 0.1 else Status.CONVERGED
        )
    if share > 0.5:
        with pytest.warns(RuntimeWarning, match="SINGULAR.*a relation that holds exactly"):
            robust_covariance(table)


@pytest.mark.slow
def test_under_jit_the_ellipsoid_names_ties_too_and_has_no_derivative(rng):
    batch = rng.normal(size=(2, 200, 3))
    batch[1, :160, 0] = 0

    def volume(points):
        result = robust_ellipsoid(points)
        return result.ellipsoid.log_volume, result.status

    gradients, statuses = jax.jit(jax.vmap(jax.grad(volume, has_aux=True)))(batch)
    assert statuses.tolist() == [Status.CONVERGED, Status.SINGULAR]
    assert gradients[0].any() and not gradients[1].any()
