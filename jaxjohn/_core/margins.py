"""Margins that keep containment under rounding, and how much volume they may cost unreported."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._core.status import Status
from jaxjohn._kernels.flatness import input_dtype
from jaxjohn._kernels.staging import rarely

DEFAULT_EPS = {np.dtype("float32"): 1e-4, np.dtype("float64"): 1e-6}
# The number of roundings that a margin allows for: those of the input, of the factor, and of the
# caller's own check.
ROUNDINGS = 8
# A margin guards against roundings, and some of those roundings change the volume themselves. They
# make up at most this share of the margin. The worst case is a distant cloud, whose margin is one
# rounding of the points and one of the centre.
_REAL_SHARE = 1 / 2
# A matrix scaled to a unit diagonal counts as symmetric and semidefinite if it is so to within
# this. It is what a GPU's default product leaves, which rounds to 10 bits.
MATRIX_NOISE = 1e-3


def rounding_margin(unit: float, spread: Any, roundings: int) -> Any:
    """Bound the relative change of radius after `roundings` that each cause `unit * spread`.

    A check through the quadratic form errs by `unit * spread^2` for each of its own roundings.
    That is allowed for up to `unit^(2/3)`, which is well below the default gap of either dtype.
    `spread` may be NumPy's.
    """
    squared = ROUNDINGS * unit * spread**2
    return roundings * unit * spread + squared.clip(max=unit ** (2 / 3))


def allowed_margin(e: Any, d: int, rank: Any) -> Any:
    """Return the largest margin that may go unreported, under the promise of `CONVERGED`.

    The promise allows a relative loss `m` on each of `rank` axes if
    `(1 + m)^rank <= (1 + e)^max(d, 100)`. By Bernoulli's inequality, `m = e max(d, 100) / rank` is
    safe.

    The roundings that a margin guards against may also shrink the volume, and so add to its loss.
    They are independent among the `rank` or more touching rows, so their mean is smaller than the
    worst by the root of that number.
    """
    axes = rank + (rank == 0)
    return e * max(d, 100) / (axes + _REAL_SHARE * axes**0.5)


def allowance(eps: Array, d: int, rank: Array | int) -> Array:
    """Return `allowed_margin` for the larger of `eps` and the default gap of the input's dtype."""
    e = jnp.maximum(eps, max(DEFAULT_EPS[eps.dtype], DEFAULT_EPS[input_dtype() or eps.dtype]))
    return allowed_margin(e, d, jnp.asarray(rank, eps.dtype))


def with_margin(gap: Array, status: Array, margin: Array, allowed: Array) -> tuple[Array, Array]:
    """Return the gap and the status to report once the radius has changed by the share `margin`.

    A margin beyond what is `allowed` turns `CONVERGED` into `STALLED`, and makes the gap
    `(1 + gap) (1 + loss)^2 - 1`. The loss is the margin plus the roundings that it guards against.
    """
    too_large = rarely(~(margin <= allowed))
    overruled = too_large & (status == Status.CONVERGED.value)
    gap = jnp.where(too_large, (1 + gap) * (1 + margin * (1 + _REAL_SHARE)) ** 2 - 1, gap)
    return gap, jnp.where(overruled, Status.STALLED.value, status)
