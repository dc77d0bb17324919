"""What both robust functions do first: check their arguments, estimate, flag, and name any tie."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjohn._calls import Given, arguments, limits, run, runtime
from jaxjohn._calls.arrays import on_host
from jaxjohn._core.status import Status
from jaxjohn._kernels import selection
from jaxjohn._robust import ties
from jaxjohn._robust.estimate import Estimate, estimate

TOO_FEW = "No point can stand out unless there are at least two more of them than dimensions."


def tall_cloud(points: Any) -> Given:
    """Check that there are more points than columns, before a table or a file is read."""
    if not hasattr(points, "shape"):
        points = arguments.matrix(points, "points").value
    if len(shape := points.shape) == 2:
        limits.check_shape(shape, "points")
    if len(shape) == 2 and 0 < shape[0] <= shape[1]:
        raise ValueError(
            f"points has shape {tuple(shape)}, which is too wide for its rows. {TOO_FEW} "
            "Transpose it if the points are its columns, or keep fewer columns, such as the "
            "leading principal components."
        )
    return arguments.matrix(points, "points")


def flag_outliers(
    rows: Given, key: Any, level: Any, coverage: Any, mask: Any
) -> tuple[Estimate, Array]:
    """Check the options, run `estimate`, and return it with a flag for each outlier.

    The flags come from the ellipsoid as the caller gets it, so that `contains` agrees with them.
    """
    level = arguments.scalar(level, "level", "a probability in (0, 1)", lambda x: 0 < x < 1)
    if coverage is not None:
        wanted = "a share of the points, in (0, 1]"
        coverage = arguments.scalar(coverage, "coverage", wanted, lambda x: 0 < x <= 1)
    with runtime.settings(**runtime.NEUTRAL):
        numbers = arguments.number(coverage), arguments.number(1 - level)
        words = selection.words_of(arguments.key(key))
        # Compiling outweighs many calls, so this pads as widely as `solve`, with its low effort.
        found = run(estimate, rows, arguments.mask(mask, rows), *numbers, words, warns=False)
        judged, inside = found.judged, found.ellipsoid.contains(rows.value)
        if not runtime.is_local(judged, inside):
            return found, judged & ~inside
        outliers = on_host(judged) & ~on_host(inside)
        if isinstance(judged, np.ndarray):
            return found, outliers
        return found, jax.device_put(outliers, judged.sharding if judged.committed else None)


def doubt(found: Estimate, points: Any) -> str:
    """Return a sentence on why the flags of a plain call cannot be trusted, or an empty one."""
    if not runtime.is_plain(found) or on_host(found.status) != Status.SINGULAR:
        return ""
    if (column := int(on_host(found.tie))) == ties.NO_TIE:
        return f"There are too few points. {TOO_FEW}"
    if column == ties.EQUAL_ROWS:
        return (
            "Ties may decide the flags: the rows that were kept are many copies of a few, and over "
            "a tenth of all rows are flagged. Fit the distinct rows: `np.unique(points, axis=0)`."
        )
    if column == ties.RELATION:
        return (
            "Ties decide the flags: many rows are flagged only for having rare levels of discrete "
            "columns, or for leaving a relation that holds exactly in the others. Leave such "
            "columns out, or fit each group by itself."
        )
    name = list(getattr(points, "columns", range(column + 1)))[column]
    return (
        f"Ties decide the flags: column {name!r} has one value in most of the rows that were kept, "
        "and nearly every row with another value is flagged. Leave such a column or the repeated "
        "rows out, or fit each group by itself."
    )
