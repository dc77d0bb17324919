"""Two ways to trace a solver that only a plain call can use, since both need the host.

A lean program leaves out every route that ordinary input does not take, and returns one flag that
says whether this input asked for any. A watched program asks the host, before each step of a long
loop, whether to go on. Under a caller's own trace neither applies.

JAX's caches know nothing of the two variables below. So no code that reads them may be reached
through a `jax.jit` of its own while they are set.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._kernels.tracing import Tree, cond, set_temporarily, while_loop

# While a lean program is traced: the conditions that it has assumed false in the current scope.
_assumed: ContextVar[list[Any] | None] = ContextVar("assumed", default=None)
# While a watched one is: the host's `(unfinished, *report) -> whether to go on`.
_poll: ContextVar[Callable[..., np.bool_] | None] = ContextVar("poll", default=None)


def lean(function: Callable[..., Tree], *args: Any) -> tuple[Tree, Array]:
    """`function(*args)` without its rare routes, and whether that makes the result void."""
    conditions: list[Any] = []
    with set_temporarily(_assumed, conditions):
        result = function(*args)
    return result, functools.reduce(jnp.logical_or, conditions, jnp.array(False))


def watched(poll: Callable[..., np.bool_], function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)`, with every `staged_loop` in it reporting to `poll`."""
    with set_temporarily(_poll, poll):
        return function(*args)


def with_rare_routes(function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)` with all its routes, even inside a lean program."""
    with set_temporarily(_assumed, None):
        return function(*args)


def is_lean() -> bool:
    return _assumed.get() is not None


def shortcut(short: Any, whole: Tree) -> Tree:
    """`whole`, or in a lean program `short`: the same thing for input that takes no rare route.

    If they are functions, `short` calls `rarely` with the conditions under which they differ.
    """
    return short if is_lean() else whole


def rarely(condition: Any) -> Any:
    """`condition`. A lean program assumes that it is false, so XLA drops what depends on it.

    Between here and `lean`, the only control flow allowed is this module's.
    """
    conditions = _assumed.get()
    if conditions is None:
        return condition
    conditions.append(condition)
    return np.False_


def lean_cond(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond` in a lean program, for branches that may call `rarely`."""
    result, needs_full = cond(condition, lambda: lean(if_true), lambda: lean(if_false))
    rarely(needs_full)
    return result


def staged_loop(
    unfinished: Callable[[Tree], Array],
    advance: Callable[[Tree], Tree],
    start: Tree,
    report: Callable[[Tree], tuple[Array, ...]] = lambda _: (),
) -> Tree:
    """`lax.while_loop` for a loop that may take long, or whose body may call `rarely`.

    It ends as soon as a lean result is void, or the host of a watched program says so.
    """
    conditions, poll = _assumed.get(), _poll.get()

    def allowed(pair: tuple[Tree, Any]) -> Array:
        wanted = unfinished(pair[0]) if conditions is None else unfinished(pair[0]) & ~pair[1]
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(poll, answer, wanted, *report(pair[0])) if poll else wanted

    if conditions is None:
        return while_loop(allowed, lambda pair: (advance(pair[0]), None), (start, None))[0]
    needs_full = functools.reduce(jnp.logical_or, conditions, jnp.array(False))
    end, needs_full = while_loop(allowed, lambda pair: lean(advance, pair[0]), (start, needs_full))
    conditions[:] = [needs_full]
    return end
