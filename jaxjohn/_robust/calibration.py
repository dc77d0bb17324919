"""The squared distance beyond which a given share of clean Gaussian points is flagged.

Had the kept points been drawn blindly, `distributions.py` would give it exactly. But a search for
the most concentrated points also finds those that are so by chance, and in a small table it can
leave out several good ones. So the exact quantile is stretched by a factor that was fitted to
simulations.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._kernels.linalg import matmul
from jaxjohn._robust import distributions

# A small tanh network, fitted by `benchmarks/calibration.py`. Each row is one hidden unit: its
# weights for the six features, and then its weight in the output.
_WEIGHTS = np.array([
    [-2.086, -0.599, 0.029, -0.629, 0.034, 0.239, 4.215],
    [0.011, 0.3, 0.525, 0.666, 0.105, -0.112, 3.001],
    [-2.024, -0.012, 0.284, 0.979, 0.579, -1.994, -1.553],
    [-0.757, -1.678, 0.501, -0.217, 0.422, 0.416, 0.623],
    [0.84, -0.462, 0.242, 0.17, -0.076, -0.074, -2.599],
    [-0.228, 1.369, 0.13, 0.222, -0.789, -1.81, -1.06],
    [2.229, 0.009, 1.381, 0.795, 0.151, 0.556, 4.352],
    [-0.513, -0.159, -0.098, 0.051, 0.354, 0.748, -1.395],
    [0.189, -0.517, -0.476, -0.216, -0.334, 0.831, 2.427],
])  # fmt: skip


def cutoff(m: Array, rank: Array, n: Array, size: Array, tail: Array) -> Array:
    """Return the squared distance that a clean Gaussian point exceeds with probability `tail`.

    The fit has kept `m` of `n` points, after a search for the most concentrated `size` of them.
    """
    return stretched_cutoff(m, rank, tail, stretch(_WEIGHTS.astype(m.dtype), rank, n, size, tail))


def stretch(weights: Any, rank: Array, n: Array, size: Array, tail: Array) -> Array:
    """Return the factor on the exact quantile: `1 + exp(network(features)) / (n - rank)`.

    It tends to 1 as the table grows. The network has one hidden tanh layer with these `weights`.
    Its features are clipped to the ranges that were simulated, and centred on them.
    """
    spare = jnp.maximum(n - rank, 2)
    features = (
        1,
        jnp.log(jnp.clip(size - rank, 1, 1000)) - 2.5,
        jnp.log(jnp.minimum(spare, 1000)) - 3,
        jnp.log(jnp.clip((n - size + 1) / spare, 1e-3, 1)) + 1,
        jnp.log(jnp.minimum(rank, 50)) - 2,
        jnp.log(-jnp.log(jnp.clip(tail, 3e-4, 0.5))) - 1.2,
    )
    steps = jnp.tanh(matmul(jnp.stack(jnp.broadcast_arrays(*features), -1), weights[:, :-1].T))
    return 1 + jnp.exp(matmul(steps, weights[:, -1])) / spare


def stretched_cutoff(m: Array, rank: Array, tail: Array, stretch: Array) -> Array:
    """Return the cutoff for a fit to `m` points, with the exact quantile times `stretch`.

    A cutoff beyond the trimming limit judges points that were left out of the fit. One within it
    judges points that were kept. Those have drawn the fit towards themselves, so they lie nearer
    than new points would, and their cutoff is lower.
    """
    others = jnp.stack([m, m - 1])
    limits = stretch * distributions.quantile(distributions.law_of_log_distance(others, rank), tail)
    outer, inner = distributions.squared_distance(limits, others) / distributions.shrinkage(
        rank, distributions.TRIMMED
    )
    # In a simplex every point is at `m - 1`, and none stands out.
    inner = jnp.where(m > rank + 1, distributions.as_member(inner, m), m)
    return jnp.where(
        limits[0] < distributions.trimming_limit(m, rank), inner, jnp.maximum(outer, inner)
    )
