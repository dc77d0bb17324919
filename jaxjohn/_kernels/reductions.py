"""Reductions of short arrays that compile to one loop.

On CPU, XLA splits each ordinary reduction into two to four kernels, and every kernel adds to the
compile time and to the cost of an inner iteration. It leaves a joint reduction whole.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# From this many entries on, XLA hands a reduction of floats to a library, which is one kernel too.
_LONG = 4096


def joint_reduce(
    *, sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: int | None = None
) -> list[Array]:
    """Return the sum of each of `sums` and the maximum of each of `maxima`, from one loop.

    All arrays have one shape, and booleans are counted. A sum runs in sequence, so it is accurate
    enough for a count or a step size, but not for a certificate.
    """
    sums = [x.astype(jnp.int32) if x.dtype == bool else x for x in sums]
    starts = [x.dtype.type(0) for x in sums] + [_lowest(x.dtype) for x in maxima]
    operations = [lax.add] * len(sums) + [lax.max] * len(maxima)

    operands = [*sums, *maxima]
    axes = tuple(range(operands[0].ndim)) if axis is None else (axis % operands[0].ndim,)
    if len(operands) == 1:
        return [_alone(operands[0], starts[0], operations[0], axes)]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    return lax.reduce(operands, starts, combine, axes)


def _alone(x: Array, start: np.generic, operation: Callable, axes: tuple[int, ...]) -> Array:
    """Reduce one array, in a form that XLA leaves as one kernel.

    That form is a joint reduction of two copies. Each copy's result reads the other's, since XLA
    would otherwise drop one copy and split the rest.
    """
    if _is_long(x):
        return lax.reduce(x, start, operation, axes)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(left[0], right[1]), operation(left[1], right[0])]

    return lax.reduce([x, x], [start, start], combine, axes)[0]


def _is_long(x: Array) -> bool:
    return x.dtype.kind == "f" and (jax.export.is_symbolic_dim(x.size) or x.size >= _LONG)


def _lowest(dtype: np.dtype) -> np.generic:
    return dtype.type(np.iinfo(dtype).min if dtype.kind == "i" else -np.inf)


def max_of(x: Array, axis: int | None = None) -> Array:
    """Return `x.max(axis)` from one kernel, with no derivative."""
    return joint_reduce(maxima=[lax.stop_gradient(x)], axis=axis)[0]


def sum_and_max(x: Array) -> Sequence[Array]:
    """Return `x.sum()` and `x.max()`, with no derivative. The sum may run in sequence."""
    x = lax.stop_gradient(x)
    return (x.sum(), x.max()) if _is_long(x) else joint_reduce(sums=[x], maxima=[x])


def sums_of(*terms: Array) -> list[Array]:
    """Sum each of some arrays of one shape, with no derivative. Short sums run in sequence."""
    terms = lax.stop_gradient(terms)
    return [x.sum() for x in terms] if _is_long(terms[0]) else joint_reduce(sums=terms)


def dot(a: Array, b: Array) -> Array:
    """Return the dot product of two vectors, summed in sequence and with no derivative."""
    return joint_reduce(sums=[a * b])[0]


def length(x: Array) -> Array:
    """Return the Euclidean norm of a vector, with no derivative."""
    return jnp.sqrt(dot(x, x))


def count(mask: Array) -> Array:
    """Return how many entries of `mask` are true."""
    return joint_reduce(sums=[mask])[0]


def any_of(mask: Array) -> Array:
    return count(mask) > 0


def max_and_argmax(values: Array) -> tuple[Array, Array]:
    """Return the largest of `values` that is not NaN, and its index."""

    def better(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (right[0] > left[0]) | ((right[0] == left[0]) & (right[1] < left[1]))
        return lax.select(wins, right[0], left[0]), lax.select(wins, right[1], left[1])

    start = (values.dtype.type(-jnp.inf), np.int32(0))
    return lax.reduce((values, lax.iota(jnp.int32, len(values))), start, better, (0,))


def total(x: Array) -> Array:
    """Sum over the first axis. A short one is unrolled, so that the sum fuses and vectorises."""
    return sum(x[1:], x[0]) if len(x) <= 8 else x.sum(0)
