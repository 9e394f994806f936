"""Run chunks of work on threads.

Kernels release the GIL and are driven from here, not by `prange`. No OpenMP runtime is then started,
so a process may fork or call fastcast from its own threads, and a chunk can mix kernels, transforms
and a user's Python SED. Callers fix the chunks, so results do not depend on the thread count.
"""

import contextlib
import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numba

from . import cgroups

Item = TypeVar("Item")
Value = TypeVar("Value")
_STACK = 2**24  # bytes on each of our threads; kernels keep their tables there
_STACK_NEEDED = 7 * 2**20  # bytes, by the largest model on the most channels
_starting = threading.Lock()


def _stack_size() -> int:
    """Bytes of stack on the calling thread, or 0 where the C library cannot say."""
    try:
        libc = ctypes.CDLL(None)
        attributes = ctypes.create_string_buffer(256)  # ample room for a pthread_attr_t
        size = ctypes.c_size_t()
        if libc.pthread_getattr_np(ctypes.c_ulong(threading.get_ident()), attributes):
            return 0
        libc.pthread_attr_getstacksize(attributes, ctypes.byref(size))
        libc.pthread_attr_destroy(attributes)
    except (OSError, AttributeError):
        return 0
    return size.value


class _ThreadState(threading.local):
    """Each thread's limit from `limited`, and whether its own stack can hold a kernel's tables."""

    def __init__(self) -> None:
        self.limit: int | None = None
        self.has_room = _stack_size() >= _STACK_NEEDED


_state = _ThreadState()


@cache
def available() -> int:
    """`NUMBA_NUM_THREADS` if it is set, and otherwise the cores within any CPU quota."""
    cores = numba.config.NUMBA_NUM_THREADS
    return cores if "NUMBA_NUM_THREADS" in os.environ else math.ceil(min(cores, cgroups.cpu_quota()))


def count() -> int:
    """Threads to use here: those `available` or `numba.set_num_threads`, within any `limited` block."""
    if _state.limit is not None:
        return _state.limit
    # Asking Numba would start its threading layer. If that has not started, no one has set a number.
    started = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
    return min(numba.get_num_threads(), available()) if started else available()


@contextlib.contextmanager
def limited(threads: int) -> Iterator[None]:
    """Hold the work that this thread starts to a number of threads."""
    before = _state.limit
    _state.limit = max(1, min(threads, numba.config.NUMBA_NUM_THREADS))
    try:
        yield
    finally:
        _state.limit = before


@cache
def _pool(purpose: str) -> ThreadPoolExecutor:
    """One pool for each purpose, so that work in one never waits for a thread of its own pool."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix=f"fastcast-{purpose}")


# A forked child has none of its parent's threads, and must not inherit a held lock.
os.register_at_fork(after_in_child=_pool.cache_clear)
os.register_at_fork(before=_starting.acquire, after_in_parent=_starting.release, after_in_child=_starting.release)


def _submit(purpose: str, function: Callable[..., Value], *arguments: Any) -> Future[Value]:
    with _starting:  # a pool starts its threads on demand, with the size of stack that is set then
        usual = threading.stack_size(_STACK)
        try:
            return _pool(purpose).submit(function, *arguments)
        finally:
            threading.stack_size(usual)


def with_room(kernel: Callable[..., Value], arguments: tuple[Any, ...]) -> Value:
    """Call a kernel here, or on one of our threads if the stack of this one is too small for its tables."""
    return kernel(*arguments) if _state.has_room else _submit("stack", kernel, *arguments).result()


def spans(size: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `range(size)`."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def run(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`[work(item) for item in items]`, with each free thread taking the next item."""
    threads = min(count(), len(items)) if len(items) > 1 else 1
    if threads < 2:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))
    failed = threading.Event()

    def drain() -> None:
        try:
            with limited(1):  # work that calls `run` itself stays on its thread
                for i in queue:
                    if failed.is_set():
                        return
                    results[i] = work(items[i])
        except BaseException:
            failed.set()
            raise

    others = [_submit("chunks", drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        wait(others)
    for other in others:
        other.result()
    return results
