"""Arrays spread over a mesh. XLA's partitioner does the work, on code shaped to let it."""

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
    """The mesh that the arrays are on, unless a `shard_map` has already split them."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if isinstance(x, Array))
    return next((mesh for mesh in meshes if not mesh.empty and not mesh.manual_axes), _NO_MESH)


def split_axes(tree: Any, length: int) -> dict[str, int]:
    """The Auto axes that can share out `length` entries evenly, with their sizes.

    Under `jit` nothing tells which of them an array uses, so this takes all it can.
    """
    mesh, axes = _mesh_of(tree), dict[str, int]()
    for name in mesh.auto_axes:
        if mesh.shape[name] > 1 and length % (mesh.shape[name] * math.prod(axes.values())) == 0:
            axes[name] = mesh.shape[name]
    return axes


def shard_count(rows: Any) -> int:
    """A number of equal parts, none of which straddles two devices."""
    return math.prod(split_axes(rows, len(rows)).values())


def per_device(function: Callable[..., Any], length: int, split: Any, *args: Any) -> Any:
    """`function` on each device's share of the first axis, for the arguments flagged in `split`."""
    axes = tuple(split_axes(args, length))
    spec = PartitionSpec(axes) if axes else PartitionSpec()  # which also suits a scalar
    specs = jax.tree.map(lambda flag: spec if flag else PartitionSpec(), tuple(split))
    mesh = _mesh_of(args)
    layout: Any = {"mesh": mesh, "in_specs": specs, "out_specs": spec}
    return jax.shard_map(function, **layout, axis_names=set(mesh.auto_axes), check_vma=False)(*args)


def on_every_device(function: Callable[..., Any], *args: Any) -> Any:
    """`function` of a few small arrays, repeated by each device so that none has to talk."""
    if not _mesh_of(args).auto_axes:
        return function(*args)
    return per_device(function, 1, [False] * len(args), *args)


def shard_as(x: Array, other: Array) -> Array:
    """`x`, placed as `other` is. Its cotangent is too, which no sharding constraint can say."""
    return jnp.where(other < other, 0, x) if _mesh_of(other).auto_axes else x


def on_any_mesh(function: Function) -> Function:
    """Hand the Explicit mesh axes that the arguments use over to the partitioner."""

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
    """A result's leading axes are split as the arguments' axes of the same length are."""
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
