"""Order statistics of a traced rank among masked values, by bisection. A sort costs far more."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.tracing import fori_loop


def smallest_at(values: Array, live: Array, rank: Array) -> Array:
    """The `rank`-th smallest of the `live` values along the first axis, counted from 1.

    Flipping the bits of negative floats makes their order that of unsigned integers. The answer is
    then found one bit at a time.
    """
    width = jnp.finfo(values.dtype).bits
    unsigned = jnp.dtype(f"uint{width}").type
    top, bits = unsigned(1 << width - 1), lax.bitcast_convert_type(values, unsigned)
    keys = jnp.where(live, jnp.where(bits >= top, ~bits, bits | top), ~unsigned(0))

    def refine(place: Array, low: Array) -> Array:
        trial = low | top >> place.astype(unsigned)
        return jnp.where((keys < trial).sum(0, dtype=jnp.int32) < rank, trial, low)

    key = fori_loop(jnp.int32(0), width, refine, jnp.zeros(keys.shape[1:], unsigned))
    return lax.bitcast_convert_type(jnp.where(key >= top, key ^ top, ~key), values.dtype)


def median(values: Array, live: Array) -> Array:
    """Of each column; the lower one of two."""
    return smallest_at(values, live[:, None], (live.sum(dtype=jnp.int32) + 1) // 2)


def nearest(squares: Array, live: Array, count: Array) -> tuple[Array, Array]:
    """Which `count` live rows have the least `squares`, and the largest of those.

    They are compared in float32, and the first of equal ones win.
    """
    squares = jnp.where(jnp.isnan(squares), jnp.inf, squares).astype(jnp.float32)
    limit = smallest_at(squares, live, count)
    below, level = live & (squares < limit), live & (squares == limit)
    return below | (level & (jnp.cumsum(level, dtype=jnp.int32) <= count - below.sum())), limit
