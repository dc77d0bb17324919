"""Uniform samples of a polytope."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Digits, Given, Static, arguments, limits, run, runtime
from jaxjohn._calls.arrays import MatrixLike, real_array
from jaxjohn._calls.watch import progress_bar
from jaxjohn._rounding.rounded import RoundedPolytope, round_polytope
from jaxjohn._sampling import threads, traced
from jaxjohn._sampling.layout import choose_layout
from jaxjohn._sampling.result import PolytopeSamples


def sample_polytope(
    polytope: RoundedPolytope | tuple[MatrixLike, ArrayLike],
    key: Array,
    size: int = 1000,
    *,
    chains: int | None = None,
    progress: bool = False,
) -> PolytopeSamples:
    """`size` points that are uniform in a polytope, with the diagnostics of their Markov chains.

    It runs a billiard walk where the polytope is round. A warm-up chooses the length of a step and
    the steps between draws, and is then thrown away. A plain call runs in float64 on the CPU's
    cores, and its points meet the constraints to the tolerance of `round_polytope`. Under a trace
    it computes in the polytope's dtype. It has no derivative.

    Args:
        polytope: the result of `round_polytope`, or a pair `(A, b)` of shapes (n, d) and (n,) for
            `A x <= b`, which is rounded first. Under a trace a pair must have an interior.
        key: a PRNG key. With the same rounding it gives the same bits on any number of cores.
        size: how many points to return.
        chains: how many chains to run. By default there are at least 4, of at least 250 draws.
        progress: whether a plain call shows its draws in a tqdm bar.

    Returns:
        A `PolytopeSamples`, with `points` of shape (size, d). Outside a JAX trace, one whose
        chains have not mixed also warns.

    >>> import jax, jaxjohn
    >>> triangle = [[-1, 0], [0, -1], [1, 1]], [0, 0, 3]
    >>> samples = jaxjohn.sample_polytope(triangle, jax.random.key(0), 8000)
    >>> print(samples.points.shape, samples.points.mean(0).round(1), samples.converged)
    (8000, 2) [1. 1.] True
    """
    key, size = arguments.key(key, "sample_polytope"), limits.positive_integer(size, "size")
    chains = None if chains is None else limits.positive_integer(chains, "chains")
    progress_bar(progress, possible=False)  # which checks it before the work begins
    is_pair = _is_pair(polytope)
    if not runtime.is_plain(polytope, key):
        given = _traced_arguments(polytope)
        layout = choose_layout(size, chains, len(given[0].value))
        return run(traced.sample, *given, key, Static(layout))
    rounded = polytope if isinstance(polytope, RoundedPolytope) else round_polytope(*polytope)
    layout = choose_layout(size, chains, len(rounded.b))
    warned = is_pair and not rounded.converged
    args = rounded, key, layout, progress
    return run(threads.sample_rounded, *args, host=True, numpy=True, warns=not warned)


def _is_pair(polytope: Any) -> bool:
    """Return whether `polytope` is a pair `(A, b)`. Raise unless it is that or a valid rounding."""
    if isinstance(polytope, tuple | list) and len(polytope) == 2:
        return True
    if not isinstance(polytope, RoundedPolytope):
        raise TypeError(
            "polytope must be the result of round_polytope, or a pair (A, b) for A x <= b, "
            f"got {type(polytope).__name__}."
        )
    A, b, transform, shift = shapes = [np.shape(x) for x in _arrays(polytope)]
    if len(b) != 1 or len(shift) != 1 or len(A) != 2 or (A[:1], transform) != (b, shift + A[1:]):
        raise ValueError(
            "A RoundedPolytope's A, b, transform and shift must have the shapes (m, rank), (m,), "
            f"(d, rank) and (d,), got {shapes}. Use jax.vmap for a batch."
        )
    return False


def _arrays(polytope: RoundedPolytope) -> tuple[Any, ...]:
    return polytope.A, polytope.b, polytope.transform, polytope.shift


def _traced_arguments(polytope: Any) -> list[Any]:
    if not isinstance(polytope, RoundedPolytope):
        rows = arguments.matrix(polytope[0], "A")
        return [rows, arguments.per_row(polytope[1], "b", rows, Digits.SET)]
    given = (Given(real_array(x, "polytope"), Digits.SET) for x in _arrays(polytope))
    return [*given, polytope.status]
