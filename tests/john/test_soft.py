"""`enclosing_ellipsoid` with `outside` and `min_radius`. Most clouds share one shape."""

import dataclasses
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from features import features
from hypothesis import given
from hypothesis import strategies as st
from programs import assert_close, assert_derivatives, assert_exports, flat, member, slow
from reference import rotation
from sklearn.datasets import load_digits, load_sample_image
from softness import assert_promises, assert_soft, tail_mean

import jaxjohn
from jaxjohn import Status
from jaxjohn._core import hessian

pytestmark = pytest.mark.full

N, D = 60, 3
fit = jax.jit(jaxjohn.enclosing_ellipsoid)


def cloud(rng, n=N, d=D):
    return rng.standard_t(3, (n, d)) @ rng.standard_normal((d, d)) + rng.standard_normal(d)


def shape(result):
    factor = np.asarray(result.ellipsoid.factor, float)
    return factor @ factor.T


def log_volume(points, outside, min_radius):
    options = {"outside": outside, "min_radius": min_radius}
    return jaxjohn.enclosing_ellipsoid(points, **options).ellipsoid.log_volume


loss_and_gradient = jax.jit(jax.value_and_grad(log_volume))


def test_with_all_outside_it_has_the_shape_of_the_covariance(rng, dtype):
    X = cloud(rng)
    result = jaxjohn.enclosing_ellipsoid(X, outside=np.float64(1))
    assert_soft(X, result, 1)
    assert_close(result.ellipsoid.center, X.mean(0), 1e-5)
    assert_close(shape(result), D * np.cov(X.T, bias=True), 1e-4)


@pytest.mark.parametrize("outside", [0, 0.5 / N, 1 / N])
def test_with_no_whole_point_outside_it_is_the_john_ellipsoid(rng, outside):
    X = cloud(rng)
    john, traced = jaxjohn.enclosing_ellipsoid(X, eps=1e-10), fit(X, outside=outside, eps=1e-10)
    assert_close(shape(traced), shape(john), 1e-6)
    assert traced.ellipsoid.contains(X).all()
    known = jaxjohn.enclosing_ellipsoid(X, eps=1e-10, outside=outside, min_radius=0)
    assert np.array_equal(flat(known), flat(john))


@pytest.mark.parametrize("point", [[0, 0, 0], [3, -1, 1e-3]])
def test_equal_points_get_the_ball_of_the_floor(point, precision):
    X = np.tile(precision(point), (N, 1))
    result = fit(X, outside=0.1, min_radius=0.25)
    assert_soft(X, result, 0.1, 0.25)
    assert np.array_equal(result.ellipsoid.center, X[0])
    assert_close(result.ellipsoid.factor, 0.25 * np.eye(D), 1e-5)


def least_log_determinant(X, outside, r):
    """Solve the primal problem by SciPy, for the ellipsoid `|L'(x - c)| <= 1`.

    The tail's mean is the least of `t + sum(z) / (outside n)`, where `z >= max(q - t, 0)`.
    """
    (n, d), lower = X.shape, np.tril_indices(X.shape[1])

    def parts(v):
        L = np.zeros((d, d))
        L[lower] = v[: len(lower[0])]
        return L, v[-n - 1 - d : -n - 1], v[-n - 1], v[-n:]

    def slacks(v):
        L, c, t, z = parts(v)
        mean = t + z.sum() / max(outside * n, 1) + r**2 * np.square(L).sum() / d
        return np.r_[1 - mean, z, z + t - np.square((X - c) @ L).sum(1)]

    def size(v):
        return -np.log(parts(v)[0].diagonal() ** 2).sum()

    start = np.r_[np.eye(d)[lower] / 30, X.mean(0), 0.9, np.zeros(n)]
    options = {"constraints": {"type": "ineq", "fun": slacks}, "options": {"maxiter": 999}}
    found = scipy.optimize.minimize(size, start, method="SLSQP", tol=1e-11, **options)
    assert slacks(found.x).min() > -1e-8
    return found.fun


@pytest.mark.parametrize(("outside", "r"), [(0.23, 0.0), (0.0, 0.8), (0.1, 0.3), (0.7, 2.0)])
def test_the_volume_is_that_of_a_general_solver(rng, outside, r):
    X = cloud(rng, 20, 2)
    found = np.linalg.slogdet(shape(fit(X, outside=outside, min_radius=r, eps=1e-9)))[1]
    assert found == pytest.approx(least_log_determinant(X, outside, r), abs=1e-6)


@given(st.integers(0, 2**30), st.floats(0, 1), st.floats(-2, 1), st.integers(1, N), st.booleans())
def test_every_promise_holds_in_float32_in_any_units(seed, outside, order, count, ties):
    rng, mask = np.random.default_rng(seed), np.arange(N) < count
    X = cloud(rng).round() if ties else cloud(rng)
    X, outside = np.float32(X * 10.0 ** rng.integers(-15, 15)), float(np.float32(outside))
    r = float(np.linalg.norm(np.float64(X), axis=1).max() * 10**order)
    with jax.enable_x64(False):
        result = fit(np.where(mask[:, None], X, np.nan), mask=mask, outside=outside, min_radius=r)
        assert not result.weights[count:].any()
        own = dataclasses.replace(result, weights=result.weights[:count])
        assert_soft(X[:count], own, outside, r)


@pytest.mark.parametrize("options", [{"outside": 0.2}, slow({"min_radius": 1.5})])
def test_each_option_works_alone_with_a_centre_a_mask_and_a_start(rng, options, defaults):
    X, center, mask = cloud(rng), np.array([1, 0, -1]), np.arange(N) % 4 > 0
    given = {"center": center, "mask": mask, **options}
    for start in rng.random(N), np.eye(N)[1], np.zeros(N):
        result = jaxjohn.enclosing_ellipsoid(X, initial_weights=start, **given)
        own = dataclasses.replace(result, weights=np.asarray(result.weights)[mask])
        assert_soft(X[mask], own, center=center, **options)
        assert np.array_equal(result.ellipsoid.center, center)


def test_a_start_from_the_answer_is_the_answer(rng):
    X, options = cloud(rng), {"outside": 0.1, "min_radius": 0.1}
    sharp = fit(X, eps=1e-11, **options)
    assert_close(
        fit(X, eps=0.5, initial_weights=sharp.weights, **options).weights, sharp.weights, 1e-9
    )


def test_without_a_floor_a_flat_cloud_stays_flat(rng):
    plane, turn = cloud(rng, d=2), rotation(rng, 3)[:2]
    result = fit(plane @ turn + 1, outside=0.2, eps=1e-9)
    assert_soft(plane @ turn + 1, result, 0.2)
    assert result.rank == 2
    assert_close(turn @ shape(result) @ turn.T, shape(fit(plane, outside=0.2, eps=1e-9)), 1e-4)


@pytest.mark.slow
def test_the_gradient_of_few_wide_points_stays_in_their_span(rng, defaults):
    X, r = rng.standard_normal((64, 768), np.float32), 0.3
    weights = np.asarray(fit(X, outside=0.1, min_radius=r).weights, float)
    Y = X - np.average(X, 0, weights)
    expected = weights[:, None] * Y @ np.linalg.inv(Y.T * weights @ Y + r**2 / 768 * np.eye(768))
    assert_close(np.asarray(loss_and_gradient(X, 0.1, r)[1]), expected, 5e-4)


@pytest.mark.parametrize(("n", "d"), [(128, 8), slow(40, 64), slow(600, 128), slow(64, 768)])
def test_loss_and_gradient_are_continuous_as_a_turned_cloud_goes_flat(rng, n, d, defaults):
    Z, turn, found = rng.standard_normal((n, d)), rotation(rng, d), []
    r = np.linalg.norm(Z, axis=1).max() / 100
    for thickness in 1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 0:
        X = np.float32(Z * np.repeat([1, thickness], d // 2) @ turn)
        result, (loss, gradient) = fit(X, outside=0.1, min_radius=r), loss_and_gradient(X, 0.1, r)
        assert np.linalg.norm(gradient) <= d * np.sqrt(result.weights.max()) / (2 * r)
        assert_promises(X, result, 0.1, r)
        assert result.converged
        found.append((loss, gradient))
    assert abs(found[-3][0] - found[-1][0]) < 3e-4 * d
    assert_close(found[-2][1], found[-1][1], 1e-2)


@pytest.mark.slow
def test_a_wide_cloud_converges_whatever_error_its_first_coordinates_leave(defaults):
    """As the floor falls, the first step's error passes through every share of `eps`."""
    X = features("low_rank", 817621854, 50, 200, np.float64).values
    for r in np.geomspace(0.2, 0.8, 20):
        assert jaxjohn.enclosing_ellipsoid(X, min_radius=r).converged


def test_the_floor_holds_when_it_is_far_too_low_for_float32(rng, defaults):
    X = np.float32(cloud(rng, d=2) @ rotation(rng, 3)[:2] * [1e4, 1, 1e2])
    for r in np.logspace(-4, 0, 9):
        assert_promises(X, fit(X, outside=1.0, min_radius=r), 1, r)


@pytest.mark.parametrize(
    "table",
    [lambda: load_sample_image("china.jpg").reshape(-1, 3)[::50], slow(lambda: load_digits().data)],
)
def test_real_tables_with_ties_and_constant_columns(table, defaults):
    X = np.float32(table())
    for outside in 0.0, 0.02, 0.5:
        assert_soft(X, fit(X, outside=outside, min_radius=1.0), outside, 1.0)


@pytest.mark.parametrize("n", [30_000, slow(3_000_000)])
def test_many_equal_terms_do_not_bias_the_sums(rng, n, defaults):
    X = np.float32(rng.random((n, 2)) < 0.5)
    for outside in 1.0, 0.3:
        assert_soft(X, fit(X, outside=outside, min_radius=0.02), outside, 0.02)


def test_a_stray_point_counts_for_less(rng):
    X = rng.standard_normal((1000, 2))
    moved = np.r_[X[1:], [[30, 0]]]
    growth = [log_volume(moved, x, None) - log_volume(X, x, None) for x in (None, 0.5)]
    assert growth[1] < growth[0] / 3
    distances = jaxjohn.enclosing_ellipsoid(moved, outside=0.5).ellipsoid.squared_mahalanobis(moved)
    assert tail_mean(np.asarray(distances), 0.5) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [("outside", x) for x in (-0.1, 5, np.nan, True, [0.1])]
    + [("min_radius", x) for x in (-1, np.inf, [1, 2, 3])],
)
def test_a_value_out_of_range_is_named(rng, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        jaxjohn.enclosing_ellipsoid(cloud(rng), **{name: value})


def test_the_papers_methods_are_refused(rng):
    with pytest.raises(ValueError, match="FixedPoint cannot handle outside or min_radius"):
        jaxjohn.enclosing_ellipsoid(cloud(rng), outside=0.1, method=jaxjohn.FixedPoint())


def test_failed_members_of_a_batch_have_a_status_and_no_gradient(rng):
    def loss(X, mask, outside, r):
        result = jaxjohn.enclosing_ellipsoid(X, mask=mask, outside=outside, min_radius=r)
        return jnp.where(result.converged, result.ellipsoid.log_volume, 0), result

    X, mask = np.tile(cloud(rng), (7, 1, 1)), np.ones((7, N), bool)
    X[1, 0, 0], mask[6] = np.nan, False
    outside, r = np.array([[0.1, 0.1, -1, np.nan, 0.1, 0.1, 0.1], [1, 1, 1, 1, -1, np.inf, 1]])
    step = jax.jit(jax.vmap(jax.grad(loss, (0, 2, 3), has_aux=True)))
    gradients, results = step(X, mask, outside, r)
    assert list(results.status) == [Status.CONVERGED, *[Status.NONFINITE] * 5, Status.SINGULAR]
    assert np.isnan(results.ellipsoid.factor[1:]).all()
    assert all(x[0].any() and not x[1:].any() for x in gradients)
    assert_soft(X[0], member(results, 0), 0.1, 1)
    with pytest.raises(RuntimeError, match="out of range"):
        results[2].raise_for_status()


def test_running_out_of_steps_keeps_the_promises(rng):
    X = cloud(rng) * [1, 1, 1e-6] @ rotation(rng, 3)
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        result = jaxjohn.enclosing_ellipsoid(X, outside=0.1, method=jaxjohn.WorkingSet(max_steps=1))
    assert result.gap > 1e-6
    assert_promises(X, result, 0.1)


@pytest.mark.parametrize(
    "names", ["outside min_radius", slow("outside"), slow("min_radius center")]
)
@pytest.mark.parametrize("single", [False, slow(True)])
def test_all_fields_have_the_derivatives_of_finite_differences(rng, names, single):
    def fields(eps):
        def function(X, *values):
            options = dict(zip(names.split(), values, strict=True))
            result = jaxjohn.enclosing_ellipsoid(X, eps=eps, **options)
            return flat((result.ellipsoid, result.weights, result.ellipsoid.log_volume))

        return jax.jit(function)

    values = {"outside": 0.17, "min_radius": 0.6, "center": np.ones(D)}
    problems = [(cloud(rng, 30), *(values[x] for x in names.split())) for _ in range(4)]
    if single:
        assert_derivatives(fields(None), problems, rng, 1e-2, fields(1e-13))
    else:
        assert_derivatives(fields(1e-13), problems, rng, 1e-5)


def test_the_gradient_of_log_volume_needs_no_solve(rng, monkeypatch, precision):
    monkeypatch.setattr(hessian, "solve_symmetric", lambda _, live, right, *__: right * jnp.nan)
    X, r = precision(cloud(rng, 77) * [1, 1, 0.01] @ rotation(rng, 3)), 0.2
    gradient, slope = jax.jit(jax.grad(log_volume, (0, 2)))(X, 0.1, r)
    with jax.enable_x64(True):
        weights = np.asarray(fit(np.float64(X), outside=0.1, min_radius=r, eps=1e-10).weights)
    offsets = X - weights @ X
    inverse = np.linalg.inv(D * offsets.T * weights @ offsets + r**2 * np.eye(D))
    assert_close(gradient, D * weights[:, None] * offsets @ inverse, 1e-2)
    assert slope == pytest.approx(r * np.trace(inverse), rel=1e-3)

    def first_axis(X):
        return jaxjohn.enclosing_ellipsoid(X, outside=0.1, min_radius=r).ellipsoid.factor[0, 0]

    assert np.isnan(jax.jit(jax.grad(first_axis))(X)).any()


def test_the_volume_is_the_same_inside_and_outside_the_trace(rng):
    X = cloud(rng)
    outside = float(fit(X, outside=0.1, min_radius=0.2).ellipsoid.log_volume)
    assert loss_and_gradient(X, 0.1, 0.2)[0] == pytest.approx(outside, abs=1e-12)


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="the count is that of one compiler")
def test_a_training_step_compiles_to_few_kernels(monkeypatch):
    program = (
        "import jax, jaxjohn\n"
        "f = lambda X, o, r: jaxjohn.enclosing_ellipsoid(X, outside=o, min_radius=r)\n"
        "step = jax.jit(jax.value_and_grad(lambda *x: f(*x).ellipsoid.log_volume))\n"
        "print(step.lower(jax.numpy.ones((512, 16)), 0.1, 0.1).compile().as_text())"
    )
    monkeypatch.delenv("XLA_FLAGS")
    text = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert 0 < len(re.findall(r" (?:fusion|custom-call)\(", text)) <= 250


@pytest.mark.slow
def test_it_exports_for_accelerators():
    assert_exports(jax.vmap(jax.grad(log_volume)), (5, 300, 20), (5,), (5,))
