"""A working set of candidates for an experiment: those with weight, and those that want it."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.crowding import make_room
from jaxjohn._kernels import selection
from jaxjohn._kernels.span import FEW_ROWS, anchor_count
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._newton.criteria import Experiment
from jaxjohn._working_set.route import newton_capacity


def room_for_cap(cap: float | None) -> int:
    """Three times the candidates that a cap holds, as a power of two so that caps share it."""
    return 0 if cap is None else 2 ** math.ceil(math.log2(3 / cap))


def set_size(n: int, d: int, room: int) -> int:
    return n if n <= FEW_ROWS else newton_capacity(n, d, d * (d + 1) // 2, room + d + 16)


def first_weighting(n: int, size: int, anchors: Array, seed: Array, dtype: jnp.dtype) -> Weighting:
    """Equal weights on the anchors and on a sample, with no candidate twice."""
    indices = lax.iota(jnp.int32, n)
    if size < n:
        indices = selection.largest(selection.noise(n, seed).at[anchors].set(2, mode="drop"), size)
    return Weighting(indices, jnp.full(size, 1 / size, dtype))


def thinned_weights(
    white: Experiment, weights: Array, cap: Array | None, cold: Array, excess: Array, seed: Array
) -> Array:
    """The weights, with room for violators where ties have left too little."""
    # A sample's weights say nothing, so it keeps only its rank, through the anchors at its front.
    front = lax.iota(jnp.int32, len(weights)) < anchor_count(white.blocks.shape[-1])
    weights = jnp.where(cold & ~front, 0, weights)
    # A tiny weight can carry a whole direction, so rank by the share of the information.
    unit = jnp.where((white.leverages() > 0) & (cap is None), white.leverages(), 1)

    def members() -> tuple[Array, Array]:
        return white.blocks.reshape(len(weights), -1), white.scores()

    keep = len(weights) * 3 // 4  # on a grid there are more as a rule
    return make_room(weights * unit, keep, members, excess, seed, cap=cap, rare=False) / unit
