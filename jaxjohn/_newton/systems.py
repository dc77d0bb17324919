"""The linear system of a Newton step, solved in the way that suits its size.

    (H + diag(barrier)) dy - B dx = r,        B' dy - shift dx = g.

`H` is the Hessian of a log determinant in m weights, and the border `B` has few columns. A row is
stiff if `H` outweighs its barrier. Near the optimum only the support is, so a large system needs
no large factorisation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._kernels import selection
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.krylov import conjugate_residuals
from jaxjohn._kernels.linalg import (
    cholesky_solver,
    diagonal_matrix,
    joined,
    matmul,
    serial_inverse_cholesky,
)
from jaxjohn._kernels.rows import long_matmul, scatter_add, take

# The residual that an inexact step may leave, as a share of its effect on the scores.
_FORCING = 0.02
_KRYLOV_STEPS = 24
_FEWEST_STIFF = 120  # LAPACK factors this many on one thread
# With more rows for each column, a few products with the rows cost less than writing out `H`.
_TALL = 12

Solver = Callable[[Array, Array], tuple[Array, Array]]  # `(r, g) -> (dy, dx)`


class Hessian(NamedTuple):
    """The matrix `H_ij = sum (P_i P_j') * (C_i C_j')`, given by two sets of blocks.

    Both have the shape (m, responses, d). They are the same unless a criterion has a cost.
    """

    plain: Array
    cost_blocks: Array

    def diagonal(self) -> Array:
        """Return an upper bound on the diagonal of `H`, which is exact for one response."""
        return jnp.square(self.plain).sum((1, 2)) * jnp.square(self.cost_blocks).sum((1, 2))

    def matrix(self) -> Array:
        size, responses, d = self.plain.shape
        plain, cost_blocks = (x.reshape(-1, d) for x in self)
        products = matmul(plain, plain.T) * matmul(cost_blocks, cost_blocks.T)
        return products.reshape(size, responses, size, responses).sum((1, 3))

    def times(self, v: Array) -> Array:
        size, responses, d = self.plain.shape
        plain, cost_blocks = (x.reshape(-1, d) for x in self)
        middle = long_matmul(plain.T * jnp.repeat(v, responses), cost_blocks)
        return (matmul(plain, middle) * cost_blocks).reshape(size, -1).sum(1)


class Equations(NamedTuple):
    """The matrices of the system at the top of this file."""

    hessian: Hessian
    barrier: Array
    border: Array
    shift: float
    # For `by_woodbury`: a function that returns rows of d(d+1)/2 entries, whose Gram matrix is `H`.
    features: Any = None


def pair_features(blocks: Array, values: Array) -> Array:
    """Return rows whose Gram matrix is `Hessian(blocks, blocks * sqrt(values))`.

    They hold the products of all pairs of a block's columns.
    """
    first, second = np.triu_indices(blocks.shape[-1])
    strength = jnp.abs(values[first] + jnp.where(first == second, 0, values[second]))
    return (blocks[..., first] * blocks[..., second]).sum(1) * jnp.sqrt(strength)


def stiff_rows(size: int, d: int, fewest: int = 512) -> int:
    """Return how many of `size` rows `by_krylov` should factor, or 0 if it is not worth using.

    About 2 d is enough, since a support of many more rows than that tends to be well conditioned.
    """
    count = max(2 * d, _FEWEST_STIFF)
    return count if size > max(1.5 * count, fewest) else 0


def is_low_rank(size: int, d: int) -> bool:
    """Tell whether `H` has so many rows that `by_woodbury` is the fastest solver."""
    return size > 1.25 * d * (d + 1) + 64


def by_cholesky(equations: Equations) -> Solver:
    """Build a solver from the Cholesky factor of all rows. A ridge allows for tied rows."""
    hessian, barrier, border, shift, _ = equations
    ridge = 4 * len(barrier) ** 0.5 * roundoff(barrier) * hessian.diagonal()
    solve_triangle = cholesky_solver(hessian.matrix() + diagonal_matrix(barrier + ridge))
    return _bordered(solve_triangle, border, shift)


def by_woodbury(equations: Equations) -> Solver:
    """Build a solver from Woodbury's identity, for `H = G G'` with few columns in `G`.

    That is `(G G' + D)^-1 = E - E G (I + G' E G)^-1 G' E`, where `E = D^-1`.
    """
    hessian, barrier, border, shift, _ = equations
    features = equations.features()
    pairs = features.shape[1]
    inverse_barrier = 1 / (barrier + 8 * pairs * roundoff(barrier) * hessian.diagonal())
    scaled_features = features.T * inverse_barrier
    solve_triangle = cholesky_solver(
        long_matmul(scaled_features, features) + jnp.eye(pairs, dtype=barrier.dtype)
    )

    def solve(right: Array) -> Array:
        return (right.T * inverse_barrier).T - matmul(
            scaled_features.T, solve_triangle(solve_triangle(matmul(scaled_features, right)), True)
        )

    image = solve(border)
    root = _schur_root(long_matmul(border.T, image), shift)

    def solver(r: Array, g: Array) -> tuple[Array, Array]:
        dx = matmul(root, matmul(g - matmul(r, image), root))
        return solve(r) + matmul(image, dx), dx

    return solver


def by_krylov(equations: Equations, stiff: int) -> Solver:
    """Build a solver that iterates, preconditioned by a factor of the `stiff` stiffest rows.

    It returns NaN if the iteration is too slow. The system is scaled to a unit diagonal. A step
    need not be exact, so all products with `H` are taken in float32.
    """
    size = len(equations.barrier)
    dtype = equations.barrier.dtype
    single = jnp.float32
    curvature, shift = equations.hessian.diagonal(), equations.shift
    order = selection.largest(curvature / equations.barrier, size)
    curvature, barrier = take(curvature, order), take(equations.barrier, order)
    scale = (curvature + barrier) ** -0.5
    stiffness, barrier = curvature * scale**2, barrier * scale**2
    root, border = jnp.sqrt(scale)[:, None, None], take(equations.border, order) * scale[:, None]
    hessian = Hessian(*((take(x, order) * root).astype(single) for x in equations.hessian))

    if size <= _TALL * hessian.plain.shape[-1]:
        whole = hessian.matrix()
        block, times = whole[:stiff, :stiff], lambda v: matmul(whole, v)
    else:
        block, times = Hessian(*(x[:stiff] for x in hessian)).matrix(), hessian.times
    ridge = 8 * stiff**0.5 * roundoff(block)
    leading = cholesky_solver(
        block + diagonal_matrix(barrier[:stiff].astype(single) + ridge), serial=True
    )

    def solve_triangle(right: Array, transposed: bool = False) -> Array:
        return joined(leading(right[:stiff], transposed), right[stiff:])

    roughly = _bordered(solve_triangle, border.astype(single), shift)

    def precondition(v: Array) -> Array:
        return jnp.concatenate(roughly(*jnp.split(v.astype(single), [size]))).astype(dtype)

    def multiply(v: Array) -> Array:
        dy, dx = v[:size], v[size:]
        upper = times(dy.astype(single)) + barrier * dy - matmul(border, dx)
        return joined(upper, matmul(dy, border) - shift * dx)

    def solver(r: Array, g: Array) -> tuple[Array, Array]:
        r = take(r, order) * scale
        effect = jnp.sqrt(matmul(stiffness, r * r) + matmul(g, g))
        right = jnp.concatenate([r, g])
        tolerance = jnp.maximum(_FORCING * effect, 16 * roundoff(r) * jnp.linalg.norm(right))
        v, left = conjugate_residuals(multiply, right, tolerance, _KRYLOV_STEPS, precondition)
        v = jnp.where(jnp.linalg.norm(left) <= tolerance, v, jnp.nan)
        return scatter_add(size, order, v[:size] * scale), v[size:]

    return solver


def _bordered(solve_triangle: Callable[..., Array], border: Array, shift: float) -> Solver:
    """Build a solver for the whole system, from solves with the Cholesky factor `L` of its corner.

    With `C = L^-1 B`, eliminating `dy` leaves `(C'C - shift) dx = g - C' L^-1 r`.
    """
    coupling = solve_triangle(border)
    root = _schur_root(long_matmul(coupling.T, coupling), shift)

    def solver(r: Array, g: Array) -> tuple[Array, Array]:
        half = solve_triangle(r)
        dx = matmul(root, matmul(g - matmul(half, coupling), root))
        return solve_triangle(half + matmul(coupling, dx), True), dx

    return solver


def _schur_root(matrix: Array, shift: float) -> Array:
    """Return `U` with `U U' = (matrix - shift I)^-1`."""
    if len(matrix) == 1:
        return (matrix - shift) ** -0.5
    return serial_inverse_cholesky(matrix - shift * jnp.eye(len(matrix), dtype=matrix.dtype))
