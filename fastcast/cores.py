"""Keep the kernels, ducc0 and BLAS from competing for the same cores."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import numba

_lock = threading.Lock()
_limits: list[int] = []
_original: list[Any] = []


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _blas_threads(count: int) -> Iterator[None]:
    """The setting is the whole process's, so the lowest limit holds until the last user leaves."""
    with _lock:
        _limits.append(count)
        limiter = _controller().limit(limits=min(_limits))
        if len(_limits) == 1:
            _original.append(limiter)
    try:
        yield
    finally:
        with _lock:
            _limits.remove(count)
            if _limits:
                _controller().limit(limits=min(_limits))
            else:
                _original.pop().restore_original_limits()


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    """For work that is already spread over threads, or whose rounding must not depend on their number."""
    return _blas_threads(1)


@contextlib.contextmanager
def limited(threads: int) -> Iterator[None]:
    """Hold the kernels, ducc0 (which follows them) and BLAS to a number of threads."""
    before = numba.get_num_threads()
    numba.set_num_threads(max(1, min(threads, numba.config.NUMBA_NUM_THREADS)))
    try:
        with _blas_threads(numba.get_num_threads()):
            yield
    finally:
        numba.set_num_threads(before)
