"""Equal values, which make a subset look more concentrated than the data is.

Two kinds are kept from trapping the search: a column of a few levels, and one repeated row. Any
other kind is found from its effect on the flags, and named. Each is judged on the sample, whose
columns have a median of 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels import selection
from jaxjohn._robust.order import median

NO_TIE, EQUAL_ROWS = -1, -2  # in place of a column's index


class Ties(NamedTuple):
    steps: Array  # in each column, from the median to the next value
    has_levels: Array  # of each column
    copies: Array  # of each row, with itself
    on_grid: Array  # whether the values are whole steps apart, as counts and rounded values are


def find_ties(sample: Array, live: Array) -> Ties:
    """A column has levels if a fifth is at the median, and a tenth of the rest one step off."""
    sizes, n = jnp.abs(sample), live.sum()
    off = live & (sizes > 0)
    steps = jnp.where(off, sizes, jnp.inf).min(1)
    multiples = sizes / steps[:, None]
    whole = live & (jnp.abs(multiples - jnp.round(multiples)) < 0.01)
    others, beside, regular = jnp.stack([off, off & (multiples < 1.01), whole]).sum(2)
    has_levels = (5 * others <= 4 * n) & (10 * beside >= others) & (beside > 2)

    bits = lax.bitcast_convert_type(sample.astype(jnp.float32), jnp.uint32)
    odd = lax.bitcast_convert_type(selection.noise(len(sample), jnp.uint32(0)), jnp.uint32) * 2 + 1
    hashes = ((bits ^ bits >> 15) * odd[:, None]).sum(0, jnp.uint32)
    copies = jnp.where(live, (live & (hashes == hashes[:, None])).sum(1, jnp.int32), 0)
    on_grid = (has_levels | (2 * regular > n)).all()
    return Ties(steps, has_levels, copies, on_grid)


def repeated_row(sample: Array, copies: Array, share: Array | float) -> Array:
    """The row that stands out by its copies, or NaN.

    They are at least 4, a twentieth of the rows, and 8 times the spare copies of any other row. If
    they make up the subset's whole `share`, they are the most concentrated points by right.
    """
    n, most, row = (copies > 0).sum(), copies.max(), sample[:, copies.argmax()]
    second = jnp.where((sample == row[:, None]).all(0), 0, copies).max()
    stands_out = (most >= 4) & (20 * most >= n) & (most >= 8 * (second - 1))
    can_go = (most < share * n) & (n - most > len(sample) + 1)
    return jnp.where(stands_out & can_go, row, jnp.nan)


def deciding_tie(sample: Array, ties: Ties, searched: Array, near: Array, flagged: Array) -> Array:
    """The column whose one value decides the flags, or `EQUAL_ROWS`, or `NO_TIE`.

    In such a column, two thirds of the usual rows have the value. Four fifths of the rows without
    it are flagged, and they are a twentieth of all. Equal rows are to blame if a tenth are flagged
    though `near`, and the usual ones are 3 or more copies of a small table, but not on a grid.
    """
    usual, flagged = searched & ~flagged, searched & flagged
    m, n = usual.sum(), jnp.maximum(searched.sum(), 1)
    differs = sample != median(sample, usual)[:, None]
    caught, spared = (differs & jnp.stack([flagged, usual])[:, None]).sum(2)
    decides = (3 * spared <= m) & (caught >= 4 * spared) & (20 * caught >= n)
    decides &= jnp.minimum(caught, m - spared) >= 3

    copies = jnp.where(usual, ties.copies, 0).sum() / jnp.maximum(m, 1)
    repeats = (
        (copies >= 3) & (m <= 15 * (len(sample) + 1) * copies) & (10 * (flagged & near).sum() >= n)
    )
    rows = jnp.where(repeats & ~ties.on_grid, EQUAL_ROWS, NO_TIE)
    return jnp.where(decides.any(), decides.argmax(), rows).astype(jnp.int32)
