"""The one root finder of the queries, and the two kinds of equation that it solves.

A nearest or a farthest point needs the root of a secular equation. A question about two ellipsoids
needs the best mixture of their shapes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._core.implicit import Conditions, Optimum, stationary
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.tracing import while_loop

# Bisection needs 50 steps in float64, and at least every second step is as good as one of those.
_MOST_STEPS = 100


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last: tuple[Array, Array] | None  # the previous point and value, for secant steps
    done: Array
    steps: Array


def find_root(
    function: Callable[[Array], Any],
    start: Array,
    low: Array,
    high: Array,
    tolerance: float,
    newton: bool,
) -> Array:
    """Find, for each entry, where `function` rises through zero between `low` and `high`.

    For `newton` steps, the function returns its value and its slope. Otherwise it returns a value
    alone, whose slope should be of order 1, and secant steps are taken. Bisection replaces a step
    that would leave the bracket, and a secant step that follows one which did not halve the value.
    It ends when the value or the bracket is within `tolerance`.
    """

    def advance(old: _Search) -> _Search:
        x = old.x
        if old.last is None:
            (value, slope), last, trusted = function(x), None, True
        else:
            (before, earlier), value = old.last, function(x)
            slope = jnp.where(old.steps == 0, 1, (value - earlier) / (x - before))
            last, trusted = (x, value), abs(value) <= abs(earlier) / 2
        low, high = jnp.where(value < 0, x, old.low), jnp.where(value > 0, x, old.high)
        step = x - value / slope
        inside = trusted & (step >= low) & (step <= high)
        done = old.done | ~(abs(value) > tolerance) | (high - low <= (0 if newton else tolerance))
        moved = jnp.where(inside, step, jnp.where(done, x, (low + high) / 2))
        return _Search(jnp.where(old.done, x, moved), low, high, last, done, old.steps + 1)

    last = None if newton else (start, jnp.full_like(start, jnp.inf))
    first = _Search(start, low, high, last, jnp.zeros_like(start, bool), jnp.int32(0))
    return while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), advance, first).x


def solve_secular(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Find the least `t >= 0` at which `u = top / (bottom + t)` has `|u| <= 1`.

    It returns `t` and the divisors `bottom + t`. Newton's method on `1 / |u(t)| = 1` rises to the
    root from below (More and Sorensen, 1983).
    """

    def divisors(t: Array) -> Array:
        return jnp.where(bottom + t > 0, bottom + t, 1)

    def equation(t: Array) -> tuple[Array, Array]:
        """Return `1 / |u| - 1` and its slope, both multiplied by `|u|`."""
        u = top / (divisor := divisors(t))
        squares, slope = ((u * x).sum(-1, keepdims=True) for x in (u, u / divisor))
        return jnp.minimum(1 - jnp.sqrt(squares), 0), slope / squares

    first = jnp.maximum(jnp.abs(top) - bottom, 0).max(-1, keepdims=True)
    # Each of the d terms of `squares` has been rounded 8 times.
    tolerance = 4 * top.shape[-1] * roundoff(top)
    t = find_root(equation, first, first, jnp.full_like(first, jnp.inf), tolerance, newton=True)
    return t, divisors(t)


def solve_mixture(equation: Callable[[Array], Array], start: Array, low: Any, high: Any) -> Array:
    """Find the root of an `equation` in the logarithm `x` of the ratio in which two shapes mix.

    Its value is the logarithm of another ratio, and so may be infinite. With a flat shape there is
    often no root, and the result is then within 1 of `low` or `high`.
    """

    def ends_as_roots(x: Array) -> Array:
        value = equation(x)
        return jnp.where(jnp.where(value > 0, x < low + 1, x > high - 1), 0, value)

    low, high = jnp.full_like(start, low), jnp.full_like(start, high)
    # An objective is level at its optimum, so its value needs only half the digits of `x`.
    return find_root(ends_as_roots, start, low, high, roundoff(start) ** 0.75, newton=False)


def moving_root(equation: Callable[[Any, Array], Array], data: Any, x: Array, free: Array) -> Array:
    """Return the root `x` of `equation(data, x)`, with derivatives in `data` if it is `free`."""
    optimum = Optimum(x[None], free[None], jnp.zeros_like(x))
    return stationary(_conditions(equation), data, optimum)[0]


@functools.cache
def _conditions(equation: Callable[[Any, Array], Array]) -> Conditions:
    return Conditions(lambda data, x, _: (equation(data, x[0])[None], None))
