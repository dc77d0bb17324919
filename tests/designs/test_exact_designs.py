"""`exact_design`, against exhaustive search and orthogonal arrays."""

import itertools

import jax
import numpy as np
import pytest
from programs import assert_exports, slow
from reference import design_values, grid, quadratic_model

import jaxjohn
from jaxjohn import Status

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("criterion", "shape", "repeats", "informed"),
    [
        ("D", (12, 4), True, False),
        slow("A", (12, 4), False, True),
        slow("I", (9, 2, 6), True, False),
    ],
)
def test_equals_exhaustive_search(criterion, shape, repeats, informed, rng):
    n, d, runs = shape[0], shape[-1], 5
    choose = itertools.combinations_with_replacement if repeats else itertools.combinations
    every = np.array([np.bincount(picked, minlength=n) for picked in choose(range(n), runs)])
    for _ in range(20):
        F, earlier = rng.standard_normal(shape), rng.standard_normal((2, d))
        prior = earlier.T @ earlier * informed
        options = {"prior": prior} if informed else {}
        result = jaxjohn.exact_design(F, runs, KEY, criterion=criterion, repeats=repeats, **options)
        counts = np.asarray(result.counts)
        assert result.converged and (every == counts).all(1).any()
        found = design_values(F, counts, criterion, prior)
        assert found == pytest.approx(design_values(F, every, criterion, prior).max(), rel=1e-9)
        rows = np.repeat(F, counts, 0).reshape(-1, d)
        np.testing.assert_allclose(result.information, rows.T @ rows + prior, atol=1e-12)
    options = {"prior": prior / runs, "max_weight": 1 / runs} if informed else {}
    ideal = runs * np.asarray(jaxjohn.optimal_design(F, criterion=criterion, **options).weights)
    assert result.efficiency == pytest.approx(
        found / design_values(F, ideal, criterion, prior), abs=2e-6
    )


@pytest.mark.parametrize("runs", [8, 12])
@pytest.mark.slow
def test_finds_saturated_orthogonal_designs(runs):
    F = np.column_stack([np.ones(2 ** (runs - 1)), grid(2, runs - 1)])
    with jax.enable_x64(runs == 12):
        for seed in range(5):
            result = jaxjohn.exact_design(F, runs, jax.random.key(seed))
            table = np.repeat(F, result.counts, 0)
            assert (table.T @ table == runs * np.eye(runs)).all() and result.efficiency > 0.999


@pytest.mark.slow
def test_a_batch_with_many_runs_and_bad_members():
    F = np.array([quadratic_model(grid(71, 2))] * 3)
    F[0, 0, 0], F[1, :, 0] = np.nan, 0
    batch = jax.jit(jax.vmap(lambda F: jaxjohn.exact_design(F, 1001, KEY, starts=8)))(F)
    assert batch.status.tolist() == [Status.NONFINITE, Status.SINGULAR, Status.CONVERGED]
    assert batch.counts.sum(1).tolist() == [0, 0, 1001]
    assert batch.efficiency[2] > 0.9999 and (batch.counts[2] > 0).sum() == 9


def test_blocks_that_are_too_poor_for_the_runs():
    F = np.zeros((9, 2, 6))
    F[:6, 0] = np.eye(6)
    with pytest.warns(RuntimeWarning, match="SINGULAR"):
        assert jaxjohn.exact_design(F, 5, KEY, criterion="I").efficiency == 0


@pytest.mark.slow
def test_exports():
    key = jax.ShapeDtypeStruct((), KEY.dtype)
    assert_exports(lambda F, key: jaxjohn.exact_design(F, 9, key, criterion="A"), (99, 2, 4), key)


@pytest.mark.parametrize(
    ("runs", "options", "error", "text"),
    [
        (2, {}, ValueError, "Too few runs: 3 parameters need at least 3"),
        (1, {"prior": np.diag([1, 0, 0])}, ValueError, "at least 2"),
        (1, {"earlier": np.ones((5, 3))}, ValueError, "at least 2"),
        (1, {"prior": np.outer(*[np.float32([0.1, 0.7, 1.3])] * 2)}, ValueError, "at least 2"),
        (3, {"earlier": np.ones(3)}, ValueError, "earlier must have shape"),
        (4, {"repeats": False}, ValueError, "at most the 3 candidates"),
        (3.0, {}, TypeError, "runs must be an integer"),
        (3, {"key": None}, ValueError, "needs a PRNG key"),
    ],
)
def test_wrong_arguments(runs, options, error, text):
    with pytest.raises(error, match=text):
        jaxjohn.exact_design(np.eye(3), runs, **{"key": KEY, **options})


@pytest.mark.slow
def test_a_saturated_design_reaches_the_best_known(defaults):
    F = quadratic_model(grid(3, 5))
    X = np.repeat(F, jaxjohn.exact_design(F, 21, KEY, criterion="I").counts, 0)
    assert np.trace(np.linalg.solve(X.T @ X, F.T @ F / len(F))) < 1.263108


@pytest.mark.slow
def test_the_best_candidates_may_lie_outside_the_pool(defaults, monkeypatch):
    """All 512 tie, so the pool is a small random part of them."""
    monkeypatch.setattr("jaxjohn._designs.search._POOL", 16)
    F = np.column_stack([np.ones(512), grid(2, 9)])
    X = np.repeat(F, jaxjohn.exact_design(F, 10, KEY).counts, 0)
    assert abs(np.linalg.det(X)) == pytest.approx(73728)


@pytest.mark.slow
@pytest.mark.optimised
def test_earlier_runs_count_and_keep_their_digits(defaults, rng):
    """In natural units the squares of these regressors would lose the model."""
    settings, done = grid(3, 3), rng.choice(27, 6, replace=False)
    coded, natural = quadratic_model(settings), quadratic_model(settings / 4 + [310, 7.4, 1013])
    plans = [jaxjohn.exact_design(F, 7, KEY, earlier=F[done]) for F in (coded, natural)]
    tables = [np.r_[coded[done], np.repeat(coded, plan.counts, 0)] for plan in plans]
    first, second = (np.linalg.slogdet(X.T @ X)[1] for X in tables)
    assert len(tables[0]) == 13 and first == pytest.approx(second, abs=1e-6)
    np.testing.assert_allclose(plans[0].information, tables[0].T @ tables[0], atol=1e-5)
    known = coded[done].T @ coded[done]
    best = 7 * np.asarray(jaxjohn.optimal_design(coded, prior=known / 7).information, float)
    true = np.exp((first - np.linalg.slogdet(best)[1]) / 10)
    assert all(true - 1e-3 < plan.efficiency <= true + 1e-6 for plan in plans)
