"""Size limits, set well above real use, and the check on memory."""

import contextlib
from pathlib import Path

from .errors import InputError

NSIDE = 8192
LMAX = 100_000
CHANNELS = 256
COMPONENTS = 16  # with CHANNELS and the next two, this keeps the kernels' tables within a thread's stack
SED_PARAMETERS = 6
PARAMETER_KINDS = 24
PARAMETERS = 5_000_000
SCAN_POINTS = 100_000_000
SIMULATIONS = 1_000_000
WORKERS = 4096
SEED = 2**63 - 1

_SMALL = 2**26  # bytes that are not worth asking the system about


def available_memory() -> int:
    """Bytes that this process could still use, within the limit of its container or batch job."""
    import psutil

    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            group = Path(path.lstrip("/"))
            for place in (group, *group.parents):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                with contextlib.suppress(OSError, ValueError):
                    limit = int(Path("/sys/fs/cgroup", controllers, place, name).read_text())
                    free = min(free, limit - psutil.Process().memory_info().rss)
    return max(free, 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > _SMALL and size > (free := available_memory()):
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
