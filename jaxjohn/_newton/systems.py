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
    matmul,
    serial_inverse_cholesky,
)
from jaxjohn._kernels.rows import scatter_add, take

# The residual that a step may leave, next to its effect on the scores.
_FORCING = 0.02
_KRYLOV_STEPS = 24
_FEWEST_STIFF = 120  # LAPACK factors this many on one thread
# With more rows for each column, a few products with the rows cost less than writing out `H`.
_TALL = 12

Solver = Callable[[Array, Array], tuple[Array, Array]]  # `(r, g) -> (dy, dx)`


class Hessian(NamedTuple):
    """`H_ij = sum (P_i P_j') * (F_i F_j')`, for two sets of blocks of shape (m, responses, d)."""

    plain: Array
    times_cost_root: Array

    def diagonal(self) -> Array:
        """At least that of `H`, and equal to it for one response."""
        return jnp.square(self.plain).sum((1, 2)) * jnp.square(self.times_cost_root).sum((1, 2))

    def matrix(self) -> Array:
        size, responses, d = self.plain.shape
        plain, times_cost_root = (x.reshape(-1, d) for x in self)
        products = matmul(plain, plain.T) * matmul(times_cost_root, times_cost_root.T)
        return products.reshape(size, responses, size, responses).sum((1, 3))

    def times(self, v: Array) -> Array:
        size, responses, d = self.plain.shape
        plain, times_cost_root = (x.reshape(-1, d) for x in self)
        middle = matmul(plain.T * jnp.repeat(v, responses), times_cost_root)
        return (matmul(plain, middle) * times_cost_root).reshape(size, -1).sum(1)


class Equations(NamedTuple):
    hessian: Hessian
    barrier: Array
    border: Array
    shift: float
    # For `by_woodbury`: makes rows with d(d+1)/2 entries, whose Gram matrix is `H`.
    features: Any = None


def pair_features(blocks: Array, values: Array) -> Array:
    """The features of `Hessian(blocks, blocks * sqrt(values))`."""
    first, second = np.triu_indices(blocks.shape[-1])
    strength = jnp.abs(values[first] + jnp.where(first == second, 0, values[second]))
    return (blocks[..., first] * blocks[..., second]).sum(1) * jnp.sqrt(strength)


def stiff_rows(size: int, d: int, fewest: int = 512) -> int:
    """How many of `size` rows to factor, or 0 where iterating would not repay its compiling.

    A support of many more than d rows tends to be well conditioned, so those need no factor.
    """
    count = max(2 * d, _FEWEST_STIFF)
    return count if size > max(1.5 * count, fewest) else 0


def is_low_rank(size: int, d: int) -> bool:
    """Whether `H` is best solved through its d(d+1)/2 features."""
    return size > 1.25 * d * (d + 1) + 64


def by_cholesky(equations: Equations) -> Solver:
    """By a Cholesky factor of all rows. Ties make `H` singular, so it gets a ridge."""
    hessian, barrier, border, shift, _ = equations
    ridge = 4 * len(barrier) ** 0.5 * roundoff(barrier) * hessian.diagonal()
    solve_triangle = cholesky_solver(hessian.matrix() + diagonal_matrix(barrier + ridge))
    return _bordered(solve_triangle, border, shift)


def by_woodbury(equations: Equations) -> Solver:
    """By Woodbury's identity, `(G G' + D)^-1 = E - E G (I + G' E G)^-1 G' E` for `E = D^-1`."""
    hessian, barrier, border, shift, _ = equations
    features = equations.features()
    pairs = features.shape[1]
    inverse_barrier = 1 / (barrier + 8 * pairs * roundoff(barrier) * hessian.diagonal())
    scaled_features = features.T * inverse_barrier
    solve_triangle = cholesky_solver(
        matmul(scaled_features, features) + jnp.eye(pairs, dtype=barrier.dtype)
    )

    def solve(right: Array) -> Array:
        return (right.T * inverse_barrier).T - matmul(
            scaled_features.T, solve_triangle(solve_triangle(matmul(scaled_features, right)), True)
        )

    image = solve(border)
    root = _schur_root(matmul(border.T, image), shift)

    def solver(r: Array, g: Array) -> tuple[Array, Array]:
        dx = matmul(root, matmul(g - matmul(r, image), root))
        return solve(r) + matmul(image, dx), dx

    return solver


def by_krylov(equations: Equations, stiff: int) -> Solver:
    """By Krylov steps, preconditioned by the `stiff` stiffest rows. NaN if they are too slow.

    The system is scaled to a unit diagonal. A step need not be exact, so float32 then serves for
    everything that costs more than a pass over the border.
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
        return jnp.concatenate([leading(right[:stiff], transposed), right[stiff:]])

    roughly = _bordered(solve_triangle, border.astype(single), shift)

    def precondition(v: Array) -> Array:
        return jnp.concatenate(roughly(*jnp.split(v.astype(single), [size]))).astype(dtype)

    def multiply(v: Array) -> Array:
        dy, dx = v[:size], v[size:]
        upper = times(dy.astype(single)) + barrier * dy - matmul(border, dx)
        return jnp.concatenate([upper, matmul(dy, border) - shift * dx])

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
    """For the factor `L` and `C = L^-1 B`: `(C'C - shift) dx = g - C' L^-1 r`."""
    coupling = solve_triangle(border)
    root = _schur_root(matmul(coupling.T, coupling), shift)

    def solver(r: Array, g: Array) -> tuple[Array, Array]:
        half = solve_triangle(r)
        dx = matmul(root, matmul(g - matmul(half, coupling), root))
        return solve_triangle(half + matmul(coupling, dx), True), dx

    return solver


def _schur_root(matrix: Array, shift: float) -> Array:
    if len(matrix) == 1:
        return (matrix - shift) ** -0.5
    return serial_inverse_cholesky(matrix - shift * jnp.eye(len(matrix), dtype=matrix.dtype))
