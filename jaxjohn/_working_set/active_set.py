"""Newton's method on the support itself, for rows with few columns.

This is an active-set method. An optimum needs at most d(d+1)/2 rows, so with one slot more than
that there is always room for the worst violator. Each step admits that row with the weight that is
best for it alone. It then takes a damped Newton step for `sum(w) - log det(B' W B)`, which stops
where a weight reaches zero. Both moves lower the objective.

The number of steps is small and varies little. That suits a batch, which waits for its slowest
member.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._core.implicit import NEARLY_SOLVED_GAP, SUPPORT_GAP
from jaxjohn._kernels import linalg, selection
from jaxjohn._kernels.control import batch_cond, batched_like, tree_where
from jaxjohn._kernels.floats import roundoff
from jaxjohn._kernels.linalg import diagonal, diagonal_matrix, small_matmul
from jaxjohn._kernels.platforms import short_loop
from jaxjohn._kernels.reductions import max_and_argmax, total
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import slice_at, while_loop
from jaxjohn._kernels.weightings import Weighting

_STEPS_PER_SLOT = 20
_SPARE_STEPS = 4  # steps that may be spent beyond the target, to reach `SUPPORT_GAP`


class _Support(NamedTuple):
    indices: Array
    columns: Array  # (d, slots)
    weights: Array


class _State(NamedTuple):
    support: _Support
    worst: Array  # the highest score, or NaN if it is not known yet
    violator: Array  # the row with that score
    settled: Array  # whether the last Newton step had next to nothing to do
    steps: Array
    spare: Array  # the steps taken beyond the target


def slots(d: int) -> int:
    """Return how many rows the active set has room for, with d columns."""
    return d * (d + 1) // 2 + 1


def active_set(
    rows: Array, weights: Array | Weighting, active: Array, target: Array
) -> tuple[Weighting, Array]:
    """Find the optimal weights on `rows`, and return them with the number of steps taken.

    It starts from `weights`, or from d greedily chosen rows if those are better or there is no
    weight. A `Weighting` must be an earlier result of full rank, or have no weight at all.
    """
    columns, pivots = _pivot_basis(rows.T, active)
    start = _start(columns, pivots, weights, active)
    least = 8 * roundoff(rows) * math.sqrt(min(rows.shape))  # the least gap that the dtype can show
    sharp = max(0.8 * SUPPORT_GAP, least)
    goal = jnp.where(target <= NEARLY_SOLVED_GAP, jnp.minimum(target, sharp), target)

    def judge(support: _Support, settled: Array, steps: Array, spare: Array) -> _State:
        worst, violator = max_and_argmax(_scores(columns, _inverse(support, active)))
        return _State(support, worst, violator, settled, steps, spare)

    def advance(old: _State) -> _State:
        spare = old.spare + (old.worst - 1 <= target)
        return judge(*_newton(_admit(old, columns), active), old.steps + 1, spare)

    def unfinished(state: _State) -> Array:
        wanted = state.worst - 1 > jnp.where(state.spare < _SPARE_STEPS, goal, target)
        wanted |= (state.steps == 0) & jnp.isnan(state.worst)
        return wanted & (state.steps < _STEPS_PER_SLOT * slots(len(active)))

    no, zero = jnp.array(False), jnp.int32(0)
    if isinstance(weights, Weighting):
        # Under the greedy start `Q = I`, so the scores are the squared lengths. Earlier weights are
        # not scored: the NaN makes their first step a Newton step that admits no row.
        worst, violator = max_and_argmax(total(columns**2))
        first = _State(
            start, jnp.where((weights.weights > 0).any(), jnp.nan, worst), violator, no, zero, zero
        )
    else:
        first = judge(start, no, zero, zero)
    end = while_loop(unfinished, advance, batched_like(columns, first))
    return Weighting(end.support.indices, end.support.weights), end.steps


def _pivot_basis(columns: Array, active: Array) -> tuple[Array, Array]:
    """Write the rows as combinations of d of them, by Gauss-Jordan elimination with pivoting.

    It returns the new coordinates and those d rows. They are well conditioned, and no Gram matrix
    has squared the condition number on the way. The rows are stored as `columns`.
    """
    index = lax.iota(jnp.int32, len(active))

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, pivots = state
        line = take(columns, j)
        _, i = max_and_argmax(jnp.abs(line))
        line = jnp.where(take(active, j), line / take(line, i), 0)
        reduced = columns - slice_at(columns, i, 1) * line
        return jnp.where((index == j)[:, None], line, reduced), jnp.where(index == j, i, pivots)

    return short_loop(len(active), eliminate, (columns, index))


def _start(columns: Array, pivots: Array, weights: Array | Weighting, active: Array) -> _Support:
    """Choose the first active set: the pivot rows, or the given `weights` if there are any."""
    d = len(columns)
    spare = (0, slots(d) - d)
    indices, start = jnp.pad(pivots, spare), jnp.pad(active.astype(columns.dtype), spare)
    greedy = _Support(indices, jnp.eye(d, slots(d), dtype=columns.dtype), start)
    if isinstance(weights, Weighting):
        earlier = _Support(weights.indices, take(columns.T, weights.indices).T, weights.weights)
        return tree_where((weights.weights > 0).any(), earlier, greedy)
    warm = (weights > 0).any()
    return batch_cond(warm, lambda: _warm(columns, weights, active, greedy), lambda: greedy)


def _warm(columns: Array, weights: Array, active: Array, greedy: _Support) -> _Support:
    """Return the heaviest rows of `weights` if they beat the `greedy` start's determinant."""
    d, n = columns.shape
    heavy, spare = selection.largest(weights, min(n, slots(d))), (0, max(slots(d) - n, 0))
    held, heavy = jnp.pad(take(weights, heavy), spare), jnp.pad(heavy, spare)
    held_columns = take(columns.T, heavy).T
    held = jnp.where(total(held_columns**2) > roundoff(columns), held, 0)
    warm = _Support(heavy, held_columns, _normalise(held, active))
    better = diagonal(linalg.inverse_cholesky(_gram(warm, active))).prod() <= 1
    return tree_where(better, warm, greedy)


def _admit(state: _State, columns: Array) -> _Support:
    """Give the worst violator its best weight `1 - 1 / score`, in its own or the lightest slot."""
    old = state.support
    own = old.indices == state.violator
    _, slot = max_and_argmax(jnp.where(own, 1, -old.weights))
    # Every slot can be full only if rows tie. The lightest then gives way, but not before Newton's
    # method has settled on the present rows.
    room = (own | (old.weights == 0) | state.settled) & ~jnp.isnan(state.worst)
    here = (lax.iota(jnp.int32, len(own)) == slot) & room
    return _Support(
        jnp.where(here, state.violator, old.indices),
        jnp.where(here, slice_at(columns, state.violator, 1), old.columns),
        jnp.where(here, own * old.weights + (1 - 1 / state.worst), old.weights),
    )


def _newton(support: _Support, active: Array) -> tuple[_Support, Array]:
    """Take one damped Newton step. Return the new support, and whether the step was tiny.

    With `K = B Q^-1 B'` on the rows that have weight, the move solves `(K * K) dw = diag K - 1`.
    """
    weights, free = support.weights, support.weights > 0
    mapped = small_matmul(_inverse(support, active), support.columns)
    kernel = small_matmul(mapped.T, support.columns)
    excess = jnp.where(free, total(mapped * support.columns) - 1, 0)
    # Where the Hessian is singular, the ridge gives a long step that ends by dropping a row.
    identity = jnp.eye(len(free), dtype=weights.dtype)
    ridged = kernel**2 * (1 + 8 * len(free) * roundoff(weights) * identity)
    hessian = jnp.where(free & free[:, None], ridged, identity)
    move = linalg.solve_definite(hessian, excess[:, None])[:, 0]
    decrement = jnp.sqrt(jnp.abs(total(move * excess)))
    damping = jnp.maximum(1, 0.3 + 1.5 * decrement)  # self-concordance makes this a descent
    fall = jnp.where(free, -move / weights, 0)
    divisor = jnp.maximum(damping, fall.max())
    weights = jnp.where(fall >= divisor, 0, jnp.maximum(weights + move / divisor, 0))
    return support._replace(weights=_normalise(weights, active)), decrement < 1e-2


def _gram(support: _Support, active: Array) -> Array:
    matrix = small_matmul(support.columns * support.weights, support.columns.T)
    return matrix + diagonal_matrix((~active).astype(matrix.dtype))


def _inverse(support: _Support, active: Array) -> Array:
    return linalg.inverse_definite(_gram(support, active))


def _scores(columns: Array, inverse: Array) -> Array:
    return total(small_matmul(inverse, columns) * columns)


def _normalise(weights: Array, active: Array) -> Array:
    return weights * (active.sum(dtype=weights.dtype) / total(weights))
