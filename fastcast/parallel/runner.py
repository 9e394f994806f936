"""Apply a function to a stream of items, here or on workers, in flat memory."""

import queue
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ..support import limits
from ..support.errors import InputError, NumericalError, integer
from .backends import Backend, CallersExecutor, Cluster, Processes, client_behind, connect
from .shipping import Missing, Parcel, pack

Pair = tuple[Any, Any]  # a label, which stays in this process, and an item or its value

_BATCH_SECONDS, _LARGEST_BATCH = 0.25, 256
_TRIES = 3
_POLL = 0.5  # seconds
_PATIENCE, _PATIENCE_FOR_SUSPECTS = 600, 60  # seconds to wait when there is no worker at all


@dataclass(frozen=True)
class Failure:
    """Stands for the value of an item that could not be run."""

    message: str


@dataclass(frozen=True, eq=False)
class _Batch:
    pairs: list[Pair]
    parcel: Parcel
    deaths: int


class _Spread:
    """One stream of items over a backend.

    Items whose worker dies become *suspects*. They wait until all others are done and then run alone, so an item
    that kills its worker takes no other with it.
    """

    def __init__(self, backend: Backend, function: Callable[[Any], Any], pairs: Iterator[Pair]) -> None:
        self.backend, self.function, self.pairs = backend, function, pairs
        self.size = 1
        self.suspects: deque[_Batch] = deque()
        self.running: dict[Hashable, _Batch] = {}
        self.finished: queue.SimpleQueue[tuple[Hashable, Future[Any]]] = queue.SimpleQueue()
        self.ahead = self._next_batch()  # packed while the workers are busy

    def _packed(self, pairs: list[Pair], deaths: int) -> _Batch:
        return _Batch(pairs, pack(self.function, [item for _, item in pairs]), deaths)

    def _next_batch(self) -> _Batch | None:
        pairs = list(islice(self.pairs, self.size))
        return self._packed(pairs, 0) if pairs else None

    def _start(self, lane: Hashable, batch: _Batch, wanted: list[str]) -> None:
        self.running[lane] = batch
        future = self.backend.submit(lane, batch.parcel, wanted)
        future.add_done_callback(lambda done: self.finished.put((lane, done)))

    def _fill_lanes(self) -> None:
        alone = self.ahead is None and all(batch.deaths for batch in self.running.values())
        for lane in self.backend.lanes(alone):
            if lane in self.running:
                continue
            if self.ahead is not None:
                self._start(lane, self.ahead, [])
                self.ahead = self._next_batch()
            elif alone and self.suspects:
                self._start(lane, self.suspects.popleft(), [])

    def _collect(self, lane: Hashable, future: Future[Any]) -> Iterator[Pair]:
        batch = self.running.pop(lane)
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None and isinstance(outcome := future.result(), Missing):
            self._start(lane, batch, outcome.tokens)
        elif error is None:
            values, seconds = outcome
            fitting = int(_BATCH_SECONDS * len(values) / max(seconds, 1e-6))
            self.size = max(1, min(fitting, 2 * self.size, _LARGEST_BATCH))
            yield from zip((label for label, _ in batch.pairs), values, strict=True)
        elif not self.backend.recover(lane, error):
            raise NumericalError(f"A worker could not run its work: {error!r}") from error
        elif batch.deaths + 1 < _TRIES:
            self.suspects.extend(self._packed([pair], batch.deaths + 1) for pair in batch.pairs)
        else:
            yield batch.pairs[0][0], Failure(f"Its worker died {_TRIES} times; it may need more memory.")

    def _give_up(self, idle: float) -> Iterator[Pair]:
        """After `idle` seconds with work to do and no worker to do it."""
        if self.ahead is not None and idle > _PATIENCE:
            raise InputError(f"The cluster has had no worker for {_PATIENCE // 60} minutes")
        while self.ahead is None and self.suspects and idle > _PATIENCE_FOR_SUSPECTS:
            yield self.suspects.popleft().pairs[0][0], Failure("Its worker died. No worker was left to try it again.")

    def __iter__(self) -> Iterator[Pair]:
        last_busy = time.monotonic()
        while self.ahead is not None or self.suspects or self.running:
            self._fill_lanes()
            if self.running:
                last_busy = time.monotonic()
            try:
                lane, future = self.finished.get(timeout=_POLL)
            except queue.Empty:
                yield from self._give_up(time.monotonic() - last_busy)
            else:
                yield from self._collect(lane, future)


def _backend(workers: int, scheduler: str | None, executor: Executor | None) -> Backend | None:
    if (workers > 1) + (scheduler is not None) + (executor is not None) > 1:
        raise InputError("Give only one of workers, scheduler and executor")
    if scheduler is not None:
        return Cluster(connect(scheduler), owned=True)
    if executor is not None:
        client = client_behind(executor)
        return CallersExecutor(executor) if client is None else Cluster(client, owned=False)
    return Processes(workers) if workers > 1 else None


class Runner:
    """A context that owns the workers. With no argument, work stays in this process."""

    def __init__(self, workers: int = 1, scheduler: str | None = None, executor: Executor | None = None) -> None:
        self.backend = _backend(integer("workers", workers, 1, limits.WORKERS), scheduler, executor)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        if self.backend is not None:
            self.backend.close()

    def map(self, function: Callable[[Any], Any], pairs: Iterable[Pair]) -> Iterator[Pair]:
        """From (label, item) to (label, value), in the order of finishing."""
        if self.backend is None:
            return ((label, function(item)) for label, item in pairs)
        return iter(_Spread(self.backend, function, iter(pairs)))
