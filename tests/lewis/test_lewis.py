"""`lewis_weights`, judged by their defining equation in NumPy."""

import jax
import numpy as np
import pytest
from programs import assert_derivatives, assert_exports
from reference import gap, leverage, lewis_error, rotation
from sklearn.datasets import load_breast_cancer, load_digits
from statsmodels.datasets import randhie

import jaxjohn

pytestmark = pytest.mark.full

EXPONENTS = [0.5, 1, 1.5, 3, 4, 7, 20]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cancer", "digits", "randhie"])
def test_real_data(name):
    A = {
        "cancer": lambda: load_breast_cancer().data,
        "digits": lambda: load_digits().data,
        "randhie": lambda: randhie.load().exog.to_numpy(float),
    }[name]()
    for p in EXPONENTS:
        weights = np.asarray(jaxjohn.lewis_weights(A, p))
        assert lewis_error(A[:, A.any(0)], weights, p) <= 1e-6
        assert weights.sum() == pytest.approx(A.any(0).sum()) and not weights[~A.any(1)].any()


@pytest.mark.optimised
def test_hard_rows_and_extreme_exponents(dtype, rng):
    single, X = dtype is np.float32, rng.standard_normal((300, 5))
    for A in (
        X,
        X * np.logspace(-30, 30, 5),
        X * np.logspace(0, -2 if single else -8, 5) @ rotation(rng, 5),
        X / np.abs(rng.standard_normal((300, 1))),
        X[np.arange(300) % 5],
        X * (np.arange(300) % 9 == 0)[:, None],
    ):
        A = A.astype(dtype)
        for p in [0.1, 1, 4, 10] if single else [0.01, *EXPONENTS, 100, 1000]:
            weights = jaxjohn.lewis_weights(A, p)
            assert weights.dtype == dtype
            assert lewis_error(A, weights, p) <= (1.5e-4 if single else 1e-6)


def test_the_ends_of_the_scale(rng):
    A = rng.standard_normal((300, 5))
    np.testing.assert_allclose(jaxjohn.lewis_weights(A, 2), leverage(A))
    np.testing.assert_allclose(jaxjohn.lewis_weights(A, 2 + 1e-9), leverage(A), rtol=1e-6)
    assert gap(A, jaxjohn.lewis_weights(A, np.inf), 5) <= 1e-6
    assert gap(A, jaxjohn.lewis_weights(A, 1000), 5) <= 1e-2


def test_what_cannot_be_found_is_not_returned(rng):
    A = rng.standard_normal((300, 5))
    with pytest.warns(RuntimeWarning, match="hold only to"):
        assert lewis_error(A, jaxjohn.lewis_weights(A, 3, eps=1e-20), 3) < 1e-12
    with pytest.warns(RuntimeWarning, match="overflow. In place of a huge p"):
        assert np.isnan(jaxjohn.lewis_weights(A, 1e300)).all()
    A[7, 1] = np.inf
    with pytest.warns(RuntimeWarning, match="row \\d+ of A holds NaN"):
        assert np.isnan(jaxjohn.lewis_weights(A, 3)).all()
    assert not jaxjohn.lewis_weights(np.zeros((300, 5)), 3).any()


@pytest.mark.parametrize("p", [0.7, 9])
def test_derivatives(p, rng):
    problems = [(rng.standard_normal((300, 5)) * np.logspace(0, k, 5),) for k in (0, 2)]
    assert_derivatives(lambda A: jaxjohn.lewis_weights(A, p, eps=1e-12), problems, rng, 1e-5)


def test_gradients_of_a_batch_with_padding_flat_rows_and_nan(rng):
    A = rng.standard_normal((3, 20, 3))
    A[0, 0, 0], A[1, 10:], A[2, :, 2] = np.nan, 0, A[2, :, 1]
    found = jax.vmap(jax.grad(lambda A: jaxjohn.lewis_weights(A, 1)[3]))(A)
    assert not found[0].any() and not found[1, 10:].any() and found[1:].any((1, 2)).all()
    # The weights ignore every change of columns.
    np.testing.assert_allclose(A[1:].mT @ found[1:], 0, atol=1e-5)


@pytest.mark.slow
def test_exports_with_its_gradient():
    assert_exports(jax.vmap(jax.grad(lambda A: jaxjohn.lewis_weights(A, 5)[0])), (2, 1000, 8))


@pytest.mark.parametrize("p", [0, -1, np.nan, [1, 2], True])
def test_wrong_exponents(p):
    with pytest.raises(ValueError, match="p must be"):
        jaxjohn.lewis_weights(np.eye(2), p)
