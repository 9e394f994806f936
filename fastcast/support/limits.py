"""Size limits, set well above real use, and the check on memory."""

import contextlib
import resource
from collections.abc import Iterator
from contextvars import ContextVar

from fastcast_kernels import cgroups

from .errors import InputError

NSIDE = 8192
LMAX = 100_000
CHANNELS = 256
COMPONENTS = 16  # with CHANNELS and the next two, this keeps the kernels' tables within a thread's stack
SED_PARAMETERS = 6
DERIVATIVES = 24
MAPS = 128  # whose cross-spectra are fitted together, for the same reason
BANDS = 64
CLUSTERS = 100_000
PARAMETERS = 5_000_000
SCAN_POINTS = 100_000_000
SIMULATIONS = 1_000_000
WORKERS = 4096
TABLE_ROWS, CHANNEL_ROWS = 250_000, 10_000
TABLE_BYTES, YAML_BYTES = 2**26, 2**20
YAML_VALUES = 200_000  # once its aliases are expanded
NESTING = 32  # the parts of a key, and the depth of a value
SEED = 2**63 - 1

_SMALL = 2**26  # bytes that are not worth asking the system about
_workers = ContextVar("workers", default=1)


# For cgroups of version 2 and 1: the limit, the use, and the statistics that count file pages that can be dropped.
_CGROUP_FILES = {
    2: ("memory.max", "memory.current", ("inactive_file", "active_file")),
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def _room_in_cgroups() -> Iterator[int]:
    """Bytes left in each container or batch job that holds this process, after all its processes' use."""
    for version, folder in cgroups.folders("memory"):
        limit, used, cached = _CGROUP_FILES[version]
        with contextlib.suppress(OSError, ValueError):
            room = int((folder / limit).read_text()) - int((folder / used).read_text())
            statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            yield room + sum(int(statistics.get(name, 0)) for name in cached)


def available_memory() -> int:
    """Bytes that this process could still use, within `ulimit` and the limits of its container or batch job."""
    import psutil

    held = psutil.Process().memory_info()
    rooms = [psutil.virtual_memory().available, *_room_in_cgroups()]
    for kind, used in ((resource.RLIMIT_AS, held.vms), (resource.RLIMIT_DATA, getattr(held, "data", 0))):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            rooms.append(limit - used)
    return max(min(rooms), 0)


@contextlib.contextmanager
def memory_shared_by(workers: int) -> Iterator[None]:
    """Within the block, this thread is one of so many workers that draw on the same memory."""
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)


def spare_memory() -> float:
    """This worker's share of the available bytes, for work that takes more memory only to save time."""
    return available_memory() / _workers.get()


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work of `size` bytes that would not fit, saying `what` it is and the `remedy`."""
    if size > _SMALL and size > (free := available_memory()):
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. {remedy}"
        )
