"""What a design is judged by. Everything here is in coordinates where its information is `I`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import block_gram


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Criterion:
    """Minimise the summed variance of the estimates `targets @ theta`, or with none, the volume.

    Both are homogeneous in the information `M`. The gradient of their logarithm in a candidate's
    weight is its score, `|rows @ lens|^2`, and that in the scale of `M` is 1.
    """

    targets: Array | None  # (terms, rows, d); the terms add up

    @property
    def order(self) -> int:
        """A lone candidate's score falls with this power of its weight."""
        return 1 if self.targets is None else 2

    def cost_root(self, like: Array) -> Array:
        """A matrix of unit norm, with the dtype and width of `like`."""
        d = like.shape[-1]
        if self.targets is None:
            return jnp.eye(d, dtype=like.dtype) / d**0.5
        scaled = self.targets.sum(0).T / jnp.abs(self.targets).max()
        return jnp.pad(scaled, ((0, 0), (0, d - scaled.shape[1]))) / jnp.linalg.norm(scaled)

    def loss(self, whitener: Array) -> Array:
        """The logarithm of how much worse the information with this triangular whitener is."""
        if self.targets is None:
            return 2 * jnp.log(jnp.diagonal(whitener)).mean()
        return jnp.log(jnp.square(matmul(self.cost_root(whitener).T, whitener)).sum())


class Experiment(NamedTuple):
    """Candidates and what goes with them, as rows that all change coordinates alike."""

    blocks: Array  # (candidates, responses, d)
    prior: Array | None  # rows whose Gram matrix it is
    criterion: Criterion

    def information(self, weights: Array) -> Array:
        own = block_gram(self.blocks, weights)
        return own if self.prior is None else own + matmul(self.prior.T, self.prior)

    def times(self, matrix: Array) -> "Experiment":
        return jax.tree.map(
            lambda x: matmul(x.reshape(-1, len(matrix)), matrix).reshape(x.shape), self
        )

    def times_cost_root(self) -> Array:
        """The blocks through the criterion's lens."""
        if self.criterion.targets is None:
            return self.blocks / self.blocks.shape[-1] ** 0.5
        return matmul(self.blocks, self.criterion.cost_root(self.blocks))

    def scores(self) -> Array:
        return jnp.square(self.times_cost_root()).sum((1, 2))

    def leverages(self) -> Array:
        """Times a weight, the share of the information that rests on that candidate."""
        return jnp.square(self.blocks).sum((1, 2))
