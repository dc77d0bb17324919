"""The fixed-point iteration of Cohen, Cousins, Lee and Yang, which the paper speeds up."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.tracing import scan
from jaxjohn._kernels.weightings import dense_weighting
from jaxjohn._kernels.whitening import transform, whiten
from jaxjohn.paper._multiplicative import BlockStart, Iterates, Multiplicative, extend
from jaxjohn.paper._sketches import shuffle_columns, slab_scores

_ACCURACY = 1e-3  # of Q; well below the noise of any sketch


@dataclasses.dataclass(frozen=True, kw_only=True)
class FixedPoint(Multiplicative):
    """The fixed-point iteration `w_i <- w_i a_i' Q^-1 a_i`, in about `log(n/d) / eps` steps.

    Every iteration builds `Q` from all rows. The default `eps` is 1e-2.

    Args:
        sketch_width: if given, scores are estimated from this many random columns, and a key is
            needed. The sketch widens whenever its noise stops the gap from falling.
        block_length: the sketched iterations that follow each exact one.
        max_steps: the most certificates to compute before stopping with `Status.MAX_STEPS`.

    >>> import jax, jaxjohn
    >>> A = [[-1, 1], [-1, -1], [1, -1], [2, 2]]
    >>> print(jaxjohn.solve(A, jax.random.key(0), method=jaxjohn.FixedPoint()).converged)
    True

    Reference: M. B. Cohen, B. Cousins, Y. T. Lee and X. Yang, A near-optimal algorithm for
    approximating the John ellipsoid, COLT 2019.
    """

    sketch_width: int | None = None
    block_length: int = 4
    max_steps: int = 10_000

    def _needs_key(self) -> bool:
        return self.sketch_width is not None

    def _with_sizes(self, n: int, d: int, eps: float) -> "FixedPoint":
        width = self.sketch_width and min(self.sketch_width, d)
        return dataclasses.replace(self, sketch_width=width)

    def _slab_width(self) -> int | None:
        return self.sketch_width

    def _cheap_iterations(
        self, block: BlockStart, iterates: Iterates, eps: Array, longest: Array
    ) -> Iterates:
        return extend(iterates, self._block(block))

    def _block(self, block: BlockStart) -> Array:
        """Take `block_length` sketched iterations, and return the log weights after each."""

        def iterate(log_weights: Array, key: Array) -> tuple[Array, Array]:
            weighting = dense_weighting(jnp.exp(log_weights))
            whitening = whiten(block.rows, weighting, block.active, _ACCURACY)
            columns = shuffle_columns(block.rotation, key, block.slabs.width)
            sketch = matmul(transform(whitening, block.active), columns)
            log_weights += jnp.log(slab_scores(block.rows, sketch[None], block.slabs)[:, 0])
            return log_weights, log_weights

        return scan(iterate, block.log_weights, jax.random.split(block.key, self.block_length))[1]
