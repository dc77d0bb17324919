"""Input that breaks other solvers. Each kind runs on each of the solver's routes."""

import jax
import numpy as np
import pytest
import reference
from programs import slow, under_jit
from reference import (
    EPS,
    assert_certified,
    assert_contained,
    assert_same_matrix,
    grid,
    quadratic_model,
    rotation,
    sphere,
)

import jaxjohn

pytestmark = pytest.mark.full

# Few and many columns, each with few and many rows.
# The optimised ones cover both inner solvers, a pool, and the compiler's options for small arrays.
SHAPES = [pytest.param(x, marks=pytest.mark.optimised) for x in [(60, 3), (5000, 3)]]
SHAPES.append(pytest.param((5000, 12), marks=[pytest.mark.optimised, pytest.mark.slow]))
SHAPES.append((120, 12))


@pytest.fixture(params=SHAPES, ids=str)
def A(request, rng):
    return rng.standard_normal(request.param)


@pytest.fixture(autouse=True)
def _rounded_here(request, monkeypatch):
    """These tests round their own input, so that the plain route computes in float32 too."""
    if "dtype" in request.fixturenames:
        request.getfixturevalue("dtype")
    monkeypatch.setattr(reference, "AS_GIVEN", False)


def solve(A, eps=None):
    """Always with a key and an `eps`, so that a trace has one program for each shape."""
    return jaxjohn.solve(A, jax.random.key(1), eps=eps or EPS[A.dtype.type])


def check(A, dtype, rank=None):
    """Solve `A` rounded to `dtype`; containment must hold for `A` as it was before."""
    solution = solve(A.astype(dtype))
    assert_certified(A, solution, rank=rank)
    return solution


def check_mapped(A, transform, dtype):
    """The weights for `A @ transform` must be optimal for `A` too."""
    weights = np.asarray(check(A @ transform, dtype).weights, float)
    assert_same_matrix(A.T * weights @ A, check(A, dtype).Q, 300 * EPS[dtype])


def test_columns_over_sixteen_orders(A, dtype):
    check_mapped(A, np.diag(np.logspace(-8, 8, A.shape[1])), dtype)


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (1, -1)])
def test_entries_near_the_limits_of_the_dtype(A, dtype, signs):
    exponent = 30 if dtype is np.float32 else 290
    check_mapped(A, np.diag(10.0 ** (exponent * np.resize(signs, A.shape[1]))), dtype)


def test_thin_is_not_flat(A, rng, dtype):
    d, orders = A.shape[1], 2.5 if dtype is np.float32 else 10
    check_mapped(A, np.logspace(0, -orders, d)[:, None] * rotation(rng, d), dtype)


def test_far_from_the_origin(A):
    A[:, 0] = 1
    shift = np.eye(A.shape[1])
    shift[0, 1:] = 5e6
    check_mapped(A, shift, np.float64)


def test_rows_over_many_orders(A, rng, dtype):
    check(A * np.logspace(-12, 0, len(A))[:, None] ** 0.25 * 1e11, dtype)


def test_outliers_whose_scores_overflow(A, rng, dtype):
    A[rng.choice(len(A), 3 * A.shape[1], replace=False)] *= 1e20 if dtype is np.float32 else 1e160
    check(A, dtype)


def test_points_on_a_sphere(A, rng, dtype):
    solution = check(sphere(rng, *A.shape), dtype)
    assert np.trace(solution.Q) == pytest.approx(A.shape[1], rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_light_row_with_many_near_copies_stays_in_the_working_set():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((4000, 9))[np.arange(4000) % 40]
        A += 1e-4 * rng.standard_normal(A.shape)
        assert_certified(
            A, jaxjohn.solve(A, jax.random.key(1), method=jaxjohn.WorkingSet(max_steps=10))
        )


@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_repeated_rows(A, rng, dtype, jitter):
    distinct = max(len(A) // 100, 2 * A.shape[1])
    check(A[np.arange(len(A)) % distinct] + jitter * rng.standard_normal(A.shape), dtype)


def test_indicator_rows_sorted_by_class(A, dtype):
    n, d = A.shape
    classes = np.minimum(np.arange(n) // 2, d - 1)
    assert_same_matrix(check(np.eye(d)[classes], dtype).Q, np.eye(d), 2 * d * EPS[dtype])


def test_fine_grid(A, dtype):
    check(np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, len(A)), A.shape[1] - 1), dtype)


def test_zero_rows_are_ignored(A, rng, dtype):
    padding = rng.permutation(len(A))[2 * A.shape[1] :]
    A[padding] = 0
    assert not np.asarray(check(A, dtype).weights)[padding].any()


@pytest.mark.parametrize("others", [0, 1e-4])
def test_one_row_carries_a_direction(A, rng, dtype, others):
    A[:, 0] *= others
    A[len(A) // 3, 0] = 1
    solution = check(A @ rotation(rng, A.shape[1]), dtype)
    assert solution.weights[len(A) // 3] == pytest.approx(1, abs=1e-3)


def test_dependent_columns_give_the_answer_in_the_row_space(A, rng, dtype):
    rank = A.shape[1] * 2 // 3
    basis = rotation(rng, A.shape[1])[:rank]
    solution = check(A[:, :rank] @ basis, dtype, rank)
    for ellipsoid in (solution.inscribed, solution.enclosing):
        factor = np.asarray(ellipsoid.factor)
        np.testing.assert_allclose(basis.T @ basis @ factor, factor, atol=1e-5)
        assert ellipsoid.volume == 0
    matrix, Q = (basis @ np.asarray(x) @ basis.T for x in (solution.inscribed.matrix, solution.Q))
    assert_same_matrix(matrix, Q, 5 * EPS[dtype])


def test_dependent_columns_in_different_units(A, rng, dtype):
    d = A.shape[1]
    check(A[:, :2] @ rng.standard_normal((2, d)) * np.logspace(-6, 6, d), dtype, 2)


def test_all_rows_zero(A, dtype):
    solution = solve(np.zeros(A.shape, dtype))
    assert (solution.converged, solution.rank, solution.gap) == (True, 0, 0)
    for array in (solution.Q, solution.weights, solution.enclosing.factor):
        assert not array.any()


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_nonfinite_input_stops_at_once(A, dtype, value):
    for row, first_column in ((0, 1), (len(A) // 3, 0), (-1, 1)):
        bad = (A * np.r_[first_column, np.ones(A.shape[1] - 1)]).astype(dtype)
        bad[row, 0] = value
        with pytest.warns(RuntimeWarning, match="NONFINITE"):
            solution = solve(bad)
        assert solution.status == jaxjohn.Status.NONFINITE
        assert solution.steps <= 1
        assert np.isnan(solution.inscribed.factor).all() and np.isnan(solution.Q).all()
        assert not solution.enclosing.contains(A).any()


def test_eps_beyond_the_dtype_stalls_with_a_usable_answer(A, dtype):
    with pytest.warns(RuntimeWarning, match="STALLED"):
        solution = solve(A.astype(dtype), 1e-20)
    assert solution.gap < 100 * np.finfo(dtype).eps
    assert solution.steps < 20
    assert_contained(A, solution)


@pytest.mark.filterwarnings("ignore:jaxjohn. STALLED")
def test_too_thin_for_float32_is_flat_or_says_so_under_jit(A, rng):
    thin = A * np.logspace(0, -6, A.shape[1]) @ rotation(rng, A.shape[1])
    with jax.enable_x64(False):
        solution = under_jit(jaxjohn.solve)(thin.astype(np.float32), jax.random.key(1), eps=1e-4)
        assert solution.status == jaxjohn.Status.STALLED or solution.rank < A.shape[1]
        assert_contained(thin, solution)


@pytest.mark.parametrize(
    ("rows", "rank"),
    [([[3, 4], [0, 0], [0, 0]], 1), ([[1, 2], [2, 4], [-3, -6]], 1), ([[1, 2], [2, 1], [0, 0]], 2)],
)
def test_a_few_points_in_the_plane(rows, rank, dtype):
    check(np.array(rows, float), dtype, rank)


@pytest.mark.parametrize(("n", "d"), [(1, 3), (2, 3), (7, 8), slow(50, 1000)])
def test_fewer_rows_than_columns(n, d, rng, dtype):
    A = rng.standard_normal((n, d)) * np.geomspace(0.3, 630, d)
    solution = check(A, dtype, n)
    np.testing.assert_allclose(solution.weights, 1, atol=1e-3)
    np.testing.assert_allclose(solution.Q, A.T @ A, atol=1e-3 * np.abs(A.T @ A).max())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:jaxjohn. STALLED")
def test_wide_input_spanning_more_than_the_range_is_never_wrong(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((7, 8)) * 10.0 ** rng.choice([-200, 200], 8)
    solution = jaxjohn.solve(A)
    if solution.converged:
        assert_contained(A, solution)
    else:
        assert solution.status == jaxjohn.Status.STALLED


def test_nan_in_a_wide_matrix(rng):
    A = rng.standard_normal((7, 8))
    for column in range(8):
        with pytest.warns(RuntimeWarning, match="NONFINITE"):
            jaxjohn.solve(np.where(np.eye(7, 8, column), np.nan, A))


@pytest.mark.slow
def test_rotated_cloud_over_nine_orders(rng):
    A = rng.standard_normal((2000, 25))
    check_mapped(A, np.logspace(0, -9, 25)[:, None] * rotation(rng, 25), np.float64)


def test_square_input_is_already_optimal(rng, dtype):
    solution = check(rng.standard_normal((12, 12)), dtype)
    assert solution.steps == 0
    np.testing.assert_allclose(solution.weights, 1, rtol=1e-6)


@pytest.mark.parametrize("corners", [3, 4, 7, 60])
def test_regular_polygon(corners):
    angles = 2 * np.pi * (np.arange(60) % corners) / corners
    solution = check(np.column_stack([np.cos(angles), np.sin(angles)]), np.float64)
    assert_same_matrix(solution.Q, np.eye(2), 1e-3)


@pytest.mark.slow
def test_quadratic_model_on_a_grid(dtype):
    check(quadratic_model(grid(11, 3)), dtype)


@pytest.mark.slow
def test_one_row_in_a_million(rng):
    A = rng.standard_normal((10**6, 4)) * [0, 1, 1, 1]
    A[765432, 0] = 1
    assert check(A @ rotation(rng, 4), np.float64).weights[765432] == pytest.approx(1, abs=1e-4)


def test_factorial_whose_determinant_overflows():
    """A Hadamard design in 128 factors at levels +-30: `det Q` is about 1e648."""
    signs = np.ones((1, 1))
    for _ in range(7):
        signs = np.block([[signs, signs], [signs, -signs]])
    solution = check(30 * np.concatenate([signs, signs / 2]), np.float32)
    ball = jaxjohn.Ellipsoid(np.zeros(128), 30 * np.sqrt(128) * np.eye(128))
    assert solution.enclosing.log_volume == pytest.approx(float(ball.log_volume), abs=0.02)
