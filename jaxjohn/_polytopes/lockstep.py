"""The equations of `zhang_gao.py`, for a group of narrow polytopes that are solved side by side.

The group is the last axis of every array, and each place along it is called a lane. So every array
is the transpose of its batched form: rows have the shape (d, m, lanes), and a factor is a list of
its columns.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._kernels import lanes
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._newton.primal_dual import Point, System, interior_point
from jaxjohn._newton.systems import by_cholesky
from jaxjohn._polytopes.halfspaces import AffineMap, Constraints, Contacts

# `benchmarks/polytope_batches.py` shows the gain. It is gone at 9 columns, or at a few thousand
# entries in each polytope.
WIDEST = 7
_MOST_ENTRIES = 2048
FEWEST_LANES = 16  # fewer gain too little for the longer compile


def group_size(n: int, d: int) -> int:
    """Return how many polytopes a CPU takes side by side: as many as stay in a core's cache."""
    return 1 if d > WIDEST or n * d > _MOST_ENTRIES else 64 if n * d <= 128 else 32


@for_any_trace
def fit_group(constraints: Constraints, start: Point, tolerance: Array) -> Contacts:
    """Fit an ellipsoid to each polytope of a group, which is the first axis of every array."""
    constraints, start = jax.tree.map(jnp.transpose, (constraints, start))
    found = interior_point(
        System(_assess, _linearise, by_cholesky, 0), constraints, start, tolerance
    )
    return jax.tree.map(jnp.transpose, found)


def _assess(old: Constraints, point: Point) -> tuple[Constraints, Point, Contacts, Array, Array]:
    """Do what `zhang_gao._assess` does, in each lane."""
    y, z, move = point
    upper, (center, columns) = lanes.cholesky(lanes.inner(old.rows * y, old.rows)), old.affine
    affine = AffineMap(center + lanes.combine(move, columns), lanes.solve_lower(upper, columns))
    rows, slack = lanes.solve_lower(upper, old.rows), old.slack - lanes.combine(move, old.rows)
    squares = lanes.combine(rows, rows)
    violation = jnp.where(squares > 0, 2 - 2 * slack * lax.rsqrt(squares), 0).max(0)
    return (
        Constraints(affine, rows, slack),
        Point(y, z, jnp.zeros_like(move)),
        Contacts(affine, y * (squares + z), z / (squares + z)),
        (y * z).sum(0) / len(move),
        jnp.maximum(violation, 0) + jnp.abs(_sum_rows(rows, y * slack)).max(0),
    )


def _linearise(_: Any, constraints: Constraints, point: Point) -> Callable[[Array], Point]:
    """Set up `zhang_gao.py`'s Newton step as a system of order `d (d + 3) / 2`, for any rows.

    `H = K K'`, where `K` holds the products of each row's pairs of entries. For `G = [K, B]`,
    `E = Y / Z` and the first equation's right side `r`, the step is `dy = E (r - G u)`, where

        (G' E G + diag(I, -I / 2)) u = G' E r + (0, P' (y slack)),    u = (K' dy, -2 dx).
    """
    (_, rows, slack), (y, z, _) = constraints, point
    d, squares = len(rows), lanes.combine(rows, rows)
    needed = jnp.sqrt(squares + z)
    pairs = [rows[i] * rows[j] * (1 if i == j else 2**0.5) for i in range(d) for j in range(i + 1)]
    G = jnp.concatenate([jnp.stack(pairs), rows * needed])
    # This is the ridge of `by_woodbury`. It keeps the rounding of `G' E G` below the 1 that is
    # added to it.
    inverse_barrier = 1 / (z / y + 8 * len(pairs) * roundoff(y) * squares**2)
    shift = np.diag([1] * len(pairs) + [-0.5] * d).astype(y.dtype)
    solve = lanes.normal_solver(G, inverse_barrier, shift)
    imbalance = jnp.pad(_sum_rows(rows, y * slack), ((len(pairs), 0), (0, 0)))

    def direction(target: Array) -> Point:
        push = target / y - z
        r = push - 2 * needed * (slack - needed)
        u = solve(_sum_rows(G, inverse_barrier * r) + imbalance)
        dy = inverse_barrier * (r - lanes.combine(u, G))
        return Point(dy, push - z * dy / y, -u[-d:] / 2)

    return direction


def _sum_rows(rows: Array, weights: Array) -> Array:
    return lanes.inner(rows, weights[None])[:, 0]
