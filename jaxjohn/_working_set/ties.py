"""Tell whether near copies of rows have slowed a round's gradient steps.

On a fine grid, each row of a small support has many near copies. Once those are merged, the rest
fit in a set that is small enough for `interior.py`. On a sphere the support is large and has no
copies, so with many columns there is nothing for it but more gradient steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import joint_reduce


class Ties(NamedTuple):
    """What the last round has shown."""

    copies: Array  # whether merging near copies would shrink the support
    few: Array  # whether gradient steps were slow, and interior-point steps can hold the support


def no_ties() -> Ties:
    return Ties(jnp.array(False), jnp.array(False))


def ties_among(rows: Array, weights: Array, support: Array, room: int) -> Ties:
    """The ties among the heaviest whitened `rows` of a `support`, for a set with this much `room`.

    A row counts as the share `w_i / sum_j w_j cos_ij^16` of a distinct one.
    """
    squares = jnp.square(rows).sum(1, keepdims=True)
    units = jnp.where(squares > 0, rows / jnp.sqrt(squares), 0)
    nearby = matmul(matmul(units, units.T) ** 16, weights)
    (distinct,) = joint_reduce(sums=[weights / jnp.maximum(nearby, 0.01)])
    return Ties(distinct < 0.75 * support.astype(rows.dtype), distinct <= room / 2)
