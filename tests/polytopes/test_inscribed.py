"""`inscribed_ellipsoid`. Polytopes are padded to a few shapes, so that they share programs."""

import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from programs import (
    assert_close,
    assert_derivatives,
    assert_exports,
    central_difference,
    flat,
    member,
    slow,
)
from reference import assert_inscribed, assert_inside, assert_same_matrix, rotation, sphere
from scipy.spatial import HalfspaceIntersection

import jaxjohn
from jaxjohn import Status

N, D = 100, 12


def box(d):
    """The unit cube [0, 1]^d."""
    return np.vstack([np.eye(d), -np.eye(d)]), np.repeat([1.0, 0.0], d)


def random_polytope(rng, n, d):
    """Bounded, since it lies in a simplex."""
    A = rng.standard_normal((n, d))
    A[d] = -A[:d].sum(0)
    return A, rng.uniform(1, 2, n)


def padded(A, b, n=N, d=D):
    """The product with a unit cube in the missing dimensions, and rows with `b = inf`."""
    A, (cube, bounds) = np.asarray(A, float), box(d - np.shape(A)[1])
    rows = np.zeros((n, d))
    rows[: len(A), : A.shape[1]], rows[len(A) : len(A) + len(cube), A.shape[1] :] = A, cube
    rows[len(A) + len(cube) :] = np.nan
    return rows, np.concatenate([b, bounds, np.full(n - len(A) - len(cube), np.inf)])


def solved(A, b, slack=None, **options):
    """The certified centre and `factor @ factor.T`, without the padding."""
    d, (A, b) = np.shape(A)[1], padded(A, b)
    result = jaxjohn.inscribed_ellipsoid(A, b, **options)
    assert_inscribed(A, b, result, slack=slack)
    center, factor = (np.asarray(x, float) for x in jax.tree.leaves(result.ellipsoid))
    return center[:d], (factor @ factor.T)[:d, :d]


def status(A, b, **options):
    with pytest.warns(RuntimeWarning, match="jaxjohn"):
        result = jaxjohn.inscribed_ellipsoid(*padded(A, b), **options)
    assert np.isnan(flat(result.ellipsoid)).all() and not result.weights.any()
    assert result.gap == np.inf
    return result.status


@pytest.mark.parametrize("d", [1, 2, 5, 12])
def test_a_simplex_has_its_enclosing_ellipsoid_shrunk_by_d(d, rng):
    """For a triangle, these are Steiner's ellipses."""
    vertices = rng.standard_normal((d + 1, d))
    barycentric = np.linalg.inv(np.column_stack([np.ones(d + 1), vertices]))
    center, shape = solved(-barycentric[1:].T, barycentric[0])
    np.testing.assert_allclose(center, vertices.mean(0), atol=1e-6)
    assert_same_matrix(shape * d**2, d * np.atleast_2d(np.cov(vertices.T, bias=True)), 1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_row_scaling_and_redundant_rows_change_nothing(dtype):
    (A, b), scale = box(12), np.logspace(-12, 11, 24)
    for rows, bounds in (
        (A * scale[:, None], b * scale),
        (np.vstack([A, A[[0] * 70]]), np.append(b, [1] * 70)),
        (np.vstack([A, A, 0 * A]), np.concatenate([b, b + 1e30, b])),
    ):
        center, shape = solved(rows, bounds)
        np.testing.assert_allclose(center, 0.5, atol=1e-4)
        assert_same_matrix(shape, np.eye(12) / 4, 1e-3)


@pytest.mark.optimised
def test_units_and_size(dtype, rng):
    A, b = random_polytope(rng, 60, 12)
    center, shape = solved(A, b)
    for units in (np.logspace(-8, 8, 12), np.full(12, 1e-15), np.full(12, 1e15)):
        moved, stretched = solved(A / units, b + A.sum(1), slack=1e-3)
        np.testing.assert_allclose(moved / units - 1, center, atol=1e-3)
        assert_same_matrix(stretched / units / units[:, None], shape, 1e-2)


@pytest.mark.optimised
def test_an_origin_next_to_a_facet(dtype, rng):
    A, b = random_polytope(rng, 40, 4)
    for distance in (0, 1e-30, 1e-14, -1e-14, 1e-6):
        solved(A, np.append(distance, b[1:]))


@pytest.mark.optimised
def test_small_far_and_thin_polytopes(rng):
    A, b = random_polytope(rng, 33, 10)
    center, shape = solved(A, b)
    moved, small = solved(A, 1e-4 * b + A @ np.full(10, 5))
    np.testing.assert_allclose((moved - 5) * 1e4, center, atol=1e-4)
    assert_same_matrix(small * 1e8, shape, 1e-4)
    solved(A, b + A @ np.full(10, 5e6))
    thin = A * np.logspace(0, 9, 10) @ rotation(rng, 10)
    solved(thin, b + thin.sum(1), slack=1e-3)
    # Klee and Minty's cube.
    steps = np.arange(10)
    skew = np.eye(10) + np.tril(2.0 ** (steps[:, None] - steps + 1), -1)
    solved(np.vstack([skew, -np.eye(10)]), np.append(5.0 ** (steps + 1), np.zeros(10)))


@pytest.mark.optimised
def test_a_flux_polytope(rng):
    """Bounds on sparse reactions, many of them repeated, with widths over five orders."""
    stoichiometry = rng.integers(-2, 3, (30, 42)) * (rng.random((30, 42)) < 0.2)
    null = np.linalg.svd(stoichiometry)[2][-12:].T
    flux, width = 10 ** rng.uniform(-2, 3, (2, 42))
    A, b = np.vstack([null, -null, null[:16]]), np.concatenate([width, flux, width[:16]])
    solved(A, b + A @ np.full(12, 500))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.optimised
def test_what_has_no_answer_says_why(turned, dtype, rng):
    A, b = box(4)
    A = A @ rotation(rng, 4) if turned else A
    offset = A @ np.arange(4) * turned

    def width(first, second=1):
        return np.concatenate([[first, second], b[2:]]) + offset

    for rows, bounds, expected in (
        (A, width(-1), Status.NO_INTERIOR),
        (A, width(-1e-9), Status.NO_INTERIOR),
        (A, width(0), Status.NO_INTERIOR),
        (A, offset, Status.NO_INTERIOR),
        (A, width(-np.inf), Status.NO_INTERIOR),
        (A, width(np.inf, -1e-3), Status.NO_INTERIOR),
        (np.vstack([A, 0 * A[0]]), np.append(width(1), -1), Status.NO_INTERIOR),
        (A[[0, 4]], width(-1)[[0, 4]], Status.NO_INTERIOR),
        (A[[0, 4]], width(1)[[0, 4]], Status.UNBOUNDED),
        (A, width(np.inf), Status.UNBOUNDED),
        (A, width(np.inf, 1e-3), Status.UNBOUNDED),
        (A[4:], width(1)[4:], Status.UNBOUNDED),
        (0 * A, b, Status.UNBOUNDED),
        (A, width(np.nan), Status.NONFINITE),
        (np.where(A.max() == A, np.inf, A), b, Status.NONFINITE),
    ):
        assert status(rows, bounds) == expected


@pytest.mark.optimised
def test_a_ray_from_a_distant_start(rng):
    for _ in range(30):
        A, b = random_polytope(rng, 60, 12)
        A[:, 0] = np.abs(A[:, 0]) * (rng.random(60) < 0.5)
        thin = A * np.logspace(0, -8, 12) @ rotation(rng, 12)
        assert status(thin, b + 100 * A @ rng.standard_normal(12)) == Status.UNBOUNDED


@pytest.mark.parametrize("far", [1e7, 1e10])
def test_a_narrow_ray_does_not_look_flat_beside_a_distant_constraint(far):
    """The tube |x - y| <= 1, |y - z| <= 1 runs on for x >= -1, and w is at least `far`."""
    tube = np.float32([[1, -1, 0, 0], [0, 1, -1, 0]])
    A = np.r_[tube, -tube, -np.eye(4, dtype="f")]
    b = np.float32([1, 1, 1, 1, 1, 1, 1, -far])
    assert jax.jit(jaxjohn.inscribed_ellipsoid)(A, b).status == Status.UNBOUNDED


@pytest.mark.optimised
def test_a_pair_of_rows_that_only_rational_arithmetic_tells_apart():
    t = np.arange(-3.0, 33)[:, None] ** np.arange(1, 7)
    normal = np.array([4.4e24, 3.6e25, 2.5e26, 1.7e27, 1.1e28, 7.4e28])
    A, b = np.vstack([t - t.mean(0), normal, -normal]), np.append([1] * 36, [2.9e24 + 1, -2.9e24])
    assert status(A, b) == Status.NO_INTERIOR


@pytest.mark.slow
def test_many_constraints_of_each_hard_kind(dtype, rng):
    n, d = 5000, 5
    A, b = random_polytope(rng, n, d)
    ball, order = sphere(rng, n, d), np.argsort(A[:, 0])
    lone = np.column_stack([np.abs(A[:, 0]), A[:, 1:]])
    lone[n // 3] = [-1e-2, 0, 0, 0, 0]
    for rows, bounds in (
        (A[order], (b + 3 * A.sum(1))[order]),
        (ball, np.ones(n)),
        (ball, 1 + 1e-3 * b),
        (A[np.arange(n) // 100], b[np.arange(n) // 100]),
        (lone, b),
        (A, np.where(np.arange(n) < 10, b, np.inf)),
    ):
        result = jaxjohn.inscribed_ellipsoid(rows, bounds, jax.random.key(0))
        assert_inscribed(rows, bounds, result, slack=1e-3 if dtype is np.float32 else None)


@pytest.mark.slow
def test_an_early_stop_is_still_inside_and_its_gap_is_a_bound(rng):
    A, b = sphere(rng, 5000, 5), 1 + 1e-2 * rng.random(5000)
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        early = jaxjohn.inscribed_ellipsoid(A, b, method=jaxjohn.WorkingSet(max_steps=2))
    loose, best = (
        jaxjohn.inscribed_ellipsoid(A, b, jax.random.key(0), eps=eps) for eps in (0.1, 1e-10)
    )
    for result in (early, loose):
        assert_inside(A, b, result.ellipsoid)
        shortfall = best.ellipsoid.log_volume - result.ellipsoid.log_volume
        assert 1e-6 < shortfall <= 5 / 2 * np.log1p(result.gap) < 1


def test_an_eps_below_rounding_stalls(rng):
    A, b = padded(*random_polytope(rng, 60, 12))
    with pytest.warns(RuntimeWarning, match="STALLED"):
        result = jaxjohn.inscribed_ellipsoid(A, b, eps=1e-20)
    assert_inside(A, b, result.ellipsoid)
    assert result.gap < 1e-12


@pytest.mark.slow
def test_a_fixed_centre(rng):
    A, b = box(4)
    center = np.append([0.1, 0.5, 0.7, 0.999], [0.5] * 8)
    result = jaxjohn.inscribed_ellipsoid(*padded(A, b), center=center)
    assert_inscribed(*padded(A, b), result, centred=True)
    assert (result.ellipsoid.center == center).all()
    np.testing.assert_allclose(result.ellipsoid.factor, np.diag(0.5 - abs(center - 0.5)), atol=1e-6)
    # Around a fixed centre, an orthant holds a largest ellipsoid, and a slab does not.
    assert jaxjohn.inscribed_ellipsoid(*padded(A[4:], b[4:]), center=center).converged
    assert status(A[[0, 4]], b[[0, 4]], center=center) == Status.UNBOUNDED
    assert status(A, b, center=center + 0.001) == Status.NO_INTERIOR
    assert status(A, b, center=center * np.nan) == Status.NONFINITE


@given(st.integers(0, 2**32 - 1), st.integers(4, 60))
def test_affine_invariance_and_johns_inclusion(seed, n):
    rng = np.random.default_rng(seed)
    (A, b), shift = random_polytope(rng, n, 3), 100 * rng.standard_normal(3)
    matrix = rotation(rng, 3) * 10 ** rng.uniform(-2, 2, 3)
    center, shape = solved(A, b)
    image = A @ np.linalg.inv(matrix)
    moved, stretched = solved(image, b + image @ shift)
    assert_same_matrix(stretched, matrix @ shape @ matrix.T, 1e-3)
    error = np.linalg.solve(matrix, moved - shift) - center
    assert error @ np.linalg.solve(shape, error) < 1e-6
    # Enlarged by d about its centre, the ellipsoid holds the polytope.
    corners = HalfspaceIntersection(np.column_stack([A, -b]), np.zeros(3)).intersections - center
    assert (corners @ np.linalg.inv(shape) * corners).sum(1).max() <= 9 * (1 + 1e-4)


def outputs(A, b, center=None, eps=1e-12):
    result = jaxjohn.inscribed_ellipsoid(A, b, center=center, eps=eps)
    return flat((result.ellipsoid, result.weights))


@pytest.mark.parametrize("case", ["free", slow("fixed"), slow("many"), "loose float32"])
def test_derivatives(case, rng):
    n, d = (2000, 28) if case == "many" else (16, 3)
    problems = [random_polytope(rng, n, d) for _ in range(3)]
    if case == "fixed":
        problems = [(*problem, rng.random(3) / 10) for problem in problems]
    if case == "loose float32":
        assert_derivatives(lambda A, b: outputs(A, b, eps=0.01), problems, rng, 1e-2, outputs)
    else:
        assert_derivatives(outputs, problems, rng, 1e-5)


def test_only_facets_that_touch_have_weight_even_if_eps_is_met_early(rng, defaults):
    """Derivatives take those with weight for the support."""
    for A in rng.standard_normal((200, 200, 3), np.float32):
        result = jaxjohn.inscribed_ellipsoid(A, b := np.ones(200, np.float32))
        reach = np.linalg.norm(assert_inside(A, b, result.ellipsoid), axis=1)
        assert reach[np.asarray(result.weights) > 0].min() > 1 - 1e-3


def test_second_derivatives_and_a_box_with_repeated_rows(rng):
    (A, b), way, mix = random_polytope(rng, 16, 3), rng.standard_normal(16), rng.random(28)
    gradient = jax.grad(lambda b, A, mix: outputs(A, b) @ mix)
    both = jax.jit(lambda b, A, mix: jax.jvp(lambda b: gradient(b, A, mix), (b,), (way,)))
    assert_close(
        both(b, A, mix)[1], central_difference(lambda b: both(b, A, mix)[0], [b], [way]), 1e-5
    )
    # The first coordinate of the centre is half the sum of its bounds, each of them listed twice.
    A, b = padded(*(np.concatenate([x, x]) for x in box(3)), 16, 3)
    found = np.asarray(both(b, A, np.eye(28)[0])[0])
    np.testing.assert_allclose(found[:6] + found[6:12], [0.5, 0, 0, -0.5, 0, 0], atol=1e-6)
    assert not found[12:].any()


def test_a_batch_with_bad_members_and_its_gradient(rng):
    A, b = (np.array(x) for x in zip(*(random_polytope(rng, 16, 3) for _ in range(6)), strict=True))
    A[0, 0, 0], b[1], A[2, :, 0], b[3, 10:], A[3, 10:] = np.nan, -1, 0, np.inf, np.nan

    def volume(A, b):
        result = jaxjohn.inscribed_ellipsoid(A, b)
        return result.ellipsoid.log_volume, result

    with warnings.catch_warnings(action="error"):
        (dA, db), batch = jax.jit(jax.vmap(jax.grad(volume, (0, 1), has_aux=True)))(A, b)
    causes = [Status.NONFINITE, Status.NO_INTERIOR, Status.UNBOUNDED]
    assert batch.status.tolist() == causes + [Status.CONVERGED] * 3
    assert not dA[:3].any() and not db[:3].any() and not dA[3, 10:].any()
    for i in range(3, 6):
        result = member(batch, i)
        assert_inscribed(A[i], b[i], result)
        slack = b[i] - np.nan_to_num(A[i]) @ result.ellipsoid.center
        np.testing.assert_allclose(db[i], result.weights / slack, atol=1e-5)


@pytest.mark.cpu
def test_memory_is_linear_in_the_constraints():
    A, b = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((10**5, 20), (10**5,)))
    memory = jax.jit(jaxjohn.inscribed_ellipsoid).lower(A, b).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * memory.argument_size_in_bytes


@pytest.mark.slow
def test_exports_with_its_gradient():
    def loss(A, b):
        return jaxjohn.inscribed_ellipsoid(A, b).ellipsoid.center.sum()

    assert_exports(jax.vmap(jax.grad(loss)), (2, 1000, 7), (2, 1000))


@pytest.mark.parametrize(
    ("b", "options", "error", "text"),
    [
        ([1, 1, 1], {}, ValueError, r"b must have shape \(4,\)"),
        ([1, 1, 1, 1j], {}, TypeError, "b must hold real numbers"),
        ([1] * 4, {"center": [0]}, ValueError, r"center must have shape \(2,\)"),
        ([1] * 4, {"method": jaxjohn.FixedPoint()}, ValueError, "A free centre needs"),
    ],
)
def test_wrong_arguments(b, options, error, text):
    with pytest.raises(error, match=text):
        jaxjohn.inscribed_ellipsoid(box(2)[0], b, **options)


def test_an_interval_from_many_padded_rows(rng):
    A = rng.standard_normal((172, 1))
    result = jaxjohn.inscribed_ellipsoid(A, np.ones(172))
    np.testing.assert_allclose(np.ravel(result.ellipsoid.bounds), [1 / A.min(), 1 / A.max()], 1e-6)


@pytest.mark.parametrize("copies", [1, 20])
def test_one_thin_direction_costs_the_margin_of_one_axis(copies, rng):
    """As a scarce flux does, with the parallel rows that its chain of reactions gives."""
    turn, half = rotation(rng, D), np.append(np.ones(D - 1), 2e-10)
    A = np.r_[np.eye(D), np.eye(D)[[-1] * copies] * rng.uniform(1, 9, (copies, 1))]
    A, b = np.r_[A, -A] @ turn, np.tile(A @ half, 2)
    solution = jaxjohn.inscribed_ellipsoid(*padded(A, b))
    center, factor = map(np.asarray, jax.tree.leaves(solution.ellipsoid))
    assert solution.converged and (np.linalg.norm(A @ factor, axis=1) + A @ center <= b).all()
    assert -100e-6 < np.linalg.slogdet(turn @ factor / half[:, None])[1] < 0
