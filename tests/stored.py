"""One object of every class that users can store.

Run with an old release installed, this writes a pickle that `test_pickles.py` loads.
"""

import inspect
import pickle
import sys

import jax
import numpy as np

import jaxjohn

ROWS = np.array([[-1, 1], [-1, -1], [1, -1], [2, 2]], float)


def objects():
    key, sizes = jax.random.key(0), {"rounds": 1, "sketch_width": 2, "sample_size": 4}
    ellipsoid = jaxjohn.Ellipsoid([1, 0], [[2, 0], [0, 1]])
    trees = [
        jaxjohn.solve(ROWS),
        jaxjohn.solve_stream(ROWS),
        jaxjohn.enclosing_ellipsoid(ROWS),
        jaxjohn.inscribed_ellipsoid(ROWS, np.ones(4)),
        jaxjohn.optimal_design(ROWS),
        jaxjohn.exact_design(ROWS, 4, key),
        jaxjohn.paper.sample([1, 2], key, 2),
        jaxjohn.paper.approx_quadratic(ROWS, np.ones(4), key, **sizes),
        ellipsoid,
        ellipsoid.axes,
    ]
    if hasattr(jaxjohn, "round_polytope"):  # the second release
        trees += [
            jaxjohn.enclose_stream(ROWS),
            jaxjohn.robust_ellipsoid(ROWS),
            jaxjohn.round_polytope(ROWS, np.ones(4)),
        ]
        trees += [jaxjohn.enclosing_ellipsoid(ROWS + 5e6)]  # which stays in float64
    if hasattr(jaxjohn, "robust_covariance"):  # the third
        trees += [jaxjohn.robust_covariance(ROWS), jaxjohn.sample_polytope((ROWS, [1] * 4), key)]
        trees += [jaxjohn.solve_sparse(ROWS)]
    if hasattr(jaxjohn.Ellipsoid, "outer_sum"):  # the fourth
        trees += [jaxjohn.enclosing_ellipsoid(ROWS, outside=0.5, min_radius=0.1).ellipsoid]
        trees += [jaxjohn.enclosing_ellipsoid([ellipsoid, ellipsoid.affine(ROWS[:2])])]
    functions = [x for x in map(vars(jaxjohn).get, jaxjohn.__all__) if inspect.isfunction(x)]
    methods = jaxjohn.WorkingSet(max_steps=7), jaxjohn.FixedPoint(), jaxjohn.LazyUpdates()
    return [*jax.device_get(trees), *methods, *jaxjohn.Status, *functions]


def leaves(tree):
    """What a checkpoint stores: the leaves by their paths, in order."""
    return [(jax.tree_util.keystr(path), x) for path, x in jax.tree.leaves_with_path(tree)]


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump([(x, leaves(x)) for x in objects()], file, protocol=4)
