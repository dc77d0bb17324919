"""Refuse a pattern whose factor would not fit, before anything large is allocated."""

import contextlib
import os
import re
import sys
from pathlib import Path

from jaxjohn._calls import limits

_SMALL = 2**26  # bytes that are not worth asking the system about
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# For cgroups 2 and 1, by the controller's name: the file of the limit, and the label of the use.
_CONTROLLERS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}


def free() -> int:
    """Return the bytes that the process can still fill.

    Linux grants more than that, and kills a process that uses it. Containers, Slurm and systemd may
    each set a limit, on the process's cgroup or on any above it.
    """
    if sys.platform == "win32":  # which refuses what it cannot give
        return sys.maxsize
    if not (meminfo := _PROC / "meminfo").exists():
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    known = [1024 * _figure(meminfo, "MemAvailable:")]
    groups = re.findall(r"^\d+:(|memory):/(.*)$", _text(_PROC / "self/cgroup"), re.M)
    for controller, group in groups:
        limit, used = _CONTROLLERS[controller]
        for level in Path(group), *Path(group).parents:
            folder = _CGROUPS / controller / level
            if (most := _text(folder / limit).strip()).isdigit():  # no limit is spelled "max"
                known.append(int(most) - _figure(folder / "memory.stat", used))
    return min(known)


def _text(path: Path) -> str:
    """Return a file's text, or nothing if it is hidden, as outer cgroups are in a container."""
    return path.read_text() if os.access(path, os.R_OK) else ""


def _figure(path: Path, label: str) -> int:
    return sum(map(int, re.findall(rf"^{label} +(\d+)", _text(path), re.M)))


def require(size: float, cause: str, how: str = "about") -> None:
    """Raise unless `size` bytes can be had."""
    if size < _SMALL:
        return
    with contextlib.suppress(ValueError):
        if size <= free():
            limits.reserve(int(size))
            return
    raise ValueError(
        f"The sparse factor of A'A would need {how} {size / 2**30:,.1f} GiB of memory, which the "
        f"process cannot have: {cause}. Long rows cause that, and so do columns that are linked as "
        "in a random graph. Remove the longest rows, or transpose A if its rows and columns are "
        "swapped. A network needs a row for each edge."
    )
