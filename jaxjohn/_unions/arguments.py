"""Check the ellipsoids that a caller wants to enclose."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxjohn._calls import Digits, Given, limits, runtime
from jaxjohn._calls.arrays import on_host
from jaxjohn._core.method import Method
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._working_set.method import WorkingSet

# A member takes about as long as this many points. Padding enters the working set, so few members
# get little of it.
EFFORT, FEWEST = 200, 8
# A Newton step factors a matrix of the order d^2 / 2, which takes 3 GiB in float64 at this d.
_MOST_DIMENSIONS = 200


def holds_ellipsoids(value: Any) -> bool:
    parts = value if isinstance(value, list | tuple) else [value]
    return bool(parts) and isinstance(parts[0], Ellipsoid)


def given_members(value: Any, method: Method, **refused: Any) -> tuple[Given, Given]:
    """Check a batch or a list of ellipsoids, and return their centres and their factors.

    The `refused` options serve only points, and must be None.
    """
    refused["method"] = None if isinstance(method, WorkingSet) else method
    if names := [name for name, option in refused.items() if option is not None]:
        raise ValueError(f"Only points can be enclosed with this {names[0]}, and not ellipsoids.")
    batch = value if isinstance(value, Ellipsoid) else _stacked(value)
    shape = batch.center.shape
    if len(shape) != 2 or not shape[0]:
        hint = "Use jax.vmap for more axes." if len(shape) > 2 else "Put a single one in a list."
        raise ValueError(
            "The ellipsoids must be a batch with one axis and at least one member, "
            f"got the batch shape {shape[:-1]}. {hint}"
        )
    limits.check_shape(shape, "The batch of ellipsoids")
    if shape[1] > _MOST_DIMENSIONS:
        raise ValueError(
            f"Ellipsoids can be enclosed in up to {_MOST_DIMENSIONS} dimensions, got {shape[1]}. "
            "Project them with `affine`, or enclose points."
        )
    centers, factors = batch._given(whole=True)
    return Given(centers.value, Digits.SET, 0), Given(factors.value, Digits.SET, 0)


def _stacked(members: Any) -> Ellipsoid:
    """Join a list of single ellipsoids into a batch, which keeps the digits of every one."""
    shapes = {x.center.shape if isinstance(x, Ellipsoid) else () for x in members}
    if len(shapes) > 1 or len(min(shapes)) != 1:
        raise ValueError(
            "A list must hold only single ellipsoids, all in as many dimensions. "
            "A point `x` is `Ellipsoid(x, np.zeros((len(x), 0)))`."
        )
    parts = [x.center for x in members], [x.factor for x in members]
    if runtime.is_local(*parts[0], *parts[1]):
        return Ellipsoid._unchecked(*(np.stack([*map(on_host, x)]) for x in parts))
    return Ellipsoid._unchecked(*map(jnp.stack, parts))
