"""Columns that are a basis of all, so that rank-deficient rows have a positive definite `Q`.

The normal equations can only suspect a column: they see no difference between one that is in the
span of the others, and one that leaves it by 1e-8. So the rows themselves are asked to confirm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxjohn._sparse import cholesky, scores
from jaxjohn._sparse.cholesky import ROUNDOFF
from jaxjohn._sparse.network import Network
from jaxjohn._sparse.products import Products

# Times the root of the rank, which is the growth where all columns sum to zero. Its square
# is what a basis may cost the scores' accuracy before a better one is sought.
_HARMLESS_GROWTH = 30
# The ratio of the two penalties in each round of `_random_bases`. A round settles about half of the
# columns that are still in doubt.
_RATIOS = np.geomspace(1e2, 1e10, 40)
_REFINEMENTS = 12
_ROUNDINGS = 16  # of a residual that counts as zero: the input's, the vector's and the sum's


class Basis(NamedTuple):
    """A choice of independent columns, with the evidence that they span the others."""

    kept: np.ndarray  # for each column
    leverage: np.ndarray  # an upper bound, for each row
    null: np.ndarray  # as columns, some `x` with `A x = 0` that are random on the dropped columns
    residuals: np.ndarray  # for each of those, a bound on the norm of `A x`
    growth: float  # the largest norm of the coefficients that give a dropped column, roughly


def _without_null_vectors(kept: np.ndarray, leverage: np.ndarray) -> Basis:
    return Basis(kept, leverage, np.zeros((len(kept), 0)), np.zeros(0), 1)


def find_basis(rows: scores.Rows) -> Basis | None:
    """Return a well-conditioned basis among the columns, with the rows' leverage scores.

    It returns None if some direction is too thin for the normal equations, and yet not flat.
    """
    if isinstance(rows, Network):  # whose components give the rank
        inverse = rows.inverse(np.ones(len(rows)), side=1)
        return inverse and _without_null_vectors(rows.kept, rows.forms(inverse.buffer))
    if full := _confirm(rows, np.ones(rows.fronts.d, bool)):
        return full
    best = _confirm(rows, _greedy_basis(rows))
    if best and best.growth <= _HARMLESS_GROWTH * np.sqrt(best.kept.sum()):
        return best
    drawn = next(filter(None, (_confirm(rows, kept) for kept in _random_bases(rows))), None)
    return min(filter(None, (best, drawn)), key=lambda x: x.growth, default=None)


def _greedy_basis(rows: Products) -> np.ndarray:
    """Return a mask of the columns that do not depend on earlier ones, though they may nearly.

    The pivot of `Q + shift * diag(Q)` is the least `|A x|^2 + shift * x' diag(Q) x` with `x_j = 1`
    and later entries zero. So it doubles with a tiny shift just if `A x = 0` is possible.
    """
    ones, everything = np.ones(len(rows)), np.ones(rows.fronts.d, bool)
    roots = []
    for multiple in 2, 4:
        if (found := scores.factor(rows, ones, everything, multiple * scores.noise(rows))) is None:
            return everything
        roots.append(found.roots)
    return np.square(roots[1] / roots[0]) < np.sqrt(2)


def _random_bases(rows: Products) -> Iterator[np.ndarray]:
    """Yield masks of columns that are likely to be a well-conditioned basis, in any order.

    With small penalties `t` on the diagonal of `Q`, `t_j Z_jj` is column j's share of the null
    space. The shares sum to its dimension. Each round drops every column with that probability,
    and gives the dropped ones a larger penalty. The complement of a good basis then takes all the
    shares and is drawn again, while any other set changes where it is at fault.
    """
    fronts, ones, everything = rows.fronts, np.ones(len(rows)), np.ones(rows.fronts.d, bool)
    diagonal = np.bincount(fronts.column[rows.rows.indices], np.square(rows.rows.data))
    least = 4 * np.maximum(scores.noise(rows), np.median(scores.noise(rows)))
    rng, kept, offered = np.random.default_rng(0), everything, everything
    for ratio in _RATIOS:
        shift = np.where(kept, least, ratio * least)
        if (factor := scores.factor(rows, ones, everything, shift)) is None:
            return
        cholesky.invert(fronts, factor.buffer, side=0)
        shares = shift * diagonal * factor.buffer[fronts.diagonal[fronts.pivots]]
        before, kept = kept, rng.random(fronts.d) >= shares
        if (kept == before).all() and (kept != offered).any():
            yield (offered := kept)


def _confirm(rows: Products, kept: np.ndarray) -> Basis | None:
    """Return the `kept` columns as a `Basis` if they are independent and span, or else None."""
    inverse = scores.inverse(rows, np.ones(len(rows)), kept)
    if inverse is None:
        return None
    leverage = rows.forms(inverse.buffer)
    del inverse
    if not leverage.sum() > kept.sum() - 1 / 2:
        return None
    return _without_null_vectors(kept, leverage) if kept.all() else _spanning(rows, kept, leverage)


def _spanning(rows: Products, kept: np.ndarray, leverage: np.ndarray) -> Basis | None:
    """Return the `kept` columns as a `Basis` if they span the others, or else None.

    They do if some `x` with `A x = 0` is random on the dropped columns. Least squares with
    iterative refinement finds it. Each row's residual must then be within its own rounding, plus
    the others' that the projection passes on in proportion to its leverage. So even a tiny row is
    noticed if it alone carries a direction.
    """
    fronts, given = rows.fronts, rows.rows
    A = csr_array((given.data, fronts.column[given.indices], given.indptr), (len(rows), fronts.d))
    if (factor := scores.factor(rows, np.ones(len(rows)), kept, np.zeros(fronts.d))) is None:
        return None

    def solve(b: np.ndarray) -> np.ndarray:
        return cholesky.solve(fronts, factor.buffer, b) * kept[:, None]

    # Column j has the coefficients `Q^-1 A' a_j`, whose norm a few random projections show.
    rng = np.random.default_rng(0)
    projections = A.T @ (A @ solve(rng.standard_normal((fronts.d, 4))))
    norms = np.sqrt(1 + np.square(projections).mean(1))
    # With every dependency at the same size, the rounding of one cannot hide another's residual.
    x = rng.uniform(1 / 2, 1, (fronts.d, 2)) * rng.choice([-1, 1], (fronts.d, 2))
    x *= (~kept / norms)[:, None]
    sizes = abs(A).sum(1)
    allowed = _ROUNDINGS * ROUNDOFF * (sizes + np.sqrt(leverage) * sizes.max())
    for _ in range(_REFINEMENTS):
        if (abs(residual := A @ x) <= abs(x).max() * allowed[:, None]).all():
            bounds = np.linalg.norm(abs(residual) + ROUNDOFF * (abs(A) @ abs(x)), axis=0)
            return Basis(kept, leverage, x, bounds, float(norms[~kept].max()))
        x -= solve(A.T @ residual)
    return None
