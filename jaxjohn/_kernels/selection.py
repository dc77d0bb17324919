"""Choose rows: those with the highest values, or a random spread."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.platforms import CPU
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.rows import IN_RANGE, take
from jaxjohn._kernels.shards import per_device, shard_count
from jaxjohn._kernels.tracing import Tree, while_loop

# Picking each block reads all bounds. With this many, temporaries stay below a sixth of the input.
_MOST_BLOCKS = 64


def largest(values: Array, count: int) -> Array:
    """Indices of the `count` largest values, best first.

    Compares in float32, where `top_k` is a hundred times faster on CPU.
    """
    return top(values.astype(jnp.float32), count)[1]


def top(values: Array, count: int) -> tuple[Array, Array]:
    """`lax.top_k`. Each device picks from its own values first."""
    shards = shard_count(values)
    size = len(values) // shards
    if shards == 1 or size <= count:
        return lax.top_k(values, count)
    best, places = per_device(lambda part: lax.top_k(part, count), len(values), [True], values)
    best, picked = lax.top_k(best, count)
    return best, take(places, picked) + picked // count * size


def level_below_top(values: Array, count: int, seed: Array) -> Array:
    """`values`, with all but a few more than the `count` largest raised to one level.

    On CPU, `top_k` spends most of its time on values that enter its heap and leave it again.
    """
    stride = 16
    if len(values) < stride * count or shard_count(values) > 1:
        return values
    drawn = take(values, sample(len(values), len(values) // stride, seed))
    highest = lax.top_k(drawn, count * 5 // 4 // stride)[0]
    return jnp.maximum(values, -max_of(-highest))


def highest_block(rows: Rows) -> int:
    """The size of a block in `read_highest`. Few rows are read, so it is small on any device."""
    return max(CPU.block_size(*rows.shape), len(rows) // _MOST_BLOCKS)


def read_highest(
    add: Callable[[Tree, Array, Array], tuple[Tree, Array]], start: Tree, rows: Rows, bounds: Array
) -> Tree:
    """Look for the largest of some costly value of the rows, given cheap `bounds` on it.

    Rows are read block by block from the highest bound, until none that is left exceeds the value
    reached. A bound of NaN counts as infinite. `add(state, indices, fresh)` returns the new state
    and that value. The last block may repeat some rows, for which `fresh` is false.
    """

    def advance(old: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        state, waiting, _ = old
        picked = largest(waiting, highest_block(rows))
        state, reached = add(state, picked, take(waiting, picked) > 0)
        waiting = waiting.at[picked].set(0, **IN_RANGE)
        return state, waiting, max_of(waiting) > reached

    waiting = jnp.where(jnp.isnan(bounds), jnp.inf, bounds)
    return while_loop(lambda state: state[2], advance, (start, waiting, jnp.array(True)))[0]


def noise(count: int, seed: Array) -> Array:
    """Numbers in (0, 1] from a hash of position and a uint32 seed.

    Good enough to spread a choice of rows, and unlike `jax.random` nearly free to compile.
    """
    bits = lax.iota(jnp.uint32, count) * jnp.uint32(0x9E3779B1) + seed
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return ((bits >> 8) + 1).astype(jnp.float32) * 2.0**-24


def sample(n: int, count: int, seed: Array) -> Array:
    """One random index from each of `count` equal parts of the rows, so sorted input is covered."""
    positions = (lax.iota(jnp.float32, count) + noise(count, seed)) * (n / count)
    return jnp.minimum(positions.astype(jnp.int32), n - 1)


def next_seed(seed: Array) -> Array:
    return seed * 1664525 + 1013904223


def words_of(key: Any) -> Any:
    """A key's uint32 words. No key stands for those of `jax.random.key(0)`."""
    if key is None:
        return np.zeros(2, np.uint32)
    return key if key.dtype == np.uint32 else jax.random.key_data(key)


def seed_from(key: Array | None) -> Array:
    """A uint32 seed for `noise` that depends on every word of the key."""
    seed = jnp.uint32(0)
    for word in words_of(key):
        seed = (seed ^ (seed >> 15) ^ word) * jnp.uint32(0x9E3779B1)
    return seed
