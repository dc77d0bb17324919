"""What the sparse functions accept, what they refuse, and what they allocate."""

import concurrent.futures
import re
import tracemalloc

import jax
import numpy as np
import patterns
import pytest
import scipy.sparse
from scipy.sparse import coo_array, csr_array

import jaxjohn
from jaxjohn import Status, leverage_scores, solve_sparse
from jaxjohn._sparse import memory

pytestmark = pytest.mark.usefixtures("defaults")
both = pytest.mark.parametrize("function", [solve_sparse, leverage_scores])
X = np.array([[1, 0, 0, 2], [0, 0, 0, 0], [1, 0, 1, 0], [0, 0, 3, 1], [2, 0, 1, 1], [1, 0, 0, 0]])


def assert_same(A, dense):
    ours, theirs = solve_sparse(A), solve_sparse(csr_array(dense * 1.0))
    assert ours.converged and ours.Q.shape == (dense.shape[1],) * 2
    np.testing.assert_array_equal(ours.weights, theirs.weights)
    np.testing.assert_array_equal(ours.Q.toarray(), theirs.Q.toarray())
    if scipy.sparse.issparse(A):
        expected = (dense @ np.linalg.pinv(dense)).diagonal()
        np.testing.assert_allclose(leverage_scores(A), expected, atol=1e-14)


@pytest.mark.parametrize("layout", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_every_format(layout, kind):
    assert_same(getattr(scipy.sparse, f"{layout}_{kind}")(X), X)


@pytest.mark.parametrize("entries", [bool, np.int8, np.uint8, np.int64, np.float32, np.longdouble])
def test_every_dtype(entries):
    dense = (40 * X).astype(entries)  # whose squares would overflow a byte
    assert_same(csr_array(dense), dense.astype(float))


def test_dense_input_is_taken_too():
    for dense in X, X.tolist(), jax.numpy.asarray(X), X.astype(np.float16):
        assert_same(dense, X)


def test_duplicates_stored_zeros_and_disorder_and_the_input_is_left_alone():
    values = np.array([1.0, 1, 1, 0, 5, -5, 1, 1, 1, 3, 1, 1, 2, 1])
    columns = np.array([3, 0, 3, 2, 1, 1, 2, 0, 3, 2, 3, 2, 0, 0])
    pointers = np.array([0, 3, 6, 8, 10, 13, 14])
    rows = np.repeat(np.arange(6), np.diff(pointers))
    for A in csr_array((values, columns, pointers)), coo_array((values, (rows, columns))):
        before = A.data.copy()
        assert_same(A, X)
        np.testing.assert_array_equal(A.data, before)


def test_nothing_but_zeros_and_one_entry():
    solution = solve_sparse(csr_array((3, 2)))
    assert solution.converged and solution.rank == solution.gap == solution.Q.nnz == 0
    assert not solution.weights.any() and not leverage_scores(csr_array((3, 2))).any()
    assert solve_sparse(csr_array([[-3]])).Q.toarray() == pytest.approx(9)


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_non_finite_entry_is_named(fault):
    A = csr_array(np.where(X == 3, fault, X))
    with pytest.warns(RuntimeWarning, match="NONFINITE"):
        solution = solve_sparse(A)
    assert solution.status == Status.NONFINITE and solution.gap == np.inf
    assert np.isnan(solution.Q.diagonal()).all() and not solution.weights.any()
    with pytest.warns(RuntimeWarning, match="row 3 of A"):
        assert np.isnan(leverage_scores(A)).all()


@both
def test_bad_matrices(function):
    with pytest.raises(TypeError, match="real numbers"):
        function(csr_array(X * 1j))
    for A in coo_array(X[0]), csr_array((0, 3)), csr_array((3, 0)):
        with pytest.raises(ValueError, match=r"shape \(n, d\)"):
            function(A)
    with pytest.raises(ValueError, match="ind"):
        function(csr_array(([1.0], [7], [0, 1]), (1, 2)))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda: function(csr_array(X)))()


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"eps": 0}, ValueError),
        ({"eps": np.nan}, ValueError),
        ({"max_steps": 0}, ValueError),
        ({"max_steps": 2.5}, TypeError),
        ({"initial_weights": np.ones(4)}, ValueError),
        ({"progress": "yes"}, TypeError),
    ],
)
def test_bad_options(options, error):
    with pytest.raises(error, match=next(iter(options))):
        solve_sparse(csr_array(X), **options)


@pytest.mark.parametrize("d", [3, 100_000])
def test_dense_functions_name_the_sparse_one(d):
    for function in jaxjohn.solve, jaxjohn.optimal_design:
        with pytest.raises(TypeError, match="solve_sparse"):
            function(scipy.sparse.eye_array(d))


def test_progress_shows_the_last_gap(capsys):
    solution = solve_sparse(csr_array(X), progress=True)
    assert f"gap {solution.gap:.1e}" in capsys.readouterr().err


def test_threads_get_the_same_bits(rng):
    A = patterns.road(400, rng)
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        first, *others = threads.map(leverage_scores, [A] * 8)
    assert all((first == other).all() for other in others)


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refusal(function, A):
    """The bytes that it asks for, and those that it took to find that out."""
    found = []

    def call():
        with pytest.raises(ValueError, match="GiB of memory") as caught:
            function(A)
        found.append(float(re.search(r"([\d,.]+) GiB", str(caught.value))[1].replace(",", "")))

    used = peak_memory(call)
    return found[0] * 2**30, used


@both
def test_fill_that_would_not_fit_is_refused_before_it_is_allocated(function, rng, monkeypatch):
    monkeypatch.setattr(memory, "free", lambda: 2**28)
    d = 10_000
    random_graph = patterns.incidence(*rng.integers(d, size=(2, 3 * d)))
    dense_row = scipy.sparse.vstack([patterns.cycle(d), np.ones((1, d))])
    for A in random_graph, dense_row, patterns.scattered(d, rng, rows=0.02, entries=300):
        needed, used = refusal(function, A)
        assert needed > 2**28 and used < 2**25


def test_fill_beyond_any_machine_is_refused():
    assert refusal(solve_sparse, csr_array(np.ones((1, 10**6), bool)))[0] > 8e12


def test_the_memory_asked_for_is_about_what_is_used(rng, monkeypatch):
    A, asked = patterns.incidence(*rng.integers(1500, size=(2, 4500))), []
    monkeypatch.setattr(memory, "require", lambda size, *_: asked.append(size))
    assert 0.5 < peak_memory(lambda: solve_sparse(A, eps=1e-2)) / asked[-1] < 1.2


@pytest.mark.parametrize(
    ("controller", "limit", "used"),
    [("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss")],
)
@pytest.mark.parametrize("level", ["", "slurm", "slurm/job/step"])
def test_a_limit_on_any_cgroup_above_counts(tmp_path, monkeypatch, controller, limit, used, level):
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    for folder in tmp_path / "self", (limited := tmp_path / controller / level):
        folder.mkdir(parents=True, exist_ok=True)
    (tmp_path / "meminfo").write_text("MemTotal: 9 kB\nMemAvailable:   2 kB\n")
    (tmp_path / "self/cgroup").write_text(f"5:pids:/other\n0:{controller}:/slurm/job/step\n")
    (limited / "memory.stat").write_text(f"{used} 300\nfile 500\n{used}_huge 7\n")
    (limited / limit).write_text("1000\n")
    assert memory.free() == 700
    (limited / limit).write_text("max\n")
    assert memory.free() == 2048


@both
def test_no_dense_square_is_formed(function):
    A = patterns.cycle(10_000)
    assert peak_memory(lambda: function(A)) < 8 * 10_000**2 / 30
