"""Every read of all n rows goes through this module."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.clouds import Cloud, Rows
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.platforms import Tuning, tuned
from jaxjohn._kernels.reductions import sum_and_max
from jaxjohn._kernels.shards import shard_as, shard_count
from jaxjohn._kernels.tracing import fori_loop

# Up to this width, a sum of columns is several times faster than XLA's matrix product.
_NARROW = 6
_PARTS = 8  # a function of rows has up to about this many temporaries of their size
IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def as_array(rows: Rows) -> Array:
    """The rows as one array."""
    return rows.rows() if isinstance(rows, Cloud) else rows


def sharded_like(x: Array, rows: Rows) -> Array:
    """One value for each row, on that row's device."""
    return shard_as(x, (rows.points if isinstance(rows, Cloud) else rows)[:, 0])


def select_rows(rows: Rows, cut: Callable[[Array], Array]) -> Array:
    """Some of the rows, picked by what `cut` does along the first axis."""
    if not isinstance(rows, Cloud):
        return cut(rows)
    mask = None if rows.mask is None else cut(rows.mask)
    return dataclasses.replace(rows, points=cut(rows.points), mask=mask).rows()


def gram(rows: Array, weights: Array) -> Array:
    """`rows' diag(weights) rows`."""
    (n, d), shards = rows.shape, shard_count(rows)

    def terms(tuning: Tuning) -> int:
        """Rows in a partial sum, or 0 for one product. With 8 d, the sums take little memory."""
        size = max(tuning.longest_sum, 8 * d)
        return size if tuning.longest_sum and n // shards > 4 * size else 0

    def product(size: int) -> Array:
        if not size:
            return matmul(rows.T * weights, rows)

        def split(x: Array) -> Array:
            spare = (0, 0), (0, -(n // shards) % size), (0, 0)
            return jnp.pad(x.reshape(shards, -1, d), spare).reshape(-1, size, d)

        return matmul(split(rows * weights[:, None]).mT, split(rows)).sum(0)

    return tuned(terms, product)


def block_gram(blocks: Array, weights: Array) -> Array:
    """The same for blocks of rows, of shape (n, r, d), with one weight for each block."""
    return gram(blocks.reshape(-1, blocks.shape[-1]), jnp.repeat(weights, blocks.shape[1]))


def row_scores(rows: Rows, transform: Array) -> Array:
    """The squared norm of each row of `rows @ transform`."""
    width, outputs = transform.shape
    if isinstance(rows, Cloud):
        # XLA fuses the shift into the product. The barrier stops it storing a copy outside a loop.
        origin, transform = lax.optimization_barrier((rows.origin, transform))
        rows = dataclasses.replace(rows, origin=origin)
    if width <= _NARROW:
        A = as_array(rows)
        terms = (sum(A[:, j] * transform[j, k] for j in range(width)) for k in range(outputs))
        return jnp.asarray(sum(jnp.square(term) for term in terms))
    # Whole vectors are faster, even with zeros in them.
    return tuned(
        lambda tuning: -outputs % tuning.vector if outputs < 4 * tuning.vector else 0,
        lambda zeros: _by_product(rows, jnp.pad(transform, ((0, 0), (0, zeros)))),
    )


def _by_product(rows: Rows, transform: Array) -> Array:
    if not isinstance(rows, Cloud):
        return jnp.square(matmul(rows, transform)).sum(1)
    image = matmul(rows.points - rows.origin, transform[rows.lifted :])
    squares = jnp.square(image + transform[0] if rows.lifted else image).sum(1)
    return squares if rows.mask is None else jnp.where(rows.mask, squares, 0)


def shard_slice(x: Array, start: Array | int, size: int, shards: int) -> Array:
    """The same slice of each device's share, so that no row has to move.

    Slices are clamped, so the last one overlaps the one before it.
    """
    split = x.reshape(shards, -1, *x.shape[1:])
    sliced = lax.dynamic_slice_in_dim(split, start, size, 1, allow_negative_indices=False)
    return lax.collapse(sliced, 0, 2)


def map_blocks(function: Callable[[Array], Array], rows: Rows) -> Array:
    """Apply a function of each row block by block, to bound its temporaries."""
    (n, d), shards = rows.shape, shard_count(rows)
    return tuned(
        lambda tuning: tuning.block_size(n // shards, d, _PARTS),
        lambda size: _in_blocks(function, rows, size),
    )


def _in_blocks(function: Callable[[Array], Array], rows: Rows, size: int) -> Array:
    n, shards = len(rows), shard_count(rows)
    if size * shards == n:
        return function(as_array(rows))

    def values(start: Array | int) -> Array:
        result = function(select_rows(rows, lambda x: shard_slice(x, start, size, shards)))
        return result.reshape(shards, size, *result.shape[1:])

    def fill(block: Array, result: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(result, values(block * size), block * size, 1)

    shape = jax.eval_shape(lambda: values(0)).shape[2:]
    zeros = jnp.zeros((shards, n // shards, *shape), rows.dtype)
    return fori_loop(0, -(-n // shards // size), fill, zeros).reshape(n, *shape)


def safe_max(values: Array) -> Array:
    """The largest of some non-negative values, or infinity if any is NaN."""
    # On CPU a large maximum drops NaN, but a sum does not.
    total, largest = sum_and_max(values)
    return jnp.where(jnp.isnan(total), jnp.inf, largest)


def all_finite(rows: Rows) -> Array:
    """Whether no entry is NaN or infinite."""
    return jnp.isfinite(sum_and_max(as_array(rows) * 0)[0])


def take(rows: Rows, indices: Array) -> Array:
    """The rows at `indices`, which must be in range."""
    return select_rows(rows, lambda x: x.at[indices].get(**IN_RANGE))


def scatter_add(size: int, indices: Array, values: Array) -> Array:
    """A vector of zeros with `values` added at `indices`, which must be in range."""
    return jnp.zeros(size, values.dtype).at[indices].add(values, **IN_RANGE)
