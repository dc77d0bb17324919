"""`FixedPoint` and `LazyUpdates` through `solve`, and the default method on wide rows."""

import chex
import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from programs import assert_exports, own_programs, recorded_calls, slow_in_float64
from reference import assert_certified, assert_contained, gap, hard_inputs, iterate
from sklearn.datasets import load_digits, load_sample_image

import jaxjohn
from jaxjohn import FixedPoint, LazyUpdates, Status
from jaxjohn._working_set import method as default_method
from jaxjohn.paper import _lazy_rounds, _lazy_updates, _sketches

N, D, KEY = 2000, 12, jax.random.key(0)
# Sizes this small make the noise matter, so the sketches have to widen.
NOISY = LazyUpdates(sketch_width=4, reset_width=3, sample_size=100, block_length=3)
METHODS = {"exact": FixedPoint(), "sketched": FixedPoint(sketch_width=3), "lazy": NOISY}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def log_det(A, weights):
    scaled = A / np.abs(A).max(0) * np.sqrt(np.asarray(weights, float))[:, None]
    return 2 * np.log(np.linalg.svd(scaled, compute_uv=False)).sum()


@slow_in_float64
def test_hard_inputs_under_jit_and_vmap(method, rng, precision):
    inputs, ranks = zip(*hard_inputs(rng, N, D, precision), strict=True)
    batch = np.array([*inputs, inputs[0] * np.nan])
    run = jax.jit(jax.vmap(lambda A, key: jaxjohn.solve(A, key, eps=0.02, method=method)))
    solutions = run(batch, jax.random.split(KEY, len(batch)))
    assert solutions.status[-1] == Status.NONFINITE
    for index, (A, rank) in enumerate(zip(inputs, ranks, strict=True)):
        solution = jax.tree.map(lambda x, index=index: x[index], solutions)
        assert_certified(A, solution, rank=rank, eps=0.02)
        assert not np.asarray(solution.weights)[~A.any(1)].any()
        if rank == D:
            shortfall = log_det(A, jaxjohn.solve(A).weights) - log_det(A, solution.weights)
            assert -1e-2 <= shortfall <= D * np.log1p(solution.gap) + 1e-3


@pytest.mark.slow
def test_exact_iterations_on_real_data():
    A = load_digits().data.astype(np.float32)
    solution = jaxjohn.solve(A, KEY, method=FixedPoint())
    assert_certified(A, solution, rank=61, eps=1e-2)
    assert solution.gap > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("photograph", ["china.jpg", "flower.jpg"])
def test_lazy_rounds_on_real_data(photograph, defaults, monkeypatch):
    """On patches of 4 x 4 pixels, most iterations read a sample and not all 67,000 rows."""

    def counted(log_scores, key, size):
        jax.debug.callback(lambda: samples.append(size))
        return _sketches.priority_sample(log_scores, key, size)

    photo = load_sample_image(photograph).astype(np.float32) / 255
    A, samples = sliding_window_view(photo, (4, 4, 3))[::2, ::2].reshape(-1, 48), []
    own_programs(monkeypatch)
    for module in _lazy_rounds, _lazy_updates:
        monkeypatch.setattr(module, "priority_sample", counted)
    solution = jaxjohn.solve(A, KEY, eps=0.1, method=LazyUpdates())
    assert_certified(A, solution, eps=0.1)
    jax.effects_barrier()
    exact = jaxjohn.solve(A, eps=0.1, method=FixedPoint())
    assert len(set(samples)) == 2, "rounds and estimates of the gap draw samples of two sizes"
    assert max(samples) < len(A) / 40 and len(samples) > 2 * solution.steps
    assert solution.steps < exact.steps / 2


def test_few_rows_get_exact_iterations_unless_a_size_is_given(rng):
    A = rng.standard_normal((N, D))
    exact = jaxjohn.solve(A, KEY, method=FixedPoint())
    chex.assert_trees_all_equal(jaxjohn.solve(A, KEY, method=LazyUpdates()), exact)
    assert (jaxjohn.solve(A, KEY, method=NOISY).weights != exact.weights).any()


def test_the_guarantee_and_the_step_count(method, rng):
    """`{x' Q x <= 1 / (1 + eps)}` lies in the polytope, so `Q` is near the best in volume too.

    The other inclusion, in `{x' Q x <= d}`, holds for any weights that sum to d.
    """
    A = rng.standard_t(5, (N, D))
    best = log_det(A, jaxjohn.solve(A).weights)
    for eps in (0.5, 0.1, 0.02, 0.004):
        solution = jaxjohn.solve(A, KEY, eps=eps, method=method)
        assert_certified(A, solution, eps=eps)
        assert solution.steps <= np.log(N / D) / eps
        # The ellipsoid reaches `sqrt(a' Q^-1 a)` along the normal `a` of a pair of faces.
        assert (A @ np.linalg.inv(solution.Q) * A).sum(1).max() <= 1 + eps
        assert best - log_det(A, solution.weights) <= D * np.log1p(eps)


@pytest.mark.cpu
def test_the_same_key_gives_the_same_bits(method, rng):
    A = rng.standard_normal((N, D))
    first, again, other = (jaxjohn.solve(A, jax.random.key(s), method=method) for s in (0, 0, 1))
    chex.assert_trees_all_equal(first, again)
    assert (first.weights != other.weights).any() == (method != FixedPoint())


def test_exact_steps_are_the_textbook_iteration(rng):
    A = rng.standard_normal((100, 4))
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        solution = jaxjohn.solve(A, eps=1e-9, method=FixedPoint(max_steps=6))
    path = iterate(A, np.ones(100), 6)
    np.testing.assert_allclose(solution.weights, min(path, key=lambda w: gap(A, w, 4)), rtol=1e-9)
    assert_contained(A, solution)


def test_the_average_takes_over_if_the_last_iterate_is_poor(rng, monkeypatch):
    """Here every block ends on the starting weights, so only the average can converge."""

    def overshoot(self, block):
        logs = np.pad(np.log(good), (0, len(block.rows) - 101), constant_values=-np.inf)
        return jax.numpy.stack([*[logs] * 30, np.where(logs > -np.inf, 0, logs)])

    A = rng.standard_normal((101, 4))
    good = iterate(A, np.ones(101), 300)[-1] + 1e-300
    own_programs(monkeypatch)
    monkeypatch.setattr(FixedPoint, "_block", overshoot)
    solution = jaxjohn.solve(A, KEY, eps=0.1, method=FixedPoint(sketch_width=4, max_steps=3))
    assert_certified(A, solution, eps=0.1)


@pytest.mark.slow
def test_warm_starts_can_revive_rows_without_weight(rng):
    A = rng.standard_normal((N, D))
    best = jaxjohn.solve(A).weights
    assert jaxjohn.solve(A, KEY, method=NOISY, initial_weights=best).steps == 0
    for weights in (best == 0, np.eye(1, N)[0], np.zeros(N)):
        assert_certified(A, jaxjohn.solve(A, KEY, method=NOISY, initial_weights=weights), eps=1e-2)


def test_padding_has_no_weight_even_if_the_start_is_good_enough(rng):
    A = rng.standard_normal((N, D)) * (np.arange(N) % 5 > 0)[:, None]
    for method in (None, FixedPoint()):
        assert not jaxjohn.solve(A, KEY, eps=100, method=method).weights[::5].any()


@pytest.mark.parametrize("method", [LazyUpdates(), FixedPoint(sketch_width=2)])
def test_randomness_needs_a_key(method):
    with pytest.raises(ValueError, match="needs a PRNG key"):
        jaxjohn.solve(np.eye(3), method=method)


def test_bad_options():
    with pytest.raises(ValueError, match="sample_size"):
        LazyUpdates(sample_size=0)
    with pytest.raises(TypeError, match="block_length"):
        FixedPoint(block_length=None)


@pytest.mark.slow
def test_exports_to_accelerators_at_full_precision(method):
    assert_exports(jax.vmap(lambda A: jaxjohn.solve(A, KEY, method=method)), (2, N, D))


@pytest.mark.slow
def test_the_default_methods_route_for_wide_rows(rng, monkeypatch):
    monkeypatch.setattr(jaxjohn._working_set.route, "_LARGEST_WHOLE_POOL", 0)
    own_programs(monkeypatch)
    without_a_pool = recorded_calls(monkeypatch, default_method, "_one_round")
    for A, rank in hard_inputs(rng, 3001, 30, np.float64):
        assert_certified(A, jaxjohn.solve(A, KEY), rank=rank)
    assert without_a_pool


@pytest.mark.slow
def test_the_default_method_on_hundreds_of_columns(rng):
    A = rng.standard_normal((17_000, 256)).astype(np.float32)
    solution = jaxjohn.solve(A, KEY)
    assert solution.converged
    assert gap(A, solution.weights, 256) <= 1e-4


def test_lazy_rounds_spend_one_certificate_where_a_sample_is_a_good_guide(rng):
    A = (rng.standard_normal((8000, 48)) / rng.uniform(0.1, 1, (8000, 1))).astype(np.float32)
    solution = jaxjohn.solve(A, KEY, eps=0.3, method=LazyUpdates())
    assert_certified(A, solution, eps=0.3)
    assert solution.steps <= 2
