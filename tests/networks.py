"""Random flux networks, disguises for them, and a judge of their rounding by linear programs."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize

_USUAL_CAP = 1e3


class Network(NamedTuple):
    """`S v = 0` and `A v <= b` within bounds, where an infinite one stands for the `cap`."""

    S: np.ndarray
    A: np.ndarray
    b: np.ndarray
    limits: np.ndarray
    cap: float

    def arguments(self, cap=None):
        cap = cap or self.cap
        bounds = self.limits.clip(-cap, cap)
        equalities = {"A_eq": self.S, "b_eq": np.zeros(len(self.S))}
        return {"A": self.A, "b": self.b, **equalities, "bounds": bounds}


def network(rng, species, cap=1e3, tiny=1e-6):
    """Uptake feeds a tree of reactions and growth, with loops, dead ends and scarce cofactors."""
    columns, limits = [], []
    forward, both = (0, np.inf), (-np.inf, np.inf)
    cofactors, blind = species + np.arange(2), species + 2 + np.arange(3)

    def react(rows, amounts, bounds=None):
        columns.append(np.bincount(rows, amounts, species + 5))
        limits.append(bounds or (both if rng.random() < 0.3 else forward))

    react([0], [1], (0, rng.uniform(1, 20)))
    mass = np.r_[1, rng.choice([0.5, 1, 1, 2, 1 / 3], species - 1)]  # which every reaction keeps

    def convert(source, product, bounds=None):
        react([source, product], [-1, mass[source] / mass[product]], bounds)

    for product in range(1, species):
        convert(rng.integers(product), product)
    for _ in range(rng.integers(1, species // 2 + 2)):  # shortcuts, which may close loops
        convert(*rng.choice(species, 2, replace=False))
    for _ in range(rng.integers(3)):  # two substrates
        one, two, product = rng.choice(species, 3, replace=False)
        react([one, two, product], [-1, -1, (mass[one] + mass[two]) / mass[product]])
    for waste in rng.choice(species, 2):
        react([waste], [-1], forward)
    for cofactor in cofactors:  # each has two sources, so that a tiny flux is free
        for source in rng.choice(species, 2):
            react([source, cofactor], [-1, 1], forward)
    needs = np.r_[rng.uniform(0.1, 60, 2), tiny * rng.uniform(1, 9, 2)]
    react([*rng.choice(species, 2), *cofactors], -needs, forward)
    react([rng.integers(species), blind[0]], [-1, 1], both)  # blocked by an equality
    for _ in range(2):  # blocked by their signs
        react([rng.integers(species), blind[1]], [-1, 1], forward)
    react(blind[1:], [-1, 0.7], forward)
    react([rng.integers(species), blind[2]], [-1, 1], forward)
    if rng.random() < 0.5:  # upkeep
        react([0], [-1], (0.1, 0.1) if rng.random() < 0.5 else (0.1, np.inf))
    S = np.array(columns).T
    S = np.r_[S, rng.normal(size=(1, 3)) @ S[rng.choice(species, 3)]]  # a redundant balance
    one_way = np.array(limits)[:, 0] >= 0
    budget = (rng.random((rng.integers(2), len(limits))) < 0.2) * one_way * rng.random(len(limits))
    return Network(S, budget, np.full(len(budget), 5.0), np.array(limits, float), cap)


def disguised(problem, unit, origin, rng):
    """The same polytope for `(x + origin) * unit`, with each row scaled."""
    changed = {"bounds": (problem["bounds"] + origin[:, None]) * unit[:, None]}
    for matrix, side in (("A", "b"), ("A_eq", "b_eq")):
        scale = 10 ** rng.uniform(-6, 6, len(problem[side]))
        changed[matrix] = problem[matrix] / unit * scale[:, None]
        changed[side] = (problem[side] + problem[matrix] @ origin) * scale
    return changed


def extremes(problem, ways):
    """The least and the greatest value of each `way @ x`."""
    rows = [problem.get(x) for x in ("A", "b", "A_eq", "b_eq", "bounds")]
    return np.array([[way @ lowest(sign * way, *rows) for sign in (1, -1)] for way in ways])


def lowest(way, A, b, A_eq=None, b_eq=None, bounds=(None, None)):
    """NaN if no setting of HiGHS finds it. Tiny entries can mislead its simplex method."""
    for method, tolerance in itertools.product(("highs-ipm", "highs-ds"), (1e-10, 1e-8, 1e-6)):
        options = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
        options |= {"presolve": False, "time_limit": 1}
        found = scipy.optimize.linprog(way, A, b, A_eq, b_eq, bounds, method, options=options)
        if found.success and (A @ found.x <= b + 1e-7).all():
            return found.x
    return np.full(len(way), np.nan)


def rank_of(net):
    """By flux variability. Caps do not change it, so the usual ones serve."""
    ranges = extremes(net.arguments(_USUAL_CAP), np.eye(net.S.shape[1]))
    assert not np.isnan(ranges).any(), "the judge failed"
    free = np.ptp(ranges, axis=1) > 1e-11
    return int(free.sum() - np.linalg.matrix_rank(net.S[:, free], tol=1e-12))


def flux_range(net, j):
    """A large cap blurs a small flux. An end that two caps leave alike stays so, by convexity."""
    way, caps = np.eye(net.S.shape[1])[[j]], (_USUAL_CAP, 10 * _USUAL_CAP, net.cap)
    usual, wider, actual = (extremes(net.arguments(cap), way)[0] for cap in caps)
    return np.where(np.abs(usual - wider) < 1e-11, usual, actual)


def check_rounding(net, result, rng, unit=1.0, origin=0.0):
    """It has the network's rank and extremes, its corners keep the promise, and it is round."""
    rank = rank_of(net)
    assert result.rank == rank, f"rank {result.rank} for {rank}"
    shift, transform = result.shift / unit - origin, (result.transform.T / unit).T
    radii, problem = np.linalg.norm(transform, axis=1), net.arguments()
    sizes = np.abs(result.shift / unit) + rank * radii
    # A side is rounded at the origin's size. That moves growth by 1 / tiny, and fluxes by 120 more.
    blur = 1e-10 + 1e-13 * np.abs(origin).max() / np.abs(net.S[:-1][net.S[:-1] != 0]).min()
    for j in rng.permutation(np.flatnonzero(radii))[:4]:
        for sign, extreme in zip((1, -1), flux_range(net, j), strict=True):
            way = sign * transform[j] / radii[j]
            u = lowest(way, result.A, result.b)
            x = shift + transform @ (u / (result.A @ u / result.b).max())
            error = abs(x[j] - extreme) - 1e-5 * radii[j]
            assert error <= blur, f"{x[j]} for {extreme}"
            outside = np.abs(x - x.clip(*problem["bounds"].T))
            assert (outside <= 1e-8 + 1e-12 * sizes).all(), "a bound is broken"
            for A, excess in ((net.S, np.abs(net.S @ x)), (net.A, net.A @ x - net.b)):
                allowed = 1e-8 * np.abs(A).max(1) + 1e-12 * np.abs(A) @ sizes
                assert (excess <= allowed).all(), f"a row is broken by {(excess / allowed).max()}"
    assert_round(result, 3e-3)


def assert_round(result, tolerance=1e-4):
    """John's conditions: the contacts' normals balance, and sum to the identity."""
    np.testing.assert_allclose(np.linalg.norm(result.A, axis=1), 1)
    assert result.converged and result.b.min() >= 1 - 1e-12, "the ball is outside"
    contacts, k = result.A[result.b < 1 + tolerance / 10], int(result.rank)
    moments = np.c_[contacts, (contacts[:, :, None] * contacts[:, None]).reshape(-1, k * k)]
    misfit = scipy.optimize.nnls(moments.T, np.r_[np.zeros(k), np.eye(k).ravel()])[1]
    assert misfit < tolerance, "the ball is not the largest"
