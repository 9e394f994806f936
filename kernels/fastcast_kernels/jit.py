"""The one place for compiler flags, and the decorators that apply them."""

import functools
import logging
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable
from numpy.typing import NDArray

from . import cache, threads

log = logging.getLogger("fastcast.kernels")
log.addHandler(logging.NullHandler())

# Fused multiply-adds are the only liberty taken: NaN, inf and the order of sums are kept.
# With no runtime (_nrt), passing an array to a helper costs no reference count.
# Numba's rewrites are for whole-array expressions, which no kernel has.
FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_rewrites": True}

# A kernel's annotations are its one signature: C-contiguous arrays, written only if named Out. A digit is the count
# of axes. In and Out hold doubles, and Index holds integers.
In1 = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
In2 = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
In3 = Annotated[NDArray[np.float64], types.Array(types.float64, 3, "C", readonly=True)]
Index = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
Index2 = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C", readonly=True)]
Out1 = Annotated[NDArray[np.float64], types.float64[::1]]
Out2 = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Out3 = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Modes2 = Annotated[NDArray[np.floating], types.float64[:, ::1], types.float32[:, ::1]]  # see `Kernel.in_single`
OutIndex = Annotated[NDArray[np.int64], types.int64[::1]]
OutIndex2 = Annotated[NDArray[np.int64], types.int64[:, ::1]]
OutFlags = Annotated[NDArray[np.bool_], types.boolean[::1]]
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}

_compiling = threading.Lock()


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile arithmetic that only kernels call."""
    return register_jitable(no_cfunc_wrapper=True, **FLAGS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each of its callers."""
    return register_jitable(no_cfunc_wrapper=True, forceinline=True, **FLAGS)(function)


class _Announce(event.Listener):
    """Logs that Numba is compiling, and not loading from the cache."""

    def on_start(self, _: Any) -> None:
        log.info("compiling")

    def on_end(self, _: Any) -> None:
        pass


class _QuickCache(FunctionCache):
    """A cache that loads a kernel without first registering everything that Numba can compile.

    Numba's own does register it all, which takes a sixth of a short run.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


class Kernel:
    """Decorates a function that Python calls. It is loaded from the cache, or compiled, at its first call."""

    def __init__(self, function: Callable[..., Any], single: bool = False) -> None:
        functools.update_wrapper(self, function)
        self._single = single
        self._function = function
        self._compiled: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        return threads.with_room(self._compiled or self.load(), arguments)

    def in_single(self) -> "Kernel":
        """The same kernel, for `Modes2` arrays of single precision."""
        return Kernel(self._function, single=True)

    def assembly(self) -> str:
        """The machine code, compiled afresh because cached code cannot be inspected."""
        dispatcher = numba.njit(self._signature(), **FLAGS)(self._function)
        return next(iter(dispatcher.inspect_asm().values()))

    def _signature(self) -> tuple[Any, ...]:
        """The Numba type of each argument, from its annotation."""
        hints = get_type_hints(self._function, include_extras=True)
        del hints["return"]
        precision = -1 if self._single else 0  # only `Modes2` lists more than one type
        return tuple(_SCALARS.get(hint) or hint.__metadata__[precision] for hint in hints.values())

    def _compile(self, folder: Path | None) -> Callable[..., Any]:
        """Load it from a cache in `folder`, or else compile it and save it there. With None there is no cache."""
        dispatcher = numba.njit(no_cfunc_wrapper=True, **FLAGS)(self._function)
        if folder is not None:
            previous = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(folder)
            try:
                dispatcher._cache = _QuickCache(self._function)  # noqa: SLF001  (as `enable_caching` does)
            finally:
                numba.config.CACHE_DIR = previous
        with event.install_listener("numba:compile", _Announce()):
            dispatcher.compile(self._signature())
        dispatcher.disable_compile()
        return dispatcher

    def load(self) -> Callable[..., Any]:
        """Load or compile it, unless that is done, and return the compiled function."""
        with _compiling:
            if self._compiled is None:
                with cache.exclusive(self._function.__name__):
                    # A second try remakes a damaged cache. If that fails too, do without one.
                    self._compiled = self._from_cache() or self._from_cache() or self._compile(None)
            return self._compiled

    def _from_cache(self) -> Callable[..., Any] | None:
        """The compiled function; or None if its files are damaged, as by a full disk, and they are then removed."""
        try:
            return self._compile(cache.folder())
        except (OSError, EOFError, pickle.UnpicklingError):
            cache.discard(self._function.__name__)
            return None
