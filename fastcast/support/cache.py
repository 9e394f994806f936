"""Keep work between forecasts, under keys that are derived from its arguments.

A `cached` function must depend on nothing but its arguments. Those are numbers, text, arrays, plain functions and
frozen records of them. A record's field that follows from its others is marked `compare=False`, and is left out.
"""

import contextlib
import dataclasses
import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from . import limits

Value = TypeVar("Value")
Work = TypeVar("Work", bound=Callable[..., Any])
_MOST_ITEMS, _MOST_BYTES = 1024, 2**29
_SMALL = 2**24  # bytes that are not worth asking the system about
_PLAIN = {type(None), bool, int, float, complex, str, bytes}


def key_of(value: Any) -> Hashable:
    """Equal only for values with the same contents. It holds no reference to them."""
    if type(value) in _PLAIN:
        return value
    if hasattr(value, "digest"):
        return value.digest
    if isinstance(value, (tuple, list)):
        return tuple(map(key_of, value))
    if isinstance(value, (np.ndarray, np.generic)):
        return value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).data).digest()
    if isinstance(value, Mapping):
        return key_of(list(value.items()))
    if isinstance(value, functools.partial):
        return key_of((value.func, value.args, value.keywords))
    if isinstance(value, FunctionType) and "<" not in value.__qualname__:  # a closure could hide an input
        return value.__module__, value.__qualname__
    return _key_of_record(value)


@functools.cache
def _compared(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.compare]


def _key_of_record(record: Any) -> Hashable:
    kind: Any = type(record)
    return kind.__qualname__, key_of([getattr(record, name) for name in _compared(kind)])


class Digested:
    """A frozen record that is met often enough for its key to be worth keeping."""

    @functools.cached_property
    def digest(self) -> bytes:
        """A hash of its fields."""
        return hashlib.sha256(repr(_key_of_record(self)).encode()).digest()


def size_of(value: Any) -> int:
    """Bytes of the arrays in a value, and in the tuples, records and sparse matrices within it.

    Each counts once, since records may share an array, or refer to each other.
    """
    size, seen, waiting = 0, set(), [value]
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if hasattr(item, "nbytes"):
            size += item.nbytes
        elif isinstance(item, tuple | list):
            waiting += item
        elif isinstance(item, functools.partial):
            waiting += item.args
        elif hasattr(item, "__dataclass_fields__") or hasattr(item, "nnz"):
            waiting += vars(item).values()
    return size


class Store:
    """Drops what was used longest ago. A copy that goes to another process starts empty."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, ()

    def call(self, work: Callable[..., Value], *arguments: Any, most_bytes: float = np.inf) -> Value:
        """What the same call gave before. Otherwise it is made, and kept unless it is over `most_bytes`."""
        key = key_of((work, arguments))
        with self._lock:
            found = self._kept.get(key)
            if found is not None:
                self._kept.move_to_end(key)
                return found[0]
        value = work(*arguments)
        size = size_of(value)
        if size <= most_bytes:
            self._keep(key, value, size)
        return value

    def _keep(self, key: Hashable, value: Any, size: int) -> None:
        budget = _MOST_BYTES if self._bytes + size < _SMALL else min(_MOST_BYTES, limits.spare_memory() // 4)
        with self._lock:
            while self._kept and (len(self._kept) >= _MOST_ITEMS or self._bytes + size > max(budget, size + _SMALL)):
                self._bytes -= self._kept.popitem(last=False)[1][1]
            if key not in self._kept:
                self._kept[key] = value, size
                self._bytes += size


_in_use: ContextVar[Store | None] = ContextVar("store", default=None)


class SkyCache:
    """Keeps the work that depends only on the sky, for later forecasts: `forecast(setup, cache=cache)`.

    It takes no arguments, and holds about 500 MB at most. Skies are recognised by their contents when first
    seen, so do not write to a large array that a sky reads in place.

    Attributes:
        store: The work that is kept. Only fastcast's own steps read and fill it.

    Examples:
        >>> setup, cache = fastcast.load(), fastcast.SkyCache()
        >>> setups = [fastcast.override(setup, {"instrument.depth_scale": scale}) for scale in (1, 2)]
        >>> deep, shallow = (fastcast.forecast(each, cache=cache).cosmology["r"] for each in setups)
        >>> deep.sigma < shallow.sigma
        True
    """

    def __init__(self) -> None:
        self.store = Store()


@contextlib.contextmanager
def sharing(cache: SkyCache | None) -> Iterator[None]:
    """Let `cached` functions share their work through this cache, if there is one, within a block on this thread."""
    token = _in_use.set(None if cache is None else cache.store)
    try:
        yield
    finally:
        _in_use.reset(token)


def is_caching() -> bool:
    """Whether work is being kept."""
    return _in_use.get() is not None


def cached(work: Work, most_bytes: float = np.inf) -> Work:
    """A decorator for work that forecasts can share. With no store in use, it is simply done."""

    @functools.wraps(work)
    def call(*arguments: Any) -> Any:
        store = _in_use.get()
        return work(*arguments) if store is None else store.call(work, *arguments, most_bytes=most_bytes)

    return cast(Work, call)
