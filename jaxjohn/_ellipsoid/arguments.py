"""Check the arguments of `Ellipsoid` and its methods."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxjohn._calls.arguments import Digits, Given, scale_symmetric
from jaxjohn._calls.arrays import on_host, real_array
from jaxjohn._calls.results import warn
from jaxjohn._calls.runtime import is_local, is_traced
from jaxjohn._calls.tables import aligned, labels_of


def center_and_square(center: Any, square: Any, name: str) -> tuple[Given, Given]:
    """Check a centre and a matrix of matching shapes. `name` is the matrix's, for the error."""
    names = labels_of(center)[0]
    square = aligned(square, name, names, names)
    center, square = real_array(center, "center"), real_array(square, name)
    if center.shape[-1:] in ((), (0,)) or square.shape != center.shape + center.shape[-1:]:
        raise ValueError(
            f"center must have shape (..., d) and {name} (..., d, d) with d >= 1, "
            f"got {center.shape} and {square.shape}."
        )
    return Given(center, Digits.SET), Given(square, Digits.SET)


def center_and_factor(center: Any, factor: Any) -> tuple[Given, Given]:
    """Check a centre and a factor with a row for each coordinate. A tall one is made square."""
    names = labels_of(center)[0]
    square = getattr(factor, "shape", ())[1:] == np.shape(names)
    factor = aligned(factor, "factor", names, names if square else None)
    center, factor = real_array(center, "center"), real_array(factor, "factor")
    if center.shape[-1:] in ((), (0,)) or factor.shape[:-1] != center.shape:
        raise ValueError(
            "center must have shape (..., d) and factor (..., d, m) with d >= 1, "
            f"got {center.shape} and {factor.shape}."
        )
    if (missing := factor.shape[-2] - factor.shape[-1]) > 0:
        widths = [(0, 0)] * (factor.ndim - 1) + [(0, missing)]
        factor = np.pad(on_host(factor), widths) if is_local(factor) else jnp.pad(factor, widths)
    return Given(center, Digits.SET), Given(factor, Digits.SET)


def size(value: Any, name: str, batch: tuple[int, ...]) -> Any:
    """Check `value` as a non-negative number, or as one for each member of a `batch`."""
    value = real_array(value, name)
    if batch and value.shape not in ((), batch):
        raise ValueError(f"{name} must have shape () or {batch}, got {value.shape}.")
    if not is_traced(value) and (on_host(value) < 0).any():
        raise ValueError(f"{name} must not be negative, got {value}.")
    return value


def is_accepted(matrix: Any, factor: Any, center: Any) -> bool:
    """Tell whether each finite `matrix` is symmetric, and its `factor` has been found.

    A matrix that is not finite comes from a failed solve, and is no error.
    """
    matrix = on_host(matrix)
    finite = np.isfinite(matrix).all((-2, -1)) & np.isfinite(on_host(center)).all(-1)
    symmetric = scale_symmetric(matrix[finite]) is not None
    return bool(symmetric and not (np.isnan(on_host(factor)).any((-2, -1)) & finite).any())


def check_pair(center: tuple[int, ...], other: tuple[int, ...]) -> None:
    """Raise unless two ellipsoids, whose centres have these shapes, can be compared."""
    fits = all(a == b or 1 in (a, b) for a, b in zip(center[::-1], other[::-1], strict=False))
    if center[-1] != other[-1] or not fits:
        raise ValueError(
            "The ellipsoids must have the same dimension, and batch shapes that broadcast, "
            f"got centres of shapes {center} and {other}."
        )


def warn_if_disjoint(intersection: Any, *pair: Any) -> None:
    """In a plain call, warn if the `intersection` of two finite ellipsoids is NaN."""
    if not is_local(intersection.center):
        return
    finite = [
        np.isfinite(on_host(x.center)).all(-1) & np.isfinite(on_host(x.factor)).all((-2, -1))
        for x in pair
    ]
    disjoint = np.isnan(on_host(intersection.center)[..., 0]) & finite[0] & finite[1]
    if disjoint.any():
        which = f"{disjoint.sum()} of {disjoint.size} pairs of" if disjoint.ndim else "The"
        warn(
            f"{which} ellipsoids are disjoint, so their intersection is NaN. Test `overlaps` first."
        )
