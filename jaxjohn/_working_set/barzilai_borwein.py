"""One projected gradient step on the weights, and Barzilai and Borwein's rule for its length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.reductions import joint_reduce

# The Hessian has a unit diagonal near the optimum. Half of that step allows for pairs of copies.
FIRST_STEP = 0.5


class Iterate(NamedTuple):
    """Where a step starts, and how far it goes."""

    weights: Array
    excess: Array  # scores minus one: the direction of steepest descent
    step_size: Array

    def stepped(self, rank: Array) -> Array:
        """The weights after the step, clipped at zero and scaled to sum to the `rank`."""
        weights = jnp.maximum(self.weights + self.step_size * self.excess, 0)
        return weights * (rank / weights.sum())


def step_size_after(move: Array, change: Array, steps: Array, errors: Array) -> tuple[Array, Array]:
    """The next step size, and from the same loop the largest of `errors`.

    For the move `s` and the gradient's change `y`, the long step is `s's / s'y` and the short one
    `s'y / y'y`. Taken in turn, they beat either kind alone.
    """
    change = jnp.where(move != 0, change, 0)
    probe = jnp.where(steps & 1 == 0, move, change)
    distance, curvature, error = joint_reduce(sums=[probe * move, probe * change], maxima=[errors])
    size = distance / curvature
    error = jnp.where(jnp.isnan(curvature), jnp.nan, error)  # a maximum may drop NaN; a sum cannot
    return jnp.where(size > 0, jnp.minimum(size, 1e8), 1), error
