"""Algorithm 1 of Woodruff and Yasuda: new quadratics without new weights for every row.

Sampled rows get their weights through the transforms of the reset to come. So each quadratic
describes the weights that the reset will give, and the next round already corrects its noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.linalg import diagonal_matrix, matmul, serial_inverse_cholesky
from jaxjohn._kernels.rows import gram, row_scores, scatter_add, take
from jaxjohn._kernels.tracing import cond, fori_loop
from jaxjohn.paper._multiplicative import BlockStart
from jaxjohn.paper._sketches import gaussian_sketch, priority_sample, slab_scores

# Next to the quadratic before. It keeps a sample that misses a direction invertible.
_RIDGE = 1e-4


class Quadratics(NamedTuple):
    """The result of `approx_quadratic` for T rounds, or without the first axis one round's part."""

    quadratics: Array  # (T + 1, d, d); the first is exact
    whiteners: Array  # (T + 1, d, d)
    rough_log_weights: Array  # (T, n); the logarithms of the paper's u, which chose the samples


class Rounds(NamedTuple):
    """The rounds of a block so far."""

    rough_log_weights: Array
    whitener: Array
    rotation: Array  # its leading columns are the next that no recent reset has read
    transforms: Array  # each round's whitener, rotated for the reset
    heavy: Array  # rows whose weights are kept exact, since noise in them would show in the gap
    corrections: Array  # for each round, their exact log scores less the sketched, but as biased


def no_rounds(block: BlockStart, count: int, heavy: Array) -> Rounds:
    d, dtype = block.rows.shape[1], block.rows.dtype
    transforms = jnp.zeros((count, d, d + -d % block.slabs.width), dtype)
    corrections = jnp.zeros((count, len(heavy)), dtype)
    return Rounds(block.log_weights, block.whitener, block.rotation, transforms, heavy, corrections)


def lazy_round(
    block: BlockStart, sketch_width: int, sample_size: int, old: Rounds, t: Array
) -> tuple[Rounds, Quadratics]:
    """Round `t`: update the rough weights, sample by them, and factor the sample's quadratic."""
    rows = block.rows
    sketch_key, sample_key = jax.random.split(jax.random.fold_in(block.key, t))

    def rescored() -> Array:
        sketch = old.whitener
        if sketch_width < rows.shape[1]:
            sketch = gaussian_sketch(sketch, sketch_key, sketch_width)
        return old.rough_log_weights + jnp.log(row_scores(rows, sketch))

    rough = cond(t > 0, rescored, lambda: old.rough_log_weights)
    sample = priority_sample(rough, sample_key, sample_size)
    sampled = take(rows, sample.indices)
    accurate = _accurate_log_weights(block, sampled, sample.indices, old, t)
    weights = sample.multipliers * jnp.exp(accurate)
    change = whitening_change(matmul(sampled, old.whitener), weights, block.active)
    whitener = matmul(old.whitener, change)
    rounds = with_round(block, old._replace(rough_log_weights=rough), whitener, t)
    return rounds, Quadratics(gram(sampled, weights), whitener, rough)


def with_round(block: BlockStart, old: Rounds, whitener: Array, t: Array) -> Rounds:
    """Note round `t`'s whitener for the reset.

    Rounds read one rotation's columns in turn. Their errors then cancel instead of adding up.
    """
    slabs, d = block.slabs, len(whitener)
    rotated = jnp.pad(matmul(whitener, old.rotation), ((0, 0), (0, -d % slabs.width)))
    corrections = old.corrections
    if len(old.heavy):
        rows = take(block.rows, old.heavy)
        ratios = row_scores(rows, whitener) / slab_scores(rows, rotated[None], slabs)[:, 0]
        logs = jnp.where(ratios > 0, jnp.log(ratios) + slabs.log_bias(d), 0)
        corrections = corrections.at[t].set(logs)
    return old._replace(
        whitener=whitener,
        rotation=jnp.roll(old.rotation, -slabs.width * slabs.used, axis=1),
        transforms=old.transforms.at[t].set(rotated),
        corrections=corrections,
    )


def _accurate_log_weights(
    block: BlockStart, sampled: Array, indices: Array, old: Rounds, rounds: Array
) -> Array:
    """The paper's `v`: the starting weight times the score under each quadratic so far."""

    def multiply(t: Array, log_weights: Array) -> Array:
        scores = slab_scores(sampled, old.transforms[t][None], block.slabs)
        return log_weights + jnp.log(scores[:, 0])

    start = block.log_weights + scatter_add(len(block.rows), old.heavy, old.corrections.sum(0))
    return fori_loop(jnp.int32(0), rounds, multiply, take(start, indices))


def whitening_change(white: Array, weights: Array, active: Array) -> Array:
    """Factor the new quadratic in the last one's coordinates, where it is well conditioned."""
    ridge = diagonal_matrix(jnp.where(active, _RIDGE, 1).astype(white.dtype))
    return serial_inverse_cholesky(gram(white, weights) + ridge)


def reset(log_weights: Array, scores: Array) -> Array:
    """The log weights after each round, (rounds, n), from the rounds' scores, (n, rounds)."""
    return log_weights + jnp.cumsum(jnp.log(scores.T), axis=0)
