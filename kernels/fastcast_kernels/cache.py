"""Where compiled kernels are kept.

Numba notices a change only in the file that defines a kernel, not in the helpers that it calls. The
folder is therefore named by a hash of every source file, the compiler and the processor.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import llvmlite.binding
import numba


def _fingerprint() -> str:
    """A hash of everything that the machine code depends on."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    target = (numba.config.CPU_NAME, numba.config.CPU_FEATURES, llvmlite.binding.get_host_cpu_name())
    digest.update(repr((sys.version, numba.__version__, numba.config.BOUNDSCHECK, target)).encode())
    return digest.hexdigest()[:20]


# Taken at import, so that it describes the code in memory even if the files change later.
FINGERPRINT = _fingerprint()


def _roots() -> Iterator[Path]:
    """The places that may hold the cache, best first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "fastcast"
    with contextlib.suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fastcast"
    # Cached code gets executed, so a folder in a shared place must be ours alone.
    with contextlib.suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"fastcast-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        status = shared.lstat()
        is_open_to_others = status.st_mode & 0o077
        if status.st_uid == os.getuid() and not is_open_to_others:
            yield shared


@functools.cache
def folder() -> Path | None:
    """The first writable cache folder, or None if kernels must be compiled by every process."""
    for root in _roots():
        with contextlib.suppress(OSError):
            (root / FINGERPRINT).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / FINGERPRINT).close()
            return root / FINGERPRINT
    return None


@contextlib.contextmanager
def exclusive(name: str) -> Iterator[None]:
    """Let one process compile a kernel while the others wait to load it."""
    import fcntl

    place = folder()
    with contextlib.ExitStack() as stack:
        if place is not None:
            with contextlib.suppress(OSError):  # without locks, each process compiles the same code
                fcntl.flock(stack.enter_context(open(place / f"{name}.lock", "w")), fcntl.LOCK_EX)
        yield


def discard(name: str) -> None:
    """Remove the cached index and code of the kernel with this name."""
    place = folder()
    if place is not None:
        with contextlib.suppress(OSError):
            for path in place.rglob(f"*.{name}-*.nb[ic]"):
                path.unlink()
