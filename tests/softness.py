"""Judge a soft enclosing ellipsoid in NumPy, for the tests and the stress run."""

import numpy as np
import reference
import scipy.linalg


def tail_mean(values, outside):
    """The mean of the highest share `outside` of the values, with a part of the last one."""
    count = max(outside * len(values), 1)
    return np.sort(values)[::-1] @ np.clip(count - np.arange(len(values)), 0, 1) / count


def assert_promises(points, result, outside=0, min_radius=0):
    """What holds of any answer, converged or not. Returns the floor's shape in its unit ball."""
    center, factor = (
        np.asarray(x, float) for x in (result.ellipsoid.center, result.ellipsoid.factor)
    )
    weights, n = np.asarray(result.weights, float), len(points)
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-5, "wrong sum"
    assert weights.max() * max(outside * n, 1) <= 1 + 1e-6, "a weight is above the cap"
    assert result.rank == factor.any(0).sum(), "wrong rank"
    offsets = np.asarray(points, np.longdouble) - center
    u = (
        reference.coordinates(factor[:, factor.any(0)], offsets)[0]
        if result.rank
        else offsets[:, :0]
    )
    assert (np.square(u).sum(1) > 1).sum() <= outside * n, "too many points are outside"
    missed = ~np.asarray(result.ellipsoid.contains(points))
    assert missed.sum() <= outside * n, "`contains` misses too many points"
    if not min_radius:
        return np.zeros((u.shape[1],) * 2)
    floor = scipy.linalg.solve_triangular(factor, min_radius * np.eye(len(factor)), lower=True)
    assert np.linalg.norm(floor, 2) <= 1, "a half axis is below the floor"
    return floor @ floor.T


def assert_soft(points, result, outside=0, min_radius=0, *, center=None, eps=None):
    """It converged, its weights have the gap that it reports, and its volume is as promised."""
    floor = assert_promises(points, result, outside, min_radius)
    weights, rank = np.asarray(result.weights), int(result.rank)
    seen, default = reference.solver_input(points, weights)
    eps = eps or default
    assert result.converged and 0 <= result.gap <= eps, "not converged"
    if not rank:
        return
    factor = np.asarray(result.ellipsoid.factor, float)
    if center is not None:  # the rows are the differences, as the solver's dtype holds them
        seen = reference.solver_input(seen - reference.solver_input(center, weights)[0], weights)[0]
    weights = np.float64(weights) / weights.sum(dtype=float)
    offsets = np.longdouble(seen) - (center is None) * (np.longdouble(weights) @ seen)
    u = reference.coordinates(factor[:, factor.any(0)], offsets)[0]
    u -= (center is None) * (weights @ u)
    shape = rank * u.T * weights @ u + floor
    inverse = np.linalg.inv(shape)
    gap = tail_mean((u @ inverse * u).sum(1), outside) + np.vdot(inverse, floor) / rank - 1
    assert gap <= min(result.gap + eps / 4, eps), f"the gap is {gap:.2e}"
    promised = np.log1p(result.gap) / 2 + max(len(factor), 100) * np.log1p(max(eps, default)) / rank
    assert -np.linalg.slogdet(shape)[1] / (2 * rank) <= promised, "wrong volume"
