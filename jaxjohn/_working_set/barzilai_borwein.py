"""One projected gradient step on the weights, and Barzilai and Borwein's rule for its length."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.reductions import joint_reduce

# Near the optimum the Hessian has a unit diagonal, which suggests a step of 1. Half of that is
# still safe if every row has a copy.
FIRST_STEP = 0.5


class Iterate(NamedTuple):
    """Weights, with the direction and the length of the next step from them."""

    weights: Array
    excess: Array  # scores minus one: the direction of steepest descent
    step_size: Array

    def stepped(self, rank: Array) -> Array:
        """Take the step, clip the weights at zero, and scale them to sum to the `rank`."""
        weights = jnp.maximum(self.weights + self.step_size * self.excess, 0)
        # Not `joint_reduce`, whose sum runs in sequence. For equal float32 weights that has a bias
        # as large as the default gap.
        return weights * (rank / weights.sum())


def step_size_after(move: Array, change: Array, steps: Array, errors: Array) -> tuple[Array, Array]:
    """Return the next step size, and the largest of `errors`, which comes from the same loop.

    For the `move` `s` and the gradient's `change` `y`, Barzilai and Borwein's long step is
    `s's / s'y` and their short one is `s'y / y'y`. They are taken in turn, which beats either kind
    alone.
    """
    change = jnp.where(move != 0, change, 0)
    probe = jnp.where(steps & 1 == 0, move, change)
    distance, curvature, error = joint_reduce(sums=[probe * move, probe * change], maxima=[errors])
    size = distance / curvature
    error = jnp.where(jnp.isnan(curvature), jnp.nan, error)  # a maximum may drop NaN; a sum cannot
    return jnp.where(size > 0, jnp.minimum(size, 1e8), 1), error
