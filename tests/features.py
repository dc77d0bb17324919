"""Wide rows as a model's layers deliver them, and a judge in NumPy, for tests and the stress run.

Each kind is computed in the dtype that is asked for, so it carries the rounding of real features.
Its true rank comes from the same draws in float64.
"""

from typing import NamedTuple

import numpy as np


class Draws:
    """Random arrays that are the same in every `dtype`, and go to the limits of `meant_for`."""

    def __init__(self, seed, dtype, meant_for):
        self.rng, self.dtype = np.random.default_rng(seed), dtype
        self.digits, self.least = (7, 1e-34) if meant_for is np.float32 else (15, 1e-303)

    def normal(self, *shape):
        return self.rng.standard_normal(shape).astype(self.dtype)

    def number(self, low, high):
        return float(self.rng.uniform(low, high))

    def hidden(self, n, d):
        """Correlated inputs of a layer, some with a common mean or with rows of uneven length."""
        X = self.normal(n, d) + self.normal(n, 4) @ self.normal(4, d) * self.number(0, 1)
        X = X + self.normal(d) * (self.number(0, 3) * (self.rng.random() < 0.5))
        return X * np.exp(self.normal(n, 1) * (0.7 * (self.rng.random() < 0.3)))


def centred(draw, n, d):
    X = draw.hidden(n, d)
    return X - X.mean(1, keepdims=True)


def layer_norm(draw, n, d):
    X = centred(draw, n, d)
    gains, biases = np.exp(draw.normal(d) * draw.number(0, 1)), draw.normal(d) * draw.number(0, 1)
    return X / X.std(1, keepdims=True) * gains + biases


def relu(draw, n, d):
    """Some units fire seldom, and a few never."""
    X = draw.hidden(n, d // 2) @ draw.normal(d // 2, d)
    return np.maximum(X / X.std(0) + draw.normal(d) * draw.number(0, 2), 0)


def softmax(draw, n, d):
    X = draw.hidden(n, d)
    X = np.exp(X / X.std() * draw.number(0.2, 2))
    return X / X.sum(1, keepdims=True)


def low_rank(draw, n, d):
    rank = int(draw.number(1, d))
    X, W = draw.hidden(n, rank), draw.normal(rank, d)
    return abs(X) @ abs(W) if draw.rng.random() < 0.2 else X @ W


def decaying(draw, n, d):
    """Axes that shrink by a steady factor or a power law, over up to 2/3 of the dtype's digits."""
    rank = d if draw.rng.random() < 0.6 else int(draw.number(d / 4, d))
    steps = np.arange(rank) if draw.rng.random() < 0.5 else np.log1p(np.arange(rank))
    lengths = 10 ** (-draw.number(0, draw.digits * 2 / 3) * steps / steps[-1])
    axes = np.linalg.qr(draw.rng.standard_normal((d, rank)))[0] * lengths
    return draw.normal(n, rank) @ axes.T.astype(draw.dtype)


def dead_columns(draw, n, d):
    """Another kind, with a few columns that are zero, constant or near the end of the range."""
    X = draw.rng.choice([centred, layer_norm, low_rank, Draws.hidden])(draw, n, d)
    for column in draw.rng.choice(d, draw.rng.integers(1, 6), replace=False):
        way, size = draw.rng.random(), draw.least * 10 ** draw.number(0, 4)
        values = X[:, column] / X[:, column].std() if way < 0.5 else draw.normal(n)
        X[:, column] = values * size if way < 0.8 else draw.rng.choice([0, 0.5])
    return X


KINDS = {
    f.__name__: f for f in (centred, layer_norm, relu, softmax, low_rank, decaying, dead_columns)
}


class Features(NamedTuple):
    values: np.ndarray
    exact: np.ndarray  # before their rounding, as far as float64 tells

    def span(self, lifted=False):
        """An orthonormal basis for the columns of `values`, and their condition number in it."""
        sizes = np.linalg.svd(unit_columns(self.exact, lifted), compute_uv=False)
        rank = int((sizes > 1e-13 * sizes[0]).sum())
        left = np.linalg.svd(unit_columns(self.values, lifted), full_matrices=False)[0]
        return left[:, :rank], sizes[0] / sizes[rank - 1]


def features(kind, seed, n, d, dtype):
    values, exact = (KINDS[kind](Draws(seed, x, dtype), n, d) for x in (dtype, np.float64))
    assert values.dtype == dtype
    return Features(values, exact)


def unit_columns(X, lifted=False):
    X = np.asarray(X, float)
    X = np.c_[np.ones(len(X)), X] if lifted else X
    return X / np.where(X.any(0), abs(X).max(0), 1)


def gap(basis, weights):
    """The highest score less 1, for any rows whose columns have this orthonormal `basis`."""
    weights = np.asarray(weights, float)
    weights = weights * basis.shape[1] / weights.sum()
    return (basis @ np.linalg.inv(basis.T * weights @ basis) * basis).sum(1).max() - 1


def coordinates(ellipsoid, X):
    """The points in the ellipsoid's unit ball. They must lie in it, up to their own rounding."""
    factor = np.asarray(ellipsoid.factor, float)
    factor, units = factor[:, factor.any(0)], np.where(factor.any(1), abs(factor).max(1), 1)
    shape = factor / units[:, None]
    offsets = (np.asarray(X, float) - np.asarray(ellipsoid.center, float)) / units
    inverse = np.linalg.pinv(shape, rcond=1e-15).T
    u = offsets @ inverse
    u += (offsets - u @ shape.T) @ inverse
    grain = max(np.finfo(x.dtype).eps for x in (X, ellipsoid.factor))
    assert abs(offsets - u @ shape.T).max() <= 64 * len(shape) * grain, "a point is off the hull"
    assert np.square(u).sum(1).max() <= 1, "a point is outside"
    assert np.all(ellipsoid.contains(X)), "`contains` misses a point"
    return u


def volume_loss(u, weights):
    """A bound on the log volume lost per axis, by duality, for rows in an ellipsoid's ball."""
    weights = np.asarray(weights, float)
    weights = weights / weights.sum()
    return -np.linalg.slogdet(u.shape[1] * u.T * weights @ u)[1] / (2 * u.shape[1])


def assert_right(X, result, basis=None, eps=1e-4):
    """All that a result of `solve` or `enclosing_ellipsoid` promises, converged or not.

    Its rank and its gap are judged if the `basis` of the rows is given, lifted for a cloud.
    """
    cloud, d = hasattr(result, "ellipsoid"), X.shape[1]
    balls = [coordinates(result.ellipsoid if cloud else result.enclosing, X)]
    if not cloud:
        inner = np.asarray(result.inscribed.factor, float)
        balls.append(np.asarray(X, float) @ inner[:, inner.any(0)])
        assert np.square(balls[1]).sum(1).max() <= 1, "the inner ellipsoid reaches outside"
    if basis is not None:
        assert result.rank + cloud == basis.shape[1], f"rank {result.rank} of {basis.shape[1]}"
    if not (result.converged and hasattr(result, "weights")):
        return
    assert basis is None or gap(basis, result.weights) <= eps, "wrong gap"
    weights = np.asarray(result.weights, float)
    promised = np.log1p(float(result.gap)) / 2 + max(d, 100) * np.log1p(eps) / int(result.rank)
    for u in balls:
        assert volume_loss(u - cloud * np.average(u, 0, weights), weights) <= promised, "volume"
