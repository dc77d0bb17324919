"""`LazyUpdates`: the paper's Algorithm 2, made into a method that stops at a proved gap.

`_john_ellipsoid.py` holds the algorithm as the paper states it. Here too a `lax.scan` drives the
rounds of a block, through the same `lazy_round`. This file adds the following.

- The number of blocks is not fixed, since the paper's bound on it is far too large in practice. A
  while loop takes blocks until a sample estimates that the gap is `eps`. The driver then computes
  the exact gap, which costs as much as an exact iteration, and stops or goes on.
- Blocks start with 2 rounds and then double, because the weights change fastest at first.
- The reset sketches by columns of a random rotation, and not by Gaussian ones. That has less noise,
  and none at full width. The sketch widens whenever its noise stops the gap from falling.
- The heaviest rows get exact scores in the reset, since noise in their weights would set the gap.
- Weights have a floor, so that a row which noise has made light can soon come back.
- If a sample would hold a third of the rows, laziness saves nothing, and `FixedPoint` runs instead.
"""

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
# The blocks end if the estimate has not fallen for this many rounds, or for a third of all so far
# if that is more.
_PATIENCE = 8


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
        # `_with_sizes` has filled in any size that the caller left out.
        assert self.block_length and self.sketch_width and self.sample_size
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
    read: Array  # how many of the rotation's columns were used since it was last shuffled
    growth: Array  # how much each log weight has grown in the last block
    rounds: Array  # how many rounds the next block takes
    best: Array  # the least estimate of the gap so far, and the number of iterates at that time
    best_length: Array
    running: Array


def _lazy_blocks(
    sizes: _Sizes, start: BlockStart, iterates: Iterates, eps: Array, longest: Array
) -> Iterates:
    """Extend the `iterates` by lazy blocks, until the estimated gap is `eps`.

    It also stops if that estimate no longer falls, or if there are `longest` iterates.
    """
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
            # Once all columns are used, the rotation is shuffled. If the same sketches were used
            # again, a row's errors under them would add up.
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
    # At first nothing has grown, so the heaviest rows are examined instead.
    growth = start.log_weights
    coordinates = start.whitener, start.rotation, jnp.int32(0)
    first = _State(
        iterates, *coordinates, growth, shortest, infinity, iterates.length, jnp.array(True)
    )
    return staging.staged_loop(lambda state: state.running, advance, first).iterates


def _block(
    sizes: _Sizes, block: BlockStart, iterates: Iterates, first: Array, count: Array
) -> tuple[Iterates, Rounds]:
    """Take one block of `count` rounds, and reset all weights. `first` is round 0's whitener.

    The scan always has `block_length` steps, and skips those beyond `count`.
    """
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
    together = 2 - most % 2  # the rounds that one product resets; it divides every `count`

    def reset_some(i: Array, iterates: Iterates) -> Iterates:
        transforms = slice_at(rounds.transforms, i * together, 0, together)
        corrections = slice_at(rounds.corrections, i * together, 0, together)
        scores = slab_scores(block.rows, transforms, block.slabs)
        scores = scores.at[rounds.heavy].multiply(jnp.exp(corrections.T), unique_indices=True)
        return extend(iterates, reset(iterates.log_weights, scores))

    return fori_loop(jnp.int32(0), count // together, reset_some, iterates), rounds


def _estimate_gap(block: BlockStart, growth: Array, size: int) -> tuple[Array, Array]:
    """Return a block's first whitener and an estimate of its gap, both from one sample.

    The sample holds the rows whose weights have grown most, since those are the likely violators.
    Sampling biases the scores in two ways, and both are undone. A row with the multiplier `m` is
    counted `m - 1` times too often, which lowers its own score `s`. And the noise raises all other
    scores by the factor `1 / (1 - sum (m w s)^2 (1 - 1 / m) / d)`.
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
