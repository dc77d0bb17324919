"""Robust distances and outliers, by the reweighting of Rousseeuw and Van Driessen (1999)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc

from jaxjohn._kernels.floats import safe_norm
from jaxjohn._kernels.tracing import fori_loop
from jaxjohn._robust.scatter import Standardised, fitted, map_to_scatter, refitted

_LEVEL = 0.975
_HALVINGS = 30


def reweighted(data: Standardised, subset: Array) -> tuple[Array, Array]:
    """Each point's distance, and whether it is an outlier.

    The subset's scatter flags points beyond the chi-square quantile, and that of the others flags
    them again. Gaussian points cut off at the share `a` have `F_{k+2}(q_k(a)) / a` times their true
    covariance (Croux and Haesbroeck, 1999), which both rounds make up for.
    """
    fixed = lax.stop_gradient(data)
    raw = fitted(fixed, subset)
    share = subset.sum(dtype=raw.rank.dtype) / jnp.maximum(data.live.sum(dtype=raw.rank.dtype), 1)
    shares = jnp.stack([share, jnp.full_like(share, _LEVEL)])
    rank = jnp.maximum(raw.rank, 1)
    quantiles = _chi_square_quantiles(rank, shares)
    shrinkage, cutoff = gammainc(rank / 2 + 1, quantiles / 2) / shares, quantiles[1]

    kept = data.live & (jnp.square(map_to_scatter(fixed, raw)).sum(1) * shrinkage[0] <= cutoff)
    scatter = refitted(data, raw, map_to_scatter(data, raw), kept)
    distances = safe_norm(map_to_scatter(data, scatter)) * jnp.sqrt(shrinkage[1])
    return jnp.where(data.live, distances, 0), data.live & ~(distances**2 <= cutoff)


def _chi_square_quantiles(rank: Array, shares: Array) -> Array:
    def halve(step: Array, low: Array) -> Array:
        middle = low + (2 * rank + 60) * 0.5 ** (step + 1).astype(low.dtype)
        return jnp.where(gammainc(rank / 2, middle / 2) <= shares, middle, low)

    return fori_loop(0, _HALVINGS, halve, jnp.zeros_like(shares))
