"""The routes that exist for speed give certified answers, and are the ones taken."""

import jax
import numpy as np
import pytest
from programs import compilations, own_programs, recorded_calls
from reference import assert_certified, assert_inscribed, efficiency_bound

import jaxjohn
from jaxjohn._kernels import reductions
from jaxjohn._kernels.linalg import serial_inverse_cholesky
from jaxjohn._newton import primal_dual, systems
from jaxjohn._polytopes import zhang_gao
from jaxjohn._working_set.near_ties import solve_near_ties


@pytest.mark.slow
@pytest.mark.parametrize("d", [12, 28])  # on the whole working set, and on its first chunks
def test_a_fine_grid_goes_to_newtons_method(d):
    A = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, 2001), d - 1)
    for rows, rank in ((A, d), (np.c_[A[:, :-1], A[:, 0] + A[:, 1]], d - 1)):
        solution = jaxjohn.solve(rows)
        assert_certified(rows, solution, rank=rank)
        # Gradient steps would leave weight on many neighbours of each node.
        assert np.count_nonzero(np.asarray(solution.weights) > 1e-3) <= 3 * rank


def test_a_narrow_fine_grid_needs_only_the_lean_program():
    A = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, 1501), 9)
    with compilations() as names:
        solution = jaxjohn.solve(A)
    assert len(names) == 1
    assert_certified(A, solution)


@pytest.mark.parametrize("kind", ["sphere", "copies", "padded and flat"])
def test_newton_steps_alone_solve_a_working_set(kind, rng):
    """Gradient steps follow them in a solve, and would hide a fault."""
    rows, active = rng.standard_normal((96, 9)), np.ones(9, bool)
    if kind == "padded and flat":
        rows[:, 4], active[4] = 0, False
    rows *= rng.normal(1, 1e-3, (96, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)
    rows[60:] = {"sphere": rows[60:], "copies": rows[:36]}.get(kind, 0)
    start = np.where(np.arange(96) < 60, active.sum() / 60, 0)
    weights = np.asarray(jax.jit(solve_near_ties)(rows, start, active, 0.5, 1e-8))
    live = rows[:, active]
    scores = (live @ np.linalg.inv(live.T * weights @ live) * live).sum(1)
    assert weights.min() == 0 and scores.max() * weights.sum() / active.sum() < 1 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "repeated", "tied"])
def test_iterated_steps_and_their_exact_fallback(kind, rng):
    A = rng.standard_normal((700, 26))
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    b = 1 + rng.random(700) * (1e-4 if kind == "tied" else 1)
    if kind == "repeated":
        A[200:], b[200:] = np.repeat(A[:5], 100, 0), np.repeat(b[:5], 100)
    assert zhang_gao.stiff_rows(*A.shape)
    assert_inscribed(A, b, jaxjohn.inscribed_ellipsoid(A, b))


def test_copies_do_not_crowd_the_working_set(rng):
    A, b = rng.standard_normal((40, 6)), 1 + rng.random(40)
    A, b = np.tile(A, (50, 1)), np.tile(b, 50)
    result = jaxjohn.inscribed_ellipsoid(A, b)
    assert_inscribed(A, b, result)
    assert result.steps <= 2


def test_designs_iterate_too(rng, monkeypatch):
    monkeypatch.setattr("jaxjohn._newton.allocation._LARGEST_FACTORED", 0)
    own_programs(monkeypatch)
    iterated = recorded_calls(monkeypatch, primal_dual, "by_krylov")
    F = rng.standard_normal((256, 2, 23))
    assert efficiency_bound(F, jaxjohn.optimal_design(F, criterion="A").weights, "A") > 1 - 1e-6
    assert iterated


@pytest.mark.parametrize(
    "route", [systems.by_cholesky, systems.by_woodbury, lambda x: systems.by_krylov(x, 20)]
)
def test_every_route_solves_the_same_system(route, rng):
    rows, barrier = rng.standard_normal((60, 1, 5)) / 2, 10 ** rng.uniform(-1, 2, 60)
    border, r, g = 3 * rng.standard_normal((60, 2)), rng.standard_normal(60), rng.standard_normal(2)
    matrix = np.block(
        [[(rows[:, 0] @ rows[:, 0].T) ** 2 + np.diag(barrier), -border], [border.T, -np.eye(2) / 2]]
    )

    @jax.jit
    def solve(rows, barrier, border, r, g):
        hessian, features = systems.Hessian(rows, rows), systems.pair_features(rows, np.ones(5))
        return route(systems.Equations(hessian, barrier, border, 0.5, lambda: features))(r, g)

    expected = np.linalg.solve(matrix, np.r_[r, g])
    error = np.linalg.norm(
        np.concatenate(solve(rows, barrier, border, r, g)) - expected
    ) / np.linalg.norm(expected)
    assert error < (1e-10 if route in (systems.by_cholesky, systems.by_woodbury) else 0.05)


def test_the_blocked_factor_whitens(rng):
    matrix = np.cov(rng.standard_normal((251, 600)))
    upper = np.asarray(jax.jit(serial_inverse_cholesky)(matrix))
    np.testing.assert_allclose(upper.T @ matrix @ upper, np.eye(251), atol=1e-12)
    assert not np.tril(upper, -1).any()


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("reduction", "expected", "kind"),
    [
        (reductions.max_of, np.max, "float32"),
        (reductions.length, np.linalg.norm, "float32"),
        (reductions.count, np.count_nonzero, "bool"),
    ],
)
def test_a_short_reduction_is_not_split_into_kernels(reduction, expected, kind, rng):
    x = rng.standard_normal(3000).clip(0).astype(kind)
    program = jax.jit(reduction).lower(x).compile()
    assert "reduce-window" not in program.as_text()
    assert float(program(x)) == pytest.approx(expected(x), rel=1e-5)
