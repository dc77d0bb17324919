"""Products and gathers over all n rows, which may be an array or a `Cloud`, and may be sharded."""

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
_PARTS = 8  # a function of a block of rows makes up to about this many arrays of its size
# Options of `x.at[...]` for indices that are known to be valid, which saves XLA their checks.
IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def as_array(rows: Rows) -> Array:
    """Return the rows as one array, which for a `Cloud` means computing them."""
    return rows.rows() if isinstance(rows, Cloud) else rows


def sharded_like(x: Array, rows: Rows) -> Array:
    """Shard `x`, which has one value for each row, as the `rows` are sharded."""
    return shard_as(x, (rows.points if isinstance(rows, Cloud) else rows)[:, 0])


def select_rows(rows: Rows, cut: Callable[[Array], Array]) -> Array:
    """Return the rows that the function `cut` picks from an array along its first axis."""
    if not isinstance(rows, Cloud):
        return cut(rows)
    mask = None if rows.mask is None else cut(rows.mask)
    return dataclasses.replace(rows, points=cut(rows.points), mask=mask).rows()


def gram(rows: Array, weights: Array, longest_sum: int = 0) -> Array:
    """Return the Gram matrix `rows' diag(weights) rows`, as a `long_matmul`."""
    return long_matmul(rows.T * weights, rows, longest_sum)


def long_matmul(columns: Array, rows: Array, longest_sum: int = 0) -> Array:
    """Return `columns @ rows` for many `rows`, in partial sums where the device needs them.

    A product adds its terms in sequence. That leaves most of a GPU idle, and n equal terms err by
    up to n / 4 roundoffs. A caller that does not take its rows in blocks can limit the
    `longest_sum` on every device.
    """
    (n, d), shards = rows.shape, shard_count(rows)

    def terms(tuning: Tuning) -> int:
        """Return the rows in each partial sum, or 0 for one product."""
        longest = longest_sum or tuning.longest_sum
        size = max(longest, tuning.terms_per_column * d)
        return size if longest and n // shards > 4 * size else 0

    def product(size: int) -> Array:
        if not size:
            return matmul(columns, rows)

        def split(x: Array) -> Array:
            spare = (0, 0), (0, -(n // shards) % size), (0, 0)
            return jnp.pad(x.reshape(shards, n // shards, -1), spare).reshape(-1, size, x.shape[1])

        return matmul(split(columns.T).mT, split(rows)).sum(0)

    return tuned(terms, product)


def block_gram(blocks: Array, weights: Array) -> Array:
    """Return `sum_i weights[i] blocks[i]' blocks[i]`, for `blocks` of shape (n, r, d)."""
    return gram(blocks.reshape(-1, blocks.shape[-1]), jnp.repeat(weights, blocks.shape[1]))


def row_scores(rows: Rows, transform: Array) -> Array:
    """Return the squared norm of each row of `rows @ transform`."""
    width, outputs = transform.shape
    if isinstance(rows, Cloud):
        # XLA fuses the shift by the origin into the product. The barrier stops it from moving that
        # shift out of a loop, which would store a copy of all points.
        origin, transform = lax.optimization_barrier((rows.origin, transform))
        rows = dataclasses.replace(rows, origin=origin)
    if width <= _NARROW:
        A = as_array(rows)
        terms = (sum(A[:, j] * transform[j, k] for j in range(width)) for k in range(outputs))
        return jnp.asarray(sum(jnp.square(term) for term in terms))
    # A narrow product is faster if its columns fill whole SIMD vectors, even with zeros.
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
    """Take `size` rows from `start` within each device's share of `x`, so that no row has to move.

    A slice that would pass the end is moved back, so the last one overlaps the one before it.
    """
    split = x.reshape(shards, -1, *x.shape[1:])
    sliced = lax.dynamic_slice_in_dim(split, start, size, 1, allow_negative_indices=False)
    return lax.collapse(sliced, 0, 2)


def map_blocks(function: Callable[[Array], Array], rows: Rows) -> Array:
    """Apply a row-wise `function` to one block of rows at a time, to save memory."""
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
    """Return the largest of some non-negative values, or infinity if any is NaN."""
    # On CPU a large maximum drops NaN, but a sum does not.
    total, largest = sum_and_max(values)
    return jnp.where(jnp.isnan(total), jnp.inf, largest)


def all_finite(rows: Rows) -> Array:
    """Tell whether no entry is NaN or infinite."""
    return jnp.isfinite(sum_and_max(as_array(rows) * 0)[0])


def take(rows: Rows, indices: Array) -> Array:
    """Return the rows at `indices`, which must be in range."""
    return select_rows(rows, lambda x: x.at[indices].get(**IN_RANGE))


def scatter_add(size: int, indices: Array, values: Array) -> Array:
    """Add `values` at `indices`, which must be in range, to a vector of `size` zeros."""
    return jnp.zeros(size, values.dtype).at[indices].add(values, **IN_RANGE)
