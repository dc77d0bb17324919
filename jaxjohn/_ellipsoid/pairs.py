"""What the questions about two ellipsoids share: batches, units, and a basis that suits both."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._ellipsoid.stand_ins import valid_ellipsoid
from jaxjohn._kernels import lapack
from jaxjohn._kernels.floats import power_of_two, roundoff
from jaxjohn._kernels.linalg import matmul


def over_pairs(function: Callable[..., Any], *ellipsoids: Array) -> tuple[Any, Array]:
    """Apply `function` to each pair of ellipsoids, which are given as two centres and factors.

    It also returns which pairs are finite. The others are replaced by unit balls.
    """
    batch = jnp.broadcast_shapes(ellipsoids[0].shape[:-1], ellipsoids[2].shape[:-1])
    spread = [
        jnp.broadcast_to(x, batch + x.shape[-axes:])
        for x, axes in zip(ellipsoids, (1, 2, 1, 2), strict=True)
    ]
    (*ones, valid), (*others, other_valid) = (valid_ellipsoid(*spread[i : i + 2]) for i in (0, 2))
    for _ in batch:
        function = jax.vmap(function)
    return function(*ones, *others), valid & other_valid


def shared_units(center: Array, first: Array, other_center: Array, second: Array) -> Array:
    """Return a power of two for each coordinate, in which the larger of two extents is about 1."""
    extents = jnp.maximum(abs(first).max(1), abs(second).max(1))
    sizes = jnp.maximum(abs(center), abs(other_center))
    return power_of_two(jnp.where(extents > 0, extents, jnp.where(sizes > 0, sizes, 1)))


def mixed(first: Array, second: Array, x: Array) -> Array:
    """Return a wide factor of the shape `(1 + 1 / p) S_1 + (1 + p) S_2`, for `p = exp(x)`."""
    return jnp.hstack([first * jnp.sqrt(1 + jnp.exp(-x)), second * jnp.sqrt(1 + jnp.exp(x))])


class Pencil(NamedTuple):
    """A basis in which the shapes `S = F F'` of two ellipsoids are diagonal, and those diagonals.

    The basis is zero outside the span of the two shapes.
    """

    basis: Array
    first: Array
    second: Array
    off_span: Array  # the projector onto the complement of that span
    balance: Array  # the first one's size over the second's

    @classmethod
    def of(cls, first: Array, second: Array, roundings: int = 4, sharp: bool = True) -> "Pencil":
        """Diagonalise both shapes at once, without squaring either factor.

        It takes the SVD of both factors side by side, and then diagonalises the two parts of its
        right vectors. A direction is outside the span if so many `roundings` could have made it.
        """
        first, second = lax.stop_gradient((first, second))
        d, unit = len(first), roundoff(first)
        a, b = (jnp.maximum(jnp.abs(x).max(), unit) for x in (first, second))
        left, values, right = lapack.thin_svd(jnp.concatenate([first / a, second / b], 1))
        live = values > roundings * math.sqrt(d) * unit * values[0]
        halves = jnp.split(jnp.where(live[:, None], right, 0), [first.shape[1]], axis=1)
        # An SVD tells small values apart, but not those near 1. So a `sharp` basis uses the
        # second part where that is the smaller.
        turn = _left_vectors(halves[0], ~live)
        if sharp:
            done = jnp.square(matmul(turn.T, halves[0])).sum(1) < 0.5
            turn = matmul(turn, _left_vectors(matmul(turn.T, halves[1]), done))
        shares = [jnp.square(matmul(turn.T, half)).sum(1) for half in halves]
        shares = [jnp.where(shares[0] + shares[1] > 0.5, x, 0) for x in shares]
        basis = matmul(jnp.where(live, left / values, 0), turn)
        basis = jnp.where(shares[0] + shares[1] > 0, basis, 0)
        off_span = matmul(left * ~live, left.T)
        if len(values) < d:  # two tall factors leave some directions out
            off_span += jnp.eye(d, dtype=left.dtype) - matmul(left, left.T)
        return cls(basis, a * a * shares[0], b * b * shares[1], off_span, a / b)

    @property
    def live(self) -> Array:
        """Which columns of the basis are in the span."""
        return self.first + self.second > 0

    def diagonal(self, p: Array) -> Array:
        """Return the diagonal of `(1 + 1 / p) S_1 + (1 + p) S_2`, with 1 outside the span."""
        return jnp.where(self.live, (1 + 1 / p) * self.first + (1 + p) * self.second, 1)

    def imbalance(self, p: Array, weights: Array) -> Array:
        """Return `log(p / q)`, where `q^2` is the ratio of the two diagonals' weighted sums.

        It has the sign of the slope in `p` of the weighted sum of `diagonal(p)`.
        """
        first, second = ((weights * x).sum() for x in (self.first, self.second))
        return jnp.log(p) - (jnp.log(first) - jnp.log(second)) / 2


def _left_vectors(rows: Array, fixed: Array) -> Array:
    """Return the left singular vectors of `rows` whose norm is at most 1, but for the `fixed` ones.

    Those are replaced by marks that no other row has, so that they do not turn.
    """
    marks = jnp.diag(jnp.where(fixed, jnp.linspace(2, 3, len(rows), dtype=rows.dtype), 0))
    return lapack.thin_svd(jnp.concatenate([jnp.where(fixed[:, None], 0, rows), marks], 1))[0]
