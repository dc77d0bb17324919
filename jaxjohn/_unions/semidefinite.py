"""Find the smallest ellipsoid around a few members, by primal-dual interior-point steps.

A member is the image of the points `(1, u)` with `|u| <= 1` under a matrix `G`, whose first row is
the lift to homogeneous coordinates. By the S-lemma, it lies in `{x : x' H x <= 1}` exactly if

    S = diag(1 - t, t I) - G' H G

is positive semidefinite for some `t` (Boyd and Vandenberghe, section 8.4.1). The multiplier `Z` of
that condition holds the member's weight in its corner, and the moments of the points `u` at which
it touches. With `J = diag(-1, I)`, the optimum of `log det H` has

    H^-1 = sum(G Z G'),    tr(J Z) = 0,    and    Z S = 0.

Newton steps aim for `Z S = mu I`. They are taken in the scaling of Nesterov and Todd, in which `Z`
and `S` are one diagonal matrix. `H` and `sum(G Z G')` are one more such pair, whose aim is `I`. So
every stacked array here has that pair first, and the members after it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._kernels import lapack, staging
from jaxjohn._kernels.control import tree_where
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import cholesky_solver, diagonal, diagonal_matrix, matmul
from jaxjohn._kernels.rows import all_finite
from jaxjohn._kernels.tracing import fori_loop, while_loop

_MOST_STEPS = 80  # it usually takes 10 to 20
_PATIENCE = 4
_CENTRED = 0.02  # the last point has all products `Z S` this near to their aim
_SHORTER = 0.8  # the factor by which a step shrinks until it stays within the cones
_SHORTEST = 1e-3


class Point(NamedTuple):
    """An iterate. A member has `Z = R diag(v) R'` and `R' S R = diag(v)`.

    The first of the `scalings` has `H = R diag(v) R'` instead.
    """

    scalings: Array  # R
    values: Array  # v

    def matrices(self) -> Array:
        """Return `H`, and then each `Z`."""
        return matmul(self.scalings * self.values[:, None], self.scalings.mT)


def moments_of(G: Array, Z: Array) -> Array:
    """Return `sum(G Z G')`."""
    left, right = (x.swapaxes(0, 1).reshape(G.shape[1], -1) for x in (matmul(G, Z), G))
    return matmul(left, right.T)


class Scaled(NamedTuple):
    """The members in the scaling of a `Point`: `R' G R` and `R' J R`."""

    G: Array
    J: Array

    @classmethod
    def of(cls, G: Array, scalings: Array) -> "Scaled":
        signs = jnp.where(lax.iota(jnp.int32, G.shape[-1]) == 0, -1, 1).astype(G.dtype)
        R = scalings[1:]
        return cls(matmul(scalings[0].T, matmul(G, R)), matmul(R.mT * signs, R))

    def pull(self, H: Array) -> Array:
        """Return each `G' H G`."""
        return matmul(self.G.mT, matmul(H, self.G))

    def push(self, Z: Array) -> Array:
        return moments_of(self.G, Z)

    def traces(self, Z: Array) -> Array:
        """Return each `tr(J Z)`."""
        return (self.J * Z).sum((1, 2))


def newton_solver(scaled: Scaled) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor the equations of a Newton step, and return the function that solves them.

    That function maps `(c, b)` to the stack of `dH` and all `dZ`, and to the changes `dt`, where

        dH + sum(G dZ G') = c_0,    dZ + dt J - G' dH G = c,    and    tr(J dZ) = b.

    Eliminating `dZ` and `dt` leaves a definite system for the k (k + 1) / 2 entries of `dH`.
    """
    G, J = scaled
    k, sizes = G.shape[1], scaled.traces(J)
    rows, columns = np.triu_indices(k)
    places = np.zeros((k, k), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    # With this factor for each entry, packing a symmetric matrix keeps its norm.
    counts = np.where(rows == columns, 1, 2**0.5).astype(G.dtype)

    W = matmul(G, G.mT)[:, rows, columns]
    K = matmul(matmul(G, J), G.mT)[:, rows, columns] * counts * lax.rsqrt(sizes)[:, None]
    products = matmul(W.T, W)

    def crossed(a: np.ndarray, b: np.ndarray) -> Array:
        """The barrier keeps XLA from storing these k^4 indices in the program."""
        table, a, b = lax.optimization_barrier((places, a, b))
        return products[table[rows][:, a], table[columns][:, b]]

    matrix = (crossed(rows, columns) + crossed(columns, rows)) * counts * (counts / 2)[:, None]
    # The second term is subtracted from the first, so the diagonal rises by the first's rounding.
    shift = diagonal_matrix(1 + 8 * roundoff(G) * diagonal(matrix))
    solve_triangle = cholesky_solver(matrix - matmul(K.T, K) + shift, serial=True)

    def solve(c: Array, b: Array) -> tuple[Array, Array]:
        def members(dH: Array | None) -> tuple[Array, Array]:
            free = c[1:] if dH is None else c[1:] + scaled.pull(dH)
            dt = (scaled.traces(free) - b) / sizes
            return free - dt[:, None, None] * J, dt

        right = (c[0] - scaled.push(members(None)[0]))[rows, columns] * counts
        dH = (solve_triangle(solve_triangle(right[:, None]), True)[:, 0] / counts)[places]
        dZ, dt = members(dH)
        return jnp.concatenate([dH[None], dZ]), dt

    return solve


class _State(NamedTuple):
    point: Point
    misfit: Array  # by how much each `S` differs from its definition, in the scaling
    best: Point
    error: Array  # of the best point
    idle: Array
    steps: Array


def solve_members(G: Array, active: Array, tolerance: Array) -> Point:
    """Return a point on the central path whose duality gap is `tolerance` for each coordinate.

    The members `G`, of shape (n, k, k), should be well conditioned together. Coordinates that are
    not `active` must be zero, and get `H = 1`.
    """
    n, k, _ = G.shape
    identity, prior = jnp.eye(k, dtype=G.dtype), diagonal_matrix((~active).astype(G.dtype))
    rank = jnp.maximum(active.sum(dtype=G.dtype), 1)
    final = tolerance * rank / (n * k)
    first = (lax.iota(jnp.int32, n + 1) == 0)[:, None]

    def advance(old: _State) -> _State:
        point, misfit = _step(G, prior, old.point, old.misfit, final)
        ratios = jnp.square(point.values) / jnp.where(first, 1, final)
        infeasible = jnp.minimum((abs(misfit) / point.values[1:, None]).max(), 1)
        error = abs(jnp.log(ratios)).max() + infeasible
        error = jnp.where(all_finite(point.scalings[:, 0]), error, jnp.inf)
        best = tree_where(error < old.error, point, old.best)
        better = error < old.error - jnp.minimum(old.error, 1) / 100
        idle = jnp.where(better, 0, old.idle + 1 + _PATIENCE * jnp.isinf(error))
        least = jnp.where(error < old.error, error, old.error)
        return _State(point, misfit, best, least, idle, old.steps + 1)

    def unfinished(state: _State) -> Array:
        return (state.error > _CENTRED) & (state.idle <= _PATIENCE) & (state.steps < _MOST_STEPS)

    # At first every member spreads an equal weight over its surface, and `S` is `diag(1 - t, t I)`
    # with the `t` that makes `Z S` a multiple of `I`.
    corner = identity[0] > 0
    Z, S = jnp.where(corner, 1, 1 / (k - 1)) * rank / n, jnp.where(corner, 1, k - 1) / k
    R = jnp.broadcast_to(identity * (Z / S) ** 0.25, G.shape)
    moments = moments_of(G, identity * Z) + prior
    values, axes = lapack.eigh(moments)
    scalings = jnp.concatenate([(axes * lax.rsqrt(values))[None], R]).astype(G.dtype)
    start = Point(scalings, jnp.where(first, 1, jnp.sqrt(Z * S)).astype(G.dtype))
    misfit = -Scaled.of(G, scalings).pull(identity)
    zero = jnp.int32(0)
    state = _State(start, misfit, start, jnp.full_like(final, jnp.inf), zero, zero)
    end = staging.staged_loop(unfinished, advance, state)
    return end.best


def _step(G: Array, prior: Array, old: Point, misfit: Array, final: Array) -> tuple[Point, Array]:
    """Take one of Mehrotra's predictor-corrector steps, which aims for no `mu` below `final`."""
    scaled, v = Scaled.of(G, old.scalings), old.values
    identity, solve = jnp.eye(v.shape[1], dtype=v.dtype), newton_solver(scaled)
    V, first = v[:, None] * identity, (lax.iota(jnp.int32, len(v)) == 0)[:, None, None]
    # The misfit of the first pair is measured afresh, so that rounding errors do not add up.
    moments = scaled.push(V[1:]) + matmul(matmul(old.scalings[0].T, prior), old.scalings[0])
    misfits = jnp.concatenate([(moments - V[0])[None], misfit])
    mu = jnp.square(v[1:]).mean()

    def aim(stage: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Take the predictor or the corrector. As a loop of two stages, they compile one solve."""
        dX, dY, length = last
        left = ((V + length * dX) * (V + length * dY))[1:].sum() / v[1:].size / mu
        target = jnp.where(stage == 0, final, jnp.maximum(jnp.minimum(left, 1) ** 2 * mu, final))
        second = length * matmul(dX, dY)
        right = 2 * (jnp.where(first, 1, target) * identity - V * V) - second - second.mT
        c = right / (v[:, None] + v[..., None])
        dX = solve(c - misfits, -scaled.traces(V[1:]))[0]
        dX = (dX + dX.mT) / 2
        return dX, c - dX, _longest(v, dX, c - dX)

    dX, dY, length = fori_loop(0, 2, aim, (0 * V, 0 * V, 0 * mu))
    # For `X = L L'` and `L' Y L = U diag(v^2) U'`, the scaling `L U / sqrt(v)` makes both diag(v).
    lower = lapack.cholesky(V + length * dX)
    squares, axes = lapack.eigh(matmul(lower.mT, matmul(V + length * dY, lower)))
    change = matmul(lower, axes) * squares[:, None] ** -0.25
    misfit = (1 - length) * matmul(change[1:].mT, matmul(misfit, change[1:]))
    return Point(matmul(old.scalings, change), jnp.sqrt(squares)), misfit


def _longest(v: Array, *changes: Array) -> Array:
    """Return a length of at most 1 for a step after which a twentieth of each `diag(v)` is left."""
    roots = jnp.tile(lax.rsqrt(v), (2, 1))
    relative = jnp.concatenate(changes) * roots[:, None] * roots[..., None]
    room = 0.95 * jnp.eye(v.shape[1], dtype=v.dtype)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] * _SHORTER
        return length, jnp.isnan(lapack.cholesky(room + length * relative)[:, -1, -1]).any()

    fall = -jnp.diagonal(relative, axis1=1, axis2=2).min()
    start = 0.94 / jnp.maximum(fall, 0.94) / _SHORTER, jnp.array(True)
    return while_loop(lambda state: state[1] & (state[0] > _SHORTEST), attempt, start)[0]
