"""Algorithm 1 of Woodruff and Yasuda: find the next quadratics without updating every row's weight.

One round updates rough weights for all rows by a narrow sketch, samples rows by those, and computes
accurate weights for the sample alone. The sample's quadratic is the round's result.

A sampled row's weight is computed through the same sketches that the reset will later use on all
rows. So each quadratic describes the weights that the reset will really give, and the next round
already corrects the noise of that sketch.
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

# This share of the previous quadratic is added to each new one. It keeps the new one invertible if
# its sample has missed a direction.
_RIDGE = 1e-4


class Quadratics(NamedTuple):
    """The result of `approx_quadratic` for T rounds. One round's result has no first axis."""

    quadratics: Array  # (T + 1, d, d); the first is exact
    whiteners: Array  # (T + 1, d, d)
    rough_log_weights: Array  # (T, n); the logarithms of the paper's u, which chose the samples


class Rounds(NamedTuple):
    """The state of a block, after some of its rounds."""

    rough_log_weights: Array
    whitener: Array
    rotation: Array  # an orthogonal matrix, whose first columns are the next round's sketch
    transforms: Array  # each round's whitener, rotated for the reset
    heavy: Array  # rows whose weights are kept exact, since noise in them would show in the gap
    # For each round and heavy row: log(exact score / sketched score), plus the sketch's mean log
    # error.
    corrections: Array


def no_rounds(block: BlockStart, count: int, heavy: Array) -> Rounds:
    """Return the state of a block that has room for `count` rounds, and has taken none."""
    d, dtype = block.rows.shape[1], block.rows.dtype
    transforms = jnp.zeros((count, d, d + -d % block.slabs.width), dtype)
    corrections = jnp.zeros((count, len(heavy)), dtype)
    return Rounds(block.log_weights, block.whitener, block.rotation, transforms, heavy, corrections)


def lazy_round(
    block: BlockStart, sketch_width: int, sample_size: int, old: Rounds, t: Array
) -> tuple[Rounds, Quadratics]:
    """Take round `t`: update the rough weights, sample rows by them, and factor their quadratic."""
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
    """Record the `whitener` of round `t`, in the rotated form that the reset will sketch from.

    Successive rounds use different columns of one rotation. The errors of their sketches then tend
    to cancel, and do not add up.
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
    """Return the logarithm of the paper's `v` for the `sampled` rows.

    That is a row's starting weight, times its score under each of the first `rounds` quadratics.
    """

    def multiply(t: Array, log_weights: Array) -> Array:
        scores = slab_scores(sampled, old.transforms[t][None], block.slabs)
        return log_weights + jnp.log(scores[:, 0])

    start = block.log_weights + scatter_add(len(block.rows), old.heavy, old.corrections.sum(0))
    return fori_loop(jnp.int32(0), rounds, multiply, take(start, indices))


def whitening_change(white: Array, weights: Array, active: Array) -> Array:
    """Return the matrix that turns the last whitener into that of the new `weights`.

    `white` holds the rows in the last whitener's coordinates, where the new quadratic is well
    conditioned.
    """
    ridge = diagonal_matrix(jnp.where(active, _RIDGE, 1).astype(white.dtype))
    return serial_inverse_cholesky(gram(white, weights) + ridge)


def reset(log_weights: Array, scores: Array) -> Array:
    """Multiply the weights by each round's `scores` in turn, and return all the log weights.

    `scores` has the shape (n, rounds), and the result (rounds, n).
    """
    return log_weights + jnp.cumsum(jnp.log(scores.T), axis=0)
