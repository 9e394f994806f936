"""Apply a function to a stream of items, here or on an executor, in flat memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from dataclasses import dataclass
from itertools import islice
from typing import Any

from .. import limits
from ..errors import InputError, NumericalError, integer
from .backends import Backend, Dask, Processes
from .shipping import Missing, pack

_BATCH_SECONDS, _LARGEST_BATCH, _TRIES = 0.25, 256, 4


@dataclass(frozen=True)
class Failure:
    """Stands for the value of an item that could not be run."""

    message: str


@dataclass
class _Batch:
    pairs: list[tuple[Any, Any]]
    payload: bytes
    large: dict[str, Any]
    tries: int


class Runner:
    """A context that owns the workers. With no argument, work stays in this process."""

    def __init__(self, workers: int = 1, scheduler: str | None = None, executor: Executor | None = None) -> None:
        workers = integer("workers", workers, 1, limits.WORKERS)
        if (workers > 1) + (scheduler is not None) + (executor is not None) > 1:
            raise InputError("Give only one of workers, scheduler and executor")
        self.backend: Backend | None = Processes(workers) if workers > 1 else None
        if scheduler is not None:
            self.backend = Dask(scheduler)
        elif executor is not None:
            self.backend = Backend(executor)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        if self.backend is not None:
            self.backend.close()

    def map(self, function: Callable[[Any], Any], pairs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """From (label, item) to (label, value), in the order of finishing. Labels stay in this process."""
        if self.backend is None:
            return ((label, function(item)) for label, item in pairs)
        return self._spread(self.backend, function, iter(pairs))

    def _spread(
        self, backend: Backend, function: Callable[[Any], Any], pairs: Iterator[tuple[Any, Any]]
    ) -> Iterator[tuple[Any, Any]]:
        ready, running = deque[_Batch](), dict[Future[Any], tuple[int, _Batch]]()

        def queue(some: list[tuple[Any, Any]], tries: int = 0) -> None:
            if some:
                ready.append(_Batch(some, *pack(function, [item for _, item in some]), tries))

        def start(lane: int, batch: _Batch, wanted: list[str]) -> None:
            running[backend.submit(lane, batch.payload, batch.large, wanted)] = lane, batch

        size = 1
        queue(list(islice(pairs, 1)))
        try:
            while ready or running:
                for lane in set(range(backend.lanes)) - {lane for lane, _ in running.values()}:
                    if ready:
                        start(lane, ready.popleft(), [])
                    if not ready:  # packed while the workers are busy
                        queue(list(islice(pairs, size)))
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    lane, batch = running.pop(future)
                    error = CancelledError() if future.cancelled() else future.exception()
                    if error is None and isinstance(outcome := future.result(), Missing):
                        start(lane, batch, outcome.tokens)
                    elif error is None:
                        values, seconds = outcome
                        fitting = int(_BATCH_SECONDS * len(values) / max(seconds, 1e-6))
                        size = max(1, min(fitting, 2 * size, _LARGEST_BATCH))
                        yield from zip((label for label, _ in batch.pairs), values, strict=True)
                    elif not backend.recover(lane, error):
                        raise NumericalError(f"A worker could not run its work: {error!r}") from error
                    elif batch.tries + 1 < _TRIES:  # alone, so that an item that kills takes no other with it
                        for pair in batch.pairs:
                            queue([pair], batch.tries + 1)
                    else:
                        yield (batch.pairs[0][0], Failure(f"Its worker died {_TRIES} times; it may need more memory."))
        finally:
            for future in running:
                if not isinstance(backend, Processes):
                    future.cancel()
