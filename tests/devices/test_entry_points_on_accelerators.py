"""Every entry point, by the branches of a GPU that has no CPU beside it. NumPy judges."""

import jax
import numpy as np
import pytest
import scipy.sparse
from pretending import pretend
from programs import assert_close, member
from reference import assert_certified, assert_encloses, assert_inscribed, gap, hard_inputs, scores

import jaxjohn
from benchmarks import accelerator_checks
from jaxjohn import Ellipsoid, Status, paper
from jaxjohn.paper import _lazy_updates

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("defaults")]
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X, WIDE = RNG.standard_normal((2500, 3)), RNG.standard_normal((3001, 32))


@pytest.fixture(autouse=True)
def _gpu_alone(monkeypatch):
    pretend(monkeypatch, "gpu", has_cpu=False)


@pytest.mark.parametrize("name", accelerator_checks.SUBJECTS)
def test_batches_and_their_gradients(name):
    error, slope = accelerator_checks.check(name, "vmap")
    assert error <= accelerator_checks.EPS and slope <= accelerator_checks.GRADIENT_ERROR


def test_flat_and_faulty_problems_in_a_batch():
    A = RNG.standard_normal((6, 50, 3), np.float32)
    A[1, :, 0], A[2, 7, 1] = A[1, :, 1], np.inf
    batch = jax.jit(jax.vmap(jaxjohn.solve))(A)
    assert_certified(A[0], member(batch, 0))
    assert_certified(A[1], member(batch, 1), rank=2)
    assert batch.status[2] == Status.NONFINITE


def test_wide_rows_with_a_progress_bar():
    assert_certified(WIDE, jaxjohn.solve(WIDE, progress=True))


def test_a_polytope_with_a_working_set():
    assert_inscribed(X, np.ones(2500), jaxjohn.inscribed_ellipsoid(X, np.ones(2500)))


def test_the_papers_methods_and_steps():
    for method in jaxjohn.FixedPoint(), jaxjohn.LazyUpdates(sample_size=600, reset_width=16):
        assert_certified(WIDE, jaxjohn.solve(WIDE, KEY, eps=0.3, method=method), eps=0.3)
    exact = scores(WIDE, np.ones(3001), 32)
    assert_close(paper.scores(WIDE, paper.whitener(WIDE, np.ones(3001))), exact, 1e-5)
    np.testing.assert_allclose(jaxjohn.approx_leverage_scores(WIDE, KEY), exact, rtol=0.5)


def test_problems_that_have_ended_add_no_lazy_blocks_to_a_batch(monkeypatch, rng):
    """So a lockstep batch takes no more blocks than its problems take one by one."""

    def counted(*args):
        jax.debug.callback(lambda: blocks.append(1))
        return estimate_gap(*args)

    def solve(A):
        return jaxjohn.solve(A, KEY, eps=0.02, method=noisy).steps

    noisy = jaxjohn.LazyUpdates(sketch_width=4, reset_width=3, sample_size=100, max_steps=40)
    batch = np.float32([A for A, _ in hard_inputs(rng, 2000, 12, np.float32)])
    estimate_gap, blocks, counts = _lazy_updates._estimate_gap, [], []
    monkeypatch.setattr(_lazy_updates, "_estimate_gap", counted)
    for run in jax.vmap(solve), lambda batch: jax.lax.map(solve, batch):
        blocks.clear()
        steps = np.asarray(jax.jit(run)(batch))
        jax.effects_barrier()
        counts.append(len(blocks))
    assert steps.max() > 5 * steps.min() and 0 < counts[0] <= counts[1]


def test_outliers_among_positions_from_a_gps():
    fixes = [52.5, 13.4] + 1e-5 * X[:, :2]
    fixes[:100] += 1e-3
    found, result = jaxjohn.robust_covariance(fixes), jaxjohn.robust_ellipsoid(fixes)
    assert found.outliers[:100].all() and not result.inliers[:100].any()
    assert_close(np.asarray(found.covariance), np.cov(fixes[100:].T), 0.05)
    assert result.ellipsoid.contains(fixes[np.asarray(result.inliers)]).all()


def test_runs_for_a_parabola():
    design = jaxjohn.exact_design(np.vander(np.linspace(-1, 1, 21), 3), 6, KEY)
    np.testing.assert_array_equal(design.counts, 2 * (np.arange(21) % 10 == 0))


def test_streams_and_sparse_rows():
    expected = jaxjohn.enclosing_ellipsoid(X)
    assert_encloses(X, expected)
    assert_close(jaxjohn.enclose_stream(X).ellipsoid.matrix, expected.ellipsoid.matrix, 1e-3)
    assert (X @ np.linalg.inv(jaxjohn.solve_stream(X).Q) * X).sum(1).max() <= 1 + 1e-4
    assert gap(X, jaxjohn.solve_sparse(scipy.sparse.csr_array(X)).weights, 3) <= 1e-3


def test_a_triangle_is_rounded_and_sampled():
    rounded = jaxjohn.round_polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 3], progress=True)
    np.testing.assert_allclose(rounded.shift, 1, atol=1e-3)
    np.testing.assert_allclose(jaxjohn.sample_polytope(rounded, KEY, 8000).points.mean(0), 1, 0.05)


def test_a_batch_of_ellipsoids():
    centers, factors = X[:8].astype("f"), X[:24].reshape(8, 3, 3).astype("f")
    batch, inverses = Ellipsoid(centers, factors), np.linalg.inv(factors.astype(float))
    assert_close(batch.volume, 4 * np.pi / 3 * abs(np.linalg.det(factors)), 1e-5)
    assert_close(batch.axes.lengths, np.linalg.svdvals(factors), 1e-5)
    expected = np.square(inverses @ centers[..., None]).sum((1, 2))
    assert_close(batch.squared_mahalanobis(np.zeros((8, 3), "f")), expected, 1e-4)


def test_a_batch_of_pairs():
    radii = np.linspace(0.5, 2, 8, dtype="f")
    balls = Ellipsoid(np.zeros((8, 3), "f"), radii[:, None, None] * np.eye(3, dtype="f"))
    unit = Ellipsoid(np.float32([0, 0, 0.1]), np.eye(3, dtype="f"))
    assert_close(balls.distance(unit.affine(np.eye(3), [0, 0, 3.9])), 3 - radii, 1e-5)
    assert_close(balls.outer_sum(unit).axes.lengths[:, 0], 1 + radii, 1e-5)
    assert_close(balls.outer_intersection(unit).axes.lengths[[0, -1], 0], np.array([0.5, 1]), 1e-4)
    np.testing.assert_array_equal(balls.contains(unit), radii > 1.1)
