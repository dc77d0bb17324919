"""Shrink an ellipsoid until it stays inside its polytope under rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.control import rare_update, tree_where
from jaxjohn._kernels.floats import power_of_two
from jaxjohn._kernels.linalg import diagonal, inverse_cholesky, matmul
from jaxjohn._kernels.parallel import is_copy
from jaxjohn._kernels.rows import gram, row_scores, safe_max
from jaxjohn._polytopes.halfspaces import AffineMap, Halfspaces, slack_error


class Rounded(NamedTuple):
    """The polytope as `rows @ u <= 1`, in coordinates where it is nearly a ball."""

    base: AffineMap
    rows: Array
    slack: Array  # `b - A @ base.center`, by which each row was divided
    error: Array  # of the rows, relative to 1


def safe_factor(
    polytope: Halfspaces, rounded: Rounded, affine: AffineMap, error: Array, allowed: Array
) -> tuple[Array, Array]:
    """Shrink the factor of `affine` until rounding cannot take it outside the polytope.

    It returns the new factor, and the geometric mean of the shares of their lengths that the axes
    have kept. All axes shrink alike, unless that costs more than is `allowed`. `error` is the
    certificate's rounding error.
    """
    shares = _shares(polytope, rounded, affine)
    share = _least(shares) - error

    def where_needed(alike: tuple[Array, Array]) -> tuple[Array, Array]:
        squeeze = _squeeze(matmul(rounded.rows, affine.factor), shares * (1 + allowed / 4))
        factor = matmul(affine.factor, squeeze)
        rest = _least(_shares(polytope, rounded, affine._replace(factor=factor))) - error
        kept = rest * jnp.exp(jnp.log(diagonal(squeeze)).mean())
        return tree_where(kept > share, (factor * rest, kept), alike)

    costly = (share > 0) & (share * (1 + allowed) < 1)
    return rare_update(costly, where_needed, (affine.factor * share, share))


def _shares(polytope: Halfspaces, rounded: Rounded, affine: AffineMap) -> Array:
    """Return, for each constraint, the share of the ellipsoid's size that surely fits.

    That is `(slack - slack_error) / |E'a|`, with the slack taken at the centre.
    """
    (base, rows, slack, _), (center, factor) = rounded, affine
    terms = matmul(jnp.abs(base.factor), jnp.column_stack([jnp.abs(center), jnp.abs(factor)]))
    scale = power_of_two(terms.max(1))  # the squares could overflow
    radii = jnp.linalg.norm(terms[:, 1:] / scale[:, None], axis=1) * scale
    errors = slack_error(polytope.A, polytope.b, jnp.abs(base.center) + terms[:, 0] + radii) / slack
    return in_radii(1 - matmul(rows, center) - errors, rows, factor)


def _least(shares: Array) -> Array:
    """Return the least of the `shares`, but at most 1. It is minus infinity if any is NaN."""
    return 1 - safe_max(jnp.maximum(1 - shares, 0))


def _squeeze(normals: Array, shares: Array) -> Array:
    """Return a matrix that shrinks the unit ball along each of the `normals`, to its share.

    It is `S` with `S S' = (I + sum t p p')^-1`, for the unit normals `p` and `t = 1 / share^2 - 1`.
    Then `|S'p| <= share`, and `log det S >= -sum t / 2`. So a polytope that is thin across a few
    constraints loses volume on those few axes only. Among parallel rows, only the nearest counts.
    """
    needy = (shares < 1) & ~is_copy(normals, shares - 1)
    weights = jnp.where(needy, (1 / shares**2 - 1) / jnp.square(normals).sum(1), 0)
    return inverse_cholesky(jnp.eye(normals.shape[1], dtype=normals.dtype) + gram(normals, weights))


def in_radii(slack: Array, rows: Array, factor: Array) -> Array:
    """Return each `slack` as a multiple of the ellipsoid's reach towards that row.

    It is infinite for a zero row. That is written out, since newer XLA can make such a division
    NaN.
    """
    squares = row_scores(rows, factor)
    return jnp.where(squares == 0, jnp.inf, slack / jnp.sqrt(squares))
