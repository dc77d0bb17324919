"""Gradient steps on the weights: Barzilai and Borwein's rule for their length, and a safeguard."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.control import tree_where
from jaxjohn._kernels.reductions import joint_reduce

# Near the optimum the Hessian has a unit diagonal, which suggests a step of 1. Half of that is
# still safe if every row has a copy.
FIRST_STEP = 0.5
SMALLEST_STEP = 1e-12
MOST_STEPS = 200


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


class LineSearch(NamedTuple):
    """A non-monotone line search, which lets a step make the objective worse for a while."""

    iterate: Iterate  # the last one that was accepted
    ceiling: Array  # a running mean of the objective; a step that ends above it is refused

    @classmethod
    def at(cls, weights: Array) -> "LineSearch":
        """Start with a step that goes nowhere, and so only evaluates the `weights`."""
        one = jnp.ones((), weights.dtype)
        return cls(Iterate(weights, jnp.zeros_like(weights), one), one * jnp.inf)

    def tried(
        self, trial: Iterate, value: Array, first: Array, solved: Array, noise: Array
    ) -> tuple["LineSearch", Array]:
        """Move on to the `trial`, or shorten the step. Also return whether it was accepted.

        It is accepted if it has `solved` the problem, or if the objective's `value` there is below
        the ceiling, to within the `noise` of rounding.
        """
        accepted = solved | (value <= self.ceiling + noise)
        ceiling = jnp.where(first, value + 1e-3, 0.9 * self.ceiling + 0.1 * value)
        shorter = self.iterate._replace(step_size=self.iterate.step_size / 4)
        refused = self._replace(iterate=shorter)
        return tree_where(accepted, LineSearch(trial, ceiling), refused), accepted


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
