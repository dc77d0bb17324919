"""Interior-point steps for a working set whose rows nearly tie, which slows gradient steps.

On a fine grid, each row of a small support has many near copies. `ties_among` detects that. Once
the copies are merged, the rest fit in a set that is small enough for `solve_near_ties`. On a sphere
the support is large and has no copies, so with many columns only more gradient steps can help.

The optimum of `sum(w) - log det(B' W B)` has `scores + z = 1` and `w z = 0`, with `w, z >= 0`. For
`K = B Q^-1 B'`, the Newton step towards `w z = mu` solves

    (K * K + Z / W) dw = scores - 1 + mu / w.

These are the equations of `_newton/allocation.py` without a criterion, a cap or a constraint on the
sum. That leaves so few kernels that a lean program can afford them. Gradient steps then check and
finish the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels import staging
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import (
    cholesky_solver,
    diagonal,
    diagonal_matrix,
    inverse_cholesky,
    matmul,
)
from jaxjohn._kernels.reductions import joint_reduce
from jaxjohn._newton.primal_dual import Point, predict_and_correct
from jaxjohn._working_set.projected_gradient import ridge_for

_MOST_STEPS = 24  # twice the usual number
_MARGIN = 0.03  # the share of the weight that is spread over all rows at the start


class Ties(NamedTuple):
    """What the last round has shown about ties among its rows."""

    copies: Array  # whether merging near copies would shrink the support
    few: Array  # whether gradient steps were slow, and interior-point steps can hold the support


def no_ties() -> Ties:
    return Ties(jnp.array(False), jnp.array(False))


def ties_among(rows: Array, weights: Array, support: Array, room: int) -> Ties:
    """Look for near copies among the heaviest whitened `rows` of a support of size `support`.

    Row i counts as the share `w_i / sum_j w_j cos_ij^16` of a distinct row, so a cluster of near
    copies counts as one. `room` is the number of rows that interior-point steps can take.
    """
    squares = jnp.square(rows).sum(1, keepdims=True)
    units = jnp.where(squares > 0, rows / jnp.sqrt(squares), 0)
    nearby = matmul(matmul(units, units.T) ** 16, weights)
    (distinct,) = joint_reduce(sums=[weights / jnp.maximum(nearby, 0.01)])
    return Ties(distinct < 0.75 * support.astype(rows.dtype), distinct <= room / 2)


class _State(NamedTuple):
    point: Point
    error: Array  # before the last step
    steps: Array


def solve_near_ties(rows: Array, weights: Array, active: Array, gap: Array, target: Array) -> Array:
    """Improve `weights`, whose gap is about `gap`, by interior-point steps to the gap `target`.

    The `rows` must be well conditioned. If the steps fail, the weights come back unchanged.
    """
    size, ridge = len(rows), ridge_for(active, target)
    mean = active.sum(dtype=rows.dtype) / size

    def advance(old: _State) -> _State:
        w, z, _ = old.point
        white = matmul(rows, inverse_cholesky(ridge + matmul(rows.T * w, rows)))
        kernel = matmul(white, white.T)
        scores = diagonal(kernel)
        z = jnp.where(
            old.steps == 0, jnp.maximum(1 - scores, jnp.clip(gap, target, 1) * mean / w), z
        )
        barrier = z / w + 4 * size**0.5 * roundoff(w) * scores**2  # ties make `K * K` singular
        solve_triangle = cholesky_solver(kernel**2 + diagonal_matrix(barrier))

        def direction(mu: Array) -> Point:
            dw = solve_triangle(solve_triangle(scores - 1 + mu / w), True)
            return Point(dw, (mu - z * dw) / w - z, ())

        # Dropping the rows that tend to zero moves the scores by about the sum of `w z`.
        duality, misfit = joint_reduce(sums=[w * z], maxima=[abs(scores + z - 1)])
        error = duality + misfit / 8
        return _State(predict_and_correct(direction, Point(w, z, ()), error), error, old.steps + 1)

    def unfinished(state: _State) -> Array:
        return (state.error > target) & (state.steps < _MOST_STEPS)

    spread = (1 - _MARGIN) * weights + _MARGIN * mean
    start = _State(Point(spread, spread, ()), jnp.full_like(target, jnp.inf), jnp.int32(0))
    end = staging.staged_loop(unfinished, advance, start)
    w, z, _ = end.point
    return jnp.where(end.error < 1, jnp.where(w > jnp.minimum(z, target), w, 0), weights)
