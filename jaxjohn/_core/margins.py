"""How much volume a margin for rounding may cost, before a result has to say so."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._core.status import Status
from jaxjohn._kernels.staging import rarely

DEFAULT_EPS = {np.dtype("float32"): 1e-4, np.dtype("float64"): 1e-6}


def allowed_margin(e: Any, d: int, rank: Any) -> Any:
    """A margin `m` on each of `rank` axes with `(1 + m)^rank <= (1 + e)^max(d, 100)`.

    This is the tangent at `e = 0`, which Bernoulli's inequality puts on the safe side.
    """
    return e * max(d, 100) / (rank + (rank == 0))


def allowance(eps: Array, d: int, rank: Array | int) -> Array:
    """The margin that a converged result may leave out of its gap."""
    e = jnp.maximum(eps, DEFAULT_EPS[eps.dtype])
    return allowed_margin(e, d, jnp.asarray(rank, eps.dtype))


def with_margin(gap: Array, status: Array, margin: Array, allowed: Array) -> tuple[Array, Array]:
    """The gap and status to report once the radius has changed by the fraction `margin`.

    A margin that is too large to leave out makes the gap `(1 + gap) (1 + margin)^2 - 1`.
    """
    too_large = rarely(~(margin <= allowed))
    overruled = too_large & (status == Status.CONVERGED.value)
    return (
        jnp.where(too_large, (1 + gap) * (1 + margin) ** 2 - 1, gap),
        jnp.where(overruled, Status.STALLED.value, status),
    )
