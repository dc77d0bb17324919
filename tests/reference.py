"""Judge answers in plain NumPy, sharing no code with the solver."""

import itertools
from fractions import Fraction

import numpy as np

EPS = {np.float64: 1e-6, np.float32: 1e-4}
AS_GIVEN = False  # set by the fixtures, for plain calls with x64 off


def solver_input(x, weights):
    """The data that a gap refers to, and the default `eps`. A trace sees rounded data."""
    if AS_GIVEN:
        return np.asarray(x, float), EPS[np.float32]
    return np.asarray(x).astype(weights.dtype).astype(float), EPS[weights.dtype.type]


def coordinates(columns, points):
    """The `u` with `columns @ u = x` for each row `x` of `points`, and the largest relative misfit.

    Rows are scaled and residuals taken in extended precision, so thin input stays accurate.
    """
    columns, points = np.asarray(columns, float), np.asarray(points, np.longdouble)
    scale = np.abs(columns).max(1, initial=0)
    scale = 2.0 ** np.round(np.log2(np.where(scale > 0, scale, 1)))
    columns, points = columns / scale[:, None], (points / scale).astype(np.longdouble)
    inverse = np.linalg.pinv(columns, rcond=1e-15)
    u = np.zeros((len(points), columns.shape[1]), np.longdouble)
    for _ in range(3 if np.linalg.norm(inverse, 2) > 20 else 1):
        u += (points - u @ columns.T).astype(float) @ inverse.T
    return u.astype(float), float(np.abs(points - u @ columns.T).max())


def gap(A, weights, rank):
    """`max a' Q^-1 a - 1` for `Q = A' W A`, on the `rank` leading directions of the row space."""
    return scores(A, weights, rank).max() - 1


def scores(A, weights, rank):
    """The same `a' Q^-1 a` for each row."""
    A, weights = np.asarray(A, float), np.asarray(weights, float)
    scale = np.abs(A).max(0)
    A = A / 2.0 ** np.round(np.log2(np.where(scale > 0, scale, 1)))
    used, roots = weights > 0, np.sqrt(weights[weights > 0, None])
    for _ in range(2):  # the second whitening removes the rounding error of the first
        _, values, right = np.linalg.svd(A[used] * roots, full_matrices=False)
        wide = np.longdouble if values[0] > 1e4 * values[rank - 1] else float
        A = (A.astype(wide) @ (right[:rank].T / values[:rank])).astype(float)
    return (A**2).sum(1)


def assert_contained(A, solution):
    """The inscribed ellipsoid is inside every slab, and every row inside the enclosing one."""
    given = np.float32 if getattr(A, "dtype", None) == np.float32 else float
    A, inner = np.asarray(A, given), np.asarray(solution.inscribed.factor, float)
    assert np.linalg.norm(A @ inner, axis=1).max() <= 1
    outer = np.asarray(solution.enclosing.factor)
    u, misfit = coordinates(outer[:, outer.any(0)], A)
    assert (u**2).sum(1).max() <= 1
    assert misfit <= 64 * len(outer) * max(np.finfo(x.dtype).eps for x in (A, outer))
    assert solution.enclosing.contains(A).all()


def assert_certified(A, solution, *, rank=None, eps=None):
    """The solution converged, and all that it reports is true of `A`."""
    weights = np.asarray(solution.weights)
    rounded, default = solver_input(A, weights)
    rank = rounded.shape[1] if rank is None else rank
    eps, unit = eps or default, np.finfo(weights.dtype).eps
    assert solution.converged
    assert solution.rank == rank
    assert (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(dtype=float), rank, rtol=16 * unit)
    true_gap = gap(rounded, weights, rank)
    assert true_gap <= eps
    assert 0 <= solution.gap <= eps
    assert abs(solution.gap - max(true_gap, 0)) <= eps / 4
    assert_contained(A, solution)


def assert_encloses(points, result, *, rank=None, center=None, slack=1e-3):
    """It converged, holds every point, and each axis is within `slack` of a dual bound."""
    weights, factor = np.asarray(result.weights), np.asarray(result.ellipsoid.factor, float)
    rank, (rounded, eps) = len(factor) if rank is None else rank, solver_input(points, weights)
    rounded = rounded.astype(np.longdouble)
    assert result.converged and result.gap <= eps
    assert result.rank == rank == factor.any(0).sum()
    assert weights.min() >= 0 and abs(weights.sum(dtype=float) - 1) < 1e-5
    assert result.ellipsoid.contains(points).all()
    if rank:
        origin, columns = np.asarray(result.ellipsoid.center, float), factor[:, factor.any(0)]
        assert (coordinates(columns, points - origin)[0] ** 2).sum(1).max() <= 1
        if center is None:
            u = coordinates(columns, rounded - origin)[0]
            u -= np.average(u, 0, weights)
        else:  # the rows are the differences, as the solver's dtype holds them
            rows = solver_input(rounded - solver_input(center, weights)[0], weights)[0]
            u = coordinates(columns, rows)[0]
        spread = rank * u.T * weights @ u / weights.sum(dtype=float)
        assert np.linalg.slogdet(spread)[1] / (2 * rank) >= -slack
        if rank == len(factor):
            # This check has rounding of its own, which shows beyond a condition number of 1e12.
            condition = np.linalg.cond(factor / np.abs(factor).max(1, keepdims=True))
            noise = rank * np.finfo(np.longdouble).eps * condition
            assert (u @ np.linalg.inv(spread) * u).sum(1).max() <= 1 + 1.2 * eps + noise


def assert_inside(A, b, ellipsoid):
    """Returns the normals over their slacks, in coordinates where the ellipsoid is a ball."""
    live = np.isfinite(b) & (np.asarray(A) != 0).any(1)
    A, b = (np.asarray(x, np.longdouble) for x in (np.where(live[:, None], A, 0), b))
    center, factor = (np.asarray(x, float) for x in (ellipsoid.center, ellipsoid.factor))
    slack = np.where(live, b - A @ center, 1)
    polar = (A @ factor / slack[:, None]).astype(float)
    assert slack.min() > 0 and np.linalg.norm(polar, axis=1).max() <= 1
    return polar


def assert_inscribed(A, b, result, *, centred=False, slack=None):
    """It converged, lies inside, and satisfies John's conditions to `slack`."""
    weights, d = np.asarray(result.weights), np.shape(A)[1]
    eps = solver_input(b, weights)[1]
    slack = slack or 2 * eps
    assert result.converged and result.gap <= eps
    polar = assert_inside(A, b, result.ellipsoid)
    assert weights.min() >= 0 and abs(weights.sum(dtype=float) / d - 1) < 1e-5
    assert not weights[~polar.any(1)].any()
    assert centred or np.linalg.norm(weights @ polar) <= slack * d
    assert np.linalg.slogdet(polar.T * weights @ polar)[1] / d >= -slack


def assert_same_matrix(actual, expected, tolerance):
    """Equality of positive definite matrices, relative to each direction's own size."""
    root = np.linalg.cholesky(np.asarray(expected, float))
    ratio = np.linalg.solve(root, np.linalg.solve(root, np.asarray(actual, float)).T)
    np.testing.assert_allclose(ratio, np.eye(len(root)), atol=tolerance)


def rotation(rng, d):
    return np.linalg.qr(rng.standard_normal((d, d)))[0]


def sphere(rng, n, d):
    points = rng.standard_normal((n, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def grid(levels, factors):
    return np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=factors)))


def quadratic_model(points):
    """Columns for the constant, each factor, and each product of two factors."""
    lifted = np.column_stack([np.ones(len(points)), points])
    first, second = np.triu_indices(lifted.shape[1])
    return lifted[:, first] * lifted[:, second]


def leverage(A):
    return (np.linalg.qr(A)[0] ** 2).sum(1)


def efficiency_bound(F, weights, criterion="D", prior=None, max_weight=1):
    """One over the best linear extrapolation of the criterion, from a QR of the weighted rows."""
    F, weights = np.asarray(F, float).reshape(len(F), -1, F.shape[-1]), np.asarray(weights, float)
    d = F.shape[-1]
    values, vectors = np.linalg.eigh(np.zeros((d, d)) if prior is None else prior)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    weighted = np.vstack([(F * np.sqrt(weights)[:, None, None]).reshape(-1, d), root])
    white = np.linalg.inv(np.linalg.qr(weighted, mode="r"))
    targets = {"D": np.eye(d), "A": white, "I": F.reshape(-1, d) @ white}[criterion]
    lens = np.linalg.qr(targets, mode="r").T / np.linalg.norm(targets)
    scores = np.sort(((F @ white @ lens) ** 2).sum((1, 2)))[::-1]
    best = np.diff(np.minimum(max_weight * np.arange(len(F) + 1), 1)) @ scores
    return 1 / (best + ((root @ white @ lens) ** 2).sum())


def design_values(F, counts, criterion, prior=0):
    """The criterion for each row of `counts`, in a homogeneous form where more is better."""
    F = F.reshape(len(F), -1, F.shape[-1])
    own = np.einsum("nri,nrj->nij", F, F)
    eigenvalues, axes = np.linalg.eigh(np.tensordot(counts, own, 1) + prior)
    eigenvalues = np.maximum(eigenvalues, 1e-300)
    if criterion == "D":
        return np.exp(np.log(eigenvalues).mean(-1))
    cost = np.eye(F.shape[-1]) if criterion == "A" else own.mean(0)
    return 1 / ((axes * (cost @ axes)).sum(-2) / eigenvalues).sum(-1)


def lewis_error(A, weights, p):
    """The largest relative error of the defining equation, on rows that do not underflow."""
    tiny = np.finfo(weights.dtype).tiny
    A, weights = np.asarray(A, float), np.asarray(weights, float)
    A, used = A / 2.0 ** np.round(np.log2(np.abs(A).max(0))), weights > 0
    logs = np.log(weights[used]) * (1 / 2 - 1 / p)
    scale = np.exp(logs - logs.max())
    for _ in range(2):
        root = np.linalg.qr(A[used] * scale[:, None], mode="r")
        A = (A.astype(np.longdouble) @ np.linalg.inv(root)).astype(float)
    expected = (A**2).sum(1) ** np.longdouble(p / 2) * np.exp(-p * np.longdouble(logs.max()))
    return (np.abs(weights - expected) / (expected + 1e8 * tiny)).max()


def iterate(A, weights, count):
    """The weights after each of `count` exact fixed-point iterations."""
    path = [weights]
    for _ in range(count):
        path.append(leverage(A * np.sqrt(path[-1])[:, None]))
    return np.array(path[1:])


def hard_inputs(rng, n, d, dtype):
    """One input of each hard kind, with its rank."""
    single = dtype is np.float32
    A, turn = rng.standard_normal((n, d)), rotation(rng, d)
    lone = A * (np.arange(d) > 0)
    lone[n // 3, 0] = 1
    yield A / np.abs(rng.standard_normal((n, 1))), d
    yield A * np.logspace(-30, 30, d), d
    yield A * np.logspace(0, -2.5 if single else -9, d) @ turn, d
    yield np.column_stack([np.ones(n), A[:, 1:] + (100 if single else 5e6)]), d
    yield lone @ turn, d
    yield sphere(rng, n, d), d
    yield A[np.arange(n) % (2 * d)], d
    yield np.eye(d)[np.minimum(np.arange(n) // 2, d - 1)], d
    yield A * (np.arange(n) % 50 == 0)[:, None], d
    yield A[:, : d // 2] @ turn[: d // 2], d // 2


def optimum(A):
    """The optimal weights to full precision: fixed-point steps, then Newton's on the support."""
    weights = iterate(A, np.ones(len(A)), 1500)[-1]
    return refine(A, weights * (weights > 1e-4))


def refine(A, weights):
    """The optimal weights for `A`, from those of a nearby problem with the same support."""
    weights, used = np.array(weights, float), np.asarray(weights) > 0
    for _ in range(8):
        kernel = A[used] @ np.linalg.solve(A.T * weights @ A, A[used].T)
        weights[used] += np.linalg.solve(kernel**2, np.diag(kernel) - 1)
    assert weights.min() >= 0 and gap(A, weights, A.shape[1]) < 1e-12
    return weights


def exact_forms(A, B):
    """`b' (A'A)^+ b` for each row of `B`, by elimination in fractions. Infinite off the span."""
    A, B = (np.vectorize(Fraction, [object])(np.asarray(x, float)) for x in (A, B))
    Q, forms = A.T @ A, np.zeros(len(B), object)
    for k in range(len(Q)):
        if Q[k, k]:
            forms, pivot = forms + B[:, k] ** 2 / Q[k, k], Q[k] / Q[k, k]
            B, Q = B - np.outer(B[:, k], pivot), Q - np.outer(Q[:, k], pivot)
    return np.where((B != 0).any(1) | (forms > np.finfo(float).max), np.inf, forms).astype(float)
