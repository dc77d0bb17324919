"""Masked values, pandas' labels, NaN and graphs are read rightly, or refused by name."""

import collections

import chex
import jax
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxjohn
from jaxjohn import Ellipsoid, paper

KEY = jax.random.key(0)
X = np.random.default_rng(0).standard_normal((40, 3))
TABLE = pd.DataFrame(X, index=np.arange(40) * 7, columns=["a", "b", "c"])
PER_ROW = pd.Series(np.linspace(1, 3, 40), TABLE.index)
HIDDEN = np.ma.masked_equal(np.r_[X, [[0, -9999, 0]]], -9999)


class Variable:
    """Like a netCDF file's, it gives a masked array when it is read."""

    def __array__(self, dtype=None, copy=None):
        return HIDDEN


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxjohn.enclosing_ellipsoid(HIDDEN),
        lambda: jaxjohn.enclosing_ellipsoid(list(HIDDEN)),
        lambda: jaxjohn.robust_covariance(collections.deque(HIDDEN)),
        lambda: jaxjohn.solve([list(row) for row in HIDDEN]),
        lambda: jaxjohn.solve(Variable()),
        lambda: jaxjohn.solve_stream([X, HIDDEN]),
        lambda: jaxjohn.solve_sparse(tuple(HIDDEN)),
        lambda: jaxjohn.optimal_design([[row] for row in HIDDEN]),
        lambda: jaxjohn.inscribed_ellipsoid(X[:3], list(HIDDEN[-1])),
        lambda: jaxjohn.round_polytope(bounds=HIDDEN[:, :2]),
        lambda: jaxjohn.round_polytope(bounds=list(HIDDEN[:, :2])),
        lambda: jax.eval_shape(lambda x: jaxjohn.solve([x, HIDDEN[-1]]), X[0]),
    ],
)
def test_a_masked_value_is_refused(call):
    with pytest.raises(ValueError, match="masked entries"):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda turn: jaxjohn.enclosing_ellipsoid(TABLE, mask=turn(TABLE.a < 0.5)),
        lambda turn: jaxjohn.enclosing_ellipsoid(TABLE, center=turn(TABLE.mean())),
        lambda turn: jaxjohn.robust_covariance(TABLE, mask=turn(TABLE.a < 0.5)),
        lambda turn: jaxjohn.solve_sparse(TABLE, initial_weights=turn(PER_ROW)).weights,
        lambda turn: jaxjohn.solve_stream([TABLE[:9], turn(TABLE[9:].T).T]),
        lambda turn: jaxjohn.inscribed_ellipsoid(TABLE, turn(PER_ROW)),
        lambda turn: jaxjohn.round_polytope(TABLE, turn(PER_ROW)),
        lambda turn: jaxjohn.round_polytope(
            TABLE,
            PER_ROW,
            A_eq=turn(TABLE[:1].T).T,
            b_eq=[0],
            bounds=turn(TABLE.quantile([0.4, 0.9]).T),
        ),
        lambda turn: jaxjohn.optimal_design(TABLE, prior=turn(TABLE.cov())),
        lambda turn: jaxjohn.leverage_scores(TABLE, at=turn(TABLE.T).T),
        lambda turn: paper.whitener(TABLE, turn(PER_ROW)),
        lambda turn: Ellipsoid.from_covariance(TABLE.mean(), turn(TABLE.cov())),
    ],
)
@pytest.mark.slow
def test_labels_in_another_order_are_aligned(call):
    chex.assert_trees_all_equal(call(lambda x: x[::-1]), call(lambda x: x))


def test_labels_that_cannot_be_matched():
    expected = paper.whitener(X, PER_ROW.to_numpy())
    for weights in PER_ROW[::-1], PER_ROW.reset_index(drop=True):
        np.testing.assert_array_equal(paper.whitener(TABLE, weights), expected)
    with pytest.raises(ValueError, match=r"index of weights.*labels differ"):
        paper.whitener(TABLE, PER_ROW.set_axis(TABLE.index + 1))
    repeated = TABLE.set_axis(np.arange(40) // 2)
    with pytest.raises(ValueError, match=r"index of mask.*labels repeat"):
        jaxjohn.enclosing_ellipsoid(repeated, mask=repeated.a[::-1] < 0)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize(
    "call",
    [
        jaxjohn.leverage_scores,
        lambda A: jaxjohn.leverage_scores(scipy.sparse.csr_array(A)),
        lambda A: jaxjohn.leverage_scores(X, at=A),
        lambda A: jaxjohn.leverage_scores(scipy.sparse.csr_array(X), at=A),
        lambda A: jaxjohn.approx_leverage_scores(A, KEY),
        lambda A: jaxjohn.lewis_weights(A, 1),
        lambda A: paper.whitener(A, np.ones(40)),
        lambda A: paper.whitener(X, A[:, 1] ** 2),
        lambda A: paper.scores(A, np.eye(3)),
        lambda A: paper.sample(A[:, 1] ** 2, KEY, 5).multipliers,
    ],
)
@pytest.mark.slow
def test_a_bare_array_with_nan_names_the_row(call, value):
    A = X.copy()
    A[[17, 30], 1] = value
    with pytest.warns(RuntimeWarning, match=r"row 17 of \w+ holds NaN.*1 more") as caught:
        assert np.isnan(call(A)[:18]).any()
    assert [x.filename for x in caught] == [__file__]


@pytest.mark.parametrize(
    "function",
    [jaxjohn.solve, jaxjohn.solve_sparse, jaxjohn.leverage_scores, jaxjohn.solve_stream],
)
def test_a_graph_is_told_what_to_pass(function):
    """The nodes of a grid are pairs, which would pass for points."""
    for graph in networkx.path_graph(4), networkx.grid_2d_graph(3, 3):
        with pytest.raises(TypeError, match="incidence_matrix"):
            function(graph)
