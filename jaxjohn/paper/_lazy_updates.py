"""Algorithm 2 of Woodruff and Yasuda."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels import selection, staging
from jaxjohn._kernels.control import batch_cond
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import row_scores, take
from jaxjohn._kernels.tracing import cond, fori_loop, scan, slice_at
from jaxjohn.paper import _lazy_rounds
from jaxjohn.paper._fixed_point import FixedPoint
from jaxjohn.paper._lazy_rounds import Rounds, lazy_round, reset, whitening_change
from jaxjohn.paper._multiplicative import (
    BlockStart,
    Iterates,
    Multiplicative,
    extend,
    normalised_log_weights,
)
from jaxjohn.paper._sketches import priority_sample, shuffle_columns, slab_scores

_HEAVY_PER_COLUMN = 4
# A certificate is tried once the estimated gap is below this share of eps. Before any growth has
# pointed out the worst rows, the estimate is too low. `benchmarks/constants.py` times other
# shares; those near these take about as long.
_TRUST, _FIRST_TRUST = 0.96, 0.7
_PATIENCE = 8  # rounds in which the estimate may fail to fall, or a third of all so far


@dataclasses.dataclass(frozen=True, kw_only=True)
class LazyUpdates(Multiplicative):
    """The fixed-point iteration with lazy updates, for hundreds of columns and a loose `eps`.

    Within a block, each round builds `Q` from a sample of rows, chosen by roughly sketched weights.
    Wide products then reset all weights. An exact certificate, computed once a sample says that it
    may pass, decides when to stop, so bad luck costs only time. It needs a key, and the default
    `eps` is 1e-2.

    Fields left at None are worked out from n, d and `eps`, so a new `eps` may compile again. If all
    four are, and a sample would hold a third of the rows, exact iterations cost less and are taken.

    Args:
        block_length: the most lazy rounds in a block; the paper's T. Blocks start at 2 and double.
        sketch_width: columns of the sketch that updates the rough weights; the paper's k.
        sample_size: rows in each round's sample.
        reset_width: columns per round in the reset; the paper's m. It doubles whenever the gap
            falls too slowly, up to the exact product.
        max_steps: the most certificates to compute before stopping with `Status.MAX_STEPS`.

    >>> import jax, jaxjohn
    >>> A = [[-1, 1], [-1, -1], [1, -1], [2, 2]]
    >>> print(jaxjohn.solve(A, jax.random.key(0), method=jaxjohn.LazyUpdates()).converged)
    True

    Reference: D. P. Woodruff and T. Yasuda, John Ellipsoids via Lazy Updates.
    """

    block_length: int | None = None
    sketch_width: int | None = None
    sample_size: int | None = None
    reset_width: int | None = None
    max_steps: int = 10_000

    _starts_lazily: ClassVar[bool] = True

    def _needs_key(self) -> bool:
        return True

    def _with_sizes(self, n: int, d: int, eps: float) -> Multiplicative:
        eps = min(max(eps, 1e-6), 1)
        # A sample's noise leaves a gap of a few times d / size.
        size = min(n, self.sample_size or max(512, math.ceil(2.2 * d / eps)))
        sketch = min(d, self.sketch_width or 16)
        width = min(d, self.reset_width or 16 * math.ceil(0.4 / eps))
        if 3 * size > n and self == LazyUpdates(max_steps=self.max_steps):
            return FixedPoint(max_steps=self.max_steps)
        # The rough weights' logarithms gain a variance of 2 / sketch in each round.
        length = self.block_length or 4
        return dataclasses.replace(
            self, block_length=length, sketch_width=sketch, sample_size=size, reset_width=width
        )

    def _slab_width(self) -> int | None:
        return self.reset_width

    def _cheap_iterations(
        self, block: BlockStart, iterates: Iterates, eps: Array, longest: Array
    ) -> Iterates:
        assert (
            self.block_length and self.sketch_width and self.sample_size
        )  # `_with_sizes` sets them
        sizes = _Sizes(self.block_length, self.sketch_width, self.sample_size)
        return _lazy_blocks(sizes, block, iterates, eps, longest)


class _Sizes(NamedTuple):
    block_length: int
    sketch_width: int
    sample_size: int


class _State(NamedTuple):
    iterates: Iterates
    whitener: Array
    rotation: Array
    read: Array  # of its columns, since they were last shuffled
    growth: Array  # of the log weights, in the last block
    rounds: Array  # of the next block
    best: Array  # the least estimate of the gap, and the path's length at that time
    best_length: Array
    running: Array


def _lazy_blocks(
    sizes: _Sizes, start: BlockStart, iterates: Iterates, eps: Array, longest: Array
) -> Iterates:
    """The path, taken on until its gap seems to be `eps`, stops falling, or it is `longest`."""
    # Noise could otherwise sink a row so far that it takes thousands of iterations to come back.
    floor = jnp.log(eps / 100 / len(start.rows))

    def advance(old: _State) -> _State:
        length, log_weights = (
            old.iterates.length,
            normalised_log_weights(old.iterates.log_weights, start.active),
        )
        log_weights = jnp.where(log_weights > -jnp.inf, jnp.maximum(log_weights, floor), -jnp.inf)
        key = jax.random.fold_in(start.key, length)
        block = start._replace(
            log_weights=log_weights, whitener=old.whitener, rotation=old.rotation, key=key
        )
        whitener, estimate = _estimate_gap(block, old.growth, sizes.sample_size)
        best_length = jnp.where(estimate < old.best, length, old.best_length)
        too_large = estimate > jnp.where(length > iterates.length, _TRUST, _FIRST_TRUST) * eps
        falling = length - best_length < jnp.maximum(_PATIENCE, length // 3)
        running = too_large & falling & (length < longest)

        def further() -> _State:
            count = jnp.where(estimate < 1.1 * eps, shortest, old.rounds)  # so as not to overshoot
            so_far = old.iterates._replace(log_weights=log_weights)
            longer, rounds = _block(sizes, block, so_far, whitener, count)
            growth = normalised_log_weights(longer.log_weights, start.active) - log_weights
            # Were the same slabs read again, a row's error under them would add up after all.
            read = old.read + count * start.slabs.used * start.slabs.width
            spent = read >= len(whitener)
            return _State(
                longer,
                rounds.whitener,
                jnp.where(spent, shuffle_columns(rounds.rotation, key, 1), rounds.rotation),
                jnp.where(spent, 0, read),
                jnp.where(jnp.isnan(growth), -jnp.inf, growth),
                jnp.minimum(2 * old.rounds, sizes.block_length),
                jnp.minimum(estimate, old.best),
                best_length,
                longer.length > length,
            )

        return cond(running, further, lambda: old._replace(running=running))

    shortest = jnp.int32(min(2, sizes.block_length))
    infinity = jnp.full_like(eps, jnp.inf)
    growth = start.log_weights  # the heaviest rows stand in for those that grow
    coordinates = start.whitener, start.rotation, jnp.int32(0)
    first = _State(
        iterates, *coordinates, growth, shortest, infinity, iterates.length, jnp.array(True)
    )
    return staging.staged_loop(lambda state: state.running, advance, first).iterates


def _block(
    sizes: _Sizes, block: BlockStart, iterates: Iterates, first: Array, count: Array
) -> tuple[Iterates, Rounds]:
    """`count` rounds, of which the `first` whitener is known, and their reset."""
    (n, d), most = block.rows.shape, sizes.block_length
    heavy = selection.largest(block.log_weights, min(_HEAVY_PER_COLUMN * d, n))
    exact = block.slabs.width >= d
    rounds = _lazy_rounds.no_rounds(block, most, heavy[:0] if exact else heavy)
    rounds = _lazy_rounds.with_round(block, rounds, first, jnp.int32(0))

    def advance(old: Rounds, t: Array) -> tuple[Rounds, None]:
        def taken() -> Rounds:
            return lazy_round(block, sizes.sketch_width, sizes.sample_size, old, t)[0]

        return batch_cond(t < count, taken, lambda: old), None

    rounds, _ = scan(advance, rounds, jnp.arange(1, most, dtype=jnp.int32))
    together = 2 - most % 2  # rounds in one product; every `count` is a multiple

    def reset_some(i: Array, iterates: Iterates) -> Iterates:
        transforms = slice_at(rounds.transforms, i * together, 0, together)
        corrections = slice_at(rounds.corrections, i * together, 0, together)
        scores = slab_scores(block.rows, transforms, block.slabs)
        scores = scores.at[rounds.heavy].multiply(jnp.exp(corrections.T), unique_indices=True)
        return extend(iterates, reset(iterates.log_weights, scores))

    return fori_loop(jnp.int32(0), count // together, reset_some, iterates), rounds


def _estimate_gap(block: BlockStart, growth: Array, size: int) -> tuple[Array, Array]:
    """A block's first whitener and an estimate of its gap, from a sample and the fastest growers.

    A row with the multiplier `m` counts `m - 1` times too often, which lowers its own score `s`.
    Sampling raises the others' by `1 / (1 - sum (m w s)^2 (1 - 1 / m) / d)`. Both are taken out.
    """
    growing = selection.largest(growth, size // 4)
    favoured = block.log_weights.at[growing].add(64, unique_indices=True)
    key = jax.random.fold_in(block.key, 0)
    indices, multipliers = priority_sample(favoured, key, size * 5 // 4)
    weights = jnp.exp(take(block.log_weights, indices))
    white = matmul(take(block.rows, indices), block.whitener)
    change = whitening_change(white, multipliers * weights, block.active)
    scores = row_scores(white, change)
    surplus = jnp.maximum(multipliers - 1, 0) * weights
    rank = jnp.maximum(block.active.sum(dtype=scores.dtype), 1)
    inflation = 1 / (1 - matmul(surplus * scores, multipliers * weights * scores) / rank)
    scores /= jnp.maximum(1 - surplus * scores, 0.01)
    scores /= inflation - (inflation - 1) * jnp.minimum(weights * scores, 1)
    return matmul(block.whitener, change), scores.max() - 1
