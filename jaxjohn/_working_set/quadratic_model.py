"""Second-order steps for wide rows: gradient steps on a quadratic model of the objective.

With `K = B Q^-1 B'`, a move `s` of the weights changes the scores by about `-(K * K) s`. Once that
Hessian is written out, this product takes a small part of the time that the true scores do. The
Hessian is `D C D`, for the scores `D` and the squared cosines `C` between the whitened rows. The
cosines change slowly, so they are kept for as long as they give good steps.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.chunks import Chunks, fill_chunks
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import while_loop
from jaxjohn._working_set.barzilai_borwein import FIRST_STEP, Iterate, step_size_after

_MOST_STEPS = 30  # on the model; by then its own error is larger than what they leave
_LARGEST_GAP = 10  # beyond this, the cosines change too much in one step
_GOOD_STEP = 0.4  # the model is renewed if it leaves more of the gap, as a gradient step might
_WORTH_FORMING = 4  # below this many times the target, a few gradient steps beat forming the model
# The time of a product goes into reading `C`, so it is stored as 16-bit integers, with this one
# standing for 1. For m rows that moves its eigenvalues by about `sqrt(m / 3) / _ONE`, which is far
# less than so few steps can resolve.
_ONE = 2**16 - 1


class Model(NamedTuple):
    """The symmetric matrix `C`, as one tile for each pair of chunks i <= j, in the order of j."""

    tiles: Array  # (pairs, rows in a chunk, rows in a chunk); in units of 1 / `_ONE`
    # The gap that the last steps on the model should have left. If the true gap is larger, `C` is
    # out of date. It is 0 before `C` is first computed.
    expected: Array


def no_model(count: int, size: int, dtype: jnp.dtype) -> Model:
    """Return an empty model with room for `count` chunks of `size` rows."""
    return Model(jnp.zeros((_pairs(count), size, size), jnp.uint16), jnp.zeros((), dtype))


def descend_on_model(
    model: Model, rows: Chunks, whitener: Array, start: Iterate, gap: Array, target: Array
) -> tuple[Model, Iterate, Array]:
    """Take gradient steps on the model from `start`, whose `whitener` and `gap` are given.

    It returns the model for the next call, the iterate after the steps, and their number. The model
    is first renewed if it is out of date. If it would be of no use at this gap, no step is taken.
    """
    near = (gap < _LARGEST_GAP) & (rows.used <= _chunks(model.tiles))
    outdated = gap > model.expected
    renew = near & outdated & (gap > _WORTH_FORMING * target)
    # This loop runs once or not at all. Unlike a branch, it is sure to update the tiles in place.
    tiles, _ = while_loop(
        lambda state: state[1],
        lambda state: (_cosines(rows, whitener, state[0]), jnp.zeros_like(renew)),
        (model.tiles, renew),
    )
    wanted = renew | (near & ~outdated)
    # The model uses the roots of the scores in place of `D`. A single row's best step,
    # `1 - 1 / score`, is then exact at any score. On the support near the optimum, both choices are
    # 1.
    roots, rank = jnp.sqrt(start.excess + 1), start.weights.sum()
    # The model is off by about the square of the gap, so solving it further would gain nothing.
    tolerance = jnp.maximum(jnp.minimum(gap / 10, 3 * gap**2), target / 2)

    def advance(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        old, _, steps = state
        weights = old.stepped(rank)
        move = weights - old.weights
        excess = old.excess - roots * _times(tiles, rows.used, roots * move)
        # The objective ignores the scale of the weights, so its gradient is orthogonal to them.
        excess -= (weights * excess).sum() / rank
        misfit = jnp.where(weights > 0, jnp.abs(excess), excess)
        step_size, left = step_size_after(move, old.excess - excess, steps, misfit)
        return Iterate(weights, excess, step_size), left, steps + 1

    def unfinished(state: tuple[Iterate, Array, Array]) -> Array:
        return wanted & (state[1] > tolerance) & (state[2] < _MOST_STEPS)

    first = start._replace(step_size=jnp.full_like(gap, FIRST_STEP))
    end, left, steps = while_loop(unfinished, advance, (first, gap, jnp.int32(0)))
    expected = jnp.where(wanted, jnp.maximum(_GOOD_STEP * gap, 2 * left), model.expected)
    return (
        Model(tiles, expected),
        end._replace(step_size=jnp.where(wanted, 0, start.step_size)),
        steps,
    )


def _cosines(rows: Chunks, whitener: Array, tiles: Array) -> Array:
    """Compute the squared cosines anew for the chunks in use, and write them into `tiles`."""
    count, (_, d, size) = _chunks(tiles), rows.columns.shape

    def directions(chunk: Array) -> Array:
        white = matmul(whitener.T, chunk)
        squares = jnp.square(white).sum(0)
        return jnp.where(squares > 0, white * lax.rsqrt(squares), 0).astype(jnp.float32)

    empty = jnp.zeros((count, d, size), jnp.float32)
    units = fill_chunks(directions, (rows.columns[:count],), empty, rows.used, size * d * d)

    def tile(i: Array, j: Array) -> Array:
        squares = jnp.square(matmul(take(units, i).T, take(units, j)))
        return jnp.minimum(squares * _ONE + 0.5, _ONE).astype(tiles.dtype)

    return fill_chunks(tile, _places(tiles), tiles, _pairs(rows.used), size * size * d)


def _times(tiles: Array, used: Array, x: Array) -> Array:
    """Return `C x` for the first `used` chunks.

    A tile off the diagonal serves for its transpose too.
    """
    count, size = _chunks(tiles), x.shape[1]
    (first, second), single = _places(tiles), x[:count].astype(jnp.float32) / _ONE

    def both_ways(tile: Array, i: Array, j: Array) -> Array:
        tile = tile.astype(jnp.float32)
        return jnp.stack([matmul(tile, take(single, j)), matmul(take(single, i), tile)])

    empty = jnp.zeros((len(tiles), 2, size), jnp.float32)
    parts = fill_chunks(both_ways, (tiles, first, second), empty, _pairs(used), size * size, 2)
    owners = jnp.stack([first, jnp.where(first == second, -1, second)], 1).reshape(-1)
    adding = (lax.iota(jnp.int32, count)[:, None] == owners).astype(jnp.float32)
    product = matmul(adding, parts.reshape(-1, size))
    return jnp.pad(product.astype(x.dtype), ((0, len(x) - count), (0, 0)))


def _places(tiles: Array) -> tuple[Array, Array]:
    """Return the chunks i and j of each tile.

    The tile of i <= j has the number `j (j + 1) / 2 + i`.
    """
    number = lax.iota(jnp.int32, len(tiles))
    second = (jnp.sqrt(2 * number.astype(jnp.float32) + 1) - 0.5).astype(jnp.int32)
    return number - _pairs(second), second


def _pairs(count: Any) -> Any:
    """Return how many tiles `count` chunks have."""
    return count * (count + 1) // 2


def _chunks(tiles: Array) -> int:
    """Return how many chunks the `tiles` cover."""
    return math.isqrt(2 * len(tiles))
