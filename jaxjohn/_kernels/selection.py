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

# `read_highest` takes blocks of at least 1/64 of the rows, since choosing each block reads all
# bounds. At that size its temporary arrays stay below a sixth of the input.
_MOST_BLOCKS = 64


def largest(values: Array, count: int) -> Array:
    """Return the indices of the `count` largest values, from the largest down.

    It compares them in float32, where `top_k` is a hundred times faster on a CPU.
    """
    return top(values.astype(jnp.float32), count)[1]


def top(values: Array, count: int) -> tuple[Array, Array]:
    """Return `lax.top_k(values, count)`.

    If the values are sharded, each device picks its own first.
    """
    shards = shard_count(values)
    size = len(values) // shards
    if shards == 1 or size <= count:
        return lax.top_k(values, count)
    best, places = per_device(lambda part: lax.top_k(part, count), len(values), [True], values)
    best, picked = lax.top_k(best, count)
    return best, take(places, picked) + picked // count * size


def level_below_top(values: Array, count: int, seed: Array) -> Array:
    """Raise all `values` to a floor that a few more than the `count` largest exceed.

    That speeds up a `top_k` of the result. On a CPU, it spends most of its time on values that
    enter its heap and leave it again, and values at the floor never enter. A sample gives the
    floor.
    """
    stride = 16
    if len(values) < stride * count or shard_count(values) > 1:
        return values
    drawn = take(values, sample(len(values), len(values) // stride, seed))
    highest = lax.top_k(drawn, count * 5 // 4 // stride)[0]
    return jnp.maximum(values, -max_of(-highest))


def highest_block(rows: Rows, least: int = 0) -> int:
    """Return the rows in one block of `read_highest`.

    Few rows matter, so it is small on any device. Costly rows name their own `least`.
    """
    return max(least or CPU.block_size(*rows.shape), len(rows) // _MOST_BLOCKS)


def read_highest(
    add: Callable[[Tree, Array, Array], tuple[Tree, Array]], start: Tree, size: int, bounds: Array
) -> Tree:
    """Find the maximum of a costly function of the rows, given cheap upper `bounds` on it.

    Rows are read in blocks of `size`, from the highest bound down, until no bound that is left
    exceeds the maximum so far. A bound of NaN counts as infinite. `add(state, indices, fresh)`
    reads one block, and returns the new state and the maximum so far. The last block may repeat
    some rows, for which `fresh` is false. The result is the last state.
    """

    def advance(old: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        state, waiting, _ = old
        picked = largest(waiting, size)
        state, reached = add(state, picked, take(waiting, picked) > 0)
        waiting = waiting.at[picked].set(0, **IN_RANGE)
        return state, waiting, max_of(waiting) > reached

    waiting = jnp.where(jnp.isnan(bounds), jnp.inf, bounds)
    return while_loop(lambda state: state[2], advance, (start, waiting, jnp.array(True)))[0]


def noise(count: int, seed: Array) -> Array:
    """Return `count` pseudo-random numbers in (0, 1], from a hash of their positions and a `seed`.

    They are good enough to spread a choice of rows, and unlike `jax.random` nearly free to compile.
    """
    bits = lax.iota(jnp.uint32, count) * jnp.uint32(0x9E3779B1) + seed
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return ((bits >> 8) + 1).astype(jnp.float32) * 2.0**-24


def sample(n: int, count: int, seed: Array) -> Array:
    """Draw one index from each of `count` equal parts of n rows, which covers sorted input."""
    positions = (lax.iota(jnp.float32, count) + noise(count, seed)) * (n / count)
    return jnp.minimum(positions.astype(jnp.int32), n - 1)


def next_seed(seed: Array) -> Array:
    """Advance a seed, by one step of a linear congruential generator."""
    return seed * 1664525 + 1013904223


def words_of(key: Any) -> Any:
    """Return the uint32 words of a PRNG key. None stands for `jax.random.key(0)`."""
    if key is None:
        return np.zeros(2, np.uint32)
    return key if key.dtype == np.uint32 else jax.random.key_data(key)


def seed_from(key: Array | None) -> Array:
    """Hash all words of a key into one uint32 seed for `noise`."""
    seed = jnp.uint32(0)
    for word in words_of(key):
        seed = (seed ^ (seed >> 15) ^ word) * jnp.uint32(0x9E3779B1)
    return seed
