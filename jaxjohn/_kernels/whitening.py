"""Coordinates in which weighted rows have the identity as their Gram matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.control import update_if
from jaxjohn._kernels.floats import accurate_matmul, column_scale, roundoff
from jaxjohn._kernels.linalg import inverse_cholesky, matmul
from jaxjohn._kernels.rows import gram

_MOST_REFINEMENTS = 8


class Frame(NamedTuple):
    """The map `a -> ((a / scale) @ coarse) @ fine`, both matrices upper triangular.

    They are kept apart because rounding their product costs a thin ellipsoid its accuracy.
    """

    scale: Array
    norms: Array  # the columns' weighted norms, which bound their entries once the gap is small
    coarse: Array
    fine: Array
    refined: Array  # whether `coarse` is anything but the identity
    valid: Array  # false if the weighted rows are singular to working precision


class _Refinement(NamedTuple):
    frame: Frame
    rows: Array
    shift: Array
    count: Array


def identity_frame(rows: Array) -> Frame:
    """The frame that changes nothing and is not yet valid."""
    ones, no = jnp.ones(rows.shape[1], rows.dtype), jnp.array(False)
    return Frame(ones, ones, jnp.diag(ones), jnp.diag(ones), no, no)


def whiten(rows: Array, weights: Array, active: Array, accuracy: Array) -> tuple[Frame, Array]:
    """A frame for `rows' diag(weights) rows` on the `active` columns, and the rows before `fine`.

    This is shifted CholeskyQR (Fukaya et al. 2020), repeated until the last factorisation is so
    well conditioned that its relative error is below `accuracy`. Once is enough for most input.
    """
    size, unit = len(active), roundoff(rows)
    rows = jnp.where((weights > 0)[:, None] & active, rows, 0)
    scale = column_scale(rows)
    scaled = rows / scale
    identity = jnp.eye(size, dtype=rows.dtype)

    def refine(state: _Refinement) -> _Refinement:
        frame = state.frame
        usable = (state.count > 0) & jnp.isfinite(frame.fine).all()

        def advance() -> tuple[Array, Array]:
            coarse = matmul(frame.coarse, frame.fine)
            return coarse, accurate_matmul(scaled, coarse)

        coarse, current = update_if(usable, lambda _: advance(), (frame.coarse, state.rows))
        shift = jnp.where(usable | (state.count == 0), 0, 16 * state.shift + 4 * size * unit)
        matrix = gram(current, weights)
        diagonal = jnp.where(active, jnp.diagonal(matrix), 1)
        fine = inverse_cholesky(jnp.where(identity > 0, diagonal * (1 + shift), matrix))
        inflation = (jnp.square(fine) * diagonal[:, None]).sum() - size
        valid = (shift == 0) & (inflation < jnp.maximum(accuracy / unit, 4))
        norms = jnp.where(state.count == 0, jnp.sqrt(jnp.diagonal(matrix)) * scale, frame.norms)
        frame = Frame(scale, norms, coarse, fine, frame.refined | usable, valid)
        return _Refinement(frame, current, shift, state.count + 1)

    start = _Refinement(identity_frame(rows), scaled, jnp.zeros((), rows.dtype), jnp.int32(0))
    end = lax.while_loop(lambda s: ~s.frame.valid & (s.count < _MOST_REFINEMENTS), refine, start)
    return end.frame, end.rows


def scaled_transform(frame: Frame) -> Array:
    """The frame as one matrix that acts on `a / scale`."""
    return matmul(frame.coarse, frame.fine)


def transform(frame: Frame, active: Array) -> Array:
    """The frame as one matrix that acts on the rows as they are."""
    return jnp.where(active, scaled_transform(frame) / frame.scale[:, None], 0)
