"""Algorithm 1 of Woodruff and Yasuda: new quadratics without new weights for every row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.linalg import diagonal_matrix, inverse_cholesky, matmul
from jaxjohn._kernels.portable import cond, fori_loop, scan
from jaxjohn._kernels.rows import gram, row_scores, take
from jaxjohn.paper._multiplicative import Block
from jaxjohn.paper._sketches import gaussian_sketch, priority_sample, shuffle_columns, slab_scores

# Next to the quadratic before. It keeps a sample that misses a direction invertible.
_RIDGE = 1e-4


class Round(NamedTuple):
    """What one lazy round found."""

    quadratic: Array
    whitener: Array
    rough_log_weights: Array  # the `u` that chose its sample


class _State(NamedTuple):
    rough_log_weights: Array
    whitener: Array
    transforms: Array  # each earlier round's whitener, rotated for the reset


def lazy_rounds(
    block: Block, count: int, sketch_width: int, sample_size: int
) -> tuple[Round, Array]:
    """`count` rounds from the block's weights, and the transforms for the reset that ends them.

    Sampled rows get their weights through those same transforms. So each quadratic describes the
    weights that the reset will give, and the next round already corrects the reset's noise.
    """
    rows, d = block.rows, block.rows.shape[1]

    def advance(state: _State, t: Array) -> tuple[_State, Round]:
        sketch_key, sample_key, reset_key = jax.random.split(jax.random.fold_in(block.key, t), 3)

        def rescored() -> Array:
            sketch = state.whitener
            if sketch_width < d:
                sketch = gaussian_sketch(sketch, sketch_key, sketch_width)
            return state.rough_log_weights + jnp.log(row_scores(rows, sketch))

        rough = cond(t > 0, rescored, lambda: state.rough_log_weights)
        sample = priority_sample(rough, sample_key, sample_size)
        sampled = take(rows, sample.indices)
        accurate = _accurate_log_weights(block, sampled, sample.indices, state.transforms, t)
        weights = sample.multipliers * jnp.exp(accurate)
        whitener = _next_whitener(state.whitener, sampled, weights, block.active)
        rotated = matmul(whitener, shuffle_columns(block.rotation, reset_key, block.slabs.width))
        found = Round(gram(sampled, weights), whitener, rough)
        return _State(rough, whitener, state.transforms.at[t].set(rotated)), found

    transforms = jnp.zeros((count, d, d + -d % block.slabs.width), rows.dtype)
    start = _State(block.log_weights, block.whitener, transforms)
    end, rounds = scan(advance, start, lax.iota(jnp.int32, count))
    return rounds, end.transforms


def _accurate_log_weights(
    block: Block, sampled: Array, indices: Array, transforms: Array, rounds: Array
) -> Array:
    """The paper's `v`: the starting weight times the score under each quadratic so far."""

    def multiply(t: Array, log_weights: Array) -> Array:
        return log_weights + jnp.log(slab_scores(sampled, transforms[t][None], block.slabs)[:, 0])

    return fori_loop(jnp.int32(0), rounds, multiply, take(block.log_weights, indices))


def _next_whitener(whitener: Array, sampled: Array, weights: Array, active: Array) -> Array:
    """Factor the new quadratic in the last one's coordinates, where it is well conditioned."""
    ridge = diagonal_matrix(jnp.where(active, _RIDGE, 1).astype(sampled.dtype))
    matrix = gram(matmul(sampled, whitener), weights)
    return matmul(whitener, inverse_cholesky(matrix + ridge))


def reset(log_weights: Array, scores: Array) -> Array:
    """The log weights after each round, (rounds, n), from the rounds' scores, (n, rounds)."""
    return log_weights + jnp.cumsum(jnp.log(scores.T), axis=0)
