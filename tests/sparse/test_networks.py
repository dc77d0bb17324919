"""Networks whose strengths span many orders, against exact fractions and closed forms."""

import numpy as np
import patterns
import pytest
import reference
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from jaxjohn import leverage_scores, solve_sparse
from jaxjohn._sparse import resistances, substitution

pytestmark = pytest.mark.usefixtures("defaults")


def pairs(ends, nodes):
    return patterns.incidence(*ends, nodes=nodes)


@given(st.integers(0, 10**6), st.sampled_from([0, 8, 30, 190]), st.booleans(), st.booleans())
def test_small_networks_have_their_exact_scores(seed, orders, grounded, in_units):
    """Units that are powers of two keep the rows' dependence exact."""
    rng, d = np.random.default_rng(seed), 7
    A = pairs(rng.integers(d, size=(2, 10)), d)
    A = scipy.sparse.vstack([A, scipy.sparse.eye_array(2, d)]) if grounded else A
    units = rng.choice([-1, 1], d) * 2.0 ** rng.integers(-40, 40, d) if in_units else 1
    A = patterns.scaled(A, 10 ** -rng.uniform(0, orders, A.shape[0]), units)
    B = np.r_[pairs(np.triu_indices(d, 1), d).toarray(), np.eye(d), [[1, 1, -2, *[0] * 4]]] * units
    own, others = np.split(reference.exact_forms(A.toarray(), np.r_[A.toarray(), B]), A.shape[:1])
    np.testing.assert_allclose(leverage_scores(A), own, 1e-12, 1e-300)
    np.testing.assert_allclose(leverage_scores(A, at=B), others, 1e-10)


@pytest.mark.parametrize("panel", [3, resistances._PANEL])
def test_a_ring_of_cliques_that_hang_on_by_weak_edges(panel, rng, monkeypatch):
    """Two nodes of a clique of k are `2 / k` apart, and the ring's resistances add in series."""
    monkeypatch.setattr(resistances, "_PANEL", panel)
    k, count = 40, 30
    strong, weak = 10 ** rng.uniform(-10, 10, count), 10 ** -rng.uniform(30, 60, count)
    clique, firsts = patterns.incidence(*np.triu_indices(k, 1)), k * np.arange(count)
    ring = patterns.incidence(firsts, np.roll(firsts, 1), weak, k * count)
    A = scipy.sparse.vstack([ring, scipy.sparse.block_diag([clique * x for x in strong])])
    scores, series = leverage_scores(A), weak**-2
    others = (1 - np.eye(count)) @ series
    np.testing.assert_allclose(scores[:count], others / series.sum(), 1e-11)
    np.testing.assert_allclose(scores[count:], 2 / k, 1e-11)
    inside = leverage_scores(A, at=pairs([firsts + 3, firsts + 17], k * count))
    np.testing.assert_allclose(inside, 2 / k / strong**2, 1e-10)


@pytest.mark.parametrize("width", [0.2, 0.5, 2])
def test_nearest_neighbours_with_gaussian_weights(width, rng):
    """Scores sum to the rank (Foster), also under the weights that a solve finds."""
    A = patterns.neighbours(1500, rng, width)
    rank = 1500 - connected_components((A != 0).T @ (A != 0))[0]
    scores = leverage_scores(A)
    assert scores.sum() == pytest.approx(rank, 1e-12) and 0 <= scores.min() <= scores.max() <= 1
    np.testing.assert_allclose(leverage_scores(A, at=A), scores, 1e-9)
    solution = solve_sparse(A)
    assert solution.converged and solution.rank == rank
    weighted = patterns.scaled(A, np.sqrt(solution.weights))
    assert 1 - 1e-9 <= leverage_scores(weighted, at=A).max() <= 1 + solution.gap + 1e-9


def test_the_gap_of_a_network_holds_in_exact_fractions(rng):
    A = patterns.neighbours(12, rng, 0.2)
    solution = solve_sparse(A, eps=1e-8)
    weighted = patterns.scaled(A, np.sqrt(solution.weights)).toarray()
    assert reference.exact_forms(weighted, A.toarray()).max() <= 1 + solution.gap <= 1 + 1e-8


def test_the_rows_of_a_normalised_laplacian_are_a_network(rng):
    A = patterns.neighbours(3000, rng, 0.3)
    normalised = patterns.scaled(A, columns=A.power(2).sum(0) ** -0.5)
    np.testing.assert_allclose(leverage_scores(normalised), leverage_scores(A), 1e-10)


def test_strengths_beyond_the_range_are_named():
    A = patterns.incidence([0, 1, 2], [1, 2, 3], [1, 1e-250, 1])
    with pytest.warns(RuntimeWarning, match="200 orders"):
        assert np.isnan(leverage_scores(scipy.sparse.vstack([A, A[[0, 2]]]))).all()


@pytest.mark.parametrize("at_once", [500, substitution._AT_ONCE])
def test_resistances_around_a_ring(at_once, rng, monkeypatch):
    monkeypatch.setattr(substitution, "_AT_ONCE", at_once)
    ends = rng.integers(5000, size=(2, 200))
    k = abs(ends[0] - ends[1])
    found = leverage_scores(patterns.cycle(5000), at=pairs(ends, 5000))
    np.testing.assert_allclose(found, k * (5000 - k) / 5000, 1e-11)
