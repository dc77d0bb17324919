"""The rows of a polytope, their affine hull, and the rounding that each is known to."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxjohn._core.status import Status

# A sum of n terms is off by about sqrt(n) times 2^-53 of their size. This allows for 2^14 terms,
# the most variables that there can be. A result below this share of its terms may be zero.
NOISE = 2.0**-46
# Twice float32's roundoff, which allows for a few operations before the data were passed.
SINGLE_NOISE = 2.0**-23
# Noise exceeds k times its estimate with a chance of about (0.4 / k)^2, for a change of one
# roundoff. An entry that is to stay must exceed the estimate by this factor.
CERTAIN = 16


class NoPolytope(Exception):
    """Ends a rounding early, with the status to report and a sentence on its cause."""

    def __init__(self, status: Status, cause: str, multipliers: Any = None) -> None:
        self.status, self.cause = status, cause
        self.multipliers = multipliers  # of the rows, if they prove that there is no point


class Constraints(NamedTuple):
    """`A x <= b`, with equality in the rows that are marked `equal`. Bounds are rows too."""

    A: Any  # a CSR array
    b: np.ndarray
    equal: np.ndarray
    noise: np.ndarray  # `NOISE`, or `SINGLE_NOISE` for an equality that came in float32
    names: np.ndarray  # what the caller would call each row

    def only(self, kept: np.ndarray) -> "Constraints":
        return Constraints(*(part[kept] for part in self))

    @property
    def is_bound(self) -> np.ndarray:
        """Which rows involve a single variable."""
        return np.diff(self.A.indptr) == 1

    @property
    def empty(self) -> np.ndarray:
        return np.diff(self.A.indptr) == 0

    @property
    def single(self) -> np.ndarray:
        return self.noise >= SINGLE_NOISE

    def terms(self, x: np.ndarray) -> np.ndarray:
        """Return `|A| |x| + |b|`, the size of the terms that each slack is summed from."""
        return abs(self.A) @ np.abs(x) + np.abs(self.b)

    def slack(self, x: np.ndarray) -> np.ndarray:
        """Return `b - A x`, with zero wherever it may be rounding error alone."""
        slack = self.b - self.A @ x
        return np.where(np.abs(slack) > self.noise * self.terms(x), slack, 0)

    def violation(self, x: np.ndarray) -> np.ndarray:
        slack = self.slack(x)
        return np.where(self.equal, np.abs(slack), np.maximum(-slack, 0))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each variable's lower and upper bound, from the rows that involve it alone."""
        A, b, equal, *_ = self.only(self.is_bound)
        low, high = np.full((2, A.shape[1]), [[-np.inf], [np.inf]])
        below, above = equal | (A.data < 0), equal | (A.data > 0)
        np.maximum.at(low, A.indices[below], (b / A.data)[below])
        np.minimum.at(high, A.indices[above], (b / A.data)[above])
        return low, high


class Hull(NamedTuple):
    """An affine hull, as the points `origin + basis @ x[free]`."""

    origin: np.ndarray
    basis: Any  # sparse, as is its noise
    noise: Any
    free: np.ndarray
    needed: np.ndarray  # the rows that were solved
    clashing: np.ndarray  # those that the others contradict

    def restricted(self, A: Any) -> np.ndarray:
        """Return `A @ basis`, the rows in the hull's coordinates, with zero for what cancels."""
        rows = (A @ self.basis).toarray()
        noise = abs(A @ self.noise) + NOISE * (abs(A) @ abs(self.basis))
        return np.where(np.abs(rows) > CERTAIN * noise.toarray(), rows, 0)


def make_constraints(
    A: Any, b: Any, equal: Any, noise: Any = NOISE, names: Any = ""
) -> Constraints:
    """Build constraints from a matrix. The other arguments are vectors, or one value for all."""
    vectors = (np.array(np.broadcast_to(x, A.shape[:1])) for x in (b, equal, noise, names))
    return Constraints(scipy.sparse.csr_array(A), *vectors)


def stack_constraints(*parts: Constraints) -> Constraints:
    matrices, *vectors = zip(*parts, strict=True)
    return Constraints(scipy.sparse.vstack(matrices, format="csr"), *map(np.concatenate, vectors))


def random_change(sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return complex perturbations of these `sizes` and random phases, to estimate errors."""
    return sizes * np.exp(2j * np.pi * rng.random(sizes.shape))


def row_of_entries(A: Any) -> np.ndarray:
    """Return the row of each stored entry of the CSR array `A`."""
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))


def group_max(values: np.ndarray, groups: np.ndarray, count: int, least: float = 0) -> np.ndarray:
    """Return the largest of `values` in each of `count` groups, but no less than `least`."""
    peaks = np.full(count, least, float)
    np.maximum.at(peaks, groups, values)
    return peaks
