"""Constructors, nearest points, overlaps and batches, against closed forms and SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import assert_close, assert_derivatives, assert_exports, central_difference
from scipy.optimize import minimize

import jaxjohn
from jaxjohn import Ellipsoid

LENGTHS = st.lists(st.sampled_from([0, 1e-9, 1e-3, 0.3, 1, 2]), min_size=3, max_size=3)


@jax.jit
def signed_and_normals(e, points):
    return jax.vmap(jax.value_and_grad(e.signed_distance))(points)


def turned(rng, lengths):
    left, right = np.linalg.qr(rng.standard_normal((2, 3, 3)))[0]
    return Ellipsoid(rng.standard_normal(3), left * lengths @ right)


def least_distance(offset, factors):
    """The least `|offset + sum F u|` over unit balls, by SLSQP."""
    wide = np.hstack(factors)
    balls = {"type": "ineq", "fun": lambda u: 1 - np.square(u.reshape(-1, 3)).sum(1)}
    options = {"constraints": balls, "method": "SLSQP", "options": {"ftol": 1e-16, "maxiter": 500}}

    def squared(u):
        return np.square(offset + wide @ u).sum(), 2 * (offset + wide @ u) @ wide

    u = minimize(squared, np.zeros(wide.shape[1]), jac=True, **options).x.reshape(-1, 3)
    u /= np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1)
    return np.linalg.norm(offset + wide @ u.ravel())


@given(st.integers(0, 10**6), LENGTHS)
@pytest.mark.optimised
def test_nearest_points(seed, lengths):
    rng = np.random.default_rng(seed)
    e = turned(rng, lengths)
    center, factor = np.asarray(e.center), np.asarray(e.factor)
    points = center + rng.standard_normal((4, 3)) * [[1e-4], [0.3], [1], [30]]
    feet, distances = np.asarray(e.project(points)), np.asarray(e.distance(points))
    expected = [least_distance(center - x, [factor]) for x in points]
    assert (distances <= np.array(expected) + 1e-12).all()
    np.testing.assert_allclose(distances, expected, atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(points - feet, axis=1), distances, atol=1e-12)
    assert e.distance(feet).max() < 1e-13


@given(st.integers(0, 10**6), LENGTHS, LENGTHS)
@pytest.mark.optimised
def test_ellipsoids_touch_at_their_scale(seed, first, second):
    rng = np.random.default_rng(seed)
    a, b = turned(rng, first), turned(rng, second)
    offset, factors = np.asarray(a.center - b.center), np.array([a.factor, b.factor])
    scale = float(a.touching_scale(b))
    assert np.isinf(scale) == (np.count_nonzero(first + second) < 3)
    assert bool(a.overlaps(b)) == (scale <= 1)
    if scale < 20:
        assert least_distance(offset, factors * scale * 1.001) < 1e-6
        assert least_distance(offset, factors * scale * 0.99) > 1e-5


def test_known_answers(call):
    def answers(ball, line):
        disc, rod = Ellipsoid([0, 0], ball), Ellipsoid([4, 0], line)
        others = disc, rod, rod.affine(np.eye(2), [3, 0]), rod.affine(np.eye(2), [0, 0.01])
        return (
            disc.project([[3, 4], [0.1, 0]]),
            rod.distance([[4, 3], [9, 4], [5, 0]]),
            disc.contains(disc.project(np.c_[np.arange(50), np.ones(50)])),
            rod.bounds,
            [rod.touching_scale(other) for other in others],
            [disc.overlaps(rod), disc.scaled(2).overlaps(rod)],
        )

    feet, distances, inside, bounds, scales, overlaps = call(answers)(np.eye(2), np.diag([2.0, 0]))
    np.testing.assert_allclose(feet, [[0.6, 0.8], [0.1, 0]], rtol=1e-5)
    np.testing.assert_allclose(distances, [3, 5, 0], rtol=1e-6)
    np.testing.assert_allclose(bounds, [[2, 0], [6, 0]])
    np.testing.assert_allclose(scales, [4 / 3, 0, 3 / 4, np.inf], rtol=1e-6)
    assert inside.all() and overlaps == [False, True]


def test_touching_ignores_units_and_keeps_map_coordinates(defaults):
    a, b = (Ellipsoid([5e6 + x, y], np.diag([0.1, 1e-20])) for x, y in ((0, 0), (0.3, 4e-20)))
    assert a.touching_scale(b) == pytest.approx(2.5, rel=1e-6)
    assert a.distance([5e6 + 0.15, 0]) == pytest.approx(0.05, rel=1e-6)


def test_constructors(rng):
    root = rng.standard_normal((2, 3, 3)) * [[1e-6], [1], [1e6]]
    S, center = root @ root.mT, np.zeros((2, 3))
    for e in (
        Ellipsoid.from_covariance(center, S / 4, 2),
        Ellipsoid.from_matrix(center, np.linalg.inv(S)),
    ):
        np.testing.assert_allclose(e.factor @ e.factor.mT, S, rtol=1e-9)
    flat = Ellipsoid.from_covariance([0, 0], [[1, 2], [2, 4]])
    assert flat.volume == 0 and flat.contains([[0.5, 1], [0.5, 0.9]]).tolist() == [True, False]
    for make in (Ellipsoid.from_matrix, Ellipsoid.from_covariance):
        for bad in ([[1, 2], [2, 1]], [[2, 1], [0, 2]]):
            with pytest.raises(ValueError, match="symmetric and positive"):
                make([0, 0], bad)
        assert np.isnan(jax.jit(make)(np.zeros(2), -np.eye(2)).center).all()


def everything(center, factor, x):
    e, shape = Ellipsoid(center, factor), (factor[:, None] * factor).sum(2) + jnp.eye(2)
    other = Ellipsoid.from_matrix(x[0], shape)
    root = Ellipsoid.from_covariance(center, shape, x[0, 0] ** 2)
    parts = (
        e.project(x),
        e.distance(x),
        e.signed_distance(x),
        e.touching_scale(other),
        root.factor,
        *e.bounds,
    )
    return jnp.concatenate([part.ravel() for part in parts])


def test_derivatives_also_of_a_ball(rng):
    points = np.array([[3, 1], [0.1, 0.2], [-2, 4]])
    problems = [
        (np.zeros(2), factor, points) for factor in (np.eye(2), rng.standard_normal((2, 2)))
    ]
    assert_derivatives(jax.jit(everything), problems, rng, 1e-6)


@pytest.mark.slow
def test_exports():
    assert_exports(everything, (2,), (2, 2), (3, 2))


def test_second_derivatives_flat_shapes_and_failed_members(rng):
    def loss(z, flat):
        e = Ellipsoid(z[:2], z[2:].reshape(2, 2) * jnp.array([1, 1 - flat]))
        return e.distance(jnp.array([0.3, 3])) + e.touching_scale(Ellipsoid([3, 1], np.eye(2)))

    z, way = rng.standard_normal((2, 6))
    both = jax.jit(
        lambda z, flat: jax.jvp(lambda z: jax.value_and_grad(loss)(z, flat), (z,), (way,))
    )
    for flat in (0, 1):
        (_, gradient), (_, bend) = both(z, flat)
        assert_close(
            gradient @ way, central_difference(lambda z, f=flat: both(z, f)[0][0], [z], [way]), 1e-5
        )
        assert_close(bend, central_difference(lambda z, f=flat: both(z, f)[0][1], [z], [way]), 1e-4)
    value, gradient = both(z * np.nan, 0)[0]
    assert np.isnan(value) and not gradient.any()


@given(st.integers(0, 10**6), LENGTHS)
def test_signed_distances(seed, lengths):
    """It is the largest `n'(x - c) - |F'n|` over unit vectors, and its gradient is that `n`."""
    rng = np.random.default_rng(seed)
    e, ways = turned(rng, lengths), rng.standard_normal((2000, 3))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    center, factor = np.asarray(e.center), np.asarray(e.factor)
    points = center + (ways[:6] * [[0], [1e-9], [0.3], [0.99], [1], [4]]) @ factor.T
    signed, normals = map(np.asarray, signed_and_normals(e, points))
    np.testing.assert_allclose(np.maximum(signed, 0), e.distance(points), atol=1e-14)
    if min(lengths) == 0:
        assert (signed >= 0).all()
        return
    np.testing.assert_allclose(signed[0], -min(lengths), atol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(normals, axis=1), 1, 1e-6)
    offsets = points - center
    reached = (normals * offsets).sum(1) - np.linalg.norm(normals @ factor, axis=1)
    np.testing.assert_allclose(signed, reached, atol=1e-13)
    assert (
        offsets @ ways.T - np.linalg.norm(ways @ factor, axis=1) <= signed[:, None] + 1e-13
    ).all()


def test_signed_distances_where_two_feet_tie(call):
    """On the long axis of an ellipse it is `-b sqrt(1 - x^2 / (a^2 - b^2))`, up to the evolute."""
    x = np.array([0, 1e-30, 0.5, 1.5, 1.75, 2, 3])
    expected = np.where(x <= 1.5, -np.sqrt(np.abs(1 - x * x / 3)), x - 2)
    signed = call(lambda points: Ellipsoid([0, 0], np.diag([2.0, 1])).signed_distance(points))
    for y in (0, 1e-30, 1e-9):
        np.testing.assert_allclose(signed(np.c_[x, np.full(7, y)]), expected, atol=1e-6)


def test_second_derivatives_of_the_signed_distance_inside_on_and_off_the_surface(rng):
    def signed(z):
        points = z[:2] + jnp.array([[0.3, 0.2], [1.2, 0.8], [2, 0], [3, 1]])
        return Ellipsoid(np.zeros(2), z[2:].reshape(2, 2)).signed_distance(points)

    z, way = np.array([0, 0, 2, 0, 0, 1.0]), rng.standard_normal(6)
    both = jax.jit(lambda z: jax.jvp(lambda z: (signed(z), jax.jacrev(signed)(z)), (z,), (way,)))
    for order in (0, 1):
        expected = central_difference(lambda z, k=order: both(z)[0][k], [z], [way])
        assert_close(both(z)[1][order], expected, 1e-6)
    assert not np.asarray(both(z * np.nan)[0][1]).any()


@pytest.mark.parametrize("thinness", [1, 1e-2, 1e-4, 1e-6, 1e-10, 0])
def test_a_projected_point_is_the_nearest_and_inside_where_rounding_allows(
    rng, precision, thinness
):
    """Rounding a point of the rim takes it outside by `(grain / thinness)^2` of the radius."""
    for far in (0, 1e3, 1e5, 1e12):
        e = turned(rng, [1, 0.5, thinness])
        e = Ellipsoid(*(np.asarray(x, precision) for x in (far * e.center, e.factor)))
        points = (e.center + 5 * rng.standard_normal((200, 3))).astype(precision)
        feet, grain = np.asarray(e.project(points)), np.finfo(precision).eps * (5 + far)
        moves = np.linalg.norm(points - feet, axis=1) - e.distance(points)
        assert np.abs(moves).max() < 20 * grain
        if thinness**2 > grain / 4 or not thinness or grain > 1:
            assert np.all(e.contains(feet)) and e.contains(feet[0])


def test_a_very_thin_ellipsoid_holds_its_points_however_its_factor_is_turned(rng):
    e, u = turned(rng, [1, 1, 1e-11]), rng.uniform(-0.5, 0.5, (50, 3))
    squares = e.squared_mahalanobis(e.center + u @ e.factor.T)
    np.testing.assert_allclose(squares, np.square(u).sum(1), atol=1e-3)


def test_what_is_not_known_to_be_apart_overlaps(rng, defaults):
    ball = Ellipsoid([9, 9], np.eye(2))
    unknown = Ellipsoid([[np.nan, 0], [0, 0], [0, 0]], [np.eye(2) + x for x in (0, np.nan, np.inf)])
    assert np.all(unknown.overlaps(ball)) and np.all(ball.overlaps(unknown))
    # Each plate's centre lies within a parallel one that is as thin as float32 can hold.
    turns = np.linalg.qr(rng.standard_normal((200, 3, 3)))[0]
    thin, flat = ((turns * [1, 1, x]).astype("f") for x in (1e-6, 0))
    first = Ellipsoid(np.zeros((200, 3), "f"), thin)
    assert np.all(first.overlaps(Ellipsoid(0.999 * thin[..., 2], flat)))
    assert not np.any(first.overlaps(Ellipsoid(9 * thin[..., 2], flat)))


def test_batches_broadcast_and_are_indexed():
    balls = Ellipsoid([[0, 0], [3, 0], [9, 0]], [np.eye(2)] * 3).scaled(np.array([1, 2.5, 1]))
    assert balls[:, None].overlaps(balls).tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    assert len(balls) == 3 and [float(ball.center[0]) for ball in balls] == [0, 3, 9]
    assert len(balls[[True, False, True]]) == 2 and balls[..., -1].factor.shape == (2, 2)
    assert jax.jit(lambda i: balls[i].center)(1).tolist() == [3, 0]
    for index in (3, (0, 0)):
        with pytest.raises(IndexError):
            balls[index]
    with pytest.raises(ValueError, match="broadcast"):
        balls.overlaps(balls[:2])


def test_a_single_result_is_truthy_and_no_sequence(rng):
    result = jaxjohn.enclosing_ellipsoid(rng.standard_normal((9, 2)))
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), result)
    assert len(batch) == 2 and repr(batch[1]) == repr(result)
    for single in (result, result.ellipsoid):
        assert single and np.array([single, single]).shape == (2,)
        assert pandas.DataFrame({"n": [1, 2]}).assign(fit=single).fit[1] is single
        with pytest.raises(TypeError, match="no batch"):
            len(single)
