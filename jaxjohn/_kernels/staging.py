"""Lean and watched programs: two ways to trace a solver that only a plain call can use.

A lean program leaves out the branches that ordinary input does not take, which halves the time to
compile it. It returns a flag that says whether this input needed any of them. If so, the host runs
the full program instead. A watched program asks the host, before each step of a long loop, whether
to go on. Under a caller's own trace there is no host to ask, so neither applies.

JAX's caches know nothing of the two context variables below. So no code that reads them may be
reached through a `jax.jit` of its own while they are set.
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
# While a watched program is traced: the host's callback
# `(unfinished, *report) -> whether to go on`.
_poll: ContextVar[Callable[..., np.bool_] | None] = ContextVar("poll", default=None)


def lean(function: Callable[..., Tree], *args: Any) -> tuple[Tree, Array]:
    """Trace `function(*args)` without its rare routes. Also return whether the input needed one."""
    conditions: list[Any] = []
    with set_temporarily(_assumed, conditions):
        result = function(*args)
    return result, functools.reduce(jnp.logical_or, conditions, jnp.array(False))


def watched(poll: Callable[..., np.bool_], function: Callable[..., Tree], *args: Any) -> Tree:
    """Trace `function(*args)` so that every `staged_loop` in it reports to the callback `poll`."""
    with set_temporarily(_poll, poll):
        return function(*args)


def with_rare_routes(function: Callable[..., Tree], *args: Any) -> Tree:
    """Trace `function(*args)` with all its branches, even inside a lean program."""
    with set_temporarily(_assumed, None):
        return function(*args)


def is_lean() -> bool:
    return _assumed.get() is not None


def shortcut(short: Any, whole: Tree) -> Tree:
    """Return `whole`, or in a lean program `short`, which must agree with it on ordinary input.

    If they are functions, `short` calls `rarely` with the conditions under which the two differ.
    """
    return short if is_lean() else whole


def rarely(condition: Any) -> Any:
    """Mark a `condition` that is false for ordinary input, and return it.

    A lean program notes the condition and returns False in its place, so XLA drops the code that
    depends on it. Between this call and `lean`, the only control flow allowed is that of this
    module.
    """
    conditions = _assumed.get()
    if conditions is None:
        return condition
    conditions.append(condition)
    return np.False_


def lean_cond(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """Branch like `lax.cond` in a lean program, where the branches may call `rarely`."""
    result, needs_full = cond(condition, lambda: lean(if_true), lambda: lean(if_false))
    rarely(needs_full)
    return result


def staged_loop(
    unfinished: Callable[[Tree], Array],
    advance: Callable[[Tree], Tree],
    start: Tree,
    report: Callable[[Tree], tuple[Array, ...]] = lambda _: (),
) -> Tree:
    """Loop like `lax.while_loop`, where the loop may take long or its body may call `rarely`.

    In a lean program it ends as soon as a rare route is needed. In a watched one it passes
    `report(state)` to the host before each step, and ends if the host says so.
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
