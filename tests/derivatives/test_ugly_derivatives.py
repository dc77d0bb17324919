"""Derivatives on what networks produce, in float32: dead columns, failures, and odd scales."""

import collections
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import assert_close, central_difference

import jaxjohn
from jaxjohn import Ellipsoid
from jaxjohn._core.hessian import solve_constrained

pytestmark = pytest.mark.usefixtures("defaults")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def difference(function, x, way):
    with jax.enable_x64(True):
        return central_difference(function, [x.astype(float)], [way.astype(float)])


@pytest.mark.parametrize("name", ["cloud", "Ellipsoid"])
@pytest.mark.slow
def test_a_slice_of_the_stress_run(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from derivative_stress import outcomes

    tally = collections.Counter(outcomes(name, np.float32, batches=3, seed=0))
    assert tally.keys() <= {"right", "near a kink"} and tally["right"] > 95


def test_lewis_weights_with_a_dead_column_and_zero_rows():
    A, way = normal(40, 4), 30 * normal(40, 4, seed=1)
    A[:, 1], way[:, 1], A[-3:] = 0, 0, 0
    found = jax.jvp(lambda A: jaxjohn.lewis_weights(A, 3), (A,), (way,))[1]
    assert_close(found, difference(lambda A: jaxjohn.lewis_weights(A, 3, eps=1e-12), A, way), 1e-3)


def test_leverage_of_nan_has_a_zero_gradient():
    A = normal(20, 3)
    A[3, 1] = np.nan
    assert not jax.grad(lambda A: jnp.nan_to_num(jaxjohn.leverage_scores(A)).sum())(A).any()


def test_gradients_are_linear_in_the_cotangent():
    A, gradient = normal(64, 5), jax.jit(jax.grad(lambda A: jaxjohn.solve(A).Q[0, 1]))
    for scale in (1e-10, 1e10):
        assert_close(np.asarray(gradient(A * np.float32(scale)), float) / scale, gradient(A), 1e-4)


def test_a_weight_just_off_its_cap_counts_as_capped():
    def entry(F, eps=None):
        cap = float(np.float32(0.03))
        return jaxjohn.optimal_design(F, criterion="A", max_weight=cap, eps=eps).information[0, 1]

    F = normal(200, 8, seed=102)
    gradient = np.asarray(jax.jit(jax.grad(entry))(F))
    size = np.linalg.norm(gradient)
    assert_close(size, difference(functools.partial(entry, eps=1e-12), F, gradient / size), 1e-3)


@functools.cache
def masked_gradient(fixed):
    def loss(X, center, query):
        solve = functools.partial(jaxjohn.enclosing_ellipsoid, center=center if fixed else None)
        s = jax.vmap(solve)(X)
        each = s.ellipsoid.center.sum(1) + s.ellipsoid.squared_mahalanobis(query)
        return jnp.where(s.converged, each + s.ellipsoid.support(query), 0).sum(), s.converged

    return jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))


def test_stalled_problems_can_be_masked():
    """Centring in float32 leaves these clouds flat only to within its rounding."""
    X = normal(512, 40, 3) + 30
    X -= X.mean(-1, keepdims=True)
    (gradient, _, _), converged = masked_gradient(False)(X, X[0, 0], 0 * X[0, 0])
    assert not converged.all() and not np.asarray(gradient)[~np.asarray(converged)].any()
    assert np.isfinite(gradient).all()


def test_a_failed_problem_spares_a_shared_centre_and_query():
    X, center, query = normal(2, 20, 3), np.zeros(3, np.float32), normal(3)
    twice = masked_gradient(True)(X[[0, 0]], center, query)[0]
    X[1, 0, 0] = np.nan
    found = masked_gradient(True)(X, center, query)[0]
    assert_close(np.array(found[1:]), np.array(twice[1:]) / 2, 1e-5)


def test_a_flat_volume_does_not_change_under_a_rotation():
    F, J = np.float32([[3, 0], [0.5, 0]]), np.float32([[0, -1], [1, 0]])
    assert abs(jax.grad(lambda t: Ellipsoid(jnp.zeros(2), F + t * J @ F).log_volume)(0.0)) < 1e-6
    X = np.float32([[0, 0], [6, 1]])
    gradient = jax.jit(jax.grad(lambda X: jaxjohn.enclosing_ellipsoid(X).ellipsoid.log_volume))(X)
    assert_close(gradient[1], X[1] / 37, 1e-5)


def test_a_dead_column_among_dependent_ones_in_mixed_units():
    """Scaling all rows by `1 + t` divides the inscribed factor by it, entry by entry."""
    X, units = normal(4, 6), 2.0 ** np.array([-26, -11, -50, -16, -44, -36])
    X[:, 1] = 0
    tangent = jax.jit(lambda A: jax.jvp(lambda A: jaxjohn.solve(A).inscribed.factor, (A,), (A,)))
    factor, change = (np.asarray(x, float) * units[:, None] for x in tangent(np.float32(X * units)))
    assert_close(change, -factor, 1e-2)


def test_a_flat_image_and_a_zero_direction():
    F, P, u = np.float32([[2, 0, 0], [0, 0, 0], [1, 0, 1]]), np.eye(2, 3), np.float32([1, 2])
    found = jax.grad(lambda F: Ellipsoid(jnp.zeros(3), F).affine(P).support(u))(F)
    assert_close(found, np.outer([1, 2, 0], [1, 0, 0]), 1e-6)
    e, directions = Ellipsoid(np.zeros(3), 10 * normal(3, 3)), np.float32([[0, 0, 0], [1, 2, 3]])
    hessian = jax.hessian(lambda D: e.support(D).sum())(directions)
    assert np.isfinite(hessian).all() and not hessian[0].any()


def test_axes_of_a_thin_ellipse_and_of_a_disc():
    def lengths(F):
        return Ellipsoid(jnp.zeros(2), F).axes.lengths

    assert jax.grad(lambda x: lengths(jnp.diag(x))[1])(jnp.array([1, 1e-6])).tolist() == [0, 1]
    sheared = jax.hessian(lambda t: jnp.log(lengths(jnp.eye(2) + t * (1 - jnp.eye(2)))).sum())
    assert sheared(0.0) == pytest.approx(-2, rel=2e-3)


def test_an_exact_designs_information_moves_with_its_runs():
    def trace(F):
        plan = jaxjohn.exact_design(F, 5, jax.random.key(0), starts=1)
        return jnp.trace(plan.information), plan.counts

    F = normal(12, 3)
    gradient, counts = jax.jit(jax.grad(trace, has_aux=True))(F)
    assert_close(gradient, 2 * counts[:, None] * F, 1e-6)


def test_a_constrained_solve_with_repeated_rows_ends_when_only_rounding_is_left(rng):
    """Three free rows, of which two are equal, leave the weights only one way to move."""

    def solve(matrix, right):
        live, tolerance = jnp.ones(3, bool), jnp.float32(1e-6)
        return solve_constrained(
            lambda x: (matrix * x).sum(1), live, right, tolerance, True, live, 0 * right
        )

    rows = rng.standard_normal((2000, 2, 4))[:, [0, 0, 1]]
    matrices = np.float32((rows @ rows.mT / np.square(rows).sum(2).max(1)[:, None, None]) ** 2)
    way = np.array([1, 1, -2])
    rights = np.float32(way + rng.normal(0, 30, (2000, 1)) + rng.normal(0, 1e-5, (2000, 3)))
    expected = 6 * way / (way @ matrices @ way)[:, None]
    found = np.asarray(jax.jit(jax.vmap(solve))(matrices, rights))
    # Equal rows may share their weight in any way, so only their sum is judged.
    np.testing.assert_allclose(found[:, 0] + found[:, 1], -expected[:, 2], rtol=0.01)
    np.testing.assert_allclose(found[:, 2], expected[:, 2], rtol=0.01)
