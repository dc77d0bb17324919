"""The mean and covariance of a subset, however thin or flat it is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import diagonal, diagonal_matrix, inverse_cholesky, matmul
from jaxjohn._kernels.span import flat_tolerance
from jaxjohn._kernels.tracing import fori_loop
from jaxjohn._robust.order import median

# Farther out a point is an outlier in any case, and its square must stay in range.
_FARTHEST = 2.0**40
# Each refit resolves a thinness of about the root of the roundoff.
_REFITS = 3


class Standardised(NamedTuple):
    """Points with a median of 0 and a median deviation of 1 in each column."""

    points: Array  # zero where they are not live
    live: Array
    noise: Array  # of each column: a spread below it is rounding


class Scatter(NamedTuple):
    """`(x - center) @ whitener` has mean 0 and covariance `I` over a subset that is not flat."""

    center: Array
    whitener: Array  # upper triangular
    rank: Array


def standardised(points: Array, live: Array) -> Standardised:
    """A column that is mostly constant is measured by its mean deviation."""
    points = jnp.where(live[:, None], points, 0)
    middle = median(lax.stop_gradient(points), live)
    shifted = jnp.where(live[:, None], points - middle, 0)
    deviations = jnp.abs(lax.stop_gradient(shifted))
    typical, mean = median(deviations, live), (deviations / len(points)).sum(0)
    scale = jnp.where(typical > 0, typical, jnp.where(mean > 0, mean, jnp.abs(middle)))
    scale = jnp.where(scale > 0, scale, 1)
    unit = power_of_two(scale)  # keeps the derivative of the quotient in range
    noise = roundoff(points) * jnp.abs(middle) / scale * 4 + 4 * flat_tolerance(points, len(middle))
    standard = jnp.clip(shifted / unit / (scale / unit), -_FARTHEST, _FARTHEST)
    return Standardised(standard, live, noise)


def unit_scatter(data: Standardised) -> Scatter:
    d, dtype = len(data.noise), data.noise.dtype
    return Scatter(jnp.zeros(d, dtype), jnp.eye(d, dtype=dtype), jnp.asarray(d, dtype))


def map_to_scatter(data: Standardised, scatter: Scatter) -> Array:
    return matmul(data.points - scatter.center, scatter.whitener)


def refitted(data: Standardised, old: Scatter, white: Array, subset: Array) -> Scatter:
    """From the points in the `old` coordinates, where their covariance is better conditioned.

    The noise is added to it, so a flat subset keeps that thickness. The rank counts the directions
    in which the subset's own spread is the larger part.
    """
    shares = subset / jnp.maximum(subset.sum(dtype=white.dtype), 1)
    white = jnp.where(subset[:, None], white, 0)
    centred = white - matmul(shares, white)
    covariance = matmul(centred.T * shares, centred)
    floor = old.whitener * data.noise[:, None]
    ridge = diagonal_matrix(4 * len(floor) * roundoff(white) * diagonal(covariance))
    change = inverse_cholesky(covariance + matmul(floor.T, floor) + ridge)
    rank = jnp.round((matmul(covariance, change) * change).sum())
    return Scatter(matmul(shares, data.points), matmul(old.whitener, change), rank)


def fitted(data: Standardised, subset: Array) -> Scatter:
    def refit(_: Array, old: Scatter) -> Scatter:
        return refitted(data, old, map_to_scatter(data, old), subset)

    return fori_loop(0, _REFITS, refit, unit_scatter(data))
