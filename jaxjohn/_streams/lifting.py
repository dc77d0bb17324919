"""Read a stream of points as the rows that a `Cloud` would make of them."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxjohn._calls.padding import aligned
from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._streams.blocks import Block


def lifted(block: Block, origin: np.ndarray, width: int) -> Block:
    """The rows `x - origin`, after a leading 1 if `width` has room for it.

    Padding stays zero. Sparse rows stay sparse, unless they have to be shifted.
    """
    size, d = block.rows.shape
    live = np.arange(size)[:, None] < block.length
    if scipy.sparse.issparse(block.rows) and not origin.any():
        ones = scipy.sparse.csr_array(live[:, : width - d])
        return block._replace(rows=scipy.sparse.hstack([ones, block.rows], "csr", origin.dtype))
    rows = aligned((size, width), origin.dtype)  # so that JAX makes no second copy
    np.subtract(block.dense(), origin, out=rows[:, width - d :])
    rows[:, : width - d], rows[block.length :] = 1, 0
    return block._replace(rows=rows)


def as_cloud(rows: Array, origin: Array | None) -> Rows:
    """The same rows with their origin, whose rounding decides what is flat and sets a margin."""
    if origin is None:
        return rows
    extra = rows.shape[1] - len(origin)
    return Cloud(rows[:, extra:] + origin, origin, jnp.any(rows != 0, 1), bool(extra))
