"""Refuse a pattern whose factor would not fit, before anything large is allocated."""

import contextlib
import os
import re
import sys
from pathlib import Path

from jaxjohn._calls import limits

_SMALL = 2**26  # bytes that are not worth asking the system about
# Where Linux states a container's limit and its use, in cgroups 2 and 1.
_CONTAINERS = [
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
]


def free() -> int:
    """Bytes that the process can still fill. Linux promises more, and kills who takes them."""
    known = [sys.maxsize]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows keeps its promises
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        known.append(1024 * _figure(Path("/proc/meminfo"), "MemAvailable:"))
    for folder, limit, used in _CONTAINERS:
        with contextlib.suppress(OSError, ValueError):  # no limit is spelled "max"
            most = int(Path(folder, limit).read_text())
            known.append(most - _figure(Path(folder, "memory.stat"), used))
    return min(known)


def _figure(path: Path, label: str) -> int:
    return int("".join(re.findall(rf"^{label} +(\d+)", path.read_text(), re.M)))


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
