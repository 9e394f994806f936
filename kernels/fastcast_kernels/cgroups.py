"""The control groups by which a container or a batch job limits this process."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def folders(controller: str) -> Iterator[tuple[int, Path]]:
    """The version and the folder of each group that holds this process, from the innermost out."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                yield from ((1 if controllers else 2, ROOT / controllers / place) for place in (group, *group.parents))


def cpu_quota() -> float:
    """How many cores' worth of time this process may use. It is infinite if there is no limit."""
    least = math.inf
    for version, folder in folders("cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(OSError, ValueError):  # the quota may be "max"
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            least = min(least, quota / period) if quota > 0 else least
    return least
