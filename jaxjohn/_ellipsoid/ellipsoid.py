"""Ellipsoids as images of the unit ball."""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxjohn._core.arrays import float_dtype, real_array
from jaxjohn._ellipsoid import geometry


class Axes(NamedTuple):
    """Semi-axis `lengths`, longest first, and their `directions` as the columns of a rotation."""

    lengths: Array
    directions: Array


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Ellipsoid:
    """The set `{center + factor @ u : |u| <= 1}`. A singular factor makes it flat.

    `center` has shape (..., d) and `factor` (..., d, d). With leading axes it is a batch, and
    points must then start with the same axes: (..., d) is one point for each ellipsoid, and
    (..., m, d) is m points for each. A single point of shape (d,) goes to all.

    >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
    >>> ellipse.contains([[2.9, 0], [1, 1.1]]).tolist()
    [True, False]
    """

    center: Array
    factor: Array

    def __init__(self, center: Any, factor: Any) -> None:
        center, factor = real_array(center, "center"), real_array(factor, "factor")
        if center.shape[-1:] in ((), (0,)) or factor.shape != center.shape + center.shape[-1:]:
            raise ValueError(
                "center must have shape (..., d) and factor (..., d, d) with d >= 1, "
                f"got {center.shape} and {factor.shape}."
            )
        dtype = float_dtype(center, factor)
        vars(self).update(center=jnp.asarray(center, dtype), factor=jnp.asarray(factor, dtype))

    @property
    def matrix(self) -> Array:
        """The `M` of `(x - center)' M (x - center) <= 1`; a pseudo-inverse if it is flat."""
        return geometry.quadratic_form(self.factor)

    @property
    def log_volume(self) -> Array:
        """The logarithm of the d-dimensional volume, finite even where `volume` overflows."""
        return geometry.log_volume(self.factor)

    @property
    def volume(self) -> Array:
        """The d-dimensional volume: zero if the ellipsoid is flat."""
        return jnp.exp(self.log_volume)

    @property
    def axes(self) -> Axes:
        """The pair `(lengths, directions)`. The directions form a rotation, never a mirror."""
        return Axes(*geometry.principal_axes(self.factor))

    def contains(self, x: Any) -> Array:
        """Whether each point lies inside. A flat ellipsoid is as thick as rounding error."""
        return self.squared_mahalanobis(x) <= 1

    def squared_mahalanobis(self, x: Any) -> Array:
        """`(x - center)' M (x - center)`: 1 on the boundary, infinite off a flat ellipsoid."""
        return self._over_points(geometry.squared_mahalanobis, x, "x")

    def support(self, direction: Any) -> Array:
        """The largest `direction @ x` over the points `x` of the ellipsoid."""
        return self._over_points(geometry.support, direction, "direction")

    def affine(self, matrix: Any, shift: Any = None) -> Self:
        """The image under `x -> matrix @ x + shift`, for `matrix` of shape (..., m, d)."""
        matrix, d = self._like(matrix, "matrix"), self.center.shape[-1]
        if matrix.ndim < 2 or matrix.shape[-1] != d or matrix.shape[-2] == 0:
            raise ValueError(f"matrix must have shape (..., m, {d}), got {matrix.shape}.")
        center, factor = geometry.linear_image(self.center, self.factor, matrix)
        if shift is not None:
            shift, m = self._like(shift, "shift"), center.shape[-1]
            if shift.shape[-1:] != (m,):
                raise ValueError(f"shift must have shape (..., {m}), got {shift.shape}.")
            center = jnp.add(*jnp.broadcast_arrays(center, shift))
        return type(self)(center, jnp.broadcast_to(factor, center.shape + center.shape[-1:]))

    def polar(self) -> Self:
        """`{y : y @ x <= 1 for all x inside}`, within the span if the ellipsoid is flat.

        It is unbounded, and so NaN, unless the origin lies strictly inside.
        """
        return type(self)(*geometry.polar(self.center, self.factor))

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Points drawn uniformly from the inside, of shape (..., *shape, d)."""
        shape = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        if any(size < 0 for size in shape):
            raise ValueError(f"shape must not be negative, got {shape}.")
        points = geometry.sample(self.center, self.factor, key, math.prod(shape))
        return points.reshape(self.center.shape[:-1] + shape + self.center.shape[-1:])

    def _like(self, value: Any, name: str) -> Array:
        return jnp.asarray(real_array(value, name), self.factor.dtype)

    def _over_points(self, function: Callable[..., Array], points: Any, name: str) -> Array:
        points, (*batch, d) = self._like(points, name), self.center.shape
        if points.ndim == 1:
            points = points.reshape((1,) * len(batch) + points.shape)
        leading, own = points.shape[: len(batch)], points.shape[len(batch) : -1]
        matched = all(size in (1, wanted) for size, wanted in zip(leading, batch, strict=False))
        if points.ndim <= len(batch) or points.shape[-1] != d or not matched:
            expected = ", ".join(map(str, [*batch, "...", d]))
            raise ValueError(f"{name} must have shape ({expected}), got {points.shape}.")
        listed = points.reshape(*leading, math.prod(own), d)
        return function(self.center, self.factor, listed).reshape((*batch, *own))

    def __repr__(self) -> str:
        if getattr(self.center, "ndim", 1) > 1:
            return f"Ellipsoid(batch={self.center.shape[:-1]}, d={self.center.shape[-1]})"
        if getattr(self.center, "size", 0) > 4:
            return f"Ellipsoid(d={self.center.size})"
        return " ".join(f"Ellipsoid(center={self.center}, factor={self.factor})".split())

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        """The pytree protocol."""
        names = ("center", "factor")
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> Self:
        """The pytree protocol. It skips the checks, since JAX may pass leaves of any type."""
        ellipsoid = object.__new__(cls)
        vars(ellipsoid).update(zip(("center", "factor"), leaves, strict=True))
        return ellipsoid
