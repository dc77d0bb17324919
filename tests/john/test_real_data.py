"""Public data sets that ship with scikit-learn and statsmodels."""

import jax
import numpy as np
import pytest
from reference import assert_certified, assert_contained
from sklearn.datasets import load_digits
from statsmodels.datasets import longley, randhie

import jaxjohn

pytestmark = pytest.mark.full


def with_intercept(table):
    return np.column_stack([np.ones(len(table)), table])


@pytest.mark.slow
def test_longley_is_nearly_collinear_but_full_rank(defaults):
    A = with_intercept(longley.load().exog)
    assert_certified(A, jaxjohn.solve(A))
    # In float32 its margin costs more than 1% of the volume, which the result must say.
    single = jax.jit(jaxjohn.solve)(A)
    assert single.status == jaxjohn.Status.STALLED and single.rank == 7 and single.gap < 0.05
    assert_contained(A, single)


@pytest.mark.slow
def test_randhie_repeats_most_rows(dtype):
    A = with_intercept(randhie.load().exog)
    assert_certified(A, jaxjohn.solve(A))


@pytest.mark.slow
def test_digits_has_three_blank_pixels(dtype):
    A = load_digits().data
    assert_certified(A, jaxjohn.solve(A), rank=61)


def test_a_data_frame_of_mixed_types():
    frame = longley.load().exog.astype({"YEAR": int}).assign(intercept=True)
    assert_certified(frame.to_numpy(float), jaxjohn.solve(frame))
