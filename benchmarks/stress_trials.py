"""One random trial of each entry point, judged in NumPy. A wrong answer fails an assertion."""

import dataclasses
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import stress_inputs as inputs
from stress_settings import SETTINGS, Setting

import jaxjohn
from jaxjohn import Status

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import features
import networks
import patterns
import reference
import softness


class Trial(NamedTuple):
    kind: str
    well_posed: bool  # it has an answer, and a condition number that the dtype can afford
    converged: bool


def rounded(x: np.ndarray, dtype: type) -> np.ndarray:
    return x.astype(dtype).astype(float)


def criterion_value(F: np.ndarray, weights: np.ndarray, criterion: str) -> float:
    """In a homogeneous form where more is better, from a QR of the weighted blocks."""
    rows = (F * np.sqrt(np.asarray(weights, float))[:, None, None]).reshape(-1, F.shape[-1])
    white = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    if criterion == "D":
        return np.exp(-2 * np.log(abs(white.diagonal())).mean())
    return 1 / np.square(white if criterion == "A" else F @ white).sum()


def has_answer(result: Any, rows: inputs.Rows) -> bool:
    assert (result.status == Status.NONFINITE) != rows.finite, "wrong status"
    assert np.isfinite(result.gap) or not result.converged, "converged with no gap"
    return bool(np.isfinite(result.gap))


def judge_symmetric(rows: inputs.Rows, solution: Any, setting: Setting, eps: float) -> Trial:
    well_posed, d = rows.finite and setting.affords(rows.condition), len(solution.Q)
    if has_answer(solution, rows) and (rank := int(solution.rank)):
        reference.assert_contained(rows.values, solution)
        if solution.converged and well_posed:
            assert rank == rows.rank(), "wrong rank"
        if solution.converged and hasattr(solution, "weights"):
            found = reference.gap(rounded(rows.values, setting.dtype), solution.weights, rank)
            assert found <= eps or (rank < d and not well_posed), "wrong gap"
            inner, outer = (np.asarray(e.factor) for e in (solution.inscribed, solution.enclosing))
            around = reference.coordinates(outer[:, outer.any(0)], rows.values)[0]
            inside = (rows.values.astype(np.longdouble) @ inner[:, inner.any(0)]).astype(float)
            loss = max(features.volume_loss(u, solution.weights) for u in (around, inside))
            assert loss <= setting._replace(eps=eps).promise(solution, d, rank), "wrong volume"
    return Trial(rows.kind, well_posed, bool(solution.converged))


def solve(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    rows = inputs.rows(rng, n, d, setting.hardness(rng))
    solution = setting.call(jaxjohn.solve)(rows.values, inputs.key(rng))
    return judge_symmetric(rows, solution, setting, setting.eps)


def paper(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    rows = inputs.rows(rng, n, d, setting.hardness(rng))
    method = jaxjohn.LazyUpdates(sample_size=200, reset_width=3) if n % 2 else jaxjohn.FixedPoint()
    solution = setting.call(jaxjohn.solve, method=method, eps=0.1)(rows.values, inputs.key(rng))
    return judge_symmetric(rows, solution, setting, 0.1)


# The average of 45 exact iterates has a gap below `(n / d)^(1 / 45) - 1`, which is at most 0.13
# here. Sketches and samples of these sizes add less than that again.
ALGORITHM_2 = {"blocks": 15, "rounds": 3, "sketch_width": 8, "sample_size": 300, "reset_width": 400}
ALGORITHM_2_GAP = 0.3


def algorithm_2(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    rows = inputs.rows(rng, n, d, setting.hardness(rng))
    call = setting.call(jaxjohn.paper.john_ellipsoid, **ALGORITHM_2)
    weights = np.asarray(call(rows.values, inputs.key(rng)), float)
    assert rows.finite or np.isnan(weights).all(), "weights for NaN"
    well_posed, rank = rows.finite and setting.affords(rows.condition), rows.rank()
    if (found := bool(np.isfinite(weights).all())) and well_posed:
        assert abs(weights.sum() - rank) < 0.01, "wrong rank"
        assert not weights[~rows.live].any(), "padding has weight"
        assert not rank or reference.gap(rows.plain, weights, rank) < ALGORITHM_2_GAP, "wrong gap"
    return Trial(rows.kind, well_posed, found)


def _for_a_stream(setting: Setting, n: int) -> Setting:
    """With an odd n the chunks are float32, and are judged as a traced call's input is."""
    return SETTINGS["jit"] if n % 2 else setting


def stream(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    setting = _for_a_stream(setting, n)
    rows = inputs.rows(rng, n, d, setting.hardness(rng))
    way = rng.choice(["list", "sparse", "once"])
    values = rows.values.astype(setting.dtype)
    chunks = np.split(values, np.sort(rng.integers(0, n, 5)))
    source = {"list": chunks, "once": iter(chunks)}.get(way) or scipy.sparse.csr_array(values)
    try:
        solution = jaxjohn.solve_stream(source)
    except ValueError:
        assert not rows.finite, "a sound source was refused"
        return Trial(rows.kind, False, False)
    if solution.gap.dtype == np.float64:  # which has no margin for digits that the chunks had lost
        rows = rows._replace(values=values)
    trial = judge_symmetric(rows, solution, setting, setting.eps)
    if (trial.well_posed or solution.converged) and (rank := int(solution.rank)):
        outer = np.asarray(solution.enclosing.factor)
        u = reference.coordinates(outer[:, outer.any(0)], rows.values)[0]
        with jax.enable_x64(True):
            weights = jaxjohn.solve(np.pad(u, ((0, 0), (0, d - rank))), eps=1e-7).weights
        margin = np.log1p(solution.gap) / 2 + setting.margin(rows.condition * d) / 2
        promised = setting.promise(solution, d, rank) if solution.converged else np.inf
        assert features.volume_loss(u, weights) <= min(margin, promised), "wrong volume"
    return trial._replace(converged=trial.converged or solution.status == Status.ONE_PASS)


def enclosing(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    dtype, free = setting.hardness(rng), n != 41
    rows = inputs.rows(rng, n, d, dtype)
    far = 10 ** (rng.random() * rng.choice([0, 0.5]) * -np.log10(np.finfo(dtype).eps))
    shift = rounded(
        far * rng.standard_normal(d) @ rows.change * (rng.random() < 0.7), setting.dtype
    )
    points, center = (
        np.where(rows.live[:, None], rows.values + shift, np.nan),
        None if free else shift,
    )
    result = setting.call(jaxjohn.enclosing_ellipsoid)(points, mask=rows.live, center=center)
    plain = rows.plain[rows.live] - free * rows.plain[rows.live].mean(0)
    sizes, rank = np.linalg.svd(plain, compute_uv=False), rows.rank(free)
    narrowest = sizes[rank - 1] / len(plain) ** 0.5 if rank else 1
    condition = rows.condition * (far + abs(rows.plain).max()) / narrowest
    noisiest = 0
    if rank < d and rows.finite:  # a flat ellipsoid's margin follows its noisiest coordinate
        spreads = np.ptp(points[rows.live], axis=0) if free else abs(rows.values).max(0)
        condition = max(condition, (abs(shift) / np.where(spreads > 0, spreads, np.inf)).max())
        units = np.where(spreads > 0, spreads, spreads.max() or np.inf)
        noisiest = (abs(points[rows.live]) / units).max()
    well_posed, points = rows.finite and setting.affords(condition), points[rows.live]
    if has_answer(result, rows):
        assert np.asarray(result.ellipsoid.contains(points)).all(), "a point is outside"
        own = type(result)(**{**vars(result), "weights": np.asarray(result.weights)[rows.live]})
        if result.converged and (well_posed or result.rank == d):
            rank = rank if well_posed else d
            promised = setting.promise(result, d, rank)
            slack = min(setting.margin(max(condition, noisiest) * d), promised)
            reference.assert_encloses(points, own, rank=rank, center=center, slack=slack)
            middle, factor = (np.asarray(x, float) for x in jax.tree.leaves(result.ellipsoid))
            if rank:
                u = reference.coordinates(factor[:, factor.any(0)], points - middle)[0]
                u -= free * np.average(u, 0, own.weights)
                assert features.volume_loss(u, own.weights) <= promised, "wrong volume"
    return Trial(rows.kind, well_posed, bool(result.converged))


def soft_options(rng: np.random.Generator, points: np.ndarray, which: int) -> dict[str, float]:
    """`outside` if `which` is 0, `min_radius` if it is 1, and otherwise both."""
    with np.errstate(invalid="ignore"):  # a point may be infinite
        size = np.linalg.norm(points - points.mean(0), axis=1).max()
    size = (size if np.isfinite(size) else 0) or 1
    shares = 0, 1, rng.integers(len(points) + 1) / len(points), *10 ** rng.uniform([-3, -1.5], 0)
    floor = size * 10 ** rng.uniform(rng.choice([-2, -2, -6]), rng.choice([-1, 1]))
    options = {"outside": float(rng.choice(shares)), "min_radius": float(floor)}
    return {name: x for i, (name, x) in enumerate(options.items()) if which in (i, 2)}


def soft(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """The number of rows chooses the options, and whether the centre is fixed."""
    rows, free = inputs.rows(rng, n, d, setting.hardness(rng)), d != 3
    far = 10 ** (rng.random() * rng.choice([0, 3]))
    shift = rounded(far * rng.standard_normal(d) @ rows.change * rng.integers(2), setting.dtype)
    points, center = np.where(rows.live[:, None], rows.values + shift, np.nan), shift
    options = soft_options(rng, live := points[rows.live], n % 3)
    call = setting.call(jaxjohn.enclosing_ellipsoid)
    result = call(points, mask=rows.live, center=None if free else center, **options)

    plain = rows.plain[rows.live] - free * rows.plain[rows.live].mean(0)
    rank = d if "min_radius" in options else rows.rank(free)
    narrowest = (
        np.linalg.svd(plain, compute_uv=False)[min(rank, len(plain)) - 1] / len(plain) ** 0.5
    )
    # As in `enclosing`, a flat ellipsoid's margin follows its noisiest coordinate.
    spreads = np.ptp(live, axis=0) if free else abs(rows.values).max(0)
    noisiest = (abs(shift) / np.where(spreads > 0, spreads, np.inf)).max() * (rank < d)
    condition = max(rows.condition * (far + abs(rows.plain).max()) / (narrowest or 1e-99), noisiest)
    if "min_radius" in options:
        condition = 10 * np.linalg.norm(live, axis=1).max() / options["min_radius"]
    well_posed = rows.finite and setting.affords(condition)
    if has_answer(result, rows):
        own = dataclasses.replace(result, weights=np.asarray(result.weights)[rows.live])
        assert not (well_posed and result.converged) or result.rank == rank, "wrong rank"
        if result.converged and (well_posed or result.rank == d):
            softness.assert_soft(live, own, **options, center=None if free else center)
        else:
            softness.assert_promises(live, own, **options)
    return Trial(f"{rows.kind} {options}", well_posed, bool(result.converged))


def cloud_loss(u: np.ndarray) -> float:
    """`volume_loss` for points in an ellipsoid's ball, from weights that were found in float64."""
    with jax.enable_x64(True):
        weights = np.asarray(jaxjohn.enclosing_ellipsoid(u, eps=1e-9).weights)
    return features.volume_loss(u - weights @ u, weights)


def streamed_cloud(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    setting = _for_a_stream(setting, n)
    rows = inputs.rows(rng, n, d, setting.hardness(rng))
    points = (rows.values + 3 * rng.standard_normal(d) @ rows.change).astype(setting.dtype)
    try:
        result = jaxjohn.enclose_stream(np.split(points, np.sort(rng.integers(0, n, 5))))
    except ValueError:
        assert not rows.finite, "a sound source was refused"
        return Trial(rows.kind, False, False)
    if has_answer(result, rows):
        assert np.asarray(result.ellipsoid.contains(points)).all(), "a point is outside"
    if result.converged and result.rank == d:
        middle, factor = (np.asarray(x, float) for x in jax.tree.leaves(result.ellipsoid))
        u = reference.coordinates(factor, points - middle)[0]
        assert np.square(u).sum(1).max() <= 1, "a point is outside"
        assert cloud_loss(u) <= setting.promise(result, d, d), "wrong volume"
    narrowest = np.linalg.svd(rows.plain - rows.plain.mean(0), compute_uv=False)[-1] / n**0.5
    condition = rows.condition * (3 * d + abs(rows.plain).max()) / max(narrowest, 1e-99)
    return Trial(rows.kind, rows.finite and setting.affords(condition), bool(result.converged))


def robust(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """The certificate is for the inliers, so it is their ellipsoid that is judged."""
    rows = inputs.rows(rng, n, d, setting.hardness(rng))
    result = setting.call(jaxjohn.robust_ellipsoid)(rows.values, mask=rows.live)
    rule = setting.call(jaxjohn.robust_covariance)(rows.values, mask=rows.live)
    assert np.array_equal(result.outliers, rule.outliers), "the two flag different points"
    if not has_answer(result, rows):
        return Trial(rows.kind, rows.finite and setting.affords(rows.condition), False)
    inliers = np.asarray(result.inliers)
    assert 2 * inliers.sum() >= rows.live.sum() and not inliers[~rows.live].any(), "wrong subset"
    assert np.asarray(result.ellipsoid.contains(rows.values))[inliers].all(), "an inlier is outside"
    if result.converged and result.rank == d:
        middle, factor = (np.asarray(x, float) for x in jax.tree.leaves(result.ellipsoid))
        u = reference.coordinates(factor, rows.values[inliers] - middle)[0]
        assert cloud_loss(u) <= setting.promise(result, d, d), "wrong volume"
    if result.status == Status.SINGULAR:
        assert rule.status == Status.SINGULAR, "only one of the two names ties"
        return Trial(rows.kind, False, False)
    plain = rows.plain[inliers]
    narrowest = np.linalg.svd(plain - plain.mean(0), compute_uv=False)[-1] / len(plain) ** 0.5
    condition = rows.condition * abs(plain).max() / max(narrowest, 1e-99)
    return Trial(rows.kind, setting.affords(condition), bool(result.converged))


def covariance(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """Up to a quarter of the rows are moved far off. They must be flagged, if it converges."""
    rows = inputs.rows(rng, n, d, setting.hardness(rng))
    way, live = inputs.unit_rows(rng.standard_normal((1, d))), rows.live
    moved = live & (rng.random(n) < rng.random() / 4) & (live.sum() > 15 * d)
    shift = moved[:, None] * way * abs(rows.plain).max() * 10 ** rng.uniform(2, 4)
    points, level = rows.values + shift @ rows.change, rng.choice([0.9, 0.975, 0.999])
    result = setting.call(jaxjohn.robust_covariance)(points, mask=live, level=level)
    assert (result.status == Status.NONFINITE) != rows.finite, "wrong status"
    if not rows.finite:
        return Trial(rows.kind, False, False)
    flags, distances = np.asarray(result.outliers), np.asarray(result.distances, float)
    assert np.array_equal(flags, live & ~result.ellipsoid.contains(points)), "wrong flags"
    usual = rows.plain[live & ~flags & ~moved]
    narrowest = np.linalg.svd(usual - usual.mean(0), compute_uv=False)[-1] if len(usual) > d else 0
    condition = rows.condition * abs(rows.plain).max() * len(usual) ** 0.5 / max(narrowest, 1e-99)
    if (clear := narrowest > 0 and setting.affords(condition)) and result.converged:
        assert flags[moved].all() and result.rank == d, "an outlier was missed"
        middle, factor = (np.asarray(x, float) for x in jax.tree.leaves(result.ellipsoid))
        lengths = np.linalg.norm(reference.coordinates(factor, points[live] - middle)[0], axis=1)
        radius = distances[live].sum() / lengths.sum()
        assert np.allclose(distances[live], radius * lengths, 0.01, 0.01), "wrong distances"
        sizes = np.linalg.norm(factor, axis=1) / radius
        scaled = factor / sizes[:, None] / radius
        given = np.asarray(result.covariance, float) / sizes / sizes[:, None]
        assert np.allclose(given, scaled @ scaled.T, 0, 0.01), "wrong covariance"
    # Ties are the data's own fault, and naming them is the right answer.
    tied = rows.kind in ("repeated", "sparse", "lone") or live.sum() <= d + 1
    return Trial(rows.kind, clear and not tied, bool(result.converged))


def inscribed(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    A, b, inside, expected, condition, kind = inputs.polytope(rng, n, d, setting.hardness(rng))
    A, b, fixed, clear = setting.given(A), setting.given(b), n == 41, setting.affords(condition)
    result = setting.call(jaxjohn.inscribed_ellipsoid)(A, b, center=inside if fixed else None)
    if np.isfinite(result.ellipsoid.center).all():
        reference.assert_inside(A, b, result.ellipsoid)
    if result.converged:
        slack = min(setting.margin(condition * d), 2 * setting.promise(result, d, d))
        if (
            fixed and setting.name == "default"
        ):  # the best volume is that around the centre as given
            factor = np.asarray(result.ellipsoid.factor, float)
            exact = jax.tree.unflatten(jax.tree.structure(result.ellipsoid), [inside, factor])
            result = dataclasses.replace(result, ellipsoid=exact)
        reference.assert_inscribed(A, b, result, centred=fixed, slack=slack)
    if clear and not (fixed and expected == "UNBOUNDED"):
        allowed = (expected, "MAX_STEPS", "STALLED") if expected == "CONVERGED" else (expected,)
        assert Status(int(result.status)).name in allowed, f"{result} for {expected}"
    return Trial(kind, clear and expected == "CONVERGED", bool(result.converged))


def best_value(F: np.ndarray, **options: Any) -> float:
    """A bound on the criterion: NumPy's certificate of a design that was found in float64."""
    with jax.enable_x64(True):
        weights = np.asarray(jaxjohn.optimal_design(F, **options).weights)
    value = criterion_value(F, weights, options["criterion"])
    return value / reference.efficiency_bound(F, weights, **options)


def design(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """The shape picks the options, so that few programs are compiled."""
    responses, criterion = 1 + n % 2, "DAI"[d % 3]
    rows = inputs.rows(rng, n * responses, d, setting.hardness(rng))
    F = rows.values.reshape(n, responses, d)
    cap = {"max_weight": float(np.float32(rng.choice([1, 0.3, 2 / n])))} if n < 100 else {}
    result = setting.call(jaxjohn.optimal_design, criterion=criterion)(F, **cap)
    clear = rows.finite and setting.affords(rows.condition)
    if clear:
        assert (result.status == Status.SINGULAR) == (rows.rank() < d), "wrong rank"
    if has_answer(result, rows):
        weights = np.asarray(result.weights, float)
        assert abs(weights.sum() - 1) < setting.eps, "weights"
        assert weights.max() <= cap.get("max_weight", 1), "weights"
        found = reference.efficiency_bound(rounded(F, setting.dtype), weights, criterion, **cap)
        noise = 4e-16 * rows.condition  # of the NumPy check
        assert not result.converged or found >= 1 - 1.5 * setting.eps - noise, "wrong gap"
        if result.converged and setting.traced:  # elsewhere that check saw the given data
            share = criterion_value(F, weights, criterion) / best_value(
                F, criterion=criterion, **cap
            )
            assert -np.log(share) / 2 <= setting.promise(result, d, d), "wrong efficiency"
    return Trial(rows.kind, clear and rows.rank() == d, bool(result.converged))


def exact(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """With an odd n, some earlier runs come as a prior, which squares the condition number."""
    rows, criterion = inputs.rows(rng, n, d, setting.hardness(rng)), "DI"[d % 2]
    earlier, runs = rng.choice(np.flatnonzero(rows.live), 3 * (n % 2)), d + 2
    prior, plain = (np.nan_to_num(x[earlier], posinf=0).T for x in (rows.values, rows.plain))
    plan = setting.call(jaxjohn.exact_design, runs=runs, criterion=criterion)
    result = plan(rows.values, key=inputs.key(rng), prior=prior @ prior.T if n % 2 else None)
    well_posed = rows.finite and setting.affords(rows.condition ** (1 + n % 2)) and rows.rank() == d
    if has_answer(result, rows):
        assert result.counts.sum() == runs and result.counts.min() >= 0, "counts"
    if result.converged and rows.rank() == d:
        with jax.enable_x64(True):
            options = {"criterion": criterion, "prior": plain @ plain.T / runs}
            weights = np.asarray(jaxjohn.optimal_design(rows.plain, **options).weights)
        designs = [result.counts, runs * weights]
        ours, ideal = reference.design_values(rows.plain, designs, criterion, plain @ plain.T)
        assert -np.log(ours / ideal) / 2 <= setting.promise(result, d, d), "wrong efficiency"
        slack = min(setting.margin(rows.condition ** (1 + n % 2)), 1e-2)
        assert not well_posed or abs(ours / ideal - result.efficiency) <= slack, "loose efficiency"
    return Trial(rows.kind, well_posed, bool(result.converged))


def lewis(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """At p = 2 these are the leverage scores."""
    rows, p = inputs.rows(rng, n, d, setting.hardness(rng)), rng.choice([0.5, 1, 2, 3, 6, 10])
    weights = np.asarray(setting.call(jaxjohn.lewis_weights, p=p)(rows.values))
    found, rank = bool(np.isfinite(weights).all()), rows.rank()
    assert rows.finite or np.isnan(weights).all(), "weights for NaN"
    well_posed = rows.finite and setting.affords(rows.condition)
    if found and well_posed and rank:
        basis = rows.plain @ np.linalg.svd(rows.plain, full_matrices=False)[2][:rank].T
        slack = 2 * setting.eps + 64 * np.finfo(setting.dtype).eps * rows.condition
        assert reference.lewis_error(basis, weights, p) <= p * slack, "wrong weights"
    return Trial(rows.kind, well_posed, found)


def leverage(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """The sketched scores may miss with a probability of 1e-3, so they get twice their `eps`."""
    rows, key = inputs.rows(rng, n, d, setting.hardness(rng)), inputs.key(rng)
    scores = np.asarray(setting.call(jaxjohn.leverage_scores)(rows.values))
    rough = np.asarray(setting.call(jaxjohn.approx_leverage_scores, eps=0.4)(rows.values, key))
    assert rows.finite or np.isnan([scores, rough]).all(), "scores for NaN"
    well_posed, rank = rows.finite and setting.affords(rows.condition), rows.rank()
    if (found := bool(np.isfinite([scores, rough]).all())) and well_posed:
        exact = np.square(np.linalg.svd(rows.plain, full_matrices=False)[0][:, :rank]).sum(1)
        slack = setting.eps + 64 * np.finfo(setting.dtype).eps * rows.condition
        assert np.allclose(scores, exact, 0, slack), "wrong scores"
        assert np.allclose(rough, exact, 0.8, slack), "wrong sketched scores"
    mixes = rng.standard_normal((3, n)) / n**0.5
    new = np.asarray(setting.call(jaxjohn.leverage_scores)(rows.values, at=mixes @ rows.values))
    if found and well_posed:
        basis = np.linalg.svd(rows.plain, full_matrices=False)[0][:, :rank]
        exact = np.square(mixes @ basis).sum(1)
        assert np.allclose(new, exact, slack, slack), "wrong scores of new rows"
    return Trial(rows.kind, well_posed, found)


def sparse(rng: np.random.Generator, d: int, setting: Setting) -> Trial:
    """Also judges the sparse leverage scores. The settings differ only in the state of x64."""
    kind = str(rng.choice([*patterns.KINDS, "of the dense kinds"]))
    if kind in patterns.KINDS:
        A = patterns.disguised(patterns.KINDS[kind](d, rng), rng)
    else:
        A = scipy.sparse.csr_array(inputs.rows(rng, 10 * d, d // 4, np.float64).values)
    X, eps = A.toarray(), rng.choice([1e-2, 1e-4, 1e-4, 1e-6])
    with warnings.catch_warnings(record=True, action="always") as warned:
        scores = jaxjohn.leverage_scores(A)
    result = jaxjohn.solve_sparse(A, eps=eps)
    assert (result.status == Status.NONFINITE) != np.isfinite(X).all(), "wrong status"
    if result.status == Status.NONFINITE or not X.any():
        return Trial(kind, False, False)
    values = np.linalg.svd(X / np.where(X.any(0), abs(X).max(0), 1), compute_uv=False)
    # Between these two ranks lie directions that rounding may or may not have made.
    least, most = ((values > share * values[0]).sum() for share in (1e-12, 1e-17))
    rank, edges = int(result.rank), np.count_nonzero(X, axis=1).max() <= 2
    if edges and rank and values[rank - 1] < 1e-7 * values[0]:
        # An SVD cannot resolve so weak a network, which `network` judges in fractions instead.
        assert least <= rank and (warned or abs(scores.sum() / rank - 1) < 1e-6), "wrong rank"
    elif np.isfinite(result.gap):
        assert least <= rank <= most, "wrong rank"
        assert abs(result.weights.sum() / rank - 1) < 1e-12, "wrong sum"
        assert reference.gap(X, result.weights, rank) <= result.gap + 1e-13, "wrong gap"
        if not warned:
            exact = reference.scores(X, np.ones(len(X)), rank)
            assert np.allclose(scores, exact, 1e-6, 1e-18), "wrong leverage"
    assert not result.converged or result.gap <= eps, "converged above eps"
    condition = values[0] / values[values > 1e-15 * values[0]][-1]
    return Trial(kind, condition <= 1e6 * eps**0.5, bool(result.converged))


def network(rng: np.random.Generator, d: int, setting: Setting) -> Trial:
    """Edges of any strengths, judged in exact fractions. Units of powers of two keep them edges."""
    kind, orders = str(rng.choice(["neighbours", "road", "pieces"])), rng.choice([0, 10, 40])
    A = patterns.KINDS[kind](d, rng)
    n, d = A.shape
    units = 2.0 ** rng.integers(-40, 40, d)
    A = patterns.scaled(A, 10 ** -rng.uniform(0, orders, n), units)
    X, B = A.toarray(), patterns.incidence(*rng.integers(d, size=(2, 5)), nodes=d).toarray() * units
    found = np.r_[jaxjohn.leverage_scores(A), jaxjohn.leverage_scores(A, at=B)]
    assert np.allclose(found, reference.exact_forms(X, np.r_[X, B]), 1e-9, 1e-300), "wrong leverage"
    result = jaxjohn.solve_sparse(A)
    assert result.rank == round(found[:n].sum()), "wrong rank"
    highest = reference.exact_forms(X * np.sqrt(result.weights)[:, None], X).max()
    assert highest <= 1 + result.gap + 1e-13, "wrong gap"
    return Trial(kind, True, bool(result.converged))


def rounding(rng: np.random.Generator, species: int, setting: Setting) -> Trial:
    """It cannot be traced, so only the state of x64 differs between the settings."""
    cap, tiny = 10.0 ** rng.integers(3, 10), 10.0 ** -rng.integers(7)
    net, kind = networks.network(rng, species, cap, tiny), rng.choice(_NETWORK_KINDS)
    problem, d = net.arguments(np.inf if kind == "uncapped" else None), net.S.shape[1]
    unit, origin = np.ones(d), np.zeros(d)
    if kind == "starved":  # growth is the first reaction with four substrates
        problem["bounds"][np.argmax((net.S[:-1] < 0).sum(0) > 2), 0] = 200
    expected = Status.CONVERGED
    if kind in ("starved", "uncapped"):
        ends = networks.extremes(problem, np.eye(d)[: 1 if kind == "starved" else d])
        failure = Status.NO_INTERIOR if kind == "starved" else Status.UNBOUNDED
        expected = failure if np.isnan(ends).any() else expected
    if kind != "as it is":
        unit = 10 ** rng.uniform(-12, 12, d)
        origin = rng.choice([0, 0, 1, -100], d) * (kind == "moved")
        problem = networks.disguised(problem, unit, origin, rng)
    result = jaxjohn.round_polytope(**problem)
    assert result.status in (expected, Status.STALLED), f"{result} for {expected.name}"
    if result.converged:
        networks.check_rounding(net, result, rng, unit, origin)
    return Trial(f"{kind}, cap {cap:g}", True, result.status == expected)


def sampling(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """For a uniform point, its share of the way from an inner point to the rim is `U^(1/d)`."""
    A, b, inside, expected, condition, kind = inputs.polytope(rng, n, d, setting.hardness(rng))
    A, b = setting.given(A), setting.given(b)
    result = setting.call(jaxjohn.sample_polytope)((A, b), inputs.key(rng))
    clear, points = setting.affords(condition), np.asarray(result.points, float)
    if result.converged:
        share = 1e-6 if setting.traced else 1e-12
        allowed = 1e-8 * abs(A).max(1) + share * abs(A) @ abs(points).max(0)
        assert (points @ A.T <= b + allowed).all(), "a point is outside"
    if clear and result.converged and expected == "CONVERGED":
        shares = ((points - inside) @ A.T / (b - A @ inside)).max(1) ** d
        # Five standard errors, if the 1,000 points are worth 200.
        assert abs(shares.mean() - 0.5) < 5 / (12 * 200) ** 0.5, "not uniform"
    if clear and expected == "UNBOUNDED":
        assert result.status == Status.UNBOUNDED, f"{result} for {expected}"
    return Trial(kind, clear and expected == "CONVERGED", bool(result.converged))


_NETWORK_KINDS = ["as it is"] * 4 + ["in any units", "moved"] * 2 + ["starved", "uncapped"]

# Each entry point's trial, its share of the run, and its shapes.
TRIALS = {
    "solve": (solve, 20, [(5, 1), (12, 2), (6, 9), (64, 4), (300, 12), (6000, 3), (6000, 10)]),
    "the paper's methods": (paper, 3, [(400, 5), (401, 5)]),
    "paper.john_ellipsoid": (algorithm_2, 2, [(10, 2), (6, 9), (1000, 5)]),
    "solve_stream": (stream, 5, [(9000, 4), (9000, 24), (9001, 4), (9001, 24)]),
    "solve_sparse": (sparse, 10, [(8,), (20,), (60,), (150,)]),
    "networks": (network, 2, [(8,), (12,)]),
    "enclosing_ellipsoid": (enclosing, 18, [(9, 1), (40, 2), (41, 3), (7, 8), (200, 9), (6000, 7)]),
    "soft ellipsoids": (
        soft,
        12,
        [(9, 1), (40, 2), (41, 3), (8, 9), (201, 9), (6002, 5), (6001, 4)],
    ),
    "enclose_stream": (streamed_cloud, 3, [(9000, 3), (9001, 3)]),
    "robust_ellipsoid": (robust, 3, [(60, 2), (300, 5)]),
    "robust_covariance": (covariance, 3, [(12, 1), (60, 2), (300, 5), (5000, 3)]),
    "inscribed_ellipsoid": (inscribed, 20, [(8, 1), (30, 2), (41, 3), (100, 10), (2000, 4)]),
    "optimal_design": (design, 16, [(30, 3), (31, 4), (40, 5), (1500, 7), (1501, 6), (1500, 8)]),
    "exact_design": (exact, 4, [(30, 3), (61, 4)]),
    "lewis_weights": (lewis, 8, [(10, 2), (400, 8)]),
    "leverage_scores": (leverage, 3, [(10, 2), (400, 8), (6, 9)]),
    "round_polytope": (rounding, 7, [(4,), (7,), (12,)]),
    "sample_polytope": (sampling, 2, [(8, 1), (30, 2), (100, 10), (2000, 4)]),
}
ON_THE_HOST = {"solve_stream", "solve_sparse", "enclose_stream", "round_polytope"}
ON_THE_HOST |= {"networks", "printed equalities"}
# The shares and the shapes for batches. Most are small, since the judge takes most of the time.
BATCHED = {
    "solve": (190, [(5, 1), (12, 2), (20, 3), (6, 9), (64, 4)]),
    "the paper's methods": (1, [(400, 5), (401, 5)]),
    "paper.john_ellipsoid": (1, [(10, 2), (1000, 5)]),
    "enclosing_ellipsoid": (150, [(9, 1), (12, 2), (41, 3), (7, 8)]),
    "soft ellipsoids": (50, [(9, 1), (12, 2), (14, 2), (40, 3), (8, 9)]),
    "robust_ellipsoid": (5, [(60, 2)]),
    "robust_covariance": (20, [(12, 1), (60, 2)]),
    "inscribed_ellipsoid": (500, [(8, 1), (12, 2), (30, 3), (41, 3), (24, 7)]),
    "optimal_design": (30, [(30, 3), (31, 4), (40, 5)]),
    "exact_design": (1, [(30, 3)]),
    "lewis_weights": (50, [(10, 2)]),
    "leverage_scores": (52, [(10, 2), (6, 9)]),
    "sample_polytope": (1, [(30, 2)]),
}
