"""Choose and solve a working set of the constraints `rows @ u <= 1`.

It holds those that touch the ellipsoid, and those that cut deepest into it.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._core.crowding import make_room
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.parallel import is_copy
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._newton.primal_dual import SUPPORT_ERROR, round_tolerance
from jaxjohn._polytopes.halfspaces import AffineMap
from jaxjohn._polytopes.zhang_gao import fit_ellipsoid
from jaxjohn._working_set.rounds import refill
from jaxjohn._working_set.route import newton_capacity


class PrimalDual(NamedTuple):
    """An ellipsoid, and the weights of the constraints that it was fitted to."""

    affine: AffineMap
    weighting: Weighting


def first_iterate(rows: Array) -> PrimalDual:
    """Return the unit ball, and an empty working set."""
    n, d = rows.shape
    size = newton_capacity(n, d, d * (d + 3) // 2)
    affine = AffineMap(jnp.zeros(d, rows.dtype), jnp.eye(d, dtype=rows.dtype))
    return PrimalDual(affine, Weighting(lax.iota(jnp.int32, size), jnp.zeros(size, rows.dtype)))


def next_iterate(
    rows: Array, iterate: PrimalDual, clearance: Array, target: Array, seed: Array
) -> tuple[PrimalDual, Array]:
    """Refill the working set and fit an ellipsoid to it. Return that fit and its tolerance.

    `clearance` is each constraint's distance from the centre of `iterate`, in radii.
    """
    (n, d), size = rows.shape, len(iterate.weighting.indices)
    cold = ~(iterate.weighting.weights > 0).any()
    scale = jnp.where(cold, clearance.min(), 1)
    affine = iterate.affine._replace(factor=iterate.affine.factor * scale)
    clearance = clearance / scale
    violation = jnp.where(cold, 1, jnp.clip(1 - clearance.min(), target, 1))
    weighting, settled = iterate.weighting, jnp.array(True)
    if size < n:
        weighting = _thinned_weighting(
            rows, PrimalDual(affine, weighting), clearance, violation, seed
        )
        # At first, every constraint within a tenth of the nearest counts as violated.
        scores = jnp.where(cold, 2.1, 2) - clearance
        scores = jnp.where(is_copy(rows, clearance), -jnp.inf, scores)  # copies would fill the set
        weighting, settled = refill(weighting, scores, jnp.array(True), seed)
    tolerance = round_tolerance(violation, target, settled)
    chosen = take(rows, weighting.indices) if size < n else rows
    image, slack = matmul(chosen, affine.factor), 1 - matmul(chosen, affine.center)
    held = weighting.weights
    if size < n:
        image = jnp.concatenate([image, _bounding_simplex(d).astype(rows.dtype)])
        slack, held = jnp.pad(slack, (0, d + 1), constant_values=1), jnp.pad(held, (0, d + 1))
    start = _start(image, slack, held, violation, cold)
    affine, weights, room = fit_ellipsoid(affine, *start, tolerance)
    touching = weights > room * jnp.where(tolerance <= SUPPORT_ERROR, 1, 0.3 * d / size)
    weights = jnp.where(touching[:size] & (chosen != 0).any(1), weights[:size], 0)
    return PrimalDual(affine, Weighting(weighting.indices, weights)), tolerance


def _thinned_weighting(
    rows: Array, iterate: PrimalDual, clearance: Array, violation: Array, seed: Array
) -> Weighting:
    """Make room for violators, if tied constraints have filled the working set."""
    indices, weights = iterate.weighting

    def members() -> tuple[Array, Array]:
        normals = matmul(take(rows, indices), iterate.affine.factor)
        distances = take(clearance, indices)
        offsets = jnp.linalg.norm(normals, axis=1) * distances / 2
        return jnp.column_stack([jnp.where(weights > 0, offsets, 1), normals]), 2 - distances

    return Weighting(indices, make_room(weights, len(indices) * 3 // 4, members, violation, seed))


def _bounding_simplex(d: int) -> np.ndarray:
    """Return the rows of a wide simplex, which bounds a working set that is unbounded by itself."""
    return np.vstack([-np.eye(d), np.full(d, 1 / math.sqrt(d))]) / (8 * d + 24)


def _start(
    rows: Array, slack: Array, held: Array, violation: Array, cold: Array
) -> tuple[Array, Array, Array, Array]:
    """Scale the rows and slacks to a size of at most 1, and choose the first `y` and `z`.

    Those lie farther from zero when the `violation` is larger, since more has to change then.
    """
    size, d = rows.shape
    reach = jnp.sqrt(jnp.square(rows).sum(1))
    length = jnp.maximum(reach, jnp.abs(slack))
    rows, slack, reach = rows / length[:, None], slack / length, reach / length
    room = jnp.maximum(slack - reach, 0) * (slack + reach)
    margin = jnp.clip(violation, 1e-3, 0.5)
    y = jnp.where(cold, d / jnp.square(reach).sum(), held + margin**2 * d / size / (room + margin))
    return rows, slack, y, jnp.maximum(room, margin * jnp.minimum(d / size / y, 1) ** ~cold)
