"""Ellipsoids as images of the unit ball."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxjohn._calls import Digits, Field, Given, Static, limits, padding, run, runtime
from jaxjohn._calls.arguments import key as checked_key
from jaxjohn._calls.arrays import on_host, real_array
from jaxjohn._core.records import register_with_flax
from jaxjohn._ellipsoid import (
    arguments,
    farthest,
    geometry,
    intersections,
    membership,
    nearest,
    precision,
    separation,
    sums,
    surface,
    touching,
)
from jaxjohn._ellipsoid.calls import ANSWER, EFFORT, EllipsoidCalls, answer


class Axes(NamedTuple):
    """Semi-axis `lengths`, longest first, and their `directions` as the columns of a rotation."""

    lengths: Array
    directions: Array


@register_with_flax
@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Ellipsoid(EllipsoidCalls):
    """The set `{center + factor @ u : |u| <= 1}`. A singular factor makes it flat.

    The factor is a root of the shape, and not the shape itself. For a covariance `S` call
    `Ellipsoid.from_covariance(center, S)`, and for a quadratic form `Ellipsoid.from_matrix`.

    With leading axes it is a batch, and points must then start with the same axes: (..., d) is one
    point for each ellipsoid, and (..., m, d) is m points for each. A single point of shape (d,)
    goes to all.

    With x64 off, one that is too thin or too far away for float32 holds NumPy's float64 arrays.
    Outside a trace it then computes and answers in float64.

    Args:
        center: the centre, of shape (..., d).
        factor: the matrix that maps the unit ball onto the ellipsoid, of shape (..., d, m) for any
            m. It is stored as a square one, which for m > d is larger by its rounding.

    >>> from jaxjohn import Ellipsoid
    >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
    >>> print(ellipse.center, ellipse.contains([2.9, 0]))
    [1. 0.] True
    """

    center: Array
    factor: Array

    def __init__(self, center: ArrayLike, factor: ArrayLike) -> None:
        given = arguments.center_and_factor(center, factor)
        wide = given[1].value.shape[-1] > given[1].value.shape[-2]
        make = geometry.from_wide_factor if wide else _copies
        returns = Field(functools.partial(precision.narrowed, outer=wide))
        center, factor = run(make, *given, returns=returns, light=wide, host=not wide)
        vars(self).update(center=center, factor=factor)

    @classmethod
    def from_matrix(cls, center: ArrayLike, M: ArrayLike) -> Self:
        """The ellipsoid `{x : (x - center)' M (x - center) <= 1}`.

        Args:
            center: the centre, of shape (..., d).
            M: a positive definite matrix, of shape (..., d, d).

        Returns:
            An `Ellipsoid`.

        Raises:
            ValueError: if a finite `M` is not positive definite. Under a trace the result is NaN.

        >>> from jaxjohn import Ellipsoid
        >>> print(Ellipsoid.from_matrix([0, 0], [[0.25, 0], [0, 1]]).axes.lengths)
        [2. 1.]
        """
        wanted = "positive definite. A flat ellipsoid comes from `from_covariance`"
        return cls._make(geometry.from_matrix, "M", wanted, center, M)

    @classmethod
    def from_covariance(cls, center: ArrayLike, S: ArrayLike, radius: ArrayLike = 1) -> Self:
        """The points within a Mahalanobis distance of `radius` from `center`.

        Args:
            center: the centre, of shape (..., d).
            S: a covariance matrix, of shape (..., d, d). A singular one makes the ellipsoid flat.
            radius: a number, or one for each member of a batch.

        Returns:
            An `Ellipsoid`.

        Raises:
            ValueError: if a finite `S` is not semidefinite. Under a trace the result is NaN.

        >>> from jaxjohn import Ellipsoid
        >>> print(Ellipsoid.from_covariance([0, 0], [[4, 0], [0, 1]], radius=3).axes.lengths)
        [6. 3.]
        """
        radius = arguments.size(radius, "radius", real_array(center, "center").shape[:-1])
        args = center, S, Given(radius, Digits.FREE)
        return cls._make(geometry.from_covariance, "S", "positive semidefinite", *args)

    @classmethod
    def _make(cls, function: Any, name: str, wanted: str, *args: Any) -> Self:
        """Build an ellipsoid by `function`, from a centre and a matrix that must be as `wanted`."""
        center, matrix = arguments.center_and_square(args[0], args[1], name)
        parts = run(
            function, center, matrix, *args[2:], returns=Field(precision.narrowed), light=True
        )
        made = cls._unchecked(*parts)
        if runtime.is_local(*parts) and not arguments.is_accepted(
            matrix.value, parts[1], center.value
        ):
            raise ValueError(f"{name} must be symmetric and {wanted}.")
        return made

    def _note_triangular(self) -> None:
        """Note that a traced factor is a regular Cholesky factor, so its diagonal gives the volume.

        That spares a training step two factorisations and the route for flat factors. The note is
        no part of the pytree, so it is lost where the ellipsoid leaves its trace.
        """
        if runtime.is_traced(self.factor):
            vars(self)["_triangular"] = True

    @property
    def matrix(self) -> Array:
        """The matrix `M` of `(x - center)' M (x - center) <= 1`.

        Returns:
            An array of shape (..., d, d). It is a pseudo-inverse if the ellipsoid is flat.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> ellipse.matrix.tolist()
        [[0.25, 0.0], [0.0, 1.0]]
        """
        return self._of_shape(geometry.quadratic_form)

    @property
    def log_volume(self) -> Array:
        """The logarithm of the d-dimensional volume, finite even where `volume` overflows.

        Returns:
            A number, or an array with the shape of the batch.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(f"{ellipse.log_volume:.3f}")
        1.838
        """
        short = "_triangular" in vars(self)
        return self._of_shape(geometry.triangular_log_volume if short else geometry.log_volume)

    @property
    def volume(self) -> Array:
        """The d-dimensional volume, which is zero if the ellipsoid is flat.

        Outside a trace, one that is beyond float32's range comes as NumPy's float64.

        Returns:
            A number, or an array with the shape of the batch.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(f"{ellipse.volume:.3f}")
        6.283
        """
        return precision.within_range(*self._of_shape(geometry.volume))

    @property
    def axes(self) -> Axes:
        """The principal axes, longest first.

        Returns:
            The named pair `(lengths, directions)`, of shapes (..., d) and (..., d, d). The lengths
            are half widths. The directions are the columns of a rotation, never of a mirror.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.axes.lengths, abs(ellipse.axes.directions[:, 0]))
        [2. 1.] [1. 0.]
        """
        return Axes(*self._of_shape(geometry.principal_axes))

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The smallest box around the ellipsoid whose sides follow the coordinate axes.

        Returns:
            Its corners `(low, high)`, each of shape (..., d).

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(*(corner.round() for corner in ellipse.bounds))
        [-1. -1.] [3. 1.]
        """
        return answer(geometry.bounds, *self._given())

    def contains(self, x: ArrayLike | Ellipsoid) -> Array:
        """Whether each point, or all of another ellipsoid, lies inside.

        A flat ellipsoid is as thick as rounding error. Another ellipsoid counts as inside only if
        that is proved, so one that touches the surface does not, unless it is this very ellipsoid.

        Args:
            x: points of shape (..., d), which for a batch start with its axes. Or an `Ellipsoid`,
                whose batch broadcasts as in NumPy.

        Returns:
            One boolean for each point or each pair of ellipsoids. For just one, `x in ellipsoid`
            gives Python's `bool`.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.contains([[2.9, 0], [1, 1.1]]), ellipse.scaled(0.5) in ellipse)
        [ True False] True
        """
        if isinstance(x, Ellipsoid):
            single = min(self.factor.dtype.itemsize, x.factor.dtype.itemsize) < 8
            test = membership.for_single_points(farthest.contains) if single else farthest.contains
            return self._against(test, x)
        return self._membership(membership.contains, x)

    def __contains__(self, x: ArrayLike | Ellipsoid) -> bool:
        inside = self.contains(x)
        if inside.shape or runtime.is_traced(inside):
            raise (ValueError if inside.shape else TypeError)(
                "`in` asks about one point or one ellipsoid in one ellipsoid, outside jit and "
                "vmap. Otherwise call `contains`."
            )
        return bool(on_host(inside))

    def squared_mahalanobis(self, x: ArrayLike) -> Array:
        """`(x - center)' M (x - center)`: 1 on the boundary, infinite off a flat ellipsoid.

        Args:
            x: points of shape (..., d). For a batch, they start with its axes.

        Returns:
            One number for each point, in the shape of `x` without its last axis.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.squared_mahalanobis([[3, 0], [1, 2]]))
        [1. 4.]
        """
        return self._membership(membership.squared_mahalanobis, x)

    def support(self, direction: ArrayLike) -> Array:
        """The largest `direction @ x` over the points `x` of the ellipsoid.

        The ellipsoid lies in the polytope `A x <= b` exactly if `support(A) <= b`.

        Args:
            direction: vectors of shape (..., d). For a batch, they start with its axes.

        Returns:
            One number for each vector, in the shape of `direction` without its last axis.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.support([[1, 0], [0, -1]]))
        [3. 1.]
        """
        return self._over_points(geometry.support, direction, "direction")

    def project(self, x: ArrayLike) -> Array:
        """The nearest point of the solid ellipsoid to each point. One inside stays where it is.

        Args:
            x: points of shape (..., d). For a batch, they start with its axes.

        Returns:
            Points in the shape of `x`. They lie just far enough inside that `contains` agrees,
            unless the ellipsoid is too thin to hold a floating-point number that near.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.project([5, 0]).round(2))
        [3. 0.]
        """
        return self._over_points(nearest.project, x, "x")

    def distance(self, x: ArrayLike | Ellipsoid) -> Array:
        """The Euclidean distance from this solid ellipsoid to each point, or to another one.

        It is 0 for a point inside, and for an ellipsoid that overlaps. Between two ellipsoids,
        rounding can only make it too small.

        Args:
            x: points of shape (..., d), which for a batch start with its axes. Or an `Ellipsoid`,
                whose batch broadcasts as in NumPy.

        Returns:
            One number for each point or each pair of ellipsoids.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.distance([[5, 0], [1, 0]]).round(3))
        [2. 0.]
        >>> print(f"{ellipse.distance(Ellipsoid([7, 0], [[1, 0], [0, 1]])):.3f}")
        3.000
        """
        if isinstance(x, Ellipsoid):
            return self._against(separation.distance, x)
        return self._over_points(nearest.distance, x, "x")

    def signed_distance(self, x: ArrayLike) -> Array:
        """The Euclidean distance from each point to the surface, with a minus sign inside.

        Args:
            x: points of shape (..., d). For a batch, they start with its axes.

        Returns:
            One number for each point, in the shape of `x` without its last axis.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.signed_distance([[5, 0], [1, 0.25]]).round(2))
        [ 2.   -0.75]
        """
        return self._over_points(surface.signed_distance, x, "x")

    def touching_scale(self, other: Ellipsoid) -> Array:
        """The factor by which both must grow about their centres to touch.

        Args:
            other: an `Ellipsoid` in as many dimensions. Batches broadcast as in NumPy.

        Returns:
            A number, or an array with the shape of the batch. It is below 1 if they overlap, and
            infinite for flat ones that never meet.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> ball = Ellipsoid([7, 0], [[1, 0], [0, 1]])
        >>> print(f"{ellipse.touching_scale(ball):.2f}")
        2.00
        """
        return self._against(touching.touching_scale, other)

    def overlaps(self, other: Ellipsoid) -> Array:
        """Whether the two may share a point.

        It is false only if a plane is found to part them, so a NaN ellipsoid overlaps every other.

        Args:
            other: an `Ellipsoid` in as many dimensions. Batches broadcast as in NumPy.

        Returns:
            A boolean, or an array of them with the shape of the batch.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.overlaps(Ellipsoid([7, 0], [[1, 0], [0, 1]])))
        False
        """
        return self._against(touching.overlaps, other)

    def outer_sum(self, other: Ellipsoid) -> Self:
        """An ellipsoid that holds every sum `x + y` of a point of this one and one of the other.

        For the shapes `S = F F'`, it has the least volume among `S_1 / p + S_2 / (1 - p)`.

        Args:
            other: an `Ellipsoid` in as many dimensions. Batches broadcast as in NumPy.

        Returns:
            An `Ellipsoid` about the sum of the centres.

        >>> from jaxjohn import Ellipsoid
        >>> across, up = Ellipsoid([0, 0], [[1], [0]]), Ellipsoid([0, 0], [[0], [1]])
        >>> print(*(f"{x:.3f}" for x in across.outer_sum(up).axes.lengths))
        1.414 1.414
        """
        return self._unchecked(*self._against(sums.outer_sum, other, builds=True))

    def outer_intersection(self, other: Ellipsoid) -> Self:
        """An ellipsoid that holds every point which lies in both.

        It has the least volume among the weighted means of their two inequalities.

        Args:
            other: an `Ellipsoid` in as many dimensions. Batches broadcast as in NumPy.

        Returns:
            An `Ellipsoid`. It is NaN where the two are disjoint, and outside a JAX trace that also
            warns.

        >>> from jaxjohn import Ellipsoid
        >>> wide, tall = Ellipsoid([0, 0], [[2, 0], [0, 1]]), Ellipsoid([0, 0], [[1, 0], [0, 2]])
        >>> print(*(f"{x:.3f}" for x in wide.outer_intersection(tall).axes.lengths))
        1.265 1.265
        """
        found = self._unchecked(
            *self._against(intersections.outer_intersection, other, builds=True)
        )
        arguments.warn_if_disjoint(found, self, other)
        return found

    def scaled(self, factor: ArrayLike) -> Self:
        """The ellipsoid with the same centre, and every axis `factor` times as long.

        Args:
            factor: a number, or an array with the shape of the batch.

        Returns:
            An `Ellipsoid`.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.scaled(3).axes.lengths)
        [6. 3.]
        """
        ratio = arguments.size(factor, "factor", self._batch_shape)
        return self._mapped(geometry.scaled, ratio, whole=True)

    def affine(self, matrix: ArrayLike, shift: ArrayLike | None = None) -> Self:
        """The image under the map `x -> matrix @ x + shift`.

        Args:
            matrix: of shape (..., m, d), for any m.
            shift: of shape (..., m). By default it is zero.

        Returns:
            An `Ellipsoid` in m dimensions.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> shadow = ellipse.affine([[1, 0]], [10])
        >>> print(shadow.center, shadow.axes.lengths)
        [11.] [2.]
        """
        matrix, d = real_array(matrix, "matrix"), self.center.shape[-1]
        if matrix.ndim < 2 or matrix.shape[-1] != d or matrix.shape[-2] == 0:
            raise ValueError(f"matrix must have shape (..., m, {d}), got {matrix.shape}.")
        if shift is not None:
            shift, m = real_array(shift, "shift"), matrix.shape[-2]
            if shift.shape[-1:] != (m,):
                raise ValueError(f"shift must have shape (..., {m}), got {shift.shape}.")
        return self._mapped(geometry.affine_image, matrix, shift, whole=True)

    def inflated(self, radius: ArrayLike) -> Self:
        """An ellipsoid that holds every point within `radius` of this one.

        It is the `outer_sum` with a ball. No axis is shorter than `radius`, so `log_volume` has a
        floor even if this one is flat.

        Args:
            radius: a number, or an array with the shape of the batch. A traced negative one
                gives NaN.

        Returns:
            An `Ellipsoid` with the same centre.

        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> print(ellipse.contains([3.4, 0]), ellipse.inflated(0.5).contains([3.4, 0]))
        False True
        """
        radius = arguments.size(radius, "radius", self._batch_shape)
        return self._mapped(sums.inflated, radius, outer=True)

    def polar(self) -> Self:
        """The set `{y : y @ x <= 1 for all x inside}`, within the span if the ellipsoid is flat.

        Returns:
            An `Ellipsoid`. The set is unbounded, and the result NaN, unless the origin lies
            strictly inside.

        >>> from jaxjohn import Ellipsoid
        >>> print(Ellipsoid([0, 0], [[2, 0], [0, 1]]).polar().axes.lengths.round(3))
        [1.  0.5]
        """
        return self._mapped(geometry.polar)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Points that are drawn uniformly from the inside.

        Args:
            key: a PRNG key.
            shape: how many points to draw, as a number or a tuple.

        Returns:
            An array of shape `(..., *shape, d)`, which starts with the axes of the batch.

        >>> import jax
        >>> from jaxjohn import Ellipsoid
        >>> ellipse = Ellipsoid([1, 0], [[2, 0], [0, 1]])
        >>> points = ellipse.sample(jax.random.key(0), 100)
        >>> print(points.shape, ellipse.contains(points).all())
        (100, 2) True
        """
        key = checked_key(key, hint="The key comes first, as in sample(jax.random.key(0), 100).")
        shape = tuple(map(operator.index, shape if isinstance(shape, Sequence) else [shape]))
        if any(size < 0 for size in shape):
            raise ValueError(f"shape must not be negative, got {shape}.")
        (*batch, d), count = self.center.shape, math.prod(shape)
        limits.check_shape((count, d), "The sample", square=False)
        # The first of many draws are the same as a few alone, but not so for a batch.
        if count and not batch and runtime.is_local(self.center, self.factor, key):
            count = padding.shared_size(count, d, EFFORT)
        returns = ANSWER._replace(axis=len(batch), shape=shape)
        return answer(geometry.sample, Static(count), *self._given(), key, returns=returns)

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
        return cls._unchecked(*leaves)


def _copies(*arrays: Any) -> tuple[Any, ...]:
    """Copy the arrays, since JAX might otherwise share their memory with the caller."""
    plain = runtime.is_plain(*arrays)
    own = functools.partial(jax.device_put, may_alias=False) if plain else lambda x: x
    return tuple(own(x) if isinstance(x, Array) else np.array(x) for x in arrays)
