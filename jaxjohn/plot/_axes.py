"""Axes, labels and colours that behave as those of matplotlib's own functions do."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

_ALIASES = {"c": "color", "ec": "color", "edgecolor": "color", "fc": "facecolor", "lw": "linewidth"}


def canvas(
    ax: Axes | None, dims: Sequence[int] | None, d: int, table: Any = None
) -> tuple[Any, list[int]]:
    """Return the axes to draw on, labelled, and the coordinates that they show.

    Without `dims`, those are all three of a space of three dimensions, and otherwise the first two.
    """
    room = None if ax is None else 3 if ax.name == "3d" else 2
    shown = list(range(room or (3 if d == 3 else 2)) if dims is None else dims)
    valid = len(set(shown) & set(range(d))) == len(shown)
    if not valid or len(shown) not in ((room,) if room else (2, 3)):
        raise ValueError(f"dims must name {room or '2 or 3'} of the {d} coordinates, got {shown}.")
    if ax is None:
        projection = "3d" if len(shown) == 3 else None
        ax = plt.figure(layout="constrained").add_subplot(projection=projection)
    for axis, index in zip("xyz", shown, strict=False):
        plain = f"$x_{{{index}}}$"
        if getattr(ax, f"get_{axis}label")() in ("", plain):
            ax.set(**{f"{axis}label": column_names(table).get(index, plain)})
    return ax, shown


def column_names(table: Any) -> dict[int, str]:
    """Return the names of a DataFrame's columns or of a Series that are text, by position."""
    names = getattr(table, "columns", [getattr(table, "name", None)])
    return {index: name for index, name in enumerate(names) if isinstance(name, str)}


def with_colour(axes: Axes, style: dict[str, Any]) -> dict[str, Any]:
    """Return `style` without aliases, and with the cycle's next colour unless it names one."""
    style = {_ALIASES.get(name, name): value for name, value in style.items()}
    if style.get("color") is None:
        (probe,) = axes.plot([], [])
        style["color"] = probe.get_color()
        probe.remove()
    return style


def line_and_face(axes: Axes, style: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """Split `style` into that of an outline, and the colour inside it or None."""
    line = with_colour(axes, style)
    face, filled = line.pop("facecolor", None), line.pop("fill", None)
    if not (face is not None if filled is None else filled):
        return line, None
    if face is None:
        return line, to_rgba(line["color"], line.get("alpha", 0.2))
    return line, to_rgba(face, line.get("alpha"))


def part(name: str, style: dict[str, Any]) -> str:
    """Return the label for one part of a picture, hidden from legends if the whole has a label."""
    return f"_{name}" if "label" in style else name


def to_scale(axes: Any) -> Axes:
    """Give all axes equal units, unless that would squash the picture flat."""
    axes.autoscale_view()
    limits = [axes.get_xlim(), axes.get_ylim(), *([axes.get_zlim()] if axes.name == "3d" else [])]
    widths = np.abs(np.diff(limits))
    groups = (axes.get_shared_x_axes(), axes.get_shared_y_axes())
    # Limits that both axes share with others cannot give way, so then the box has to.
    pinned = axes.name == "3d" or all(len(group.get_siblings(axes)) > 1 for group in groups)
    if widths.max() < 5 * widths.min():
        axes.set_aspect("equal", "box" if pinned else "datalim")
    return axes
