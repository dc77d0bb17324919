"""Better weights on a working set, by L-BFGS on their square roots.

The optimum minimises `f = sum(w) - log det Q(w)`. With `w = u^2` there is no constraint, and

    df/du_i = 2 u_i (1 - s_i),    d2f/du_i^2 = 2 (1 - s_i) + 4 w_i s_i^2

for the scores `s`. So one factorisation gives the gradient and the Hessian's diagonal.

Near copies of a row, as on a fine grid, make a narrow valley: their total weight matters much, and
its split little. The fixed point `w s` is Newton's step for such totals, so there it follows every
step, and takes it back to the valley's floor.

`benchmarks/sparse_constants.py` times other values of the constants here.

L-BFGS follows Nocedal and Wright, Numerical Optimization, 2006, section 7.2. SciPy's cannot start
from a given diagonal, or keep its memory when the variables change.
"""

from typing import NamedTuple

import numpy as np

from jaxjohn._sparse import scores
from jaxjohn._sparse.cholesky import ROUNDOFF, Inverse
from jaxjohn._sparse.scores import Rows

_MEMORY = 6
_FAR = 1.0  # the gap above which no quadratic model holds
_OWN_SHARE = 0.2  # of `4 w s^2` in the diagonal, since similar rows can make up for each other
_DAMPING = 2.0  # times the gap, added to the diagonal, which vanishes for a tied row with no weight
_VALLEY = 3.0  # there is one if the fixed point ever divides the gap by this
_PROBE = 8  # it is tried after every so many steps
_SHORTENINGS = 4
_LIGHTEST = 1e-20  # a row can come back from this weight, which is too small to move a score


class LbfgsMemory:
    """The last few steps of L-BFGS and their changes of the gradient, in a ring buffer."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, _MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))
        self._order: list[int] = []

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        """Remember a step. One without positive curvature is skipped, so the model stays convex."""
        if (product := step @ change) > 0:
            new = self._order.pop(0) if len(self._order) == _MEMORY else len(self._order)
            self._order.append(new)
            self._steps[new], self._changes[new] = step, change
            self._products[:, new] = self._steps @ change
            self._products[new, new] = product  # whose sign another order of the sum could lose

    def forget(self) -> None:
        self._order.clear()

    def carry(self, old: np.ndarray, new: np.ndarray, size: int) -> "LbfgsMemory":
        """Return this memory for a new set of `size` variables, where `old[i]` is now `new[i]`."""
        carried, (step, change) = LbfgsMemory(size), np.zeros((2, size))
        for k in self._order:
            step[new], change[new] = self._steps[k, old], self._changes[k, old]
            carried.add(step, change)
        return carried

    def solve(self, gradient: np.ndarray, diagonal: np.ndarray) -> np.ndarray | None:
        """Return the model's inverse Hessian times `gradient`, built on a multiple of `diagonal`.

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


class Point(NamedTuple):
    """Weights on a working set, and what their factorisation shows."""

    members: np.ndarray  # the working set, as rising indices of all rows
    rows: Rows
    kept: np.ndarray  # the columns of the basis
    weights: np.ndarray
    scores: np.ndarray  # upper bounds
    inverse: Inverse

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.kept))

    @property
    def scale(self) -> float:
        """The weights' sum over the rank. Dividing the weights by it multiplies the scores."""
        return self.weights.sum() / self.rank

    @property
    def gap(self) -> float:
        """The gap over the rows of the working set alone."""
        return max(self.scores.max() * self.scale - 1, 0)

    @property
    def value(self) -> float:
        return self.weights.sum() - self.inverse.log_det

    @property
    def excess(self) -> float:
        """The weighted sum of the scores' error bounds, since true scores have `w's = rank`."""
        return max(self.weights @ self.scores - self.rank, ROUNDOFF * self.rank)

    def error(self) -> float:
        """Return the largest error bound of any one score. This costs a factorisation."""
        plain = scores.inverse(self.rows, self.weights, self.kept, side=0)
        return (self.scores - self.rows.forms(plain.buffer)).max() if plain else np.inf

    def moved(self, weights: np.ndarray) -> "Point | None":
        return evaluate(self.members, self.rows, self.kept, weights)


def evaluate(
    members: np.ndarray, rows: Rows, kept: np.ndarray, weights: np.ndarray
) -> Point | None:
    """Factorise the weighted rows and score them. Return None if they appear singular."""
    weights = np.maximum(weights, _LIGHTEST)
    if (inverse := scores.inverse(rows, weights, kept)) is None:
        return None
    found = rows.forms(inverse.buffer)
    return Point(members, rows, kept, weights, found, inverse) if np.isfinite(found).all() else None


class Descent:
    """The state of L-BFGS, which is kept from step to step even when the working set changes."""

    def __init__(self, first: Point) -> None:
        self._members, self._memory = first.members, LbfgsMemory(len(first.members))
        self._signs = np.ones(len(first.members))  # of the roots, which the memory refers to
        self._steps, self._in_valley = 0, False

    def step(self, old: Point) -> Point | None:
        """Return a better point by L-BFGS, or else by the fixed point, which never raises `f`."""
        if old.members is not self._members:
            self._follow(old.members)
        if old.gap < _FAR and (new := self._quasi_newton(old)):
            return new
        self._memory.forget()
        return old.moved(old.weights * old.scores)

    def _follow(self, members: np.ndarray) -> None:
        _, before, after = np.intersect1d(self._members, members, True, True)
        signs = np.ones(len(members))
        signs[after] = self._signs[before]
        self._memory = self._memory.carry(before, after, len(members))
        self._members, self._signs = members, signs

    def _quasi_newton(self, old: Point) -> Point | None:
        roots, slack = np.copysign(np.sqrt(old.weights), self._signs), 1 - old.scores
        gradient = 2 * roots * slack
        diagonal = 2 * abs(slack) + 4 * _OWN_SHARE * old.weights * old.scores**2
        direction = self._memory.solve(gradient, diagonal + _DAMPING * max(old.gap, ROUNDOFF))
        if direction is None:  # at the optimum, the Hessian's largest eigenvalue is 4
            direction = gradient / 4
        self._steps += 1
        for shortened in range(_SHORTENINGS):
            end = roots - direction / 3**shortened
            if (new := self._settle(old.moved(end**2))) is None:
                continue
            end = np.copysign(np.sqrt(new.weights), end)
            step, reached = end - roots, 2 * end * (1 - new.scores)
            if _is_better(old, new, gradient @ step, reached @ step):
                self._memory.add(step, reached - gradient)
                self._signs = end
                return new
        return None

    def _settle(self, point: Point | None) -> Point | None:
        """Follow a step by one of the fixed point: always in a valley, else now and then."""
        if point is None or not (self._in_valley or self._steps % _PROBE == 0):
            return point
        settled = point.moved(point.weights * point.scores)
        self._in_valley |= settled is not None and point.gap > _VALLEY * settled.gap
        return settled


def _is_better(old: Point, new: Point, before: float, after: float) -> bool:
    """Return whether a step passes Armijo's test, given the slopes `before` and `after` it.

    Where rounding hides the fall of `f`, the slopes' mean stands in for it (Hager and Zhang, 2005).
    """
    rise, noise = new.value - old.value, old.excess + 8 * ROUNDOFF * abs(old.value)
    if abs(rise) <= noise:
        rise = (before + after) / 2
    return rise < 1e-4 * min(before, 0)
