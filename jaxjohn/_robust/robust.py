"""The smallest ellipsoid around the most concentrated points, and the outliers that it shows."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Options, arguments, field, narrowing, run
from jaxjohn._calls.arrays import on_host
from jaxjohn._calls.results import warn
from jaxjohn._core.method import Settings
from jaxjohn._core.status import Status, select_status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.enclosing import enclose
from jaxjohn._robust import flags, ties
from jaxjohn._working_set.method import DEFAULT_METHOD


class RobustSolution(Certified):
    """The result of `robust_ellipsoid`. Under `vmap` every field gains the batch axes.

    Attributes:
        ellipsoid: the smallest around the inliers.
        inliers: n booleans: the subset that the ellipsoid was fitted to.
        outliers: n booleans. Most points outside the subset are not outliers.
        distances: each point's robust Mahalanobis distance, not squared; 0 where it is masked.
            For a DataFrame these three are NumPy arrays.
        gap, rank, steps: as in `EnclosingSolution`, for the inliers.
        status: likewise, but `SINGULAR` in place of `CONVERGED` if ties decide the flags.
    """

    _arguments = "eps mask"
    _messages: ClassVar[dict[Status, str]] = {
        Status.SINGULAR: "Either ties decide the flags, or the mask leaves no point."
    }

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
    points: ArrayLike,
    key: Array | None = None,
    *,
    coverage: float | Array | None = None,
    mask: ArrayLike | None = None,
    eps: float | Array | None = None,
    level: float | Array = 0.975,
) -> RobustSolution:
    """The smallest ellipsoid around the most concentrated `coverage` of the points.

    The subset is a heuristic's: the gap proves the ellipsoid smallest for that subset, and nothing
    about other subsets. The outliers and the distances are those of `robust_covariance`, which
    flags about `1 - level` of clean Gaussian points.

    The ellipsoid and the distances are differentiable in `points`, for as long as the subsets stay.

    Args:
        points: of shape (n, d), with n > d.
        key: a PRNG key. It picks the rows that the search starts on, if there are over 1,024.
        coverage: the subset's share of the points, in (0, 1]. By default it has
            `(n + rank + 1) // 2` of them, which resists the most outliers.
        mask: booleans of shape (n,), false for points to ignore. Those may hold even NaN.
        eps: the gap to reach: by default 1e-4, or 1e-6 for float64 with x64 on.
        level: the share of clean Gaussian points that should not be flagged, in (0, 1).

    Returns:
        A `RobustSolution`, with the `ellipsoid`, and `inliers` and `outliers` of shape (n,).
        Outside a JAX trace, one that did not converge also warns.

    >>> import jaxjohn
    >>> square = [[x, y] for x in range(5) for y in range(5)]
    >>> print(*jaxjohn.robust_ellipsoid([*square, [30, 2], [31, 3]]).outliers.nonzero())
    [25 26]
    """
    rows = flags.tall_cloud(points)
    eps = eps if eps is None else arguments.tolerance(eps)
    found, outliers = flags.flag_outliers(rows, key, level, coverage, mask)
    masks = (arguments.mask(x, rows) for x in (found.enclosed, outliers))
    distances = arguments.per_row(found.distances, "distances", rows)
    options = Options(DEFAULT_METHOD, key, eps, lifted=True)
    doubt = flags.doubt(found, points)
    result = run(_enclose_inliers, rows, *masks, distances, found.tie, options, warns=not doubt)
    if doubt:
        warn(f"{Status(int(on_host(result.status))).name}. {doubt}")
    return result


def _enclose_inliers(
    points: Array,
    enclosed: Array,
    outliers: Array,
    distances: Array,
    tie: Array,
    settings: Settings,
) -> RobustSolution:
    """Return the smallest ellipsoid around the `enclosed` points, as a `RobustSolution`.

    Points that are not finite are among those, so that the solver's status names the fault.
    """
    found = enclose(points, None, enclosed, None, settings)
    valid = jnp.isfinite(found.gap)
    tied = (found.status == Status.CONVERGED.value) & (tie != ties.NO_TIE)
    status = select_status(found.status, (tied, Status.SINGULAR))
    # As for any problem that has failed, the derivative is zero.
    values = found.ellipsoid, jnp.where(valid, distances, jnp.nan)
    ellipsoid, distances = jax.tree.map(lambda x: jnp.where(tied, lax.stop_gradient(x), x), values)
    per_point = enclosed & valid, outliers & valid, distances
    return RobustSolution(ellipsoid, *per_point, found.gap, found.rank, found.steps, status)
