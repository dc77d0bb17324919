"""What the paper's methods share: the update `w <- w * a' Q^-1 a`, and its running average."""

import abc
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.method import Certificate, Method, Problem, Start, pass_seconds
from jaxjohn._kernels.control import choose, either
from jaxjohn._kernels.rows import written_out
from jaxjohn._kernels.staging import complete
from jaxjohn._kernels.weightings import Weighting, dense_weighting
from jaxjohn._kernels.whitening import transform
from jaxjohn.paper._sketches import Slabs, orthonormal_columns

# After the sketch has reached full width, this many more setbacks end all sampling too.
_SPARE_SETBACKS = 2


class Block(NamedTuple):
    """Where a block of cheap iterations starts."""

    rows: Array
    active: Array
    log_weights: Array
    whitener: Array  # of the iterate before `log_weights`
    rotation: Array  # a random orthogonal matrix, to draw sketches from
    slabs: Slabs
    key: Array


class _Path(NamedTuple):
    log_weights: Array  # logarithms, so that a fading row can come back
    total: Array  # of all iterates but the start, each summing to one
    length: Array


class _State(NamedTuple):
    path: _Path
    rotation: Array
    pace: Array  # gap times the root of the length, at the iterate last certified
    setbacks: Array  # how often that has risen; exact iterations make the gap fall as 1 / length
    checkpoint: Array  # the length at which the average is next certified
    averaging: Array  # whether the weighting on show is the average
    steps: Array


class Multiplicative(Method[_State]):
    """Each step is one exact iteration, from the certificate's scores, then a block of cheap ones.

    The average is what the theory covers, and the last iterate is usually far better. The driver
    sees both and keeps the better.
    """

    _default_eps: ClassVar[float | None] = 1e-2

    def _seconds(self, n: int, d: int, eps: float) -> float:
        return (1e-4 + pass_seconds(n, d)) * 2 / min(eps, 1)

    @abc.abstractmethod
    def _slab_width(self) -> int | None:
        """The starting width of the sketch whose noise stays in the weights; None if no block."""

    @abc.abstractmethod
    def _block(self, block: Block) -> Array:
        """The log weights after each cheap iteration, of shape (iterations, n)."""

    def _init(self, problem: Problem, weights: Array | None) -> Start[_State]:
        rows, zero = written_out(problem.rows), jnp.int32(0)
        d, live = rows.shape[1], (rows != 0).any(1).astype(rows.dtype)  # zero rows are padding
        weights = live if weights is None else weights
        # A weight of zero could never grow.
        path = _Path(jnp.log(weights + 0.01 * weights.mean()), jnp.zeros_like(weights), zero)
        rotation = jnp.eye(d, dtype=rows.dtype)
        if (self._slab_width() or d) < d:
            rotation = orthonormal_columns(rows, jax.random.key(problem.seed), d)
        # Cohen et al. prove that the exact average reaches the target by this length.
        enough = jnp.ceil(jnp.log(jnp.maximum(live.sum(), 1)) / jnp.log1p(problem.target))
        infinity = jnp.full_like(enough, jnp.inf)
        state = _State(path, rotation, infinity, zero, enough, jnp.array(False), zero)
        return Start(dense_weighting(weights), state, zero)

    def _step(
        self, problem: Problem, state: _State, latest: Certificate, scores: Array
    ) -> tuple[Weighting, _State]:
        resumed = state.averaging
        state = state._replace(steps=state.steps + 1)
        state = either(
            ~resumed, lambda: self._iterate(problem, state, latest, scores), lambda: state
        )
        path = state.path
        due = (path.length >= state.checkpoint) & ~resumed
        checkpoint = jnp.where(due, 2 * path.length, state.checkpoint)
        weights = jnp.where(due, path.total, jax.nn.softmax(path.log_weights))
        return dense_weighting(weights), state._replace(checkpoint=checkpoint, averaging=due)

    def _iterate(
        self, problem: Problem, state: _State, latest: Certificate, scores: Array
    ) -> _State:
        # A singular weighting has no scores, so the iteration starts again from equal weights.
        lost = jnp.isinf(latest.gap)
        scaled = jax.nn.log_softmax(state.path.log_weights) + jnp.log(
            latest.weighting.weights.sum()
        )
        exact = jnp.where(lost, 0, scaled + jnp.log(scores))
        length = state.path.length.astype(scores.dtype)
        pace = jnp.where(length > 0, latest.gap * jnp.sqrt(length), jnp.inf)
        setbacks = state.setbacks + (pace > state.pace)
        state = state._replace(path=_extend(state.path, exact[None]), pace=pace, setbacks=setbacks)
        if (width := self._slab_width()) is None:
            return state

        # Noise puts a floor under the gap, so each setback doubles the sketch.
        most = -(-len(problem.active) // width)
        slabs = Slabs(width, jnp.minimum(1 << jnp.minimum(setbacks, 20), most))
        key = jax.random.fold_in(jax.random.key(problem.seed), state.steps)
        whitener = transform(latest.whitening, problem.active)
        rows = written_out(problem.rows)
        block = Block(rows, problem.active, exact, whitener, state.rotation, slabs, key)
        worthwhile = ~lost & (setbacks < math.log2(most) + _SPARE_SETBACKS)
        path = either(
            worthwhile,
            lambda: _extend(state.path, complete(self._block, block)),
            lambda: state.path,
        )
        return state._replace(path=path)


def _extend(path: _Path, log_weights: Array) -> _Path:
    """The path followed by more iterates, unless rounding or a poor sample has wrecked them."""
    added = jax.nn.softmax(log_weights, axis=1).sum(0)
    longer = _Path(log_weights[-1], path.total + added, path.length + len(log_weights))
    return choose(jnp.isfinite(added.sum()), longer, path)
