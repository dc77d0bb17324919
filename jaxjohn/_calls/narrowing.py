"""Round what was computed in float64 to float32, if that keeps every promise.

It runs on the host. Each field of a result names one of the rules here. A rule is called with the
field, the whole result and the caller's `eps`. It returns the field in float32, or None if rounding
would break a promise.
"""

import math
from typing import Any

import jax
import numpy as np

from jaxjohn._calls.arrays import DOUBLE, SINGLE, on_host
from jaxjohn._core.margins import DEFAULT_EPS, allowed_margin, rounding_margin

_UNIT = 2.0**-24
# float32's range is 1e-38 to 3e38. This leaves room for entries a roundoff smaller, and for sums.
_SMALLEST, _LARGEST = 1e-30, 1e37
# Rounding the weights moves the gap by 2 roundoffs, and rounding the gap itself by less than one.
# The solver leaves room for a fourth, so that the gap as reported stays below `eps`.
_GAP_ROUNDING, _GAP_ROOM = 3 * _UNIT, 4 * _UNIT
# A loose `eps` would allow a margin of the ellipsoid's whole size, but the bounds on rounding are
# of first order. Up to this margin, their second order is within a hundredth of them.
_LARGEST_MARGIN = 0.01


def working_eps(eps: float) -> float:
    """Return the gap to reach in float64, so that `eps` still holds for the rounded weights."""
    return eps - _GAP_ROOM * (1 + eps) if shows(eps) else eps


def shows(eps: float) -> bool:
    """Tell whether weights in float32 can have a gap as small as `eps`."""
    return eps >= 4 * _GAP_ROOM


def never(*_: Any) -> None:
    """The rule for a field that must keep the precision that it was computed in."""


def values(tree: Any, *_: Any) -> Any:
    """The rule for arrays in which each entry matters only relative to the largest."""
    peaks = [np.abs(x).max(initial=0) for x in jax.tree.leaves(tree) if x.dtype == DOUBLE]
    if peaks and not _in_range(np.array(peaks)):
        return None
    return jax.tree.map(lambda x: x.astype(SINGLE) if x.dtype == DOUBLE else x, tree)


def gap(value: Any, *_: Any) -> np.ndarray:
    """The rule for a gap, which is raised so that it holds for the rounded weights too."""
    bound = float(value) + _GAP_ROUNDING * (1 + float(value))
    return np.asarray(bound if bound < _LARGEST else math.inf, SINGLE)


def efficiency(value: np.ndarray, result: Any, _: float) -> np.ndarray:
    """The rule for an efficiency, which follows from the raised gap."""
    return np.asarray(1 / (1 + float(gap(result.gap))), SINGLE)


def gram(matrix: np.ndarray, *_: Any) -> np.ndarray | None:
    """The rule for a semidefinite matrix, which leaves float32's range before its factor does."""
    return matrix.astype(SINGLE) if _in_range(matrix.diagonal()) else None


def whitener(matrix: np.ndarray, *_: Any) -> np.ndarray | None:
    """The rule for a whitener.

    Its scores survive rounding if an ellipsoid with that factor would.
    """
    return narrow_ellipsoid((np.zeros(len(matrix)), matrix), 0) and values(matrix)


def around(ellipsoid: Any, _: Any, eps: float) -> Any:
    """The rule for an enclosing ellipsoid, which must grow to make up for the rounding."""
    return narrow_ellipsoid(ellipsoid, 1, eps)


def inside(ellipsoid: Any, _: Any, eps: float) -> Any:
    """The rule for an inscribed ellipsoid, which must shrink to make up for the rounding."""
    return narrow_ellipsoid(ellipsoid, -1, eps)


def inside_slabs(ellipsoid: Any, result: Any, eps: float) -> Any:
    """The rule for the inscribed ellipsoid of `solve`, which is the polar of the enclosing one.

    It may be flat, and the enclosing factor spares computing its pseudo-inverse.
    """
    return narrow_ellipsoid(ellipsoid, -1, eps, on_host(result.enclosing.factor))


def information(matrix: np.ndarray, _: Any, eps: float) -> np.ndarray | None:
    """The rule for a matrix that the caller will invert.

    Rounding moves `log det M` by at most `u sum |M^-1| |M|`, which must be within the allowed
    margin.
    """
    single, d = gram(matrix), len(matrix)
    if single is None or np.isnan(matrix[0, 0]):
        return single
    if not (roots := np.sqrt(matrix.diagonal())).all():  # even float64 has lost a square
        return None
    scaled = matrix / roots / roots[:, None]
    loss = _UNIT * np.abs(_inverse(scaled) * scaled).sum()
    return single if loss <= d * allowed_margin(max(eps, DEFAULT_EPS[SINGLE]), d, d) else None


def narrow_ellipsoid(ellipsoid: Any, side: int, eps: float = 0.0, polar: Any = None) -> Any:
    """Round an ellipsoid to float32, or return None if that needs too large a margin.

    The result holds the given ellipsoid if `side` is 1, lies in it if that is -1, and is just near
    it if that is 0.

    Let `G` be the factor with its rows' norms `r` divided out. One rounding of the factor, of the
    caller's points or constraints, or of a check in float32, moves a point of the unit ball by `u`
    times the `spread`: the norm of `|G^+| 1`, or the product of the spectral norms of `G^+` and
    `|G|`, which is often less but costs more. Rounding the centre adds `u |G^+| |center| / r`.
    The ellipsoid is any pytree of a centre and a factor. The factor of its `polar`, if that is
    known, is the transpose of `factor^+`.
    """
    (center, factor), structure = jax.tree.flatten(ellipsoid)
    d, sizes, norms = factor.shape[-1], np.abs(center), np.abs(np.hypot.reduce(factor, -1))
    if not (norms.size and norms.min() > _SMALLEST and (norms + sizes).max() < _LARGEST):
        if not _in_range(norms) or not _in_range(norms + sizes):
            return None
        if not (valid := np.isfinite(norms + sizes).all(-1)).all():  # NaN members need no margin
            fits = narrow_ellipsoid((center[valid], factor[valid]), side, eps)
            return fits and jax.tree.map(lambda x: x.astype(SINGLE), ellipsoid)
        norms = np.where(norms > 0, norms, np.inf)
    shape = factor / norms[..., None]
    if polar is None:
        inverse, rank = _pseudoinverse(shape)
    else:
        inverse, rank = polar.T * np.where(norms < np.inf, norms, 0), polar.any(0).sum()
    reach = np.abs(inverse)
    spread = np.hypot.reduce(reach.sum(-1), -1)
    offset = np.hypot.reduce((reach * (sizes / norms)[..., None, :]).sum(-1), -1)
    # A hundredth of the allowance is left for the margin that the solver took in float64.
    allowed = allowed_margin(max(eps, DEFAULT_EPS[SINGLE]), d, rank)
    allowed = 0.99 * np.minimum(allowed, _LARGEST_MARGIN)
    # A caller's check sums squares, which is off by 4 roundoffs. The offset is rounded twice, in
    # the centre and in the point. In a constraint's slack it is rounded twice more, in the bound
    # and in the product.
    shift = _UNIT * (4 + (4 if side < 0 else 2) * offset)
    # First allow for the three roundings that the docstring names, and one to spare. If that is too
    # much, try the sharper spread with none to spare.
    if not ((margin := shift + rounding_margin(_UNIT, spread, 4)) <= allowed).all():
        if not (shift <= allowed).all():
            return None
        sharp = np.minimum(spread, _norm(inverse) * _norm(np.abs(shape)))
        margin = shift + 3 * _UNIT * sharp + rounding_margin(_UNIT, spread, 0)
        if not (margin <= allowed).all():
            return None
    scaled = factor * (1 + side * margin)[..., None, None]
    return jax.tree.unflatten(structure, [center.astype(SINGLE), scaled.astype(SINGLE)])


def _norm(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrix, 2, axis=(-2, -1))


def _pseudoinverse(shape: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return the pseudo-inverse and the rank of a factor. Only its zero columns count as flat."""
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
    """Invert `matrix`. If it is singular, the entries are huge, but their squares are finite."""
    try:
        return np.linalg.inv(matrix).clip(-1e100, 1e100)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, 1e100)


def _in_range(sizes: np.ndarray) -> bool:
    """Tell whether float32 can hold these sizes.

    Zero, NaN and infinity are the same in any dtype.
    """
    lost = ((sizes > 0) & (sizes < _SMALLEST)) | ((sizes > _LARGEST) & (sizes < math.inf))
    return not lost.any()
