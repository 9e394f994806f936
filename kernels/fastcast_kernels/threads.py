"""Run chunks of work on threads.

Kernels release the GIL and are driven from here, not by `prange`. No OpenMP runtime is then started,
so a process may fork or call fastcast from its own threads, and a chunk can mix kernels, transforms
and a user's Python SED. Callers fix the chunks, so results do not depend on the thread count.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Value = TypeVar("Value")
_STACK = 2**24
_state, _starting = threading.local(), threading.Lock()


def count() -> int:
    """Threads to use here: `NUMBA_NUM_THREADS` or `numba.set_num_threads`, and one inside a chunk."""
    return 1 if getattr(_state, "busy", False) else numba.get_num_threads()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="fastcast")


os.register_at_fork(after_in_child=_pool.cache_clear)
os.register_at_fork(before=_starting.acquire, after_in_parent=_starting.release, after_in_child=_starting.release)


def spans(size: int, step: int) -> list[slice]:
    """Consecutive slices of at most `step` that cover `range(size)`."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def run(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`[work(item) for item in items]`, with each free thread taking the next item."""
    if len(items) < 2 or (threads := min(count(), len(items))) < 2:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue, failed = iter(range(len(items))), threading.Event()

    def drain() -> None:
        _state.busy = True
        try:
            for i in queue:
                if failed.is_set():
                    return
                results[i] = work(items[i])
        except BaseException:
            failed.set()
            raise
        finally:
            _state.busy = False

    with _starting:  # the pool starts threads on demand, and kernels keep their tables on the stack
        usual = threading.stack_size(_STACK)
        try:
            others = [_pool().submit(drain) for _ in range(threads - 1)]
        finally:
            threading.stack_size(usual)
    try:
        drain()
    finally:
        wait(others)
    for other in others:
        other.result()
    return results
