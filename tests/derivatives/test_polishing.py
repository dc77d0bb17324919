"""A gradient goes on with the solver that found the answer, and leaves that answer as it is."""

import jax
import numpy as np
import pytest
from programs import assert_close

import jaxjohn


def log_volume(A, eps):
    solution = jaxjohn.solve(A, eps=eps)
    return solution.enclosing.log_volume, solution


@pytest.mark.parametrize("eps", [None, 0.1, "traced"])
def test_a_gradient_holds_one_solver(eps):
    """Every solver chooses rows by `top_k`, and nothing else here does."""

    def choices(transform):
        function = transform(lambda A, e: log_volume(A, e if eps == "traced" else eps)[0])
        traced = jax.make_jaxpr(function)(np.ones((600, 9), "f"), np.float32(0.1))
        return str(traced).count("top_k")

    assert choices(jax.grad) == choices(lambda f: f) > 0


@pytest.mark.parametrize(
    "loss",
    [
        lambda A: jaxjohn.inscribed_ellipsoid(A, np.ones(600, "f"), eps=0.1).ellipsoid.center.sum(),
        lambda A: jaxjohn.optimal_design(A, criterion="A", eps=0.1).weights[0],
    ],
    ids=["polytope", "design"],
)
def test_the_gradient_of_a_loose_newton_solve_holds_one_solver(loss):
    def choices(function):
        return jax.jit(function).trace(np.ones((600, 9), "f")).lower().as_text().count("top_k")

    assert choices(jax.value_and_grad(loss)) == choices(loss) > 0


def test_a_loose_answer_stays_as_it_is_and_gets_the_optimums_derivative(rng):
    A = rng.standard_normal((600, 9))
    optimum = jaxjohn.solve(A, eps=1e-10)
    expected = np.asarray(optimum.weights)[:, None] * A @ np.linalg.inv(optimum.Q)
    differentiated = jax.jit(jax.grad(log_volume, has_aux=True))
    undifferentiated = jax.jit(log_volume)
    for eps in 1e-4, 0.05, 5.0:
        gradient, solution = differentiated(A, eps)
        _, alone = undifferentiated(A, eps)
        assert solution.steps == alone.steps and solution.converged
        np.testing.assert_allclose(solution.weights, alone.weights, atol=1e-9)
        assert_close(gradient, expected, 1e-5)
