"""A design's criterion, and its candidates. All are in coordinates where the information is `I`."""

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
    """The summed variance of the estimates `targets @ theta`, or without targets the volume.

    Both are homogeneous in the information `M`, and are minimised. The gradient of their logarithm
    in a candidate's weight is minus its score, `|rows @ cost_root|^2`. The scores of all that makes
    up `M` have the weighted sum 1.
    """

    targets: Array | None  # (terms, rows, d); the targets are the sum of the terms

    @property
    def order(self) -> int:
        """The power `k` for which the score of a single candidate is proportional to `w^-k`."""
        return 1 if self.targets is None else 2

    def cost_root(self, like: Array) -> Array:
        """Return the root `C` of the criterion's cost `tr(C C' M^-1)`, scaled to unit norm.

        `like` gives its dtype and width. For the volume, `C` is a multiple of `I`.
        """
        d = like.shape[-1]
        if self.targets is None:
            return jnp.eye(d, dtype=like.dtype) / d**0.5
        scaled = self.targets.sum(0).T / jnp.abs(self.targets).max()
        return jnp.pad(scaled, ((0, 0), (0, d - scaled.shape[1]))) / jnp.linalg.norm(scaled)

    def loss(self, whitener: Array) -> Array:
        """Return the log of the criterion's ratio, between another information and `I`.

        That information is given by its triangular `whitener`.
        """
        if self.targets is None:
            return 2 * jnp.log(jnp.diagonal(whitener)).mean()
        return jnp.log(jnp.square(matmul(self.cost_root(whitener).T, whitener)).sum())


class Experiment(NamedTuple):
    """Candidates, a prior and a criterion. All are stored as rows, so one product whitens them."""

    blocks: Array  # (candidates, responses, d)
    prior: Array | None  # rows whose Gram matrix is the prior
    criterion: Criterion

    def information(self, weights: Array) -> Array:
        own = block_gram(self.blocks, weights)
        return own if self.prior is None else own + matmul(self.prior.T, self.prior)

    def times(self, matrix: Array) -> "Experiment":
        """Change the coordinates, by multiplying all rows by `matrix`."""
        return jax.tree.map(
            lambda x: matmul(x.reshape(-1, len(matrix)), matrix).reshape(x.shape), self
        )

    def times_cost_root(self) -> Array:
        """Return `blocks @ cost_root`, whose squares sum to the scores."""
        if self.criterion.targets is None:
            return self.blocks / self.blocks.shape[-1] ** 0.5
        return matmul(self.blocks, self.criterion.cost_root(self.blocks))

    def scores(self) -> Array:
        return jnp.square(self.times_cost_root()).sum((1, 2))

    def leverages(self) -> Array:
        """Return each candidate's `tr(F' F)`. Times its weight, that is its part of `tr(M) = d`."""
        return jnp.square(self.blocks).sum((1, 2))
