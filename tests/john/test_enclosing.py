"""`enclosing_ellipsoid`. Small clouds are padded to one length, so that they share a program."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import assert_derivatives, assert_exports, flat, member, slow, under_jit
from reference import assert_encloses, assert_same_matrix, rotation, sphere
from sklearn.datasets import load_digits

import jaxjohn
from jaxjohn import Status

pytestmark = pytest.mark.full

TODD = np.array([[-1, 1], [-1, -1], [1, -1], [2, 2]], float)
CUBE = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))


def enclose(points, length=40, dtype=float, **options):
    """The padding holds NaN and comes first."""
    spare = length - len(points)
    padded = np.concatenate([np.full((spare, np.shape(points)[1]), np.nan), points], dtype=dtype)
    result = jaxjohn.enclosing_ellipsoid(padded, mask=np.arange(length) >= spare, **options)
    assert not result.weights[:spare].any()
    return type(result)(**{**vars(result), "weights": result.weights[spare:]})


def shape(result):
    factor = np.asarray(result.ellipsoid.factor, float)
    return factor @ factor.T


def test_todds_example(dtype):
    result = enclose(TODD)
    assert_encloses(TODD, result)
    np.testing.assert_allclose(result.ellipsoid.center, [0.5, 0.5], atol=1e-3)
    assert_same_matrix(result.ellipsoid.matrix, [[1 / 3, -1 / 9], [-1 / 9, 1 / 3]], 1e-3)
    np.testing.assert_allclose(result.weights, np.array([9, 4, 9, 10]) / 32, atol=1e-3)


def test_a_fixed_centre():
    far = np.array([7, 5e6])
    result = enclose(TODD + far, center=far)
    assert_encloses(TODD + far, result, center=far)
    assert (result.ellipsoid.center == far).all()
    assert_same_matrix(result.ellipsoid.matrix, np.array([[5, -3], [-3, 5]]) / 16, 1e-5)
    for points, rank in (([[1, 2], [1, 2]], 0), ([[2, 4], [3, 6]], 1), ([[2, 4], [2, 6]], 2)):
        assert_encloses(np.array(points), enclose(points, center=[1, 2]), rank=rank, center=[1, 2])


def test_cvxs_example():
    points = [[0.55, 0], [0.25, 0.35], [-0.2, 0.2], [-0.25, -0.1], [0, -0.3], [0.4, -0.2]]
    factor = enclose(points, eps=1e-10).ellipsoid.factor
    assert np.linalg.det(factor) ** -0.5 == pytest.approx(2.68398539, abs=1e-7)


def test_steiners_ellipse_and_its_axes(rng):
    for triangle in rng.standard_normal((10, 3, 2)):
        ellipse = enclose(triangle).ellipsoid
        area = abs(np.linalg.det(triangle[1:] - triangle[0])) / 2
        assert ellipse.volume == pytest.approx(4 * np.pi / 27**0.5 * area, rel=1e-6)
        np.testing.assert_allclose(ellipse.center, triangle.mean(0), atol=1e-9)
        values, vectors = np.linalg.eigh(2 * np.cov(triangle.T, bias=True))
        np.testing.assert_allclose(ellipse.axes.lengths**2, values[::-1], rtol=1e-6)
        assert abs(ellipse.axes.directions[:, 0] @ vectors[:, 1]) == pytest.approx(1)


def test_an_interval():
    interval = jaxjohn.enclosing_ellipsoid([[3], [-1], [0], [7]]).ellipsoid
    assert (interval.center[0], interval.factor[0, 0]) == pytest.approx((3, 4))


@pytest.mark.optimised
def test_flat_clouds_in_the_plane(dtype, rng):
    t = rng.uniform(-1, 1, (30, 1))
    for points, rank in (
        ([[0.1, -7e5]], 0),
        ([[0.0, 0.0]] * 3, 0),
        ([[0.1, 0.2], [0.7, -0.3]], 1),
        (t * [0.3, 0.7] + [0.1, 0.2], 1),
        (t * [0.3, 0.7] + [1000, -3000], 1),
        (t * [0, 1] + [1.9, 0], 1),
    ):
        points = np.array(points)
        result = enclose(points)
        assert_encloses(points, result, rank=rank, slack=1e-2)
        assert not result.ellipsoid.contains(points[0] + 1e-3 * (1 + abs(points[0])) * [1, -1])


@pytest.mark.parametrize("name", ["7 x 8", slow("50 x 1000"), slow("digits")])
def test_flat_clouds_in_many_dimensions(name, rng):
    points, rank = {
        "7 x 8": (rng.random((7, 8)) * np.geomspace(0.3, 630, 8), 6),
        "50 x 1000": (rng.standard_normal((50, 1000)), 49),
        "digits": (load_digits().data, 61),
    }[name]
    assert_encloses(points, jaxjohn.enclosing_ellipsoid(points), rank=rank)


@pytest.mark.filterwarnings("ignore:jaxjohn. STALLED")  # some are too far away for float32
def test_flat_clouds_whose_coordinates_differ_in_noise(dtype, rng):
    for _ in range(50):
        spread = 10 ** rng.uniform(-4, 0, 3) * 10 ** rng.uniform(0, 8)
        points = spread.max() * rng.standard_normal(3) + spread * rng.standard_normal((2, 3))
        assert enclose(points).ellipsoid.contains(points).all()


@pytest.mark.optimised
def test_far_from_the_origin(dtype, rng):
    result = enclose(50 * CUBE + [400, 1000, 9000])
    assert_encloses(50 * CUBE + [400, 1000, 9000], result)
    assert_same_matrix(shape(result), 7500 * np.eye(3), 1e-3)
    bills = np.round(rng.standard_normal((40, 2)) * [5, 2] + [44, 17], 1)
    assert_encloses(bills, enclose(bills))


@pytest.mark.optimised
def test_map_coordinates(rng):
    local = rng.uniform(0, 10, (40, 2))
    near, far = enclose(local), enclose(local + 5e6)
    assert_encloses(local + 5e6, far)
    assert_same_matrix(shape(far), shape(near), 1e-4)
    np.testing.assert_allclose(far.ellipsoid.center - 5e6, near.ellipsoid.center, atol=1e-4)
    # float32 places these points only to within 0.25.
    single, everywhere = np.float32(local + 5e6), np.ones(40, bool)
    assert_encloses(np.float64(single), enclose(single, dtype=np.float32, eps=1e-6))
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="STALLED"):
        blurred = under_jit(jaxjohn.enclosing_ellipsoid)(single, mask=everywhere)
    assert blurred.rank == 2 and blurred.gap > 0.1
    factor, center = (np.asarray(x, float) for x in jax.tree.leaves(blurred.ellipsoid)[::-1])
    assert np.linalg.norm(np.linalg.solve(factor, (local + 5e6 - center).T), axis=0).max() <= 1


@pytest.mark.slow
def test_tall_clouds_of_each_hard_kind(dtype, rng):
    single, n, d = dtype is np.float32, 9000, 25
    X, turn = rng.standard_normal((n, d)), rotation(rng, d)
    lone = X * (np.arange(d) > 0)
    lone[n // 3, 0] = 1
    for points, rank in (
        (X * np.logspace(-30, 30, d), d),
        (X * np.logspace(0, -2 if single else -9, d) @ turn + 0.1, d),
        (X + (100 if single else 5e6), d),
        (lone @ turn + 3, d),
        (X[np.arange(n) % 90] + 1, d),
        (np.sign(X), d),
        (X[:, :5] @ turn[:5] + 10, 5),
        (X[:1] + 0 * X, 0),
    ):
        for count in (n, n // 2):
            result = enclose(points[:count], n)
            assert_encloses(points[:count], result, rank=rank, slack=1e-2 if single else 1e-4)


def test_ties(dtype, rng):
    angles = np.linspace(0, 2 * np.pi, 17)[:-1]
    for points in (np.column_stack([np.cos(angles), np.sin(angles)]), sphere(rng, 40, 3), CUBE):
        result = enclose(points + 3)
        assert_encloses(points + 3, result)
        assert_same_matrix(shape(result) / (points[0] @ points[0]), np.eye(len(points.T)), 1e-2)


@given(st.integers(0, 2**32 - 1), st.integers(4, 40))
def test_affine_invariance_and_johns_inclusion(seed, n):
    rng = np.random.default_rng(seed)
    points, matrix = rng.standard_normal((n, 3)), rotation(rng, 3) * 10 ** rng.uniform(-2, 2, 3)
    shift, ways = 100 * rng.standard_normal(3), rng.standard_normal((50, 3))
    plain, moved = enclose(points, eps=1e-9), enclose(points @ matrix.T + shift, eps=1e-9)
    assert_same_matrix(shape(moved), matrix @ shape(plain) @ matrix.T, 1e-4)
    center = np.asarray(plain.ellipsoid.center)
    back = np.linalg.solve(matrix, moved.ellipsoid.center - shift)
    np.testing.assert_allclose(back, center, atol=1e-4)
    # Shrunk by d about its centre, the ellipsoid lies in the hull.
    reach = np.linalg.norm(ways @ np.asarray(plain.ellipsoid.factor), axis=1)
    assert (reach / 3 <= ((points - center) @ ways.T).max(0) * (1 + 1e-6)).all()


def test_a_ragged_batch_with_bad_members_and_its_gradient(rng):
    points, mask = rng.standard_normal((20, 16, 3)), np.arange(16) < rng.integers(4, 17, (20, 1))
    mask[0], mask[2, 3:], mask[3, 1:] = False, False, False
    points[1, 2, 2], points[~mask] = np.inf, np.nan

    def size(points, mask):
        result = jaxjohn.enclosing_ellipsoid(points, mask=mask)
        return flat(result.ellipsoid).sum(), result

    with jax.enable_x64(False):
        gradient, batch = jax.jit(jax.vmap(jax.grad(size, has_aux=True)))(points, mask)
        assert batch.status.tolist() == [Status.SINGULAR, Status.NONFINITE] + [0] * 18
        assert np.isnan(flat(member(batch.ellipsoid, np.s_[:2]))).all()
        assert batch.rank[2:5].tolist() == [2, 0, 3]
        assert (batch.ellipsoid.contains(points) == mask)[2:].all()
    assert np.isfinite(gradient).all() and not np.asarray(gradient)[~mask].any()
    assert not gradient[1].any()
    # Moving every point moves the centre with them, and leaves the factor alone.
    np.testing.assert_allclose(member(gradient, np.s_[2:]).sum(1), 1, atol=1e-2)


@pytest.mark.parametrize("case", ["free", "fixed", slow("tall")])
def test_derivatives(case, rng):
    def outputs(points, center=None):
        result = jaxjohn.enclosing_ellipsoid(points, center=center, eps=1e-12)
        return flat((result.ellipsoid, result.weights))

    n, d = (5000, 9) if case == "tall" else (16, 3)
    problems = [(rng.standard_normal((n, d)) + far, far + rng.random(d)) for far in (0, 0, 50)]
    assert_derivatives(outputs, [p[: 1 + (case == "fixed")] for p in problems], rng, 1e-5)


def test_a_method_of_the_paper_and_a_warm_start():
    rough = jaxjohn.enclosing_ellipsoid(TODD, method=jaxjohn.FixedPoint())
    assert rough.converged and rough.ellipsoid.contains(TODD).all()
    assert jaxjohn.enclosing_ellipsoid(TODD, initial_weights=[9, 4, 9, 10]).steps == 0


@pytest.mark.cpu
def test_no_copy_of_a_tall_cloud_is_made():
    points = jax.ShapeDtypeStruct((10**7, 20), np.float64)
    memory = jax.jit(jaxjohn.enclosing_ellipsoid).lower(points).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes / 2


@pytest.mark.slow
def test_exports_with_its_gradient():
    def loss(points):
        return jaxjohn.enclosing_ellipsoid(points).ellipsoid.log_volume

    assert_exports(jax.vmap(jax.grad(loss)), (2, 10_000, 7))


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"mask": [True]}, ValueError, r"mask must have shape \(4,\)"),
        ({"mask": [0, 1, 2, 3]}, TypeError, "mask must hold booleans"),
        ({"center": [0, 0, 0]}, ValueError, r"center must have shape \(2,\)"),
        ({"eps": -1}, ValueError, "eps must be"),
    ],
)
def test_wrong_arguments(options, error, text):
    with pytest.raises(error, match=text):
        jaxjohn.enclosing_ellipsoid(TODD, **options)
