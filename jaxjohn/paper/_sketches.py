"""Random sketches and samples, which estimate scores and Gram matrices at a lower cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack, selection
from jaxjohn._kernels.control import batch_max
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import map_blocks, take
from jaxjohn._kernels.tracing import fori_loop

# Sketches and samples draw their noise in one dtype. So a key gives the same draw in a plain call,
# which may compute in float64, as under `jit`.
_DRAWN = jnp.float32


class Sample(NamedTuple):
    """Sampled rows. A sum over them, weighted by `multipliers`, estimates the sum over all rows."""

    indices: Array
    multipliers: Array


class Slabs(NamedTuple):
    """The width of a sketch that can widen at run time: `used` slabs of `width` columns each."""

    width: int
    used: Array

    def fraction(self, d: int) -> Array:
        """Return the share of all d columns that the sketch reads."""
        return jnp.minimum(self.used * self.width, d).astype(jnp.float32) / d

    def log_bias(self, d: int) -> Array:
        """Return the mean of `log(sketched score / exact score)`.

        That ratio is a beta variable divided by its own mean.
        """
        share = self.fraction(d)
        return lax.digamma(share * d / 2) - lax.digamma(jnp.float32(d / 2)) - jnp.log(share)


def gaussian_sketch(whitener: Array, key: Array, width: int) -> Array:
    """Return `whitener @ G / sqrt(width)` for a Gaussian `G`. Its scores are unbiased."""
    gaussian = jax.random.normal(key, (whitener.shape[1], width), _DRAWN)
    return matmul(whitener, gaussian.astype(whitener.dtype) * width**-0.5)


def orthonormal_columns(like: Array, key: Array, width: int) -> Array:
    """Draw `width` random orthonormal columns, with the dtype and the width of `like`.

    They sketch with less noise than Gaussian ones, and with none at full width.
    """
    return lapack.qr(jax.random.normal(key, (like.shape[-1], width), like.dtype))[0]


def shuffle_columns(rotation: Array, key: Array, width: int) -> Array:
    """Put the columns of `rotation` in random order, and pad them to a multiple of `width`.

    That gives a new sketch without the cost of a new QR factorisation.
    """
    order = selection.largest(jax.random.uniform(key, (len(rotation),), jnp.float32), len(rotation))
    return jnp.pad(take(rotation.T, order).T, ((0, 0), (0, -len(rotation) % width)))


def batched_scores(rows: Array, transforms: Array) -> Array:
    """Score the rows under several `transforms` at once, by one wide product.

    `transforms` has the shape (count, d, m), and the result (n, count).
    """
    count, d, width = transforms.shape
    wide = transforms.swapaxes(0, 1).reshape(d, count * width)

    def scores(block: Array) -> Array:
        return jnp.square(matmul(block, wide)).reshape(-1, count, width).sum(2)

    return scores(rows) if 2 * count * width <= d else map_blocks(scores, rows)


def slab_scores(rows: Array, transforms: Array, slabs: Slabs) -> Array:
    """Estimate `batched_scores` from the first slabs of randomly rotated `transforms`."""

    def add(i: Array, total: Array) -> Array:
        slab = lax.dynamic_slice_in_dim(transforms, i * slabs.width, slabs.width, axis=2)
        return total + jnp.where(i < slabs.used, batched_scores(rows, slab), 0)

    start = jnp.zeros((len(rows), len(transforms)), rows.dtype)
    total = fori_loop(jnp.int32(0), batch_max(slabs.used), add, start)
    return total / slabs.fraction(rows.shape[1]).astype(rows.dtype)


def priority_sample(log_scores: Array, key: Array, size: int) -> Sample:
    """Draw `size` distinct rows, each with the probability `min(1, score / threshold)`.

    This is priority sampling (Duffield, Lund and Thorup). The threshold comes from the first row
    that is left out, which makes the estimate exactly unbiased although the size is fixed.
    """
    n = len(log_scores)
    if size >= n:
        return Sample(lax.iota(jnp.int32, n), (log_scores > -jnp.inf).astype(log_scores.dtype))
    priorities = log_scores + jax.random.exponential(key, (n,), _DRAWN).astype(log_scores.dtype)
    ranked = selection.largest(priorities, size + 1)
    # Read through a mask: a plain slice of top_k's result makes XLA sort all n values.
    threshold = take(priorities, ranked).min()
    indices = take(ranked, lax.iota(jnp.int32, size))
    kept = take(log_scores, indices)
    return Sample(indices, jnp.where(kept > -jnp.inf, jnp.exp(jnp.maximum(threshold - kept, 0)), 0))


def count_sketch(rows: Array, include: Array, key: Array, buckets: int) -> Array:
    """Add each row where `include` holds to one of `buckets` sums, with a random sign.

    Runs of `buckets` rows are added at a random offset each, which needs no scatter.
    """
    n, runs = len(rows), -(-len(rows) // buckets)
    sign_key, offset_key = jax.random.split(key)
    signs = jax.random.rademacher(sign_key, (n,), rows.dtype) * include
    offsets = jax.random.randint(offset_key, (runs,), 0, buckets, jnp.int32)

    def add(run: Array, total: Array) -> Array:
        source = run * buckets + (lax.iota(jnp.int32, buckets) + offsets[run]) % buckets
        clipped = jnp.minimum(source, n - 1)
        sign = jnp.where(source < n, take(signs, clipped), 0)
        return total + sign[:, None] * take(rows, clipped)

    return fori_loop(jnp.int32(0), runs, add, jnp.zeros((buckets, rows.shape[1]), rows.dtype))
