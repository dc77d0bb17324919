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

# A setback is a step in which the gap fell too slowly, and each doubles the sketch's width. Once
# that is full, this many more setbacks end all sampling too.
_SPARE_SETBACKS = 2


class BlockStart(NamedTuple):
    """All that a block of cheap iterations starts from."""

    rows: Array
    active: Array
    log_weights: Array
    whitener: Array  # the whitener of the iterate that came before `log_weights`
    rotation: Array  # a random orthogonal matrix, to draw sketches from
    slabs: Slabs
    key: Array


class Iterates(NamedTuple):
    """The latest weights, and the sum and the number of all so far, for their average."""

    log_weights: Array  # as logarithms, so that a tiny weight never underflows to zero
    total: Array  # the sum of all iterates after the first, each scaled to sum to 1
    length: Array


class _State(NamedTuple):
    iterates: Iterates
    rotation: Array
    scaled_gap: Array  # the last certified gap, times the root of the number of iterates then
    # How often `scaled_gap` has risen. Under exact iterations it falls, since the gap falls as 1 /
    # length.
    setbacks: Array
    checkpoint: Array  # the length at which the average is next certified
    averaging: Array  # whether the latest proposal was the average, and not the last iterate
    unjudged: Array  # whether the first weights have skipped their certificate
    steps: Array


class Multiplicative(Method[_State]):
    """The base of the paper's methods. A step is one exact iteration, and then cheap ones.

    The exact iteration is free, since it uses the certificate's scores. The theory covers the
    average of all iterates, but the last one is usually far better. So both are proposed to the
    driver, which keeps the better.
    """

    _default_eps: ClassVar[float | None] = 1e-2
    # about 2 / eps passes over the rows, where the default method takes two
    _effort: ClassVar[float] = 100
    _starts_lazily: ClassVar[bool] = False  # whether to skip the certificate of the first weights

    def __post_init__(self) -> None:
        check_options(self)

    @abc.abstractmethod
    def _slab_width(self) -> int | None:
        """Return the first width of the sketch that updates the weights, or None if none does."""

    @abc.abstractmethod
    def _cheap_iterations(
        self, block: BlockStart, iterates: Iterates, eps: Array, longest: Array
    ) -> Iterates:
        """Extend the `iterates`, but not beyond the gap `eps` or the length `longest`."""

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
        """Take one exact iteration by the `scores`, and then cheap ones if they are worthwhile."""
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
        # In a lockstep batch, a problem that has ended or wants no cheap iterations still goes
        # through them beside the others. It must not keep them waiting, so its limit is zero.
        eps = 1.25 * problem.target
        worthwhile &= (latest.gap > eps) & ~state.averaging
        args = block, iterates, eps, jnp.where(worthwhile, state.checkpoint, 0)
        iterates = batch_cond(
            worthwhile, lambda: with_rare_routes(self._cheap_iterations, *args), lambda: iterates
        )
        return state._replace(iterates=iterates)


def _anchor_whitening(problem: Problem) -> Whitening:
    """Whiten the anchors, to get coordinates in which the first sample is well conditioned."""
    count, rows = len(problem.anchors), problem.rows
    weights = jnp.full(count, len(problem.active) / count, rows.dtype)
    return whiten(rows, Weighting(problem.anchors, weights), problem.active, 0.1)


def normalised_log_weights(log_weights: Array, active: Array) -> Array:
    """Scale the weights to sum to the rank. Both argument and result are logarithms."""
    return jax.nn.log_softmax(log_weights) + jnp.log(active.sum(dtype=log_weights.dtype))


def extend(iterates: Iterates, log_weights: Array) -> Iterates:
    """Append the rows of `log_weights` to the `iterates`.

    If rounding or a poor sample has made them NaN, the iterates come back unchanged.
    """
    added = jax.nn.softmax(log_weights, axis=1).sum(0)
    longer = Iterates(log_weights[-1], iterates.total + added, iterates.length + len(log_weights))
    return tree_where(jnp.isfinite(added.sum()), longer, iterates)
