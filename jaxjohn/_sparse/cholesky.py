"""A multifrontal Cholesky factor, and the entries of the inverse that lie in its fronts.

With pivots P and border R, a front `F` has `F_PP = L L'` and `Y = F_RP F_PP^-1`. Going up, its
parent receives `F_RR - Y F_PR`. Going down, the inverse `Z` follows from the parent's `Z_RR`:

    Z_RP = -Z_RR Y,    Z_PP = F_PP^-1 + Y' Z_RR Y        (Takahashi, Fagan and Chin, 1973)

Both passes overwrite the buffer. They use NumPy's BLAS alone, because SciPy brings a second one
whose idle threads would spin against it.
"""

from typing import NamedTuple

import numpy as np

from jaxjohn._sparse.fronts import Fronts

ROUNDOFF = 2.0**-53
# Roundings that every entry suffers besides those of its sums: products, roots and divisions.
FIXED_ROUNDINGS = 8


class Inverse(NamedTuple):
    buffer: np.ndarray  # in every front, the entries of `Q^-1`, or a network's resistances
    log_det: float  # up to a constant


def factorise(fronts: Fronts, buffer: np.ndarray) -> np.ndarray:
    """Leave `F_PP^-1` and `Y` in each front, and return the diagonal of the factor.

    Raises:
        LinAlgError: if the matrix is not positive definite.
    """
    roots = np.empty(fronts.d + 1)
    buffer[fronts.padding] = 1
    for stack in fronts.stacks:
        F, p = stack.view(buffer), stack.p
        L = np.linalg.cholesky(F[:, :p, :p])
        roots[stack.columns[:, :p]] = diagonals(L)
        K = invert_triangles(L)
        F[:, :p, :p] = gram(K)
        if stack.lower.size:
            # `M = L^-1 F_PR`. One refinement makes a product with the inverse as good as a solve.
            B = F[:, p:, :p].mT.copy()
            M = K @ B
            B -= L @ M
            M += K @ B
            update = gram(M)
            np.subtract(F[:, p:, p:], update, out=update)
            lower = update.reshape(len(F), -1).take(stack.lower, 1)
            np.add.at(buffer, stack.targets, lower.ravel())
            np.matmul(M.mT, K, out=F[:, p:, :p])
    return roots[:-1]


def invert(fronts: Fronts, buffer: np.ndarray, side: int) -> None:
    """Turn a factor into the inverse. `side` is 1 for an upper bound on it, and 0 for no bound.

    In a front of width m, entry (i, j) errs by about `sqrt(m)` roundoffs of `s_i s_j`, where `s^2`
    is the diagonal without cancellation. Such errors have a norm of m roundoffs in the units `s`,
    so adding that to the diagonal outweighs them in every quadratic form.
    """
    buffer[-1] = 0
    for stack in reversed(fronts.stacks):
        Z, p = stack.view(buffer), stack.p
        margin, diagonal = side * ROUNDOFF * (Z.shape[1] + FIXED_ROUNDINGS), diagonals(Z)
        if stack.lower.size:
            Y, border = Z[:, p:, :p], buffer.take(stack.above)
            product = border @ Y
            Z[:, :p, :p] += Y.mT @ product
            Z[:, p:, p:] = border
            diagonal[:, :p] += margin * (diagonal[:, None, p:] @ (Y * Y))[:, 0]
            np.negative(product, out=Y)
        diagonal *= 1 + margin


def solve(fronts: Fronts, factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return `Q^-1 b` for a matrix `b`, by forward and back substitution through the fronts."""
    x = np.vstack([b, np.zeros_like(b[:1])])  # padding reads and writes the last row, as zero
    for stack in fronts.stacks:
        F, p = stack.view(factor), stack.p
        np.subtract.at(x, stack.columns[:, p:], F[:, p:, :p] @ x[stack.columns[:, :p]])
    for stack in reversed(fronts.stacks):
        F, p = stack.view(factor), stack.p
        own, border = x[stack.columns[:, :p]], x[stack.columns[:, p:]]
        x[stack.columns[:, :p]] = F[:, :p, :p] @ own - F[:, p:, :p].mT @ border
    return x[:-1]


def gram(M: np.ndarray) -> np.ndarray:
    """Return `M' M` for a stack of matrices.

    NumPy spots that product and halves the work, but in a routine that is slower for small
    matrices. A copy hides those from it.
    """
    return (M.mT if M.shape[1] > 32 else M.mT.copy()) @ M


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """Return the diagonals of a stack of matrices, as a view that can be written to."""
    return np.einsum("bii->bi", matrices)


def invert_triangles(L: np.ndarray) -> np.ndarray:
    """Return the inverses `K` of a stack of lower triangles `L`, by recursion on halves.

    The block below the diagonal is `K_21 = -K_22 L_21 K_11`. Both halves go into one stack, and
    overlap by a row if the size is odd. NumPy's `inv` would treat each as a general matrix.
    """
    count, p, _ = L.shape
    if p == 1:
        return 1 / L
    if count * p * p <= 1024:  # the recursion's calls would cost more
        return np.linalg.inv(L.mT).mT.copy()  # an upper triangle needs no pivoting
    h = (p + 1) // 2
    halves = invert_triangles(np.concatenate([L[:, :h, :h], L[:, -h:, -h:]]))
    K = np.zeros(L.shape)
    K[:, :h, :h], K[:, -h:, -h:] = halves[:count], halves[count:]
    K[:, h:, :h] = -(K[:, h:, h:] @ (L[:, h:, :h] @ K[:, :h, :h]))
    return K
