"""QR and LU in array code, for a batch of small, tall matrices on an accelerator.

A GPU's library takes these one matrix after another. Under `vmap`, the loops below take one column
of all of them at a time. They follow LAPACK's choices of signs and pivots.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.tracing import for_any_trace, scan


@for_any_trace
def householder_qr(matrix: Array) -> tuple[Array, Array]:
    """The thin `Q` and `R`. Reflection j is `I - tau v v'`, and clears column j below row j."""
    m, n = matrix.shape
    rows, columns = lax.iota(jnp.int32, m), lax.iota(jnp.int32, n)

    def reflect(target: Array, v: Array, tau: Array) -> Array:
        return target - v[:, None] * (tau * (v[:, None] * target).sum(0))

    def clear(work: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        x = jnp.where(rows >= j, work[:, j], 0)
        needed = ((rows > j) & (x != 0)).any()
        x /= jnp.abs(x).max()  # so that no square leaves the range
        beta = -jnp.copysign(jnp.sqrt(jnp.square(x).sum()), x[j])
        v = jnp.where(needed & (rows > j), x / (x[j] - beta), rows == j)
        tau = jnp.where(needed, 1 - x[j] / beta, 0)
        return reflect(work, v, tau), (v, tau)

    work, (vectors, taus) = scan(clear, matrix, columns)
    identity = jnp.eye(m, n, dtype=matrix.dtype)
    basis, _ = scan(lambda Q, x: (reflect(Q, *x), None), identity, (vectors[::-1], taus[::-1]))
    return basis, jnp.triu(work[:n])


@for_any_trace
def pivot_order(matrix: Array) -> Array:
    """The rows in the order that Gaussian elimination with partial pivoting leaves them in."""
    m, n = matrix.shape
    rows = lax.iota(jnp.int32, m)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        pivot = lax.argmax(jnp.where(rows >= j, jnp.abs(state[0][:, j]), -1), 0, jnp.int32)
        swapped = jnp.where(rows == j, pivot, jnp.where(rows == pivot, j, rows))
        work, order = (x[swapped] for x in state)
        multipliers = jnp.where((rows > j) & (work[j, j] != 0), work[:, j] / work[j, j], 0)
        return (work - multipliers[:, None] * work[j], order), None

    return scan(eliminate, (matrix, rows), lax.iota(jnp.int32, n))[0][1]
