"""Judges for questions about several ellipsoids, in NumPy's extended precision where it matters.

Here an ellipsoid is a pair of arrays: its centre, and its factor.
"""

import jax
import numpy as np
import scipy.optimize

LONG = np.longdouble


def arrays(ellipsoid):
    return tuple(np.asarray(x, float) for x in jax.tree.leaves(ellipsoid))


def unit(x):
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-300)


def farthest(a, B):
    """The largest `|a + B u|` with `|u| <= 1`, for stacks of both, by bisection on its dual."""
    s, V = np.linalg.eigh(B.mT @ B)
    g = np.square(np.einsum("...d,...dm->...m", a, B @ V))
    gaps = s[..., -1:] - s
    low, high = np.full(s.shape[:-1], 1e-150), np.sqrt(g.sum(-1)) + 1e-150
    for _ in range(64):
        t = np.sqrt(low * high)
        short = (g / (gaps + t[..., None]) ** 2).sum(-1) < 1
        low, high = np.where(short, low, t), np.where(short, t, high)
    return np.sqrt((a * a).sum(-1) + s[..., -1] + high + (g / (gaps + high[..., None])).sum(-1))


def in_ball_of(outer, members):
    """The `members` where `outer` is the unit ball, and how far they leave its hull."""
    (center, factor), (centers, factors) = outer, members
    rows = np.concatenate([(centers.astype(LONG) - center)[..., None, :], factors.mT], -2)
    used, live = factor[:, factor.any(0)].astype(LONG), factor.any(1)
    scale = np.where(live, np.linalg.norm(factor, axis=1), 1)
    shape, rows = used / scale[:, None], rows / scale
    inverse, u = (
        np.linalg.pinv(shape.astype(float), 1e-300),
        np.zeros((*rows.shape[:-1], len(used.T)), LONG),
    )
    for _ in range(8):
        u += (rows - u @ shape.T) @ inverse.T
    off = np.abs(np.where(live, rows - u @ shape.T, 0)).max().astype(float)
    u = np.pad(u.astype(float), [(0, 0)] * (u.ndim - 1) + [(0, 1)])
    return u[..., 0, :], u[..., 1:, :].mT, off


def reach(outer, members):
    """By how much `outer` must grow to hold each member, within its own hull."""
    return farthest(*in_ball_of(outer, members)[:2])


def condition(center, factor):
    """The size of the coordinates, over the shortest axis that is not zero."""
    used, extents = factor[:, factor.any(0)], np.linalg.norm(factor, axis=1)
    if not used.size:
        return 1
    scale = np.where(extents > 0, extents, np.inf)
    least = np.linalg.svd(used / scale[:, None], compute_uv=False)[-1]
    return (1 + abs(center / scale).max()) / max(least, 1e-300)


def judges_error(outer):
    """The error of `reach`: a few roundings in float64, and some in extended precision."""
    return 5e-16 + 4 * np.finfo(LONG).eps * condition(*outer)


def thickness(outer, dtype):
    """How far a point may be off a flat ellipsoid, in its extents: what rounding explains."""
    center, factor = outer
    extents, d = np.linalg.norm(factor, axis=1), len(center)
    far = np.linalg.norm(center[extents > 0] / extents[extents > 0])
    return np.finfo(dtype).eps * (32 * d + 8 * d**0.5 * far)


def assert_holds(outer, members, dtype, size=0):
    """The members may be off by the judge's own rounding of numbers of this `size`."""
    a, B, off = in_ball_of(outer, members)
    assert farthest(a, B).max() <= 1 + judges_error((abs(outer[0]) + size, outer[1])), (
        "a member reaches outside"
    )
    assert off <= thickness(outer, dtype), "a member leaves the hull"
    pinned = ~outer[1].any(1)
    slack = 32 * len(pinned) * (np.finfo(dtype).eps * abs(outer[0]) + np.finfo(LONG).eps * size)
    lost = abs(members[0] - outer[0]) + np.linalg.norm(members[1], axis=-1)
    assert (lost <= slack)[..., pinned].all(), "a coordinate is lost"


def mixture(first, second, p):
    return first @ first.T / p + second @ second.T / (1 - p)


def least(function):
    """The least value of a function with one valley on (0, 1), which may be at an end."""

    def of_logit(x):
        return function(1 / (1 + np.exp(-x)))

    grid = np.linspace(-25, 25, 101)
    best = grid[np.argmin([of_logit(x) for x in grid])]
    bounds, options = (best - 0.5, best + 0.5), {"xatol": 1e-10}
    return scipy.optimize.minimize_scalar(of_logit, bounds=bounds, options=options).fun


def least_sum(first, second):
    """The least `log det` of a factor among the mixtures that hold a solid sum."""
    return least(lambda p: np.linalg.slogdet(mixture(first, second, p))[1] / 2)


def least_intersection(one, other):
    """The same among the weighted means of the inequalities of two solid ellipsoids."""
    offset, own = other[0] - one[0], sum(np.linalg.slogdet(x[1])[1] for x in (one, other))

    def log_det(p):
        """By Woodbury's identity, so that a thin shape need not be inverted."""
        C = mixture(one[1], other[1], p)
        room = 1 - offset @ np.linalg.solve(C, offset)
        return own + (len(C) * np.log(room / p / (1 - p)) - np.linalg.slogdet(C)[1]) / 2

    return least(log_det)


def apart_by(rng, first, second, distance):
    """An offset between the centres at which two factors are exactly this far apart.

    It also returns the two points `u` at which they are nearest. Half of the time a flat one is
    nearest within its face, and not at its rim.
    """
    normal, inner = unit(rng.standard_normal(len(first))), [None, None]
    for i, factor in enumerate((first, second)):
        if factor.any() and not factor.any(0).all() and inner[0] is None and rng.random() < 0.5:
            basis = np.linalg.qr(factor[:, factor.any(0)])[0]
            normal = unit(normal - basis @ (normal @ basis))
            inner[i] = unit(rng.standard_normal(len(first))) * rng.random()
    u, v = (
        unit(normal @ x) if y is None else y for x, y in zip((first, second), inner, strict=True)
    )
    return first @ u + second @ v + distance * normal, u, -v


def conic_union(centers, factors, center=None):
    """The least ellipsoid around members by Clarabel, and the solver's own time.

    It is `{x : |P x + q| <= 1}`, and Boyd and Vandenberghe's section 8.4.1 gives the inequalities.
    """
    import cvxpy

    d = centers.shape[1]
    P, t = cvxpy.Variable((d, d), symmetric=True), cvxpy.Variable(len(centers))
    q = cvxpy.Variable(d) if center is None else -P @ center
    corner, rest, inside = np.diag(np.eye(d + 1)[0]), np.diag(1 - np.eye(d + 1)[0]), []
    for i, (c, F) in enumerate(zip(centers, factors, strict=True)):
        image = cvxpy.hstack([(P @ c + q)[:, None], P @ F])
        block = (1 - t[i]) * corner + t[i] * rest
        inside.append(cvxpy.bmat([[block, image.T], [image, np.eye(d)]]) >> 0)
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(P)), inside)
    problem.solve("CLARABEL")
    factor = np.linalg.inv(P.value)
    return (-factor @ q.value, factor), problem.solver_stats.solve_time


def conic_distance(one, other):
    import cvxpy

    u, v = (cvxpy.Variable(x[1].shape[1]) for x in (one, other))
    gap = one[0] + one[1] @ u - other[0] - other[1] @ v
    inside = [cvxpy.norm(u) <= 1, cvxpy.norm(v) <= 1]
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.norm(gap)), inside).solve("CLARABEL")
