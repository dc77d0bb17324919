"""The largest ellipsoid inside a few constraints, by primal-dual Newton steps.

As in Zhang and Gao (2003), the ellipsoid is `{x + v : v' (P' Y P) v <= 1}` for multipliers `y`, so
its reach towards constraint i is `h_i` with `h_i^2 = p_i' (P' Y P)^-1 p_i`. The equations are

    slack(x) = sqrt(h^2 + z),    P' (y * sqrt(h^2 + z)) = 0,    y * z = mu,

with `y, z > 0` and `mu` falling to zero. Putting `z` under the root makes both
matrices of a step positive definite, even from a centre that is outside.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.control import with_batch_rule
from jaxjohn._kernels.linalg import matmul, serial_inverse_cholesky
from jaxjohn._kernels.reductions import joint_reduce
from jaxjohn._kernels.rows import gram
from jaxjohn._newton.primal_dual import LinearSolver, Point, System, interior_point
from jaxjohn._newton.systems import Equations, Hessian, by_cholesky, stiff_rows
from jaxjohn._polytopes import lockstep
from jaxjohn._polytopes.halfspaces import AffineMap, Constraints, Contacts


def fit_ellipsoid(
    affine: AffineMap, rows: Array, slack: Array, y: Array, z: Array, tolerance: Array
) -> Contacts:
    """Fit the largest ellipsoid inside `rows @ u <= slack`, starting from `y` and `z`.

    `affine` gives the coordinates `u`. Under `vmap`, narrow polytopes use `lockstep.py`.
    """
    start = Point(y, z, jnp.zeros_like(affine.center))
    together = rows.shape[1] <= lockstep.WIDEST
    fit = with_batch_rule(_fit_alone, lockstep.fit_group) if together else _fit_alone
    return fit(Constraints(affine, rows, slack), start, tolerance)


def _fit_alone(constraints: Constraints, start: Point, tolerance: Array) -> Contacts:
    system = System(_assess, _linearise, by_cholesky, stiff_rows(*constraints.rows.shape))
    return interior_point(system, constraints, start, tolerance)


def _assess(old: Constraints, point: Point) -> tuple[Constraints, Point, Contacts, Array, Array]:
    """Move to coordinates where the point's ellipsoid is the unit ball, and measure its errors."""
    y, z, move = point
    whitener = serial_inverse_cholesky(gram(old.rows, y))
    center, factor = old.affine
    affine = AffineMap(center + matmul(factor, move), matmul(factor, whitener))
    rows, slack = matmul(old.rows, whitener), old.slack - matmul(old.rows, move)
    squares = jnp.square(rows).sum(1)
    violation = jnp.where(squares > 0, 2 - 2 * slack * lax.rsqrt(squares), 0)
    duality, violation = joint_reduce(sums=[y * z], maxima=[violation])
    return (
        Constraints(affine, rows, slack),
        Point(y, z, jnp.zeros_like(move)),
        Contacts(affine, y * (squares + z), z / (squares + z)),
        duality / len(move),
        jnp.maximum(violation, 0) + jnp.abs(matmul(y * slack, rows)).max(),
    )


def _linearise(
    linear_solver: LinearSolver, constraints: Constraints, point: Point
) -> Callable[[Array], Point]:
    """Set up the Newton step, in coordinates where `P' Y P = I`.

    With `H = (P P')^2`, squared entry by entry, `s = sqrt(h^2 + z)` and `B = S P`:

        (H + Z / Y) dy - 2 B dx = mu / y - z - 2 s (slack - s),    B' dy - dx = -P' (y slack).
    """
    (_, rows, slack), (y, z, _) = constraints, point
    blocks, needed = rows[:, None], jnp.sqrt(jnp.square(rows).sum(1) + z)
    solve = linear_solver(Equations(Hessian(blocks, blocks), z / y, rows * needed[:, None], 0.5))
    imbalance = matmul(y * slack, rows)

    def direction(target: Array) -> Point:
        push = target / y - z
        dy, twice_dx = solve(push - 2 * needed * (slack - needed), -imbalance)
        return Point(dy, push - z * dy / y, twice_dx / 2)

    return direction
