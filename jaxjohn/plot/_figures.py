"""Draw results with matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxjohn._core.arrays import real_array
from jaxjohn._ellipsoid.ellipsoid import Ellipsoid
from jaxjohn.plot._outlines import boundary, hull_faces, shadow_vertices

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
except ImportError:
    raise ImportError("jaxjohn.plot needs matplotlib, from the extra jaxjohn[plot].") from None

_CONTACT = {"color": "C3", "zorder": 3, "label": "contacts"}


def ellipsoid(
    ellipsoid: Ellipsoid, *, ax: Axes | None = None, dims: Sequence[int] | None = None, **style: Any
) -> Axes:
    """An ellipsoid, or each of a batch. `style` goes to `Axes.plot` or `Axes.plot_wireframe`."""
    if not isinstance(ellipsoid, Ellipsoid):
        raise TypeError(f"ellipsoid must be an Ellipsoid, got {type(ellipsoid).__name__}.")
    d = ellipsoid.center.shape[-1]
    axes, shown = _canvas(ax, dims, d)
    centers = np.asarray(ellipsoid.center, float).reshape(-1, d)
    factors = np.asarray(ellipsoid.factor, float).reshape(-1, d, d)
    for center, factor in zip(centers, factors, strict=True):
        if np.isfinite(factor).all():
            outline = boundary(center[shown], factor[shown])
            if len(shown) == 2:
                axes.plot(*outline, **{"color": "C0", **style})
            else:
                axes.plot_wireframe(*outline, **{"color": "C0", "linewidth": 0.5, **style})
    return _to_scale(axes)


def points(
    points: Any, result: Any, *, ax: Axes | None = None, dims: Sequence[int] | None = None
) -> Axes:
    """Points and the result of `enclosing_ellipsoid` on them, or rows and that of `solve`."""
    cloud, weights = _rows(points, result, "points")
    symmetric = hasattr(result, "enclosing")
    if symmetric:
        cloud, weights = np.vstack([cloud, -cloud]), np.tile(weights, 2)
    axes, shown = _canvas(ax, dims, cloud.shape[1])
    axes.scatter(*cloud[:, shown].T, s=8, color="0.55", linewidths=0, label="points")
    axes.scatter(*cloud[_touching(weights)][:, shown].T, s=24, **_CONTACT)
    return ellipsoid(result.enclosing if symmetric else result.ellipsoid, ax=axes, dims=shown)


def polytope(
    A: Any, b: Any, result: Any, *, ax: Axes | None = None, dims: Sequence[int] | None = None
) -> Axes:
    """`A x <= b` and the result of `inscribed_ellipsoid`, or with `b = 1` that of `solve`."""
    A, weights = _rows(A, result, "A")
    b, symmetric = np.broadcast_to(np.asarray(b, float), len(A)), hasattr(result, "inscribed")
    if symmetric:
        A, b, weights = np.vstack([A, -A]), np.tile(b, 2), np.tile(weights, 2)
    inner = result.inscribed if symmetric else result.ellipsoid
    center, factor = np.asarray(inner.center, float), np.asarray(inner.factor, float)
    if not np.isfinite(factor).all():
        raise ValueError(f"There is no ellipsoid to draw: {result}.")
    axes, shown = _canvas(ax, dims, len(center))
    live = np.isfinite(b) & A.any(1)
    normals = A[live] @ factor / (b[live] - A[live] @ center)[:, None]
    corners = center[shown] + shadow_vertices(normals, factor[shown])
    faces, look = hull_faces(corners), {"facecolor": (0.5, 0.5, 0.5, 0.12), "edgecolor": "0.3"}
    if len(shown) == 2:
        axes.fill(*faces[0].T, label="polytope", **look)
    else:
        axes.add_collection3d(Poly3DCollection(faces, linewidth=0.6, **look))
    touching = normals[_touching(weights[live])]
    contacts = center + touching / np.linalg.norm(touching, axis=1, keepdims=True) @ factor.T
    axes.scatter(*contacts[:, shown].T, s=24, **_CONTACT)
    return ellipsoid(inner, ax=axes, dims=shown)


def design(
    settings: Any, result: Any, *, ax: Axes | None = None, dims: Sequence[int] | None = None
) -> Axes:
    """A design's weights or counts at its candidates' `settings`, of shape (n,) or (n, factors).

    One factor gets stems. More get discs, whose areas are the totals at each place shown.
    """
    places = np.asarray(real_array(settings, "settings"), float)
    places, amounts = _rows(places[:, None] if places.ndim == 1 else places, result, "settings")
    name, used = "runs" if hasattr(result, "counts") else "weight", _touching(amounts)
    if places.shape[1] == 1:
        line = ax or plt.figure(layout="constrained").add_subplot()
        line.plot(places[:, 0], 0 * amounts, "|", color="0.7")
        line.vlines(places[used, 0], 0, amounts[used], color="C0")
        line.plot(places[used, 0], amounts[used], "o", color="C0")
        line.set_ylabel(name)
        return line
    axes, shown = _canvas(ax, dims, places.shape[1])
    spots, owners = np.unique(places[used][:, shown], axis=0, return_inverse=True)
    totals = np.bincount(owners.ravel(), amounts[used], len(spots))
    axes.scatter(*np.unique(places[:, shown], axis=0).T, s=4, color="0.7", label="candidates")
    axes.scatter(
        *spots.T, s=700 * totals / totals.max(initial=1e-300), color="C0", alpha=0.35, label=name
    )
    for spot, total in zip(spots, totals, strict=True) if len(spots) <= 40 else ():
        axes.text(
            *spot,
            f"{total:.0f}" if name == "runs" else f"{total:.0%}",
            ha="center",
            va="center",
            fontsize="small",
        )
    axes.margins(0.1)
    return axes


def _rows(rows: Any, result: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and the weight or count that one problem's result gives each."""
    amounts = getattr(result, "counts", getattr(result, "weights", None))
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


def _canvas(ax: Axes | None, dims: Sequence[int] | None, d: int) -> tuple[Any, list[int]]:
    """The axes, and the coordinates that they show: all of three, and otherwise the first two."""
    room = None if ax is None else 3 if ax.name == "3d" else 2
    shown = list(range(room or (3 if d == 3 else 2)) if dims is None else dims)
    valid = len(set(shown) & set(range(d))) == len(shown)
    if not valid or len(shown) not in ((room,) if room else (2, 3)):
        raise ValueError(f"dims must name {room or '2 or 3'} of the {d} coordinates, got {shown}.")
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot(
            projection="3d" if len(shown) == 3 else None
        )
    for axis, index in zip("xyz", shown, strict=False):
        if not getattr(ax, f"get_{axis}label")():
            ax.set(**{f"{axis}label": f"$x_{{{index}}}$"})
    return ax, shown


def _to_scale(axes: Any) -> Axes:
    """Equal units on all axes, unless that would squash the picture flat."""
    axes.autoscale_view()
    limits = [axes.get_xlim(), axes.get_ylim(), *([axes.get_zlim()] if axes.name == "3d" else [])]
    widths = np.abs(np.diff(limits))
    if widths.max() < 5 * widths.min():
        axes.set_aspect("equal", "box" if axes.name == "3d" else "datalim")
    return axes
