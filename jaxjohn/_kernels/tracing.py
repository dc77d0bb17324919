"""Trace the same code under any caller: one with strict promotion, or inside a `shard_map`.

There, JAX notes in each array's type the mesh axes over which it varies, and refuses a loop whose
carry starts as a constant and then varies. So inside `for_any_trace`, the loops and branches below
treat everything as varying over the axes that any argument does.
"""

import contextlib
import functools
import typing
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax import Array, lax

Tree = TypeVar("Tree")
Function = TypeVar("Function", bound=Callable[..., Any])

_axes: ContextVar[frozenset[Any]] = ContextVar("axes", default=frozenset())


@contextlib.contextmanager
def set_temporarily(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def for_any_trace(function: Function) -> Function:
    """For whatever JAX may trace on its own: a solver, a model or a derivative rule."""

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(args)))
        promotion = jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard")
        with promotion[0], promotion[1], set_temporarily(_axes, axes):
            return varying(function(*varying(args), **options))

    return typing.cast(Function, wrapper)


def _varying_axes(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying if isinstance(x, Array) else frozenset()


def varying(tree: Tree) -> Tree:
    """`tree` itself, with the type that the arguments have."""
    if not (axes := _axes.get()):
        return tree

    def cast(x: Any) -> Any:
        if not isinstance(x, Array) or x.dtype == jax.dtypes.float0:
            return x
        missing = tuple(axes - _varying_axes(x))
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(cast, tree)


def cond(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    return lax.cond(condition, lambda: varying(if_true()), lambda: varying(if_false()))


def while_loop(
    unfinished: Callable[[Tree], Array], advance: Callable[[Tree], Tree], start: Tree
) -> Tree:
    return lax.while_loop(unfinished, lambda state: varying(advance(state)), varying(start))


def fori_loop(
    low: Any, high: Any, advance: Callable[[Array, Tree], Tree], start: Tree, **options: Any
) -> Tree:
    return lax.fori_loop(low, high, lambda i, x: varying(advance(i, x)), varying(start), **options)


def scan(
    advance: Callable[[Tree, Any], tuple[Tree, Any]], start: Tree, inputs: Any
) -> tuple[Tree, Any]:
    return lax.scan(lambda state, x: varying(advance(state, x)), varying(start), inputs)


def slice_at(x: Array, start: Array, axis: int, width: int = 1) -> Array:
    """The slice that a loop's counter points at. One that would pass the end is moved back."""
    return lax.dynamic_slice_in_dim(x, start, width, axis, allow_negative_indices=False)
