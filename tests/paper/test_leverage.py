"""Leverage scores against NumPy's QR."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from reference import hard_inputs, leverage, rotation

import jaxjohn
from jaxjohn import approx_leverage_scores, leverage_scores

pytestmark = pytest.mark.full

KEY = jax.random.key(0)


@pytest.mark.optimised
def test_hard_inputs(rng, dtype):
    for A, rank in hard_inputs(rng, 2000, 12, dtype):
        A = A.astype(dtype).astype(float)
        basis = np.linalg.svd(A / np.abs(A).max(0), full_matrices=False)[0][:, :rank]
        tolerance = 1e-4 if dtype is np.float32 else 1e-5
        expected = (basis**2).sum(1)
        np.testing.assert_allclose(
            jaxjohn.leverage_scores(A.astype(dtype)), expected, rtol=tolerance, atol=1e-20
        )


@pytest.mark.optimised
def test_thin_input_keeps_full_accuracy(rng):
    """Integer entries make the thin matrix an exact image of the round one."""
    A = rng.integers(-9, 10, (2000, 12)).astype(float)
    thin = A + 2.0**30 * A[:, :1] * (np.arange(12) > 0)
    np.testing.assert_allclose(leverage_scores(thin), leverage(A), rtol=1e-11)


def test_a_batch_with_wide_zero_and_nan_members(rng):
    A = rng.standard_normal((3, 4, 6))
    A[0, 3], A[1], A[2, 0, 5] = A[0, 2], 0, np.nan
    expected = [[1, 1, 0.5, 0.5], [0] * 4, [np.nan] * 4]
    np.testing.assert_allclose(jax.vmap(leverage_scores)(A), expected)


def test_derivatives(rng):
    check_grads(leverage_scores, (rng.standard_normal((9, 3)),), order=2)


@pytest.mark.optimised
def test_small_input_takes_the_exact_route(rng):
    A = rng.standard_normal((2000, 12))
    np.testing.assert_allclose(approx_leverage_scores(A, KEY, eps=0.3), leverage(A))


@pytest.mark.optimised
class TestSketchedRoute:
    N, D, EPS = 60_000, 256, 0.8

    def inputs(self, rng):
        A = rng.standard_normal((self.N, self.D), np.float32)
        yield A / np.abs(rng.standard_normal((self.N, 1), np.float32)) * np.logspace(-8, 8, self.D)
        # Half the directions are each carried by a single row.
        A[:, ::2] = 0
        A[rng.choice(self.N, self.D // 2, replace=False), np.arange(0, self.D, 2)] = 1
        yield A @ rotation(rng, self.D)
        yield np.eye(self.D)[np.minimum(np.arange(self.N) // 20, self.D - 1)]

    def exact(self, A):
        """These inputs are well conditioned once their columns are scaled, and a QR is slow."""
        A = A / np.abs(A).max(0).astype(float)
        return np.einsum("ij,ij->i", A @ np.linalg.inv(A.T @ A), A)

    @pytest.mark.slow
    def test_every_row_is_within_eps(self, rng):
        for A in self.inputs(rng):
            A = A.astype(np.float32)
            ratio = approx_leverage_scores(A, KEY, eps=self.EPS) / self.exact(A)
            assert 0.05 < np.abs(ratio - 1).max() <= self.EPS

    @pytest.mark.slow
    def test_dependent_columns_and_nan(self, rng):
        A = rng.standard_normal((self.N, self.D), np.float32)
        A[:, :50] = A[:, 50:100]
        ratio = approx_leverage_scores(A, KEY, eps=self.EPS) / self.exact(A[:, 50:])
        assert np.abs(ratio - 1).max() <= self.EPS
        A[777, 7] = np.nan
        with pytest.warns(RuntimeWarning, match="row 777 of A"):
            assert np.isnan(approx_leverage_scores(A, KEY, eps=self.EPS)).all()


def test_bad_arguments():
    with pytest.raises(ValueError, match="key"):
        approx_leverage_scores(np.eye(3), None)
    with pytest.raises(ValueError, match="at most 1"):
        approx_leverage_scores(np.eye(3), KEY, eps=2)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda eps: approx_leverage_scores(np.eye(3), KEY, eps=eps))(0.5)
