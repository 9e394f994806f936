"""Call PySM safely from threads and from forked processes.

PySM seeds and draws from NumPy's global generator, so only one thread may be in it at a time. Its loops and healpy's
transforms run on OpenMP, which kills or hangs a forked process if its parent has used it.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

_LEAST_PARALLEL_NSIDE = 512  # below this its parallel loops gain nothing, and on a busy machine they take minutes
_lock = threading.RLock()
_forked = threading.Event()

os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
os.register_at_fork(after_in_child=_forked.set)


@cache
def _serial(kernel: Any) -> Any:
    import numba

    return numba.jit(**kernel.targetoptions | {"parallel": False})(kernel.py_func)


@contextlib.contextmanager
def _serial_loops() -> Iterator[None]:
    """Put a serial copy in the place of each of PySM's parallel kernels. Even on one thread, those start OpenMP."""
    from numba.extending import is_jitted

    modules = [vars(module) for name, module in list(sys.modules.items()) if name.startswith("pysm3.")]
    kernels = [
        (module, name, each)
        for module in modules
        for name, each in module.items()
        if is_jitted(each) and each.targetoptions.get("parallel")
    ]
    try:
        for module, name, kernel in kernels:
            module[name] = _serial(kernel)
        yield
    finally:
        for module, name, kernel in kernels:
            module[name] = kernel


@contextlib.contextmanager
def calling_pysm(nside: int) -> Iterator[None]:
    """A block in which this thread alone calls PySM, which must be imported already, for maps of this Nside."""
    with _lock, contextlib.ExitStack() as stack:
        if _forked.is_set():
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(1, "openmp"))
        if _forked.is_set() or nside < _LEAST_PARALLEL_NSIDE:
            stack.enter_context(_serial_loops())
        yield


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator within `calling_pysm`, and then leave it as it was."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)
