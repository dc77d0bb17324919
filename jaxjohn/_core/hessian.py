"""Solve linear systems with the Hessian at an optimum, for the derivative rule.

Tied rows make the Hessian singular. If the right-hand side is then outside its range, the optimum
has a kink, and no derivative exists. Every solver here returns a least-squares solution in that
case.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.chunks import gather_chunks
from jaxjohn._kernels.control import rare_cond
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.krylov import conjugate_residuals
from jaxjohn._kernels.linalg import diagonal, inverse_definite, matmul, small_matmul
from jaxjohn._kernels.reductions import dot, length, sums_of, total
from jaxjohn._kernels.tracing import varying

_LARGEST_DIRECT = 127  # rows of a Hessian that is inverted, and not solved by iteration
LARGEST_FORMED = 600  # a larger Hessian is only multiplied by, and never written out
_CHUNK = 256
# A right-hand side has been through several products of matrices, each of which may add a few dozen
# roundoffs. That is still a hundredth of the error that a float32 derivative is allowed.
_RIGHT_ROUNDINGS = 1024


def solve_hessian(rows: Array, weights: Array, right: Array, tolerance: Array) -> Array:
    """Solve `H x = right`, with `x` zero where the weight is. It is NaN if the iteration fails.

    `H = K * K` with `K = rows @ rows'` is the Hessian of the symmetric problem, for whitened
    `rows`. Since `H @ weights` is the vector of scores, the part of `right` along the scores needs
    no solve. For the gradient of a log volume there is no other part.
    """
    scores = jnp.square(rows).sum(1)
    right = jnp.where(weights > 0, right, 0)
    mass = matmul(weights, scores)
    shares = weights / jnp.where(mass > 0, mass, 1)
    along = matmul(shares, right)
    rest = right - along * scores

    def solve_rest() -> Array:
        if len(rows) <= _LARGEST_DIRECT:
            x = _direct(rows, weights > 0, rest)
        else:
            x = _solve_iteratively(_product(rows, weights > 0), rest, tolerance)
        return x - shares * matmul(scores, x)

    noise = jnp.maximum(32 * math.sqrt(rows.shape[1]) * roundoff(rows), tolerance)
    negligible = length(rest) <= noise * length(right)
    return along * weights + rare_cond(~negligible, solve_rest, lambda: jnp.zeros_like(rest))


def solve_symmetric(
    multiply: Callable[[Array], Array], live: Array, right: Array, tolerance: Array, costly: bool
) -> Array:
    """Solve `multiply(x) = right` for any symmetric matrix whose entries are of order 1.

    The matrix must be zero outside the rows and columns marked `live`. It is formed and
    diagonalised if it is small, unless its products are `costly`. Otherwise conjugate residuals
    solve it.
    """
    product = jax.linearize(multiply, right)[1]  # computes what all products share only once
    right = jnp.where(live, right, 0)
    if costly or len(right) > LARGEST_FORMED:
        return _solve_iteratively(product, right, tolerance)
    matrix = jax.vmap(product)(varying(jnp.eye(len(right), dtype=right.dtype)))
    return _least_squares((matrix + matrix.T) / 2, live, right)


def solve_constrained(
    multiply: Callable[[Array], Array],
    live: Array,
    right: Array,
    tolerance: Array,
    costly: bool,
    normal: Array,
    gradient: Array,
) -> Array:
    """Like `solve_symmetric`, with `normal @ x = 0` and with `right` free to change along `normal`.

    At an optimum, the objective's `gradient` is a multiple of `normal`. So `x` is zero if `right`
    is a multiple of that gradient, and no system is solved. The gradient of an optimal value, such
    as a log volume, is that case.
    """

    def solve() -> Array:
        direction = normal.astype(right.dtype)
        size = dot(direction, direction)
        unit = direction * lax.rsqrt(jnp.where(size > 0, size, 1))

        def project(x: Array) -> Array:
            return x - unit * dot(unit, x)

        def product(x: Array) -> Array:
            """The vectors that an iteration makes from `right` are projected already."""
            return project(multiply(x if costly else project(x)))

        return project(solve_symmetric(product, live, project(right), tolerance, costly))

    overlap, size, whole = sums_of(gradient * right, gradient * gradient, right * right)
    rest = right - gradient * (overlap / jnp.where(size > 0, size, 1))
    noise = jnp.maximum(_RIGHT_ROUNDINGS * roundoff(right), tolerance)
    negligible = dot(rest, rest) <= noise**2 * whole
    return rare_cond(~negligible, solve, lambda: jnp.zeros_like(right))


def _least_squares(matrix: Array, live: Array, right: Array) -> Array:
    """Apply the pseudo-inverse of a symmetric `matrix` to `right`, by its eigenvalues."""
    values, vectors = lapack.eigh(matrix)
    kept = jnp.abs(values) > 4 * len(right) * roundoff(right) * abs(values).max()
    return jnp.where(live, matmul(vectors, jnp.where(kept, matmul(right, vectors) / values, 0)), 0)


def _direct(rows: Array, live: Array, right: Array) -> Array:
    """Solve with a small `H`: by elimination if it is clearly regular, or else by eigenvalues."""
    identity, unit = jnp.eye(len(rows), dtype=rows.dtype), roundoff(rows)
    hessian = jnp.where(live & live[:, None], small_matmul(rows, rows.T) ** 2, identity)
    inverse = inverse_definite(hessian)
    condition = jnp.abs(diagonal(inverse)).sum()
    return rare_cond(
        ~(condition < min(1e-4 / unit, 1e8)),
        lambda: _least_squares(hessian, live, right),
        lambda: total(inverse * right[:, None]),
    )


def _product(rows: Array, live: Array) -> Callable[[Array], Array]:
    """Build the function `x -> H x`.

    A large `H` is never formed. Its product reads the rows in chunks, and stops after the last one
    that is `live`.
    """
    size = len(rows)
    if size <= LARGEST_FORMED:
        return functools.partial(matmul, jnp.square(matmul(rows, rows.T)))
    places = jnp.minimum(lax.iota(jnp.int32, size + -size % _CHUNK), size - 1).reshape(-1, _CHUNK)
    filled = jnp.where(live, lax.iota(jnp.int32, size) + 1, 0).max()
    chunks = gather_chunks(rows, places, filled, lambda chunk: chunk)

    def multiply(x: Array) -> Array:
        matrix = chunks.signed_gram(jnp.pad(x, (0, places.size - size)).reshape(places.shape))
        return chunks.quadratic_forms(matrix).reshape(-1)[:size]

    return multiply


def _solve_iteratively(multiply: Callable[[Array], Array], right: Array, tolerance: Array) -> Array:
    """Solve by conjugate residuals. Return NaN unless the result is a least-squares solution."""
    size, flat = length(right), 4 * math.sqrt(roundoff(right))
    x, _ = conjugate_residuals(multiply, right, tolerance * size, 10 * len(right), flat=flat)
    # The recurrence can drift, so check the normal equations afresh.
    misfit = length(multiply(right - multiply(x)))
    return jnp.where(misfit <= 32 * jnp.maximum(tolerance, flat) * size, x, jnp.nan)
