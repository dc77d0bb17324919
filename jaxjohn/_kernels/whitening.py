"""Coordinates in which weighted rows have the identity as their Gram matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.control import batched_like, rare_update
from jaxjohn._kernels.floats import accurate_matmul, power_of_two, reciprocal, roundoff, sensitivity
from jaxjohn._kernels.linalg import diagonal, diagonal_matrix, inverse_cholesky, matmul
from jaxjohn._kernels.reductions import max_of
from jaxjohn._kernels.rows import gram
from jaxjohn._kernels.staging import rarely, shortcut
from jaxjohn._kernels.tracing import while_loop
from jaxjohn._kernels.weightings import Weighting, fold

MOST_REFINEMENTS = 8


class Whitening(NamedTuple):
    """The map `a -> ((a / scale) @ coarse) @ fine`, under which the weighted rows have `Q = I`.

    Both matrices are upper triangular. They are kept apart, because rounding their product would
    cost a thin ellipsoid its accuracy.
    """

    scale: Array  # powers of two
    gram: Array  # of the weighted rows `a / scale`, inactive columns included
    coarse: Array | None  # None in a lean program, which never refines
    fine: Array
    refined: Any  # whether `coarse` is anything but the identity
    valid: Array  # false if the weighted rows are singular to working precision

    def precondition(self, rows: Array) -> Array:
        """Return `(rows / scale) @ coarse`, which is well conditioned however thin the rows are."""
        scaled, coarse = rows * reciprocal(self.scale), self.coarse
        if coarse is None:
            return scaled
        return rare_update(self.refined, lambda x: accurate_matmul(x, coarse), scaled)


class _Refinement(NamedTuple):
    whitening: Whitening
    shift: Array
    steps: Array


def identity_whitening(rows: Rows) -> Whitening:
    """Return the whitening that changes nothing, marked as not valid."""
    identity, no = jnp.eye(rows.shape[1], dtype=rows.dtype), jnp.array(False)
    coarse = shortcut(None, identity)
    return Whitening(jnp.ones(rows.shape[1], rows.dtype), identity, coarse, identity, no, no)


def whiten(rows: Rows, weighting: Weighting, active: Array, accuracy: Array | float) -> Whitening:
    """Find the whitening of the weighted rows, on their `active` columns.

    This is shifted CholeskyQR (Fukaya et al. 2020), repeated until the last factorisation is so
    well conditioned that its relative error is below `accuracy`. Once is enough for most input.
    """
    size, unit = len(active), roundoff(rows)

    def factored(old: Whitening, shift: Array | float) -> Whitening:
        """Factor the Gram matrix in the `old` coarse coordinates, with its diagonal shifted."""

        def add(total: Array, chunk: Array, weights: Array) -> Array:
            return total + gram(old.precondition(chunk), weights)

        matrix = fold(add, jnp.zeros_like(old.fine), rows, weighting)
        regular = regularise(matrix, active, shift)
        fine = inverse_cholesky(regular)
        valid = (shift == 0) & (
            condition_estimate(regular, fine) < size + jnp.maximum(accuracy / unit, 4)
        )
        return old._replace(gram=matrix, fine=fine, valid=valid)

    def refine(state: _Refinement) -> _Refinement:
        """Fold the last factor into `coarse`, or if it failed raise the shift.

        Then factor again.
        """
        first, old = state.steps == 0, state.whitening
        assert old.coarse is not None
        usable = ~first & jnp.isfinite(old.fine[-1, -1])
        coarse = jnp.where(usable, scaled_transform(old), old.coarse)
        shift = jnp.where(first | usable, 0, 16 * state.shift + 4 * size * unit)
        new = factored(old._replace(coarse=coarse, refined=old.refined | usable), shift)
        new = new._replace(gram=jnp.where(first, new.gram, old.gram))
        return _Refinement(new, shift, state.steps + 1)

    def unfinished(state: _Refinement) -> Array:
        return ~state.whitening.valid & (state.steps < MOST_REFINEMENTS)

    def once(blank: Whitening) -> Whitening:
        whitening = factored(blank, 0)
        return whitening._replace(valid=~rarely(~whitening.valid))

    def repeatedly(blank: Whitening) -> Whitening:
        start = _Refinement(blank, jnp.zeros((), rows.dtype), jnp.int32(0))
        return while_loop(unfinished, refine, batched_like(blank.scale, start)).whitening

    scale = _weighted_scale(rows, weighting)
    return shortcut(once, repeatedly)(identity_whitening(rows)._replace(scale=scale))


def _weighted_scale(rows: Rows, weighting: Weighting) -> Array:
    """Return each column's power of two, from its largest entry among the rows that have weight."""

    def raise_peak(largest: Array, chunk: Array, _: Array) -> Array:
        return jnp.maximum(largest, max_of(jnp.abs(chunk), 0))

    return power_of_two(fold(raise_peak, jnp.zeros(rows.shape[1], rows.dtype), rows, weighting))


def unscaled(matrix: Array, scale: Array) -> Array:
    """Turn the Gram `matrix` of `rows / scale` into that of the rows, exactly symmetric."""
    upper = jnp.triu(matrix * scale * scale[:, None])
    return upper + jnp.triu(upper, 1).T


def regularise(matrix: Array, active: Array, shift: Array | float) -> Array:
    """Raise the diagonal of `matrix` by the share `shift`. Put the identity where not `active`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.where(active & active[:, None], matrix * (1 + shift * identity), identity)


def condition_estimate(matrix: Array, whitener: Array) -> Array:
    """Estimate the condition number of `matrix` scaled to a unit diagonal, from its `whitener`.

    The estimate is the trace of that scaled matrix's inverse.
    """
    return (jnp.square(whitener) * diagonal(matrix)[:, None]).sum()


def amplification(whitening: Whitening, whitener: Array) -> Array:
    """Bound the error of a score near 1 from an ordinary product with `whitener`, in roundoffs."""
    return 2 * sensitivity(whitener, jnp.sqrt(diagonal(whitening.gram)))


def whitener_of(rows: Array, weights: Array, active: Array) -> Array:
    """Return the upper triangular whitener of weighted rows that are well conditioned already."""
    return inverse_cholesky(gram(rows, weights) + diagonal_matrix((~active).astype(rows.dtype)))


def apply_whitening(whitening: Whitening, active: Array, rows: Array) -> Array:
    """Map the rows into the whitening's coordinates."""
    return matmul(whitening.precondition(rows), jnp.where(active, whitening.fine, 0))


def scaled_transform(whitening: Whitening) -> Array:
    """Return the whitening as one matrix, which acts on `a / scale`."""
    return whitening.fine if whitening.coarse is None else matmul(whitening.coarse, whitening.fine)


def transform(whitening: Whitening, active: Array) -> Array:
    """Return the whitening as one matrix, which acts on the rows as they are."""
    return jnp.where(active, scaled_transform(whitening) * reciprocal(whitening.scale)[:, None], 0)
