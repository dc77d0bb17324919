"""Make solvers traceable under any caller, such as one with strict promotion or a `shard_map`.

Inside a `shard_map`, JAX notes in each array's type the mesh axes over which it varies. It refuses
a loop whose state starts as a constant and then varies. So inside `for_any_trace`, the loops and
branches of this module treat every array as varying over the axes that any argument does.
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
    """Set a context variable for the length of a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def for_any_trace(function: Function) -> Function:
    """Trace `function` with JAX's usual promotion rules, and with all its arrays `varying`.

    It must wrap whatever JAX may trace by itself: a solver, a model or a derivative rule.
    """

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
    """Mark the arrays of `tree` as varying over the mesh axes that `for_any_trace` has found."""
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
    """Take `width` entries from `start` along `axis`.

    A slice that would pass the end is moved back.
    """
    return lax.dynamic_slice_in_dim(x, start, width, axis, allow_negative_indices=False)
