"""Tell what has slowed a round's gradient steps, since each cause has its own cure.

On a fine grid, each row of a small support has many near copies. Once those are merged, Newton's
method needs only a small set. On a sphere the support is large and has none, so Newton's method
takes the whole working set if that is small enough, and otherwise gradient steps go on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import summarise


class Ties(NamedTuple):
    copies: Array  # whether merging near copies would shrink the support
    few: Array  # whether Newton's method could then hold all of it
    slow: Array  # whether gradient steps have run out in this pool


class Cures(NamedTuple):
    """What a program holds for slow rounds. Each takes time to compile."""

    whole: bool = False  # Newton's method on the whole working set: `interior.py`
    merged: bool = False  # a diagnosis, and Newton's method on merged copies: `fallback.py`


def no_ties() -> Ties:
    return Ties(jnp.array(False), jnp.array(False), jnp.array(False))


def newton_size(d: int) -> int:
    """The rows in a working set for Newton's method."""
    return max(8 * d, 96)


def ties_among(rows: Array, weights: Array, support: Array | None = None) -> Ties:
    """For whitened `rows`, which may be only the heaviest of a larger `support`.

    A row counts as the share `w_i / sum_j w_j cos_ij^16` of a distinct one.
    """
    squares = jnp.square(rows).sum(1, keepdims=True)
    units = jnp.where(squares > 0, rows / jnp.sqrt(squares), 0)
    nearby = matmul(matmul(units, units.T) ** 16, weights)
    distinct, held = summarise(sums=[weights / jnp.maximum(nearby, 0.01), weights > 0])
    support = (held if support is None else support).astype(rows.dtype)
    few = distinct <= newton_size(rows.shape[1]) / 2
    return Ties(distinct < 0.75 * support, few, jnp.array(False))
