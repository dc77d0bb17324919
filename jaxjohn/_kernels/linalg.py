"""Small dense linear algebra, always at the dtype's full precision."""

import jax.numpy as jnp
from jax import Array, lax

# Up to this order, plain array code beats a LAPACK call per problem in a batch.
TINY = 4


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`. Left alone, GPUs would round the operands to TF32 and TPUs to bfloat16."""
    return jnp.matmul(a, b, precision="highest")


def inverse_cholesky(matrix: Array) -> Array:
    """The upper triangular `U` with `U' matrix U = I`; not finite if `matrix` is not definite."""
    if len(matrix) <= TINY:
        return eliminate_symmetric(matrix)
    return invert_triangular(lax.linalg.cholesky(matrix, symmetrize_input=False), lower=True)


def eliminate_symmetric(matrix: Array) -> Array:
    """`inverse_cholesky` without LAPACK, by Gaussian elimination on `[matrix, I]`."""
    size = len(matrix)
    index = jnp.arange(size)

    def eliminate(j: Array, work: Array) -> Array:
        pivot_row = work[j] * lax.rsqrt(work[j, j])
        reduced = work - jnp.where(index > j, pivot_row[:size], 0)[:, None] * pivot_row
        return jnp.where((index == j)[:, None], pivot_row, reduced)

    work = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, work)[:, size:].T


def invert_triangular(matrix: Array, *, lower: bool) -> Array:
    """The `X` with `matrix' X = I`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(
        matrix, identity, left_side=True, lower=lower, transpose_a=True
    )
