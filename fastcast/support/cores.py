"""Keep the kernels, ducc0 and BLAS from competing for the same cores."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

import numba

from fastcast_kernels import threads

from .errors import InputError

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
        if not _limits:
            _original.append(_controller().limit(limits=count))
        elif count < min(_limits):
            _controller().limit(limits=count)
        _limits.append(count)
    try:
        yield
    finally:
        with _lock:
            _limits.remove(count)
            if not _limits:
                _original.pop().restore_original_limits()
            elif count < min(_limits):
                _controller().limit(limits=min(_limits))


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    """For work that is already spread over threads, or whose rounding must not depend on their number."""
    return _blas_threads(1)


@contextlib.contextmanager
def limited(count: int) -> Iterator[None]:
    """Hold the kernels, ducc0 (which follows them) and BLAS to a number of threads."""
    with threads.limited(count), _blas_threads(threads.count()):
        yield


def require_compiler() -> None:
    """The kernels are built on LLVM's vector types, so they cannot run as plain Python."""
    if numba.config.DISABLE_JIT:
        raise InputError("fastcast's kernels must be compiled, but NUMBA_DISABLE_JIT is set. Unset it.")
