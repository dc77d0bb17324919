"""Linear algebra for many small problems side by side, each in one lane of the last axis.

A small problem alone spends its time on calls to LAPACK and on loops too short to vectorise. Here
every loop runs along the lanes. Sums are written out, since XLA's own reductions of such arrays
take several times as long.
"""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._kernels import lapack
from jaxjohn._kernels.platforms import short_loop
from jaxjohn._kernels.tracing import slice_at

_TERMS = 10  # terms of a sum to unroll; more are no faster, and take longer to compile
# Beyond this order LAPACK is as fast, and XLA starts to compute the same entries many times over.
_LARGEST_WRITTEN_OUT = 9


def combine(weights: Iterable[Array], terms: Iterable[Array]) -> Array:
    """Return `sum_i weights[i] * terms[i]`, unrolled."""
    return functools.reduce(jnp.add, map(jnp.multiply, weights, terms))


def inner(left: Array, right: Array) -> Array:
    """Return `left @ right.T` in each lane, for the shapes (i, m, lanes) and (j, m, lanes)."""
    m = left.shape[1]
    size = -(-m // -(-m // _TERMS))
    count = (m - 1) // size

    def part(a: Array, b: Array) -> Array:
        places = range(a.shape[1])
        return combine((a[:, k, None] for k in places), (b[:, k] for k in places))

    def add(i: Array, result: Array) -> Array:
        return result + part(slice_at(left, i * size, 1, size), slice_at(right, i * size, 1, size))

    last = part(left[:, count * size :], right[:, count * size :])
    return short_loop(count, add, last) if count else last


def cholesky(matrix: Array) -> Array:
    """Return `U` with `U'U = matrix` in each lane. Its entries below the diagonal mean nothing."""
    rows: list[Array] = []
    for j, row in enumerate(matrix):
        if rows:
            row -= combine((x[j] for x in rows), rows)
        rows.append(row / jnp.sqrt(row[j]))
    return jnp.stack(rows)


def solve_lower(upper: Array, right: Array) -> Array:
    """Solve `U' x = right` in each lane, by forward substitution along the first axis."""
    found: list[Array] = []
    for i, entry in enumerate(right):
        if found:
            entry -= combine((upper[k, i] for k in range(i)), found)
        found.append(entry / upper[i, i])
    return jnp.stack(found)


def normal_solver(G: Array, weights: Array, shift: np.ndarray) -> Callable[[Array], Array]:
    """Factor `G diag(weights) G' + shift` in each lane, and return a function that solves with it.

    `G` has the shape (k, m, lanes).
    """
    if len(G) <= _LARGEST_WRITTEN_OUT:
        upper = cholesky(inner(G * weights, G) + shift[..., None])
        flipped = upper[::-1, ::-1].swapaxes(0, 1)  # read backwards, it is a lower triangle
        return lambda right: solve_lower(flipped, solve_lower(upper, right)[::-1])[::-1]
    each = jnp.moveaxis(G * jnp.sqrt(weights), -1, 0)
    lower = lapack.cholesky(jnp.einsum("lim,ljm->lij", each, each, precision="highest") + shift)
    solve_triangle = functools.partial(
        lax.linalg.triangular_solve, lower, left_side=True, lower=True
    )
    return lambda right: (
        solve_triangle(solve_triangle(right.T[..., None]), transpose_a=True)[..., 0].T
    )
