"""Factorisations of batches of matrices, in a form that suits the device.

On a CPU, jaxlib splits a large batch over XLA's thread pool, and blocks a thread of that same pool
until it is done. As many such calls at once as there are cores then wait for each other forever. So
`unthreaded` passes LAPACK only batches that are too small to be split.

A GPU's library takes the QR or LU of tall matrices one after another. `householder_qr` and
`pivot_order` instead take one column of the whole batch at a time, in array code. They follow
LAPACK's choices of signs and pivots.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxjohn._kernels.platforms import Tuning, compiling_for, tuned
from jaxjohn._kernels.tracing import for_any_trace, fori_loop, scan, slice_at

Routine = Callable[[Array], Any]

# jaxlib keeps a batch on one thread below 200,000 operations by its own estimate.
_SERIAL_OPERATIONS = 190_000


@jax.jit  # so that a solver traces it once for each shape
@for_any_trace
def householder_qr(matrices: Array) -> tuple[Array, Array]:
    """Return the thin `Q` and `R` of a batch of shape (count, m, n).

    Reflection j is `I - tau v v'`, and clears column j below row j.
    """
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
    """Return the order that Gaussian elimination with partial pivoting leaves the rows in."""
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


def unthreaded(routine: Routine, cubes: int, in_arrays: Routine | None = None) -> Routine:
    """Wrap a LAPACK `routine`, so that a CPU takes a batch in groups that stay on one thread.

    One m x n matrix costs at most `cubes * m * n * min(m, n)` operations. The wrapped routine takes
    batch axes or `vmap`, but has no derivative.

    An accelerator takes a batch whole. If its library cannot, `in_arrays` is the same routine for
    tall matrices in array code. That takes one step for each column, so it is used only if there
    are more matrices than columns.
    """

    @custom_vmap
    def run(matrices: Array) -> Any:
        *batch, m, n = matrices.shape
        group = max(1, _SERIAL_OPERATIONS // (cubes * m * n * min(m, n)))
        symbolic = jax.export.is_symbolic_dim(count := math.prod(batch))

        def in_groups(listed: Array) -> Any:
            """Pad the batch to equal groups, so that the routine is compiled only once."""
            if symbolic:
                return lax.map(routine, listed)
            trips = -(-count // group)
            filled = jnp.pad(listed, ((0, -count % trips), (0, 0), (0, 0)), mode="edge")
            results = lax.map(routine, filled.reshape(trips, -1, m, n))
            return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], results)

        def choose(tuning: Tuning) -> Routine | None:
            """Return the function for the list of matrices, or None to call `routine` itself."""
            if tuning.serial_factors:
                return in_groups if symbolic or count > group else None
            return in_arrays if m >= n and (symbolic or count > n) else None

        def compute(of_list: Routine | None) -> Any:
            if of_list is None:
                return routine(matrices)
            results = of_list(matrices.reshape(-1, m, n))
            return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

        with compiling_for(None):  # JAX may keep this trace for a call on another device
            return tuned(choose, compute)

    @run.def_vmap
    def rule(size: int, batched: Any, matrices: Array) -> tuple[Any, Any]:
        result = run(matrices)
        return result, jax.tree.map(lambda _: True, result)

    return run


def _svd_after_qr(matrices: Array) -> tuple[Array, Array, Array]:
    """Take the thin SVD of tall matrices from that of their QR's triangle.

    A GPU's own SVD of a tall matrix would hold an m x m factor, and would take a batch one by one.
    """
    basis, triangle = householder_qr(matrices)
    left, values, right = jnp.linalg.svd(triangle)
    return jnp.matmul(basis, left, precision="highest"), values, right


@for_any_trace
def _row_order(matrices: Array) -> Array:
    """Return the row permutation of an LU factorisation.

    LAPACK's step j swaps rows j and `pivots[j]`, and this undoes those swaps in turn.
    `lax.linalg.lu` does the same, but in twice as many kernels.
    """
    pivots = lax.linalg.lu(matrices)[1]
    axis, last = pivots.ndim - 1, pivots.shape[-1] - 1

    def undo(step: Array, places: Array) -> Array:
        j = last - step
        pivot = slice_at(pivots, j, axis)
        return jnp.where(places == j, pivot, jnp.where(places == pivot, j, places))

    places = lax.broadcasted_iota(jnp.int32, matrices.shape[:-1], axis)
    return fori_loop(jnp.int32(0), last + 1, undo, places)


# LAPACK reads by columns, so a symmetric matrix is handed over transposed and need not be copied.
cholesky = unthreaded(lambda x: lax.linalg.cholesky(x.mT, symmetrize_input=False), 1)
qr = unthreaded(lambda x: tuple(jnp.linalg.qr(x)), 4, householder_qr)
triangle_of_qr = unthreaded(lambda x: jnp.linalg.qr(x, mode="r"), 4, lambda x: householder_qr(x)[1])
determinant = unthreaded(jnp.linalg.det, 4)
row_order_of_lu = unthreaded(_row_order, 1, pivot_order)
svd = unthreaded(jnp.linalg.svd, 32)
thin_svd = unthreaded(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)), 32, _svd_after_qr)
eigh = unthreaded(lambda x: jnp.linalg.eigh(x, symmetrize_input=False), 32)
