"""The program that both robust functions share: from the points to the rule that flags them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._calls import Result, field, narrowing
from jaxjohn._calls.arrays import SINGLE, on_host
from jaxjohn._core.margins import DEFAULT_EPS
from jaxjohn._core.status import Status, select_status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._kernels import selection
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._robust import blocks, calibration, columns, distributions
from jaxjohn._robust.classify import Classification, classify
from jaxjohn._robust.moments import Moments, moments_of
from jaxjohn._robust.ties import NO_TIE, deciding_tie


def _narrow_covariance(matrix: np.ndarray, estimate: "Estimate", _: None) -> np.ndarray | None:
    """Round a covariance to float32, or return None if that would spoil it.

    Callers invert a covariance of full rank, so its inverse must survive the rounding too.
    """
    sizes = matrix.diagonal()
    if np.isinf(sizes).any():
        return None
    if on_host(estimate.rank) < len(matrix) or not sizes.all():
        return narrowing.gram(matrix)
    return narrowing.information(matrix, None, DEFAULT_EPS[SINGLE])


class Estimate(Result):
    """The robust covariance, the ellipsoid that flags outliers, and what each point is.

    The status is `SINGULAR` if there is a `tie`, or if the points are too few.
    """

    _arguments = ""

    covariance: Array = field(_narrow_covariance)
    ellipsoid: Ellipsoid = field(lambda x, *_: narrowing.narrow_ellipsoid(x, 0))
    distances: Array = field(axis=0, selects=True)
    judged: Array = field(axis=0, selects=True)  # the points that count, unless it failed
    enclosed: Array = field(axis=0)  # the inliers, and any point that is not finite
    rank: Array = field(rank=True)
    tie: Array  # as from `ties.deciding_tie`
    status: Array


@on_any_mesh
def estimate(
    points: Array, mask: Array | None, coverage: Array | None, tail: Array, key: Array | None
) -> Estimate:
    """Fit the bulk of the points, with an ellipsoid that misses a share `tail` of clean ones."""
    n = len(points)
    points, mask = map(blocks.pad_rows, (points, jnp.ones(n, bool) if mask is None else mask))
    live = mask & jnp.isfinite(points).all(1)
    found = classify(*lax.stop_gradient((points, live, coverage)), selection.seed_from(key))
    units = found.units
    standard = columns.standardise(points, live, units)
    moments = moments_of(standard, units.noise, found.rounding, found.kept)

    valid = (tail > 0) & (tail < 1)
    cutoff, usual, growth = _limits(found, moments, lax.stop_gradient(jnp.where(valid, tail, 0.5)))
    squares = moments.squares + jnp.where(moments.heights > usual, moments.heights, 0)
    distances = jnp.sqrt(jnp.where(squares > 0, squares, 1) / growth) * (live & (squares > 0))

    # A low level flags much by itself, which is no sign of ties.
    tie = deciding_tie(found, moments, squares, jnp.maximum(cutoff, usual), usual)
    finite = valid & (live == mask).all()
    status = select_status(
        Status.CONVERGED,
        ((tie != NO_TIE) | (found.total <= moments.rank + 1), Status.SINGULAR),
        (~finite, Status.NONFINITE),
    )
    sound = finite & live.any()
    # A failed problem's units may be huge, and their squares would spoil a zero derivative.
    factor = moments.factor * jnp.where(sound, units.scale, 1)[:, None]
    center = units.middle + moments.center * units.scale
    rule = Ellipsoid._unchecked(center, factor * jnp.sqrt(cutoff))
    values = matmul(factor, factor.T) * growth, rule, distances
    covariance, rule, distances = jax.tree.map(lambda x: jnp.where(sound, x, jnp.nan), values)
    enclosed = (found.inliers & valid) | (mask & ~live)
    per_point = distances[:n], (live & sound)[:n], enclosed[:n]
    return Estimate(covariance, rule, *per_point, moments.rank * sound, tie, status)


def _limits(found: Classification, moments: Moments, tail: Array) -> tuple[Array, Array, Array]:
    """Return the squared distances that flag and that trim, and a factor for the covariance.

    The factor divides the covariance by `m - 1` in place of `m`, and makes up for trimmed tails.
    """
    sizes = found.kept.subset.sum(), moments.rank, found.total, found.size
    m, rank, total, size = (jnp.maximum(x, 1).astype(tail.dtype) for x in sizes)
    shrinkage = distributions.shrinkage(rank, distributions.TRIMMED)
    usual = distributions.squared_distance(distributions.trimming_limit(m, rank), m) / shrinkage
    growth = m / jnp.maximum(m - 1, 1) / shrinkage
    return calibration.cutoff(m, rank, total, size, tail), usual, growth
