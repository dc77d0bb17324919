"""Which fronts are padded to one shape and factorised together, and in what order."""

from typing import NamedTuple

import numpy as np

from jaxjohn._sparse.tree import Tree, front_cost

_STACK_COST = 80_000  # nanoseconds for the NumPy calls of one stack, whatever its size
_STACK_ENTRIES = 2**17  # 1 MiB, so that a stack stays in the cache from call to call


class Schedule(NamedTuple):
    order: np.ndarray  # the fronts, stack by stack
    bounds: np.ndarray  # where each stack starts in that order, and where the last one ends
    p: np.ndarray  # the padded pivots of each front in that order
    q: np.ndarray  # its padded border

    @property
    def cost(self) -> float:
        """Nanoseconds to factorise and invert."""
        return front_cost(self.p, self.q).sum() + _STACK_COST * (len(self.bounds) - 1)

    @property
    def memory(self) -> float:
        """Bytes for three buffers, two indices for each entry of a border, and the widest front's
        temporaries. The descent holds its last point, a trial, and the trial's successor.
        """
        entries, borders = np.square([self.p + self.q, self.q], dtype=float)
        return 8 * (3 * entries.sum() + 2 * borders.sum() + 5 * entries.max())


def schedule(tree: Tree) -> Schedule:
    """Fronts of equal height in the tree never depend on each other."""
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
    """The indices that have each label, by rising label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _similar(p: np.ndarray, q: np.ndarray) -> list[np.ndarray]:
    """Group shapes within a factor of 2^(1/3), and merge groups while padding beats a new stack."""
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
