"""Derivatives of `solve`, against finite differences of a NumPy solver."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import assert_close, assert_exports, slow
from reference import grid, optimum, quadratic_model, refine, sphere

import jaxjohn

TIGHT = 1e-12


def outputs(A, eps=TIGHT, method=None):
    """Everything that has a derivative, as one vector."""
    s = jaxjohn.solve(A, eps=eps, method=method)
    parts = (s.Q, s.weights, s.inscribed.factor, s.enclosing.factor, s.enclosing.log_volume)
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def numpy_outputs(A, near):
    weights = refine(A, near)
    Q = A.T * weights @ A
    root = np.linalg.cholesky(Q)
    parts = (Q, weights, np.linalg.inv(root).T, root, np.log(np.diag(root)).sum())
    return np.concatenate([np.ravel(part) for part in parts])


def slope(A, direction, near, h=1e-6):
    ahead, behind = (numpy_outputs(A + sign * h * direction, near) for sign in (1, -1))
    return (ahead - behind) / (2 * h)


class Small:
    """A 12 x 3 problem, with its Jacobian and one output's Hessian by finite differences."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.A = rng.standard_normal((12, 3))
        near, steps = optimum(self.A), np.eye(36).reshape(36, 12, 3)
        self.jacobian = np.array([slope(self.A, step, near) for step in steps]).T.reshape(-1, 12, 3)
        h = 1e-4

        def value(step):
            return numpy_outputs(self.A + h * step, near) @ MIX

        self.curvature = (value(WAY) - 2 * value(0) + value(-WAY)) / h**2


MIX = np.random.default_rng(7).standard_normal(9 + 12 + 9 + 9 + 1)
WAY = np.random.default_rng(8).standard_normal((12, 3))
small = functools.cache(Small)
MODES = {
    "jvp": (lambda A: jax.jvp(outputs, (A,), (WAY,))[1], lambda p: np.tensordot(p.jacobian, WAY)),
    "vjp": (lambda A: jax.vjp(outputs, A)[1](MIX)[0], lambda p: np.tensordot(MIX, p.jacobian, 1)),
    "jacfwd": (jax.jacfwd(outputs), lambda p: p.jacobian),
    "jacrev": (jax.jacrev(outputs), lambda p: p.jacobian),
    "hessian": (
        lambda A: jnp.vdot(jnp.tensordot(jax.hessian(lambda A: outputs(A) @ MIX)(A), WAY), WAY),
        lambda p: p.curvature,
    ),
}


@pytest.mark.parametrize("wrapper", ["alone", "jit", slow("vmap")])
@pytest.mark.parametrize("mode", MODES)
def test_each_mode_at_tight_eps(mode, wrapper):
    derivative, expected = MODES[mode]
    problems = [small(0), small(1)]
    if wrapper == "vmap":
        found = jax.vmap(derivative)(np.array([problem.A for problem in problems]))
    else:
        derivative = jax.jit(derivative) if wrapper == "jit" else derivative
        found = [derivative(problem.A) for problem in problems]
    for actual, problem in zip(found, problems, strict=True):
        assert_close(actual, expected(problem), 1e-5 if mode == "hessian" else 1e-6)


def test_reverse_over_reverse():
    along = jax.grad(lambda A: jnp.vdot(jax.grad(lambda A: outputs(A) @ MIX)(A), WAY))
    assert_close(jnp.vdot(jax.jit(along)(small(0).A), WAY), small(0).curvature, 1e-5)


@pytest.mark.parametrize(
    ("shape", "single", "eps", "tolerance"),
    [
        slow((8000, 14), False, TIGHT, 1e-6),
        slow((4000, 14), False, None, 1e-3),
        slow((4000, 14), True, None, 1e-2),
        ((64, 3), False, None, 1e-3),
        ((64, 3), True, None, 1e-2),
    ],
    ids=["tight", "default", "float32", "small", "small float32"],
)
def test_accuracy_in_both_directions(shape, single, eps, tolerance, rng):
    @jax.jit
    def both(A, way, mix):
        _, forward = jax.linearize(functools.partial(outputs, eps=eps), A)
        return forward(way), jax.linear_transpose(forward, A)(mix)[0]

    for _ in range(5):
        A, way = rng.standard_normal((2, *shape)).astype(np.float32).astype(float)
        expected = slope(A, way, jaxjohn.solve(A, eps=TIGHT).weights)
        with jax.enable_x64(not single):
            forward, backward = map(np.asarray, both(A, way, expected))
        assert_close(forward, expected, tolerance)
        assert_close(np.vdot(backward, way), expected @ expected, tolerance)


def test_dense_weights_are_polished_first(rng):
    """The factors are left out: their derivatives share the error that the loose gap gives them."""
    A, way = rng.standard_normal((2, 200, 5))
    _, found = jax.jvp(lambda A: outputs(A, None, jaxjohn.FixedPoint()), (A,), (way,))
    expected = slope(A, way, jaxjohn.solve(A, eps=TIGHT).weights)
    for Q_weights_or_log_volume in (np.s_[:25], np.s_[25:225], np.s_[-1:]):
        assert_close(found[Q_weights_or_log_volume], expected[Q_weights_or_log_volume], 1e-3)


@pytest.mark.slow
def test_second_derivatives_with_a_large_support(rng):
    """The support fills the design here, and takes the matrix-free route."""
    A, way = rng.standard_normal((2, 600, 60))
    A /= np.linalg.norm(A, axis=1, keepdims=True) ** 0.7
    near, mix, h = jaxjohn.solve(A, eps=TIGHT).weights, rng.standard_normal(3600), 1e-5
    along = jax.grad(lambda t: outputs(A + t * way)[:3600] @ mix)
    first, second = jax.jit(jax.value_and_grad(along))(0.0)
    ahead, behind = (slope(A + step * way, way, near, h)[:3600] @ mix for step in (h, -h))
    assert_close(first, (ahead + behind) / 2, 1e-6)
    assert_close(second, (ahead - behind) / (2 * h), 1e-3)


def tied_inputs(rng, n):
    """Inputs of n rows and 6 columns whose weights are not unique, or whose rank is short."""
    A = rng.standard_normal((n, 6))
    yield A[np.arange(n) % 15]
    yield sphere(rng, n, 6)
    yield np.resize(grid(2, 6), (n, 6))
    yield np.resize(quadratic_model(grid(3, 2)), (n, 6))
    yield np.pad(np.eye(6), ((0, n - 6), (0, 0)))
    yield A[:, :4] @ rng.standard_normal((4, 6))


@pytest.mark.parametrize("n", [64, slow(2560)])
def test_a_linear_map_of_tied_rows_maps_the_answer(n, rng):
    @jax.jit
    def derivatives(A, M):
        solution, forward = jax.linearize(jaxjohn.solve, A)
        gradient = jax.grad(lambda A: jnp.vdot(jaxjohn.solve(A).Q, M))(A)
        return solution, forward(A @ M), forward(jnp.cos(A * 99)), gradient

    for A in tied_inputs(rng, n):
        M = rng.standard_normal((6, 6))
        solution, mapped, kinked, gradient = derivatives(A, M)
        expected = M.T @ solution.Q + solution.Q @ M
        assert_close(mapped.Q, expected, 1e-5)
        assert_close(np.vdot(gradient, A @ M), np.vdot(expected, M), 1e-5)
        assert not gradient[solution.weights == 0].any()
        for change in (kinked.Q, kinked.weights, kinked.inscribed.factor, kinked.enclosing.factor):
            assert np.abs(change).max() < 1e4


@pytest.mark.parametrize("shape", [(20, 5), slow((3, 5))])
def test_flat_factors_follow_a_turning_row_space(shape, rng):
    left, right = rng.standard_normal((2, shape[0], 3)), rng.standard_normal((2, 3, 5))

    @jax.jit
    def along(t):
        return outputs((left[0] + t * left[1]) @ (right[0] + t * right[1]))

    found = jax.jacfwd(along)(0.0)
    assert_close(found[:-1], (along(1e-6) - along(-1e-6))[:-1] / 2e-6, 1e-5)
    assert np.isfinite(found[-1])


def test_the_factor_is_continuous_through_a_ball():
    angles = np.linspace(0, np.pi, 12, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    stretched = circle * np.exp(np.linspace(-0.01, 0.01, 21)[:, None, None] * [1, -1])
    factors = jax.vmap(lambda A: jaxjohn.solve(A, eps=TIGHT).enclosing.factor)(stretched)
    assert np.abs(np.diff(factors, axis=0)).max() < 2e-3


def test_the_gradient_of_log_volume_needs_no_solve(rng, monkeypatch):
    for route in ("_direct", "_solve_iteratively"):
        monkeypatch.setattr(
            jaxjohn._core.hessian, route, lambda *args: args[-2].sum() * jnp.nan + args[-2]
        )
    A = np.tile(rng.standard_normal((67, 4)), (3, 1))
    solution = jaxjohn.solve(A)
    run = jax.jit(jax.jacrev(lambda A: jaxjohn.solve(A).inscribed.log_volume))
    expected = -solution.weights[:, None] * A @ np.linalg.inv(solution.Q)
    assert_close(run(A), expected, 1e-10)
    assert np.isnan(jax.grad(lambda A: jaxjohn.solve(A).Q[0, 1])(A)).any()


def test_a_failed_problem_has_a_zero_gradient_and_spares_the_rest(rng):
    def loss(batch):
        solutions = jax.vmap(lambda A: jaxjohn.solve(A, eps=TIGHT))(batch)
        each = solutions.Q[:, 0, 1] + solutions.enclosing.log_volume
        return jnp.where(solutions.converged & (solutions.rank > 0), each, 0).sum()

    batch = np.array([small(0).A, small(1).A, small(1).A * 0])
    batch[1, 2, 0] = np.nan
    gradient = jax.jit(jax.grad(loss))(batch)
    assert_close(gradient[0], small(0).jacobian[1] + small(0).jacobian[-1], 1e-6)
    assert not gradient[1:].any()


def test_through_a_scan_of_warm_starts():
    def loss(batch):
        def step(weights, A):
            solution = jaxjohn.solve(A, eps=TIGHT, initial_weights=weights)
            return solution.weights, solution.Q[0, 1]

        return jax.lax.scan(step, jnp.ones(12), batch)[1].sum()

    gradient = jax.grad(loss)(np.array([small(0).A, small(1).A]))
    assert_close(gradient, np.array([small(0).jacobian[1], small(1).jacobian[1]]), 1e-6)


@pytest.mark.parametrize("shape", [(1, 50_000, 20), (8, 64, 3)], ids=str)
@pytest.mark.slow
def test_the_gradient_exports_to_accelerators_at_full_precision(shape):
    def loss(A):
        solution = jaxjohn.solve(A)
        return solution.Q.sum() + solution.inscribed.log_volume

    assert_exports(jax.vmap(jax.grad(loss)), shape)


@pytest.mark.cpu
def test_no_batch_is_large_enough_for_jaxlib_to_spread_over_threads():
    """Two such calls at once deadlock on two cores, so read the program and do not run it."""

    def loss(A):
        solution = jaxjohn.solve(A)
        return solution.inscribed.log_volume + solution.enclosing.axes.lengths[0] + solution.Q.sum()

    shape = jax.ShapeDtypeStruct((500, 70, 40), np.float64)
    text = jax.jit(jax.vmap(jax.grad(loss))).lower(shape).as_text()
    calls = re.findall(r"@lapack_.* : \(tensor<([\dx]+)xf64>", text)
    assert calls
    for call in calls:
        *batch, m, n = map(int, call.split("x"))
        assert np.prod(batch) == 1 or np.prod(batch) * m * n * min(m, n) < 200_000
