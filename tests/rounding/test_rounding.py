"""`round_polytope` on polytopes whose answers are known, judged in NumPy and by linear programs."""

import itertools
import pickle

import highspy
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from networks import assert_round

import jaxjohn
from jaxjohn import Status, round_polytope
from jaxjohn._rounding import steps

pytestmark = pytest.mark.usefixtures("defaults")
FREE = (None, None)


def lengths(result):
    return np.linalg.svd(result.transform, compute_uv=False)


def vertices(result, count=12):
    """Some corners of the rounded polytope, mapped back."""
    ways = np.random.default_rng(1).standard_normal((count, int(result.rank)))
    found = [scipy.optimize.linprog(way, result.A, result.b, bounds=FREE).x for way in ways]
    assert np.linalg.norm(found, axis=1).max() <= result.rank * (1 + 1e-3)
    return result.shift + np.array(found) @ result.transform.T


def test_the_probability_simplex_holds_a_disc():
    result = round_polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
    assert_round(result)
    np.testing.assert_allclose(lengths(result), [6**-0.5] * 2, rtol=1e-6)
    np.testing.assert_allclose(result.ellipsoid.axes.lengths, [6**-0.5, 6**-0.5, 0], atol=1e-6)
    assert result.ellipsoid.contains([1 / 3, 1 / 3, 1 / 3]) and result.A.dtype == np.float64
    assert repr(pickle.loads(pickle.dumps(result))).endswith("rank=2, rows=3, steps=1)")


@pytest.mark.parametrize("n", [3, 9])
def test_birkhoff_polytopes_from_their_sums(n):
    ones, identity = np.ones((1, n)), scipy.sparse.eye_array(n)
    sums = scipy.sparse.vstack(
        [scipy.sparse.kron(identity, ones), scipy.sparse.kron(ones, identity)]
    )
    result = round_polytope(A_eq=sums, b_eq=np.ones(2 * n), bounds=(0, None))
    assert result.converged and result.A.shape == (n * n, (n - 1) ** 2)
    np.testing.assert_allclose(result.shift, 1 / n, rtol=1e-6)
    np.testing.assert_allclose(lengths(result), 1 / (n - 1), rtol=1e-6)
    np.testing.assert_allclose(vertices(result).round(), vertices(result), atol=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([0, 10]), st.sampled_from([1e-12, 1, 1e9]))
def test_a_disguised_box(seed, orders, size):
    """Three of six turned coordinates are pinned: by an equality, and by two pairs of rows."""
    rng = np.random.default_rng(seed)
    turn, center = np.linalg.qr(rng.standard_normal((6, 6)))[0], rng.standard_normal(6)
    half, e = 10 ** rng.uniform(-2, 0, 3), np.eye(6)
    slabs = np.r_[e[:3], -e[:3]]
    pinning = np.array([e[3], -e[3], e[4] + e[3], -e[4] + 2 * e[5]])
    spare = rng.standard_normal((12, 6))
    A = np.r_[slabs, slabs + rng.standard_normal((6, 3)) @ e[3:], slabs, pinning, spare, e[3:]]
    b = np.r_[
        half, half, half, half, 2 * half, 2 * half, np.zeros(4), abs(spare[:, :3]) @ half, 1, 1, 1
    ]
    A, A_eq = A @ turn.T, np.outer([1, -3], turn[:, 5])
    scale = 10.0 ** rng.uniform(-orders, orders, len(A))
    b, b_eq = (b + A @ center) * size, A_eq @ center * size
    result = round_polytope(A * scale[:, None], b * scale, A_eq=A_eq, b_eq=b_eq)
    assert_round(result)
    np.testing.assert_allclose(lengths(result), np.sort(half)[::-1] * size, rtol=1e-5)
    np.testing.assert_allclose(result.shift / size, center, atol=1e-6)
    corners = vertices(result, 3)
    assert (corners @ A.T - b).max() < 1e-8 * size and abs(
        corners @ A_eq.T - b_eq
    ).max() < 1e-8 * size


@pytest.mark.optimised
def test_variables_in_wildly_different_units(rng):
    A, b = np.r_[rng.standard_normal((20, 4)), -np.ones((1, 4))], np.r_[np.ones(20), 0]
    units, plane = np.array([1e-11, 1, 1e4, 1e12]), np.ones((1, 4))
    plain, mixed = (round_polytope(np.r_[A, plane] / u, np.r_[b, 0]) for u in (1, units))
    assert plain.rank == mixed.rank == 3 and mixed.converged
    shapes = [x @ x.T for x in (plain.transform, mixed.transform / units[:, None])]
    np.testing.assert_allclose(*shapes, atol=1e-6)


@pytest.mark.optimised
def test_a_flux_network_with_blocked_and_tiny_reactions():
    """Uptake feeds growth and waste. A cofactor goes at 1e-6 of growth, and one path is blind."""
    S = [[1, -1, -1, 0, -1, 0], [0, -1e-6, 0, 1, 0, 0], [0, 0, 0, 0, 1, 1]]
    bounds = [(0, 10), *[(0, 1000)] * 5]
    result = round_polytope(A_eq=S, b_eq=np.zeros(3), bounds=bounds)
    assert_round(result)
    assert result.A.shape == (3, 2) and not result.transform[4:].any()
    np.testing.assert_allclose(result.shift, np.array([2, 1, 1, 1e-6, 0, 0]) * 10 / 3, rtol=1e-6)


@pytest.mark.parametrize(("width", "rank"), [(1e-7, 3), (2.0**-40, 3), (2.0**-50, 2), (0, 2)])
def test_only_a_width_within_rounding_counts_as_zero(width, rank):
    result = round_polytope(bounds=[(0, 1), (2, 3), (1, 1 + width)])
    assert result.converged and result.rank == rank
    np.testing.assert_allclose(lengths(result), [0.5, 0.5, width / 2][:rank], rtol=1e-5)


def test_bounds_that_are_mostly_rounding_noise():
    A = np.r_[-np.eye(3), [[0, 0, 1], [1, 1, 0]]]
    result = round_polytope(A, [1e-17, -2e-17, -1e-17, -3e-17, 1])
    assert result.converged and result.rank == 2
    np.testing.assert_allclose(result.shift, [1 / 3, 1 / 3, 0], atol=1e-6)


def test_redundant_rows_go_and_the_polytope_stays(rng):
    A, b = rng.standard_normal((60, 3)), 10 ** rng.uniform(0, 1.5, 60)
    result = round_polytope(A, b, bounds=scipy.optimize.Bounds(-1e30, np.inf))
    assert_round(result)
    assert len(result.b) < 30 and result.b.max() <= 3
    assert (vertices(result, 60) @ A.T - b).max() < 1e-8


@pytest.mark.parametrize(
    "problem",
    [
        {"bounds": [(1, 1), (2, 2)]},
        {"A_eq": [[1, 1], [1, -1], [2, 0]], "b_eq": [3, -1, 2]},
        {"A": [[1, 1]], "b": [3], "bounds": [(1, None), (2, None)]},
    ],
)
def test_a_single_point(problem):
    result = round_polytope(**problem)
    assert result.converged and result.rank == 0 and result.transform.shape == (2, 0)
    np.testing.assert_allclose(result.shift, [1, 2])


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, Status.NO_INTERIOR),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 3], "bounds": (0, 1)}, Status.NO_INTERIOR),
        ({"A": [[0, 0]], "b": [-1], "bounds": (0, 1)}, Status.NO_INTERIOR),
        ({"A": [[1, 0]], "b": [-np.inf]}, Status.NO_INTERIOR),
        ({"A": [[1, 1]], "b": [-1e-6], "bounds": (0, None)}, Status.NO_INTERIOR),
        ({"A_eq": [[1, 1]], "b_eq": [1]}, Status.UNBOUNDED),
        (
            {"A_eq": [[0.3, -0.7, 0]], "b_eq": [0], "bounds": [(0, None)] * 2 + [(0, 1)]},
            Status.UNBOUNDED,
        ),
        ({"A": [[1, 0.3], [-1, -0.3], [2, 0.6]], "b": [1, 1, 1]}, Status.UNBOUNDED),
        ({"A": [[1, np.nan]], "b": [1], "bounds": (0, 1)}, Status.NONFINITE),
        ({"bounds": [(0, np.nan), (0, 1)]}, Status.UNBOUNDED),
    ],
)
def test_no_answer_has_a_status(problem, status):
    with pytest.warns(RuntimeWarning, match=status.name):
        result = round_polytope(**problem)
    assert result.status == status and result.gap == np.inf and np.isnan(result.shift).all()


def test_a_turned_ray_is_not_closed_by_rounding(rng):
    for turn in np.linalg.qr(rng.standard_normal((8, 4, 4)))[0]:
        A = np.r_[np.eye(4)[:2], -np.eye(4)[:3]] @ turn
        with pytest.warns(RuntimeWarning, match="UNBOUNDED"):
            round_polytope(A, np.ones(5), A_eq=turn[3:], b_eq=[2])


@pytest.mark.parametrize("works", [0, 1, 2])
@pytest.mark.parametrize("code", ["kInfeasible", "kUnbounded", "kModelError"])
def test_a_failed_linear_program_is_no_result_and_no_proof(works, code, monkeypatch):
    status, calls = highspy.Highs.getModelStatus, itertools.count()

    def failing(highs):
        return status(highs) if next(calls) < works else getattr(highspy.HighsModelStatus, code)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", failing)
    with pytest.warns(RuntimeWarning, match="STALLED"):
        result = round_polytope([[1, 1], [-1, -1]], [1, -1], bounds=(0, None))
    assert result.gap == np.inf


def test_a_map_that_leaves_the_constraints_names_the_row(monkeypatch):
    interior_of = steps.relative_interior

    def displaced(*args):
        return interior_of(*args)._replace(point=interior_of(*args).point + 1e-6)

    monkeypatch.setattr(steps, "relative_interior", displaced)
    with pytest.warns(RuntimeWarning, match="STALLED.*miss row 1 of A_eq by.*Tighten"):
        round_polytope(A_eq=[[1, -1, 0], [1, 1, 1]], b_eq=[0, 1], bounds=(0, None))


@pytest.mark.parametrize(
    ("problem", "complaint"),
    [
        ({}, "Give A"),
        ({"A": np.eye(2)}, "together"),
        ({"A": np.eye(2), "b": [1]}, "b must have shape"),
        ({"A": np.eye(2), "b": [1, 1], "A_eq": [[1]], "b_eq": [1]}, "same number of columns"),
        ({"A": np.eye(2), "b": [1, 1], "bounds": [(0, 1)] * 3}, "one pair or 2"),
        ({"bounds": [(0, 1, 2)]}, "a pair"),
        ({"bounds": [(0, 1)], "eps": 0}, "eps"),
        ({"A": scipy.sparse.eye_array(10**5), "b": np.ones(10**5)}, "16,384 variables"),
    ],
)
def test_bad_arguments(problem, complaint):
    with pytest.raises(ValueError, match=complaint):
        round_polytope(**problem)


def test_it_refuses_a_trace_and_is_named_where_it_would_help():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda b: round_polytope(np.eye(2), b))(np.ones(2))
    with pytest.warns(RuntimeWarning, match="round_polytope"):
        jaxjohn.inscribed_ellipsoid(np.r_[np.eye(2), -np.eye(2)], [1, 0, 1, 0])
