"""One small call of every entry point, on 3 columns. Each returns a pytree of arrays."""

import dataclasses

import jax
import numpy as np
import scipy.sparse

import jaxjohn
from jaxjohn import Ellipsoid, paper

KEY = jax.random.key(0)
SIZES = {"rounds": 1, "sketch_width": 2, "sample_size": 9}


def ones(X):
    return np.ones(len(X), X.dtype)


def operations(X):
    e, square = Ellipsoid(X[0] / 99, X[:3]), X[:3].T @ X[:3]
    made = Ellipsoid.from_matrix(X[1], square), Ellipsoid.from_covariance(X[1], square)
    images = e.affine(X[:3], X[2]), e.polar(), e.inflated(0.5), e.scaled(2)
    each = e.contains(X), e.squared_mahalanobis(X), e.support(X), e.project(X), e.distance(X)
    sizes = e.matrix, e.volume, e.log_volume, e.axes, e.bounds, e.overlaps(made[0])
    each += (e.signed_distance(X),)
    return Ellipsoid(X[0], X[:3]), made, images, each, sizes, e.sample(KEY, len(X))


def members(X):
    return Ellipsoid(X, X[:, :, None] * np.ones(2, X.dtype) + np.eye(3, 2, dtype=X.dtype))


def pairs(X):
    e, wide = Ellipsoid(X[0] / 99, X[:3]), Ellipsoid(X[1] / 99, X[3:9].T)
    return wide, e.contains(wide), e.distance(wide), e.outer_sum(wide), e.outer_intersection(wide)


def steps(X):
    R = paper.whitener(X, ones(X))
    fixed = paper.sample(ones(X[:9]), KEY, 3), paper.approx_quadratic(X[:9], [1] * 9, KEY, **SIZES)
    return paper.scores(X, R), paper.sketch(R, KEY, 2), paper.reset(X, ones(X), X[None, :3]), fixed


def sparse(X):
    solution = jaxjohn.solve_sparse(scipy.sparse.csr_array(X))
    return dataclasses.replace(solution, Q=solution.Q.toarray())


CALLS = {
    "solve": lambda X: jaxjohn.solve(X),
    "enclosing_ellipsoid": lambda X: jaxjohn.enclosing_ellipsoid(X),
    "soft": lambda X: jaxjohn.enclosing_ellipsoid(X, outside=0.2, min_radius=0.1),
    "inscribed_ellipsoid": lambda X: jaxjohn.inscribed_ellipsoid(X, ones(X)),
    "robust_ellipsoid": lambda X: jaxjohn.robust_ellipsoid(X),
    "robust_covariance": lambda X: jaxjohn.robust_covariance(X, KEY, level=0.99),
    "optimal_design": lambda X: jaxjohn.optimal_design(X, criterion="I", max_weight=0.1),
    "exact_design": lambda X: jaxjohn.exact_design(X, 5, KEY, starts=2),
    "lewis_weights": lambda X: jaxjohn.lewis_weights(X, 1),
    "leverage_scores": lambda X: jaxjohn.leverage_scores(X),
    "leverage at": lambda X: jaxjohn.leverage_scores(X, at=X[::2]),
    "approx_leverage_scores": lambda X: jaxjohn.approx_leverage_scores(X, KEY),
    "solve_stream": lambda X: jaxjohn.solve_stream(X),
    "solve_sparse": sparse,
    "sparse leverage": lambda X: jaxjohn.leverage_scores(scipy.sparse.coo_array(X)),
    "enclose_stream": lambda X: jaxjohn.enclose_stream(X),
    "round_polytope": lambda X: jaxjohn.round_polytope(X, ones(X)),
    "sample_polytope": lambda X: jaxjohn.sample_polytope((X, ones(X)), KEY),
    "Ellipsoid": operations,
    "union": lambda X: jaxjohn.enclosing_ellipsoid(members(X)),
    "pairs": pairs,
    "paper": steps,
    "Algorithm 2": lambda X: paper.john_ellipsoid(X, KEY, blocks=2, reset_width=9, **SIZES),
}
