"""Where every front lies in one buffer, in stacks that NumPy can factorise in one call each.

A front is a square matrix over its slots: first its pivots, then its border. Only its lower
triangle counts. The fronts of a stack are padded to one shape, and none depends on another.

The schedule says which fronts are padded and factorised together, and in what order.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxjohn._sparse import memory
from jaxjohn._sparse.ordering import column_graph, elimination_order
from jaxjohn._sparse.tree import Tree, borders, front_cost, one_front, tree_of_fronts

_STACK_COST = 80_000  # nanoseconds for the NumPy calls of one stack, whatever its size
_STACK_ENTRIES = 2**17  # 1 MiB, so that a stack stays in the cache from call to call


class Schedule(NamedTuple):
    """The fronts in their order of factorisation, divided into stacks of one padded shape."""

    order: np.ndarray  # the fronts, stack by stack
    bounds: np.ndarray  # where each stack starts in that order, and where the last one ends
    p: np.ndarray  # the padded pivots of each front in that order
    q: np.ndarray  # its padded border

    @property
    def cost(self) -> float:
        """The estimated nanoseconds to factorise and invert all fronts."""
        return front_cost(self.p, self.q).sum() + _STACK_COST * (len(self.bounds) - 1)

    @property
    def memory(self) -> float:
        """The bytes that a solve needs with this schedule.

        That is three buffers, two indices for each entry of a border, and the widest front's
        temporaries. The buffers hold the descent's last point, a trial, and the trial's successor.
        """
        entries, borders = np.square([self.p + self.q, self.q], dtype=float)
        return 8 * (3 * entries.sum() + 2 * borders.sum() + 5 * entries.max())


def schedule(tree: Tree) -> Schedule:
    """Stack fronts of similar shape and equal height, which never depend on each other."""
    heights = [0] * (len(tree.parent) + 1)
    for front, up in enumerate(tree.parent.tolist()):
        heights[up] = max(heights[up], heights[front] + 1)
    width, stacks = tree.pivots + tree.border, []
    for level in _groups(np.array(heights[:-1])):
        for alike in _similar(tree.pivots[level], tree.border[level]):
            fronts = level[alike]
            parts = 1 + len(fronts) * width[fronts].max() ** 2 // _STACK_ENTRIES
            stacks += np.array_split(fronts, min(parts, len(fronts)))
    order, counts = np.concatenate(stacks), list(map(len, stacks))
    bounds = np.cumsum([0, *counts])
    p, q = (np.maximum.reduceat(x[order], bounds[:-1]) for x in (tree.pivots, tree.border))
    return Schedule(order, bounds, p.repeat(counts), q.repeat(counts))


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    """Return one array of indices for each distinct label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _similar(p: np.ndarray, q: np.ndarray) -> list[np.ndarray]:
    """Group fronts with `p` pivots and `q` border columns by shape, and return their indices.

    Shapes within a factor of 2^(1/3) start in one group. Groups are then merged for as long as the
    padding costs less than another stack.
    """
    groups = _groups(np.ceil(3 * np.log2(p)) * 100 + np.ceil(3 * np.log2(q + 1)))
    p, q, count = np.array([(p[x].max(), q[x].max(), len(x)) for x in groups], float).T
    while len(groups) > 1:
        alone = count * front_cost(p, q)
        P, Q = np.maximum.outer(p, p), np.maximum.outer(q, q)
        extra = np.add.outer(count, count) * front_cost(P, Q) - np.add.outer(alone, alone)
        np.fill_diagonal(extra, np.inf)
        i, j = sorted(divmod(int(extra.argmin()), len(groups)))
        if extra[i, j] > _STACK_COST:
            break
        p[i], q[i], count[i] = P[i, j], Q[i, j], count[i] + count[j]
        groups[i] = np.concatenate([groups[i], groups.pop(j)])
        p, q, count = np.delete([p, q, count], j, axis=1)
    return groups


class Stack(NamedTuple):
    """Fronts of one padded shape, which lie together in the buffer."""

    start: int  # in the buffer
    p: int
    columns: np.ndarray  # (fronts, p + q): of each slot, or d for padding
    above: np.ndarray  # (fronts, q, q): where the parents keep the entries of these borders
    lower: np.ndarray  # the lower triangle of a flattened q x q matrix
    targets: np.ndarray  # `above` on that triangle

    def view(self, buffer: np.ndarray) -> np.ndarray:
        count, width = self.columns.shape
        return buffer[self.start : self.start + count * width**2].reshape(count, width, width)

    def padded_pivots(self, d: int) -> np.ndarray:
        """Return the buffer's indices of the diagonal entries of pivots that are only padding."""
        (front, place), width = np.nonzero(self.columns[:, : self.p] == d), self.columns.shape[1]
        return self.start + (front * width + place) * width + place


class Fronts:
    """The layout for the pattern of `A'A`. It numbers the columns in their order of elimination.

    Attributes:
        number: for each of the given columns.
        owner: for each number, the front that eliminates it.
        parent, start, width: of each front. The buffer's `size` includes a last entry, for padding.
        column, line, place: for each slot, its number, where its row starts in the buffer, and its
            index in its front. Slots `u >= v` of one front meet at `line[u] + place[v]`.
        pivots: for each number, the slot in which it is eliminated.
        updates: for each number, how many products the factorisation takes from its entries.
        cost: nanoseconds to factorise and invert.
    """

    def __init__(self, A: csr_array) -> None:
        self.d = A.shape[1]
        tree, edges, position = _analyse(A)
        plan, widest = schedule(tree), (tree.pivots + tree.border).max()
        memory.require(plan.memory, f"it has a dense block of {widest:,} columns")

        tree = tree.reordered(plan.order)
        order = np.argsort(tree.owner, kind="stable")
        number = np.argsort(order)
        self.number, self.owner = number[position], tree.owner[order]
        self.cost, self.width, self.parent = plan.cost, plan.p + plan.q, tree.parent
        self._first, self._stack = (
            plan.bounds,
            np.arange(len(plan.bounds) - 1).repeat(np.diff(plan.bounds)),
        )
        ends = np.cumsum(self.width**2)
        self.start, self.size = ends - self.width**2, int(ends[-1]) + 1

        own = self.owner * self.d + np.arange(self.d)
        self._keys = np.sort(np.r_[own, borders(number[edges], self.owner, tree.parent)])
        front, self.column = np.divmod(self._keys, self.d)
        in_border = self.owner[self.column] != front
        nth = np.arange(len(front)) - np.searchsorted(front, np.arange(len(ends)))[front]
        self.place = nth + in_border * (plan.p - tree.pivots)[front]
        self.line = self.start[front] + self.place * self.width[front]
        self.diagonal, self.pivots = self.line + self.place, np.flatnonzero(~in_border)
        self.updates = np.bincount(self.column, tree.pivots[front])

        self.stacks = list(self._stacks(plan, front, in_border))
        self.padding = np.concatenate([stack.padded_pivots(self.d) for stack in self.stacks])

    def entries(self, first: int, last: int) -> slice:
        """Return the slice of the buffer that holds the fronts from `first` to `last`."""
        return slice(int(self.start[first]), int(self.start[last] + self.width[last] ** 2))

    def one(self, front: int, buffer: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
        """Return one front's matrix, its padded number of pivots, and its border's columns."""
        stack, index = self.stacks[self._stack[front]], front - self._first[self._stack[front]]
        border = stack.columns[index, stack.p :]
        return stack.view(buffer)[index], stack.p, border[border < self.d]

    def slots(self, front: np.ndarray, column: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, front * self.d + column)

    def _stacks(self, plan: Schedule, front: np.ndarray, in_border: np.ndarray) -> Iterator[Stack]:
        """Yield the stacks, each with the places of its borders' entries in the parent fronts.

        Entries that are only padding are sent to the buffer's last entry.
        """
        first = np.r_[0, np.cumsum(self.width)]
        at = first[front] + self.place
        upper = self.slots(self.parent[front[in_border]], self.column[in_border])
        padded = np.full((3, first[-1]), [[self.d], [self.size], [self.size]])
        padded[0, at] = self.column
        padded[1:, at[in_border]] = self.line[upper], self.place[upper]
        for f, g in itertools.pairwise(plan.bounds):
            columns, line, place = padded[:, first[f] : first[g]].reshape(3, g - f, -1)
            p, is_lower = int(plan.p[f]), np.tri(plan.q[f], dtype=bool)
            entries = np.minimum(line[:, p:, None] + place[:, None, p:], self.size - 1)
            above = np.where(is_lower, entries, entries.mT)
            lower, targets = np.flatnonzero(is_lower), above[:, is_lower].ravel()
            yield Stack(int(self.start[f]), p, columns.copy(), above, lower, targets)


def _analyse(A: csr_array) -> tuple[Tree, np.ndarray, np.ndarray]:
    """Order the columns of `A` to limit fill. Return the tree, the edges and each new position."""
    d, graph = A.shape[1], column_graph(A)
    if graph is None:
        return one_front(d), np.zeros((2, 0), int), np.arange(d)
    position = np.argsort(elimination_order(graph))
    i, j = (position[x] for x in scipy.sparse.triu(graph, 1).coords)
    edges = np.array([np.minimum(i, j), np.maximum(i, j)])
    return tree_of_fronts(edges, d), edges, position
