"""Maximise `log det(B' W B + P' P)` over weights that sum to the rank, and are at most a cap.

The steps are those of `barzilai_borwein.py`, projected onto that capped simplex. `P` holds the rows
of a prior, if there is one. At the optimum, a row that scores above some level has the cap as its
weight, and a row that scores below it has none.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import staging
from jaxjohn._kernels.chunks import Chunks
from jaxjohn._kernels.control import batched_like
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import TINY, diagonal, matmul, serial_inverse_cholesky
from jaxjohn._kernels.platforms import tuned
from jaxjohn._kernels.reductions import count, joint_reduce, sums_of
from jaxjohn._kernels.rows import gram, row_scores
from jaxjohn._kernels.tracing import while_loop
from jaxjohn._kernels.whitening import regularise
from jaxjohn._working_set.barzilai_borwein import (
    MOST_STEPS,
    SMALLEST_STEP,
    Iterate,
    LineSearch,
    step_size_after,
)

# The weights' sum may be off by this many roundoffs: one in each weight, and the rest in the sum.
_SUM_ROUNDINGS = 8
_MOST_SURPLUS = 8 * _SUM_ROUNDINGS  # where many equal weights move in lockstep
LONGEST_SUM = 256  # terms in a partial sum of a Gram matrix; up to 4 times as many stay one sum
_MOST_TRANSPOSED = 2**15  # entries; two copies of these fit in a cache, and multiply faster there
_USUAL_SHIFTS = 3  # two Newton steps, and a try that confirms them
_MOST_SHIFTS = 60  # enough for bisection alone to find every bit of a float64 shift


class CappedProblem(NamedTuple):
    """The rows and the prior, in coordinates where they should be well conditioned."""

    rows: Array
    prior: Array | None
    active: Array
    caps: Array  # one for each row; zero for a row that does not count
    lift: int  # 1 if the first column is constant; its part of a score is then left out


class Standing(NamedTuple):
    """What the scores say about some weights."""

    gap: Array
    level: Array  # the mean score of the rows whose weights are strictly between their bounds
    highest: Array  # only rows at the cap score more, and not all of those
    # By how much a row that could gain weight scores above one that could lose some. With a low
    # cap, this is small only long after the gap is. It then shows which weights are at a bound.
    disorder: Array


class Evaluation(NamedTuple):
    """The whitener of some weights, and their standing."""

    whitener: Array
    standing: Standing
    error: Array  # how far rounding may have moved a score near 1


class Aim(NamedTuple):
    """When the steps end."""

    target: Array
    polishing: Array  # whether the target is for the disorder, and not for the gap
    accuracy: Array  # the error that may remain


class _State(NamedTuple):
    search: LineSearch
    evaluation: Evaluation  # of the last trial, with an infinite gap if that was refused
    steps: Array
    running: Array


def capped_gradient(
    problem: CappedProblem, weights: Array, step_size: Array, shift: Array, aim: Aim
) -> tuple[Iterate, Evaluation]:
    """Improve `weights`, by steps that begin with this `step_size`, until they reach the `aim`.

    It stops early if the coordinates are too badly conditioned for the accuracy that is wanted. The
    whitener then gives better ones. It is NaN if even the first factorisation has failed. A
    positive `shift`, by which the diagonal is then raised, gives such a whitener and no gap.
    """
    rows, prior, active, caps, lift = problem
    rank = active.sum(dtype=weights.dtype)
    zeros = jnp.zeros((len(active),) * 2, rows.dtype)
    known = zeros if prior is None else matmul(prior.T, prior)
    small = rows.size <= _MOST_TRANSPOSED and len(rows) <= 4 * LONGEST_SUM and len(active) > TINY
    chunk = Chunks(lax.optimization_barrier(rows.T)[None], jnp.int32(1), rows) if small else None

    def advance(old: _State) -> _State:
        first, (held, slope, size) = old.steps == 0, old.search.iterate
        trial, surplus = project(held + size * slope, caps, rank)
        matrix = chunk.gram(trial[None], known) if chunk else gram(rows, trial, LONGEST_SUM) + known
        matrix = regularise(matrix, active, shift)
        whitener = serial_inverse_cholesky(matrix)
        scoring = jnp.where(active, whitener, 0)[:, lift:]
        scores = chunk.scores(scoring)[0] if chunk else row_scores(rows, scoring)
        standing = standing_of(trial, scores, caps, rank, old.evaluation.standing.level)
        excess = jnp.where(caps > 0, scores - standing.level, 0)
        next_size, _ = step_size_after(trial - held, slope - excess, old.steps, excess)

        error = _score_error(matrix, whitener) + surplus
        valid = (surplus <= _MOST_SURPLUS * roundoff(trial)) & (shift == 0) & (error < 0.5)
        valid &= standing.gap < jnp.inf
        distance = jnp.where(aim.polishing, standing.disorder, standing.gap)
        value = jnp.where(valid | first, 2 * sums_of(jnp.log(diagonal(whitener)))[0], jnp.inf)
        new = Iterate(trial, excess, jnp.where(first, step_size, next_size))
        solved, noise = valid & (distance <= aim.target), rank * aim.accuracy
        search, accepted = old.search.tried(new, value, first, solved, noise)

        # Far from the optimum, a rough gradient is as good as an exact one.
        precise = error <= jnp.maximum(aim.accuracy, jnp.minimum(distance / 16, 0.01))
        unsolved = valid & precise & ~solved & (old.steps < MOST_STEPS)
        running = jnp.where(accepted, unsolved, ~first) & (size > SMALLEST_STEP)
        standing = standing._replace(gap=jnp.where(valid & accepted, standing.gap, jnp.inf))
        return _State(search, Evaluation(whitener, standing, error), old.steps + 1, running)

    one = jnp.ones_like(rank)
    blank = Evaluation(zeros, Standing(*[one] * 4), one)
    start = _State(LineSearch.at(weights), blank, jnp.int32(0), one > 0)
    end = staging.staged_loop(lambda s: s.running, advance, batched_like(rows, start))
    return end.search.iterate, end.evaluation


def _score_error(matrix: Array, whitener: Array) -> Array:
    """Estimate how far rounding may have moved a score near 1.

    The sum of the `stretches` is `condition_estimate`. Errors in the Gram `matrix` move a score by
    as many roundoffs as that exceeds the identity's, and those of the product with the `whitener`
    by a few times its root. In the most stretched direction the errors add up. Each is about the
    root of a sum's length, or for equal terms a quarter of that length. The latter is counted once
    the stretch is beyond 4, where better coordinates can cure it.
    """
    stretches = joint_reduce(sums=[jnp.square(whitener) * diagonal(matrix)[:, None]], axis=0)[0]
    condition, most = joint_reduce(sums=[stretches], maxima=[stretches])
    roundings = jnp.abs(condition - len(matrix)) + 4 * jnp.sqrt(condition) + LONGEST_SUM**0.5 * most
    return roundoff(matrix) * (roundings + LONGEST_SUM * jnp.maximum(most - 4, 0))


def standing_of(weights: Array, scores: Array, caps: Array, rank: Array, near: Array) -> Standing:
    """Compute the gap of `weights`, which is how much more any others can score, over the rank.

    For every level `t`, that amount is at most `sum (cap - w) (s - t)^+ + w (t - s)^+`. Two levels
    are tried. The mean score of the free rows suits a low cap, and `highest` suits a high one. That
    mean is summed as offsets from a number `near` it, so that the sum may run in sequence.
    """
    held, below, near = weights > 0, weights < caps, jnp.where(near < 2, near, 0)
    offsets, free, above, lowest, lowest_capped = joint_reduce(
        sums=[jnp.where(held & below, scores - near, 0), held & below],
        maxima=[
            jnp.where(below, scores, 0),
            *(jnp.where(rows, -scores, -jnp.inf) for rows in (held, held & ~below)),
        ],
    )
    # Rounding may let one row more reach the cap than should, so the lowest of them counts too.
    highest = jnp.maximum(above, jnp.where(lowest_capped > -jnp.inf, -lowest_capped, 0))
    level = jnp.where(free > 0, near + offsets / free, highest)
    terms = (
        jnp.where(scores > t, caps - weights, -weights) * (scores - t) for t in (level, highest)
    )
    gap = jnp.minimum(*sums_of(*terms)) / rank
    return Standing(jnp.where(gap >= 0, gap, jnp.inf), level, highest, above + lowest)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    shift: Array
    surplus: Array  # the relative error of the sum at the last shift that was tried
    steps: Array


def project(values: Array, caps: Array, total: Array) -> tuple[Array, Array]:
    """Return `clip(values - t, 0, caps)` for the shift `t` at which it sums to `total`.

    The sum is piecewise linear in `t`, so Newton's method finds the shift in a few steps from 0.
    Bisection guards it. The second result is the sum's relative error. That stays large if the
    values are so large that their rounded differences cannot have that sum.
    """
    tolerance = _SUM_ROUNDINGS * roundoff(values)

    def unfinished(state: _Bracket) -> Array:
        return (state.surplus > tolerance) & (state.steps < _MOST_SHIFTS)

    def improve(old: _Bracket) -> _Bracket:
        low, high, t, _, steps = old
        weights = jnp.clip(values - t, 0, caps)
        surplus, free = weights.sum() / total - 1, count((weights > 0) & (weights < caps))
        low, high = jnp.where(surplus > 0, t, low), jnp.where(surplus > 0, high, t)
        newton = t + surplus * total / free
        guarded = jnp.where((newton > low) & (newton < high), newton, (low + high) / 2)
        new = _Bracket(low, high, t, jnp.abs(surplus), steps + 1)
        return new._replace(shift=jnp.where(unfinished(new), guarded, t))

    high, depth = joint_reduce(maxima=[values, caps - values])
    start = _Bracket(-depth, high, jnp.zeros_like(total), jnp.ones_like(total), jnp.int32(0))

    def ahead(steps: int) -> _Bracket:
        """Take the usual steps before the loop, on a device that waits for each of its trips."""
        state = start
        for _ in range(steps):
            state = improve(state)
        return state

    start = tuned(lambda tuning: _USUAL_SHIFTS if tuning.unrolls else 0, ahead)
    end = while_loop(unfinished, improve, batched_like(high, start))
    return jnp.clip(values - end.shift, 0, caps), end.surplus
