"""Make room in a working set that ties have filled.

An optimum needs at most d(d+1)/2 rows, but gradient steps spread weight evenly over tied ones:
copies of a row, neighbours on a fine grid, or points on a common ellipsoid.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import summarise
from jaxjohn._kernels.rows import accumulate, take

_HASH_BITS = 16


def make_room(
    rows: Array,
    weights: Array,
    scores: Array,
    keep: int,
    gap: Array,
    seed: Array,
    cap: Array | None = None,
) -> Array:
    """Weights on at most `keep` of the whitened `rows`: merge the alike, then drop the lightest."""
    leaders = _leaders(rows, weights, scores, jnp.minimum(gap, 0.1) / 16, seed)
    merged = accumulate(len(weights), leaders, weights)
    if cap is not None:  # a group's weight fills its members in turn
        order = jnp.argsort(leaders)
        ordered = take(leaders, order)
        turn = lax.iota(jnp.int32, len(order)) - jnp.searchsorted(ordered, ordered)
        filled = jnp.clip(take(merged, ordered) - turn * cap, 0, cap)
        merged = accumulate(len(weights), order, filled)
    heavy = selection.largest(merged, keep)
    return accumulate(len(weights), heavy, take(merged, heavy))


def _leaders(rows: Array, weights: Array, scores: Array, closeness: Array, seed: Array) -> Array:
    """For each row, the one with the highest score among those at a squared sine below `closeness`.

    Candidates are rows on the same sides of some random planes (Charikar's similarity hash).
    """
    size, d = rows.shape
    planes = (selection.noise(d * _HASH_BITS, seed) - 0.5).astype(rows.dtype).reshape(d, _HASH_BITS)
    sides = matmul(rows, planes) > 0
    # Sides are taken relative to the first plane's, since a and -a are the same constraint.
    slot = ((sides ^ sides[:, :1]) << lax.iota(jnp.int32, _HASH_BITS)).sum(1, dtype=jnp.int32)
    index = lax.iota(jnp.int32, size)
    # Sorting is what ranks the scores; the first of a slot's rows is then its best.
    order = selection.largest(jnp.where(weights > 0, scores - 1, -jnp.inf), size)
    table = jnp.full(2**_HASH_BITS, size - 1, jnp.int32)
    table = table.at[take(slot, order)].min(index, wrap_negative_indices=False)
    leader = take(order, take(table, slot))
    other = take(rows, leader)
    overlap, own, others = summarise(sums=[rows * other, rows * rows, other * other], axis=1)
    alike = overlap**2 >= (1 - closeness) * own * others
    return jnp.where(alike, leader, index)
