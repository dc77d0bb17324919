"""The default for streams: solve a pool of rows in memory, then score the stream and refill it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._calls import programs
from jaxjohn._calls.padding import pad
from jaxjohn._core import loop
from jaxjohn._core.status import RUNNING
from jaxjohn._john.driver import drive
from jaxjohn._kernels import selection
from jaxjohn._kernels.rows import row_scores
from jaxjohn._kernels.whitening import transform
from jaxjohn._streams.blocks import Block, as_cloud, block_rows
from jaxjohn._streams.forms import (
    BlockScores,
    CertifiedForm,
    Scorer,
    add_block,
    form_of,
    record_pass,
)
from jaxjohn._streams.source import Source
from jaxjohn._working_set.method import WorkingSet
from jaxjohn._working_set.rounds import priority

_ROUGH = 0.1  # the gap of a solve that only has to rank rows


class Pool(NamedTuple):
    """The rows of a stream that are held in memory. An empty place has zeros and position -1."""

    rows: np.ndarray
    positions: np.ndarray  # in the stream
    weights: np.ndarray
    priorities: np.ndarray  # the least urgent rows give way first


def pool_size(d: int) -> int:
    """Return the least number of rows in a pool, for a stream of `d` columns."""
    return 2048 + 40 * d


def solve_by_pool(source: Source, seed: Array, limits: loop.Limits) -> loop.Outcome:
    """Solve a pool of rows, score the stream under it, add the violators, and repeat.

    The first pass already solves the pool as it reads, so the second often certifies the answer.
    """
    pool, form, complete = _first_pass(source, seed, limits.eps)
    outcome = record_pass(None, form, limits) if complete else None
    while outcome is None or outcome.status == RUNNING:
        seed = selection.next_seed(seed)
        rank = np.count_nonzero(form.span.active)
        judged, candidates = jax.device_get(form), _Candidates(pool, seed)
        for block, scored in source.scan(Scorer(form, limits.eps)):
            judged = add_block(judged, scored)
            candidates.offer(block, scored)
        outcome = record_pass(outcome, judged, limits)
        source.show_gap(outcome.best.gap)
        if outcome.status == RUNNING:
            pool, form = solve_pool(candidates.pool(), seed, limits.eps, source.origin)
            # A higher rank is progress that an infinite gap does not show.
            if np.count_nonzero(form.span.active) > rank:
                outcome = outcome._replace(idle=jnp.int32(0))
    return outcome


def _first_pass(source: Source, seed: Array, eps: Any) -> tuple[Pool, CertifiedForm, bool]:
    """Read the stream once, and solve the pool again whenever many rows violate it.

    Returns the solved pool, its form, and whether it holds every row of the stream.
    """
    rough = np.maximum(eps, eps.dtype.type(_ROUGH))
    pool, form = solve_pool(_sample(source.first, seed), seed, rough, source.origin)
    scorer, candidates, due, seen = Scorer(form, eps), _Candidates(pool, seed), 0, 0

    def work(block: Block, rows: Array | None) -> BlockScores:
        return scorer(block, rows)

    for block, scored in source.scan(work):
        candidates.offer(block, scored)
        seen += block.length
        # Drifting rows would flood the pool at every block, so solves are spaced geometrically.
        if candidates.violators > len(pool.rows) and seen >= due:
            pool, form = solve_pool(candidates.pool(), seed, rough, source.origin)
            scorer, candidates, due = Scorer(form, eps), _Candidates(pool, seed), seen * 5 // 4
    complete = bool((pool.positions >= 0).sum() == seen)
    return *solve_pool(candidates.pool(), seed, eps, source.origin), complete


def _sample(block: Block, seed: Array) -> Pool:
    """Return the first pool, which is a uniform sample of the stream's first block."""
    d = block.rows.shape[1]
    # For a stream of several blocks, a larger pool costs less than the passes that it saves.
    size = max(pool_size(d), block.length // 4 if block.length >= block_rows(d) else 0)
    random = np.random.default_rng(int(seed))
    picked = random.choice(block.length, min(size, block.length), replace=False, shuffle=False)
    ones = np.ones(len(picked), block.rows.dtype)
    return _resized(Pool(block.dense(picked), picked, ones, ones.astype(np.float32)), size)


def _resized(pool: Pool, size: int) -> Pool:
    pairs = zip(pool, (0, -1, 0, -np.inf), strict=True)
    return Pool(*(pad(x, size, fill, x.dtype) for x, fill in pairs))


def solve_pool(pool: Pool, seed: Array, eps: Array, origin: Any) -> tuple[Pool, CertifiedForm]:
    """Return the pool with its optimal weights, and the quadratic form that they give.

    If the support fills most of the pool, the pool is doubled to leave room for violators.
    """
    form, weights, priorities = programs.run(_solve, pool.rows, pool.weights, seed, eps, origin)
    pool = pool._replace(weights=np.asarray(weights), priorities=np.asarray(priorities))
    crowded = np.count_nonzero(pool.weights) > 0.6 * len(pool.rows) and pool.positions.min() >= 0
    return _resized(pool, 2 * len(pool.rows)) if crowded else pool, form


def _solve(
    rows: Array, weights: Array, seed: Array, eps: Array, origin: Array | None
) -> tuple[CertifiedForm, Array, Array]:
    """Solve the pool's rows on the device. Return their form, weights and priorities to stay."""
    # Among ties, some row outside the pool always scores a little above those inside.
    span, outcome, _ = drive(as_cloud(rows, origin), seed, eps / 4, WorkingSet(), weights)
    best, weights = outcome.best, outcome.best.weighting.dense(len(rows))
    scores = row_scores(rows, transform(best.whitening, span.active))
    priorities = jnp.where(weights > 0, jnp.inf, priority(scores, False, 1))
    return form_of(span, best._replace(scores=None)), weights, priorities


class _Candidates:
    """Collects the next pool during a pass: the old one, and the rows of highest priority."""

    def __init__(self, pool: Pool, seed: Array) -> None:
        self._parts, self._size = [pool], len(pool.rows)
        self._members, self._bar = np.sort(pool.positions), pool.priorities.min()
        self._random = np.random.default_rng(int(seed))
        self.violators = 0

    def offer(self, block: Block, scored: BlockScores) -> None:
        """Keep those rows of `block` whose priority beats the lowest in the pool."""
        scores = np.asarray(scored.scores)[: block.length]
        wanted = scores > max(1 + min(self._bar, 0), 0)
        known = np.searchsorted(self._members, [block.start, block.start + block.length])
        wanted[self._members[slice(*known)] - block.start] = False
        picked = np.flatnonzero(wanted)
        priorities = priority(
            scores[picked], True, 1 - self._random.random(len(picked), np.float32)
        )
        self.violators += int(np.count_nonzero(priorities > 0))
        best = _highest(priorities, self._size)
        best = best[priorities[best] > self._bar]
        if len(best):
            picked, zeros = picked[best], np.zeros(len(best), scores.dtype)
            part = Pool(block.dense(picked), block.start + picked, zeros, priorities[best])
            self._parts.append(part)
        if sum(len(part.rows) for part in self._parts) > 2 * self._size:
            self._parts = [self.pool()]
            self._bar = self._parts[0].priorities.min()

    def pool(self) -> Pool:
        merged = [np.concatenate(x) for x in zip(*self._parts, strict=True)]
        best = _highest(Pool(*merged).priorities, self._size)
        return Pool(*(x[best] for x in merged))


def _highest(priorities: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the `count` highest priorities, in no particular order."""
    few = len(priorities) <= count
    return np.arange(len(priorities)) if few else np.argpartition(priorities, -count)[-count:]
