"""Lewis weights, from leverage scores at p = 2 to John's weights at infinity."""

from __future__ import annotations

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Options, arguments, field, narrowing, run
from jaxjohn._calls.results import warn
from jaxjohn._calls.runtime import is_plain, is_traced
from jaxjohn._core.method import Settings
from jaxjohn._core.status import Status, select_status
from jaxjohn._john.derivative import differentiable_answer
from jaxjohn._kernels.floats import roundoff
from jaxjohn._lewis.derivative import differentiable_lewis
from jaxjohn._working_set.method import DEFAULT_METHOD
from jaxjohn.paper._leverage import leverage_scores

# The result is a bare array with no status. So weights that miss their equation by more than this
# are replaced by NaN.
_USELESS = 0.01
_EFFORT = 15  # each step reads the rows


class _Weights(Certified):
    _arguments = "eps"
    _messages: ClassVar[dict[Status, str]] = {
        Status.STALLED: "The Lewis weights hold only to that. Use a larger eps.",
        Status.NONFINITE: "The Lewis weights overflow. In place of a huge p, use `math.inf`.",
    }

    weights: Array = field(axis=0)
    gap: Array = field(narrowing.gap)
    rank: Array = field(rank=True)
    status: Array


def lewis_weights(A: ArrayLike, p: float, *, eps: float | Array | None = None) -> Array:
    """The l_p Lewis weights: `w_i` is the leverage of row i in `diag(w)^(1/2 - 1/p) A`.

    They sum to the rank, ignore the columns' units, and are differentiable in `A`. They are NaN if
    `A` is not finite, or if they cannot be found to within 0.01 or `eps`. Outside a JAX trace,
    missing `eps` also warns.

    Args:
        A: the rows, of shape (n, d).
        p: any positive number, or infinity for the weights of `solve`. It cannot be traced.
        eps: the relative error to reach on every row: by default that of `solve`, or the
            rounding error of 16 p^2 roundoffs where that is more.

    Returns:
        The weights, of shape (n,).

    >>> import jaxjohn
    >>> print(jaxjohn.lewis_weights([[1], [3]], 1).round(2))
    [0.25 0.75]

    Reference: M. B. Cohen and R. Peng, l_p Row Sampling by Lewis Weights, STOC 2015.
    """
    rows = arguments.matrix(A, "A")
    p = arguments.scalar(p, "p", "a positive number or infinity", lambda x: x > 0)
    if is_traced(p):
        raise TypeError("p must be a concrete number, because it decides the method.")
    if p == 2:
        arguments.tolerance(1 if eps is None else eps)
        return leverage_scores(rows.value)
    options = Options(DEFAULT_METHOD, None, eps)
    if p == math.inf:
        result = run(_john, rows, options, warns=False)
    else:
        exponent, roundoffs = map(arguments.number, (p, 16 * p * p if eps is None else 0))
        result = run(_lewis, rows, exponent, roundoffs, options, effort=_EFFORT, warns=False)
    named = arguments.warn_unless_finite(result.weights, A=rows.value)
    if failure := not named and is_plain(result) and result._failure_message():
        warn(failure)
    return result.weights


def _john(A: Array, settings: Settings) -> _Weights:
    answer = differentiable_answer(A, None, settings)
    return _unless_useless(answer.weights, answer.gap, answer.rank, answer.status, settings.eps)


def _lewis(A: Array, p: Array, roundoffs: Array, settings: Settings) -> _Weights:
    eps = jnp.maximum(settings.eps, jnp.minimum(roundoffs * roundoff(A), _USELESS))
    weights, gap, basis, _ = differentiable_lewis(A, p, eps)
    status = select_status(0, (~(gap <= eps), Status.STALLED), (~(gap < jnp.inf), Status.NONFINITE))
    return _unless_useless(weights, gap, basis.any(0).sum(), status, eps)


def _unless_useless(weights: Array, gap: Array, rank: Array, status: Array, eps: Array) -> _Weights:
    weights = jnp.where(gap <= jnp.maximum(eps, _USELESS), weights, jnp.nan)
    return _Weights(weights, gap, rank, status)
