"""The paper's steps, and its claims about them."""

import chex
import jax
import numpy as np
import pytest
from reference import assert_same_matrix, iterate

from jaxjohn import paper

N, D, ROUNDS, KEY = 20_000, 10, 6, jax.random.key(0)


@pytest.fixture(scope="module")
def A():
    return np.random.default_rng(0).standard_t(5, (N, D))


def block(A, sample_size, key=KEY):
    start = np.full(N, D / N)
    sizes = {"rounds": ROUNDS, "sketch_width": 8, "sample_size": sample_size}
    return start, paper.approx_quadratic(A, start, key, **sizes)


def accurate_weights(A, start, quadratics):
    """The paper's v after each round."""
    scores = [(A @ np.linalg.inv(Q) * A).sum(1) for Q in quadratics[:-1]]
    return start * np.cumprod(scores, axis=0)


@pytest.mark.parametrize("shape", [(30, 4), (3, 5)])
@pytest.mark.optimised
def test_scores_of_a_whitener_use_the_pseudo_inverse(shape, rng):
    A, weights = rng.standard_normal(shape), rng.uniform(1, 2, shape[0])
    A[:, 0] = A[:, 1]
    expected = (A @ np.linalg.pinv(A.T * weights @ A) * A).sum(1)
    np.testing.assert_allclose(paper.scores(A, paper.whitener(A, weights)), expected)


@pytest.mark.optimised
def test_weights_that_give_no_quadratic_give_nan(rng):
    A = rng.standard_normal((30, 4))
    for weights in (np.eye(1, 30)[0], np.r_[-1, np.ones(29)]):
        assert np.isnan(paper.whitener(A, weights)).all()
    with pytest.warns(RuntimeWarning, match="row 0 of weights holds NaN or infinity"):
        assert np.isnan(paper.whitener(A, np.r_[np.inf, np.ones(29)])).all()


def test_a_sketched_score_is_chi_squared(rng):
    row, R = rng.standard_normal((1, 20)), rng.standard_normal((20, 20))
    sketched = jax.vmap(lambda key: paper.scores(row, paper.sketch(R, key, 8)))
    ratios = sketched(jax.random.split(KEY, 20_000)) / ((row @ R) ** 2).sum()
    np.testing.assert_allclose([ratios.mean(), ratios.var()], [1, 2 / 8], atol=0.015)


def test_a_sample_is_unbiased_and_keeps_heavy_rows():
    scores = np.r_[1e9, 0, np.linspace(1, 5, 10)]
    draws = jax.vmap(lambda key: paper.sample(scores, key, 5))(jax.random.split(KEY, 100_000))
    means = np.bincount(draws.indices.ravel(), draws.multipliers.ravel()) / 100_000
    np.testing.assert_allclose(means, scores > 0, atol=0.025)
    assert (np.diff(np.sort(draws.indices)) > 0).all()
    assert (draws.indices == 0).any(1).all()


@pytest.mark.optimised
def test_a_sample_larger_than_the_support_is_exact():
    for size in (3, 4, 9):
        indices, multipliers = paper.sample([0, 2, 0, 1e-200], KEY, size)
        assert np.bincount(indices, multipliers, 4).tolist() == [0, 1, 0, 1]
    assert np.isnan(paper.sample([0, 2, 0, -1], KEY, 3).multipliers).all()


@pytest.mark.parametrize("sample_size", [500, 8000])
def test_each_quadratic_is_a_spectral_approximation(A, sample_size):
    start, found = block(A, sample_size)
    assert_same_matrix(found.quadratics[0], A.T * start @ A, 1e-12)
    for Q, v in zip(
        found.quadratics[1:], accurate_weights(A, start, found.quadratics), strict=True
    ):
        spectrum = np.linalg.eigvals(np.linalg.solve(A.T * v @ A, Q)).real
        assert np.abs(spectrum - 1).max() < 3 * np.sqrt(D / sample_size)


def test_rough_weights_drift_and_the_reset_removes_it(A):
    start, found = block(A, 8000)
    v = np.log(accurate_weights(A, start, found.quadratics))
    drift = (found.rough_log_weights - v).std(1)
    # Each round multiplies by a chi-squared variable whose logarithm has variance 0.284.
    np.testing.assert_allclose(drift, np.sqrt(0.284 * np.arange(ROUNDS)), rtol=0.25, atol=1e-9)

    whiteners = found.whiteners[:-1]
    np.testing.assert_allclose(paper.reset(A, np.log(start), whiteners), v, atol=2e-3)
    keys = jax.random.split(KEY, ROUNDS)
    sketched = jax.vmap(lambda R, key: paper.sketch(R, key, 200))(whiteners, keys)
    assert (paper.reset(A, np.log(start), sketched) - v)[-1].std() < drift[-1] / 3


def test_a_full_sample_is_the_exact_iteration(A):
    start, found = block(A, N)
    for Q, weights in zip(found.quadratics[1:], iterate(A, start, ROUNDS), strict=True):
        assert_same_matrix(Q, A.T * weights @ A, 1e-3)


@pytest.mark.optimised
def test_log_weights_do_not_underflow():
    log_weights = paper.reset(np.float32([[1e-10], [1]]), [0, 0], np.ones((20, 1, 1)))
    np.testing.assert_allclose(log_weights[-1], [-400 * np.log(10), 0], rtol=1e-5)


@pytest.mark.cpu
def test_the_same_key_gives_the_same_bits(A):
    chex.assert_trees_all_equal(block(A, 500), block(A, 500))
    assert (block(A, 500)[1].quadratics != block(A, 500, jax.random.key(1))[1].quadratics).any()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: paper.scores(A, np.eye(2)), ValueError, r"\(3, m\)"),
        (lambda A: paper.reset(A, np.zeros(3), A), ValueError, r"\(T, 3, m\)"),
        (lambda A: paper.whitener(A, [1]), ValueError, r"\(3,\)"),
        (lambda A: paper.sketch(A, None, 2), ValueError, "key"),
        (lambda A: paper.sketch(A, KEY, 2.0), TypeError, "width"),
        (lambda A: paper.sample(A, KEY, 2), ValueError, r"\(n,\)"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(np.eye(3))
