"""Whether equal values decide the flags, in spite of the cells of `resolution.py`.

They do if they flag a twentieth of the rows, which is twice the usual share of false alarms. All is
judged on the sample.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxjohn._kernels.linalg import diagonal, diagonal_matrix
from jaxjohn._kernels.rows import take
from jaxjohn._robust import scatter, subsets
from jaxjohn._robust.classify import Classification
from jaxjohn._robust.moments import Moments
from jaxjohn._robust.order_statistics import median

# In place of a column's index: no tie, copies of rows, and ties in several columns at once.
NO_TIE, EQUAL_ROWS, RELATION = -1, -2, -3


def deciding_tie(
    found: Classification, moments: Moments, squares: Array, cutoff: Array, trimming: Array
) -> Array:
    """Return the column whose one value decides the flags, or one of the three codes above.

    A row is flagged if its squared distance, among `squares`, is above the `cutoff`. It was left
    out of the fit if its squared distance among cells is above `trimming`.
    """
    squares, within, among_cells = (
        take(lax.stop_gradient(x), found.picked)
        for x in (squares, moments.squares, found.kept.squares)
    )
    points, searched, _ = found.sample
    flagged, usual = searched & (squares > cutoff), searched & ~(squares > cutoff)
    m, n = usual.sum(), jnp.maximum(searched.sum(), 1)
    enough = jnp.maximum(n / 20, 3)

    # Two thirds of the usual rows share a value, and four fifths of the others are flagged.
    off, far_off = _heights(found, usual, moments.rank, flagged.sum() >= 2 * enough) > trimming
    differs = jnp.vstack([points != median(points, usual)[:, None], off])
    caught, spared = (differs & jnp.stack([flagged, usual])[:, None]).sum(2)
    decides = (3 * spared <= m) & (caught >= 4 * spared) & (caught >= enough) & (m - spared >= 3)
    # Or the fit has shrunk onto a plane, and holds only the nearest of the rows that leave it.
    held = (far_off & usual).sum()
    shrunk = (held >= enough) & ((far_off & flagged).sum() >= 2 * held)
    # Or rows are flagged only for leaving a flat fit, or for levels that are near as cells.
    by_ties = (within <= cutoff) | ((among_cells <= trimming) & (2 * among_cells < squares))
    relation = decides[-1] | shrunk | ((flagged & by_ties).sum() >= enough)
    # Or the usual rows are 3 or more copies of a small table, and a tenth are flagged though near.
    copies = jnp.where(usual, found.copies, 0).sum() / jnp.maximum(m, 1)
    small = m <= 15 * (len(points) + 1) * copies
    repeats = (copies >= 3) & small & (10 * (flagged & found.near).sum() >= n)

    code = jnp.where(repeats, EQUAL_ROWS, jnp.where(relation, RELATION, NO_TIE))
    return jnp.where(decides[:-1].any(), decides.argmax(), code).astype(jnp.int32)


def _heights(found: Classification, usual: Array, rank: Array, needed: Array) -> Array:
    """Return the rows' squared distances from a plane that holds two thirds of the `usual` rows.

    The plane has a dimension below `rank`. Concentration steps that ignore the cells fall into such
    a plane if there is one, and otherwise the distances are 0. The first row of the result is in
    units of the rounding error, and the second in cells.
    """
    noise, m = found.units.noise, usual.sum(dtype=jnp.int32)
    data, count = scatter.Data(found.sample.points, usual, diagonal_matrix(noise)), (2 * m + 2) // 3
    needed &= count > 2 * rank  # few points can lie in a plane by chance
    tight = subsets.concentrate(data, found.kept.scatter, count, needed).scatter
    solid = scatter.solid_axes(tight, noise)
    cells = jnp.linalg.norm(tight.whitener * diagonal(found.sample.floor), axis=1, keepdims=True)
    planes = tight, tight._replace(whitener=tight.whitener / jnp.maximum(cells, 1))
    heights = jnp.stack([scatter.squared_heights(data, plane, solid) for plane in planes])
    return jnp.where(needed & (solid.sum() < rank), heights, 0)
