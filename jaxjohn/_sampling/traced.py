"""The warm-up, the draws and their diagnostics as one pure program."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.tracing import fori_loop
from jaxjohn._sampling.billiard import Pace, set_table, walk
from jaxjohn._sampling.diagnostics import diagnose
from jaxjohn._sampling.layout import Layout
from jaxjohn._sampling.result import PolytopeSamples, Rounded, conclude, with_unit_directions
from jaxjohn._sampling.tuning import FIRST_PACE, STAGE_DRAWS, STAGES, retune


def sample_rounded(
    A: Array, b: Array, transform: Array, shift: Array, status: Array, key: Array, layout: Layout
) -> PolytopeSamples:
    """For `A u <= b`, which has the origin inside. A zero row with `b >= 0` is padding."""
    inside = jnp.where(A.any(1), b > 0, b >= 0)
    polar = A / jnp.where(inside, jnp.where(b > 0, b, 1), jnp.nan)[:, None]
    rounded = with_unit_directions(polar, transform, shift, status)
    if polar.size:
        draws = _draw(rounded, key, layout)
        ess, r_hat = diagnose(draws.transpose(2, 0, 1))
    else:
        draws = jnp.zeros((layout.chains, layout.draws, len(shift)), shift.dtype)
        ess, r_hat = jnp.zeros_like(shift), jnp.full_like(shift, jnp.inf)
    return conclude(rounded, rounded.shift + rounded.lengths * draws, ess, r_hat, layout.size)


def _draw(rounded: Rounded, key: Array, layout: Layout) -> Array:
    table = set_table(rounded.polar, rounded.directions)

    def stage(i: Array, state: tuple[Array, Pace]) -> tuple[Array, Pace]:
        u, draws = walk(table, state[0], key, state[1], i * STAGE_DRAWS, STAGE_DRAWS, STAGE_DRAWS)
        return u, retune(state[1], draws.transpose(2, 0, 1))

    centre = jnp.zeros((layout.chains, table.A.shape[1]), table.A.dtype)
    first = Pace(jnp.array(FIRST_PACE.time, centre.dtype), jnp.int32(FIRST_PACE.spacing))
    u, pace = fori_loop(jnp.int32(0), STAGES, stage, (centre, first))
    return walk(table, u, key, pace, STAGES * STAGE_DRAWS, layout.draws, layout.draws)[1]


@jax.custom_jvp
def without_derivative(arrays: Any) -> Any:
    """`arrays`. A derivative of the points through the map alone would be silently wrong."""
    return arrays


@without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "sample_polytope has no derivative in the polytope. If the points are to count as "
        "constants, pass `jax.lax.stop_gradient(polytope)`."
    )
