"""Trials of 24 to 512 columns, most on a model's features. A wrong answer fails an assertion."""

from typing import Any

import jax
import numpy as np
import stress_inputs as inputs
from stress_settings import Setting
from stress_trials import (
    ALGORITHM_2,
    ALGORITHM_2_GAP,
    Trial,
    cloud_loss,
    features,
    inscribed,
    reference,
    rounding,
    sampling,
    soft_options,
    softness,
)

import jaxjohn


class Problem:
    """Rows of a random kind in the setting's dtype, and what is true of them."""

    def __init__(
        self, rng: np.random.Generator, n: int, d: int, setting: Setting, lifted: bool = False
    ) -> None:
        kind = str(rng.choice(list(features.KINDS)))
        found = features.features(kind, rng.integers(2**31), n, d, setting.dtype)
        self.X, (self.basis, self.condition) = found.values, found.span(lifted)
        self.well_posed = setting.affords(self.condition)
        self.kind = f"{kind} of rank {self.basis.shape[1]} and condition {self.condition:.0e}"

    def judged(self, result: Any, setting: Setting) -> Trial:
        if np.isfinite(result.gap):
            basis = self.basis if self.well_posed else None
            features.assert_right(self.X, result, basis, setting.eps)
        return self.trial(result.converged)

    def trial(self, converged: Any) -> Trial:
        return Trial(self.kind, self.well_posed, bool(converged))

    def slack(self, setting: Setting) -> float:
        return setting.eps + 64 * np.finfo(setting.dtype).eps * self.condition


def solve(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting)
    return problem.judged(setting.call(jaxjohn.solve)(problem.X, inputs.key(rng)), setting)


def paper(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting)
    method = jaxjohn.LazyUpdates(sample_size=25 * d) if n % 2 else jaxjohn.FixedPoint()
    solution = setting.call(jaxjohn.solve, method=method, eps=0.1)(problem.X, inputs.key(rng))
    return problem.judged(solution, setting._replace(eps=0.1))


def enclosing(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting, lifted=True)
    result = setting.call(jaxjohn.enclosing_ellipsoid)(problem.X, inputs.key(rng))
    return problem.judged(result, setting)


def soft(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """The number of rows chooses the options."""
    problem = Problem(rng, n, d, setting, lifted=True)
    options, rank = soft_options(rng, np.float64(problem.X), n % 3), problem.basis.shape[1] - 1
    result = setting.call(jaxjohn.enclosing_ellipsoid)(problem.X, **options)
    if "min_radius" in options:
        size = np.linalg.norm(np.float64(problem.X), axis=1).max()
        problem.well_posed, rank = setting.affords(10 * size / options["min_radius"]), d
    if result.converged and problem.well_posed:
        assert result.rank == rank, "wrong rank"
        softness.assert_soft(problem.X, result, **options, eps=setting.eps)
    elif np.isfinite(result.gap):
        softness.assert_promises(problem.X, result, **options)
    return Trial(f"{problem.kind} {options}", problem.well_posed, bool(result.converged))


def robust(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """Both functions, with up to a tenth of the rows moved 1,000 times as far from the mean."""
    problem = Problem(rng, n, d, setting, lifted=True)
    # Units that seldom fire are ties, and naming them is the right answer.
    problem.well_posed &= not problem.kind.startswith("relu")
    X, moved = problem.X, rng.random(n) < rng.choice([0, 0.1]) * rng.random()
    X[moved] += 1000 * (X[moved] - X.mean(0))
    result, rule = (
        setting.call(f)(X) for f in (jaxjohn.robust_ellipsoid, jaxjohn.robust_covariance)
    )
    assert np.array_equal(result.outliers, rule.outliers), "the two flag different points"
    if rule.converged and problem.well_posed:
        flags = np.asarray(rule.outliers)
        assert np.array_equal(flags, ~rule.ellipsoid.contains(X)), "wrong flags"
        assert flags[moved].all(), "an outlier was missed"
        assert rule.rank + 1 == problem.basis.shape[1], "wrong rank"
    if np.isfinite(result.gap):
        u = features.coordinates(result.ellipsoid, X[np.asarray(result.inliers)])
        if result.converged:
            assert cloud_loss(u) <= setting.promise(result, d, int(result.rank)), "wrong volume"
    return problem.trial(result.converged)


def stream(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting)
    return problem.judged(jaxjohn.solve_stream(np.array_split(problem.X, 5)), setting)


def streamed_cloud(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting, lifted=True)
    return problem.judged(jaxjohn.enclose_stream(np.array_split(problem.X, 5)), setting)


def leverage(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting)
    scores = np.asarray(setting.call(jaxjohn.leverage_scores)(problem.X))
    if (found := np.isfinite(scores).all()) and problem.well_posed:
        exact = np.square(problem.basis).sum(1)
        assert abs(scores.sum(dtype=float) - exact.sum()) < 0.5, "wrong rank"
        assert np.allclose(scores, exact, 0, problem.slack(setting)), "wrong scores"
    return problem.trial(found)


def sketched_leverage(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """The scores may miss with a probability of 1e-3, so they get twice their `eps`."""
    problem = Problem(rng, n, d, setting)
    call = setting.call(jaxjohn.approx_leverage_scores, eps=0.4)
    scores = np.asarray(call(problem.X, inputs.key(rng)))
    if (found := np.isfinite(scores).all()) and problem.well_posed:
        exact = np.square(problem.basis).sum(1)
        assert np.allclose(scores, exact, 0.8, problem.slack(setting)), "wrong scores"
    return problem.trial(found)


def algorithm_2(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting)
    call = setting.call(jaxjohn.paper.john_ellipsoid, **ALGORITHM_2)
    weights = np.asarray(call(problem.X, inputs.key(rng)), float)
    if (found := np.isfinite(weights).all()) and problem.well_posed:
        assert abs(weights.sum() - problem.basis.shape[1]) < 0.5, "wrong rank"
        assert features.gap(problem.basis, weights) < ALGORITHM_2_GAP, "wrong gap"
    return problem.trial(found)


def lewis(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem = Problem(rng, n, d, setting)
    weights = np.asarray(setting.call(jaxjohn.lewis_weights, p=1)(problem.X))
    if (found := np.isfinite(weights).all()) and problem.well_posed:
        error = reference.lewis_error(problem.basis, weights, 1)
        assert error <= setting.eps + problem.slack(setting), "wrong weights"
    return problem.trial(found)


def design(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """The number of rows chooses the criterion."""
    problem, criterion = Problem(rng, n, d, setting), "DAI"[n % 3]
    result = setting.call(jaxjohn.optimal_design, criterion=criterion)(problem.X)
    singular = result.status == jaxjohn.Status.SINGULAR
    if problem.well_posed:
        assert result.rank == problem.basis.shape[1] and singular == (result.rank < d), "wrong rank"
    if problem.well_posed and result.converged:
        # Only A depends on the basis. Its check has squares, which one common unit keeps in range.
        F = (
            np.float64(problem.X) / abs(problem.X).max(0).min()
            if criterion == "A"
            else problem.basis
        )
        found = reference.efficiency_bound(F, result.weights, criterion)
        assert found >= 1 - setting.eps - 4e-16 * problem.condition, "wrong gap"
    return problem.trial(result.converged or singular)


def exact(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    problem, runs = Problem(rng, n, d, setting), d + 6
    plan = setting.call(jaxjohn.exact_design, runs=runs, starts=4)
    result = plan(problem.X, key=inputs.key(rng))
    singular = result.status == jaxjohn.Status.SINGULAR
    if problem.well_posed:
        assert result.rank == problem.basis.shape[1] and singular == (result.rank < d), "wrong rank"
    if problem.well_posed and result.converged:
        assert result.counts.sum() == runs and result.counts.min() >= 0, "counts"
        with jax.enable_x64(True):
            weights = np.asarray(jaxjohn.optimal_design(problem.basis).weights)
        ours, ideal = reference.design_values(problem.basis, [result.counts, runs * weights], "D")
        assert -1e-5 <= ours / ideal - result.efficiency <= 1e-2, "wrong efficiency"
    return problem.trial(result.converged or singular)


def _often(*counted: tuple[int, tuple[int, int]]) -> list[tuple[int, int]]:
    """Each shape as often as its count says. The widest take seconds each, so they are rare."""
    return [shape for count, shape in counted for _ in range(count)]


# Each entry point's trial, its share of the run, and its shapes.
WIDE = {
    "solve": (
        solve,
        40,
        _often((8, (200, 24)), (4, (5000, 32)), (8, (400, 64)), (4, (40, 96)), (5, (700, 128)))
        + _often((1, (1200, 512))),
    ),
    "enclosing_ellipsoid": (
        enclosing,
        40,
        _often((8, (200, 32)), (10, (400, 48)), (4, (50, 200)), (6, (700, 128)), (2, (900, 256))),
    ),
    "soft ellipsoids": (
        soft,
        20,
        _often((4, (200, 32)), (3, (402, 48)), (2, (400, 64)), (2, (50, 200)), (3, (701, 128)))
        + _often((1, (902, 384))),
    ),
    "solve_stream": (stream, 3, [(5000, 48)]),
    "enclose_stream": (streamed_cloud, 2, [(5000, 48)]),
    "robust_ellipsoid": (robust, 4, _often((3, (600, 24)), (1, (1500, 48)))),
    "inscribed_ellipsoid": (inscribed, 10, _often((3, (120, 24)), (1, (400, 64)))),
    "round_polytope": (rounding, 2, [(30,)]),
    "sample_polytope": (sampling, 2, [(120, 24)]),
    "optimal_design": (design, 9, [(201, 24), (202, 24), (203, 24)]),
    "exact_design": (exact, 2, [(200, 24)]),
    "the paper's methods": (paper, 3, [(900, 48), (5001, 48)]),
    "paper.john_ellipsoid": (algorithm_2, 3, [(700, 48), (40, 96), (900, 128)]),
    "lewis_weights": (lewis, 4, [(300, 48)]),
    "leverage_scores": (leverage, 7, _often((6, (300, 64)), (1, (900, 384)))),
    "approx_leverage_scores": (sketched_leverage, 1, [(20_000, 192)]),
}
