"""What multipliers prove: about a rounded polytope `polar @ u <= 1`, or that there is none."""

from typing import NamedTuple

import numpy as np

from jaxjohn._rounding.constraints import NOISE, Constraints

# A constraint holds to this much, plus this share of the size that its terms can reach.
ABSOLUTE, RELATIVE = 1e-8, 1e-12
PRINTED = 1e-6  # that share for a redundant equality with few digits: 16 of float32's roundoffs
# A row that only grazes a corner is redundant too, though rounding may put its reach above 1.
_GRAZING = 1 + RELATIVE / 4


def outer_radius(polar: np.ndarray, weights: np.ndarray) -> float:
    """Return the radius of a ball around 0 that holds the polytope `polar @ u <= 1`.

    The proof uses only the rows `p` with weights `w`, and gives d at the optimum. For `r = |u|`,
    sum `w (1 - p'u) (|p| r + p'u) >= 0` over them. With `M = sum w p p'`, that gives `r (min eig M
    - |sum w |p| p|) <= sum w |p| + |sum w p|`.
    """
    weighted, lengths = polar.T * weights, np.linalg.norm(polar, axis=1)
    curvature = np.linalg.eigvalsh(weighted @ polar)[0] - np.linalg.norm(weighted @ lengths)
    total = weights @ lengths + np.linalg.norm(weighted.sum(1))
    return float(total / curvature) if curvature > 0 else np.inf


def redundant(polar: np.ndarray, weights: np.ndarray, radius: float) -> np.ndarray:
    """Return a mask of rows that the rows with weight imply, including all beyond `radius`.

    A row `v` is the sum of the contacts times `w (p' M^-1 v + t)`, for any `t`, since their weights
    balance. The least `t` that makes no factor negative bounds `v'u` by the factors' sum.
    """
    contacts, held = polar[weights > 0], weights[weights > 0]
    factors = polar @ np.linalg.solve(contacts.T * held @ contacts, contacts.T)
    factors = (factors - factors.min(1, keepdims=True)) * held
    reach = factors.sum(1) + radius * np.linalg.norm(factors @ contacts - polar, axis=1)
    return (np.minimum(reach, radius * np.linalg.norm(polar, axis=1)) <= _GRAZING) & (weights == 0)


class ViolationBounds(NamedTuple):
    """For each of the caller's rows, how far the rounded polytope can violate it, and may."""

    excess: np.ndarray  # the most by which each row can fail
    allowed: np.ndarray
    sizes: np.ndarray  # of its terms
    reach: np.ndarray  # the most that each variable can be in size


def describe_violation(rows: Constraints, misses: ViolationBounds, extra: np.ndarray) -> str:
    """Return a sentence on the row that exceeds its allowance most, or an empty one.

    `extra` is added to each row's allowance.
    """
    excess, allowed = misses.excess, misses.allowed + extra
    if (excess <= allowed).all():
        return ""
    row = np.argmax(np.where(excess <= allowed, 0, np.nan_to_num(excess / allowed, nan=np.inf)))
    return (
        f"It may miss {rows.names[row]} by {excess[row]:.1e}, where {allowed[row]:.1e} is allowed. "
        "Tighten the bounds that stand in for infinity, or remove that row if others imply it."
    )


def few_digits(names: np.ndarray) -> str:
    """Return the warning for equalities that were left out because they have too few digits."""
    return (
        f"Other rows imply these to within their digits: {listed(names)}. They were left out. "
        "Too few digits are the likely cause. If the rows are redundant, remove them or give more "
        "digits. If they are exact, scale them to whole numbers."
    )


def misses(
    rows: Constraints,
    lengths: np.ndarray,
    shift: np.ndarray,
    transform: np.ndarray,
    covers: np.ndarray,
    radius: float,
) -> ViolationBounds:
    """Bound how far the points `shift + transform @ u` can violate each of the caller's rows.

    It is given that `covers @ u <= 1` and `|u| <= radius`. Each row is a multiple of its cover,
    which may be zero, and a remainder that the radius bounds.
    """
    reach = np.abs(shift) + radius * _norms(transform)
    sizes = abs(rows.A) @ reach
    unit = np.where(sizes > 0, sizes, 1)
    images, squares = rows.A @ transform / unit[:, None], np.square(covers).sum(1)
    multiples = np.maximum((images * covers).sum(1), 0) / np.where(squares > 0, squares, 1)
    remainders = np.linalg.norm(images - multiples[:, None] * covers, axis=1)
    covered = _GRAZING * multiples + radius * remainders
    rise = np.minimum(covered, radius * np.linalg.norm(images, axis=1)) * unit
    misfit = rows.A @ shift - rows.b
    excess = np.where(rows.equal, np.abs(misfit), misfit) + rise
    # Any equality may have been left out, as a combination of those that came in float32.
    shares = np.where(rows.equal & rows.single.any(), PRINTED, RELATIVE)
    return ViolationBounds(excess, ABSOLUTE * lengths + shares * sizes, sizes, reach)


def _norms(rows: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each row, without squares that overflow."""
    peaks = np.abs(rows).max(1, initial=1e-300)
    return peaks * np.linalg.norm(rows / peaks[:, None], axis=1)


def contradiction(
    rows: Constraints,
    y: np.ndarray,
    x: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    allowance: np.ndarray | float,
) -> str:
    """Return a sentence naming rows that no point meets, if the multipliers `y` prove that.

    Any point `x + v` of the polytope has `y'A v <= y'(b - A x)`. So there is none if the least
    value of the left side within the bounds exceeds the right (Farkas), by more than the rows'
    rounding and their `allowance`.
    """
    y = significant(y)
    slopes = rows.A.T @ y
    live = np.abs(slopes) > RELATIVE * (abs(rows.A).T @ np.abs(y))
    corner = np.where(live, np.where(slopes > 0, *bounds), x)
    shortfall = y @ (rows.A @ corner - rows.b)
    if not shortfall > np.abs(y) @ (NOISE * rows.terms(corner) + allowance):
        return ""
    culprits = rows.names[np.argsort(-np.abs(y))[: np.count_nonzero(y)]]
    return f"These cannot hold within the bounds: {listed(culprits)}."


def significant(multipliers: np.ndarray) -> np.ndarray:
    """Return the multipliers, with zero for those within the rounding error of the largest."""
    return np.where(np.abs(multipliers) > NOISE * np.abs(multipliers).max(), multipliers, 0)


def listed(names: np.ndarray) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
