"""The elimination tree of an ordered graph, merged into dense fronts.

A front eliminates `p` columns, its pivots, and passes an update on `q` later columns, its border,
to its parent. All of this takes memory in proportion to the graph, and not to its fill.

Reference: T. A. Davis, Direct Methods for Sparse Linear Systems, SIAM, 2006, chapter 4.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

# In nanoseconds. The fronts of one level share NumPy's calls, which a band's long chain cannot.
_PER_FRONT, _PER_PIVOT_ENTRY, _PER_LEVEL = 100, 20, 4000


class Tree(NamedTuple):
    """Fronts in an order that has every child before its parent."""

    owner: np.ndarray  # for each column, the front whose pivot it is
    parent: np.ndarray  # the number of fronts, for a root
    pivots: np.ndarray
    border: np.ndarray

    def reordered(self, order: np.ndarray) -> "Tree":
        number = np.r_[np.argsort(order), len(order)]
        parent = number[self.parent[order]]
        return Tree(number[self.owner], parent, self.pivots[order], self.border[order])


def front_cost(p: Any, q: Any) -> Any:
    """Return the nanoseconds to factorise and invert a front of `p` pivots and `q` more columns.

    The terms are the calls, the passes over its entries, two multiply-adds of 0.03 ns, and the
    pivots' own factor and inverse. `benchmarks/sparse_constants.py` times other choices.
    """
    return _PER_FRONT + (5 + 0.06 * p) * (p + q) * (p + q) + _PER_PIVOT_ENTRY * p * p


def one_front(d: int) -> Tree:
    return Tree(np.zeros(d, int), np.ones(1, int), np.array([d]), np.zeros(1, int))


def tree_of_fronts(edges: np.ndarray, d: int) -> Tree:
    """Return the tree of fronts for `d` columns that are eliminated in their own order.

    `edges` has the shape (2, m), with the earlier end of each edge first.
    """
    early, late = edges
    parent = _elimination_tree(early, late, d)
    place, size = _postorder(parent)
    column = np.argsort(place[:d])
    parent, first = place[parent][column], (place - size + 1)[column]  # of each subtree
    counts = _column_counts(place[early], place[late], parent, first)
    depth = np.cumsum(np.bincount(first, minlength=d)) - np.arange(d)
    tree = _amalgamate(parent, counts, _PER_LEVEL / np.bincount(depth)[depth])
    return tree._replace(owner=tree.owner[place[:d]])


def borders(edges: np.ndarray, owner: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Return the columns of every front's border, each encoded as `front * d + column`.

    A border is what its pivots' edges and its children's borders reach beyond its own pivots.
    """
    d, depths = len(owner), [0] * (len(parent) + 1)
    for child, up in reversed(list(enumerate(parent.tolist()))):
        depths[child] = depths[up] + 1
    front = owner[edges[0]]
    depth = np.array(depths)[front]
    order = np.argsort(depth, kind="stable")
    cuts = np.searchsorted(depth[order], np.arange(max(depths)) + 1)
    found = [np.zeros(0, int)]
    for own in reversed(np.split((front * d + edges[1])[order], cuts)):
        front, column = np.divmod(found[-1], d)
        keys = np.sort(np.concatenate([own, parent[front] * d + column]))
        front, column = np.divmod(keys, d)
        found.append(keys[(owner[column] != front) & (np.diff(keys, prepend=-1) > 0)])
    return np.concatenate(found)


def _elimination_tree(early: np.ndarray, late: np.ndarray, d: int) -> np.ndarray:
    """Return each column's parent in the elimination tree, or `d` for a root.

    A column becomes the parent of the earlier components that it touches. Only the edges that join
    two components matter, and Kruskal's algorithm finds just those.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    ends = late.astype(np.int32), early.astype(np.int32)
    forest = minimum_spanning_tree(csr_array((late.astype(float), ends), (d, d))).tocoo()
    high, low = np.maximum(*forest.coords), np.minimum(*forest.coords)
    order = np.argsort(high, kind="stable")
    parent, top = [d] * d, list(range(d))
    for j, i in zip(high[order].tolist(), low[order].tolist(), strict=True):
        while (above := top[i]) != i:
            top[i], i = j, above
        parent[i] = top[i] = j
    return np.array(parent)


def _postorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's place in a postorder of the tree, and the size of its subtree."""
    d, above = len(parent), parent.tolist()
    size, offset = [1] * (d + 1), [0] * (d + 1)
    for j, up in enumerate(above):
        offset[j] = size[up] - 1
        size[up] += size[j]
    for j in reversed(range(d)):
        offset[j] += offset[above[j]]
    return np.add(offset, size) - 1, np.array(size)


def _column_counts(
    early: np.ndarray, late: np.ndarray, parent: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Return the number of entries below the diagonal in each column of the Cholesky factor.

    The tree must be in postorder. Row i of the factor is the union of the paths from its neighbours
    up to i. Put +1 on each neighbour, and -1 where its path meets the next neighbour's, or on i for
    the last. A subtree then sums to 1 exactly if its root is on such a path (Gilbert, Ng and
    Peyton, 1994).
    """
    d = len(parent)
    late, early = np.divmod(np.sort(late * d + early), d)
    pairs = np.flatnonzero(late[1:] == late[:-1])
    ends = late.copy()
    ends[pairs] = _common_ancestors(early[pairs], early[pairs + 1], parent)
    sums = np.r_[0, np.cumsum(np.bincount(early, minlength=d) - np.bincount(ends, minlength=d))]
    return sums[1:] - sums[first]


def _common_ancestors(first: np.ndarray, second: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Return the lowest common ancestor of each pair of nodes, for a tree in postorder.

    It is `max(parent[first:second])`, and two runs of 2^k entries cover that range.
    """
    found, power = np.empty_like(first), np.frexp(second - first)[1] - 1
    maxima = parent
    for k in range(power.max(initial=-1) + 1):
        at = np.flatnonzero(power == k)
        found[at] = np.maximum(maxima[first[at]], maxima[second[at] - 2**k])
        maxima = np.maximum(maxima[: -(2**k)], maxima[2**k :])
    return found


def _amalgamate(parent: np.ndarray, counts: np.ndarray, overheads: np.ndarray) -> Tree:
    """Merge each front into its parent if the zeros that this stores cost less than it saves."""
    d, q = len(parent), counts.tolist()
    p, cost, tops = [1] * d, front_cost(1, counts.astype(float)).tolist(), []
    above = parent.tolist()
    for j, (up, saved) in enumerate(zip(above, overheads.tolist(), strict=True)):
        if up < d and (merged := front_cost(p[j] + p[up], q[up])) <= cost[j] + cost[up] + saved:
            p[up], cost[up] = p[up] + p[j], merged
        else:
            tops.append(j)
    number = np.full(d + 1, -1)
    number[[*tops, d]] = np.arange(len(tops) + 1)
    owner = number.tolist()
    for j in reversed(range(d)):
        if owner[j] < 0:
            owner[j] = owner[above[j]]
    fronts = np.array(owner)
    return Tree(fronts[:d], fronts[parent[tops]], np.array(p)[tops], counts[tops])
