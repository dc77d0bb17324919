"""NumPy's float64 under JAX's defaults: the right volume, or under a trace an honest status."""

import itertools
import re
import warnings

import jax
import numpy as np
import pytest
from reference import (
    assert_certified,
    assert_contained,
    assert_encloses,
    assert_inscribed,
    design_values,
    hard_inputs,
    leverage,
    rotation,
)
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

import jaxjohn
from jaxjohn import Ellipsoid, Status

KEY = jax.random.key(0)
pytestmark = [pytest.mark.usefixtures("defaults"), pytest.mark.full]


def corners(low, sides):
    return low + np.array(list(itertools.product([0.0, 1.0], repeat=len(sides)))) * sides


def box(low, sides):
    d = len(low)
    return np.vstack([np.eye(d), -np.eye(d)]), np.concatenate(
        [np.add(low, sides), np.negative(low)]
    )


def log_det(result):
    return np.linalg.slogdet(np.asarray(result.ellipsoid.factor, float))[1]


def is_float32(result):
    leaves = jax.tree.leaves(result)
    return all(isinstance(x, jax.Array) and x.dtype.itemsize == 4 for x in leaves)


BOXES = {
    "UTM plot": ([5e5, 5e6], [40, 20]),
    "UTM square": ([5e5, 5e6], [1, 1]),
    "degrees": ([47.6, -122.3], [1e-4, 2e-4]),
    "Unix times": ([1.7e9, 0], [200, 3]),
    "Earth-centred slab": ([4.3e6, 1.1e6, 4.5e6], [300, 100, 1]),
}


@pytest.mark.parametrize("name", BOXES)
def test_a_distant_box_has_its_known_ellipsoids(name):
    low, sides = BOXES[name]
    points, inner = corners(low, sides), np.log(np.divide(sides, 2)).sum()
    around, inside = (
        jaxjohn.enclosing_ellipsoid(points),
        jaxjohn.inscribed_ellipsoid(*box(low, sides)),
    )
    assert_encloses(points, around)
    assert_inscribed(*box(low, sides), inside)
    assert log_det(around) == pytest.approx(inner + len(low) / 2 * np.log(len(low)), abs=1e-3)
    assert log_det(inside) == pytest.approx(inner, abs=1e-3)


@pytest.mark.parametrize("name", BOXES)
def test_under_jit_a_distant_box_is_never_called_converged(name):
    around = jax.jit(jaxjohn.enclosing_ellipsoid)(corners(*BOXES[name]))
    inside = jax.jit(jaxjohn.inscribed_ellipsoid)(*box(*BOXES[name]))
    assert around.status == Status.STALLED and around.gap > 1e-2
    assert inside.status in (Status.STALLED, Status.NO_INTERIOR)
    with pytest.raises(RuntimeError, match=r'jax.config.update\("jax_enable_x64", True\)'):
        around.raise_for_status()


def test_a_margin_that_compounds_over_many_axes():
    A, b = box(np.full(51, 30000), np.ones(51))
    assert log_det(jaxjohn.inscribed_ellipsoid(A, b)) == pytest.approx(51 * np.log(0.5), abs=1e-3)
    traced = jax.jit(jaxjohn.inscribed_ellipsoid)(A, b)
    assert traced.status == Status.STALLED
    assert 0.1 < 51 * np.log(0.5) - log_det(traced) <= 51 / 2 * np.log1p(traced.gap) + 1e-3


@pytest.mark.slow
def test_one_point_just_above_a_distant_plane_is_not_lost_in_silence(rng):
    points = np.column_stack([rng.uniform(0, 100, (3000, 2)), np.full(3000, 4.5e6)])
    points[1234, 2] += 1
    assert jaxjohn.enclosing_ellipsoid(points).rank == 3
    assert not jax.jit(jaxjohn.enclosing_ellipsoid)(points).converged


def test_a_quadratic_in_calendar_years():
    result = jaxjohn.optimal_design(np.vander(np.arange(2000, 2021), 3))
    np.testing.assert_allclose(result.weights[::10], 1 / 3, atol=1e-4)
    assert result.converged and result.information.dtype == np.float64


@pytest.mark.slow
def test_earlier_runs_in_natural_units_leave_the_efficiency_true(rng):
    def model(*levels):
        a, b = np.array(list(itertools.product(*levels))).T
        return np.column_stack([a**0, a, b, a * a, b * b, a * b])

    coded, natural = model([-1, 0, 1], [-1, 0, 1]), model([308, 310, 312], [1000, 1013, 1026])
    done = rng.choice(9, 4, replace=False)
    every = np.array(
        [np.bincount(x, minlength=9) for x in itertools.combinations_with_replacement(range(9), 5)]
    )

    def plan(F, prior):
        return jaxjohn.exact_design(F, 5, KEY, prior=prior)

    def share(result):
        values = design_values(coded, [result.counts, *every], "D", coded[done].T @ coded[done])
        return values[0] / values.max()

    plain, traced = (f(natural, natural[done].T @ natural[done]) for f in (plan, jax.jit(plan)))
    assert plain.converged and 0.9 < plain.efficiency <= share(plain)
    assert not traced.converged and traced.efficiency <= share(traced)


@pytest.mark.slow
def test_each_hard_kind_of_rows_in_memory_and_streamed(rng):
    for A, rank in hard_inputs(rng, 3000, 5, np.float64):
        solution, streamed = jaxjohn.solve(A), jaxjohn.solve_stream([A[:1000], A[1000:]])
        assert_certified(A, solution, rank=rank)
        assert streamed.converged and streamed.rank == rank
        assert_contained(A, streamed)


def test_a_source_runs_under_the_callers_own_setting():
    settings = []

    def source():
        for _ in range(2):
            settings.append(jax.config.jax_enable_x64)
            yield np.eye(5)

    assert is_float32(jaxjohn.solve_stream(source)) and settings == [False, False]


@pytest.mark.slow
def test_weights_and_scores_of_large_integers(rng):
    local = np.column_stack([np.ones(50, int), rng.integers(0, 100, (50, 2))])
    A = local + np.array([0, 1_700_000_000, 0])
    scores, weights = jaxjohn.leverage_scores(A), jaxjohn.lewis_weights(A, 3)
    assert is_float32((scores, weights))
    np.testing.assert_allclose(scores, leverage(local), rtol=1e-5)
    np.testing.assert_allclose(weights, jaxjohn.lewis_weights(local, 3), rtol=1e-3)
    whitener = jaxjohn.paper.whitener(A, np.ones(50))
    np.testing.assert_allclose(jaxjohn.paper.scores(A, whitener), leverage(local), rtol=1e-5)


def test_ordinary_input_gives_float32_and_a_tight_eps_does_not(rng):
    X = rng.standard_normal((60, 3)) + 2
    results = [jaxjohn.solve(X), jaxjohn.enclosing_ellipsoid(X.tolist()), jaxjohn.optimal_design(X)]
    assert is_float32([*results, jaxjohn.inscribed_ellipsoid(X - 2, np.ones(60))])
    tight = jaxjohn.solve(X, eps=1e-10)
    assert isinstance(tight.weights, np.ndarray)
    assert_certified(X, tight, eps=1e-10)


@pytest.mark.parametrize("name", ["wine", "cancer", "digits", "features"])
@pytest.mark.slow
def test_ordinary_data_converges_in_float32_and_keeps_it(name, rng):
    X = {"wine": load_wine, "cancer": load_breast_cancer}.get(name, load_digits)().data
    if name == "features":
        hidden = np.maximum(X @ rng.standard_normal((64, 256)), 0)
        X = np.asarray(jax.nn.standardize(hidden @ rng.standard_normal((256, 128)), 0), float)
    plain, traced = jaxjohn.enclosing_ellipsoid(X), jax.jit(jaxjohn.enclosing_ellipsoid)(X)
    assert is_float32(plain) and traced.converged and traced.ellipsoid.contains(X).all()
    assert_encloses(X, plain, rank=61 if name == "digits" else None, slack=2e-4)


def test_an_ellipsoid_in_float64_answers_in_float64(rng):
    center, factor = np.array([5e5, 5e6]), rotation(rng, 2) * [0.2, 0.1]
    far, edge = Ellipsoid(center, factor), factor[:, 1]
    assert far.contains([center + 0.999 * edge, center + 1.001 * edge]).tolist() == [True, False]
    assert far.volume == pytest.approx(0.02 * np.pi, rel=1e-12)
    assert far.support([0, 1]) - 5e6 == pytest.approx(np.linalg.norm(factor[1]), rel=1e-7)
    assert far.contains(far.sample(KEY, 100)).all() and far.axes.lengths.dtype == np.float64
    with pytest.warns(RuntimeWarning, match="needs float64"):
        jax.jit(far.contains)(center)
    near = far.affine(np.eye(2), -center)
    assert is_float32(near) and not near.center.any()
    np.testing.assert_array_equal(near.affine(np.eye(2), center + 0.01).center, center + 0.01)


def test_a_flat_ellipsoid_in_float32_stays_so_when_it_is_mapped(rng):
    segment, matrix = Ellipsoid([1, 0, 0], np.ones((3, 3))), rng.standard_normal((2, 3))
    image = segment.affine(matrix)
    assert is_float32((segment, image)) and image.contains(segment.sample(KEY, 20) @ matrix.T).all()


@pytest.mark.parametrize("on_device", [False, True])
def test_small_arrays_keep_their_digits_next_to_float32_rows(on_device):
    center, points = np.array([5e6 + 0.1, 0.0]), np.float32(corners([5e6, 0], [4, 4]))
    with jax.enable_x64(on_device):
        given = jax.device_put(center) if on_device else center
        result = jaxjohn.enclosing_ellipsoid(points, center=given)
        moved = Ellipsoid(*np.float32([[0, 0]]), np.eye(2, dtype="f")).affine(np.eye(2), given)
    assert result.converged and (result.ellipsoid.center == center).all()
    assert (moved.center == center).all()


def test_the_advice_for_missing_values_fits_the_function(rng):
    points = rng.standard_normal((30, 2)) + 40
    points[7] = np.nan
    with warnings.catch_warnings(record=True, action="always") as caught:
        jaxjohn.enclosing_ellipsoid(points)
        jaxjohn.inscribed_ellipsoid(points, np.ones(30))
    cloud, polytope = (str(warning.message) for warning in caught)
    assert "zero" not in cloud + polytope and "np.inf" in polytope
    advised = eval(f"jaxjohn.enclosing_ellipsoid(points, {cloud.split('`')[1]})")
    clean = jaxjohn.enclosing_ellipsoid(np.delete(points, 7, 0))
    assert advised.ellipsoid.volume == pytest.approx(float(clean.ellipsoid.volume), rel=1e-3)
    with pytest.raises(ValueError, match="mask="):
        jaxjohn.enclosing_ellipsoid(np.ma.masked_invalid(points))


@pytest.mark.slow
@pytest.mark.parametrize("thickness", [1e-5, 3e-7, 1e-7, 3e-8])
def test_a_loose_eps_does_not_let_rounding_to_float32_spoil_a_thin_ellipsoid(thickness, rng):
    A = rng.standard_normal((100, 3)) * [1, 1, thickness] @ rotation(rng, 3)
    symmetric = jaxjohn.solve(A, eps=0.5).inscribed
    for found in symmetric, jaxjohn.inscribed_ellipsoid(A, np.ones(100), eps=0.5).ellipsoid:
        center, factor = np.float64(found.center), np.float64(found.factor)
        assert 0.98 < (A @ center + np.linalg.norm(A @ factor, axis=1)).max() <= 1


@pytest.mark.slow
def test_float32_that_stalls_is_finished_in_float64():
    """These boxes are exact in float32, and so far away that it cannot hold their ellipsoids."""
    low, sides = np.array([30000, -20000, 50000]), np.array([1, 2, 1])
    points, (A, b) = np.float32(corners(low, sides)), map(np.float32, box(low, sides))
    inner = np.log(sides / 2).sum()
    streamed = jaxjohn.enclose_stream(lambda: iter(np.split(points, 2)))
    for result in jaxjohn.enclosing_ellipsoid(points), streamed:
        assert result.converged and result.ellipsoid.contains(points).all()
        assert log_det(result) == pytest.approx(inner + 1.5 * np.log(3), abs=1e-3)
    assert streamed.passes == 2 * jaxjohn.enclose_stream(np.float64(points)).passes
    assert log_det(jaxjohn.inscribed_ellipsoid(A, b)) == pytest.approx(inner, abs=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_warning_advises_what_the_input_has_or_the_call_could_do(dtype, rng):
    A, b = box([0, 0, 0], [1, 0, 1])
    for call in (
        lambda: jaxjohn.enclosing_ellipsoid(rng.standard_normal((8, 3)).astype(dtype), eps=1e-20),
        lambda: jaxjohn.inscribed_ellipsoid(A.astype(dtype), b.astype(dtype)),
    ):
        with pytest.warns(RuntimeWarning, match="STALLED|NO_INTERIOR") as caught:
            call()
        assert not re.search("float64|x64", str(caught[0].message))
