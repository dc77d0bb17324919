"""A `vmap` rule for solvers, which decides how a batch of problems shares the machine."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxjohn._kernels.platforms import tuned
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.shards import on_any_mesh, per_device, split_axes
from jaxjohn._kernels.staging import shortcut
from jaxjohn._kernels.tracing import Tree

_SMALLEST_GROUP = 8
# A batch of up to this many groups runs as one. That is as fast, and there is less to compile.
_LONE_GROUPS = 4


def batched(function: Callable[..., Tree], group: int = 1, fewest: int = 0) -> Callable[..., Tree]:
    """Wrap the solver `function` in a `vmap` rule that suits the platform.

    An accelerator runs the batch in lockstep. A CPU gains nothing from that and would make every
    problem wait for the slowest, so it takes them one at a time, or up to `group` together if
    there are at least `fewest`. On a mesh, each device does so with its own share of the problems.
    """
    compiled = jax.jit(on_any_mesh(function), inline=True)

    def single(*args: Any) -> Tree:
        # JAX traces a `vmap` rule with the mesh set explicitly. Setting it here too lets both share
        # one cached trace.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return compiled(*args)

    solve = custom_vmap(single)

    @on_any_mesh
    def run(size: int, flags: tuple[Any, ...], *args: Any) -> Tree:
        """Solve a batch of `size` problems. `flags` marks the arguments that have a batch axis."""
        axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
        lockstep = jax.vmap(single, axes)

        def select(index: Array) -> tuple[Any, ...]:
            return jax.tree.map(lambda x, flag: take(x, index) if flag else x, args, flags)

        known = not jax.export.is_symbolic_dim(size)
        grouped = known and group >= _SMALLEST_GROUP and size >= fewest

        def in_turn() -> Tree:
            if not grouped:
                return lax.map(lambda i: solve(*select(i)), lax.iota(jnp.int32, size))
            return _in_groups(lambda indices: lockstep(*select(indices)), size, group)

        if size == 0:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(lockstep, *args))
        if jax.tree.leaves(flags)[0] and split_axes(args, size):
            return per_device(jax.vmap(solve, axes), size, flags, *args)
        if grouped and size <= _LONE_GROUPS * group:
            return lockstep(*args)
        return tuned(lambda tuning: tuning.lockstep, lambda x: lockstep(*args) if x else in_turn())

    @solve.def_vmap
    def rule(size: int, flags: Sequence[Any], *args: Any) -> tuple[Tree, Tree]:
        result = run(size, tuple(flags), *args)
        return result, jax.tree.map(lambda _: True, result)

    return shortcut(function, solve)  # a lean program holds one problem, on one device


def _in_groups(solve: Callable[[Array], Tree], size: int, most: int) -> Tree:
    """Call `solve` on the indices of `size` problems, in groups of up to `most`.

    All groups have one size, so that they share one compiled body. Copies of the last problem fill
    the last group.
    """
    groups = -(-size // most)
    indices = jnp.minimum(lax.iota(jnp.int32, groups * -(-size // groups)), size - 1)
    results = lax.map(solve, indices.reshape(groups, -1))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], results)
