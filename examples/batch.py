"""Solve a thousand polytopes with different numbers of facets in one compiled call."""

import jax
import jax.numpy as jnp

import jaxjohn

rows_key, count_key, solve_key = jax.random.split(jax.random.key(0), 3)
facet_pairs = jax.random.randint(count_key, (1000, 1, 1), 4, 33)
rows = jax.random.normal(rows_key, (1000, 32, 3))
rows = jnp.where(jnp.arange(32)[:, None] < facet_pairs, rows, 0)  # zero rows are padding

solutions = jax.jit(jax.vmap(jaxjohn.solve))(rows, jax.random.split(solve_key, 1000))
solutions.raise_for_status()
print(solutions)

volumes = solutions.inscribed.volume
print(f"inscribed volumes run from {volumes.min():.2f} to {volumes.max():.2f}")
print(f"farthest reach towards a facet, at most 1: {solutions.inscribed.support(rows).max():.6f}")
