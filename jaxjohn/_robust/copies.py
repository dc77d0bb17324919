"""One row with many copies, such as all zeros or a code for "missing". The search leaves it out."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection


def count_copies(sample: Array, live: Array) -> Array:
    """Of each row, with itself."""
    bits = lax.bitcast_convert_type(sample.astype(jnp.float32), jnp.uint32)
    odd = lax.bitcast_convert_type(selection.noise(len(sample), jnp.uint32(0)), jnp.uint32) * 2 + 1
    hashes = ((bits ^ bits >> 15) * odd[:, None]).sum(0, jnp.uint32)
    return jnp.where(live, (live & (hashes == hashes[:, None])).sum(1, jnp.int32), 0)


def repeated_row(sample: Array, copies: Array, share: Array | float) -> Array:
    """The row that stands out by its copies, or NaN.

    They are at least 4, a twentieth of the rows, and 8 times the spare copies of any other row. If
    they make up the subset's whole `share`, they are the most concentrated points by right.
    """
    n, most, row = (copies > 0).sum(), copies.max(), sample[:, copies.argmax()]
    second = jnp.where((sample == row[:, None]).all(0), 0, copies).max()
    stands_out = (most >= 4) & (20 * most >= n) & (most >= 8 * (second - 1))
    can_go = (most < share * n) & (n - most > len(sample) + 1)
    return jnp.where(stands_out & can_go, row, jnp.nan)
