"""Decide whether a plain call returns an ellipsoid or a volume in float32, or in float64."""

from typing import Any

import numpy as np

from jaxjohn._calls import narrowing, runtime
from jaxjohn._calls.arrays import SINGLE, convert, is_single, on_host

# Up to this many times its extent from the origin, float32 places an ellipsoid to within 2^-13 of
# its size, which is about the default gap.
_NEAR = 2**11


def narrowed(
    pair: tuple[Any, Any], *_: Any, rounded: bool = False, outer: bool = False
) -> tuple[Any, ...] | None:
    """Round a centre and a factor to float32, or return None if that would change the ellipsoid.

    A factor that has been `rounded` to float32 before has no digits to lose, however thin it is. An
    `outer` ellipsoid must hold something, so it grows by its rounding.
    """
    center, factor = pair
    if outer and not (is_single(center) and is_single(factor)):
        return narrowing.narrow_ellipsoid(pair, 1)
    extent = np.abs(factor).max(-1)
    near = not ((np.abs(center) > _NEAR * extent) & (extent > 0)).any()
    if (near and (rounded or is_single(factor))) or narrowing.narrow_ellipsoid(pair, 0):
        return convert(center, SINGLE), convert(factor, SINGLE)
    return None


def within_range(volume: Any, logarithm: Any) -> Any:
    """Return `volume`, or in a plain call NumPy's float64 if it has overflowed or underflowed."""
    if not runtime.is_local(volume):
        return volume
    found, logarithm = on_host(volume), on_host(logarithm).astype(float)
    with np.errstate(over="ignore", under="ignore"):
        wider = np.exp(logarithm)
    lost = ((found == 0) | (found == np.inf)) & (wider > 0) & (wider < np.inf)
    return wider if lost.any() else volume
