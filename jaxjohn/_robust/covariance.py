"""A mean and a covariance that outliers do not move, and the rule that flags them."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxjohn._calls import Result, field, runtime
from jaxjohn._calls.results import warn
from jaxjohn._core.status import Status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._robust import flags


class RobustCovariance(Result):
    """The result of `robust_covariance`. Under `vmap` every field gains the batch axes.

    Attributes:
        center, covariance: of the points that were kept, corrected for their trimmed tails.
        ellipsoid: the rule that flags. `~ellipsoid.contains(x)` also judges new points.
        distances: each point's Mahalanobis distance under `covariance`, not squared; 0 where it is
            masked, and huge off a flat ellipsoid.
        outliers: n booleans, true for each point that counts and lies outside the ellipsoid.
            For a DataFrame these two are NumPy arrays.
        rank: that of the covariance.
        status: a `Status` value. It is `SINGULAR` if ties decide the flags, or points are too few.
    """

    _arguments = "mask"
    _messages: ClassVar[dict[Status, str]] = {
        Status.SINGULAR: (
            "Either ties decide the flags, as when a column has one value in most rows, or there "
            f"are too few points. {flags.TOO_FEW}"
        ),
        Status.NONFINITE: (
            "The points hold NaN or infinity, or a traced level is not in (0, 1). Remove those "
            "rows, or to keep the shape pass `mask=np.isfinite(points).all(1)`."
        ),
    }

    center: Array
    covariance: Array
    ellipsoid: Ellipsoid
    distances: Array
    outliers: Array
    rank: Array = field(shown=True)
    status: Array

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {"outliers": np.count_nonzero(self.outliers)}


def robust_covariance(
    points: ArrayLike,
    key: Array | None = None,
    *,
    level: float | Array = 0.975,
    coverage: float | Array | None = None,
    mask: ArrayLike | None = None,
) -> RobustCovariance:
    """The mean and covariance of the bulk of `points`, and the outliers that they show.

    This is the reweighted minimum covariance determinant (Rousseeuw and Van Driessen, 1999), with
    a search that also finds tight clusters, and a cutoff that allows for the sample's size. Of
    clean Gaussian points it flags about `1 - level`. The search is a heuristic, and proves nothing.

    All real fields are differentiable in `points`, for as long as the same points are kept.

    Args:
        points: of shape (n, d), with n > d.
        key: a PRNG key. It picks the rows that the search starts on, if there are over 1,024.
        level: the share of clean Gaussian points that the ellipsoid should hold, in (0, 1). It
            sets the ellipsoid's size and the flags, and changes nothing else.
        coverage: the share of the points that the search looks for, in (0, 1]. By default that is
            `(n + rank + 1) // 2` of them, which resists the most outliers.
        mask: n booleans, false for padding. Such points may hold anything, even NaN.

    Returns:
        A `RobustCovariance`, with `center` of shape (d,), `covariance` of shape (d, d) and
        `outliers` of shape (n,). Outside a JAX trace, one that did not converge also warns.

    >>> import jaxjohn
    >>> square = [[x, y] for x in range(5) for y in range(5)]
    >>> result = jaxjohn.robust_covariance([*square, [30, 2], [31, 3]])
    >>> print(result.center.round(2), *result.outliers.nonzero())
    [2. 2.] [25 26]
    >>> print(result.ellipsoid.contains([[4, 5], [9, 9]]))
    [ True False]
    """
    found, outliers = flags.flag_outliers(flags.tall_cloud(points), key, level, coverage, mask)
    values = found.ellipsoid.center, found.covariance, found.ellipsoid, found.distances
    if not (plain := runtime.is_plain(found)):
        with runtime.settings(**runtime.NEUTRAL):
            valid = found.status == Status.CONVERGED.value
            values = jax.tree.map(lambda x: jnp.where(valid, x, lax.stop_gradient(x)), values)
    result = RobustCovariance(*values, outliers, found.rank, found.status)
    doubt = flags.doubt(found, points)
    if failure := f"SINGULAR. {doubt}" if doubt else plain and result._failure_message():
        warn(failure)
    return result
