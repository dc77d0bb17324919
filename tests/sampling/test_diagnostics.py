"""The effective size and R-hat are ArviZ's, and chains that disagree are named."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.signal
from laws import LAWS

import jaxjohn
from jaxjohn import Status
from jaxjohn._sampling.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")  # ArviZ's notice on import
KEY = jax.random.key(0)


def by_arviz(by_chain):
    import arviz

    columns = np.moveaxis(np.asarray(by_chain, float), 2, 0)
    ess = [arviz.ess(x, method="mean") for x in columns]
    return np.array(ess, float), np.array([arviz.rhat(x, method="split") for x in columns], float)


@pytest.mark.parametrize(("chains", "draws"), [(2, 4), (3, 7), (2, 11), (4, 50), (5, 1001)])
def test_autoregressive_chains(chains, draws, rng):
    """They range from alternating to all but stuck."""
    correlations = np.repeat([-0.9, -0.3, 0, 0.5, 0.9, 0.999], 4)
    noise = rng.standard_normal((len(correlations), chains, draws))
    x = np.array(
        [scipy.signal.lfilter([1], [1, -c], e) for c, e in zip(correlations, noise, strict=True)]
    )
    for found in (diagnose(x), jax.jit(diagnose)(x)):
        np.testing.assert_allclose(found, by_arviz(x.transpose(1, 2, 0)), 1e-8)


def test_a_result_agrees_with_arviz(call, dtype):
    samples = call(jaxjohn.sample_polytope)(LAWS["simplex"]()[0], KEY)
    np.testing.assert_allclose((samples.ess, samples.r_hat), by_arviz(samples.by_chain), 1e-3)
    np.testing.assert_array_equal(samples.by_chain.reshape(-1, 12), samples.points)


def test_long_chains_are_judged_a_few_variables_at_a_time(monkeypatch):
    monkeypatch.setattr("jaxjohn._sampling.threads._BLOCK_ENTRIES", 3000)
    samples = jaxjohn.sample_polytope(LAWS["simplex"]()[0], KEY)
    np.testing.assert_allclose((samples.ess, samples.r_hat), by_arviz(samples.by_chain), 1e-3)


def test_chains_that_never_move():
    ess, r_hat = diagnose(np.array([np.ones((2, 8)), np.repeat([[0.0], [1]], 8, 1)]))
    assert not ess.any() and np.isposinf(r_hat).all()


def test_a_polytope_that_is_not_round_does_not_mix():
    box = {"A": np.r_[np.eye(2), -np.eye(2)], "b": np.array([1, 1e4] * 2), "transform": np.eye(2)}
    long = dataclasses.replace(LAWS["triangle"]()[0], **box)
    with pytest.warns(RuntimeWarning, match="NOT_MIXED .* variable 1.* larger size") as caught:
        samples = jaxjohn.sample_polytope(long, KEY)
    assert [warning.filename for warning in caught] == [__file__]
    assert samples.status == Status.NOT_MIXED and samples.r_hat[0] < 1.05 < samples.r_hat[1]
    assert jax.jit(jaxjohn.sample_polytope)(long, KEY).status == Status.NOT_MIXED


def test_chains_that_are_too_short_do_not_mix():
    with pytest.warns(RuntimeWarning, match="NOT_MIXED"):
        samples = jaxjohn.sample_polytope(LAWS["simplex"]()[0], KEY, 16, chains=4)
    assert samples.by_chain.shape == (4, 4, 12)


def test_the_default_size_mixes_for_any_key():
    rounded = LAWS["simplex"]()[0]
    assert all(jaxjohn.sample_polytope(rounded, jax.random.key(k)).converged for k in range(20))
