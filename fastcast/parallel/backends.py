"""The executors that batches run on: local processes, the caller's own, or a Dask cluster."""

import asyncio
import os
import signal
import threading
import time
import warnings
from collections import Counter, OrderedDict
from collections.abc import Hashable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, Protocol

from fastcast_kernels import threads

from ..support.errors import InputError, NumericalError
from .shipping import Neighbours, Parcel, work

_THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "DUCC0_NUM_THREADS",
)
_REFRESH = 0.5  # seconds between looks at the list of workers
_WATCH = 0.2  # seconds between a worker's looks at its parent
_OBJECTS_KEPT = 256


class Backend(Protocol):
    """Workers, seen as *lanes* that each hold one batch at a time."""

    def lanes(self, alone: bool) -> list[Hashable]:
        """The lanes that exist now. With `alone`, no two of them share a process, or local workers their memory."""
        ...

    def submit(self, lane: Any, parcel: Parcel, wanted: list[str]) -> Future[Any]:
        """Start `shipping.work`, and send along the large objects that are `wanted`."""
        ...

    def recover(self, lane: Any, error: BaseException) -> bool:
        """Whether the error means that the lane's worker died, so that its batch may be tried again."""
        ...

    def close(self) -> None:
        """Abandon what is running, and release whatever was started."""
        ...


class CallersExecutor:
    """Any `concurrent.futures.Executor` that does not fork."""

    def __init__(self, executor: Executor) -> None:
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise InputError(
                "This executor forks, which is unsafe once threads have run. Use workers=N, or give it "
                'mp_context=multiprocessing.get_context("spawn").'
            )
        self._executor = executor
        workers = getattr(executor, "_max_workers", 1)
        self._neighbours = Neighbours(workers, workers)
        self._size = 2 * getattr(executor, "_max_workers", threads.count())
        self._latest: dict[int, Future[Any]] = {}

    def lanes(self, alone: bool) -> list[Hashable]:
        return list(range(1 if alone else self._size))

    def submit(self, lane: int, parcel: Parcel, wanted: list[str]) -> Future[Any]:
        try:
            self._latest[lane] = self._executor.submit(work, *parcel.arguments(wanted), self._neighbours)
        except BrokenExecutor as error:
            raise NumericalError(f"The executor lost a worker and cannot go on: {error}") from None
        return self._latest[lane]

    def recover(self, lane: int, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def close(self) -> None:
        for future in self._latest.values():
            future.cancel()


def _end_with(parent: int) -> None:
    """Exit once the parent is gone, however it ended: another process then adopts this one."""
    while os.getppid() == parent:
        time.sleep(_WATCH)
    os._exit(1)


def _prepare_worker(parent: int) -> None:
    """Ctrl-C is for the parent. And loky takes a worker that has grown by 300 MB for a leak, but ours hold maps."""
    from loky import process_executor

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    vars(process_executor)["_MAX_MEMORY_LEAK_SIZE"] = 2**62


class Processes:
    """A fresh interpreter per lane, started by loky: none is forked, and one's death spares the others."""

    def __init__(self, workers: int) -> None:
        self._size = workers
        self._pools = dict[int, Any]()
        self._environment = dict.fromkeys(_THREAD_VARIABLES, str(max(1, threads.count() // workers)))

    def lanes(self, alone: bool) -> list[Hashable]:
        return list(range(1 if alone else self._size))

    def submit(self, lane: int, parcel: Parcel, wanted: list[str]) -> Future[Any]:
        import loky

        if lane not in self._pools:
            pool = loky.ProcessPoolExecutor(
                1, env=self._environment, initializer=_prepare_worker, initargs=(os.getpid(),)
            )
            self._pools[lane] = pool
        try:
            return self._pools[lane].submit(work, *parcel.arguments(wanted), Neighbours(1, self._size))
        except BrokenExecutor as error:
            self.recover(lane, error)
            return self.submit(lane, parcel, wanted)

    def recover(self, lane: int, error: BaseException) -> bool:
        died = isinstance(error, BrokenExecutor)
        if died:
            self._pools.pop(lane).shutdown(wait=False)
        return died

    def close(self) -> None:
        for pool in self._pools.values():
            pool.shutdown(wait=True, kill_workers=True)


def connect(address: str) -> Any:
    """A client of our own, which does not become the caller's default."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: install fastcast's 'dask' extra") from None
    try:
        return Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def client_behind(executor: Any) -> Any:
    """The client of an executor from `Client.get_executor`, whose own futures can stay pending for ever."""
    return getattr(executor, "_client", None) if type(executor).__module__.startswith("distributed.") else None


def _same(item: Any) -> Any:
    return item


async def _outcome(task: Any) -> Any:
    return await task


class Cluster:
    """A Dask cluster, whose workers may arrive and leave over time. A lane is a worker's address and a number.

    Each batch is tied to one worker, and counts as lost when that worker leaves. Left to itself, Dask would pass a
    fatal batch from worker to worker, and data that was scattered would die with them.
    """

    def __init__(self, client: Any, owned: bool) -> None:
        self._client, self._owned = client, owned
        self._threads: dict[str, int] = {}
        self._refreshed = -_REFRESH
        self._held: OrderedDict[str, Any] = OrderedDict()
        self._latest: dict[tuple[str, int], Future[Any]] = {}

    def _refresh(self) -> None:
        try:
            if self._client.status != "running":
                raise OSError
            self._threads = self._client.nthreads()
        except OSError:
            raise NumericalError("The connection to the Dask scheduler was lost.") from None
        self._refreshed = time.monotonic()
        for lane in [lane for lane in self._latest if lane[0] not in self._threads]:
            self._latest.pop(lane).cancel()

    def lanes(self, alone: bool) -> list[Hashable]:
        if time.monotonic() - self._refreshed > _REFRESH:
            self._refresh()
        return [(address, i) for address, count in self._threads.items() for i in range(1 if alone else 2 * count)]

    def _holder(self, token: str, item: Any) -> Any:
        """A task that yields a large object. Workers fetch it from each other, and the scheduler can remake it."""
        if token not in self._held or self._held[token].status in ("error", "cancelled"):
            self._held[token] = self._client.submit(_same, item, pure=False)
        self._held.move_to_end(token)
        holder = self._held[token]
        if len(self._held) > _OBJECTS_KEPT:
            self._held.popitem(last=False)
        return holder

    def _neighbours(self, address: str) -> Neighbours:
        """The threads of all workers on the same host."""
        hosts = Counter[str]()
        for each, count in self._threads.items():
            hosts[each.rpartition(":")[0]] += count
        on_host = max(hosts[address.rpartition(":")[0]], 1)
        return Neighbours(on_host, on_host)

    def submit(self, lane: tuple[str, int], parcel: Parcel, wanted: list[str]) -> Future[Any]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            holders = [self._holder(token, parcel.large[token]) for token in wanted]
            arguments = parcel.payload, list(parcel.large), wanted, holders, self._neighbours(lane[0])
            task = self._client.submit(work, *arguments, pure=False, workers=[lane[0]], allow_other_workers=False)
        self._latest[lane] = asyncio.run_coroutine_threadsafe(_outcome(task), self._client.loop.asyncio_loop)
        return self._latest[lane]

    def recover(self, lane: tuple[str, int], error: BaseException) -> bool:
        from distributed import KilledWorker

        self._refresh()
        return isinstance(error, KilledWorker | CancelledError)

    def close(self) -> None:
        for future in self._latest.values():
            future.cancel()
        self._held.clear()
        if self._owned:
            self._client.close()
