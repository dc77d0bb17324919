"""The John ellipsoid of sparse rows."""

from __future__ import annotations

import functools
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from jaxjohn._calls import Certified, Given, arguments, field, limits, run
from jaxjohn._calls.arrays import MatrixLike, on_host
from jaxjohn._calls.tables import labels_of
from jaxjohn._calls.watch import progress_bar, show
from jaxjohn._core.status import Status
from jaxjohn._sparse.basis import Basis, find_basis
from jaxjohn._sparse.driver import drive
from jaxjohn._sparse.matrix import analyse, canonical
from jaxjohn._sparse.products import Products
from jaxjohn._sparse.scores import TOO_THIN, inverse

_EPS = 1e-4
_HEADROOM = 1000  # by which the weights may worsen the rounding error that equal weights have


class SparseSolution(Certified):
    """The result of `solve_sparse`. Its arrays are NumPy's and SciPy's, in float64.

    Attributes:
        Q: `A' diag(weights) A`, as a CSR array of shape (d, d).
        weights: one per row, non-negative and summing to `rank`.
        gap: a bound on `max_i a_i' Q^-1 a_i - 1` over all rows, with their rounding error.
        rank: the rank of `A`.
        steps: how many times the weights were improved. Each takes one or two factorisations.
        status: a `Status` value. Where there is no answer, the gap is infinite, the weights and
            the rank are zero, and the diagonal of `Q` is NaN.
    """

    _arguments = "A eps initial_weights max_steps"

    _messages: ClassVar[dict[Status, str]] = {
        Status.STALLED: (
            f"Rounding error hides any smaller gap. {TOO_THIN} Accept a finite gap, or use a "
            "larger eps. `solve` and `solve_stream` do not square it, but form dense matrices."
        )
    }

    Q: csr_array
    weights: np.ndarray
    gap: Any
    rank: Any = field(shown=True)
    steps: Any
    status: Any


def solve_sparse(
    A: MatrixLike,
    *,
    eps: float | None = _EPS,
    initial_weights: ArrayLike | None = None,
    max_steps: int = 10_000,
    progress: bool = False,
) -> SparseSolution:
    """`solve` for a sparse matrix, in time and memory that follow the Cholesky factor of `A'A`.

    Finds weights `w >= 0` that sum to the rank, with `a_i' Q^-1 a_i <= 1 + eps` on every row for
    `Q = A' diag(w) A`. The ellipsoid `x' Q x <= 1 / (1 + gap)` then lies in `{x : |Ax|_inf <= 1}`,
    with a volume within `(1 + gap)^(d/2)` of the best, and `w / rank` is a D-optimal design. If `A`
    is rank deficient, `Q^-1` is the pseudo-inverse.

    It runs on the host in float64, whatever JAX's settings. It compiles nothing, and cannot be
    traced.

    Args:
        A: the rows, of shape (n, d), in any of SciPy's sparse formats or dense. A network has a row
            for each edge, so transpose networkx's `incidence_matrix(G, oriented=True)`.
        eps: the gap to reach.
        initial_weights: weights of a similar problem to start from, of shape (n,) and any sum.
        max_steps: after so many steps it stops with the best gap so far.
        progress: whether to show the steps and the gap in a tqdm bar.

    Returns:
        A `SparseSolution`. One that did not converge also warns. Columns that are too nearly
        dependent for the normal equations end in `Status.STALLED`.

    Raises:
        ValueError: if the factor would not fit in memory. It says how much is needed.

    >>> import jaxjohn, scipy.sparse
    >>> triangle = scipy.sparse.csr_array([[1, -1, 0], [0, 1, -1], [0.3, 0, -0.3]])
    >>> solution = jaxjohn.solve_sparse(triangle)
    >>> print(solution.rank, solution.weights.round(3))
    2 [1. 1. 0.]
    """
    arguments.require_plain("solve_sparse", "factorises a sparse matrix", eps, initial_weights)
    eps = arguments.tolerance(_EPS if eps is None else eps)
    max_steps = limits.positive_integer(max_steps, "max_steps")
    rows = canonical(A, "solve_sparse")
    start = arguments.initial_weights(initial_weights, Given(rows, labels=labels_of(A)))
    with progress_bar(progress, unit=" steps") as bar:
        args = rows, start and on_host(start.value), eps, max_steps, bar
        return run(_solve, *args, numpy=True, compiles=False)


def _solve(
    A: csr_array, start: np.ndarray | None, eps: float, max_steps: int, bar: Any
) -> SparseSolution:
    weights = np.zeros(A.shape[0])
    if not np.isfinite(A.data).all():
        return _result(A, weights, np.inf, 0, 0, Status.NONFINITE)
    if not A.nnz:
        return _result(A, weights, 0, 0, 0, Status.CONVERGED)
    with np.errstate(all="ignore"):  # a failed factorisation may overflow first
        rows, products, origin, _ = analyse(A)
        if (basis := find_basis(rows)) is None:
            return _result(A, weights, np.inf, 0, 0, Status.STALLED)
        if rows is not products and _can_resolve(products, basis, eps):
            rows = products
        start = None if start is None else _usable(start[origin])
        best, steps, status = drive(
            rows, basis, start, eps, max_steps, functools.partial(show, bar)
        )
    if best is None:
        return _result(A, weights, np.inf, 0, steps, status)
    show(bar, steps, best.gap)
    weights[origin[best.members]] = best.weights
    return _result(A, weights, best.gap, basis.kept.sum(), steps, status)


def _can_resolve(products: Products, basis: Basis, eps: float) -> bool:
    """Return whether the normal equations score this network accurately enough for `eps`.

    They take half the time of the network's own recurrence.
    """
    if (found := inverse(products, np.ones(len(products)), basis.kept)) is None:
        return False
    return bool((abs(products.forms(found.buffer) / basis.leverage - 1) < eps / _HEADROOM).all())


def _usable(weights: np.ndarray) -> np.ndarray:
    """Scale the caller's weights to at most 1, with zero for negative and non-finite ones."""
    weights = np.nan_to_num(weights.astype(float), posinf=0).clip(0)
    return weights / (weights.max() or 1)


def _result(
    A: csr_array, weights: np.ndarray, gap: float, rank: int, steps: int, status: Status
) -> SparseSolution:
    if np.isfinite(gap):
        support = np.flatnonzero(weights)
        scaled = scipy.sparse.diags_array(np.sqrt(weights[support])) @ A[support]
        Q = scaled.T.tocsr() @ scaled
        Q.sort_indices()
    else:
        Q = scipy.sparse.eye_array(A.shape[1], format="csr") * np.nan
    counts = (np.array(x, np.int32) for x in (rank, steps, status))
    return SparseSolution(Q, weights, np.array(gap, float), *counts)
