"""`solve_sparse` on known answers, against dense NumPy, and against `solve`."""

import networkx
import numpy as np
import patterns
import pytest
import reference
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxjohn
from jaxjohn import Status, solve_sparse
from jaxjohn._sparse import products

pytestmark = pytest.mark.usefixtures("defaults")


def assert_certified(A, solution, eps=1e-4):
    X, weights = A.toarray(), solution.weights
    rank = np.linalg.matrix_rank(X / np.where(X.any(0), abs(X).max(0), 1))
    assert solution.converged and solution.rank == rank
    assert weights.dtype == np.float64 and weights.min() >= 0
    assert weights.sum() == pytest.approx(rank, rel=1e-12)
    true_gap = reference.gap(X, weights, rank)
    assert true_gap - 1e-14 <= solution.gap <= min(eps, true_gap + eps / 4)
    assert isinstance(solution.Q, scipy.sparse.csr_array) and not (solution.Q != solution.Q.T).nnz
    error = abs(solution.Q.toarray() - X.T * weights @ X)
    assert (error <= 1e-13 * (abs(X.T) * weights @ abs(X))).all()


@pytest.mark.parametrize("d", [2, 3, 50, 3000])
def test_every_edge_of_a_tree_has_weight_one(d, rng):
    A = patterns.scaled(patterns.tree(d, rng), rows=rng.uniform(0.1, 10, d - 1))
    solution = solve_sparse(A)
    assert solution.converged and solution.rank == d - 1
    np.testing.assert_allclose(solution.weights, 1, atol=1e-6)


@pytest.mark.parametrize("d", [9, 100, 2500])
@pytest.mark.parametrize("graph", [patterns.cycle, lambda d: patterns.grid(d, torus=True)])
def test_edges_that_are_all_alike_share_the_rank(graph, d):
    for A in graph(d), graph(d)[:, 1:]:
        np.testing.assert_allclose(solve_sparse(A).weights, (d - 1) / A.shape[0], rtol=1e-8)


def test_the_weak_side_of_each_triangle_gets_no_weight(rng):
    """A chain of 400 triangles, each in its own unit."""
    a = 2 * np.arange(400)[:, None]
    strengths = np.outer(rng.uniform(0.2, 5, 400), [1, 1, 0.3]).ravel()
    A = patterns.incidence(np.add(a, [0, 1, 0]).ravel(), np.add(a, [1, 2, 2]).ravel(), strengths)
    weights = solve_sparse(A).weights.reshape(-1, 3)
    np.testing.assert_allclose(weights[:, :2], 1, atol=2e-4)
    assert not weights[:, 2].any()


@pytest.mark.parametrize("kind", [x for x in patterns.KINDS if x != "differences"])
def test_each_kind_against_dense_numpy(kind):
    A = patterns.KINDS[kind](90, np.random.default_rng(0))
    assert_certified(A, solve_sparse(A))


@given(st.sampled_from(list(patterns.KINDS)), st.integers(8, 40), st.integers(0, 2**32))
def test_a_gap_is_never_too_small(kind, d, seed):
    rng = np.random.default_rng(seed)
    A = patterns.disguised(patterns.KINDS[kind](d, rng), rng)
    with pytest.warns(RuntimeWarning, match="MAX_STEPS|STALLED"):
        solution = solve_sparse(A, eps=1e-30, max_steps=15)
    if np.isfinite(solution.gap):
        assert reference.gap(A.toarray(), solution.weights, solution.rank) <= solution.gap + 1e-14


def test_it_agrees_with_solve(rng):
    for A in patterns.scattered(3, rng, rows=13), patterns.cycle(3)[rng.integers(3, size=40)]:
        A = patterns.scaled(A, rows=rng.uniform(1, 2, A.shape[0]))
        sparse, dense = solve_sparse(A, eps=1e-11), jaxjohn.solve(A.toarray(), eps=1e-11)
        assert sparse.rank == dense.rank
        np.testing.assert_allclose(sparse.Q.toarray(), dense.Q, atol=1e-5)


@pytest.mark.parametrize("kind", ["mesh", "spline", "tall"])
def test_a_tight_gap(kind, rng):
    A = patterns.KINDS[kind](40, rng)
    assert_certified(A, solve_sparse(A, eps=1e-9), 1e-9)


@pytest.mark.parametrize("oriented", [True, False])
def test_incidence_matrices_from_networkx(oriented):
    """Two real networks, of which one is bipartite, with a lone node and a loop."""
    graphs = networkx.karate_club_graph(), networkx.davis_southern_women_graph()
    graph = networkx.disjoint_union_all([*graphs, networkx.empty_graph(1)])
    graph.add_edge(0, 0)
    B = networkx.incidence_matrix(graph, oriented=oriented, weight="weight")
    for A in B.T, B:
        assert_certified(A, solution := solve_sparse(A))
        assert solution.rank == 34 + 32 - 1 - oriented


def test_units_change_no_weight(rng):
    A = patterns.road(60, rng)
    solution = solve_sparse(patterns.scaled(A, columns=2.0 ** rng.integers(-1000, 1000, 60)))
    np.testing.assert_array_equal(solution.weights, solve_sparse(A).weights)


def test_a_network_whose_weakest_node_comes_last(rng):
    """Dropping that node for the basis would leave the others nearly dependent."""
    for d, weak in (3, 1e-9), (12, 1e-6), (12, 1e-12):
        A = patterns.incidence(*np.triu_indices(d, 1))
        A = patterns.scaled(A, rows=np.where(A[:, [-1]].toarray().ravel(), weak, 1))
        assert_certified(A, solve_sparse(A))


@pytest.mark.parametrize("seed", range(3))
def test_wide_rows_whose_first_columns_are_a_bad_basis(seed):
    A = patterns.KINDS["wide band"](3000, np.random.default_rng(seed))
    solution = solve_sparse(A, eps=1e-8)
    assert solution.converged and solution.rank == A.shape[0]
    np.testing.assert_allclose(solution.weights, 1, atol=1e-8)


def test_tall_rows_are_read_a_few_times(rng, monkeypatch):
    A, read, each = patterns.scattered(20, rng, rows=5000), [], products.Products._each
    monkeypatch.setattr(products.Products, "_each", lambda x: read.append(len(x)) or each(x))
    assert_certified(A, solution := solve_sparse(A))
    assert sum(read) < 25 * A.shape[0] and np.count_nonzero(solution.weights) < 300


def test_one_row_among_many_carries_a_direction(rng):
    X = rng.integers(-9, 10, (50_000, 4))
    X[:, 3] = X[:, 0] - X[:, 1]
    X[777, 3] += 1
    assert_certified(A := scipy.sparse.csr_array(X), solution := solve_sparse(A))
    assert solution.rank == 4 and solution.weights[777] == pytest.approx(1, abs=1e-3)


def test_a_warm_start_saves_steps_and_a_poor_one_only_costs_them(rng):
    A = patterns.mesh(80, rng)
    cold, n = solve_sparse(A), A.shape[0]
    assert solve_sparse(A, initial_weights=1e300 * cold.weights).steps == 0
    nearby = patterns.scaled(A, rows=rng.uniform(1, 1.001, n))
    assert solve_sparse(nearby, initial_weights=cold.weights).steps < cold.steps
    faulty = np.resize([1, -1, np.nan, np.inf, 1e-300], n)
    for poor in np.zeros(n), np.eye(n)[0], faulty, 10 ** rng.uniform(-9, 0, n), [1] * n:
        assert_certified(A, solve_sparse(A, initial_weights=poor))


@pytest.mark.parametrize("tiny", [1e-100, 1e-150, 1e-154, 1e-160, 1e-200])
def test_a_warm_start_whose_scores_overflow(tiny):
    A = scipy.sparse.csr_array([[tiny, tiny], [tiny, -2 * tiny], [1, 1], [1, -1], [1, 0]])
    assert_certified(A, solve_sparse(A, initial_weights=[1, 1, 0, 0, 0]))


def test_an_early_stop_has_a_true_gap_and_can_be_continued(rng):
    A = patterns.spline(30, rng, rows=500)
    with pytest.warns(RuntimeWarning, match="MAX_STEPS.*max_steps") as caught:
        early = solve_sparse(A, max_steps=3)
    assert caught[0].filename == __file__ and early.steps == 3
    assert early.gap == pytest.approx(reference.gap(A.toarray(), early.weights, 30), abs=1e-9)
    assert_certified(A, solve_sparse(A, initial_weights=early.weights))


@pytest.mark.parametrize("tall", [False, True])
def test_a_gap_below_the_rounding_error_stalls_soon_and_not_before_it(tall):
    rng = np.random.default_rng(1)
    A = patterns.scattered(2, rng, rows=300_000) if tall else patterns.mesh(50, rng)
    with pytest.warns(RuntimeWarning, match="STALLED.*larger eps"):
        solution = solve_sparse(A, eps=1e-17)
    assert solution.gap < 1e-10 and solution.steps < 500


@pytest.mark.parametrize(("d", "order"), [(10_000, 2), (2000, 3), (300, 5)])
@pytest.mark.parametrize("square", [False, True])
def test_what_the_normal_equations_cannot_resolve_stalls(d, order, square):
    with pytest.warns(RuntimeWarning, match="STALLED.*square the condition number"):
        solution = solve_sparse(patterns.differences(d, order)[:, order * square :])
    assert solution.status == Status.STALLED


@pytest.mark.filterwarnings("ignore:jaxjohn. STALLED")
@pytest.mark.parametrize("thin", 10.0 ** np.r_[-1:-14:-1, -30, -200])
def test_a_thin_direction_is_never_taken_for_a_flat_one(thin, rng):
    """Two rings with a weak bridge, which has weight 1. Then a column that nearly repeats."""
    ring = np.arange(20)
    tails, heads = np.r_[0, ring, ring + 20], np.r_[20, np.roll(ring, 1), np.roll(ring, 1) + 20]
    solution = solve_sparse(patterns.incidence(tails, heads, np.r_[thin, np.ones(40)]))
    assert solution.converged or (thin < 1e-4 and solution.status == Status.STALLED)
    if np.isfinite(solution.gap):
        assert solution.rank == 39 and solution.weights[0] * (1 + solution.gap) >= 1
    X = patterns.banded(12, rng).toarray()
    X = np.c_[X, X[:, 5] + max(thin, 1e-13) * rng.standard_normal(len(X))]
    solution = solve_sparse(scipy.sparse.csr_array(X))
    assert solution.rank == 13 or solution.status == Status.STALLED
