"""Recognise rows that are the edges of a network, whose scores need no normal equations.

An edge is a row `sqrt(c) (e_i - e_j)` with the conductance `c`, in any units of the columns. A row
with one entry is an edge to the ground, which becomes one more node. The score of an edge is `c`
times the effective resistance between its ends, and `resistances.py` finds that for any weights.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxjohn._sparse import resistances
from jaxjohn._sparse.cholesky import FIXED_ROUNDINGS, ROUNDOFF, Inverse
from jaxjohn._sparse.fronts import Fronts
from jaxjohn._sparse.products import Products, locate

# The strongest row of each component is scaled to `UNIT`, whose square leaves room for sums. With
# the weakest at this share of it, `c / sqrt(degree)` is still within float64's range.
UNIT, WEAKEST = 2.0**450, 1e-200
_ROUNDINGS = 4  # by which the two entries of a row may differ, once each is in its column's unit


@dataclasses.dataclass(frozen=True)
class Network:
    """Edges that are sorted by their front. It has the methods of `Products` that a solve uses."""

    fronts: Fronts
    entries: np.ndarray  # where the buffer keeps each edge's pair of nodes
    conductances: np.ndarray
    kept: np.ndarray  # all nodes but the last of each component
    error: float  # relative, of a resistance or a current

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def cost(self) -> float:
        """The estimated nanoseconds for one pass over the edges."""
        return 13.0 * len(self)

    def take(self, index: np.ndarray) -> "Network":
        if len(index) == len(self):
            return self
        parts = {"entries": self.entries[index], "conductances": self.conductances[index]}
        return dataclasses.replace(self, **parts)

    def forms(self, buffer: np.ndarray) -> np.ndarray:
        return self.conductances * buffer[self.entries]

    def factor(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Eliminate the weighted network. Return the buffer of fronts and the nodes' degrees."""
        buffer = np.bincount(self.entries, weights * self.conductances, self.fronts.size)
        return buffer, resistances.eliminate(self.fronts, buffer)

    def inverse(self, weights: np.ndarray, side: int) -> Inverse | None:
        """Return the effective resistances, or None if the weights split a component."""
        buffer, degrees = self.factor(weights)
        if not (degrees[self.kept] > 0).all():
            return None
        resistances.invert(self.fronts, buffer)
        buffer *= 1 + side * self.error
        return Inverse(buffer, 2 * np.log(np.sqrt(degrees[self.kept]) / UNIT).sum())


class Recognised(NamedTuple):
    network: Network
    products: Products  # the same edges, for the normal equations
    order: np.ndarray  # of the rows
    change: csr_array  # takes a row to its currents at the nodes, over `UNIT`


def as_network(A: csr_array) -> Recognised | None:
    """Return `A` as a network if all its rows are edges, or else None.

    `A` must have no empty row or column.
    """
    from scipy.sparse.csgraph import connected_components  # which is slow to import

    (n, d), lengths = A.shape, np.diff(A.indptr)
    if lengths.max() > 2:
        return None
    ends, pairs = np.array([A.indptr[:-1], A.indptr[1:] - 1]), lengths == 2
    nodes, values = A.indices[ends], A.data[ends]
    links = csr_array((np.ones(n), tuple(nodes)), (d, d))
    count, component = connected_components(links, directed=False)
    units, depth = _units(nodes[:, pairs], values[:, pairs], component)
    scaled, peaks = values * units[nodes], np.zeros(count)
    np.maximum.at(peaks, component[nodes[0]], abs(scaled[0]))
    roots = abs(scaled[0]) / peaks[component[nodes[0]]]
    opposite = abs(scaled.sum(0)) <= _unit_error(depth) * abs(scaled[0])
    if not (opposite[pairs].all() and (roots >= WEAKEST).all()):
        return None

    change = scipy.sparse.diags_array(units / peaks[component], format="csr")
    if not pairs.all():  # the ground joins these components, and takes the current that is left
        grounded = np.isin(component, component[nodes[0, ~pairs]])
        change = scipy.sparse.hstack([change, -(change @ grounded)[:, None]], "csr")
        component, nodes[1, ~pairs] = np.r_[np.where(grounded, count, component), count], d
    edges = np.c_[roots, -roots].ravel(), nodes.T.ravel(), np.arange(0, 2 * n + 1, 2)
    located, order = locate(csr_array(edges, (n, len(component))))
    fronts, (early, late) = located.fronts, located.rows.indices.reshape(n, 2).T
    last = np.full(count + 1, -1)
    np.maximum.at(last, component, fronts.number)
    # Each pivot on the way to the root adds the roundings of sums over its front.
    roundings = sum(x.p * (x.columns.shape[1] + FIXED_ROUNDINGS) for x in fronts.stacks)
    error = ROUNDOFF * roundings + _unit_error(2 * d)
    entries, kept = fronts.line[late] + fronts.place[early], ~np.isin(np.arange(fronts.d), last)
    network = Network(fronts, entries, np.square(UNIT * roots[order]), kept, error)
    return Recognised(network, located, order, change)


def _unit_error(depth: int) -> float:
    """Return the relative error of two units, each a product of up to `depth` rounded ratios."""
    return _ROUNDINGS * ROUNDOFF * (1 + 2 * depth**0.5)


def _units(nodes: np.ndarray, values: np.ndarray, component: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a unit for each column that makes the two entries of a forest's edges opposite.

    The forest spans the network. The second result is its depth, rounded up to a power of two.
    """
    from scipy.sparse.csgraph import breadth_first_order

    d = len(component)
    # One more node, linked to the first of each component, lets one search reach them all.
    firsts = np.unique(component, return_index=True)[1]
    ends = np.c_[nodes, [firsts, np.full_like(firsts, d)]]
    links = csr_array((np.ones(ends.shape[1]), tuple(ends)), (d + 1, d + 1))
    above = breadth_first_order(links, d, directed=False)[1]
    above[d], units, depth = d, np.ones(d + 1), 1
    for child, parent in (0, 1), (1, 0):
        down = above[nodes[child]] == nodes[parent]
        units[nodes[child, down]] = -values[parent, down] / values[child, down]
    while (above < d).any():  # each round doubles the length of the paths that are multiplied
        units, above, depth = units * units[above], above[above], 2 * depth
    return units[:d], depth
