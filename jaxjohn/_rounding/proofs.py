"""What John's weights prove about a rounded polytope `polar @ u <= 1`, with no linear program."""

import numpy as np

from jaxjohn._rounding.arguments import Constraints

# A constraint holds to this much, plus this share of the size that its terms can reach.
_ABSOLUTE, _RELATIVE = 1e-8, 1e-12
# A row that only grazes a corner is redundant too, though rounding may put its reach above 1.
_GRAZING = 1 + _RELATIVE / 4


def outer_radius(polar: np.ndarray, weights: np.ndarray) -> float:
    """A ball that holds the polytope of the rows with weight. At the optimum its radius is d.

    For `r = |u|`, sum `w (1 - p'u) (|p| r + p'u) >= 0` over them. With `M = sum w p p'`, that gives
    `r (min eig M - |sum w |p| p|) <= sum w |p| + |sum w p|`.
    """
    weighted, lengths = polar.T * weights, np.linalg.norm(polar, axis=1)
    curvature = np.linalg.eigvalsh(weighted @ polar)[0] - np.linalg.norm(weighted @ lengths)
    total = weights @ lengths + np.linalg.norm(weighted.sum(1))
    return float(total / curvature) if curvature > 0 else np.inf


def redundant(polar: np.ndarray, weights: np.ndarray, radius: float) -> np.ndarray:
    """The rows that those with weight imply. They include all beyond the outer ball.

    A row `v` is the sum of the contacts times `w (p' M^-1 v + t)`, for any `t`, since their weights
    balance. The least `t` that makes no factor negative bounds `v'u` by the factors' sum.
    """
    contacts, held = polar[weights > 0], weights[weights > 0]
    factors = polar @ np.linalg.solve(contacts.T * held @ contacts, contacts.T)
    factors = (factors - factors.min(1, keepdims=True)) * held
    reach = factors.sum(1) + radius * np.linalg.norm(factors @ contacts - polar, axis=1)
    return (np.minimum(reach, radius * np.linalg.norm(polar, axis=1)) <= _GRAZING) & (weights == 0)


def hold(
    rows: Constraints, shift: np.ndarray, transform: np.ndarray, covers: np.ndarray, radius: float
) -> bool:
    """Whether `rows` hold at `shift + transform @ u`, given `covers @ u <= 1` and `|u| <= radius`.

    Each row is a multiple of its cover, which may be zero, and a remainder that the radius bounds.
    """
    images, squares = rows.A @ transform, np.square(covers).sum(1)
    multiples = np.maximum((images * covers).sum(1), 0) / np.where(squares > 0, squares, 1)
    remainders = np.linalg.norm(images - multiples[:, None] * covers, axis=1)
    covered = _GRAZING * multiples + radius * remainders
    reach = np.minimum(covered, radius * np.linalg.norm(images, axis=1))
    excess = rows.A @ shift + reach - rows.b
    sizes = abs(rows.A) @ (np.abs(shift) + radius * np.linalg.norm(transform, axis=1))
    return bool((excess <= _ABSOLUTE + _RELATIVE * sizes).all())
