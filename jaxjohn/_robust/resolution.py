"""How finely each column tells values apart.

Printed and discrete values satisfy exact relations that what they measure does not: a printed total
equals the sum of its printed parts in most rows. Those rows have no volume, and would attract the
search. So each value stands for a cell, and no subset counts as thinner than its cells.

Everything is judged on the sample, whose columns have a median of 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjohn._robust.columns import Units
from jaxjohn._robust.order_statistics import smallest_at

_DECIMALS = 10.0 ** -np.arange(-1, 13)
_SINGLE = 2.0 ** -np.arange(21, 27)  # the spacings of float32 around a value of 1
# A row is on a grid if it is within this share of a step, as one in 25 is by chance.
_NEAR = 0.02
_CHECKED = 128  # rows, spread evenly over the sorted column, that are held against each step


class Resolution(NamedTuple):
    """How finely the values of each column are recorded."""

    width: Array  # of a cell, for each column
    rounding: Array  # the deviation that printing adds to a measured column; 0 for a few levels
    on_grid: Array  # whether all columns are on grids


def find_resolution(sample: Array, live: Array, units: Units) -> Resolution:
    """Return the resolution of each column, from its grid and its most frequent value."""
    ordered, n = jnp.sort(jnp.where(live, sample, jnp.inf)), live.sum(dtype=jnp.int32)
    gaps = jnp.diff(ordered, prepend=-jnp.inf)  # to the last value
    firsts = (gaps > units.noise[:, None]) & (ordered < jnp.inf)  # of each run of equal values
    # A pile beyond three times the median size of the distinct values is a code, such as one for
    # "missing". It is no level of the column, so no cell may be as wide as that.
    distinct = firsts & (ordered != 0)
    levels = distinct.sum(1, jnp.int32)
    reach = 3 * smallest_at(jnp.abs(ordered), distinct, levels // 2 + 1)
    step = _grid_step(ordered, jnp.where(firsts, gaps, 0), reach, units)
    # An error that is uniform over one step has the variance `step^2 / 12` (Sheppard, 1898). That
    # holds where the values spread over several steps; their median deviation is 1 to 2 here.
    beside = (live & (jnp.abs(sample) < 1.5 * step[:, None])).sum(1)
    rounding = jnp.where(2 * beside < n, step / 12**0.5, 0)
    width = jnp.maximum(step, _width_of_mode(ordered, firsts, levels, reach, n))
    return Resolution(width, rounding, (step > 0).all())


def _grid_step(ordered: Array, gaps: Array, reach: Array, units: Units) -> Array:
    """Return the spacing of the grid that each sorted column lies on, or 0 if there is none.

    It is the largest step that three quarters of the rows off the median keep to. It may be a power
    of ten, a spacing of float32, or the least gap, which serves for any scale. A row keeps to it if
    it is whole steps from the median, or from the next value below.
    """
    size = jnp.abs(units.middle) / units.scale + 1
    decade = 10 ** jnp.floor(jnp.log10(units.scale)) / units.scale
    binade = jnp.exp2(jnp.floor(jnp.log2(size)))
    least = jnp.where(gaps > 0, gaps, jnp.inf).min(1, keepdims=True)
    dtype = ordered.dtype
    tried = (
        decade[:, None] * _DECIMALS.astype(dtype),
        binade[:, None] * _SINGLE.astype(dtype),
        least,
    )
    steps = jnp.concatenate(tried, 1)

    n, noise = (ordered < jnp.inf).sum(1, jnp.int32, keepdims=True), units.noise[:, None]
    below, upto = ((ordered < x).sum(1, jnp.int32, keepdims=True) for x in (-noise, noise))
    count = below + n - upto
    chosen = lax.iota(jnp.int32, _CHECKED) * count // _CHECKED
    chosen = jnp.where(chosen < below, chosen, chosen + upto - below)
    starts = lax.cummax(jnp.where(gaps > 0, lax.iota(jnp.int32, gaps.shape[1]), 0), 1)
    own_gaps = jnp.take_along_axis(gaps, starts, 1)  # below each row's run of equal values
    both = jnp.take_along_axis(
        jnp.stack([jnp.abs(ordered), own_gaps]), chosen[None], 2, mode="clip"
    )
    lengths = both[:, :, None] / steps[..., None]
    keeps = ((jnp.abs(lengths - jnp.round(lengths)) < _NEAR) & (lengths > 0.5)).any(0)
    valid = (4 * keeps.sum(2) >= 3 * _CHECKED) & (count >= 3) & (steps > units.noise[:, None])
    return jnp.where(valid & (steps <= reach[:, None]), steps, 0).max(1)


def _width_of_mode(ordered: Array, firsts: Array, levels: Array, reach: Array, n: Array) -> Array:
    """Return the width of the cell around each column's most frequent value, such as 0.

    The cell reaches to a third as many other rows, or to a third of them if that is less. A value
    with under a tenth of the rows has none, and nor has one beyond the `reach`. Beside one with
    over two thirds, the others are outliers unless they repeat too. `levels` counts the distinct
    values other than 0.
    """
    places, live = lax.iota(jnp.int32, ordered.shape[1]), ordered < jnp.inf
    runs = jnp.where(live, places + 1 - lax.cummax(jnp.where(firsts, places, 0), 1), 0)
    count, value = _longest(jnp.where(jnp.abs(ordered) <= reach[:, None], runs, 0), ordered)
    distances, others = jnp.abs(ordered - value[:, None]), n - count
    width = smallest_at(distances, live, count + 1 + jnp.minimum(count, others) // 3)
    # A second pile, as in a column of 0 and 1, ends the cell however many stray values there are.
    second, apart = _longest(jnp.where(distances > 0, runs, 0), distances)
    paired = (second >= 3) & (10 * second >= others)
    width = jnp.minimum(jnp.where(paired, jnp.minimum(width, apart), width), jnp.abs(value) + reach)
    blurred = (3 * count <= 2 * n) | (3 * levels <= others) | paired
    return jnp.where((count >= 3) & (10 * count >= n) & (others > 0) & blurred, width, 0)


def _longest(runs: Array, values: Array) -> tuple[Array, Array]:
    """Return the length of each column's longest run of equal values, and that value."""
    return runs.max(1), jnp.take_along_axis(values, runs.argmax(1)[:, None], 1)[:, 0]
