"""The upper triangular `U` with `U' M U = I`, by Gaussian elimination in blocks.

The row operations that make `M` triangular would turn `I` into `U'`. They are recorded in the
entries that they have cleared, so one matrix holds both.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.tracing import fori_loop


def by_blocks(of_block: Callable[[Array], Array], widest: int, matrix: Array) -> Array:
    """The pivots are blocks of at most `widest` rows, whose own `U` is `of_block`."""
    size, count = len(matrix), -(-len(matrix) // widest)
    width = -(-size // count)
    index = lax.iota(jnp.int32, count * width)

    def eliminate(j: Array, work: Array) -> Array:
        start = j * width
        rows, below = cut(work, start, 0, width), index[:, None] >= start + width
        lower = of_block(cut(rows, start, 1, width)).T
        rows = jnp.matmul(lower, rows, precision="highest")
        rows = lax.dynamic_update_slice_in_dim(rows, lower, start, 1)
        change = jnp.matmul(jnp.where(below, rows.T, 0), rows, precision="highest")
        work = jnp.where(below & (index >= start) & ~below.T, 0, work) - change
        return lax.dynamic_update_slice_in_dim(work, rows, start, 0)

    filler = ((index >= size) & (index[:, None] == index)).astype(matrix.dtype)
    start = jnp.pad(matrix, (0, len(index) - size)) + filler
    return jnp.triu(fori_loop(jnp.int32(0), count, eliminate, start).T)[:size, :size]


def cut(matrix: Array, start: Array, axis: int, width: int = 1) -> Array:
    return lax.dynamic_slice_in_dim(matrix, start, width, axis, allow_negative_indices=False)
