"""A cache of arrays and of records that hold them, within a budget of memory."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from . import limits

Value = TypeVar("Value")
_MOST_ITEMS, _MOST_BYTES = 1024, 2**29
_SMALL = 2**24  # bytes that are not worth asking the system about


def digest(*arrays: np.ndarray) -> tuple[bytes, ...]:
    """A short key for the contents of some arrays."""
    return tuple(hashlib.blake2b(np.ascontiguousarray(each).data, digest_size=16).digest() for each in arrays)


def size_of(value: Any) -> int:
    """Bytes in a value that has `nbytes`, or in the tuples, records and sparse matrices within it."""
    if hasattr(value, "nbytes"):
        return value.nbytes
    if isinstance(value, tuple | list):
        return sum(map(size_of, value))
    return (
        sum(map(size_of, vars(value).values()))
        if hasattr(value, "__dataclass_fields__") or hasattr(value, "nnz")
        else 0
    )


class Store:
    """Drops what was used longest ago. A copy that goes to another process starts empty."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, ()

    def get(self, key: Hashable, make: Callable[[], Value], most_bytes: float = np.inf) -> Value:
        """The value kept under `key`, or else `make()`, which is kept unless it is over `most_bytes`."""
        with self._lock:
            if (found := self._kept.get(key)) is not None:
                self._kept.move_to_end(key)
                return found[0]
        value = make()
        if (size := size_of(value)) <= most_bytes:
            self._keep(key, value, size)
        return value

    def _keep(self, key: Hashable, value: Any, size: int) -> None:
        budget = _MOST_BYTES if self._bytes + size < _SMALL else min(_MOST_BYTES, limits.available_memory() // 4)
        with self._lock:
            while self._kept and (len(self._kept) >= _MOST_ITEMS or self._bytes + size > max(budget, size + _SMALL)):
                self._bytes -= self._kept.popitem(last=False)[1][1]
            if key not in self._kept:
                self._kept[key] = value, size
                self._bytes += size
