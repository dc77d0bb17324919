"""Control flow that stays cheap under `vmap`, where a `lax.cond` always runs both branches.

`batch_cond` skips a branch that no problem of a batch needs. `rare_cond` also leaves it out of a
lean program, and `rare_update` is its short form.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.staging import is_lean, lean_cond, rarely
from jaxjohn._kernels.tracing import Tree, cond, while_loop


def tree_where(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Apply `jnp.where` to each pair of leaves of two pytrees."""
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_true, if_false)


@custom_vmap
def batch_max(x: Array) -> Array:
    """Return the flag or count `x`. Under `vmap`, return its maximum over the batch, unbatched."""
    return x


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, x: Array) -> tuple[Array, bool]:
    return batch_max(max_of(x.astype(jnp.int32)).clip(0).astype(x.dtype)), False


@custom_vmap
def _given_any(condition: Array) -> Array:
    """Return `condition`, for use where it is known to hold for some problem of the batch.

    Outside `vmap` there is only one problem, so the result is the constant True.
    """
    return condition | True  # a literal would keep the wrong mesh in an eager gradient


@_given_any.def_vmap
def _given_any_rule(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, True


def batched_like(reference: Array, tree: Tree) -> Tree:
    """Return `tree`. Under `vmap`, give all its leaves the batch axis if `reference` has one.

    This speeds up tracing. If a loop's length varies within a batch, its whole state must be
    batched. `vmap` finds that out by tracing the body again and again, and nested loops multiply
    those traces.
    """
    return tree if is_lean() else _batched_like(reference, tree)


@custom_vmap
def _batched_like(reference: Array, tree: Any) -> Any:
    return tree


@_batched_like.def_vmap
def _batched_like_rule(size: int, batched: Any, reference: Array, tree: Any) -> tuple[Any, Any]:
    return _spread(size, batched[1], tree), jax.tree.map(lambda _: True, tree)


def _spread(size: int, has_axis: Any, tree: Tree) -> Tree:
    """Broadcast the leaves of `tree` that have no batch axis yet to a batch of `size`."""
    return jax.tree.map(lambda x, has: x if has else lax.broadcast(x, (size,)), tree, has_axis)


def with_batch_rule(single: Callable[..., Tree], batch: Callable[..., Tree]) -> Callable[..., Tree]:
    """Return the function `single`, which `vmap` will replace by the function `batch`.

    All arguments and results of `batch` have the batch as their first axis.
    """
    if is_lean():
        return single
    function = custom_vmap(single)

    @function.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Tree, Any]:
        result = batch(*_spread(size, tuple(batched), args))
        return result, jax.tree.map(lambda _: True, result)

    return function


def batch_cond(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Branch like `lax.cond`, but let a batch skip `if_true` when none of its problems needs it."""
    if isinstance(condition, np.bool_):
        return if_true() if condition else if_false()
    if is_lean():
        return lean_cond(condition, if_true, if_false)
    needed = batch_max(condition)
    return cond(needed, lambda: tree_where(_given_any(condition), if_true(), if_false()), if_false)


def rare_cond(condition: Array, rare: Callable[[], Tree], usual: Callable[[], Tree]) -> Tree:
    """Branch like `batch_cond`, where ordinary input never needs `rare`.

    A lean program leaves that branch out.
    """
    if is_lean():
        rarely(condition)
        return usual()
    return batch_cond(condition, rare, usual)


def rare_loop(
    unfinished: Callable[[Tree], Array], advance: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """Loop like `lax.while_loop`, where ordinary input needs no iteration.

    A lean program leaves the loop out.
    """
    if is_lean():
        rarely(unfinished(start))
        return start
    return while_loop(unfinished, advance, start)


def rare_update(condition: Array, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Return `update(value)` in the rare case that `condition` holds, and otherwise `value`."""
    return rare_cond(condition, lambda: update(value), lambda: value)
