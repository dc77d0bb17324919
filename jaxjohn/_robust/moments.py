"""The mean, the covariance's factor and the distances for the points that were kept.

This is the one part with derivatives. A flat subset gets a factor with columns of zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.control import tree_where
from jaxjohn._kernels.linalg import diagonal_matrix, matmul
from jaxjohn._robust import blocks, scatter
from jaxjohn._robust.scatter import Data
from jaxjohn._robust.subsets import Fit

# Two columns that differ by one step in a share q of the rows have `1 / (6 q)` times less variance
# in that difference than their rounding gives. If q is below 2.5%, those rows are outliers.
_EXACT = 1 / (6 * 0.025)


class Moments(NamedTuple):
    """The mean and covariance of the kept points, and every point's distance under them."""

    center: Array
    factor: Array  # of the covariance as divided by the number of points
    squares: Array  # each point's distance under it, within the subset's hull
    heights: Array  # its squared distance off that hull, in units of the noise
    rank: Array


def moments_of(rows: Array, noise: Array, rounding: Array, kept: Fit) -> Moments:
    """Return the moments of the `kept` rows, differentiably in `rows`.

    Let `y` be the points' whitened coordinates, without those along which the subset is flat. Then
    `Cov(x, y)` is a factor of the covariance, of the right rank.
    """
    points, floor = blocks.to_blocks(rows), diagonal_matrix(noise)
    fixed = Data(lax.stop_gradient(points), kept.subset, floor)
    whole = scatter.fit(fixed, kept.subset, kept.scatter)
    solid = scatter.solid_axes(whole, noise)

    # Whitening would magnify the rounding in the other coordinates, so they are left out.
    start = tree_where(solid.all(), whole, scatter.unit_scatter(fixed))
    data = fixed._replace(points=jnp.where(solid[:, None], points, 0))
    basis = scatter.fit(lax.stop_gradient(data), kept.subset, start, ~solid.all())
    basis = scatter.refit(data, basis, kept.subset)

    stretch, shrink = _up_to_rounding(lax.stop_gradient(basis.whitener) * rounding * solid)
    shares = scatter.shares_of(kept.subset, points)
    center = scatter.mean_of(points, kept.subset)

    def covariance(block: Array, shares: Array) -> Array:
        white = scatter.whiten(jnp.where(solid[:, None], block, 0), basis)
        return matmul((block - center[:, None]) * shares, white.T)

    factor = matmul(blocks.total(covariance, points, shares), stretch)
    final = basis._replace(whitener=matmul(shrink, basis.whitener))
    constant = ~solid & (jnp.square(factor).sum(1) < jnp.square(noise) / 2)
    squares = scatter.squared_distances(data, final), scatter.squared_heights(fixed, whole, solid)
    return Moments(center, jnp.where(constant[:, None], 0, factor), *squares, solid.sum(dtype="i"))


def _up_to_rounding(errors: Array) -> tuple[Array, Array]:
    """Return a map of whitened space that widens it to the printing error, and its inverse.

    The error of printed digits has the covariance `errors errors'` there. The map raises any
    variance that is a little below it. For most data it is the identity.
    """
    ratios, axes = lapack.eigh(matmul(errors, errors.T))
    lengths = jnp.sqrt(jnp.where((ratios > 1) & (ratios < _EXACT), ratios, 1))
    identity = jnp.eye(len(errors), dtype=errors.dtype)
    stretch, shrink = (identity + matmul(axes * (x - 1), axes.T) for x in (lengths, 1 / lengths))
    return stretch, shrink
