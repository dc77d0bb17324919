"""`optimal_design`, judged by the equivalence theorem in NumPy."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import assert_close, assert_derivatives, assert_exports, flat, member, slow
from reference import (
    assert_same_matrix,
    efficiency_bound,
    grid,
    quadratic_model,
    rotation,
    solver_input,
    sphere,
)

import jaxjohn
from jaxjohn import Status
from jaxjohn._core import hessian

N, D = 3000, 6


def optimal(F, **options):
    """The result, once NumPy has confirmed it."""
    result = jaxjohn.optimal_design(F, **options)
    weights, d = np.asarray(result.weights), F.shape[-1]
    F, eps = solver_input(F, weights)
    assert result.converged and result.rank == d and result.efficiency >= 1 - eps
    assert weights.min() >= 0 and weights.max() <= weights.dtype.type(options.get("max_weight", 1))
    assert abs(weights.sum(dtype=float) - 1) < eps / 10
    assert efficiency_bound(F, weights, **options) >= result.efficiency - eps / 2
    rows = F.reshape(len(F), -1, d)
    expected = np.einsum("n,nri,nrj->ij", weights, rows, rows) + options.get("prior", 0)
    sizes = np.sqrt(np.diag(expected))
    assert abs((result.information - expected) / sizes / sizes[:, None]).max() < eps
    return result


def test_known_designs():
    square = grid(3, 2)
    expected = np.array([0.096193, 0.080161, 0.145791])[np.count_nonzero(square, axis=1)]
    found = jaxjohn.optimal_design(quadratic_model(square), criterion="G", eps=1e-10)
    np.testing.assert_allclose(found.weights, expected, atol=1e-6)
    line = optimal(quadratic_model(grid(3, 1)), criterion="A")
    np.testing.assert_allclose(line.weights, [1 / 4, 1 / 2, 1 / 4], atol=1e-6)


def test_a_polynomial_on_a_fine_grid(dtype):
    """With a prior of zero, this takes the general route."""
    inner = np.polynomial.Legendre.basis(D - 1).deriv().roots().real
    best = np.vander(np.concatenate([[-1, 1], inner]), D)
    F = np.vstack([best, np.vander(np.linspace(-1, 1, N - D), D)])
    found = optimal(F, prior=np.zeros((D, D)), max_weight=0.5)
    assert_same_matrix(found.information, best.T @ best / D, 1e-2)


def hard_candidates(rng, dtype):
    single, X, x = dtype is np.float32, rng.standard_normal((N, D)), np.linspace(0, 1, N)
    lone = X * (np.arange(D) > 0)
    lone[N // 3, 0] = 1
    yield X
    yield X * np.logspace(-2 if single else -8, 2 if single else 8, D)
    yield X * np.logspace(0, -3.5 if single else -7, D) @ rotation(rng, D)
    yield np.vander(2 * x - 1 if single else 10 * x, D)
    yield sphere(rng, N, D)
    yield X[np.arange(N) // 100]
    yield X / np.abs(rng.standard_normal((N, 1)))
    yield lone
    yield X * np.where(np.arange(N) == 7, 3000, 1)[:, None]
    yield X * (np.arange(N) % 10 == 0)[:, None]


@pytest.mark.parametrize("criterion", ["A", slow("I")])
@pytest.mark.optimised
def test_each_hard_kind(criterion, dtype, rng):
    for F in hard_candidates(rng, dtype):
        assert not np.asarray(optimal(F, criterion=criterion).weights)[~F.any(1)].any()


def test_each_hard_kind_under_a_cap_and_a_prior(dtype, rng):
    for F, cap in itertools.product(hard_candidates(rng, dtype), (0.4, 0.7)):
        optimal(F, prior=np.diag(np.arange(D) % 2 * np.abs(F).max(0) ** 2), max_weight=cap)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["D", "A", "I"])
def test_blocks_with_priors_and_caps(criterion, rng):
    F, half = rng.standard_normal((200, 3, 5)) * np.logspace(-1, 1, 5), rng.standard_normal((2, 5))
    priors = (np.zeros((5, 5)), half.T @ half, 1e4 * np.eye(5))
    for prior, cap in itertools.product(priors, (1, 0.3, 0.05, 1 / 150, 1 / 200)):
        optimal(F, criterion=criterion, prior=prior, max_weight=cap)
        optimal(F[np.arange(200) // 20], criterion=criterion, prior=prior, max_weight=cap)


@pytest.mark.slow
def test_many_capped_candidates(rng):
    for F in hard_candidates(rng, np.float64):
        assert (optimal(F, max_weight=0.01).weights == 0).sum() > N / 2


def test_a_reactors_blocks(rng):
    """Each block holds five responses' sensitivities to five parameters, at one of many times."""
    rates, times = rng.uniform(0.1, 2, (60, 1, 5, 5)), np.linspace(0, 5, 31)[:, None, None]
    optimal((times * np.exp(-rates * times) * np.logspace(-2, 2, 5)).reshape(-1, 5, 5))


def test_no_false_singularity_and_no_overflow():
    optimal(quadratic_model(grid(11, 3)), criterion="A")
    F = 1e30 * np.column_stack([np.ones(2**9), grid(2, 9)])
    assert_same_matrix(optimal(F).information, 1e60 * np.eye(10), 1e-2)


@given(st.integers(0, 2**32 - 1))
def test_the_i_criterion_ignores_the_parametrisation(seed):
    rng = np.random.default_rng(seed)
    F, change = rng.standard_normal((N, D)), rotation(rng, D) * 10 ** rng.uniform(-2, 2, D)
    plain, changed = (optimal(rows, criterion="I").information for rows in (F, F @ change))
    assert_same_matrix(changed, change.T @ plain @ change, 1e-2)


@pytest.mark.slow
def test_candidates_that_cannot_identify_the_model(rng):
    F = rng.standard_normal((N, D))
    F[:, 1] = F[:, 0]
    for criterion in "DA":
        with pytest.warns(RuntimeWarning, match="SINGULAR"):
            result = jaxjohn.optimal_design(F, criterion=criterion)
        assert result.rank == D - 1 and result.efficiency == 0 and not result.weights.any()
    for rows in (F, 0 * F):
        prior = np.diag(np.arange(D) <= D * (not rows.any())).astype(float)
        optimal(rows, prior=prior, max_weight=0.5)


def test_a_batch_with_bad_members_and_its_gradient(rng):
    F, prior = rng.standard_normal((6, 20, 3)), np.zeros((6, 3, 3))
    F[0, 4, 1], F[1, :, 0], prior[2], cap = np.nan, 0, -np.eye(3), np.array([1, 1, 1, 0.01, 1, 0.1])

    def loss(F, prior, cap):
        result = jaxjohn.optimal_design(F, criterion="A", prior=prior, max_weight=cap)
        return result.information.sum(), result

    gradients, batch = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True)))(F, prior, cap)
    causes = [Status.NONFINITE, Status.SINGULAR, Status.NONFINITE, Status.NO_INTERIOR]
    assert batch.status.tolist() == [*causes, 0, 0]
    assert not flat(member(gradients, np.s_[:4])).any() and np.isfinite(flat(gradients)).all()
    assert efficiency_bound(F[5], batch.weights[5], "A", max_weight=0.1) > 1 - 1e-6


@pytest.mark.parametrize(("criterion", "n"), [("D", 30), slow("A", 400), ("I", 30)])
def test_derivatives(criterion, n, rng):
    def outputs(F, half, cap):
        options = {"criterion": criterion, "prior": half.T @ half, "max_weight": cap}
        result = jaxjohn.optimal_design(F, eps=1e-12, **options)
        return flat((result.weights, result.information))

    def problem(cap):
        return rng.standard_normal((n, 2, 4)), rng.standard_normal((2, 4)) / 2, np.float64(cap)

    assert_derivatives(jax.jit(outputs), [problem(cap) for cap in (0.9, 0.23, 0.07)], rng, 1e-4)


@pytest.mark.parametrize("criterion", ["D", slow("A")])
def test_the_gradient_of_the_criterion_needs_no_solve(criterion, rng, monkeypatch, precision):
    def information(F):
        return jaxjohn.optimal_design(F, criterion=criterion, max_weight=0.02).information

    def value(F):
        M = information(F)
        return (
            jax.numpy.linalg.slogdet(M)[1] if criterion == "D" else -jax.numpy.linalg.inv(M).trace()
        )

    monkeypatch.setattr(hessian, "solve_symmetric", lambda _, live, right, *__: right * np.nan)
    F = precision(rng.standard_normal((257, 4)))
    weights = np.asarray(jaxjohn.optimal_design(F, criterion=criterion, max_weight=0.02).weights)
    inverse = np.linalg.inv(F.T * weights @ F)
    expected = 2 * weights[:, None] * F @ (inverse if criterion == "D" else inverse @ inverse)
    assert_close(jax.jit(jax.grad(value))(F), expected, 1e-2)
    assert np.isnan(jax.jit(jax.grad(lambda F: information(F)[0, 1]))(F)).any()


@pytest.mark.slow
def test_exports_with_its_gradient():
    def loss(F):
        return jaxjohn.optimal_design(F, criterion="I", max_weight=0.01).information.sum()

    assert_exports(jax.vmap(jax.grad(loss)), (2, 5000, 2, 4))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"F": np.ones(3)}, r"F must have shape \(n, d\) or"),
        ({"criterion": "E"}, "criterion must be"),
        ({"criterion": "G", "max_weight": 0.5}, 'Use "D"'),
        ({"prior": np.eye(2)}, r"prior must have shape \(3, 3\)"),
        ({"prior": np.diag([1, -1e-9, 1])}, "positive semidefinite"),
        ({"prior": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"max_weight": 0.3}, "at least 1 / 3"),
        ({"max_weight": np.nan}, "at least 1 / 3"),
        ({"max_weight": [1, 1, 1]}, "scalar"),
    ],
)
def test_wrong_arguments(options, text):
    with pytest.raises(ValueError, match=text):
        jaxjohn.optimal_design(**{"F": np.eye(3), **options})
