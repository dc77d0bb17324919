"""How the methods of `Ellipsoid` hand their arrays to `run`, and take back its results."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxjohn._calls import Digits, Field, Given, limits, narrowing, padding, run, runtime
from jaxjohn._calls.arrays import needs_double, real_array
from jaxjohn._calls.results import warn
from jaxjohn._core.records import Record
from jaxjohn._ellipsoid import arguments, membership, precision
from jaxjohn._ellipsoid.columns import by_rank, used_columns

_NEEDS_DOUBLE = (
    "this ellipsoid needs float64, but a trace rounds it to float32. Use it outside jit, "
    "or move it to the origin with `affine`, or turn on jax_enable_x64."
)
EFFORT = 1 / 2  # one pass over the points
# With x64 off, an ellipsoid that is held in float64 answers with NumPy's arrays, which keep that
# precision.
ANSWER = Field(narrowing.never)


class EllipsoidCalls(Record):
    """The two arrays of an ellipsoid, and one method for each kind of question about them."""

    center: Array
    factor: Array

    @classmethod
    def _unchecked(cls, center: Any, factor: Any) -> Self:
        """Build an ellipsoid from these two leaves, without checking or copying them."""
        ellipsoid = object.__new__(cls)
        vars(ellipsoid).update(center=center, factor=factor)
        return ellipsoid

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.center)[:-1]

    def _of_shape(self, function: Callable[[Array], Any]) -> Any:
        """Run a query that needs only the factor."""
        factor = Given(used_columns(self.factor), Digits.SET)
        return answer(by_rank(function, self.factor), factor)

    def _against(self, function: Callable[..., Any], other: Any, builds: bool = False) -> Any:
        """Run a query on this ellipsoid and an `other` one, which `builds` an outer one or not."""
        if not isinstance(other, EllipsoidCalls):
            raise TypeError(f"other must be an Ellipsoid, got {type(other).__name__}.")
        arguments.check_pair(self.center.shape, other.center.shape)
        given = *self._given(Digits.KEPT, other.factor), *other._given(Digits.KEPT, self.factor)
        returns = Field(functools.partial(precision.narrowed, outer=True)) if builds else ANSWER
        return answer(function, *given, returns=returns)

    def _given(
        self, center: Digits = Digits.FREE, *others: Any, whole: bool = False
    ) -> tuple[Given, Given]:
        """Return the centre and the factor as arguments for `run`.

        The factor's zero columns are left out, unless it must be `whole`.
        """
        double = isinstance(self.factor, np.ndarray) and self.factor.itemsize > 4
        rounded = double and not (runtime.setting("enable_x64") or runtime.is_local(*others))
        if rounded and narrowing.narrow_ellipsoid(self, 0) is None:
            warn(_NEEDS_DOUBLE)
        factor = self.factor if whole else used_columns(self.factor)
        return Given(self.center, center), Given(factor, Digits.SET)

    def _mapped(
        self, function: Callable[..., Any], *args: Any, whole: bool = False, outer: bool = False
    ) -> Self:
        """Run a `function` that returns a new centre and factor, and make an ellipsoid of them."""
        rounded = self.factor.dtype.itemsize < 8
        returns = Field(functools.partial(precision.narrowed, rounded=rounded, outer=outer))
        own = self._given(Digits.FREE, *args, whole=whole)
        given = *own, *(x if x is None else Given(x) for x in args)
        return self._unchecked(*run(function, *given, returns=returns, light=True))

    def _membership(self, function: Callable[..., Array], points: Any) -> Any:
        """Run a test of membership, which for float32 points allows for their rounding."""
        points = real_array(points, "x")
        coarse = self.factor.dtype.itemsize > 4 and not needs_double(points, [])
        function = membership.for_single_points(function) if coarse else function
        return self._over_points(function, points, "x")

    def _over_points(self, function: Callable[..., Array], points: Any, name: str) -> Any:
        """Check the shape of `points`, and run a query on them as one list for each ellipsoid."""
        points, (*batch, d) = real_array(points, name), self.center.shape
        shape = (1,) * len(batch) + points.shape if points.ndim == 1 else points.shape
        leading, own = shape[: len(batch)], shape[len(batch) : -1]
        matched = all(size in (1, wanted) for size, wanted in zip(leading, batch, strict=False))
        if len(shape) <= len(batch) or shape[-1] != d or not matched:
            expected = ", ".join(map(str, [*batch, "...", d]))
            raise ValueError(f"{name} must have shape ({expected}), got {shape}.")
        if runtime.is_plain(points):  # a trace may leave their number symbolic
            limits.check_shape((math.prod(own), d), name, square=False)
        listed = padding.reshape(points, (*leading, math.prod(own), d))
        returns = ANSWER._replace(axis=len(batch), shape=own)
        effort = EFFORT * math.prod(batch)
        given = *self._given(Digits.FREE, points), Given(listed, Digits.FREE, len(batch))
        return answer(by_rank(function, self.factor), *given, returns=returns, effort=effort)


def answer(
    function: Callable[..., Any], *args: Any, returns: Field = ANSWER, effort: float = 1
) -> Any:
    found = run(function, *args, returns=returns, effort=effort, light=True)
    return jax.tree.map(lambda x: x[()] if isinstance(x, np.ndarray) else x, found)
