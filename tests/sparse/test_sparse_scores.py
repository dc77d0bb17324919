"""Sparse leverage scores, and the bounds on them that every gap rests on."""

import sys

import numpy as np
import patterns
import pytest
import reference
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

from jaxjohn import leverage_scores
from jaxjohn._sparse import basis, matrix, products, tree

pytestmark = pytest.mark.usefixtures("defaults")


@pytest.fixture(params=["METIS", "SciPy"])
def ordering(request, monkeypatch):
    if request.param == "SciPy":
        monkeypatch.setitem(sys.modules, "pymetis", None)


@pytest.mark.usefixtures("ordering")
@pytest.mark.parametrize("kind", patterns.LOW_TREEWIDTH)
def test_scores_agree_with_splu(kind, rng):
    A = patterns.KINDS[kind](2500, rng)[:, 1:]
    scores, some = leverage_scores(A), rng.integers(A.shape[0], size=50)
    assert type(scores) is np.ndarray and scores.dtype == np.float64
    rows = A[some].toarray().T
    expected = (rows * splu((A.T @ A).tocsc()).solve(rows)).sum(0)
    np.testing.assert_allclose(scores[some], expected, rtol=1e-8)
    assert scores.sum() == pytest.approx(2499, rel=1e-10)


@pytest.mark.usefixtures("ordering")
def test_effective_resistances_have_their_closed_forms():
    """On a wheel's spokes it is `1 / sqrt(5)` in the limit, which Fibonacci numbers soon reach."""
    rim = np.arange(1, 2001)
    wheel = patterns.incidence(np.r_[rim * 0, rim], np.r_[rim, np.roll(rim, 1)])
    np.testing.assert_allclose(leverage_scores(wheel), np.repeat([5**-0.5, 1 - 5**-0.5], 2000))
    complete = patterns.incidence(*np.triu_indices(40, 1))
    np.testing.assert_allclose(leverage_scores(complete), 2 / 40)
    np.testing.assert_allclose(leverage_scores(scipy.sparse.eye_array(500)), 1)


@pytest.mark.parametrize("kept", [0, 5000, products._KEPT])
def test_rows_of_all_lengths_with_few_products_kept(kept, rng, monkeypatch):
    monkeypatch.setattr(products, "_KEPT", kept)
    monkeypatch.setattr(products, "_PIECE", 2000)
    parts = patterns.banded(300, rng, 40, 2), patterns.banded(300, rng, 3, 2), patterns.cycle(300)
    A = scipy.sparse.vstack(parts, "csr")
    A = A[rng.permutation(A.shape[0])]
    expected = reference.scores(A.toarray(), np.ones(A.shape[0]), 300)
    np.testing.assert_allclose(leverage_scores(A), expected, rtol=1e-10)


def test_crowded_patterns(rng):
    """One is only estimated to be dense. In the other, every column is a hub."""
    A = patterns.scattered(150, rng, rows=20, entries=40)
    expected = reference.scores(A.toarray(), np.ones(3000), 150)
    np.testing.assert_allclose(leverage_scores(A), expected, rtol=1e-10)
    cliques = scipy.sparse.block_diag([np.ones((2, 420))] * 4)
    np.testing.assert_allclose(leverage_scores(cliques), 1 / 2)


@pytest.mark.usefixtures("ordering")
def test_the_bounds_hold_until_there_are_none(rng):
    """Independent rows all have the leverage 1, however they are conditioned."""
    largest = 0
    for order, d in [(1, 30_000), (2, 300), (2, 1000), (2, 2500), (3, 100), (3, 200), (4, 60)]:
        A = patterns.differences(d, order)
        for B in A, A[:, order:], patterns.scaled(A, rng.uniform(1, 2, d - order)):
            if found := basis.find_basis(matrix.analyse(B).rows):
                assert found.kept.sum() == d - order and found.leverage.min() >= 1
                largest = max(largest, found.leverage.max() - 1)
    assert largest > 1e-3


def test_the_bounds_hold_when_equal_terms_round_the_same_way():
    for copies in 10, 1000, 100_000:
        A = scipy.sparse.csr_array(np.repeat([[0.1, 0.1], [0.3, 0.30003]], copies, axis=0))
        assert basis.find_basis(matrix.analyse(A).rows).leverage.min() * copies >= 1


def test_a_warning_bounds_the_error():
    with pytest.warns(RuntimeWarning, match="relative errors of up to") as caught:
        scores = leverage_scores(patterns.differences(2000, 2))
    stated = float(str(caught[0].message).split("up to ")[1].split(". ")[0])
    assert caught[0].filename == __file__ and 1e-7 < abs(scores - 1).max() <= stated
    with pytest.warns(RuntimeWarning, match="are NaN.*square the condition number"):
        assert np.isnan(leverage_scores(patterns.differences(2000, 3))).all()


@given(st.integers(2, 40), st.floats(0.02, 0.3), st.integers(0, 2**32))
def test_each_border_is_what_elimination_leaves(d, density, seed):
    filled = np.triu(np.random.default_rng(seed).random((d, d)) < density, 1)
    edges = np.array(np.nonzero(filled))
    for j in range(d):
        filled |= np.triu(np.outer(filled[j], filled[j]), 1)
    found = tree.tree_of_fronts(edges, d)
    front, column = np.divmod(tree.borders(edges, found.owner, found.parent), d)
    for f, size in enumerate(found.border):
        expected = np.flatnonzero(filled[found.owner == f].any(0) & (found.owner != f))
        assert sorted(column[front == f]) == expected.tolist() and size == len(expected)
