"""Small dense linear algebra, always at the dtype's full precision."""

import functools

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

# Up to this order, plain array code beats a LAPACK call per problem in a batch.
TINY = 4
_LARGEST_ELIMINATION = 11
# A larger right-hand side wakes OpenBLAS's threads, which then spin against XLA's own and can
# double the time of a solve. From the second size on, its Cholesky wakes them anyway.
_SERIAL_ENTRIES = 1023
_THREADED_CHOLESKY = 128


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`. Left alone, GPUs would round the operands to TF32 and TPUs to bfloat16."""
    return jnp.matmul(a, b, precision="highest")


def small_matmul(a: Array, b: Array) -> Array:
    """`a @ b`, written out when `a` has very few rows or columns, so that a batch vectorises."""
    if min(a.shape) > TINY:
        return matmul(a, b)
    return functools.reduce(jnp.add, (a[:, j, None] * b[j] for j in range(len(b))))


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` of a square matrix as a slice, which fuses into whatever uses it."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def diagonal_matrix(values: Array) -> Array:
    """`jnp.diag` of a vector, in a form that fuses likewise."""
    return jnp.where(jnp.eye(len(values), dtype=bool), values, 0)


def inverse_cholesky(matrix: Array) -> Array:
    """The upper triangular `U` with `U' matrix U = I`; not finite if `matrix` is not definite."""
    return invert_triangular(lax.linalg.cholesky(matrix, symmetrize_input=False), lower=True)


def solve_definite(matrix: Array, right: Array) -> Array:
    """`matrix^-1 @ right` for a positive definite `matrix`."""
    size = len(matrix)
    if size > _LARGEST_ELIMINATION:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((lower, True), right)
    index = lax.iota(jnp.int32, size)[:, None]

    def eliminate(j: Array, work: Array) -> Array:
        row = _line(work, j, 0)
        row = row / _line(row, j, 1)
        return jnp.where(index == j, row, work - _line(work, j, 1) * row)

    work = jnp.concatenate([matrix, right], axis=1)
    return lax.fori_loop(jnp.int32(0), size, eliminate, work)[:, size:]


def inverse_definite(matrix: Array) -> Array:
    """The inverse of a small, well-conditioned, positive definite `matrix`, by sweeps."""
    index = lax.iota(jnp.int32, len(matrix))

    def sweep(j: Array, work: Array) -> Array:
        row, pivotal = _line(work, j, 0), index == j
        scale = 1 / _line(row, j, 1)
        row = jnp.where(pivotal, -1, row)
        return jnp.where(pivotal | pivotal[:, None], 0, work) - row.T * row * scale

    return -lax.fori_loop(jnp.int32(0), len(matrix), sweep, matrix)


def _line(matrix: Array, j: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(matrix, j, 1, axis, allow_negative_indices=False)


def invert_triangular(matrix: Array, *, lower: bool) -> Array:
    """The `X` with `matrix' X = I`."""
    size = len(matrix)

    def in_panels(width: int) -> Array:
        count = -(-size // width)
        identity = jnp.eye(size, count * width, dtype=matrix.dtype).reshape(size, count, width)
        panels = lax.linalg.triangular_solve(
            jnp.broadcast_to(matrix, (count, size, size)),
            identity.swapaxes(0, 1),
            left_side=True,
            lower=lower,
            transpose_a=True,
        )
        return panels.swapaxes(0, 1).reshape(size, -1)[:, :size]

    if size**2 <= _SERIAL_ENTRIES or size >= _THREADED_CHOLESKY:
        return in_panels(size)
    return lax.platform_dependent(
        cpu=lambda: in_panels(_SERIAL_ENTRIES // size), default=lambda: in_panels(size)
    )
