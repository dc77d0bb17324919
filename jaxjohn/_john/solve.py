"""The John ellipsoid of a centrally symmetric polytope."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxjohn._core.call import Call
from jaxjohn._core.method import Method
from jaxjohn._core.status import Certified, describe, warn_unless_converged
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john import inputs
from jaxjohn._john.derivative import differentiable_answer
from jaxjohn._john.results import delivered, solved
from jaxjohn._john.support import Polish, polish_for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution(Certified):
    """The result of `solve`. Under `vmap` every field gains the batch axes.

    Attributes:
        Q: `A' diag(weights) A`, of shape (d, d).
        weights: one per row, non-negative and summing to `rank`.
        inscribed: the ellipsoid inside `{x : |Ax|_inf <= 1}`.
        enclosing: the ellipsoid around the points `+-a_i`.
        gap: `max_i a_i' Q^-1 a_i - 1` over all rows, clamped at 0.
        rank: the numerical rank of `A`.
        steps: how many steps the method took.
        status: a `Status` value.
    """

    Q: Array
    weights: Array
    inscribed: Ellipsoid
    enclosing: Ellipsoid
    gap: Array
    rank: Array
    steps: Array
    status: Array

    def __repr__(self) -> str:
        return describe(self, rank=self.rank)


def solve(
    A: Any,
    key: Array | None = None,
    *,
    eps: float | Array | None = None,
    method: Method | None = None,
    initial_weights: Any = None,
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
        A `Solution`. Outside a JAX trace, one that did not converge also warns.

    >>> solution = solve([[-1, 1], [-1, -1], [1, -1], [2, 2]])
    >>> bool(solution.converged), solution.Q.round(2).tolist()
    (True, [[5.0, 3.0], [3.0, 5.0]])

    Reference: M. J. Todd, Minimum-Volume Ellipsoids: Theory and Algorithms, SIAM, 2016.
    """
    A, method = inputs.matrix(A, "A"), inputs.method(method)
    if initial_weights is not None:
        initial_weights = inputs.row_values(initial_weights, A, "initial_weights")
    call = Call([A], inputs.seconds(method, A.shape[1], eps))
    method, key, eps = inputs.settings(method, key, eps, call, A.shape[1])
    args = call.rows(A, name="A"), key, call.eps(eps), call.rows(initial_weights)
    result = solved(call, _solve, (method, polish_for(method, eps)), *args, progress=progress)
    solution = delivered(call, result, eps)
    warn_unless_converged(solution)
    return solution


def _solve(
    method: Method, polish: Polish, A: Array, key: Array | None, eps: Array, weights: Array | None
) -> Solution:
    answer = differentiable_answer(method, polish, A, key, eps, weights)
    return Solution(
        Q=answer.Q,
        weights=answer.weights,
        inscribed=Ellipsoid.tree_unflatten(None, (answer.origin, answer.inner)),
        enclosing=Ellipsoid.tree_unflatten(None, (answer.origin, answer.outer)),
        gap=answer.gap,
        rank=answer.rank,
        steps=answer.steps,
        status=answer.status,
    )
