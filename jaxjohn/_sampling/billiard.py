"""The billiard walk (Gryazina and Polyak, 2014), for a batch of chains in lockstep.

A step draws a Gaussian velocity `v` and a time, and moves for that long, reflecting off the walls.
That flow is reversible and keeps volume, so it leaves the uniform law as it is. A step that takes
too many bounces, or that rounding carries outside, is refused, and so would its reverse be.

A flight is known by the rates `r = A v`, and by the slacks `e` at which it would end if it met no
more walls. It crosses a wall with `e < 0` when the time `t = -e / r` is left, so the wall `j` with
the greatest `t` comes first. That turns `v` into `v - 2 r_j a_j`, and moves the end by
`-2 r_j t a_j`. With the products `A a_j` at hand, a bounce costs only the number of walls.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.linalg import matmul, small_matmul
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.tracing import fori_loop, while_loop

# `A A'` is kept if it has at most this many rows (32 MB), or this many for each dimension.
_MOST_PAIRED, _PAIRED_PER_DIMENSION = 2048, 8
_FOLDS = 8  # see `_greatest`


class Polytope(NamedTuple):
    """The polytope `A u <= b`, whose rows have length 1 or 0, and the map to the variables."""

    A: Array
    b: Array
    columns: Array  # `A'`, since products with a transpose are slower
    products: Array | None  # `A A'`
    transform: Array


class Pace(NamedTuple):
    """The length of a step of the walk, and the number of steps between two draws."""

    time: Any  # of a step, on average
    thinning: Any  # the number of steps


class _Flight(NamedTuple):
    """The state of all chains during one step, between two reflections."""

    lines: Array  # `e` and `r`, each (chains, walls); as one array they take one kernel
    pushes: Array  # how far each wall has moved the end, against its normal
    left: Array  # the time that was left at each chain's last wall, or 0 if it met no more
    bounces: Array


def prepare_polytope(polar: Array, transform: Array) -> Polytope:
    """Return the arrays that the walk needs, for the polytope `polar @ u <= 1`."""
    polar = jnp.pad(polar, ((0, -len(polar) % _FOLDS), (0, 0)))
    lengths = jnp.linalg.norm(polar, axis=1)
    b = 1 / jnp.where(lengths > 0, lengths, 1)
    A, (walls, d) = polar * b[:, None], polar.shape
    paired = walls <= max(_MOST_PAIRED, _PAIRED_PER_DIMENSION * d)
    return Polytope(A, b, A.T, matmul(A, A.T) if paired else None, transform)


def walk(
    polytope: Polytope, u: Array, key: Array, pace: Pace, first: Any, count: Any, room: int
) -> tuple[Array, Array]:
    """Advance the chains from `u`. Return where they end, and their draws times the transform.

    The draws have the shape (chains, room, variables), but only `count` are made. They are numbered
    from `first`, and their randomness depends on nothing but the key and that number, so a run can
    be cut into pieces anywhere.
    """

    def draw(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own = jax.random.fold_in(key, first + i)

        def step(k: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            return _step(polytope, *place, jax.random.fold_in(own, k), pace.time)

        u, slacks = fori_loop(jnp.int32(0), pace.thinning, step, state[:2])
        return u, slacks, lax.dynamic_update_index_in_dim(state[2], u, i, 1)

    start = (
        u,
        polytope.b - matmul(u, polytope.columns),
        jnp.zeros((len(u), room, u.shape[1]), u.dtype),
    )
    u, _, draws = fori_loop(jnp.int32(0), count, draw, start)
    return u, matmul(draws, polytope.transform.T)


def _step(
    polytope: Polytope, u: Array, slacks: Array, key: Array, time: Array
) -> tuple[Array, Array]:
    """Make one billiard step with every chain, and return the new points and their slacks.

    The chains share one duration, so that few wait for others. It is random, to rule out periods.
    """
    chains, d = u.shape
    noise = jax.random.normal(key, (chains * d + 1,), u.dtype)
    velocity, time = noise[1:].reshape(u.shape), time * (1 + jnp.tanh(noise[0]) / 2)

    def flying(flight: _Flight) -> Array:
        return (flight.left.max() > 0) & (flight.bounces < _most_bounces(d))

    rates = matmul(velocity, polytope.columns)
    lines = jnp.stack([slacks - time * rates, rates])
    start = _Flight(lines, jnp.zeros_like(slacks), jnp.full(chains, time), jnp.int32(0))
    end = while_loop(flying, lambda flight: _bounce(polytope, flight), start)
    moved = u + time * velocity - matmul(end.pushes, polytope.A)
    new = polytope.b - matmul(moved, polytope.columns)
    accepted = ((end.left == 0) & (new > 0).all(1))[:, None]
    return jnp.where(accepted, moved, u), jnp.where(accepted, new, slacks)


def _most_bounces(d: int) -> int:
    """Return the reflections after which a step is refused. An ordinary one takes d to 2d."""
    return 1000 + 100 * d


def _bounce(polytope: Polytope, old: _Flight) -> _Flight:
    """Reflect each chain off its next wall, if it has one."""
    ends, rates = old.lines
    left, wall = _greatest(jnp.where((ends < 0) & (rates > 0), -ends / rates, 0))
    places = lax.iota(jnp.int32, len(wall)), wall
    turn = jnp.where(left > 0, 2 * old.lines.at[1, *places].get(mode="promise_in_bounds"), 0)
    if polytope.products is None:
        products = small_matmul(take(polytope.A, wall), polytope.columns)
    else:
        products = take(polytope.products, wall)
    lines = old.lines + jnp.stack([turn * left, -turn])[..., None] * products
    pushes = old.pushes.at[places].add(turn * left, mode="promise_in_bounds", unique_indices=True)
    return _Flight(lines, pushes, left, old.bounces + 1)


def _greatest(times: Array) -> tuple[Array, Array]:
    """Return the maximum of each row of the non-negative `times`, and its index.

    In float64 the place rides in a time's last bits, so that one pass finds both. Such floats are
    ordered as their bits are, and integers compare faster. float32 has no digits to spare. Slices
    are first folded together, which XLA vectorises better than a reduction.
    """

    def peak(x: Array) -> Array:
        return functools.reduce(jnp.maximum, jnp.split(x, _FOLDS, axis=1)).max(1)

    walls = times.shape[1]
    if times.dtype == jnp.float32:
        top = peak(times)
        return top, peak(jnp.where(times == top[:, None], lax.iota(jnp.int32, walls), 0))
    last = (1 << walls.bit_length()) - 1
    top = peak(lax.bitcast_convert_type(times, jnp.int64) & ~last | lax.iota(jnp.int64, walls))
    return lax.bitcast_convert_type(top & ~last, times.dtype), (top & last).astype(jnp.int32)
