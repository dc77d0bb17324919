"""`b' Q^+ b` for rows `b` of any pattern, by forward substitution through the fronts.

A sparse row reaches only the fronts on the way from its own columns to the root. Each of those adds
its pivots' share of the form, and passes the rest of the row on to its parent.
"""

import collections
import heapq
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from jaxjohn._sparse import scores
from jaxjohn._sparse.basis import Basis
from jaxjohn._sparse.cholesky import ROUNDOFF, invert_triangles
from jaxjohn._sparse.fronts import Fronts
from jaxjohn._sparse.network import UNIT, Network
from jaxjohn._sparse.products import Products

_AT_ONCE = 2**23  # entries of the rows that are on their way, which take up to 128 MiB
_ROUNDINGS = 16  # of a product with a null vector that counts as zero, as in `basis.py`

# From a front's factor and the rows on its pivots, to their share and the change on its border.
Step = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def forms(rows: Products, basis: Basis, B: csr_array, side: int) -> np.ndarray:
    """Return `b' Q^+ b` for the rows of `B`, which are taken to lie in the row space.

    `side` is 1 for an upper bound, and 0 for the best estimate.
    """
    factor = scores.factor(rows, np.ones(len(rows)), basis.kept, -side * scores.noise(rows))
    if factor is None:
        return np.full(B.shape[0], np.nan)

    def step(F: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solved = F[:, : len(b)] @ b
        return np.einsum("ij,ij->j", b, solved[: len(b)]), -solved[len(b) :]

    return _substitute(rows.fronts, factor.buffer, csr_array(B.multiply(basis.kept)), step)


def off_row_space(basis: Basis, B: csr_array, found: np.ndarray, roundoff: float) -> np.ndarray:
    """Return which rows of `B` lie outside the row space, given their forms `found`.

    A row `b = A'y` within it has the form `|y|^2`, so `|b'x| <= |y| |A x|` for a null vector `x`.
    """
    allowed = 2 * np.outer(np.sqrt(found), basis.residuals)
    allowed += _ROUNDINGS * roundoff * (abs(B) @ abs(basis.null))
    return (abs(B @ basis.null) > allowed).any(1)


def energies(network: Network, B: csr_array, sizes: csr_array, roundoff: float) -> np.ndarray:
    """Return the electrical energy of each row of `B`, read as currents into the network's nodes.

    It is the sum of `b_k^2 / D_k` over the nodes, each of which hands its current `b_k` on to its
    later neighbours. Opposite currents cancel where they meet, and a weak edge would magnify their
    rounding. So the currents' `sizes` travel along as imaginary parts, and a current within their
    rounding counts as zero. One that is left at the last node of a component has nowhere to go, and
    costs infinity.
    """
    error = network.error + _ROUNDINGS * max(roundoff, ROUNDOFF)

    def step(F: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p = len(b)
        gather = invert_triangles(np.eye(p) - np.triu(F[None, :p, :p], 1).mT)[0]
        flows = gather @ b.view(float)
        currents, through = flows[:, ::2], flows[:, 1::2]
        roots = UNIT * np.sqrt(F.diagonal()[:p, None])
        shares = np.square(currents * np.where(roots > 0, roots, np.inf))
        total = shares.sum(0, where=abs(currents) > error * through)
        return total, (F[:p, p:].T @ flows).view(complex)

    buffer, _ = network.factor(np.ones(len(network)))
    return _substitute(network.fronts, buffer, B + 1j * sizes, step)


def _substitute(fronts: Fronts, factor: np.ndarray, B: csr_array, step: Step) -> np.ndarray:
    """Pass the rows of `B` up the tree with `step`, in batches that fit in memory.

    At any time, a row is in at most one front for each of its entries.
    """
    needs = np.minimum(np.diff(B.indptr) * float(fronts.width.max()), fronts.width.sum())
    starts = np.flatnonzero(np.diff(np.cumsum(needs) // _AT_ONCE, prepend=-1))
    batches = (B[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True))
    return np.concatenate([_substitute_batch(fronts, factor, batch, step) for batch in batches])


def _substitute_batch(fronts: Fronts, factor: np.ndarray, B: csr_array, step: Step) -> np.ndarray:
    """Pass one batch of rows up the tree, and return the sum of each row's shares.

    Children are numbered before their parents, so a heap gives the fronts in a valid order.
    """
    total, given = np.zeros(B.shape[0]), B.tocsc()
    own = np.searchsorted(fronts.owner, np.arange(len(fronts.width) + 1))  # each front's columns
    columns = np.repeat(np.arange(fronts.d), np.diff(given.indptr))
    waiting = np.unique(fronts.owner[columns]).tolist()
    passed = collections.defaultdict[int, list[tuple[np.ndarray, ...]]](list)
    while waiting:
        front = heapq.heappop(waiting)
        entries = slice(*given.indptr[own[front : front + 2]])
        children, (F, p, border) = passed.pop(front, []), fronts.one(front, factor)
        rows = np.unique(np.concatenate([given.indices[entries], *(x[0] for x in children)]))
        block = np.zeros((len(F), len(rows)), B.dtype)
        places = columns[entries] - own[front], np.searchsorted(rows, given.indices[entries])
        block[places] = given.data[entries]
        for their_rows, slots, values in children:
            block[slots[:, None], np.searchsorted(rows, their_rows)] += values
        share, change = step(F, block[:p])
        total[rows] += share
        if border.size:
            parent = int(fronts.parent[front])
            if parent not in passed and not np.diff(given.indptr[own[parent : parent + 2]]):
                heapq.heappush(waiting, parent)
            slots = fronts.place[fronts.slots(np.array(parent), border)]
            passed[parent].append((rows, slots, (block[p:] + change)[: len(border)]))
    return total
