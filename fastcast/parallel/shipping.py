"""Pack work for another process so that maps and other large objects cross only once.

A batch is pickled with a token in place of each large object. A worker keeps the objects that it has
been given, and answers `Missing` if a batch needs others.
"""

import io
import pickle
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from fastcast_kernels import threads

from ..descriptions.cosmology import CMBSpectra
from ..sphere.maps import SkyMap
from ..support import limits
from ..support.cores import limited

_KEPT, _KEPT_BYTES = 256, 2**32
_store: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Shared:
    """An object that each worker receives once, and may then build on."""

    value: Any
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Missing:
    """A worker's answer when it lacks some of a batch's large objects."""

    tokens: list[str]


@dataclass(frozen=True)
class Neighbours:
    """How many batches run at once on a worker's `cores`, and in its machine's `memory`, counting its own."""

    cores: int
    memory: int


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.large: dict[str, Any] = {}

    def persistent_id(self, item: Any) -> str | None:
        kind = type(item)
        if (kind is SkyMap and item.values is not None) or kind is CMBSpectra:
            token = item.digest
        elif kind is Shared:
            token = item.token
        else:
            return None
        self.large[token] = item
        return token


class _Unpacker(pickle.Unpickler):
    large: dict[str, Any]

    def persistent_load(self, token: str) -> Any:
        return self.large[token]


@dataclass(frozen=True, eq=False)
class Parcel:
    """A pickled batch, and the large objects that its tokens stand for."""

    payload: bytes
    large: dict[str, Any]

    def arguments(self, wanted: list[str]) -> tuple[bytes, list[str], list[str], list[Any]]:
        """The first four arguments of `work`, for a worker that lacks the `wanted` objects."""
        return self.payload, list(self.large), wanted, [self.large[token] for token in wanted]


def pack(function: Callable[[Any], Any], items: Sequence[Any]) -> Parcel:
    """A batch in which a worker will apply `function` to each item."""
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump((function, items))
    return Parcel(file.getvalue(), packer.large)


def _held_bytes() -> int:
    return sum(each.values.nbytes for each in _store.values() if isinstance(each, SkyMap) and each.values is not None)


def work(
    payload: bytes, tokens: list[str], sent: list[str], objects: list[Any], neighbours: Neighbours
) -> tuple[list[Any], float] | Missing:
    """Run a batch on a worker, with its share of the cores and of the memory. Returns values and seconds."""
    with _lock:
        for token, item in zip(sent, objects, strict=True):
            _store.setdefault(token, item)
        if absent := [token for token in tokens if token not in _store]:
            return Missing(absent)
        unpacker = _Unpacker(io.BytesIO(payload))
        unpacker.large = {token: _store[token] for token in tokens}
        for token in tokens:
            _store.move_to_end(token)
        most_bytes = min(_KEPT_BYTES, limits.available_memory() / neighbours.memory / 4) if sent else _KEPT_BYTES
        while len(_store) > len(tokens) and (len(_store) > _KEPT or _held_bytes() > most_bytes):
            _store.popitem(last=False)
    function, items = unpacker.load()
    with limited(threads.available() // neighbours.cores), limits.memory_shared_by(neighbours.memory):
        start = time.perf_counter()
        return [function(item) for item in items], time.perf_counter() - start
