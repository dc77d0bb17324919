"""QR and LU in array code, for a batch of tall matrices of shape (count, m, n) on an accelerator.

A GPU's library takes these one matrix after another. The loops below take one column of all of
them at a time. They follow LAPACK's choices of signs and pivots.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.tracing import for_any_trace, scan, slice_at


@jax.jit  # so that a solver traces it once for each shape
@for_any_trace
def householder_qr(matrices: Array) -> tuple[Array, Array]:
    """The thin `Q` and `R`. Reflection j is `I - tau v v'`, and clears column j below row j."""
    _, m, n = matrices.shape
    rows = lax.broadcasted_iota(jnp.int32, (m, 1), 0)

    def reflect(target: Array, v: Array, tau: Array) -> Array:
        return target - v * (tau * (v * target).sum(1, keepdims=True))

    def clear(work: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        x = jnp.where(rows >= j, slice_at(work, j, 2), 0)
        needed = ((rows > j) & (x != 0)).any(1, keepdims=True)
        x /= jnp.abs(x).max(1, keepdims=True)  # so that no square leaves the range
        alpha = slice_at(x, j, 1)
        beta = -jnp.copysign(jnp.sqrt((x * x).sum(1, keepdims=True)), alpha)
        v = jnp.where(needed & (rows > j), x / (alpha - beta), rows == j)
        tau = jnp.where(needed, 1 - alpha / beta, 0)
        return reflect(work, v, tau), (v, tau)

    work, reflections = scan(clear, matrices, lax.iota(jnp.int32, n))
    identity = jnp.broadcast_to(jnp.eye(m, n, dtype=matrices.dtype), matrices.shape)
    backwards = [lax.rev(x, [0]) for x in reflections]
    return scan(lambda Q, x: (reflect(Q, *x), None), identity, backwards)[0], jnp.triu(work[:, :n])


@jax.jit
@for_any_trace
def pivot_order(matrices: Array) -> Array:
    """The rows in the order that Gaussian elimination with partial pivoting leaves them in."""
    count, m, n = matrices.shape
    rows = lax.broadcasted_iota(jnp.int32, (count, m, 1), 1)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        sizes = jnp.where(rows >= j, jnp.abs(slice_at(state[0], j, 2)), -1)
        pivot = lax.argmax(sizes, 1, jnp.int32)[:, None]
        swapped = jnp.where(rows == j, pivot, jnp.where(rows == pivot, j, rows))
        work, order = (jnp.take_along_axis(x, swapped, 1, mode="clip") for x in state)
        column = slice_at(work, j, 2)
        corner = slice_at(column, j, 1)
        multipliers = jnp.where((rows > j) & (corner != 0), column / corner, 0)
        return (work - multipliers * slice_at(work, j, 1), order), None

    return scan(eliminate, (matrices, rows), lax.iota(jnp.int32, n))[0][1][..., 0]
