"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_true, if_false)


@custom_vmap
def batch_max(x: Array) -> Array:
    """The scalar `x`, or under `vmap` its largest value in the batch, as an unbatched value."""
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(x, initial=jnp.zeros((), x.dtype))), False


def update_if(condition: Array, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` where `condition` holds, and `value` elsewhere.

    A batched `lax.cond` always runs both branches. This one is skipped when no problem needs it.
    """
    return lax.cond(
        batch_max(condition), lambda: choose(condition, update(value), value), lambda: value
    )
