"""The squared distance beyond which a given share of clean Gaussian points is flagged.

Had the kept points been drawn blindly, `laws.py` would give it exactly. But a search for the most
concentrated points also finds those that are so by chance, and in a small table it can leave out
several good ones. So the law's quantile is stretched by a factor that was fitted to simulations.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._kernels.linalg import matmul
from jaxjohn._robust import laws

# `benchmarks/calibration.py` prints these. A row holds the weights of the six features in one
# smooth step, and then that step's height.
_WEIGHTS = np.array([
    [-3.059, -0.545, -1.327, -0.89, 0.164, -1.022, -2.196],
    [-0.205, 0.089, 0.427, -0.799, 0.424, -1.519, -3.211],
    [0.173, -0.904, 0.103, 0.831, -0.484, 1.557, -2.493],
    [-0.451, 0.198, 0.524, 0.916, 0.089, -0.088, 2.665],
    [-0.793, 0.129, -0.365, 0.915, 0.525, 0.939, -0.812],
    [-0.808, 0.894, 0.833, 0.682, 0.429, -0.97, -1.752],
    [-1.436, 0.489, -0.616, -0.564, -0.129, 0.127, 5.078],
    [1.703, -0.303, 1.424, 1.111, 0.389, 0.065, 2.722],
    [0.212, 1.091, 0.059, -0.384, -0.625, -1.365, -1.314],
])  # fmt: skip


def cutoff(m: Array, rank: Array, n: Array, size: Array, tail: Array) -> Array:
    """For a fit that kept `m` of `n` points, after a search for `size` of them."""
    return stretched_cutoff(m, rank, tail, stretch(_WEIGHTS.astype(m.dtype), rank, n, size, tail))


def stretch(weights: Any, rank: Array, n: Array, size: Array, tail: Array) -> Array:
    """`1 + exp(sum of smooth steps) / (n - rank)`, which tends to 1 as the table grows.

    The features are held to the ranges that were simulated, and centred on them.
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
    """Beyond the trimming limit it falls among the points left out, and within it among the kept.

    Those have drawn the fit towards themselves, so they lie nearer than new points would.
    """
    others = jnp.stack([m, m - 1])
    limits = stretch * laws.quantile(laws.law_of_log_distance(others, rank), tail)
    outer, inner = laws.squared_distance(limits, others) / laws.shrinkage(rank, laws.TRIMMED)
    # In a simplex every point is at `m - 1`, and none stands out.
    inner = jnp.where(m > rank + 1, laws.as_member(inner, m), m)
    return jnp.where(limits[0] < laws.trimming_limit(m, rank), inner, jnp.maximum(outer, inner))
