"""Walk from a corner of `normals @ z <= distances` towards its analytic centre.

This finds how large each variable can be, before the basis is fixed and anything compiles. The walk
may have to grow a slack by 1e20, which no one basis survives, so it can stop and be resumed.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

# Growth multiplies the rounding of the rows. After this much they keep half their digits.
_MOST_GROWTH = 1e8
# A Cholesky pivot that keeps this share of its column's length is right to about four digits.
_LEAST_PIVOT = 1e-6
_LONGEST_STEP = 1e4  # as a slack's growth, which must not spend all of that at once
_MOST_STEPS = 200


def centre(
    normals: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Move from `z = 0` towards the analytic centre of `normals @ z <= distances`.

    It takes Newton steps on `sum log s`. For the rows `B = normals / s`, the step is
    `-(B'B)^-1 B'1`, and it changes the slacks by the shares `-B step`. If all of those are below 1,
    then `(1 - share) / s` are positive multipliers that sum the rows to zero: the centre is near.

    Returns the move, the factor of Dikin's ellipsoid at its end, the slacks there, and whether the
    centre was reached.
    """
    rows, growth = normals / distances[:, None], np.ones(len(distances))
    scale = 1 / np.abs(rows).max(0)
    rows, frame, move = rows * scale, np.diag(scale), np.zeros(len(scale))
    triangle = (factorise := _factoriser(rows))(growth)
    if triangle is None:  # thin across the variables, and not along one
        rows, frame = _whitened(rows, frame)
        triangle, factorise = np.eye(len(scale)), _factoriser(rows)
    for _ in range(_MOST_STEPS):
        step = -scipy.linalg.cho_solve((triangle, False), rows.T @ (1 / growth), check_finite=False)
        shares = -rows @ step / growth
        centred = bool(np.abs(shares).max() < 0.9)
        if centred or growth.max() > _MOST_GROWTH:
            break
        length = _best_length(shares)
        move, growth = move + length * step, growth * (1 + length * shares)
        if (following := factorise(growth)) is None:
            break
        triangle = following
    dikin = scipy.linalg.solve_triangular(triangle, frame.T, trans="T", check_finite=False).T
    return frame @ move, dikin, distances * growth, centred


def _factoriser(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray | None]:
    """Return a function from `growth` to the Cholesky factor of `B'B`, for `B = rows / growth`.

    That function returns None if the factor would be too inexact.
    """
    # A sparse product takes about 30^2 times as long for each pair of entries.
    short = np.count_nonzero(rows, 1) < rows.shape[1] / 30
    sparse, dense = scipy.sparse.csr_array(rows[short]), rows[~short]

    def factorise(growth: np.ndarray) -> np.ndarray | None:
        few, many = sparse.multiply(1 / growth[short, None]).tocsr(), dense / growth[~short, None]
        gram = many.T @ many + few.T @ few
        with contextlib.suppress(np.linalg.LinAlgError):
            triangle = np.linalg.cholesky(gram, upper=True)
            if (triangle.diagonal() > _LEAST_PIVOT * np.sqrt(gram.diagonal())).all():
                return triangle
        return None

    return factorise


def _whitened(rows: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows with orthonormal columns, and `frame` changed to those coordinates.

    With sorted rows and pivoting, QR is exact for rows that are each off by a roundoff.
    """
    largest_first, white = np.argsort(-np.abs(rows).max(1)), np.empty_like(rows)
    white[largest_first], triangle, order = scipy.linalg.qr(
        rows[largest_first], mode="economic", pivoting=True
    )
    return white, scipy.linalg.solve_triangular(triangle, frame[:, order].T, trans="T").T


def _best_length(shares: np.ndarray) -> float:
    """Return the step `t` that maximises `sum log(1 + t shares)`, from a geometric grid.

    Every step on the grid keeps at least a tenth of each slack.
    """
    longest = min(0.9 / max(-shares.min(), 1e-300), _LONGEST_STEP / np.abs(shares).max())
    lengths = longest * 0.7 ** np.arange(32)
    return float(lengths[np.log1p(np.outer(lengths, shares)).sum(1).argmax()])
