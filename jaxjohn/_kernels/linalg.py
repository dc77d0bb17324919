"""Small dense linear algebra, always at the dtype's full precision."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.platforms import short_loop, tuned
from jaxjohn._kernels.tracing import for_any_trace, fori_loop, slice_at

# Up to this order, plain array code beats a LAPACK call per problem in a batch.
TINY = 4
_LARGEST_ELIMINATION = 11  # up to this order, systems are solved by elimination in array code
# A triangular solve with more entries on its right-hand side wakes OpenBLAS's threads. They then
# spin against XLA's own, which can double the time of a solve. From the second number of rows on,
# OpenBLAS's Cholesky factorisation wakes them anyway.
_SERIAL_ENTRIES = 1023
_THREADED_CHOLESKY = 128
_LARGEST_SERIAL = 1024  # beyond this order, the threads gain more than their spinning costs


def matmul(a: Array, b: Array) -> Array:
    """Return `a @ b` at full precision. By default GPUs round it to TF32, and TPUs to bfloat16."""
    return jnp.matmul(a, b, precision="highest")


def small_matmul(a: Array, b: Array) -> Array:
    """Return `a @ b`, unrolled if `a` has very few rows or columns, so that a batch vectorises."""
    if min(a.shape) > TINY or len(b) > 16:
        return matmul(a, b)
    return functools.reduce(jnp.add, (a[:, j : j + 1] * b[j : j + 1] for j in range(len(b))))


def joined(*parts: Array) -> Array:
    """Concatenate parts that come from products with vectors.

    Without the barrier, XLA fuses those products into the copy, and a GPU then computes each long
    sum on a single thread.
    """
    return jnp.concatenate([lax.optimization_barrier(part) for part in parts])


def diagonal(matrix: Array) -> Array:
    """Return the diagonal of a square matrix as a slice, which XLA fuses into whatever uses it."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_matrix(values: Array) -> Array:
    """Return `jnp.diag(values)`, in a form that XLA fuses into whatever uses it."""
    return jnp.where(jnp.eye(len(values), dtype=bool), values, 0)


@jax.custom_jvp
def inverse_cholesky(matrix: Array) -> Array:
    """Return the upper triangular `U` with `U' matrix U = I`.

    It is not finite unless `matrix` is positive definite.
    """
    return _invert_lower(lapack.cholesky(matrix))


def serial_inverse_cholesky(matrix: Array) -> Array:
    """Return `inverse_cholesky(matrix)` without waking OpenBLAS's threads, for use in a loop.

    It loses more digits than that function if the matrix is badly conditioned.
    """
    if not _THREADED_CHOLESKY <= len(matrix) <= _LARGEST_SERIAL:
        return inverse_cholesky(matrix)
    return tuned(
        lambda tuning: _by_blocks if tuning.serial_factors else inverse_cholesky,
        lambda f: f(matrix),
    )


def _by_blocks(matrix: Array) -> Array:
    """Compute `inverse_cholesky` by block elimination, with blocks that LAPACK takes on one thread.

    The row operations that make `matrix` triangular would turn `I` into `U'`. They are recorded in
    the entries that they have cleared, so one matrix holds both.
    """
    size, count = len(matrix), -(-len(matrix) // (_THREADED_CHOLESKY - 8))
    width = -(-size // count)
    index = lax.iota(jnp.int32, count * width)

    def eliminate(j: Array, work: Array) -> Array:
        start = j * width
        rows, below = slice_at(work, start, 0, width), index[:, None] >= start + width
        lower = inverse_cholesky(slice_at(rows, start, 1, width)).T
        rows = matmul(lower, rows)
        rows = lax.dynamic_update_slice_in_dim(rows, lower, start, 1)
        change = matmul(jnp.where(below, rows.T, 0), rows)
        work = jnp.where(below & (index >= start) & ~below.T, 0, work) - change
        return lax.dynamic_update_slice_in_dim(work, rows, start, 0)

    filler = ((index >= size) & (index[:, None] == index)).astype(matrix.dtype)
    start = jnp.pad(matrix, (0, len(index) - size)) + filler
    return jnp.triu(fori_loop(jnp.int32(0), count, eliminate, start).T)[:size, :size]


@jax.custom_jvp
@for_any_trace
def inverse_cholesky_at_identity(matrix: Array) -> Array:
    """Return `I`, with the derivatives that `inverse_cholesky` has at `matrix = I`.

    Models use it on Gram matrices that are known to be the identity, and so skip the factorisation.
    """
    return jnp.eye(len(matrix), dtype=matrix.dtype)


@for_any_trace
def _cholesky_rule(function: Any, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """Differentiate `U' M U = I`.

    That gives `dU = -U T`, for the upper triangular `T` with `T + T' = U' dM U`.
    """
    upper = function(*primals)
    change = small_matmul(upper.T, small_matmul(tangents[0], upper))
    mask = jnp.triu(jnp.ones_like(upper)) - jnp.eye(len(upper), dtype=upper.dtype) / 2
    return upper, -small_matmul(upper, (change + change.T) * (mask / 2))


for _function in (inverse_cholesky, inverse_cholesky_at_identity):
    _function.defjvp(functools.partial(_cholesky_rule, _function))


@jax.custom_jvp
def invert_upper(matrix: Array) -> Array:
    """Return the transposed inverse of an upper triangular `matrix`."""
    return _invert_upper(matrix)


@invert_upper.defjvp
@for_any_trace
def _invert_upper_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = invert_upper(*primals)
    return result, -small_matmul(result, small_matmul(tangents[0].T, result))


def masked_qr(matrix: Array, active: Array) -> tuple[Array, Array]:
    """Return the QR factorisation of the `active` columns of `matrix`.

    In the other columns, `Q` is zero and `R` has a unit diagonal.
    """
    # A unit entry below each inactive column keeps the matrix regular and the others unchanged.
    units = diagonal_matrix((~active).astype(matrix.dtype))
    basis, triangle = lapack.qr(jnp.concatenate([jnp.where(active, matrix, 0), units]))
    return jnp.where(active, basis[: len(matrix)], 0), triangle


def solve_upper(triangle: Array, right: Array) -> Array:
    """Solve `triangle @ x = right` by substitution, whose residual is less than an inverse's."""
    return _solve_upper(jnp.concatenate([triangle, right], 1))


def _substitute(both: Array) -> Array:
    triangle, right = jnp.split(both, [both.shape[-2]], -1)
    return lax.linalg.triangular_solve(triangle, right, left_side=True)


def solve_definite(matrix: Array, right: Array) -> Array:
    """Solve `matrix @ x = right` for a positive definite `matrix`."""
    size = len(matrix)
    if size > _LARGEST_ELIMINATION:
        solve_triangle = cholesky_solver(matrix)
        return solve_triangle(solve_triangle(right), True)
    index = lax.iota(jnp.int32, size)[:, None]

    def eliminate(j: Array, work: Array) -> Array:
        row = slice_at(work, j, 0)
        row = row / slice_at(row, j, 1)
        return jnp.where(index == j, row, work - slice_at(work, j, 1) * row)

    work = jnp.concatenate([matrix, right], axis=1)
    return short_loop(size, eliminate, work)[:, size:]


def cholesky_solver(matrix: Array, serial: bool = False) -> Callable[..., Array]:
    """Factor `matrix = L L'`, and return a function that solves with `L`.

    That function gives `L^-1 @ right`, or with a second argument of True `L'^-1 @ right`. `serial`
    avoids OpenBLAS's threads, as `serial_inverse_cholesky` does.
    """
    if serial and len(matrix) <= _LARGEST_SERIAL:
        upper = serial_inverse_cholesky(matrix)
        return lambda right, transposed=False: (
            matmul(upper, right) if transposed else matmul(right.T, upper).T
        )
    lower = lapack.cholesky(matrix)
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
    return lambda right, transposed=False: solve(lower, right, transpose_a=transposed)


def inverse_definite(matrix: Array) -> Array:
    """Invert a small, well-conditioned, positive definite `matrix`; a tiny one by sweeping."""
    if len(matrix) > _LARGEST_ELIMINATION:
        root = inverse_cholesky(matrix)
        return matmul(root, root.T)
    index = lax.iota(jnp.int32, len(matrix))

    def sweep(j: Array, work: Array) -> Array:
        row, pivotal = slice_at(work, j, 0), index == j
        scale = 1 / slice_at(row, j, 1)
        row = jnp.where(pivotal, -1, row)
        return jnp.where(pivotal | pivotal[:, None], 0, work) - row.T * row * scale

    return -short_loop(len(matrix), sweep, matrix)


def _invert_triangular(matrix: Array, *, lower: bool) -> Array:
    """Return the transposed inverse of a triangular `matrix`.

    A CPU solves for a few columns of the identity at a time, if that keeps OpenBLAS's threads
    asleep.
    """
    size = matrix.shape[-1]

    def solve(right: Array) -> Array:
        right = jnp.broadcast_to(right, (*matrix.shape[:-1], right.shape[-1]))
        return lax.linalg.triangular_solve(
            matrix, right, left_side=True, lower=lower, transpose_a=True
        )

    def in_panels() -> Array:
        width = _SERIAL_ENTRIES // size
        identity = jnp.eye(size, size + -size % width, dtype=matrix.dtype).reshape(size, -1, width)
        panels = lax.map(solve, identity.swapaxes(0, 1))
        return jnp.moveaxis(panels, 0, -2).reshape(*matrix.shape[:-1], -1)[..., :size]

    def whole() -> Array:
        return solve(jnp.eye(size, dtype=matrix.dtype))

    if size**2 <= _SERIAL_ENTRIES or size >= _THREADED_CHOLESKY:
        return whole()
    return tuned(lambda tuning: in_panels if tuning.serial_factors else whole, lambda f: f())


_invert_lower = lapack.unthreaded(functools.partial(_invert_triangular, lower=True), 1)
_invert_upper = lapack.unthreaded(functools.partial(_invert_triangular, lower=False), 1)
_solve_upper = lapack.unthreaded(_substitute, 1)
