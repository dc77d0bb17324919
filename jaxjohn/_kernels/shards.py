"""Helpers for arrays that are sharded over a mesh of devices.

XLA's partitioner does the work. These functions shape the code so that it moves few rows.
"""

import functools
import math
import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxjohn._kernels.tracing import Function

_NO_MESH = AbstractMesh((), ())


def _mesh_of(tree: Any) -> AbstractMesh:
    """Return the mesh that the arrays are on, or an empty one if a `shard_map` has split them."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, Array))
    return next((mesh for mesh in meshes if not mesh.empty and not mesh.manual_axes), _NO_MESH)


def split_axes(tree: Any, length: int) -> dict[str, int]:
    """Return the mesh's Auto axes that can share out `length` entries evenly, with their sizes.

    Under `jit`, nothing tells which of these axes an array really uses, so this takes all that it
    can.
    """
    mesh, axes = _mesh_of(tree), dict[str, int]()
    for name in mesh.auto_axes:
        if mesh.shape[name] > 1 and length % (mesh.shape[name] * math.prod(axes.values())) == 0:
            axes[name] = mesh.shape[name]
    return axes


def shard_count(rows: Any) -> int:
    """Return a number of equal parts of the rows such that no part straddles two devices."""
    return math.prod(split_axes(rows, len(rows)).values())


def per_device(function: Callable[..., Any], length: int, split: Any, *args: Any) -> Any:
    """Run `function` on each device's share of the arguments that are flagged in `split`.

    Those are split along their first axis, which has this `length`. The others are replicated.
    """
    axes = tuple(split_axes(args, length))
    spec = PartitionSpec(axes) if axes else PartitionSpec()  # which also suits a scalar
    specs = jax.tree.map(lambda flag: spec if flag else PartitionSpec(), tuple(split))
    mesh = _mesh_of(args)
    layout: Any = {"mesh": mesh, "in_specs": specs, "out_specs": spec}
    return jax.shard_map(function, **layout, axis_names=set(mesh.auto_axes), check_vma=False)(*args)


def on_every_device(function: Callable[..., Any], *args: Any) -> Any:
    """Run `function` of a few small arrays on every device, so that they need not communicate."""
    if not _mesh_of(args).auto_axes:
        return function(*args)
    return per_device(function, 1, [False] * len(args), *args)


def shard_as(x: Array, other: Array) -> Array:
    """Return `x`, sharded as `other` is.

    Unlike a sharding constraint, this shards its cotangent too.
    """
    return jnp.where(other < other, 0, x) if _mesh_of(other).auto_axes else x


def on_any_mesh(function: Function) -> Function:
    """Let `function` take arrays on Explicit mesh axes, by treating those as Auto within it."""

    @functools.wraps(function)
    def wrapper(*args: Any) -> Any:
        mesh = _mesh_of(args)
        if not mesh.explicit_axes:
            return function(*args)
        leaves, structure = jax.tree.flatten(args)
        arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, Array)}

        def run(arrays: dict[int, Array]) -> Any:
            merged = [arrays.get(i, x) for i, x in enumerate(leaves)]
            return function(*jax.tree.unflatten(structure, merged))

        with jax.sharding.use_abstract_mesh(mesh):
            return _automatically(run, arrays, mesh)

    return typing.cast(Function, wrapper)


def _automatically(run: Callable[..., Any], arrays: dict[int, Array], mesh: AbstractMesh) -> Any:
    """Call `run` with Auto axes, and choose the sharding of its results.

    A result's first two axes are sharded as the arguments' axes of the same length are.
    """
    pairs = (zip(x.shape, jax.typeof(x).sharding.spec, strict=False) for x in arrays.values())
    splits = [(length, axis) for pair in pairs for length, axis in pair if axis]
    used = tuple(name for name in mesh.explicit_axes if name in jax.tree.leaves(splits))
    if not used:
        return run(arrays)

    def sharding(x: Any) -> NamedSharding:
        axes = [dict(splits).get(length) for length in x.shape[:2]]
        distinct = (None if axis in axes[:i] else axis for i, axis in enumerate(axes))
        return NamedSharding(mesh, PartitionSpec(*distinct))

    with jax.sharding.use_abstract_mesh(_NO_MESH):
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        shardings = jax.tree.map(sharding, jax.eval_shape(run, shapes))
    return jax.sharding.auto_axes(run, axes=used, out_sharding=shardings)(arrays)
