"""The mean, the covariance's factor and the distances for the points that were kept.

This is the one part with derivatives. A flat subset gets a factor with columns of zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.control import choose
from jaxjohn._kernels.linalg import diagonal_matrix, matmul
from jaxjohn._robust import blocks, scatter
from jaxjohn._robust.scatter import Data
from jaxjohn._robust.subsets import Fit


class Moments(NamedTuple):
    center: Array
    factor: Array  # of the covariance as divided by the number of points
    squares: Array  # each point's distance under it, within the subset's hull
    heights: Array  # its squared distance off that hull, in units of the noise
    rank: Array


def moments_of(rows: Array, noise: Array, kept: Fit) -> Moments:
    """The factor is the covariance of the points with their whitened solid coordinates."""
    points, floor = blocks.to_blocks(rows), diagonal_matrix(noise)
    fixed = Data(lax.stop_gradient(points), kept.subset, floor)
    whole = scatter.fit(fixed, kept.subset, kept.scatter)
    solid = scatter.solid_axes(whole, noise)
    normals = whole._replace(whitener=jnp.where(solid[:, None], 0, whole.whitener))

    # Whitening would magnify the rounding in the other coordinates, so they are left out.
    start = choose(solid.all(), whole, scatter.unit_scatter(fixed))
    data = fixed._replace(points=jnp.where(solid[:, None], points, 0))
    basis = scatter.fit(lax.stop_gradient(data), kept.subset, start, ~solid.all())
    basis = scatter.refit(data, basis, kept.subset)

    shares = scatter.shares_of(kept.subset, points)
    center = blocks.total(matmul, points, shares)

    def covariance(block: Array, shares: Array) -> Array:
        white = scatter.whiten(jnp.where(solid[:, None], block, 0), basis)
        return matmul((block - center[:, None]) * shares, white.T)

    factor = blocks.total(covariance, points, shares)
    constant = ~solid & (jnp.square(factor).sum(1) < jnp.square(noise) / 2)
    squares = scatter.squared_distances(data, basis), scatter.squared_distances(fixed, normals)
    return Moments(center, jnp.where(constant[:, None], 0, factor), *squares, solid.sum(dtype="i"))
