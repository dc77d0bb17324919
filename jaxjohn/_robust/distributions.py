"""How far Gaussian points lie from the mean and covariance of a sample, in closed forms.

Let `D2` be a new point's squared distance from `m` points of rank `r`, whose covariance is divided
by `m`. Then `1 / (1 + D2 / (m + 1))` is `Beta((m - r) / 2, r / 2)`. So `T = log(1 + D2 / (m + 1))`
is nearly a gamma variable, and exactly one for r = 2 and for large `m`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc, ndtr

from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.tracing import fori_loop

TRIMMED = 1.959964  # the normal quantile at 0.975, the share that reweighting usually keeps
_HALVINGS = 32


class Gamma(NamedTuple):
    shape: Array
    scale: Array


def law_of_log_distance(m: Array, rank: Array) -> Gamma:
    """Return the gamma distribution that has the mean and the variance of `T`.

    Those moments are differences of digamma and of trigamma functions. They are written with
    `digamma(x) ~ log(x + 1/2) - 1/x`, in a form that does not cancel.
    """
    a, b = rank / 2, jnp.maximum(m - rank, 1) / 2
    mean = jnp.log1p(a / (b + 0.5)) + a / b / (a + b)
    variance = a / (b + 0.5) / (a + b + 0.5) + a * (a + 2 * b) / b**2 / (a + b) ** 2
    return Gamma(mean**2 / variance, variance / mean)


def rough_quantile(law: Gamma, z: Array | float) -> Array:
    """Return the gamma quantile at the level of the normal quantile `z`, approximately.

    The cube root of a gamma variable is nearly normal (Wilson and Hilferty).
    """
    variance = 1 / (9 * law.shape)
    return law.shape * law.scale * jnp.maximum(1 - variance + z * jnp.sqrt(variance), 0.01) ** 3


def trimming_limit(m: Array, rank: Array) -> Array:
    """Return the value of `T` beyond which a point is left out of a fit to `m` others."""
    return rough_quantile(law_of_log_distance(m, rank), TRIMMED)


def quantile(law: Gamma, tail: Array) -> Array:
    """Return the value that a gamma variable exceeds with probability `tail`, by bisection."""

    def halve(step: Array, low: Array) -> Array:
        middle = low + (2 * law.shape + 60) * 0.5 ** (step + 1).astype(low.dtype)
        return jnp.where(gammaincc(law.shape, middle) >= tail, middle, low)

    return law.scale * fori_loop(0, _HALVINGS, halve, jnp.zeros_like(law.shape))


def shrinkage(rank: Array, z: Array | float) -> Array:
    """Return the factor by which trimming to the share `ndtr(z)` shrinks a Gaussian's covariance.

    It is `F(q) / share`, for the chi-square quantile `q`, and the law `F` with two more degrees of
    freedom (Croux and Haesbroeck, 1999).
    """
    shape = rank / 2 + 1
    root = jnp.cbrt(rough_quantile(Gamma(rank / 2, 1 / shape), z))
    return ndtr((root - 1 + 1 / (9 * shape)) * jnp.sqrt(9 * shape)) / ndtr(
        jnp.asarray(z, rank.dtype)
    )


def as_member(squared: Array, m: Array) -> Array:
    """Convert a point's `D2` from `m - 1` others to its `D2` from all `m`, itself included."""
    return (m - 1) / (1 + m / squared)


def squared_distance(T: Array, m: Array) -> Array:
    """Return `D2` for a given `T`. It is capped where rounding leaves it no meaning."""
    return (m + 1) * jnp.expm1(jnp.minimum(T, -2 * math.log(roundoff(T))))
