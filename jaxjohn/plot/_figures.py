"""Draw results with matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxjohn._calls.arrays import real_array
from jaxjohn._calls.results import Result
from jaxjohn._calls.tables import aligned, labels_of
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn.plot._outlines import boundary, hull_faces, shadow_vertices

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import is_color_like
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    from jaxjohn.plot._axes import canvas, column_names, line_and_face, part, to_scale, with_colour
except ImportError:
    raise ImportError("jaxjohn.plot needs matplotlib, from the extra jaxjohn[plot].") from None

_CONTACT = {"s": 30, "edgecolors": "black", "linewidths": 0.8, "zorder": 3}


def ellipsoid(
    ellipsoid: Ellipsoid, *, ax: Axes | None = None, dims: Sequence[int] | None = None, **style: Any
) -> Axes:
    """Draw an ellipsoid, or each of a batch, in the next colour of the cycle.

    Args:
        ellipsoid: an `Ellipsoid` whose centre has the shape (..., d).
        ax: the `Axes` to draw on. By default a new figure is made.
        dims: the two or three coordinates to show. A larger problem is shown by its shadow on them.
        **style: `fill=True` or a `facecolor` shades it. The rest, such as `color` and `label`, goes
            to `Axes.plot` or `Axes.plot_wireframe`.

    Returns:
        The `Axes` that were drawn on.

    >>> from jaxjohn import Ellipsoid, plot
    >>> ax = plot.ellipsoid(Ellipsoid([0, 0], [[2, 0], [1, 1]]), fill=True, label="reach")
    >>> ax.figure.savefig("ellipsoid.png")
    """
    if not isinstance(ellipsoid, Ellipsoid):
        raise TypeError(f"ellipsoid must be an Ellipsoid, got {type(ellipsoid).__name__}.")
    d = ellipsoid.center.shape[-1]
    axes, shown = canvas(ax, dims, d)
    line, face = line_and_face(axes, style)
    centers = np.asarray(ellipsoid.center, float).reshape(-1, d)
    factors = np.asarray(ellipsoid.factor, float).reshape(-1, d, d)
    for center, factor in zip(centers, factors, strict=True):
        if np.isfinite(factor).all():
            _draw(axes, boundary(center[shown], factor[shown]), line, face)
            line.pop("label", None)  # a batch has one entry in the legend
    return to_scale(axes)


def _draw(axes: Any, outline: np.ndarray, line: dict[str, Any], face: Any) -> None:
    if len(outline) == 2:
        axes.plot(*outline, **line)
        if face is not None:
            axes.fill(*outline, facecolor=face, linewidth=0)
    else:
        axes.plot_wireframe(*outline, **{"linewidth": 0.5, **line})
        if face is not None:
            axes.plot_surface(*outline, color=face, linewidth=0)


def points(
    points: ArrayLike,
    result: Result,
    *,
    ax: Axes | None = None,
    dims: Sequence[int] | None = None,
    **style: Any,
) -> Axes:
    """Draw points with their ellipsoid. Those that touch it are ringed, and outliers are crossed.

    Args:
        points: the solver's input, of shape (n, d). A DataFrame's columns name the axes.
        result: that of `enclosing_ellipsoid`, `robust_covariance`, `robust_ellipsoid` or `solve`.
        ax: the `Axes` to draw on. By default a new figure is made.
        dims: the two or three coordinates to show. A larger problem is shown by its shadow on them.
        **style: as for `plot.ellipsoid`. `c` may also hold a colour or a value for each point.

    Returns:
        The `Axes` that were drawn on.

    >>> from jaxjohn import enclosing_ellipsoid, plot
    >>> cloud = [[-1, 1], [-1, -1], [1, -1], [2, 2], [0, 0]]
    >>> plot.points(cloud, enclosing_ellipsoid(cloud)).figure.savefig("points.png")
    """
    cloud, marked = _rows(points, result, "points")
    own = None if is_color_like(style.get("c", "C0")) else np.asarray(style.pop("c"))
    symmetric = hasattr(result, "enclosing")
    if symmetric:
        cloud, marked = np.vstack([cloud, -cloud]), np.tile(marked, 2)
        own = None if own is None else np.concatenate([own, own])
    axes, shown = canvas(ax, dims, cloud.shape[1], points)
    style = with_colour(axes, style)
    look = {"color": style["color"], "alpha": 0.5} if own is None else {"c": own}
    axes.scatter(*cloud[:, shown].T, s=10, linewidths=0, label=part("points", style), **look)
    special = cloud[_touching(marked)][:, shown].T
    if hasattr(result, "outliers"):
        axes.scatter(*special, s=24, marker="x", color="black", label=part("outliers", style))
    else:
        axes.scatter(*special, color=style["color"], label=part("contacts", style), **_CONTACT)
    drawn = getattr(result, "enclosing" if symmetric else "ellipsoid")
    return ellipsoid(drawn, ax=axes, dims=shown, **style)


def polytope(
    A: ArrayLike,
    b: ArrayLike,
    result: Result,
    *,
    ax: Axes | None = None,
    dims: Sequence[int] | None = None,
    **style: Any,
) -> Axes:
    """Draw the polytope `A x <= b` with its ellipsoid. The places where they touch are ringed.

    Args:
        A: the constraints' normals, of shape (n, d).
        b: their bounds, of shape (n,). For a result of `solve`, pass 1.
        result: that of `inscribed_ellipsoid` or `solve`.
        ax: the `Axes` to draw on. By default a new figure is made.
        dims: the two or three coordinates to show. A larger problem is shown by its shadow on them.
        **style: as for `plot.ellipsoid`.

    Returns:
        The `Axes` that were drawn on.

    >>> from jaxjohn import inscribed_ellipsoid, plot
    >>> A, b = [[-1, 0], [0, -1], [1, 1]], [0, 0, 3]
    >>> plot.polytope(A, b, inscribed_ellipsoid(A, b)).figure.savefig("polytope.png")
    """
    table, (A, weights) = A, _rows(A, result, "A")
    b = real_array(aligned(b, "b", labels_of(table)[0]), "b")
    b = np.broadcast_to(np.asarray(b, float), len(A))
    symmetric = hasattr(result, "inscribed")
    if symmetric:
        A, b, weights = np.vstack([A, -A]), np.tile(b, 2), np.tile(weights, 2)
    inner = getattr(result, "inscribed" if symmetric else "ellipsoid")
    center, factor = np.asarray(inner.center, float), np.asarray(inner.factor, float)
    if not np.isfinite(factor).all():
        raise ValueError(f"There is no ellipsoid to draw: {result}.")
    axes, shown = canvas(ax, dims, len(center), table)
    live = np.isfinite(b) & A.any(1)
    style = with_colour(axes, style)
    normals = A[live] @ factor / (b[live] - A[live] @ center)[:, None]
    corners = center[shown] + shadow_vertices(normals, factor[shown])
    faces, look = hull_faces(corners), {"facecolor": (0.5, 0.5, 0.5, 0.12), "edgecolor": "0.3"}
    if len(shown) == 2:
        axes.fill(*faces[0].T, label=part("polytope", style), **look)
    else:
        # Matplotlib pads shorter faces with stray memory, and would take its limits from that.
        most = max(map(len, faces))
        faces = [np.pad(face, ((0, most - len(face)), (0, 0)), "edge") for face in faces]
        axes.add_collection3d(Poly3DCollection(faces, linewidth=0.6, **look))
    touching = normals[_touching(weights[live])]
    contacts = center + touching / np.linalg.norm(touching, axis=1, keepdims=True) @ factor.T
    marks = {"color": style["color"], "label": part("contacts", style), **_CONTACT}
    axes.scatter(*contacts[:, shown].T, **marks)
    return ellipsoid(inner, ax=axes, dims=shown, **style)


def design(
    settings: ArrayLike,
    result: Result,
    *,
    ax: Axes | None = None,
    dims: Sequence[int] | None = None,
    **style: Any,
) -> Axes:
    """Draw a design's weights or counts at the settings of its candidates.

    One factor gets stems. More get discs, whose areas are the totals at each place shown.

    Args:
        settings: each candidate's factors, of shape (n,) or (n, factors).
        result: that of `optimal_design` or `exact_design`.
        ax: the `Axes` to draw on. By default a new figure is made.
        dims: the two or three factors to show.
        **style: properties of the markers, such as `color` and `label`.

    Returns:
        The `Axes` that were drawn on.

    >>> from jaxjohn import optimal_design, plot
    >>> doses = [-1, -0.5, 0, 0.5, 1]
    >>> plan = optimal_design([[1, x, x * x] for x in doses])
    >>> plot.design(doses, plan).figure.savefig("design.png")
    """
    places = np.asarray(real_array(settings, "settings"), float)
    places, amounts = _rows(places[:, None] if places.ndim == 1 else places, result, "settings")
    name, used = "runs" if hasattr(result, "counts") else "weight", _touching(amounts)
    if places.shape[1] == 1:
        line = ax or plt.figure(layout="constrained").add_subplot()
        style = _for_markers(line, style, "markerfacecolor")
        line.plot(places[:, 0], 0 * amounts, "|", color="0.7")
        line.vlines(places[used, 0], 0, amounts[used], color=style["color"])
        line.plot(places[used, 0], amounts[used], "o", **style)
        line.set(xlabel=line.get_xlabel() or column_names(settings).get(0), ylabel=name)
        return line
    axes, shown = canvas(ax, dims, places.shape[1], settings)
    spots, owners = np.unique(places[used][:, shown], axis=0, return_inverse=True)
    totals = np.bincount(owners.ravel(), amounts[used], len(spots))
    candidates = np.unique(places[:, shown], axis=0).T
    axes.scatter(*candidates, s=4, color="0.7", label=part("candidates", style))
    style = {"alpha": 0.35, "label": name, **_for_markers(axes, style, "facecolor")}
    axes.scatter(*spots.T, s=700 * totals / totals.max(initial=1e-300), **style)
    for spot, total in zip(spots, totals, strict=True) if len(spots) <= 40 else ():
        text = f"{total:.0f}" if name == "runs" else f"{total:.0%}"
        axes.text(*spot, text, ha="center", va="center", fontsize="small")
    axes.margins(0.1)
    return axes


def _for_markers(axes: Axes, style: dict[str, Any], face: str) -> dict[str, Any]:
    style = with_colour(axes, style)
    return style if style.pop("fill", True) else style | {face: "none"}


def _rows(rows: Any, result: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the checked rows, and the weight, count or flag that `result` gives each of them."""
    fields = (getattr(result, x) for x in ("counts", "weights", "outliers") if hasattr(result, x))
    amounts = next(fields, None)
    if amounts is None:
        raise TypeError(f"result must have weights or counts, got {type(result).__name__}.")
    rows = np.asarray(real_array(rows, name), float)
    if rows.ndim != 2 or rows.shape[:1] != amounts.shape:
        raise ValueError(
            f"{name} must have one row for each of a single problem's weights, "
            f"got {rows.shape} for weights of shape {amounts.shape}."
        )
    return rows, np.asarray(amounts, float)


def _touching(weights: np.ndarray) -> np.ndarray:
    return weights > 1e-3 * weights.max(initial=0)
