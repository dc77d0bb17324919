"""Algorithm 2 of Woodruff and Yasuda."""

import dataclasses
import math

from jax import Array

from jaxjohn.paper._lazy_rounds import lazy_rounds, reset
from jaxjohn.paper._multiplicative import Block, Multiplicative
from jaxjohn.paper._sketches import slab_scores


@dataclasses.dataclass(frozen=True, kw_only=True)
class LazyUpdates(Multiplicative):
    """The fixed-point iteration with lazy updates, for hundreds of columns and a loose `eps`.

    Within a block, each round builds `Q` from a sample of rows, chosen by roughly sketched weights.
    One wide product then resets all weights. The exact certificate after each block decides when
    to stop, so bad luck costs only time. It needs a key, and the default `eps` is 1e-2.

    Fields left at None are worked out from n, d and `eps`, so a new `eps` may compile again.

    Args:
        block_length: lazy rounds in a block; the paper's T.
        sketch_width: columns of the sketch that updates the rough weights; the paper's k.
        sample_size: rows in each round's sample.
        reset_width: columns per round in the reset; the paper's m. It doubles whenever the gap
            falls too slowly, up to the exact product.
        max_steps: the most certificates to compute before stopping with `Status.MAX_STEPS`.

    >>> LazyUpdates(block_length=6).block_length
    6

    Reference: D. P. Woodruff and T. Yasuda, John Ellipsoids via Lazy Updates.
    """

    block_length: int | None = None
    sketch_width: int | None = None
    sample_size: int | None = None
    reset_width: int | None = None
    max_steps: int = 10_000

    def _needs_key(self) -> bool:
        return True

    def _fitted(self, n: int, d: int, eps: float) -> "LazyUpdates":
        eps = min(max(eps, 1e-6), 1)
        # A sample's noise leaves a gap of a few times d / size.
        size = min(n, self.sample_size or max(512, math.ceil(3.2 * d / eps)))
        # The gap after t iterations is about log(n/d) / 2t. In a longer block the rough weights
        # decay, and rescoring each sample under all earlier rounds costs more than a pass.
        needed = math.ceil(math.log(n / d) / eps / 2)
        length = self.block_length or max(2, min(needed, 16, n // size))
        return dataclasses.replace(
            self,
            block_length=length,
            # The rough weights' logarithms gain a variance of 2 / width in each round.
            sketch_width=min(d, self.sketch_width or 16 * math.ceil(length / 8)),
            sample_size=size,
            reset_width=min(d, self.reset_width or 16 * math.ceil(0.8 / eps)),
        )

    def _slab_width(self) -> int | None:
        return self.reset_width

    def _block(self, block: Block) -> Array:
        assert self.block_length and self.sketch_width and self.sample_size, "not fitted"
        _, transforms = lazy_rounds(block, self.block_length, self.sketch_width, self.sample_size)
        return reset(block.log_weights, slab_scores(block.rows, transforms, block.slabs))
