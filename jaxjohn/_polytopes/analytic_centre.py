"""Find a point deep inside a polytope and coordinates that round it, or say why there are none.

Primal-dual Newton steps follow the analytic centre of `A x <= b + shift` while the shift falls to
zero. A slack at that centre is at least 1/n of the width across its constraint, so one that sinks
into rounding noise shows that there is no interior. Until the shift is gone, a linear term keeps
the centre from running away. After that, only an unbounded polytope lets it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.status import RUNNING, Status, select_status
from jaxjohn._kernels import staging
from jaxjohn._kernels.floats import column_scale, roundoff
from jaxjohn._kernels.linalg import diagonal_matrix, inverse_cholesky, matmul
from jaxjohn._kernels.rows import long_matmul
from jaxjohn._kernels.whitening import regularise
from jaxjohn._polytopes.halfspaces import AffineMap, slack_error

_MOST_STEPS = 1000
_TO_BOUNDARY = 0.95


class _State(NamedTuple):
    affine: AffineMap
    slack: Array
    product: Array  # slack times multiplier: 1 at the centre
    shift: Array
    entered: Array  # whether some iterate has been strictly inside
    entry: Array  # the first centre that was strictly inside
    steps: Array
    status: Array


def find_interior(A: Array, b: Array, active: Array, wanted: Array) -> tuple[AffineMap, Array]:
    """Find an ellipsoid inside the polytope, near its analytic centre.

    It returns that ellipsoid as a map, and the status `RUNNING` if there is one. Only the `active`
    columns are independent. Nothing is done unless `wanted`.
    """
    unit, live = roundoff(A), (A != 0).any(1)
    shift, least = _first_shift(b, live)
    slack = b + shift
    # Near the origin or along an axis, a slack has no rounding noise to sink into. So slacks below
    # this floor count as zero, and those above this ceiling as infinite.
    floor, ceiling = least * unit**3, jnp.where(live, slack, 0).max() / unit**2

    def advance(old: _State) -> _State:
        center = old.affine.center
        true, noise = b - matmul(A, center), slack_error(A, b, jnp.abs(center))
        entered = old.entered | ((old.shift == 0) & (true > 2 * noise)).all()
        factor, move, slack_change, dual_change = _newton(A, true, old, active, entered)
        lost = ~(old.slack > noise + 4 * unit * old.shift + floor).all() | jnp.isnan(
            slack_change.sum()
        )
        # A move that comes nearer to no constraint is a ray, and shows that the polytope is
        # unbounded. Once the slacks are lost in noise, the whole way since the entry is tested
        # instead.
        entry = jnp.where(old.entered, old.entry, center)
        way = jnp.where(lost, center - entry, move)
        ray = (matmul(A, way) <= jnp.where(lost, jnp.abs(way).max() / 64, 0)).all()
        ray = (ray & way.any()) | (jnp.where(live, old.slack, 0).max() > ceiling)
        centred = (
            (dual_change.min() > -0.9)
            & (jnp.abs(slack_change).max() < 0.5)
            & (true > 2 * noise).all()
        )
        status = select_status(
            RUNNING,
            (old.steps >= _MOST_STEPS, Status.STALLED),
            (lost, Status.NO_INTERIOR),
            (entered & ray, Status.UNBOUNDED),
            (entered & centred, Status.CONVERGED),
            (entered & ~active.all(), Status.UNBOUNDED),
        )
        primal, dual = (
            _TO_BOUNDARY / jnp.maximum(-x.min(), _TO_BOUNDARY) for x in (slack_change, dual_change)
        )
        primal = jnp.where(status == RUNNING, primal, 0)
        return _State(
            AffineMap(center + primal * move, factor),
            old.slack * (1 + primal * slack_change),
            old.product * (1 + primal * slack_change) * (1 + dual * dual_change),
            old.shift * (1 - primal),
            entered,
            entry,
            old.steps + 1,
            status,
        )

    scale = jnp.where(active, 1 / column_scale(A / slack[:, None]), 0)
    affine, no = AffineMap(jnp.zeros_like(scale), diagonal_matrix(scale)), jnp.array(False)
    steps, running = jnp.int32(0), jnp.int32(RUNNING)
    start = _State(affine, slack, jnp.ones_like(b), shift, no, affine.center, steps, running)
    end = staging.staged_loop(lambda s: wanted & (s.status == RUNNING), advance, start)
    return end.affine, jnp.where(end.status == Status.CONVERGED.value, RUNNING, end.status)


def _first_shift(b: Array, live: Array) -> tuple[Array, Array]:
    """Return shifts of `b` that put the origin safely inside, and the least size in `b`."""
    sized = live & (b != 0)
    logs = jnp.log(jnp.where(sized, jnp.abs(b), 1))
    typical = jnp.exp(logs.sum() / jnp.maximum(sized.sum(dtype=b.dtype), 1))
    nearest = jnp.where(live, b, jnp.inf).min()
    # A step can shrink a slack twentyfold, but only double it. So too large a shift costs less.
    inside = nearest > roundoff(b) ** 0.5 * typical
    shift = jnp.where(inside, 0, jnp.maximum(-2 * nearest, typical / 4))
    # The centre drifts along any ray by about the shift, and a narrow polytope looks flat from far
    # off. So the rows do not share the shift of a distant one, beyond half of the dtype's digits.
    shared = jnp.minimum(shift, typical / roundoff(b) ** 0.5)
    least = jnp.minimum(shift, jnp.where(sized, jnp.abs(b), jnp.inf).min())
    return jnp.maximum(shared, -2 * b), least


def _newton(
    A: Array, true_slack: Array, state: _State, active: Array, balance: Array
) -> tuple[Array, Array, Array, Array]:
    """Compute one Newton step towards the analytic centre.

    It returns a new whitener, the centre's move, and the relative changes of the slacks and of the
    multipliers. For the rows `B = A sqrt(product) / slack` and `misfit = true_slack / slack - 1`,
    the move is

        -(B'B)^-1 B' (1 - product (misfit + 1)) / sqrt(product).

    With `balance`, the 1 beside `misfit` is left out. The step then also aims for multipliers under
    which the rows sum to zero. If positive ones do that, the polytope is bounded.
    """
    root = jnp.sqrt(state.product)
    rows = matmul(A, state.affine.factor) * (root / state.slack)[:, None]
    matrix = regularise(long_matmul(rows.T, rows), active, 8 * len(active) * roundoff(A))
    whitener = inverse_cholesky(matrix)
    misfit = true_slack / state.slack - 1
    pull = 1 / root - root * (misfit + ~balance)
    move = -matmul(whitener, matmul(matmul(pull, rows), whitener))
    slack_change = misfit - matmul(rows, move) / root
    factor = state.affine.factor
    return (
        matmul(factor, whitener),
        matmul(factor, move),
        slack_change,
        1 / state.product - 1 - slack_change,
    )
