"""The answers and gradients that `accelerator.py` checks, each against NumPy in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxjohn

# The default gap in float32, and the error of a gradient that it leaves room for.
EPS, GRADIENT_ERROR = 1e-4, 1e-2
OUTSIDE, FLOOR = 1 / 8, 0.05  # of a soft ellipsoid
_SIGNS = np.float32(np.cos(np.arange(200)))  # which mix 200 weights into one number


class Subject(NamedTuple):
    solve: Callable[[Any], Any]
    error: Callable[[np.ndarray, Any], float]  # at most `EPS`, or infinite if containment fails
    loss: Callable[[Any], Any]  # of the result
    slope: Callable[[np.ndarray, Any, np.ndarray], float]  # of the loss, along a direction


def scores(A: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (A @ np.linalg.inv(A.T * weights @ A) * A).sum(1)


def john_error(A: np.ndarray, result: Any) -> float:
    inside = np.linalg.norm(A @ result.inscribed.factor, axis=1).max() <= 1
    weights = result.weights * (A.shape[1] / result.weights.sum())
    return scores(A, weights).max() - 1 if inside else np.inf


def cloud_error(X: np.ndarray, result: Any) -> float:
    center, factor = result.ellipsoid.center, result.ellipsoid.factor
    inside = np.linalg.norm(np.linalg.solve(factor, (X - center).T), axis=0).max() <= 1
    weights = result.weights / result.weights.sum()
    return scores(X - weights @ X, weights * X.shape[1]).max() - 1 if inside else np.inf


def _bulges(X: np.ndarray, result: Any) -> np.ndarray:
    """From the centre of each member of `union` to its farthest point, by the power method."""
    inverse, bulges = np.linalg.inv(result.ellipsoid.factor), 0 * X
    axes = _member_axes(X.shape[1])
    for _ in range(60):
        normals = (X + bulges - result.ellipsoid.center) @ inverse.T @ inverse * axes
        bulges = normals / np.linalg.norm(normals, axis=1, keepdims=True) * axes
    return bulges


def union_error(X: np.ndarray, result: Any) -> float:
    """No ellipsoid around the farthest points is smaller than d times their covariance."""
    offsets = X + _bulges(X, result) - result.ellipsoid.center
    points, d = np.linalg.solve(result.ellipsoid.factor, offsets.T), X.shape[1]
    excess = -np.linalg.slogdet(d * np.cov(points, aweights=result.weights, bias=True))[1] / d
    return excess if np.linalg.norm(points, axis=0).max() <= 1 else np.inf


def _soft_shape(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    d = X.shape[1]
    return d * np.cov(X.T, aweights=weights, bias=True) + FLOOR**2 * np.eye(d)


def soft_error(X: np.ndarray, result: Any) -> float:
    """At the optimum, the mean of the highest scores and the floor's part add up to 1."""
    center, factor, most = result.ellipsoid.center, result.ellipsoid.factor, int(OUTSIDE * len(X))
    left_out = (np.linalg.norm(np.linalg.solve(factor, (X - center).T), axis=0) > 1).sum()
    inverse = np.linalg.inv(_soft_shape(X, result.weights))
    offsets = X - np.average(X, 0, result.weights)
    highest = np.sort((offsets @ inverse * offsets).sum(1))[-most:]
    gap = highest.mean() + FLOOR**2 * inverse.diagonal().mean() - 1
    return gap if left_out <= most else np.inf


def polytope_error(A: np.ndarray, result: Any) -> float:
    """For `A x <= 1`. With `p = E' a / slack`, John's conditions say that `sum w p p' = I`."""
    polar = A @ result.ellipsoid.factor / (1 - A @ result.ellipsoid.center)[:, None]
    shortfall = -np.linalg.slogdet(polar.T * result.weights @ polar)[1]
    imbalance = np.linalg.norm(result.weights @ polar)
    inside = np.linalg.norm(polar, axis=1).max() <= 1
    return max(shortfall, imbalance) / (2 * A.shape[1]) if inside else np.inf


def lewis_error(A: np.ndarray, weights: np.ndarray, p: float) -> float:
    return abs(scores(A, weights ** (1 - 2 / p)) ** (p / 2) / weights - 1).max()


def _design_error(F: np.ndarray, result: Any) -> float:
    """An A-optimal design has `|M^-1 f|^2 <= tr M^-1` for every candidate."""
    inverse = np.linalg.inv(F.T * result.weights @ F / result.weights.sum())
    return np.square(F @ inverse).sum(1).max() / np.trace(inverse) - 1


def _john_slope(A: np.ndarray, result: Any, way: np.ndarray) -> float:
    """The support's scores stay at 1, so `(K * K) dw` is their change under fixed weights."""
    used, w = result.weights > 0, result.weights
    change = _difference(lambda A: scores(A, w), A, way)[used]
    kernel = A[used] @ np.linalg.solve(A.T * w @ A, A[used].T)
    return _SIGNS[used] @ np.linalg.solve(kernel**2, change)


def _cloud_slope(X: np.ndarray, result: Any, way: np.ndarray) -> float:
    """An optimal value changes as if the weights stayed fixed. So do the next four."""
    return _difference(
        lambda X: np.linalg.slogdet(np.cov(X.T, aweights=result.weights))[1] / 2, X, way
    )


def _union_slope(X: np.ndarray, result: Any, way: np.ndarray) -> float:
    return _cloud_slope(X + _bulges(X, result), result, way)


def _soft_slope(X: np.ndarray, result: Any, way: np.ndarray) -> float:
    return _difference(lambda X: np.linalg.slogdet(_soft_shape(X, result.weights))[1] / 2, X, way)


def _polytope_slope(A: np.ndarray, result: Any, way: np.ndarray) -> float:
    center, factor = result.ellipsoid.center, result.ellipsoid.factor
    reach = _difference(lambda A: A @ center + np.linalg.norm(A @ factor, axis=1), A, way)
    return -(result.weights / (1 - A @ center)) @ reach


def _design_slope(F: np.ndarray, result: Any, way: np.ndarray) -> float:
    return _difference(lambda F: np.trace(np.linalg.inv(F.T * result.weights @ F)), F, way)


def _lewis_slope(A: np.ndarray, way: np.ndarray, p: float) -> float:
    def weights(A: np.ndarray) -> np.ndarray:
        w = np.ones(len(A))
        for _ in range(60):  # each at least halves the error, for p from 1 to 3
            w = scores(A, w ** (1 - 2 / p)) ** (p / 2)
        return w

    return _SIGNS @ _difference(weights, A, way)


def _difference(function: Callable[[np.ndarray], Any], x: np.ndarray, way: np.ndarray) -> Any:
    return (function(x + 1e-5 * way) - function(x - 1e-5 * way)) / 2e-5


def _lewis(p: float) -> Subject:
    return Subject(
        lambda A: jaxjohn.lewis_weights(A, p),
        lambda A, weights: lewis_error(A, weights, p),
        lambda weights: (weights * _SIGNS).sum(),
        lambda A, _, way: _lewis_slope(A, way, p),
    )


def inscribed(A: Any) -> Any:
    return jaxjohn.inscribed_ellipsoid(A, np.ones(len(A), np.float32))


def soft(X: Any) -> Any:
    return jaxjohn.enclosing_ellipsoid(X, outside=OUTSIDE, min_radius=FLOOR)


def _member_axes(d: int) -> np.ndarray:
    return np.linspace(0.1, 0.3, d, dtype=np.float32)


def union(X: Any) -> Any:
    """Around an ellipsoid about each row."""
    factors = np.broadcast_to(np.diag(_member_axes(X.shape[1])), (*X.shape, X.shape[1]))
    return jaxjohn.enclosing_ellipsoid(jaxjohn.Ellipsoid(X, factors))


def _log_volume(result: Any) -> Any:
    return result.ellipsoid.log_volume


SUBJECTS = {
    "solve": Subject(jaxjohn.solve, john_error, lambda x: (x.weights * _SIGNS).sum(), _john_slope),
    "enclosing_ellipsoid": Subject(
        jaxjohn.enclosing_ellipsoid, cloud_error, _log_volume, _cloud_slope
    ),
    "enclosing_ellipsoid(outside=...)": Subject(soft, soft_error, _log_volume, _soft_slope),
    "enclosing_ellipsoid(ellipsoids)": Subject(union, union_error, _log_volume, _union_slope),
    "inscribed_ellipsoid": Subject(inscribed, polytope_error, _log_volume, _polytope_slope),
    "optimal_design": Subject(
        lambda F: jaxjohn.optimal_design(F, criterion="A"),
        _design_error,
        lambda x: jnp.trace(jnp.linalg.inv(x.information)),
        _design_slope,
    ),
    "lewis_weights": _lewis(1),
    "leverage_scores": _lewis(2),
}
# The shapes of the rows. Below 8 columns the default method takes another route.
WAYS = {"plain": (200, 12), "jit": (200, 12), "vmap": (32, 200, 3)}


def in_double(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, float), tree)


def check(name: str, way: str) -> tuple[float, float | None]:
    """The largest error of the answers, and the relative one of the gradients if there are any."""
    subject, rng = SUBJECTS[name], np.random.default_rng(0)
    rows = rng.standard_normal(WAYS[way], np.float32)
    if way == "plain":
        return subject.error(*in_double((rows, subject.solve(rows)))), None

    def loss(A: Any) -> tuple[Any, Any]:
        return subject.loss(result := subject.solve(A)), result

    gradient = jax.grad(loss, has_aux=True)
    found = in_double((rows, *jax.jit(jax.vmap(gradient) if way == "vmap" else gradient)(rows)))
    count = len(rows) if way == "vmap" else 0
    errors, slopes = [], []
    for A, gradient, result in [member(found, i) for i in range(count)] or [found]:
        size = max(np.linalg.norm(gradient), 0.1)  # it is zero where d rows hold all the weight
        direction = gradient / size + rng.standard_normal(A.shape) / 8
        errors.append(subject.error(A, result))
        slopes.append((np.vdot(gradient, direction) - subject.slope(A, result, direction)) / size)
    return np.max(errors), np.abs(slopes).max()


def far_away_error() -> float:
    """Positions as a GPS gives them need float64, so their covariance shows whether they got it."""
    noise = np.random.default_rng(0).standard_normal((400, 2)) * 1e-5
    near, far = (jaxjohn.robust_covariance(noise + x).covariance for x in ([0, 0], [52.5, 13.4]))
    near, far = in_double((near, far))
    return np.linalg.norm(far - near) / np.linalg.norm(near)


def member(batch: Any, index: int) -> Any:
    return jax.tree.map(lambda x: x[index], batch)
