"""The one place where derivatives meet the solver."""

import functools
from typing import Any, NoReturn

import jax
from jax import Array

from jaxjohn._driver.answer import Answer
from jaxjohn._driver.batching import batched_answer
from jaxjohn._methods.base import Method


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_core(method: Method, A: Array, seed: Array, eps: Array, weights: Array | None) -> Answer:
    """The driver's answer, behind the derivative rule."""
    return batched_answer(method, A, seed, eps, weights)


@solve_core.defjvp
def _refuse(method: Method, primals: Any, tangents: Any) -> NoReturn:
    # Differentiating the iterations would give a number, but not the derivative of the optimum.
    raise NotImplementedError(
        "jaxjohn.solve has no derivative rule. Pass jax.lax.stop_gradient(A) to hold it constant."
    )
