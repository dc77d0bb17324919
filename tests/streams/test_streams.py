"""`solve_stream`, with blocks made small enough for a small source to fill several."""

import itertools
import tracemalloc

import h5py
import jax
import numpy as np
import pytest
import scipy.sparse
from programs import slow_in_float64
from reference import assert_contained, assert_same_matrix, coordinates, hard_inputs, iterate

import jaxjohn
from jaxjohn import FixedPoint, Status
from jaxjohn._streams import blocks, pool

pytestmark = pytest.mark.full

N, D = 20_000, 6


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_ENTRIES", 4096 * D)


def chunks(A, sizes=(700, 1, 0, 5000)):
    """A function that yields ragged chunks, all in one buffer that it overwrites."""

    def read():
        buffer, start = np.empty((max(sizes), A.shape[1]), A.dtype), 0
        for size in itertools.cycle(sizes):
            if start >= len(A):
                return
            part = A[start : start + size]
            buffer[: len(part)], start = part, start + size
            yield buffer[: len(part)]

    return read


def assert_proven(A, solution, rank=D, slack=1e-5):
    """Every row is inside, and the gap is the only room that the ellipsoids leave."""
    assert solution.rank == rank
    assert_contained(A, solution)
    outer = np.asarray(solution.enclosing.factor)
    u = coordinates(outer[:, outer.any(0)], A)[0]
    assert solution.status == Status.ONE_PASS or (u**2).sum(1).max() > 1 - 4 * slack
    # In these coordinates the best ellipsoid has a log determinant of 0, less the gap.
    best = jaxjohn.solve(np.pad(u, ((0, 0), (0, A.shape[1] - rank)))).Q[:rank, :rank]
    assert -np.linalg.slogdet(best)[1] / rank <= np.log1p(solution.gap) + 4 * slack


@pytest.mark.optimised
@slow_in_float64
def test_each_hard_kind(precision, rng):
    for A, rank in hard_inputs(rng, N, D, precision):
        solution = jaxjohn.solve_stream(chunks(A.astype(precision)))
        assert solution.converged and solution.passes <= 5 and solution.Q.dtype == precision
        assert_proven(A, solution, rank, 1e-5 if precision is np.float64 else 1e-2)


@pytest.mark.slow
def test_sorted_and_drifting_streams(rng):
    A, t = rng.standard_normal((N, D)), np.linspace(0, 1, N)[:, None]
    classes = A * (np.arange(D) == np.minimum(t * D // 1, D - 1))
    for rows in (
        A[np.argsort((A**2).sum(1))],
        A + 30 * np.sin(t * np.arange(D)),
        A * 1e9**t,
        classes,
    ):
        solution = jaxjohn.solve_stream(rows, jax.random.key(1))
        assert solution.converged and solution.passes <= 5
        assert_same_matrix(solution.Q, jaxjohn.solve(rows).Q, 1e-3)


@pytest.mark.cpu
def test_every_kind_of_source_gives_the_same_bits_and_compiles_nothing(rng, tmp_path, caplog):
    A = rng.standard_normal((N, D))
    np.save(tmp_path / "rows.npy", A)
    expected = jaxjohn.solve_stream(A)
    with h5py.File(tmp_path / "rows.h5", "w") as file, jax.log_compiles():
        for source in (
            np.load(tmp_path / "rows.npy", mmap_mode="r"),
            file.create_dataset("rows", data=A),
            chunks(A, (33, 4097)),
            np.array_split(A, 7),
            A.tolist(),
            scipy.sparse.coo_matrix(A),
            [A[:10], scipy.sparse.csc_array(A[10:])],
        ):
            np.testing.assert_array_equal(jaxjohn.solve_stream(source).Q, expected.Q)
    assert "Compiling" not in caplog.text


def test_a_source_may_shuffle_its_rows(rng):
    A = rng.standard_normal((N, D))
    assert_proven(A, jaxjohn.solve_stream(lambda: [rng.permutation(A)]))


@pytest.mark.parametrize(("n", "rank"), [(1, 1), (3, 3), (500, D), (5, 0)])
def test_a_stream_that_fits_in_the_pool_is_read_once(n, rank, rng):
    A = rng.standard_normal((n, D)) * (rank > 0)
    solution = jaxjohn.solve_stream(A)
    assert solution.converged and solution.passes == 1 and solution.rank == rank
    assert solution.enclosing.contains(A).all()


def test_a_pool_that_is_too_small_grows_and_an_early_stop_still_contains(monkeypatch, rng):
    monkeypatch.setattr(blocks, "_BLOCK_ENTRIES", 2**20)
    monkeypatch.setattr(pool, "pool_size", lambda d: 12)
    A = rng.standard_normal((N, D))
    assert_proven(A, jaxjohn.solve_stream(A))
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        early = jaxjohn.solve_stream(A, method=jaxjohn.WorkingSet(max_steps=1))
    assert early.passes == 2
    assert_proven(A, early)


def test_memory_does_not_grow_with_the_stream():
    def source():
        return (np.random.default_rng(i).standard_normal((5000, D)) for i in range(200))

    jaxjohn.solve_stream(source)
    tracemalloc.start()
    assert jaxjohn.solve_stream(source).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 10**6  # less than one float32 for each row


def test_the_papers_algorithm_follows_the_iteration_in_numpy(rng):
    A = rng.standard_normal((N, D))
    solution = jaxjohn.solve_stream(chunks(A), method=FixedPoint(), eps=0.2)
    path = iterate(A, np.ones(N), int(solution.steps) - 1)
    np.testing.assert_allclose(path.sum(1), D)
    assert_same_matrix(solution.Q, A.T * path[-1] @ A, 1e-9)
    assert solution.converged and solution.passes == solution.steps + 2
    assert_proven(A, solution)


@slow_in_float64
def test_the_papers_algorithm_and_one_pass_on_each_hard_kind(precision, rng):
    slack = 1e-5 if precision is np.float64 else 1e-2
    for A, rank in hard_inputs(rng, N, D, precision):
        solution = jaxjohn.solve_stream(A.astype(precision), method=FixedPoint(), eps=0.5)
        assert solution.converged
        assert_proven(A, solution, rank, slack)
        with pytest.warns(RuntimeWarning, match="ONE_PASS"):
            once = jaxjohn.solve_stream(chunks(A.astype(precision))(), eps=1e-30)
        assert once.passes == 1 and once.gap < 10
        assert_proven(A, once, rank, slack)


@pytest.mark.slow
def test_sparse_rows_are_scored_without_being_written_out(precision, monkeypatch):
    A = scipy.sparse.random_array((N, 40), density=0.02, rng=0, format="lil")
    A[:, 0], A[:, 1], A[:, 2] = 0, A[:, [3]] * 2, 0
    A[N - 1, 2] = 1e-20
    A = A.astype(precision)
    solutions = [jaxjohn.solve_stream(A.toarray())]
    monkeypatch.setattr("jaxjohn._streams.forms._read_dense", None)
    solutions.append(jaxjohn.solve_stream(A))
    assert all(solution.converged and solution.rank == 38 for solution in solutions)
    assert_contained(A.toarray(), solutions[1])
    assert_same_matrix(solutions[1].Q[3:, 3:], solutions[0].Q[3:, 3:], 1e-2)


def changing(A, change):
    passes = iter([[A], [change(A.copy())]])
    return lambda: next(passes)


def with_entry(A, row, value):
    A = A.copy()
    A[row, 2] = value
    return A


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda A: [A, A[:, :5]], ValueError, r"Chunk 1 must have shape \(rows, 6\)"),
        (lambda A: lambda: A, ValueError, r"Chunk 0 must have shape \(rows, d\)"),
        (lambda A: [A, 1j * A], TypeError, "Chunk 1 must hold real numbers"),
        (lambda A: chunks(with_entry(A, 700, np.nan)), ValueError, "Row 700, in chunk 1,"),
        (lambda A: chunks(with_entry(A, N - 1, np.inf))(), ValueError, "in chunk 15, holds NaN"),
        (lambda A: scipy.sparse.csr_array(with_entry(A, 9000, np.nan)), ValueError, "Row 9000"),
        (lambda A: A[:0], ValueError, "empty"),
        (lambda A: lambda: [], ValueError, "empty"),
        (lambda A: A[0], ValueError, r"shape \(n, d\)"),
        (lambda A: "rows.npy", TypeError, "source must have"),
        (lambda A: changing(A, lambda A: A[1:]), ValueError, "19999 rows after 20000"),
        (lambda A: changing(A, lambda A: with_entry(A, 5, 0)), ValueError, "other values"),
        (lambda A: lambda spent=iter([A]): spent, ValueError, "fresh iterator"),  # noqa: B008
    ],
)
def test_a_faulty_source_is_named(make, error, text, rng):
    with pytest.raises(error, match=text):
        jaxjohn.solve_stream(make(rng.standard_normal((N, D))))


def test_what_a_stream_cannot_do(rng):
    A = rng.standard_normal((10, D))
    with pytest.raises(ValueError, match="unsketched FixedPoint"):
        jaxjohn.solve_stream(A, jax.random.key(0), method=jaxjohn.LazyUpdates())
    with pytest.raises(ValueError, match="needs many passes"):
        jaxjohn.solve_stream(iter([A]), method=FixedPoint())
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda: jaxjohn.solve_stream(A))()
    with jax.enable_x64(False), pytest.raises(ValueError, match="Column 0 of Chunk 1"):
        jaxjohn.solve_stream([A.astype(np.float32), A * 1e-60])


def test_progress_shows_the_pass_and_the_gap(rng, capsys):
    solution = jaxjohn.solve_stream(rng.standard_normal((N, D)), progress=True)
    shown = capsys.readouterr().err
    assert f"pass {solution.passes}" in shown and f"gap {solution.gap:.1e}" in shown
