"""A tabu search: make the best swap of a run for any candidate, even if that is for the worse.

A candidate that has just left may not return for a few moves, so the walk leaves a local optimum.
With the inverse information `V`, the criterion's `L`, and for the run `x` and the candidate `f`

    v = f'V f,   u = x'V x,   g = x'V f,        and p, q, h the same with `V L V`,

a swap multiplies the determinant by `r = (1 + v)(1 - u) + g^2`, and lowers `tr(L V)` by
`((1 - u) p + 2 g h - (1 + v) q) / r` (Fedorov, 1972). It changes `V` by a matrix of rank two.

The walk only proposes designs, which are then judged afresh. So float32 is enough for it.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._designs.starts import evaluate_runs
from jaxjohn._kernels import selection
from jaxjohn._kernels.linalg import matmul
from jaxjohn._kernels.reductions import max_and_argmax
from jaxjohn._kernels.rows import scatter_add, take
from jaxjohn._kernels.tracing import slice_at, while_loop
from jaxjohn._newton.criteria import Experiment

# A slot is a run that the walk may move. With more runs than slots, those are a sample, with at
# most `_COPIES` of each candidate's runs.
MOST_SLOTS, _COPIES = 64, 3
_SHORTEST_BAN, _LONGEST_BAN = 5, 20
_FEW_PAIRS = 2**13
_LEAST_RATIO = 1e-2  # a swap that shrinks the determinant further would spoil the updates


class _Forms(NamedTuple):
    """The quadratic forms of `V` or of `V L V` that the gain of a swap needs.

    `own` is `v` or `p` for every candidate, and `cross` is `g` or `h` for every slot and candidate.
    """

    own: Array
    cross: Array


class _Walk(NamedTuple):
    slots: Array  # the candidate of each run that may move
    room: Array  # for each candidate, how many more runs it may take
    banned: Array  # for each candidate, the first move at which it may return
    inverse: Array
    forms: tuple[_Forms, ...]
    value: Array  # `tr(L V)`, or the log determinant of `V`
    best: Array
    best_slots: Array
    moves: Array
    last_gain: Array  # the move that found the best


def tabu_search(
    experiment: Experiment, counts: Array, allowed: Array, runs: int, moves: int, seed: Array
) -> Array:
    """Walk from `counts` for up to `moves` swaps, and return the best counts on the way.

    The walk ends early once half that many moves in a row have found nothing better.
    """
    whitener = evaluate_runs(experiment, counts, runs, 1e-5)[0]
    rows = (experiment.blocks[:, 0] / runs**0.5).astype(jnp.float32)
    columns = matmul(whitener.T.astype(jnp.float32), rows.T)
    slots, movable = _slots(counts, runs, seed)
    identity = jnp.eye(len(whitener), dtype=jnp.float32)
    forms, cost = [_forms(columns, slots)], None
    if experiment.criterion.targets is not None:
        cost_root = matmul(whitener.T, experiment.criterion.cost_root(whitener))
        cost_root = (cost_root / jnp.linalg.norm(cost_root)).astype(jnp.float32)
        forms, cost = (
            [*forms, _forms(matmul(cost_root.T, columns), slots)],
            matmul(cost_root, cost_root.T),
        )
    bans = _SHORTEST_BAN + (_LONGEST_BAN - _SHORTEST_BAN) * selection.noise(moves, seed + 1)
    noise = 2e-5 * min(1, len(whitener) / runs)

    def advance(old: _Walk) -> _Walk:
        slot, candidate, gain = _best_swap(old, movable)
        leaving, possible = take(old.slots, slot), gain > -jnp.inf
        slots = old.slots.at[slot].set(candidate)
        value = old.value - (gain if cost is not None else jnp.log1p(gain))
        better = possible & (value < old.best - noise)
        return _Walk(
            slots,
            old.room.at[leaving].add(1).at[candidate].add(-1),
            old.banned.at[leaving].set(old.moves + take(bans, old.moves).astype(jnp.int32)),
            *_swapped(old, cost, columns, slot, slots),
            value,
            jnp.where(better, value, old.best),
            jnp.where(better, slots, old.best_slots),
            jnp.where(possible, old.moves + 1, moves),
            jnp.where(better, old.moves, old.last_gain),
        )

    def unfinished(state: _Walk) -> Array:
        return (state.moves < moves) & (state.moves - state.last_gain <= moves // 2)

    one, zero = jnp.float32(1), jnp.int32(0)
    room = allowed - counts
    first = _Walk(slots, room, 0 * counts, identity, tuple(forms), one, one, slots, zero, zero)
    end = while_loop(unfinished, advance, first)
    moved = movable.astype(jnp.int32)
    return counts + scatter_add(len(counts), jnp.r_[end.best_slots, slots], jnp.r_[moved, -moved])


def _forms(columns: Array, slots: Array) -> _Forms:
    squares = jnp.einsum("ij,ij->j", columns, columns, precision="highest")
    return _Forms(squares, matmul(columns[:, slots].T, columns))


def _slots(counts: Array, runs: int, seed: Array) -> tuple[Array, Array]:
    """Choose the runs that may move. Return their candidates, and a mask of the slots in use."""
    size = min(runs, MOST_SLOTS)
    ends = jnp.cumsum(counts if runs == size else jnp.minimum(counts, _COPIES))
    index, spare = lax.iota(jnp.int32, size), jnp.maximum(ends[-1] - size, 0)
    skipped = (index + selection.noise(size, seed)) / size * spare.astype(jnp.float32)
    places = index + jnp.minimum(skipped.astype(jnp.int32), spare)
    slots = jnp.searchsorted(ends, places, side="right", method="compare_all").astype(jnp.int32)
    return jnp.minimum(slots, len(counts) - 1), places < ends[-1]


def _best_swap(walk: _Walk, movable: Array) -> tuple[Array, Array, Array]:
    """Return the slot, the candidate and the gain of the best swap that is allowed.

    The gain is `r - 1` for the determinant, and otherwise the fall of `tr(L V)`.
    """
    theirs, crosses = map(list, zip(*walk.forms, strict=True))
    ours = [take(own, walk.slots) for own in theirs]
    ours[0] = jnp.where(movable, ours[0], jnp.nan)
    if crosses[0].size <= _FEW_PAIRS:
        most = _gains([x[:, None] for x in ours], theirs, crosses).max(0)
    else:  # slower to compile, but one loop over the candidates, which vectorises
        slots = (
            ([x[i] for x in ours], theirs, [x[i] for x in crosses]) for i in range(len(movable))
        )
        most = functools.reduce(jnp.maximum, itertools.starmap(_gains, slots))
    open_ = (walk.room > 0) & (walk.banned <= walk.moves)
    gain, candidate = (x.max() for x in selection.top(jnp.where(open_, most, -jnp.inf), 1))
    own, cross = (
        [take(x, candidate) for x in theirs],
        [slice_at(x, candidate, 1)[:, 0] for x in crosses],
    )
    return max_and_argmax(_gains(ours, own, cross))[1], candidate, gain


def _gains(ours: list[Array], theirs: list[Array], crosses: list[Array]) -> Array:
    """Compute the gains of swaps, by the formulas at the top of this file.

    Swapping a run for the same regressors would keep the walk in place, so it gets minus infinity.
    """
    (u, *q), (v, *p), (g, *h) = ours, theirs, crosses
    growth = v - u - u * v + g * g
    valid = (growth > _LEAST_RATIO - 1) & (u + v - 2 * jnp.abs(g) > 1e-4 * u)
    gain = ((1 - u) * p[0] + 2 * g * h[0] - (1 + v) * q[0]) / (1 + growth) if p else growth
    return jnp.where(valid, gain, -jnp.inf)


def _swapped(
    old: _Walk, cost: Array | None, columns: Array, slot: Array, slots: Array
) -> tuple[Array, tuple[_Forms, ...]]:
    """Update `V` and the quadratic forms after the run in `slot` has been swapped.

    By Sherman and Morrison's formula, taken twice, `V` gains `Z' C Z` for a diagonal `C`. Then `V L
    V` gains `Z' C Y + Y' C Z`, for `Y = Z L V + Z L Z' C Z / 2`.
    """
    f, x = (slice_at(columns, take(chosen, slot), 1)[:, 0] for chosen in (slots, old.slots))
    first = matmul(old.inverse, f)
    added = -1 / (1 + matmul(f, first))
    second = matmul(old.inverse, x) + added * matmul(first, x) * first
    Z, C = jnp.stack([first, second]), jnp.stack([added, 1 / (1 - matmul(x, second))])[:, None]
    inverse = old.inverse + matmul(Z.T, C * Z)
    here = lax.iota(jnp.int32, len(slots)) == slot

    def updated(forms: _Forms, entering: Array, left: Array, right: Array) -> _Forms:
        """Update `forms` for a matrix that gains `left' right`.

        `entering` holds the new run's products with all candidates, under the old matrix.
        """
        cross = jnp.where(here[:, None], entering, forms.cross)
        cross += sum(a[:, None] * b for a, b in zip(left[:, slots], right, strict=True))
        return _Forms(forms.own + sum(left * right), cross)

    if cost is None:
        z = matmul(Z, columns)
        return inverse, (updated(old.forms[0], z[0], C * z, z),)
    weighed = matmul(Z, cost)
    pulled = matmul(weighed, old.inverse)
    Y = pulled + matmul(matmul(weighed, Z.T), C * Z) / 2
    z, y, entering = jnp.split(matmul(jnp.concatenate([Z, Y, pulled[:1]]), columns), [2, 4])
    both = jnp.concatenate([C * z, C * y]), jnp.concatenate([y, z])
    return inverse, (updated(old.forms[0], z[0], C * z, z), updated(old.forms[1], entering, *both))
