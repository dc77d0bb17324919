"""Derivatives of the ellipsoid around a union, by the implicit function theorem.

A member may touch in one point, in several, or all around, and which it is may be hard to tell. So
the conditions are those of the central path, which ends at the optimum and needs no such choice.
They are written in the solver's own scaling, where no large terms cancel.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.implicit import Conditions, Optimum, differentiable_newton, stationary
from jaxjohn._core.method import Settings
from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.krylov import conjugate_residuals
from jaxjohn._kernels.linalg import diagonal, inverse_cholesky, matmul
from jaxjohn._kernels.rows import scatter_add, take
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.tracing import for_any_trace
from jaxjohn._kernels.whitening import regularise
from jaxjohn._unions.driver import Answer, answer
from jaxjohn._unions.members import Members, Slice, homogeneous
from jaxjohn._unions.semidefinite import Point, Scaled, moments_of, newton_solver

_SOLVES = 16  # the most steps of `_solve`; each wins a digit or so in float32


class _Base(NamedTuple):
    """A `Point` in any scaling `R`, so that its `H` and each `Z` are `R @ matrix @ R'`."""

    scalings: Array
    matrices: Array


def differentiable_answer(
    members: Members, origin: Array, lifted: bool, settings: Settings
) -> Answer:
    """Solve the problem, so that JAX can differentiate the answer in the members."""
    solver = functools.partial(answer, lifted=lifted, max_steps=settings.method.max_steps)
    return differentiable_newton(
        solver, _model, "center factor weights", (members, origin), settings
    )


@jax.jit
@on_any_mesh
@for_any_trace
def _model(data: tuple[Members, Array], answer: Answer) -> dict[str, Array]:
    """Write the centre, the factor and the weights as smooth functions of the members."""
    found, n = jnp.isfinite(answer.gap), len(answer.weights)
    indices, frame, G, point, *_ = answer.solved
    identity = jnp.eye(G.shape[-1], dtype=G.dtype)
    # These masks stop NaN from a failed problem on its way back to the input.
    frame = jax.tree.map(lambda x: jnp.where(found, x, jnp.zeros_like(x)), frame)
    point = Point(jnp.where(found, point.scalings, identity), jnp.where(found, point.values, 1))
    touches = take(answer.weights, indices) > 0
    # On the central path, a weight `w` has the slack `v^2 / w`, and the ratio of the two is the
    # member's influence. Below a ten thousandth it gets no derivative.
    near = point.matrices()[1:, 0, 0] > point.values[1:, 0] / 100
    members = data[0].picked(indices).only(touches | (found & near))

    rows = jnp.concatenate([members.offsets[:, None], members.factors.mT], 1)
    moves, gauge = rows - lax.stop_gradient(rows), frame.gauge()
    white = matmul(moves / gauge.scale, gauge.inverse)
    G = jnp.where(found, G, 0) + homogeneous(white, jnp.zeros_like(touches))

    # Orthogonal columns keep the large and the small parts of each `Z` apart, so that the rounding
    # of one cannot drown the other.
    turn = lapack.thin_svd(point.scalings)[2]
    base = _Base(matmul(point.scalings, turn.mT), matmul(turn * point.values[:, None], turn.mT))
    zeros = jnp.zeros(point.scalings.size + len(G), G.dtype)
    optimum = Optimum(zeros, zeros == 0, jnp.zeros_like(answer.gap), base)
    changes, _ = _unpacked(stationary(_CENTRAL, G, optimum), base)
    matrices = matmul(base.scalings, matmul(base.matrices + changes, base.scalings.mT))
    (center, factor), Z = Slice.of(matrices[0]), jnp.where(touches[:, None, None], matrices[1:], 0)

    # If the union is flat, its hull moves too. That is the part of the moves which the frame cannot
    # express, and it is an affine function of the coordinates.
    off_hull = homogeneous(moves - matmul(white, frame.factor.T), jnp.zeros_like(touches))
    moments = moments_of(G, Z)
    whitener = inverse_cholesky(regularise(moments, diagonal(moments) > 0, 0))
    tilt = matmul(matmul(matmul(matmul(off_hull, Z), G.mT).sum(0), whitener), whitener.T)[1:]
    tilt = jnp.where(frame.active.all(), 0, tilt)
    image = frame.factor + tilt[:, 1:]

    # The answer's factor is larger than this one by a constant.
    plain = lax.stop_gradient(matmul(frame.factor, factor)) / gauge.scale.T
    size = jnp.linalg.norm(jnp.where(found, answer.factor, 0) / gauge.scale.T)
    radius = size / jnp.where(size > 0, jnp.linalg.norm(plain), 1)
    weights = Z[:, 0, 0] / jnp.where(found, Z[:, 0, 0].sum(), 1)
    return {
        "center": tilt[:, 0] + matmul(image, center),
        "factor": jnp.where(frame.active, matmul(image, factor) * radius, 0),
        "weights": scatter_add(n, indices, weights),
    }


def _unpacked(vector: Array, base: _Base) -> tuple[Array, Array]:
    """Split a vector into a stack of symmetric matrices, and one number for each member."""
    matrices = vector[: base.scalings.size].reshape(base.scalings.shape)
    return (matrices + matrices.mT) / 2, vector[base.scalings.size :]


def _packed(first: Array, others: Array, numbers: Array) -> Array:
    return jnp.concatenate([first.ravel(), others.ravel(), numbers])


def _residuals(G: Array, vector: Array, base: _Base) -> tuple[Array, tuple[Scaled, _Base]]:
    """Return `H^-1 - sum(G Z G')`, each `S - mu Z^-1` and each `tr(J Z)`, up to constants.

    The `vector` holds the changes of `H`, the `Z` and the `t` from the `base`. In the scaling, its
    `S` and `Z` are both `v I`, to within its distance from the central path, so `mu` is `v^2`.
    """
    scaled, (changes, t) = Scaled.of(G, base.scalings), _unpacked(vector, base)
    v = jnp.trace(base.matrices, axis1=1, axis2=2)[:, None, None] / G.shape[-1]
    X, inverses = base.matrices + changes, v * _inverse_at_identity(changes / v)
    slacks = t[:, None, None] * scaled.J - scaled.pull(X[0])
    parts = inverses[0] - scaled.push(X[1:]), slacks - inverses[1:], scaled.traces(X[1:])
    return _packed(*parts), (scaled, base)


@jax.custom_jvp
@for_any_trace
def _inverse_at_identity(changes: Array) -> Array:
    """Return `(I + changes)^-1` for a stack of `changes` that are zero, but have derivatives."""
    return 0 * changes + jnp.eye(changes.shape[-1], dtype=changes.dtype)


@_inverse_at_identity.defjvp
@for_any_trace
def _inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverses = _inverse_at_identity(*primals)
    return inverses, -matmul(inverses, matmul(tangents[0], inverses))


def _solve(aux: tuple[Scaled, _Base], right: Array, _: Any) -> Array:
    """Solve with the negated Jacobian of `_residuals`, to within rounding.

    A Newton step's reduced equations lose most of float32's digits, so they only precondition.
    """
    scaled, base = aux
    solve = newton_solver(scaled)

    # The equations for the large part of a `Z` have large terms, and are weighted down.
    lengths = jnp.linalg.norm(base.scalings[1:], axis=1)
    sizes = jnp.maximum(lengths[:, None] * lengths[..., None], 1)
    sizes = _packed(jnp.ones_like(sizes[0]), sizes, jnp.ones_like(sizes[:, 0, 0]))

    def multiply(x: Array) -> Array:
        dX, dt = _unpacked(x, base)
        others = scaled.pull(dX[0]) - dX[1:] - dt[:, None, None] * scaled.J
        return _packed(dX[0] + scaled.push(dX[1:]), others, -scaled.traces(dX[1:])) / sizes

    def roughly(x: Array) -> Array:
        c, b = _unpacked(x * sizes, base)
        dX, dt = solve(jnp.concatenate([c[:1], -c[1:]]), -b)
        return _packed(dX[0], dX[1:], dt)

    matrices, numbers = _unpacked(right, base)
    right = _packed(matrices[0], matrices[1:], numbers) / sizes
    first, floor = roughly(right), roundoff(right) * jnp.linalg.norm(right)
    rest = right - multiply(first)
    return first + conjugate_residuals(multiply, rest, floor, _SOLVES, roughly)[0]


_CENTRAL = Conditions(_residuals, _solve)
