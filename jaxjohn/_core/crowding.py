"""Make room in a working set that ties have filled.

An optimum needs at most d(d+1)/2 rows, but gradient steps spread weight evenly over tied ones:
copies of a row, neighbours on a fine grid, or points on a common ellipsoid.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection
from jaxjohn._kernels.control import batch_cond, rare_cond
from jaxjohn._kernels.parallel import nearly_parallel
from jaxjohn._kernels.rows import scatter_add, take


def make_room(
    weights: Array,
    keep: int,
    members: Callable[[], tuple[Array, Array]],
    gap: Array,
    seed: Array,
    *,
    crowded: Array | None = None,
    cap: Array | None = None,
    fewer: Array | None = None,
    rare: bool = True,
) -> Array:
    """Thin a working set out, so that at most `keep` of its rows have weight.

    Nearly parallel rows are merged into the one that scores highest, and then the lightest rows are
    dropped.

    Args:
        members: a function that returns the set's whitened rows and their scores.
        crowded: whether to do anything. By default, whether more than `keep` rows have weight.
        cap: a limit on each weight, if there is one.
        fewer: a smaller number to keep, which may be traced.
        rare: whether a lean program may leave this out.
    """

    def thin() -> Array:
        rows, scores = members()
        # Merging two rows whose angle has the squared sine `s` moves a score by about `s`. That is
        # kept to a small part of the gap.
        closeness = jnp.minimum(gap, 0.1) / 16
        ranks = jnp.where(weights > 0, 1 - scores, jnp.inf)
        leaders = nearly_parallel(rows, ranks, closeness, seed)
        merged = scatter_add(len(weights), leaders, weights)
        # the merged weight fills one row of its group to the cap, then the next
        if cap is not None:
            order = jnp.argsort(leaders)
            ordered = take(leaders, order)
            turn = lax.iota(jnp.int32, len(order)) - jnp.searchsorted(ordered, ordered)
            filled = jnp.clip(take(merged, ordered) - turn * cap, 0, cap)
            merged = scatter_add(len(weights), order, filled)
        heavy = selection.largest(merged, keep)
        kept = take(merged, heavy)
        kept = kept if fewer is None else jnp.where(lax.iota(jnp.int32, keep) < fewer, kept, 0)
        return scatter_add(len(weights), heavy, kept)

    crowded = (weights > 0).sum() > keep if crowded is None else crowded
    return (rare_cond if rare else batch_cond)(crowded, thin, lambda: weights)
