"""The control groups by which a container or a batch job limits this process."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")  # has a line id:controllers:path for each hierarchy


def folders(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and folder of each group that holds this process, innermost first, for "cpu" or "memory"."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                version = 1 if controllers else 2  # the second has one hierarchy for them all
                group = Path(path.lstrip("/"))
                for place in (group, *group.parents):
                    yield version, ROOT / controllers / place


def cpu_quota() -> float:
    """How many cores' worth of time this process may use. It is infinite if there is no limit."""
    least = math.inf
    for version, folder in folders("cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(OSError, ValueError):  # the quota may be "max"
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if quota > 0:  # version 1 writes -1 for no limit
                least = min(least, quota / period)
    return least
