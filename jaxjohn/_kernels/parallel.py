"""Find parallel rows without comparing all pairs, by hashing their directions.

A hash can miss a pair. That leaves a copy in a working set, which costs only time.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.platforms import tuned
from jaxjohn._kernels.reductions import joint_reduce
from jaxjohn._kernels.rows import IN_RANGE, take

_PLANES = 16


def nearly_parallel(rows: Array, ranks: Array, closeness: Array, seed: Array) -> Array:
    """For each row, return the index of the row that it should be merged into, or its own.

    Rows on the same sides of some random planes share a slot (Charikar's similarity hash). A row is
    merged into the one with the least of the `ranks` in its slot, if the squared sine of their
    angle is below `closeness`.
    """
    sides = _projections(rows, _PLANES, seed) > 0
    # Sides are taken relative to the first plane's, since a and -a are the same constraint.
    slots = ((sides ^ sides[:, :1]) << lax.iota(jnp.int32, _PLANES)).sum(1, dtype=jnp.int32)

    def best(lockstep: bool) -> Array:
        """A batch in lockstep has a table for each problem, so it numbers only the slots in use."""
        if not lockstep:
            return _best_in_slot(slots, ranks, 2**_PLANES)
        numbers = jnp.searchsorted(jnp.sort(slots), slots).astype(jnp.int32)
        return _best_in_slot(numbers, ranks, len(rows))

    leaders = tuned(lambda tuning: tuning.lockstep, best)
    other = take(rows, leaders)
    overlap, own, others = joint_reduce(sums=[rows * other, rows * rows, other * other], axis=1)
    alike = overlap**2 >= (1 - closeness) * own * others
    return jnp.where(alike, leaders, lax.iota(jnp.int32, len(rows)))


def is_copy(rows: Array, ranks: Array) -> Array:
    """Tell, for each row, whether a row with a lower one of the `ranks` has the same direction.

    Directions count as the same if two random projections of them agree to 14 bits.
    """
    cosines = _projections(rows, 2, jnp.uint32(0)) * lax.rsqrt(jnp.square(rows).sum(1))[:, None]
    digits = jnp.round(cosines * 2**14).astype(jnp.int32)
    keys = digits[:, 0] * 40_503 + digits[:, 1]  # 2^16 over the golden ratio, as in Knuth's hash
    size = 1 << len(rows).bit_length()
    leaders = _best_in_slot(keys & (size - 1), ranks, size)
    return (leaders != lax.iota(jnp.int32, len(rows))) & (take(keys, leaders) == keys)


def _projections(rows: Array, count: int, seed: Array) -> Array:
    planes = selection.noise(rows.shape[1] * count, seed) - 0.5
    return matmul(rows, planes.astype(rows.dtype).reshape(-1, count))


def _best_in_slot(slots: Array, ranks: Array, size: int) -> Array:
    """For each row, return the index of the first row with the least rank in its slot."""
    n, ranks = len(slots), ranks.astype(jnp.float32)
    least = jnp.full(size, jnp.inf, ranks.dtype).at[slots].min(ranks, **IN_RANGE)
    best = jnp.where(ranks == take(least, slots), lax.iota(jnp.int32, n), n)
    return take(jnp.full(size, n - 1, jnp.int32).at[slots].min(best, **IN_RANGE), slots)
