"""The warm-up, the draws and their diagnostics as one pure program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.batching import batched
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import fori_loop
from jaxjohn._polytopes.inscribed import inscribed_ellipsoid
from jaxjohn._sampling.billiard import Pace, prepare_polytope, walk
from jaxjohn._sampling.diagnostics import diagnose
from jaxjohn._sampling.layout import Layout
from jaxjohn._sampling.result import PolytopeSamples, Rounded, conclude, normalise
from jaxjohn._sampling.tuning import FIRST_PACE, STAGE_DRAWS, STAGES, retune


def sample(*args: Any) -> PolytopeSamples:
    """Sample under a trace. `args` are a polytope's arrays, and then the key and the layout.

    The arrays are either a pair `(A, b)`, or the fields of a `RoundedPolytope`.
    """
    *polytope, key, layout = args
    function = _sample_pair if len(polytope) == 2 else _sample_rounded
    return batched(functools.partial(function, layout=layout))(*_without_derivative(polytope), key)


def _sample_pair(A: Array, b: Array, key: Array, layout: Layout) -> PolytopeSamples:
    """Round `A x <= b` by its largest ellipsoid, and sample it.

    Linear programs cannot be traced, so hidden equalities are not found here.
    """
    fit = inscribed_ellipsoid(A, b)
    center, factor = fit.ellipsoid.center, fit.ellipsoid.factor
    A = jnp.where(jnp.isposinf(b)[:, None], 0, A)
    slacks = b - matmul(A, center)
    return _sample_rounded(matmul(A, factor), slacks, factor, center, fit.status, key, layout)


def _sample_rounded(
    A: Array, b: Array, transform: Array, shift: Array, status: Array, key: Array, layout: Layout
) -> PolytopeSamples:
    rounded = normalise(A, b, transform, shift, status)
    if A.size:
        draws = _draw(rounded, key, layout)
        ess, r_hat = diagnose(draws.transpose(2, 0, 1))
    else:
        draws = jnp.zeros((layout.chains, layout.draws, len(shift)), shift.dtype)
        ess, r_hat = jnp.zeros_like(shift), jnp.full_like(shift, jnp.inf)
    return conclude(rounded, rounded.shift + rounded.lengths * draws, ess, r_hat, layout.size)


def _draw(rounded: Rounded, key: Array, layout: Layout) -> Array:
    polytope = prepare_polytope(rounded.polar, rounded.directions)

    def stage(i: Array, state: tuple[Array, Pace]) -> tuple[Array, Pace]:
        u, draws = walk(
            polytope, state[0], key, state[1], i * STAGE_DRAWS, STAGE_DRAWS, STAGE_DRAWS
        )
        return u, retune(state[1], draws.transpose(2, 0, 1))

    centre = jnp.zeros((layout.chains, polytope.A.shape[1]), polytope.A.dtype)
    first = Pace(jnp.array(FIRST_PACE.time, centre.dtype), jnp.int32(FIRST_PACE.thinning))
    u, pace = fori_loop(jnp.int32(0), STAGES, stage, (centre, first))
    return walk(polytope, u, key, pace, STAGES * STAGE_DRAWS, layout.draws, layout.draws)[1]


@jax.custom_jvp
def _without_derivative(arrays: Any) -> Any:
    """Return `arrays` unchanged, and raise if they are differentiated.

    A derivative of the samples through the rounding's map alone would be silently wrong.
    """
    return arrays


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "sample_polytope has no derivative in the polytope. If the points are to count as "
        "constants, pass `jax.lax.stop_gradient(polytope)`."
    )
