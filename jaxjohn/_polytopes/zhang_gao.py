"""The largest ellipsoid inside a few constraints, by primal-dual Newton steps.

As in Zhang and Gao (2003), the ellipsoid is `{x + v : v' (P' Y P) v <= 1}` for multipliers `y`, so
its reach towards constraint i is `h_i` with `h_i^2 = p_i' (P' Y P)^-1 p_i`. The equations are

    slack(x) = sqrt(h^2 + z),    P' (y * sqrt(h^2 + z)) = 0,    y * z = mu,

with `y, z > 0` and `mu` falling to zero. Putting `z` under the root makes both
matrices of a step positive definite, even from a centre that is outside.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.primal_dual import Point, System, follow
from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import diagonal_matrix, inverse_cholesky, matmul, solve_lower
from jaxjohn._kernels.reductions import summarise
from jaxjohn._kernels.rows import gram
from jaxjohn._polytopes.halfspaces import AffineMap


class Contacts(NamedTuple):
    """An ellipsoid, and how each constraint bears on it."""

    affine: AffineMap
    weights: Array  # they sum to d at the optimum
    room: Array  # `1 - (reach / slack)^2`


class _Constraints(NamedTuple):
    """`rows @ u <= slack` in the coordinates of `affine`, which follow the ellipsoid."""

    affine: AffineMap
    rows: Array
    slack: Array


def fit_ellipsoid(
    affine: AffineMap, rows: Array, slack: Array, y: Array, z: Array, tolerance: Array
) -> Contacts:
    start = Point(y, z, jnp.zeros_like(affine.center))
    return follow(System(_assess, _linearise), _Constraints(affine, rows, slack), start, tolerance)


def _assess(old: _Constraints, point: Point) -> tuple[_Constraints, Point, Contacts, Array, Array]:
    """The point in coordinates where its ellipsoid is the unit ball."""
    y, z, move = point
    whitener = inverse_cholesky(gram(old.rows, y))
    center, factor = old.affine
    affine = AffineMap(center + matmul(factor, move), matmul(factor, whitener))
    rows, slack = matmul(old.rows, whitener), old.slack - matmul(old.rows, move)
    squares = jnp.square(rows).sum(1)
    overreach = jnp.where(squares > 0, 2 - 2 * slack * lax.rsqrt(squares), 0)
    duality, overreach = summarise(sums=[y * z], maxima=[overreach])
    return (
        _Constraints(affine, rows, slack),
        Point(y, z, jnp.zeros_like(move)),
        Contacts(affine, y * (squares + z), z / (squares + z)),
        duality / len(move),
        jnp.maximum(overreach, 0) + jnp.abs(matmul(y * slack, rows)).max(),
    )


def _linearise(constraints: _Constraints, point: Point) -> Callable[[Array], Point]:
    """The Newton step, where `P' Y P = I`.

    With `L L' = (P P')^2 + Z / Y`, squared entry by entry, `s = sqrt(h^2 + z)` and `C = L^-1 S P`:

        r = L^-1 (mu / y - z - 2 s (slack - s)),
        (2 C'C - I) dx = -P' (y slack) - C' r,    L' dy = r + 2 C dx.
    """
    (_, rows, slack), (y, z, _) = constraints, point
    size, d = rows.shape
    squares = jnp.square(rows).sum(1)
    needed = jnp.sqrt(squares + z)
    ridge = 4 * size**0.5 * roundoff(y) * squares**2  # ties make the kernel singular
    lower = lapack.cholesky(matmul(rows, rows.T) ** 2 + diagonal_matrix(z / y + ridge))
    divide = functools.partial(solve_lower, lower)
    coupling = divide(rows * needed[:, None])
    root = inverse_cholesky(2 * matmul(coupling.T, coupling) - jnp.eye(d, dtype=y.dtype))
    imbalance = matmul(y * slack, rows)

    def direction(target: Array) -> Point:
        push = target / y - z
        half = divide(push - 2 * needed * (slack - needed))
        dx = -matmul(root, matmul(imbalance + matmul(half, coupling), root))
        dy = divide(half + 2 * matmul(coupling, dx), transposed=True)
        return Point(dy, push - z * dy / y, dx)

    return direction
