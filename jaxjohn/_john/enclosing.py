"""The smallest ellipsoid around a cloud of points, or around other ellipsoids."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxjohn._calls import Certified, Given, Options, arguments, field, narrowing, run
from jaxjohn._core.method import Method, Settings
from jaxjohn._core.status import Status, select_status
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn._john.answer import Answer
from jaxjohn._john.derivative import differentiable_answer
from jaxjohn._john.driver import WIDE
from jaxjohn._john.soft import Softness
from jaxjohn._john.soft_derivative import differentiable_soft_answer
from jaxjohn._kernels import selection
from jaxjohn._kernels.clouds import Cloud
from jaxjohn._kernels.rows import take
from jaxjohn._kernels.shards import on_any_mesh
from jaxjohn._kernels.staging import rarely
from jaxjohn._unions import derivative as unions
from jaxjohn._unions.arguments import EFFORT, FEWEST, given_members, holds_ellipsoids
from jaxjohn._unions.members import Members
from jaxjohn._working_set.method import WorkingSet, or_default

ORIGIN_SAMPLE = 32  # the number of points that `origin_of` looks at


class EnclosingSolution(Certified):
    """The result of `enclosing_ellipsoid`. Under `vmap` every field gains the batch axes.

    Attributes:
        ellipsoid: contains every point, but for a share that was allowed `outside`.
        weights: one per point or member, non-negative and summing to 1; zero well inside.
        gap: the volume is within `(1 + gap)^(rank/2)` of the smallest.
        rank: the dimension of the ellipsoid, which is flat if that is below d.
        steps: how many steps the method took.
        status: a `Status` value.
    """

    _arguments = "eps mask method initial_weights"
    _unchecked = "outside"

    ellipsoid: Ellipsoid = field(narrowing.around)
    weights: Array = field(axis=0)
    gap: Array = field(narrowing.gap)
    rank: Array = field(shown=True, rank=True)
    steps: Array
    status: Array


def enclosing_ellipsoid(
    points: ArrayLike | Ellipsoid | Sequence[Ellipsoid],
    key: Array | None = None,
    *,
    eps: float | Array | None = None,
    mask: ArrayLike | None = None,
    center: ArrayLike | None = None,
    outside: float | Array | None = None,
    min_radius: float | Array | None = None,
    method: Method | None = None,
    initial_weights: ArrayLike | None = None,
    progress: bool = False,
) -> EnclosingSolution:
    """The ellipsoid of least volume that contains `points`.

    With the weights' mean `c` and covariance `S`, every point has
    `(x - c)' S^-1 (x - c) <= rank * (1 + gap)`. This is `solve` on the rows `(1, x)`, or on
    `x - center`. A flat cloud gets the smallest ellipsoid within its affine hull.

    `outside` and `min_radius` make it soft, which suits a loss: stray points then count for less,
    and a flat cloud still has a volume.

    Given a batch of ellipsoids in place of points, it holds every point of each of those members.
    They may be flat, or single points. `outside`, `min_radius`, `initial_weights` and the paper's
    methods are then not available.

    The ellipsoid and the weights are differentiable in `points`, `center` and those two options.

    Args:
        points: one in each row, of shape (n, d). Or n ellipsoids, as a list or as an `Ellipsoid`
            with one batch axis.
        key: a PRNG key for the starting sample. Without one the sample is fixed.
        eps: the gap to reach: by default 1e-4, or 1e-6 for float64 with x64 on.
        mask: booleans of shape (n,), false for points to ignore. Those may hold even NaN.
        center: a centre of shape (d,) to keep. By default the best one is found.
        outside: the largest share of the unmasked points that may lie outside, from 0 to 1. The
            farthest points of that share are inside on average. 1 gives the covariance's shape.
        min_radius: a floor for the half axes, in the points' units.
        method: the algorithm and its options; by default `WorkingSet()`.
        initial_weights: weights of a similar problem to start from, of shape (n,) and any sum.
        progress: whether a plain call shows its steps and gap in a tqdm bar.

    Returns:
        An `EnclosingSolution`, with the `ellipsoid` and `weights` of shape (n,). Outside a JAX
        trace, one that did not converge also warns.

    >>> import jaxjohn
    >>> result = jaxjohn.enclosing_ellipsoid([[-1, 1], [-1, -1], [1, -1], [2, 2]])
    >>> print(result.ellipsoid.center.round(2), result.ellipsoid.contains([[0, 0], [3, 3]]))
    [0.5 0.5] [ True False]
    """
    options = Options(or_default(method), key, eps, lifted=center is None)
    if holds_ellipsoids(points):
        refused = {"outside": outside, "min_radius": min_radius, "initial_weights": initial_weights}
        rows, factors = given_members(points, options.method, **refused)
        args = rows, factors, arguments.center(center, rows), arguments.mask(mask, rows), options
        return run(_enclose_members, *args, effort=EFFORT, fewest=FEWEST, progress=progress)
    rows = arguments.cloud(points)
    others = arguments.center(center, rows), arguments.mask(mask, rows)
    start = arguments.initial_weights(initial_weights, rows)
    share, floor = _softness(outside, min_radius, len(rows.value), options.method)
    result = run(enclose, rows, *others, start, options, share, floor, wide=WIDE, progress=progress)
    if floor is not None:
        result.ellipsoid._note_triangular()
    return result


def _softness(outside: Any, min_radius: Any, n: int, method: Method) -> list[Given | None]:
    """Check `outside` and `min_radius`. A value that is known to change nothing becomes None."""
    if outside is not None:
        outside = arguments.scalar(outside, "outside", "a share from 0 to 1", lambda x: 0 <= x <= 1)
    if min_radius is not None:
        wanted = "a finite scalar, at least 0"
        min_radius = arguments.scalar(min_radius, "min_radius", wanted, lambda x: 0 <= x < math.inf)
    outside = None if isinstance(outside, float) and outside * n <= 1 else outside
    min_radius = None if isinstance(min_radius, float) and min_radius == 0 else min_radius
    if not (isinstance(method, WorkingSet) or (outside is None and min_radius is None)):
        name = type(method).__name__
        raise ValueError(f"{name} cannot handle outside or min_radius. Use the default method.")
    return [arguments.number(outside), arguments.number(min_radius)]


def enclose(
    points: Array,
    center: Array | None,
    mask: Array | None,
    start: Array | None,
    settings: Settings,
    outside: Array | None = None,
    min_radius: Array | None = None,
) -> EnclosingSolution:
    """The traced part of `enclosing_ellipsoid`: reduce the cloud to a symmetric problem.

    A free centre is found by solving for the lifted rows `(1, x)`. A fixed one needs only the rows
    `x - center`.
    """

    def solved(cloud: Cloud, settings: Settings) -> Answer:
        if outside is None and min_radius is None:
            return differentiable_answer(cloud, start, settings)
        return differentiable_soft_answer(cloud, Softness(outside, min_radius), start, settings)

    if start is not None and mask is not None:
        start = jnp.where(mask, start, 0)
    if center is None:
        cloud = Cloud(points, origin_of(lax.stop_gradient(points), mask), mask, lifted=True)
        # The cloud's gap is `(rank + 1) / rank` times that of the lifted rows, which is twice at
        # worst.
        settings = dataclasses.replace(settings, eps=settings.eps / 2)
        result = unlifted(solved(cloud, settings), cloud.origin)
    else:
        cloud = Cloud(points, center, mask, lifted=False)
        result = centred(solved(cloud, settings), cloud)
    return result if mask is None else _unless_empty(result, ~rarely(~mask.any()))


def _enclose_members(
    centers: Array, factors: Array, center: Array | None, mask: Array | None, settings: Settings
) -> EnclosingSolution:
    """The traced part of `enclosing_ellipsoid` for a batch of ellipsoids."""
    origin = origin_of(lax.stop_gradient(centers), mask) if center is None else center
    mask = jnp.ones(len(centers), bool) if mask is None else mask
    members = Members(centers - origin, factors, mask).only(mask)
    found = unions.differentiable_answer(members, origin, center is None, settings)
    middle = jnp.where(jnp.isnan(found.center), jnp.nan, origin + found.center)
    ellipsoid = Ellipsoid._unchecked(middle, found.factor)
    return EnclosingSolution(
        ellipsoid, found.weights, found.gap, found.rank, found.steps, found.status
    )


@on_any_mesh
def origin_of(points: Array, mask: Array | None) -> Array:
    """Choose the point to subtract from a cloud, so that a distant cloud keeps its digits.

    In a coordinate where the cloud lies far from zero, it is the first point's value. The points
    are then within a factor of 2 of it, so the subtraction is exact. In other coordinates it is
    zero.
    """
    n = len(points)
    first = take(points, jnp.int32(0) if mask is None else lax.argmax(mask, 0, jnp.int32))
    picked = selection.sample(n, min(n, ORIGIN_SAMPLE), jnp.uint32(0))
    offsets = take(Cloud(points, first, mask, lifted=False), picked)
    return jnp.where(jnp.abs(offsets).max(0) < jnp.abs(first) / 2, first, 0)


def unlifted(answer: Answer, origin: Array) -> EnclosingSolution:
    """Turn the answer for the lifted rows `(1, x)` into the ellipsoid around the points `x`.

    That is the slice of the lifted ellipsoid where the first coordinate is 1. The lifted factor has
    the form `[[c, 0], [v, F]]`, and `finish` has scaled `F` for the slice. So the centre is
    `v / c`, and the factor is `F`.
    """
    rank = jnp.maximum(answer.rank - 1, 0)
    # These masks keep a failed problem's NaN out of the derivative.
    outer = jnp.where(jnp.isfinite(answer.outer), answer.outer, 0)
    corner = jnp.where(outer[0, 0] > 1, outer[0, 0], 2)
    center = origin + outer[1:, 0] / corner + answer.origin[1:]
    factor = outer[1:, 1:] + answer.origin[1:]
    size, dimension = (jnp.maximum(x, 1).astype(origin.dtype) for x in (answer.rank, rank))
    ellipsoid = Ellipsoid._unchecked(center, factor)
    gap = answer.gap * size / dimension
    weights = answer.weights / size
    return EnclosingSolution(ellipsoid, weights, gap, rank, answer.steps, answer.status)


@on_any_mesh
def centred(answer: Answer, cloud: Cloud) -> EnclosingSolution:
    """Turn the answer for the rows `x - center` into the ellipsoid around the points `x`.

    If all points lie at the centre, the rank is 0, and they share the weight equally.
    """
    live = jnp.ones(len(cloud), bool) if cloud.mask is None else cloud.mask
    size = jnp.maximum(answer.rank, 1).astype(cloud.dtype)
    even = live / jnp.maximum(live.sum(dtype=cloud.dtype), 1)
    all_at_center = (answer.rank == 0) & jnp.isfinite(answer.gap)
    weights = jnp.where(all_at_center, even, answer.weights / size)
    center = jnp.where(jnp.isnan(answer.origin), jnp.nan, cloud.origin)
    ellipsoid = Ellipsoid._unchecked(center, answer.outer)
    certificate = answer.gap, answer.rank, answer.steps, answer.status
    return EnclosingSolution(ellipsoid, weights, *certificate)


def _unless_empty(result: EnclosingSolution, any_point: Array) -> EnclosingSolution:
    """Replace the result by NaN and the status `SINGULAR` if the mask has left no point."""
    return dataclasses.replace(
        result,
        ellipsoid=jax.tree.map(lambda x: jnp.where(any_point, x, jnp.nan), result.ellipsoid),
        gap=jnp.where(any_point, result.gap, jnp.inf),
        status=select_status(result.status, (~any_point, Status.SINGULAR)),
    )
