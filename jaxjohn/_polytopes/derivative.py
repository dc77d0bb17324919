"""Derivatives of the largest ellipsoid in a polytope, from the constraints that touch it."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.implicit import Conditions, Optimum, constant, differentiable_newton, stationary
from jaxjohn._core.method import Settings
from jaxjohn._kernels.linalg import joined, matmul
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.weightings import Weighting
from jaxjohn._kernels.whitening import whitener_of
from jaxjohn._polytopes import lockstep
from jaxjohn._polytopes.driver import PolytopeAnswer, polytope_answer


def differentiable_polytope(A: Array, b: Array, settings: Settings) -> PolytopeAnswer:
    """Solve a polytope, so that JAX can differentiate the answer in `A` and `b`."""
    solver = functools.partial(polytope_answer, max_steps=settings.method.max_steps)
    groups = {"group": lockstep.group_size(*A.shape), "fewest": lockstep.FEWEST_LANES}
    return differentiable_newton(
        solver, _model, "center factor weights", (A, b), settings, **groups
    )


@jax.jit
@on_any_mesh
@for_any_trace
def _model(data: tuple[Array, Array], answer: PolytopeAnswer) -> dict[str, Array]:
    """Write the centre, the factor and the weights as smooth functions of `A` and `b`.

    They are right for as long as the same constraints touch. The work is done in coordinates where
    the answer is the unit ball.
    """
    (A, b), (indices, held) = data, answer.weighting
    live, size = held > 0, len(held)
    active = jnp.broadcast_to(live.any(), answer.center.shape)
    # These masks also stop NaN from a failed problem or from padding on its way back to the input.
    center, factor = (jnp.where(live.any(), x, 0) for x in (answer.center, answer.factor))
    rows = jnp.where(live[:, None], take(A, indices), 0)
    slack = jnp.where(live, take(b, indices), 1) - matmul(rows, center)
    unit = constant(slack)
    rows, slack = matmul(rows / unit[:, None], factor), slack / unit
    basis = whitener_of(constant(rows), held, active)
    rows = matmul(rows, basis)

    point, free = jnp.pad(held, (0, len(active))), jnp.concatenate([live, active])
    gap = jnp.where(live.any(), answer.gap, 0)
    point = stationary(_TOUCHING, (rows, slack), Optimum(point, free, gap, active))
    y, move = point[:size], point[size:]
    return {
        "center": center + matmul(factor, matmul(basis, move)),
        "factor": matmul(factor, whitener_of(rows, y, active)),
        "weights": Weighting(indices, y * (slack - matmul(rows, move)) ** 2).dense(len(A)),
    }


def _gradient(data: tuple[Array, Array], point: Array, active: Array) -> tuple[Array, None]:
    """Return the gradient of `log det(P' Y P) - sum(y * slack^2)` in `y` and in the centre.

    The optimum is a saddle point of that function.
    """
    rows, slack = data
    y, move = point[: len(rows)], point[len(rows) :]
    slack = slack - matmul(rows, move)
    squares = jnp.square(matmul(rows, whitener_of(rows, y, active))).sum(1)
    return joined(squares - slack**2, 2 * matmul(y * slack, rows)), None


_TOUCHING = Conditions(_gradient)
