"""Order statistics of a traced rank among masked values, by bisection. A sort costs far more.

All of them run along the last axis.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.tracing import fori_loop

_MOST_NUMBERED = 2**10  # which leaves a key 13 bits of its mantissa


def smallest_at(values: Array, live: Array, rank: Array) -> Array:
    """Return the `rank`-th smallest of the `live` values, counted from 1."""
    key = _key_at(_keys(values, live), rank)
    top = key.dtype.type(1 << 8 * key.dtype.itemsize - 1)
    return lax.bitcast_convert_type(jnp.where(key >= top, key ^ top, ~key), values.dtype)


def median(values: Array, live: Array) -> Array:
    """Return the median of the `live` values. Of an even number, it is the lower middle one."""
    return smallest_at(values, live, (live.sum(-1, dtype=jnp.int32) + 1) // 2)


def median_and_spread(values: Array, live: Array, count: Array) -> tuple[Array, Array]:
    """Return the median of the `live` values, and the distance from it that holds `count`.

    Both selections run in one loop, so the selection is compiled once.
    """
    ranks = (live.sum(dtype=jnp.int32) + 1) // 2, count

    def find(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        keys = jnp.where(i, jnp.abs(values - found[1][..., None]), values)
        return found[1], smallest_at(keys, live, jnp.where(i, ranks[1], ranks[0]))

    return fori_loop(0, 2, find, (jnp.zeros(values.shape[:-1], values.dtype),) * 2)


def nearest(squares: Array, live: Array, count: Array) -> Array:
    """Return a mask of the `count` live points with the smallest `squares`.

    They are compared in float32, or among up to 1,024 rows to 13 bits. The first of equals win.
    """
    keys = _keys(jnp.where(jnp.isnan(squares), jnp.inf, squares).astype(jnp.float32), live)
    n = keys.shape[-1]
    if n <= _MOST_NUMBERED:
        # With its place in its last bits no key equals another, which spares counting the ties.
        keys = keys & ~jnp.uint32(_MOST_NUMBERED - 1) | lax.iota(jnp.uint32, n)
        return live & (keys <= _key_at(keys, count)[..., None])
    limit = _key_at(keys, count)[..., None]
    below, level = keys < limit, keys == limit
    spare = count[..., None] - below.sum(-1, jnp.int32, keepdims=True)
    return live & (below | (level & (jnp.cumsum(level, -1, jnp.int32) <= spare)))


def _keys(values: Array, live: Array) -> Array:
    """Map floats to unsigned integers of the same order. Values that are not `live` come last."""
    width = jnp.finfo(values.dtype).bits
    unsigned = jnp.dtype(f"uint{width}").type
    top, bits = unsigned(1 << width - 1), lax.bitcast_convert_type(values, unsigned)
    return jnp.where(live, jnp.where(bits >= top, ~bits, bits | top), ~unsigned(0))


def _key_at(keys: Array, rank: Array) -> Array:
    """Return the `rank`-th smallest of the integer `keys`, found one bit at a time."""
    width = 8 * keys.dtype.itemsize
    top = keys.dtype.type(1 << width - 1)

    def refine(place: Array, low: Array) -> Array:
        trial = low | top >> place.astype(keys.dtype)
        return jnp.where((keys < trial[..., None]).sum(-1, jnp.int32) < rank, trial, low)

    return fori_loop(jnp.int32(0), width, refine, jnp.zeros(keys.shape[:-1], keys.dtype))
