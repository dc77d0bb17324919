"""Round what was computed in float64 to float32, if that keeps every promise.

It runs on the host, from the result alone. Each function returns None where float32 will not do.
"""

import math
from typing import Any

import numpy as np

from jaxjohn._core.margins import DEFAULT_EPS, allowed_margin

SINGLE = np.dtype("float32")
_UNIT = 2.0**-24
_SMALLEST, _LARGEST = 1e-30, 1e37
# Rounding the weights moves the gap by 2 roundoffs, and rounding the gap itself by less.
_GAP_ROUNDING = 4 * _UNIT


def working_eps(eps: float) -> float:
    """The gap to reach in float64, so that `eps` still holds for the rounded weights."""
    return eps - _GAP_ROUNDING * (1 + eps) if shows(eps) else eps


def shows(eps: float) -> bool:
    """Whether weights in float32 can show a gap as small as `eps`."""
    return eps >= 4 * _GAP_ROUNDING


def narrow_gap(gap: float) -> np.ndarray:
    """An upper bound for the rounded weights, too."""
    bound = gap + _GAP_ROUNDING * 0.75 * (1 + gap)
    return np.asarray(bound if bound < _LARGEST else math.inf, SINGLE)


def narrow_values(values: np.ndarray) -> np.ndarray | None:
    """An array whose entries matter only next to its largest."""
    return values.astype(SINGLE) if _in_range(np.abs(values).max(initial=0)) else None


def narrow_gram(matrix: np.ndarray) -> np.ndarray | None:
    """A semidefinite matrix. It holds squares, so it leaves the range sooner than its factor."""
    return matrix.astype(SINGLE) if _in_range(matrix.diagonal()) else None


def narrow_information(matrix: np.ndarray, eps: float) -> np.ndarray | None:
    """A matrix that will be inverted. Rounding moves `log det M` by `u sum |M^-1| |M|` at most."""
    single, d = narrow_gram(matrix), len(matrix)
    if single is None or np.isnan(matrix[0, 0]):
        return single
    roots = np.sqrt(matrix.diagonal())
    scaled = matrix / roots / roots[:, None]
    loss = _UNIT * np.abs(_inverse(scaled) * scaled).sum()
    return single if loss <= d * allowed_margin(max(eps, DEFAULT_EPS[SINGLE]), d, d) else None


def narrow_ellipsoid(
    center: np.ndarray, factor: np.ndarray, side: int, eps: float = 0.0, polar: Any = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """One that holds the given ellipsoid (`side` = 1), lies in it (-1), or is just near it (0).

    Let `G` be the factor with its rows' norms `r` divided out. One rounding of the factor, of the
    caller's points or constraints, or of a check in float32, moves a point of the unit ball by `u`
    times the `spread`: the norm of `|G^+| 1`, or the product of the spectral norms of `G^+` and
    `|G|`, which is often less but costs more. Rounding the centre adds `u |G^+| |center| / r`.
    The factor of the `polar` ellipsoid, if it is known, is the transpose of `factor^+`.
    """
    d, sizes, norms = factor.shape[-1], np.abs(center), np.abs(np.hypot.reduce(factor, -1))
    if not (norms.size and norms.min() > _SMALLEST and (norms + sizes).max() < _LARGEST):
        if not _in_range(norms) or not _in_range(norms + sizes):
            return None
        if not (sound := np.isfinite(norms + sizes).all(-1)).all():  # a failed one has no promise
            fits = narrow_ellipsoid(center[sound], factor[sound], side, eps)
            return fits and (center.astype(SINGLE), factor.astype(SINGLE))
        norms = np.where(norms > 0, norms, np.inf)
    shape = factor / norms[..., None]
    if polar is None:
        inverse, rank = _pseudoinverse(shape)
    else:
        inverse, rank = polar.T * np.where(norms < np.inf, norms, 0), polar.any(0).sum()
    reach = np.abs(inverse)
    spread = np.hypot.reduce(reach.sum(-1), -1)
    offset = np.hypot.reduce((reach * (sizes / norms)[..., None, :]).sum(-1), -1)
    allowed = 0.99 * allowed_margin(max(eps, DEFAULT_EPS[SINGLE]), d, rank)
    # A check through the quadratic form squares the error. Allow for that while it costs little.
    squared = np.minimum(8 * _UNIT * spread**2, _UNIT ** (2 / 3))
    fixed = _UNIT * (4 + (4 if side < 0 else 2) * offset) + squared
    if not ((margin := fixed + 4 * _UNIT * spread) <= allowed).all():
        if not (fixed <= allowed).all():
            return None
        margin = fixed + 3 * _UNIT * np.minimum(spread, _norm(inverse) * _norm(np.abs(shape)))
        if not (margin <= allowed).all():
            return None
    return center.astype(SINGLE), (factor * (1 + side * margin)[..., None, None]).astype(SINGLE)


def fits_whitener(whitener: np.ndarray) -> bool:
    """Whether its scores survive rounding, as the ellipsoid that it is the factor of would."""
    return narrow_ellipsoid(np.zeros(len(whitener)), whitener, 0) is not None


def _norm(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrix, 2, axis=(-2, -1))


def _pseudoinverse(shape: np.ndarray) -> tuple[np.ndarray, Any]:
    """With the rank. Only zero columns count as flat."""
    used = np.asarray(shape.any(-2))
    if used.all():
        return _inverse(shape), shape.shape[-1]
    if shape.ndim == 2:
        if not used.any():
            return np.zeros_like(shape), 0
        shape, used = shape[:, used], used[used]
    left, values, right = np.linalg.svd(shape, full_matrices=False)
    rank = used.sum(-1)
    kept = np.arange(values.shape[-1]) < rank[..., None]
    inverted = np.where(kept, 1 / np.maximum(values, 1e-100), 0)
    return right.mT * inverted[..., None, :] @ left.mT, rank


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Huge, but with finite squares, if `matrix` is singular."""
    try:
        return np.linalg.inv(matrix).clip(-1e100, 1e100)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, 1e100)


def _in_range(sizes: np.ndarray) -> bool:
    """Zero, NaN and infinity are the same in every dtype."""
    lost = ((sizes > 0) & (sizes < _SMALLEST)) | ((sizes > _LARGEST) & (sizes < math.inf))
    return not lost.any()
