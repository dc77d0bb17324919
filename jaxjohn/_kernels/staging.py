"""Two ways to trace a solver that only a plain call can use, since both need the host.

A lean program leaves out every route that ordinary input does not take, and returns one flag that
says whether this input asked for any. A watched program asks the host, before each step of a long
loop, whether to go on. Under a caller's own trace neither applies.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._kernels.portable import cond, holding, while_loop

Tree = TypeVar("Tree")

# While a lean program is traced: the conditions that it has assumed false in the current scope.
_assumed: ContextVar[list[Any] | None] = ContextVar("assumed", default=None)
# While a watched one is: the host's `(unfinished, *report) -> whether to go on`.
_poll: ContextVar[Callable[..., np.bool_] | None] = ContextVar("poll", default=None)


def lean(function: Callable[..., Tree], *args: Any) -> tuple[Tree, Array]:
    """`function(*args)` without its rare routes, and whether that makes the result void."""
    conditions: list[Any] = []
    with holding(_assumed, conditions):
        result = function(*args)
    return result, functools.reduce(jnp.logical_or, conditions, jnp.array(False))


def watched(poll: Callable[..., np.bool_], function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)`, with every `watched_loop` in it reporting to `poll`."""
    with holding(_poll, poll):
        return function(*args)


def complete(function: Callable[..., Tree], *args: Any) -> Tree:
    """`function(*args)` with all its routes, even inside a lean program."""
    with holding(_assumed, None):
        return function(*args)


def is_lean() -> bool:
    return _assumed.get() is not None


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
    result, void = cond(condition, lambda: lean(if_true), lambda: lean(if_false))
    rarely(void)
    return result


def watched_loop(
    unfinished: Callable[[Tree], Array],
    advance: Callable[[Tree], Tree],
    start: Tree,
    report: Callable[[Tree], tuple[Array, ...]] = lambda _: (),
) -> Tree:
    """`lax.while_loop`, for a loop that may take long. Its body may not call `rarely`."""
    poll = _poll.get()
    if poll is None:
        return while_loop(unfinished, advance, start)

    def allowed(state: Tree) -> Array:
        answer = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(poll, answer, unfinished(state), *report(state))

    return while_loop(allowed, advance, start)


def outer_loop(
    unfinished: Callable[[Tree], Array],
    advance: Callable[[Tree], Tree],
    start: Tree,
    report: Callable[[Tree], tuple[Array, ...]] = lambda _: (),
) -> Tree:
    """The same for a body that may call `rarely`. It ends as soon as its result is void."""
    conditions = _assumed.get()
    if conditions is None:
        return watched_loop(unfinished, advance, start, report)
    end, void = watched_loop(
        lambda pair: unfinished(pair[0]) & ~pair[1],
        lambda pair: lean(advance, pair[0]),
        (start, functools.reduce(jnp.logical_or, conditions, jnp.array(False))),
        lambda pair: report(pair[0]),
    )
    conditions[:] = [void]
    return end
