"""Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983).

Each step minimises the residual over the last few directions, so a system with no solution cannot
make it diverge. The preconditioner may be rounded or indefinite. For a symmetric matrix with no
preconditioner, remembering one direction is as good as remembering all.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import dot, length
from jaxjohn._kernels.tracing import while_loop


class _State(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array  # the matrix times each direction; they are kept orthonormal
    steps: Array


def conjugate_residuals(
    multiply: Callable[[Array], Array],
    right: Array,
    tolerance: Array,
    steps: int,
    precondition: Callable[[Array], Array] | None = None,
    flat: float = 0,
) -> tuple[Array, Array]:
    """Solve `multiply(x) = right` in at most `steps` steps. Return `x` and its residual.

    It stops when the residual's norm is at most `tolerance`. It also stops if the matrix shrinks
    the residual by the factor `flat`, since the residual then lies outside the matrix's range. The
    same holds if only that share of its image is new, as when rounding has hidden the first sign.
    """
    memory = steps if precondition else 1

    def advance(old: _State) -> _State:
        direction = precondition(old.residual) if precondition else old.residual
        image = multiply(direction)
        direction_size, image_size = length(direction), length(image)
        overlaps = matmul(old.images, image) if precondition else dot(old.images[0], image)[None]
        image -= matmul(overlaps, old.images)
        direction -= matmul(overlaps, old.directions)
        size = length(image)  # of the part that earlier images do not span
        shrunk = (image_size <= flat * direction_size) | (size <= flat * image_size)
        stuck = shrunk if flat else False
        size = jnp.where(stuck, jnp.inf, size)
        image, direction = image / size, direction / size
        step, place = dot(image, old.residual), old.steps if precondition else 0
        return _State(
            old.x + step * direction,
            old.residual - step * image,
            lax.dynamic_update_index_in_dim(old.directions, direction, place, 0),
            lax.dynamic_update_index_in_dim(old.images, image, place, 0),
            jnp.where(stuck, steps, old.steps + 1),
        )

    def unfinished(state: _State) -> Array:
        return (length(state.residual) > tolerance) & (state.steps < steps)

    empty = jnp.zeros((memory, len(right)), right.dtype)
    return while_loop(unfinished, advance, _State(empty[0], right, empty, empty, jnp.int32(0)))[:2]
