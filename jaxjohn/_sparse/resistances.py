"""Effective resistances in the fronts of a network, to full relative accuracy at any strengths.

Eliminating node k, whose conductances `c_j` to later nodes sum to its degree `D`, joins each two of
those by `c_i c_j / D`. A Cholesky factor would find `D` as a difference, and so lose weak edges
beside strong ones. Here it is summed anew, and nothing is subtracted.

Going back, with `p_j = c_j / D`, the resistances from k follow from those among the later nodes:

    R_kj = 1 / D + sum_i p_i R_ij - sum_il p_i p_l R_il / 2

For m neighbours no term exceeds `(m + 1) R_kj`, so nothing cancels as in `Z_kk + Z_jj - 2 Z_kj`.

Reference: W. K. Grassmann, M. I. Taksar and D. P. Heyman, Regenerative analysis and steady state
distributions for Markov chains, Operations Research 33, 1985.
"""

import numpy as np

from jaxjohn._sparse.cholesky import diagonals, gram
from jaxjohn._sparse.fronts import Fronts

_PANEL = 16  # pivots that share one product with the rest of their front


def eliminate(fronts: Fronts, buffer: np.ndarray) -> np.ndarray:
    """Eliminate all nodes, given the conductances below each front's diagonal. Return the degrees.

    A pivot's row is left with `1 / D` on the diagonal and `p` after it. The last node of a
    component has the degree 0, and a row of zeros.
    """
    all_degrees = np.empty(fronts.d + 1)
    for stack in fronts.stacks:
        F, p = stack.view(buffer), stack.p
        L = F[:, :, :p].mT.copy()  # row k becomes `c / sqrt(D)`
        degrees = np.empty((len(F), p))
        for k in range(p):
            start, row = k - k % _PANEL, L[:, k, k + 1 :]
            if k > start:
                row += (L[:, None, start:k, k] @ L[:, start:k, k + 1 :])[:, 0]
            elif k:
                L[:, k : k + _PANEL, k:] += L[:, :k, k : min(k + _PANEL, p)].mT @ L[:, :k, k:]
            degrees[:, k] = degree = np.einsum("bj->b", row)
            row /= np.sqrt(degree + (degree == 0))[:, None]
        if stack.lower.size:
            update = (gram(L[:, :, p:]) + F[:, p:, p:]).reshape(len(F), -1)
            np.add.at(buffer, stack.targets, update.take(stack.lower, 1).ravel())
        all_degrees[stack.columns[:, :p]] = degrees
        inverses = np.divide(1, degrees, out=np.zeros_like(degrees), where=degrees > 0)
        F[:, :p] = np.triu(L, 1) * np.sqrt(inverses)[:, :, None]
        diagonals(F)[:, :p] = inverses
    return all_degrees[:-1]


def invert(fronts: Fronts, buffer: np.ndarray) -> None:
    """Turn what `eliminate` has left into the resistance between any two nodes of a front."""
    buffer[-1] = 0
    for stack in reversed(fronts.stacks):
        R, p = stack.view(buffer), stack.p
        P = R[:, :p].copy()
        R[:, p:, p:], diagonals(R)[:, :p] = buffer.take(stack.above), 0
        for end in range(p, 0, -_PANEL):
            start = max(end - _PANEL, 0)
            # Each row of the panel gathers `sum_i p_i R_ij`, first over the nodes after the panel.
            R[:, start:end, end:] = P[:, start:end, end:] @ R[:, end:, end:]
            for k in reversed(range(start, end)):
                row, shares, near = R[:, k, k + 1 :], P[:, k, k + 1 :], slice(k + 1, end)
                if k + 1 < end:
                    R[:, k, end:] += (P[:, None, k, near] @ R[:, near, end:])[:, 0]
                    R[:, k, near] = (R[:, near, k + 1 :] @ shares[:, :, None])[:, :, 0]
                row += (P[:, k, k] - np.einsum("bj,bj->b", row, shares) / 2)[:, None]
                R[:, near, k] = R[:, k, near]
            R[:, end:, start:end] = R[:, start:end, end:].mT
