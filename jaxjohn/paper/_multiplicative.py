"""What the paper's methods share: the update `w <- w * a' Q^-1 a`, and its running average."""

import abc
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._calls.limits import check_options
from jaxjohn._core.method import Certificate, Method, Problem, Start
from jaxjohn._kernels.control import batch_cond, tree_where
from jaxjohn._kernels.rows import as_array
from jaxjohn._kernels.staging import with_rare_routes
from jaxjohn._kernels.weightings import Weighting, dense_weighting
from jaxjohn._kernels.whitening import Whitening, transform, whiten
from jaxjohn.paper._sketches import Slabs, orthonormal_columns

# After the sketch has reached full width, this many more setbacks end all sampling too.
_SPARE_SETBACKS = 2


class BlockStart(NamedTuple):
    """Where a block of cheap iterations starts."""

    rows: Array
    active: Array
    log_weights: Array
    whitener: Array  # of the iterate before `log_weights`
    rotation: Array  # a random orthogonal matrix, to draw sketches from
    slabs: Slabs
    key: Array


class Iterates(NamedTuple):
    log_weights: Array  # logarithms, so that a fading row can come back
    total: Array  # of all iterates but the start, each summing to one
    length: Array


class _State(NamedTuple):
    iterates: Iterates
    rotation: Array
    scaled_gap: Array  # gap times the root of the length, at the iterate last certified
    setbacks: Array  # how often that has risen; exact iterations make the gap fall as 1 / length
    checkpoint: Array  # the length at which the average is next certified
    averaging: Array  # whether the weighting on show is the average
    unjudged: Array  # whether the start has had no certificate
    steps: Array


class Multiplicative(Method[_State]):
    """Each step is one exact iteration, from the certificate's scores, then cheap ones.

    The average is what the theory covers, and the last iterate is usually far better. The driver
    sees both and keeps the better.
    """

    _default_eps: ClassVar[float | None] = 1e-2
    _effort: ClassVar[float] = 100  # a pass for each of about 2 / eps iterations, against two
    _starts_lazily: ClassVar[bool] = False  # whether equal weights go without a certificate

    def __post_init__(self) -> None:
        check_options(self)

    @abc.abstractmethod
    def _slab_width(self) -> int | None:
        """The starting width of the sketch whose noise stays in the weights; None if no block."""

    @abc.abstractmethod
    def _cheap_iterations(
        self, block: BlockStart, iterates: Iterates, eps: Array, longest: Array
    ) -> Iterates:
        """The path after cheap iterations. There is no need to go beyond `eps` or `longest`."""

    def _init(self, problem: Problem, weights: Array | None) -> Start[_State]:
        rows, zero = as_array(problem.rows), jnp.int32(0)
        d, live = rows.shape[1], (abs(rows).sum(1) != 0).astype(rows.dtype)  # zero rows are padding
        empty = weights is None and self._starts_lazily
        weights = live if weights is None else weights
        # A weight of zero could never grow.
        iterates = Iterates(
            jnp.log(weights + 0.01 * weights.mean() * live), jnp.zeros_like(weights), zero
        )
        rotation = jnp.eye(d, dtype=rows.dtype)
        if (self._slab_width() or d) < d:
            rotation = orthonormal_columns(rows, jax.random.key(problem.seed), d)
        # Cohen et al. prove that the exact average reaches the target by this length.
        enough = jnp.ceil(jnp.log(jnp.maximum(live.sum(), 1)) / jnp.log1p(problem.target))
        infinity = jnp.full_like(enough, jnp.inf)
        averaging, unjudged = jnp.array(False), jnp.array(empty)
        state = _State(iterates, rotation, infinity, zero, enough, averaging, unjudged, zero)
        return Start(dense_weighting(weights), state, zero, empty=empty)

    def _step(
        self, problem: Problem, state: _State, latest: Certificate, scores: Array
    ) -> tuple[Weighting, _State]:
        resumed = state.averaging
        state = state._replace(steps=state.steps + 1)
        state = batch_cond(
            ~resumed, lambda: self._iterate(problem, state, latest, scores), lambda: state
        )
        iterates = state.iterates
        due = (iterates.length >= state.checkpoint) & ~resumed
        checkpoint = jnp.where(due, 2 * iterates.length, state.checkpoint)
        weights = jnp.where(due, iterates.total, jax.nn.softmax(iterates.log_weights))
        state = state._replace(checkpoint=checkpoint, averaging=due, unjudged=jnp.array(False))
        return dense_weighting(jnp.where(weights > 0, weights, 0)), state

    def _iterate(
        self, problem: Problem, state: _State, latest: Certificate, scores: Array
    ) -> _State:
        # A singular weighting has no scores, so the iteration starts again from equal weights.
        lost, scaled = (
            jnp.isinf(latest.gap),
            normalised_log_weights(state.iterates.log_weights, problem.active),
        )
        exact = jnp.where(lost, 0, scaled + jnp.log(scores))
        iterates = tree_where(state.unjudged, state.iterates, extend(state.iterates, exact[None]))
        length = state.iterates.length.astype(scores.dtype)
        scaled_gap = jnp.where(length > 0, latest.gap * jnp.sqrt(length), jnp.inf)
        setbacks = state.setbacks + (scaled_gap > state.scaled_gap)
        state = state._replace(iterates=iterates, scaled_gap=scaled_gap, setbacks=setbacks)
        if (width := self._slab_width()) is None:
            return state

        # Noise puts a floor under the gap, so each setback doubles the sketch.
        most = -(-len(problem.active) // width)
        slabs = Slabs(width, jnp.minimum(1 << jnp.minimum(setbacks, 20), most))
        key = jax.random.fold_in(jax.random.key(problem.seed), state.steps)
        rows, whitening = as_array(problem.rows), latest.whitening
        if self._starts_lazily:
            whitening = batch_cond(
                state.unjudged, lambda: _anchor_whitening(problem), lambda: whitening
            )
        whitener = transform(whitening, problem.active)
        block = BlockStart(
            rows, problem.active, iterates.log_weights, whitener, state.rotation, slabs, key
        )
        worthwhile = (~lost | state.unjudged) & (setbacks < math.log2(most) + _SPARE_SETBACKS)
        args = block, iterates, 1.25 * problem.target, state.checkpoint
        iterates = batch_cond(
            worthwhile, lambda: with_rare_routes(self._cheap_iterations, *args), lambda: iterates
        )
        return state._replace(iterates=iterates)


def _anchor_whitening(problem: Problem) -> Whitening:
    """Coordinates in which a first sample's quadratic is well conditioned."""
    count, rows = len(problem.anchors), problem.rows
    weights = jnp.full(count, len(problem.active) / count, rows.dtype)
    return whiten(rows, Weighting(problem.anchors, weights), problem.active, 0.1)


def normalised_log_weights(log_weights: Array, active: Array) -> Array:
    """The same weights, scaled to sum to the rank."""
    return jax.nn.log_softmax(log_weights) + jnp.log(active.sum(dtype=log_weights.dtype))


def extend(iterates: Iterates, log_weights: Array) -> Iterates:
    """The path followed by more iterates, unless rounding or a poor sample has wrecked them."""
    added = jax.nn.softmax(log_weights, axis=1).sum(0)
    longer = Iterates(log_weights[-1], iterates.total + added, iterates.length + len(log_weights))
    return tree_where(jnp.isfinite(added.sum()), longer, iterates)
