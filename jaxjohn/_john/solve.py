"""The John ellipsoid of a centrally symmetric polytope."""

from __future__ import annotations

from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Options, arguments, field, narrowing, run
from jaxjohn._core.method import Method, Settings
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.derivative import differentiable_answer
from jaxjohn._john.driver import WIDE
from jaxjohn._working_set.method import or_default


class Solution(Certified):
    """The result of `solve`. Under `vmap` every field gains the batch axes.

    Attributes:
        Q: `A' diag(weights) A`, of shape (d, d).
        weights: of shape (n,), non-negative and summing to `rank`.
        inscribed: the ellipsoid inside `{x : |Ax|_inf <= 1}`.
        enclosing: the ellipsoid around the points `+-a_i`.
        gap: `max_i a_i' Q^-1 a_i - 1` over all rows, clamped at 0.
        rank: the numerical rank of `A`.
        steps: how many steps the method took.
        status: a `Status` value.
    """

    _arguments = "A eps method initial_weights"

    Q: Array = field(narrowing.gram)
    weights: Array = field(axis=0)
    inscribed: Ellipsoid = field(narrowing.inside_slabs)
    enclosing: Ellipsoid = field(narrowing.around)
    gap: Array = field(narrowing.gap)
    rank: Array = field(shown=True, rank=True)
    steps: Array
    status: Array


def solve(
    A: ArrayLike,
    key: Array | None = None,
    *,
    eps: float | Array | None = None,
    method: Method | None = None,
    initial_weights: ArrayLike | None = None,
    progress: bool = False,
) -> Solution:
    """The largest ellipsoid in `{x : |Ax|_inf <= 1}`, and the smallest around the rows `+-a_i`.

    Finds weights `w >= 0` that sum to the rank, with `a_i' Q^-1 a_i <= 1 + eps` on every row for
    `Q = A' diag(w) A`. Both volumes are then within `(1 + gap)^(d/2)` of the best, and `w / d` is
    a D-optimal design. If `A` is rank deficient, the answer lives in its row space.

    `Q`, the weights and both ellipsoids are differentiable in `A`, with nothing unrolled.

    Args:
        A: the rows, of shape (n, d). Zero rows are ignored, so they can pad a batch.
        key: a PRNG key for the starting sample. Without one the default method uses a fixed
            sample, and a method that needs randomness raises.
        eps: the gap to reach: by default 1e-4, or 1e-6 for float64 with x64 on, and 1e-2 for
            `FixedPoint` and `LazyUpdates`.
        method: the algorithm and its options; by default `WorkingSet()`.
        initial_weights: weights of a similar problem to start from, of shape (n,) and any sum.
        progress: whether a plain call shows its steps and gap in a tqdm bar.

    Returns:
        A `Solution`, with `Q` of shape (d, d), `weights` of shape (n,), and the ellipsoids
        `inscribed` and `enclosing`. Outside a JAX trace, one that did not converge also warns.

    >>> import jaxjohn
    >>> solution = jaxjohn.solve([[-1, 1], [-1, -1], [1, -1], [2, 2]])
    >>> print(solution.converged, solution.Q.round(2).tolist())
    True [[5.0, 3.0], [3.0, 5.0]]

    Reference: M. J. Todd, Minimum-Volume Ellipsoids: Theory and Algorithms, SIAM, 2016.
    """
    rows = arguments.matrix(A, "A")
    start = arguments.initial_weights(initial_weights, rows)
    options = Options(or_default(method), key, eps)
    return run(_solve, rows, start, options, wide=WIDE, progress=progress)


def _solve(A: Array, weights: Array | None, settings: Settings) -> Solution:
    """The traced part of `solve`: find the answer, and arrange it as a `Solution`."""
    x = differentiable_answer(A, weights, settings)
    inscribed, enclosing = x.ellipsoids()
    return Solution(x.Q, x.weights, inscribed, enclosing, x.gap, x.rank, x.steps, x.status)
