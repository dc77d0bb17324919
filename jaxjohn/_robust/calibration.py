import jax.numpy as jnp

from jaxjohn._robust import laws


def cutoff(m, rank, total, count, tail):
    return (
        (m + 1)
        * jnp.expm1(laws.quantile(laws.law_of_log_distance(m, rank), tail))
        / laws.shrinkage(rank, laws.TRIMMED)
    )
