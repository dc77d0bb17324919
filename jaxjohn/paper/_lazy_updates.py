"""Algorithm 2 of Woodruff and Yasuda."""

import dataclasses
import math
from typing import ClassVar

from jax import Array

from jaxjohn.paper._fixed_point import FixedPoint
from jaxjohn.paper._lazy_blocks import lazy_blocks
from jaxjohn.paper._multiplicative import BlockStart, Multiplicative, Path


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

    def _fitted(self, n: int, d: int, eps: float) -> Multiplicative:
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

    def _further(self, block: BlockStart, path: Path, eps: Array, longest: Array) -> Path:
        return lazy_blocks(self, block, path, eps, longest)
