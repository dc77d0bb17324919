"""The smallest ellipsoid around other ellipsoids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import solids
from hypothesis import given
from hypothesis import strategies as st
from programs import assert_close, assert_derivatives, jit, slow
from reference import rotation

from jaxjohn import Ellipsoid, FixedPoint, Status, enclosing_ellipsoid

N, D = 8, 3  # most tests share this shape, and so one program
enclose = jax.jit(enclosing_ellipsoid)


def members(rng, n=N, d=D, size=0.5):
    return rng.standard_normal((n, d)), size * rng.standard_normal((n, d, d))


def solved(centers, factors, **options):
    """Solve under `jit` in JAX's widest dtype, and judge containment on the rounded members."""
    batch = Ellipsoid(jnp.asarray(centers, float), jnp.asarray(factors, float))
    result = enclose(jax.tree.map(jnp.asarray, batch), **options)
    live = np.flatnonzero(options.get("mask", np.ones(len(centers))))
    assert result.converged
    solids.assert_holds(
        solids.arrays(result.ellipsoid), solids.arrays(batch[live]), result.gap.dtype
    )
    assert result.ellipsoid.contains(batch)[live].all()
    return result


def shape(result):
    factor = np.asarray(result.ellipsoid.factor, float)
    return factor @ factor.T


def test_two_discs(precision):
    result = enclosing_ellipsoid([Ellipsoid([x, 0], np.eye(2)) for x in (-1, 1)])
    assert result.converged and result.rank == 2 and result.gap.dtype == precision
    np.testing.assert_allclose(shape(result), np.diag([4.5, 1.5]), atol=1e-4)
    np.testing.assert_allclose(
        [result.ellipsoid.center, result.weights], [[0, 0], [0.5, 0.5]], atol=1e-5
    )


@pytest.mark.parametrize(
    ("n", "d", "size"), [(N, D, 0.01), (N, D, 3), slow(2, 5, 1), slow(70, 2, 0.2)]
)
@pytest.mark.parametrize("center", [None, slow(0.3)])
def test_a_conic_solver_agrees(rng, precision, n, d, size, center):
    centers, factors = members(rng, n, d, size)
    factors[0, :, 1:] = 0
    center = center and np.full(d, center)
    (middle, factor), _ = solids.conic_union(centers, factors, center)
    result = solved(centers, factors, center=center)
    excess = np.linalg.slogdet(shape(result))[1] / 2 - np.linalg.slogdet(factor)[1]
    assert -1e-6 < excess / d <= result.gap / 2 + 200 * np.finfo(precision).eps + 1e-7
    assert_close(shape(result), factor @ factor.T, 2e-3)
    np.testing.assert_allclose(result.ellipsoid.center, middle, atol=2e-3 * max(size, 1))


def test_one_member_that_holds_the_others_is_the_answer(rng, precision):
    centers, factors = members(rng)
    factors[3] = rotation(rng, D) * [9, 12, 30]
    result = solved(centers, factors)
    assert_close(shape(result), factors[3] @ factors[3].T, 1e-4)
    np.testing.assert_array_equal(result.weights, np.eye(N)[3])


def test_points_give_the_ellipsoid_of_their_cloud(rng, precision):
    centers, factors = members(rng, size=0)
    result, cloud = solved(centers, factors), enclosing_ellipsoid(centers)
    assert_close(shape(result), shape(cloud), 1e-3)
    np.testing.assert_allclose(result.weights, cloud.weights, atol=2e-3)


@pytest.mark.parametrize("rank", [0, 1, 2])
@pytest.mark.parametrize("distance", [0, 30])
def test_members_in_one_plane_get_a_flat_ellipsoid(rng, precision, rank, distance):
    (centers, factors), turn = members(rng), rotation(rng, D)
    centers[:, rank:], factors[:, rank:] = 0, 0
    upright, result = solved(centers, factors), solved(centers @ turn.T + distance, turn @ factors)
    assert upright.rank == result.rank == rank and not result.ellipsoid.factor.any(0).all()
    np.testing.assert_allclose(shape(result), turn @ shape(upright) @ turn.T, atol=5e-3)


def test_a_distant_plate_is_not_taken_for_flat(defaults):
    """It is no thicker than 16 roundings of its centre, but its factor has all its digits."""
    plates = np.float32(np.full((N, D), 1000)), np.float32([np.diag([1, 1, 1e-3])] * N)
    plates[0][0, 0] += 1
    result = enclosing_ellipsoid(jax.tree.map(jnp.asarray, Ellipsoid(*plates)))
    assert result.converged and result.rank == 3
    solids.assert_holds(solids.arrays(result.ellipsoid), tuple(map(np.float64, plates)), np.float64)


@given(st.integers(0, 2**31), st.floats(0, 9), st.floats(0, 6))
def test_the_answer_follows_any_affine_map(seed, thinness, distance):
    rng = np.random.default_rng(seed)
    (centers, factors), shift = (
        members(rng),
        rng.standard_normal(D) * 10 ** (distance * (thinness < 3)),
    )
    units = 10 ** rng.uniform(-12, 12, (D, 1))
    change = units * rotation(rng, D) * np.logspace(0, -thinness, D)
    plain, mapped = (
        solved(centers, factors),
        solved(centers @ change.T + shift * units[:, 0], change @ factors),
    )
    expected = plain.ellipsoid.log_volume + np.log(units).sum() - 1.5 * thinness * np.log(10)
    assert abs(mapped.ellipsoid.log_volume - expected) < 1e-4


def test_a_plain_call_keeps_the_digits_of_distant_members(rng, defaults):
    centers, factors = members(rng)
    batch = Ellipsoid(centers + 5e6, factors)
    result = enclosing_ellipsoid([*batch])
    assert result.converged and result.ellipsoid.contains(batch).all()
    assert_close(shape(result), shape(enclosing_ellipsoid(Ellipsoid(centers, factors))), 1e-3)


def test_masked_and_failed_members(rng, precision):
    (centers, factors), mask = members(rng), np.arange(N) > 1
    expected = solved(
        np.where(mask[:, None], centers, centers[2]), np.where(mask[:, None, None], factors, 0)
    )
    centers[0], factors[1] = np.nan, np.inf
    result = solved(centers, factors, mask=mask)
    assert_close(shape(result), shape(expected), 1e-3)
    assert not result.weights[:2].any()
    for kept, status in (mask | True, Status.NONFINITE), (mask & False, Status.SINGULAR):
        failed = enclose(Ellipsoid(jnp.asarray(centers), jnp.asarray(factors)), mask=kept)
        assert failed.status == status and failed.gap == np.inf and not failed.weights.any()
        assert np.isnan(failed.ellipsoid.center).all() and np.isnan(failed.ellipsoid.factor).all()


@pytest.mark.parametrize("kind", ["gaussian", "copies", "sphere", "shell", "lone"])
def test_many_members_take_few_steps(rng, defaults, kind):
    centers, factors = members(rng, 3000, size=0.1)
    if kind == "copies":
        centers, factors = rng.integers(-1, 2, centers.shape), 0 * factors + np.eye(D) / 9
    if kind in ("sphere", "shell"):
        radii = 1 + 1e-3 * rng.random((3000, 1)) * (kind == "shell")
        centers, factors = solids.unit(centers) * radii, 0 * factors + np.eye(D) / 9
    if kind == "lone":
        centers[1:, 0], factors[:, 0] = 0, 0
    result = solved(centers, factors)
    assert result.rank == D and result.steps <= (30 if kind == "shell" else 15)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(3, 30), (40, 24), (6, 1)])
def test_other_dimensions(rng, precision, n, d):
    assert solved(*members(rng, n, d, d**-0.5)).rank == d


@pytest.mark.slow
def test_the_last_of_few_members_may_be_needed_for_the_span(rng):
    centers, factors = members(rng, 40, 2, size=0)
    centers[:-1, 0] = 0
    assert solved(centers, factors).weights[-1] > 0.3


def outputs(centers, factors, eps=None):
    result = enclosing_ellipsoid(Ellipsoid(centers, factors), eps=eps)
    center, factor = result.ellipsoid.center, result.ellipsoid.factor
    return jnp.concatenate([center, (factor @ factor.T).ravel(), result.weights])


def test_derivatives_in_float32(rng):
    """The second problem has members that touch in several places."""
    exact = jax.jit(lambda *args: outputs(*args, 1e-12))
    assert_derivatives(outputs, [members(rng), members(rng, size=4)], rng, 1e-2, exact)


@pytest.mark.slow
def test_derivatives_in_float64(rng):
    problems = [members(rng, size=size) for size in (0.01, 0.5, 4)]
    assert_derivatives(jax.jit(lambda *args: outputs(*args, 1e-12)), problems, rng, 1e-3)


@pytest.mark.slow
def test_a_failed_problem_of_a_batch_has_no_gradient(rng, defaults):
    def loss(centers, factors, scale):
        result = enclosing_ellipsoid(Ellipsoid(scale * centers, scale * factors))
        return jnp.where(result.converged, result.ellipsoid.log_volume, 0)

    centers, factors = (np.stack([x] * 3) for x in members(rng))
    centers[1, 0, 0] = np.nan
    moves, _ = jit(jax.vmap(jax.grad(loss, (0, 1)), (0, 0, None)))(centers, factors, 1.0)
    assert not moves[1].any() and moves[0].any()
    np.testing.assert_allclose(moves[0].sum(0), 0, atol=1e-4)  # a shift changes no volume


def test_what_cannot_be_enclosed_is_named(rng):
    batch = Ellipsoid(*members(rng))
    for value, complaint in [
        (batch[0], "single one in a list"),
        (batch[None], "jax.vmap"),
        (batch[:0], "at least one"),
        ([batch[0], [0, 0, 0]], "only single ellipsoids"),
        ([batch[0], Ellipsoid([0], [[1]])], "as many dimensions"),
        ([Ellipsoid(np.zeros(201), np.eye(201))], "up to 200 dimensions"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            enclosing_ellipsoid(value)
    options = {"outside": 0.1, "min_radius": 1, "initial_weights": [1] * N, "method": FixedPoint()}
    for name, option in options.items():
        with pytest.raises(ValueError, match=name):
            enclosing_ellipsoid(batch, **{name: option})
    with pytest.raises(ValueError, match="mask must have shape"):
        enclosing_ellipsoid(batch, mask=[True])
