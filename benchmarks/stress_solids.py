"""Trials on several ellipsoids, which may be thin, flat, distant or touching."""

from typing import Any

import jax
import numpy as np
import stress_inputs as inputs
from stress_settings import Setting
from stress_trials import Trial, rounded

# isort: split
import solids

import jaxjohn
from jaxjohn import Ellipsoid, Status


def factor(rng: np.random.Generator, d: int, dtype: type, kind: str) -> np.ndarray:
    """A factor whose longest axis is about 1. A flat one ends in columns of zeros."""
    digits = -np.log10(np.finfo(dtype).eps)
    lengths = {
        "ball": np.ones(d),
        "plain": rng.uniform(0.2, 1, d),
        "thin": np.logspace(0, -rng.random() * digits * rng.choice([0.4, 1]), d),
        "flat": rng.uniform(0.2, 1, d) * (np.arange(d) < rng.integers(d)),
        "point": np.zeros(d),
    }[kind]
    turn = inputs.rotation(rng, d) if rng.random() < 0.8 else rng.permutation(np.eye(d))
    return turn * lengths


KINDS = ["ball", "plain", "plain", "thin", "flat", "point"]


def held(center: np.ndarray, factor: np.ndarray, dtype: type) -> Any:
    """An ellipsoid with exactly these arrays, as if a solver had returned them."""
    return jax.tree.unflatten(_STRUCTURE, [center.astype(dtype), factor.astype(dtype)])


_STRUCTURE = jax.tree.structure(Ellipsoid.tree_unflatten(None, [0, 0]))


def _dtype(setting: Setting, n: int = 0) -> type:
    """The dtype of the arrays. A plain call with x64 off gets both."""
    return np.float32 if setting.name == "default" and n % 2 else setting.dtype


def _far(rng: np.random.Generator, dtype: type) -> float:
    return 10 ** (rng.random() * rng.choice([0, 0, 0.5]) * -np.log10(np.finfo(dtype).eps))


def union(rng: np.random.Generator, n: int, d: int, setting: Setting) -> Trial:
    """With 7 members the centre is fixed."""
    dtype, free = _dtype(setting, rng.integers(2)), n != 7
    rows = inputs.rows(rng, n, d, dtype)
    kinds = rng.choice(KINDS, rng.choice([1, 1, 3]))
    sizes = 10 ** (
        rng.uniform(-4, 1) * rng.choice([0, 0.3, 1]) + rng.normal(size=n) * rng.integers(2)
    )
    own = [
        factor(rng, d, dtype, rng.choice(kinds)) for _ in range(min(n, rng.choice([1, 200, 200])))
    ]
    factors = np.resize(own, (n, d, d)) * sizes[:, None, None] * rows.live[:, None, None]
    centers = rows.plain * (rng.random() < 0.9)
    if rng.random() < 0.15:  # all in one plane
        dead = rng.random(d) < 0.3
        centers[:, dead], factors[:, dead] = 0, 0
    far = _far(rng, dtype)
    shift = rounded(far * rng.standard_normal(d) @ rows.change * rng.integers(2), dtype)
    moved = np.where(np.isfinite(rows.values), centers @ rows.change + shift, rows.values)
    members = held(np.where(rows.live[:, None], moved, np.nan), rows.change.T @ factors, dtype)
    call = setting.call(jaxjohn.enclosing_ellipsoid)
    result = call(members, inputs.key(rng), mask=rows.live, center=None if free else shift)
    assert (result.status == Status.NONFINITE) != rows.finite, "wrong status"

    tips = centers[:, None] + np.concatenate([factors.mT, -factors.mT], 1)
    tips = tips[rows.live].reshape(-1, d)
    values = np.linalg.svd(tips - free * tips.mean(0), compute_uv=False)
    rank = int((values > 1e-14 * len(tips) ** 0.5 * abs(tips).max()).sum())
    narrowest = values[rank - 1] / len(tips) ** 0.5 if rank else 1
    squeeze = np.linalg.cond(rows.change / abs(rows.change).max(0))
    condition = squeeze * (far + abs(tips).max()) / narrowest
    if rank < d:  # a flat ellipsoid's margin follows its noisiest coordinate
        spreads = np.ptp(tips @ rows.change, axis=0)
        condition = max(condition, (abs(shift) / np.where(spreads > 0, spreads, np.inf)).max())
    well_posed = rows.finite and (condition <= 1e3 or (dtype is np.float64 and condition <= 1e10))
    if np.isfinite(result.gap):
        live, outer = members[np.flatnonzero(rows.live)], solids.arrays(result.ellipsoid)
        coarser = np.float32 if dtype is np.float32 else result.gap.dtype
        solids.assert_holds(outer, solids.arrays(live), coarser)
        assert not np.asarray(result.weights)[~rows.live].any(), "padding has weight"
        assert abs(np.sum(result.weights, dtype=float) - 1) < 1e-5, "wrong sum"
        if result.converged and not setting.traced:
            assert np.asarray(result.ellipsoid.contains(members))[rows.live].all(), (
                "`contains` disagrees"
            )
        assert not (well_posed and result.converged) or result.rank == rank, "wrong rank"
        if result.converged and (rank := int(result.rank)) and (well_posed or rank == d):
            eps = 1e-4 if dtype is np.float32 else setting.eps
            promised = setting._replace(eps=eps).promise(result, d, rank)
            assert _loss(outer, live, free, n) <= promised + 1e-8, "wrong volume"
    kind = f"{rows.kind} {' '.join(kinds)} of rank {rank}, condition {condition:.0e}: {result}"
    return Trial(kind, well_posed, bool(result.converged))


def _loss(outer: Any, members: Any, free: bool, n: int) -> float:
    """The log of the excess volume per axis, by a float64 solve where `outer` is the unit ball."""
    a, B, _ = solids.in_ball_of(outer, solids.arrays(members))
    rank, d = a.shape[1] - 1, len(outer[0])
    a, B = (np.pad(x[:, :rank], [(0, 0), (0, d - rank), (0, 0)][: x.ndim]) for x in (a, B))
    a, B = (np.resize(x, (n, *x.shape[1:])) for x in (a, B))  # one size compiles once
    with jax.enable_x64(True):
        center = None if free else np.zeros(d)
        best = jaxjohn.enclosing_ellipsoid(held(a, B, np.float64), center=center, eps=1e-8)
    assert best.converged, f"the float64 solve has ended as {best}"
    lengths = np.linalg.svd(np.asarray(best.ellipsoid.factor), compute_uv=False)[:rank]
    return np.log1p(float(best.gap)) / 2 - np.log(lengths).mean()


def _questions(one: Ellipsoid, other: Ellipsoid, part: Ellipsoid) -> tuple[Any, ...]:
    built = one.outer_sum(other), one.outer_intersection(other)
    return one.distance(other), one.contains(part), *built


def pair(rng: np.random.Generator, d: int, setting: Setting) -> Trial:
    """The two are apart by a known distance, which may be zero, or they share a known point."""
    dtype, kinds = _dtype(setting, rng.integers(2)), rng.choice(KINDS, 2)
    unit, size = np.finfo(dtype).eps / 2, 10 ** rng.uniform(-8, 8)
    first, second = (size * factor(rng, d, dtype, kind) for kind in kinds)
    if alike := rng.random() < 0.15:
        second = first @ factor(rng, d, dtype, "plain")
    second *= 10 ** (rng.uniform(-4, 4) * rng.choice([0, 0.25, 1]))
    first, second = rounded(first, dtype), rounded(second, dtype)
    extent = max(np.linalg.norm(x, 2) for x in (first, second)) or size
    gap = extent * rng.choice([0, 10 ** rng.uniform(-6, 3)])
    offset, u, v = solids.apart_by(rng, first, second, gap)
    if meet := rng.random() < 0.5:
        u, v = solids.unit(rng.standard_normal((2, d))) * rng.random((2, 1)) ** 0.3
        offset, gap = first @ u - second @ v, 0
    center = rounded(extent * _far(rng, dtype) * rng.standard_normal(d) * rng.integers(2), dtype)
    one, other = (center, first), (rounded(center + offset, dtype), second)
    noise = np.linalg.norm((other[0].astype(solids.LONG) - center - offset).astype(float))
    noise += 1e-15 * d**0.5 * (extent + gap)

    # A part of the first one, which is scaled to come near its surface from either side.
    a, B = rng.standard_normal(d) * rng.random(), factor(rng, d, dtype, rng.choice(KINDS))
    a, B = a * first.any(0), B * first.any(0)[:, None]
    share = (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-9, -0.5)) / solids.farthest(a, B).clip(
        1e-9
    )
    part = rounded(center + first @ a * share, dtype), rounded(first @ B * share, dtype)
    given = (held(*x, dtype) for x in (one, other, part))
    distance, inside, total, both = setting.call(_questions)(*given)

    assert distance <= gap + noise, "too far"
    near = gap - noise - distance <= (200 * unit * d + unit**0.75) * (extent + gap)
    condition = solids.condition(*one)
    # One that is thinner than its rounding counts as flat, and so as that thick.
    reach = solids.reach(one, part) if condition < 0.01 / unit else 0
    assert not inside or reach <= 1 + solids.judges_error(one), "not inside"
    sharp = inside or reach > 1 - 100 * d * unit * condition
    tight = _judge_sum(rng, solids.arrays(total), one, other, total.factor.dtype)
    found, sizes = solids.arrays(both), abs(center) + abs(first).sum(1) + abs(second).sum(1)
    if np.isnan(found[0]).any():
        points = _common_points(rng, one, other, u, v) if meet else []
        assert not len(points) and (gap > 0 or noise > 0), "an intersection was missed"
    else:
        assert gap <= noise + 1e3 * d * unit * (extent + abs(center).max()), "not disjoint"
        if meet and len(points := _common_points(rng, one, other, u, v)):
            solids.assert_holds(
                found, (points, np.zeros((*points.shape, 1))), both.factor.dtype, sizes
            )
        worst = max(solids.condition(sizes, x) for x in (first, second, found[1]))
        if meet and worst < 100 and first.any(0).all() and second.any(0).all():
            excess = np.linalg.slogdet(found[1])[1] - solids.least_intersection(one, other)
            tight &= excess / d < 100 * np.finfo(both.factor.dtype).eps ** (2 / 3) + 1e-7
    marks = {"near": near, "sharp": sharp, "tight": tight}
    missed = [name for name, holds in marks.items() if not holds]
    return Trial(f"{kinds}, {alike=}, {meet=}, not {missed}", True, not missed)


def _judge_sum(rng: np.random.Generator, total: Any, one: Any, other: Any, dtype: Any) -> bool:
    """Assert that `total` holds the sum, and tell whether it is as small as it should be."""
    center, wide = one[0].astype(solids.LONG) + other[0], np.hstack([one[1], other[1]])
    a, B, _ = solids.in_ball_of(total, (center, wide))
    # Each of these steps moves a point of the sum farther out.
    x = rng.standard_normal((20, len(a)))
    for _ in range(30):
        u = np.hstack([solids.unit(x @ half) for half in np.hsplit(B, 2)])
        x = a + u @ B.T
    points = center + u.astype(solids.LONG) @ wide.T
    solids.assert_holds(total, (points, np.zeros((*points.shape, 1))), dtype)
    condition, d = solids.condition(*total), len(center)
    if condition > 100 or not total[1].any(0).all():
        return True
    excess = np.linalg.slogdet(total[1])[1] - solids.least_sum(one[1], other[1])
    return bool(excess / d < 100 * np.finfo(dtype).eps * condition * d**0.5 + 1e-9)


def _common_points(rng: np.random.Generator, one: Any, other: Any, u: Any, v: Any) -> np.ndarray:
    """Points of both, on rays from one that is known, as far out as both allow.

    Flat ones share their points only to within the rounding of their factors.
    """
    stacked = np.hstack([one[1], -other[1]])
    offset = other[0].astype(solids.LONG) - one[0]
    z, inverse = np.r_[u, v].astype(solids.LONG), np.linalg.pinv(stacked, 1e-14)
    moves = rng.standard_normal((40, len(z))).astype(solids.LONG) * stacked.any(0)
    for _ in range(3):
        z += inverse @ (offset - stacked @ z)
        moves -= moves @ stacked.T @ inverse.T
    misfits = abs(np.vstack([offset - stacked @ z, moves @ stacked.T]))
    noise = 4 * np.finfo(solids.LONG).eps * (abs(stacked).sum(1) + abs(offset))
    if (misfits > noise).any() or np.linalg.norm(z.reshape(2, -1), axis=1).max() >= 1:
        return np.zeros((0, len(u)))
    lengths = np.inf
    for start, ways in zip(np.split(z, 2), np.hsplit(moves, 2), strict=True):
        squares, along = np.square(ways).sum(1) + 1e-20, ways @ start
        room = np.sqrt(along**2 + squares * (1 - start @ start))
        lengths = np.minimum(lengths, (room - along) / squares)
    lengths = np.where(abs(moves).max(1) > 1e-6, lengths, 0)
    return one[0] + (z + moves * lengths[:, None])[:, : len(u)] @ one[1].T


UNION, PAIR = "unions of ellipsoids", "pairs of ellipsoids"
SOLIDS = {
    UNION: (union, 8, [(5, 1), (2, 2), (7, 3), (3, 6), (100, 2), (100, 6), (2000, 3), (20, 12)]),
    PAIR: (pair, 12, [(1,), (2,), (3,), (3,), (6,), (12,)]),
}
BATCHED_SOLIDS = {
    UNION: (3, [(5, 1), (2, 2), (7, 3), (40, 2)]),
    PAIR: (10, [(1,), (2,), (3,), (6,)]),
}
WIDE_SOLIDS = {UNION: (union, 6, [(1, 24), (4, 30), (60, 24)]), PAIR: (pair, 10, [(24,), (30,)])}
