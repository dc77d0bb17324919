"""Lewis weights, from leverage scores at p = 2 to John's weights at infinity."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._core.arrays import on_host, real_array
from jaxjohn._core.call import Call
from jaxjohn._core.method import pass_seconds
from jaxjohn._core.narrowing import shows
from jaxjohn._john import inputs
from jaxjohn._john.solve import solve
from jaxjohn._lewis.derivative import differentiable_lewis
from jaxjohn.paper._leverage import leverage_scores

# An array has no status, so weights that miss their equation by more than this are withheld.
_USELESS = 0.01


def lewis_weights(A: Any, p: float, *, eps: float | Array | None = None) -> Array:
    """The l_p Lewis weights: `w_i` is the leverage of row i in `diag(w)^(1/2 - 1/p) A`.

    They sum to the rank, ignore the columns' units, and are differentiable in `A`. They are NaN if
    `A` is not finite, or if they cannot be found to within 0.01 or `eps`. Outside a JAX trace,
    missing `eps` also warns.

    Args:
        A: the rows, of shape (n, d).
        p: any positive number, or infinity for the weights of `solve`. It cannot be traced.
        eps: the relative error to reach on every row: by default that of `solve`, or the
            rounding error of 16 p^2 roundoffs where that is more.

    >>> lewis_weights([[1], [3]], 1).round(3).tolist()
    [0.25, 0.75]

    Reference: M. B. Cohen and R. Peng, l_p Row Sampling by Lewis Weights, STOC 2015.
    """
    A, p = inputs.matrix(A, "A"), _exponent(p)
    call = Call([A], lambda n: 30 * (1e-4 + pass_seconds(n, A.shape[1])))
    tolerance = inputs.tolerance(eps, call)
    if p == 2:
        return leverage_scores(A)
    if p == math.inf:
        solution = solve(A, eps=tolerance)
        return _unless_useless(solution.weights, solution.gap, tolerance)
    if eps is None:
        rounding = 8 * float(np.finfo(call.dtype).eps) * p * p
        tolerance = call.dtype.type(min(max(float(tolerance), rounding), _USELESS))
    args = call.rows(A, name="A"), call.dtype.type(p), call.eps(tolerance)
    weights, gap = call.run(_lewis, (), *args)
    if not call.plain:
        return weights
    if not (gap := on_host(gap)) <= tolerance:
        cause = "Use a larger eps, or float64." if gap < math.inf else "Is A finite?"
        message = f"jaxjohn: the Lewis weights hold only to {gap:.1e}. {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return call.deliver(call.cut(weights), double=not shows(tolerance))


def _lewis(A: Array, p: Array, eps: Array) -> tuple[Array, Array]:
    weights, gap, _ = differentiable_lewis(A, p, eps)
    return _unless_useless(weights, gap, eps), gap


def _exponent(p: Any) -> float:
    if isinstance(p, jax.core.Tracer):
        raise TypeError("p must be a concrete number, because it decides the method.")
    value = real_array(p, "p")
    if value.shape or value.dtype == bool or not value > 0:
        raise ValueError(f"p must be a positive number or infinity, got {p}.")
    return float(value)


def _unless_useless(weights: Any, gap: Any, eps: Any) -> Any:
    if isinstance(gap, jax.core.Tracer):
        return jnp.where(gap <= jnp.maximum(eps, _USELESS), weights, jnp.nan)
    return weights if on_host(gap) <= max(eps, _USELESS) else weights * np.nan
