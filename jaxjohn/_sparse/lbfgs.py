"""The memory of L-BFGS (Nocedal and Wright, Numerical Optimization, 2006, section 7.2).

SciPy's own cannot start from a diagonal, or keep its memory when the variables change.
"""

import numpy as np

_MEMORY = 6


class LbfgsMemory:
    """The last few steps and their changes of the gradient, in a ring."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))
        self._order: list[int] = []

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        """A pair without positive curvature is left out, so the model stays convex."""
        if (product := step @ change) > 0:
            new = self._order.pop(0) if len(self._order) == _MEMORY else len(self._order)
            self._order.append(new)
            self._steps[new], self._changes[new] = step, change
            self._products[:, new] = self._steps @ change
            self._products[new, new] = product  # whose sign another order of the sum could lose

    def forget(self) -> None:
        self._order.clear()

    def carry(self, old: np.ndarray, new: np.ndarray, size: int) -> "LbfgsMemory":
        """The memory for `size` variables, of which the `new` ones were the `old` ones here."""
        carried, (step, change) = LbfgsMemory(size), np.zeros((2, size))
        for k in self._order:
            step[new], change[new] = self._steps[k, old], self._changes[k, old]
            carried.add(step, change)
        return carried

    def solve(self, gradient: np.ndarray, diagonal: np.ndarray) -> np.ndarray | None:
        """The inverse Hessian times `gradient`, starting from a multiple of `diagonal`.

        Each loop of the recursion is a triangular system in `R_ij = step_i' change_j`. An empty
        memory gives None.
        """
        if not (order := self._order):
            return None
        R, newest = np.triu(self._products[np.ix_(order, order)]), self._changes[order[-1]]
        first, second = np.zeros((2, _MEMORY))
        first[order] = np.linalg.solve(R, (self._steps @ gradient)[order])
        scale = R[-1, -1] / (newest @ (newest / diagonal))
        middle = (gradient - first @ self._changes) * (scale / diagonal)
        rest = R.diagonal() * first[order] - (self._changes @ middle)[order]
        second[order] = np.linalg.solve(R.T, rest)
        return middle + second @ self._steps
