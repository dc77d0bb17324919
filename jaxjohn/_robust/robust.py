"""The smallest ellipsoid around the most concentrated points, and the outliers that it shows."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._calls import Certified, Options, arguments, field, narrowing, run
from jaxjohn._core.method import Settings
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.enclosing import enclose
from jaxjohn._kernels import selection
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._robust.distances import reweighted
from jaxjohn._robust.order import nearest
from jaxjohn._robust.scatter import Standardised, fitted, standardised
from jaxjohn._robust.search import concentrated
from jaxjohn._working_set.method import DEFAULT_METHOD

_EFFORT = 50  # each concentration step reads the rows


class RobustSolution(Certified):
    """The result of `robust_ellipsoid`. Under `vmap` every field gains the batch axes.

    Attributes:
        ellipsoid: the smallest around the inliers.
        inliers: n booleans: the subset that the ellipsoid was fitted to.
        outliers: n booleans. Most points outside the subset are not outliers.
        distances: each point's robust Mahalanobis distance, not squared; 0 where it is masked.
            For a DataFrame these three are NumPy arrays.
        gap, rank, steps, status: as in `EnclosingSolution`, for the inliers.
    """

    _arguments = "eps mask"

    ellipsoid: Ellipsoid = field(narrowing.around)
    inliers: Array = field(axis=0, selects=True)
    outliers: Array = field(axis=0, selects=True)
    distances: Array = field(axis=0, selects=True)
    gap: Array = field(narrowing.gap)
    rank: Array = field(shown=True, rank=True)
    steps: Array
    status: Array

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {"outliers": np.count_nonzero(self.outliers)}


def robust_ellipsoid(
    points: Any,
    key: Array | None = None,
    *,
    coverage: float | Array | None = None,
    mask: Any = None,
    eps: float | Array | None = None,
) -> RobustSolution:
    """The smallest ellipsoid around the most concentrated `coverage` of the points.

    The subset is a heuristic's: the gap proves the ellipsoid smallest for that subset, and nothing
    about other subsets. A point is an outlier if its squared distance, under a reweighted mean and
    covariance, is beyond the chi-square quantile at 0.975. So are 2.5% of clean Gaussian points.

    The ellipsoid and the distances are differentiable in `points`, for as long as the subsets stay.

    Args:
        points: of shape (n, d).
        key: a PRNG key for the random starts. Without one they are fixed.
        coverage: the subset's share of the points, in (0, 1]. By default it has
            `(n + rank + 1) // 2` of them, which resists the most outliers.
        mask, eps: as for `enclosing_ellipsoid`.

    Returns:
        A `RobustSolution`. Outside a JAX trace, one that did not converge also warns.

    >>> square = [[x, y] for x in range(5) for y in range(5)]
    >>> np.flatnonzero(robust_ellipsoid([*square, [30, 2], [31, 3]]).outliers).tolist()
    [25, 26]
    """
    rows = arguments.cloud(points)
    wanted = "a share of the points, in (0, 1]"
    if coverage is not None:
        coverage = arguments.scalar(coverage, "coverage", wanted, lambda x: 0 < x <= 1)
    options = Options(DEFAULT_METHOD, key, eps, lifted=True)
    given = rows, arguments.mask(mask, rows), arguments.number(coverage)
    return run(_robust, *given, options, effort=_EFFORT)


def _robust(
    points: Array, mask: Array | None, coverage: Array | None, settings: Settings
) -> RobustSolution:
    mask = jnp.ones(len(points), bool) if mask is None else mask
    live = mask & jnp.isfinite(points).all(1)
    seed = selection.seed_from(settings.key)
    inliers, distances, outliers = _classified(points, live, coverage, seed)
    # A point that is not finite goes to the solver too, which names the fault.
    found = enclose(points, None, inliers | (mask & ~live), None, settings)
    sound = jnp.isfinite(found.gap)
    per_point = inliers & sound, outliers & sound, jnp.where(sound, distances, jnp.nan)
    certificate = found.gap, found.rank, found.steps, found.status
    return RobustSolution(found.ellipsoid, *per_point, *certificate)


@on_any_mesh
def _classified(
    points: Array, live: Array, coverage: Array | None, seed: Array
) -> tuple[Array, Array, Array]:
    data = standardised(points, live)
    fixed = lax.stop_gradient(data)
    subset = concentrated(fixed, _subset_size(fixed, lax.stop_gradient(coverage)), seed)
    return subset, *reweighted(data, subset)


def _subset_size(data: Standardised, coverage: Array | None) -> Array:
    """At least enough to span the points."""
    n = data.live.sum(dtype=jnp.int32)
    squares = jnp.square(data.points).sum(1)
    # The very farthest would make all the others look flat.
    near = squares <= 1e4 * (nearest(squares, data.live, (n + 1) // 2)[1] + 1)
    rank = jnp.nan_to_num(fitted(data, data.live & near).rank).astype(jnp.int32)
    if coverage is None:
        return jnp.minimum((n + rank + 1) // 2, n)
    wanted = jnp.ceil(jnp.nan_to_num(coverage) * n * (1 - 2e-7)).astype(jnp.int32)
    return jnp.minimum(jnp.maximum(wanted, rank + 1), n)
