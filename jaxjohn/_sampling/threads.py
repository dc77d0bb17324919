"""Sample in a plain call: the host runs the warm-up and the draws, on one thread for each batch.

XLA makes poor use of a second core on so short a loop, so each batch of chains gets a thread. A
batch walks in short pieces. That lets one program serve any number of draws, and between pieces
the bar moves and Ctrl-C takes effect.
"""

import concurrent.futures
import os
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjohn._calls import cached_jit, padding, runtime
from jaxjohn._calls.arrays import DOUBLE, on_host
from jaxjohn._calls.watch import progress_bar, wait_for
from jaxjohn._sampling import billiard
from jaxjohn._sampling.billiard import Pace, Polytope
from jaxjohn._sampling.diagnostics import diagnose
from jaxjohn._sampling.layout import Layout, batches, shared_walls
from jaxjohn._sampling.result import PolytopeSamples, Rounded, conclude, normalise
from jaxjohn._sampling.tuning import FIRST_PACE, STAGE_DRAWS, STAGES, retune

_PIECE_DRAWS, _PIECE_SECONDS = 16, 0.5  # the most that a piece takes, unless it is one draw
_BLOCK_ENTRIES = 2**18  # that are diagnosed at once, so that their spectra stay in the cache
# A walk takes about 3 ns for each draw, wall and dimension. A hot program saves a third of that and
# compiles 0.3 s longer, so from here on it pays by the third call.
_HOT_WORK = 1e8


def _piece(
    polytope: Polytope, u: Array, key: Array, batch: Array, pace: Pace, first: Array, count: Array
) -> tuple[Array, Array]:
    key = jax.random.fold_in(key, batch)
    return billiard.walk(polytope, u, key, pace, first, count, _PIECE_DRAWS)


_prepare_polytope = cached_jit(billiard.prepare_polytope)


def sample_rounded(polytope: Any, key: Array, layout: Layout, progress: bool) -> PolytopeSamples:
    """Draw the samples of `layout` from a `RoundedPolytope`, on all cores and in float64."""
    parts = polytope.A, polytope.b, polytope.transform, polytope.shift
    A, b, transform, shift = (on_host(x).astype(DOUBLE, copy=False) for x in parts)
    rounded = normalise(A, b, transform, shift, on_host(polytope.status))
    draws = np.zeros((layout.chains, layout.draws, len(shift)))
    ess, r_hat = np.zeros(len(shift)), np.full(len(shift), np.inf)
    moving = np.flatnonzero(rounded.lengths)
    at_once = max(_BLOCK_ENTRIES // (layout.chains * layout.draws), 1)

    def judge(block: np.ndarray) -> None:
        # float32 has digits enough, and halves the time.
        part = np.ascontiguousarray(draws.take(block, 2).transpose(2, 0, 1), np.float32)
        for i in range(0, len(block), at_once):
            own = block[i : i + at_once]
            ess[own], r_hat[own] = diagnose(part[i : i + at_once])

    def map_back(part: np.ndarray) -> None:
        part *= rounded.lengths
        part += rounded.shift

    if len(moving) and len(A):
        total = STAGES * STAGE_DRAWS + layout.draws
        with progress_bar(progress, total=layout.chains * total, unit=" draws") as bar:
            _Chains(rounded, key, layout, bar).run(draws)
        width = max(at_once, 8)  # the variables are read a cache line at a time
        _side_by_side(judge, np.split(moving, range(width, len(moving), width)))
    _side_by_side(map_back, np.array_split(draws, 2))
    return conclude(rounded, draws, ess, r_hat, layout.size)


class _Chains:
    """The chains of one call, in batches that each keep their current points."""

    def __init__(self, rounded: Rounded, key: Array, layout: Layout, bar: Any) -> None:
        walls, d = rounded.polar.shape
        polar = padding.pad(rounded.polar, shared_walls(walls, d), 0, DOUBLE)
        count, self.width = batches(layout.chains, walls)
        self.walk = cached_jit(_piece, hot=layout.chains * layout.draws * polar.size > _HOT_WORK)
        self.polytope, self.key, self.bar = _prepare_polytope(polar, rounded.directions), key, bar
        self.places = [np.zeros((self.width, d))] * count
        self.stop, self.lock = threading.Event(), threading.Lock()

    def run(self, draws: np.ndarray) -> None:
        """Warm up, and fill `draws`."""
        pace = Pace(np.float64(FIRST_PACE.time), np.int32(FIRST_PACE.thinning))
        stage = np.empty((len(draws), STAGE_DRAWS, draws.shape[2]))
        self._advance(0, pace, 0, 0)  # compiles once, and not on every thread
        try:
            for i in range(STAGES):
                self._fill(stage, pace, i * STAGE_DRAWS)
                pace = retune(pace, stage.transpose(2, 0, 1))
            self._fill(draws, pace, STAGES * STAGE_DRAWS)
        finally:
            self.stop.set()

    def _fill(self, draws: np.ndarray, pace: Pace, first: int) -> None:
        def fill(batch: int) -> None:
            own, done, count = draws[batch * self.width :][: self.width], 0, 1
            while (count := min(count, own.shape[1] - done)) and not self.stop.is_set():
                began = time.perf_counter()
                piece = self._advance(batch, pace, first + done, count)
                own[:, done : done + count] = piece[: len(own), :count]
                if self.bar is not None:
                    with self.lock:
                        self.bar.update(len(own) * count)
                affordable = count * _PIECE_SECONDS / (time.perf_counter() - began + 1e-9)
                done, count = done + count, min(max(int(affordable), 1), _PIECE_DRAWS)

        _side_by_side(fill, range(len(self.places)))

    def _advance(self, batch: int, pace: Pace, first: int, count: int) -> np.ndarray:
        args = self.key, np.int32(batch), pace, np.int32(first), np.int32(count)
        self.places[batch], piece = map(
            on_host, self.walk(self.polytope, self.places[batch], *args)
        )
        return piece


def _side_by_side(work: Callable[[Any], None], jobs: Iterable[Any]) -> None:
    """Run `work` on each job in a pool of threads, and wait for all of them.

    The calling thread only waits, so it takes a `KeyboardInterrupt` at once.
    """
    settings = runtime.current_settings()  # a new thread starts from the global ones

    def task(job: Any) -> None:
        with runtime.settings(**settings):
            work(job)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = concurrent.futures.ThreadPoolExecutor(cores, "jaxjohn")
    try:
        for future in [pool.submit(task, job) for job in jobs]:
            wait_for(future)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
