"""The executors that batches run on: local processes, Dask, or the caller's own."""

import signal
from collections import Counter, OrderedDict
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from fastcast_kernels import threads

from ..errors import InputError, NumericalError
from .shipping import work

_THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "DUCC0_NUM_THREADS",
)


class Backend:
    """A caller's executor. A *lane* holds one batch at a time."""

    def __init__(self, executor: Executor) -> None:
        context = getattr(executor, "_mp_context", None)
        if context is not None and context.get_start_method() == "fork":
            raise InputError(
                "This executor forks, which is unsafe once threads have run. Use workers=N, or give it "
                'mp_context=multiprocessing.get_context("spawn").'
            )
        self.executor, self.neighbours = executor, getattr(executor, "_max_workers", 1)
        self.lanes = 2 * getattr(executor, "_max_workers", threads.count())

    def submit(self, lane: int, payload: bytes, large: dict[str, Any], wanted: list[str]) -> Future[Any]:
        try:
            return self.executor.submit(work, payload, list(large), wanted, [large[t] for t in wanted], self.neighbours)
        except BrokenExecutor as error:
            raise NumericalError(f"The executor lost a worker and cannot go on: {error}") from None

    def recover(self, lane: int, error: BaseException) -> bool:
        """Whether the error means that a worker died, and the batch may be tried again."""
        return isinstance(error, BrokenExecutor)

    def close(self) -> None:
        pass


class Processes(Backend):
    """A fresh interpreter per lane, started by loky: none is forked, and one's death spares the others."""

    def __init__(self, workers: int) -> None:
        self.lanes, self.pools = workers, dict[int, Any]()
        self.environment = dict.fromkeys(_THREAD_VARIABLES, str(max(1, threads.count() // workers)))

    def submit(self, lane: int, payload: bytes, large: dict[str, Any], wanted: list[str]) -> Future[Any]:
        import loky

        if lane not in self.pools:  # Ctrl-C is for the parent; the timeout ends a worker whose parent was killed
            ignore = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
            self.pools[lane] = loky.ProcessPoolExecutor(1, env=self.environment, timeout=300, **ignore)
        try:
            return self.pools[lane].submit(work, payload, list(large), wanted, [large[t] for t in wanted], 1)
        except BrokenExecutor as error:
            self.recover(lane, error)
            return self.submit(lane, payload, large, wanted)

    def recover(self, lane: int, error: BaseException) -> bool:
        if died := isinstance(error, BrokenExecutor):
            self.pools.pop(lane).shutdown(wait=False)
        return died

    def close(self) -> None:
        for pool in self.pools.values():
            pool.shutdown(wait=True, kill_workers=True)


class Dask(Backend):
    """Large objects are scattered to the cluster once, and workers fetch them from each other."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("A scheduler needs Dask: install fastcast's 'dask' extra") from None
        try:
            self.client = Client(address, set_as_default=False, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            self.client.wait_for_workers(1, timeout=600)
        except TimeoutError:
            self.client.close()
            raise InputError(f"No worker joined the Dask scheduler at {address} within ten minutes") from None
        self.executor, self.scattered = self.client.get_executor(pure=False), OrderedDict[str, Any]()
        self.lanes, self._calls = 0, 0
        self._count_workers()

    def _count_workers(self) -> None:
        hosts = Counter[str]()
        for address, count in self.client.nthreads().items():
            hosts[address.rpartition(":")[0]] += count
        self.lanes, self.neighbours = max(self.lanes, 2 * hosts.total()), max(hosts.values(), default=1)

    def submit(self, lane: int, payload: bytes, large: dict[str, Any], wanted: list[str]) -> Future[Any]:
        self._calls += 1
        if self._calls % self.lanes == 0:  # workers of a batch system arrive over time
            self._count_workers()
        for token, item in large.items():
            if token not in self.scattered or self.scattered[token].status != "finished":
                self.scattered[token] = self.client.scatter([item], hash=False, timeout=600)[0]
            self.scattered.move_to_end(token)
        futures = [self.scattered[token] for token in large]
        while len(self.scattered) > len(large) + 2 * self.lanes + 64:
            self.scattered.popitem(last=False)
        try:
            return self.executor.submit(work, payload, list(large), list(large), futures, self.neighbours)
        except CancelledError as error:  # its data died with a worker just now
            (lost := Future[Any]()).set_exception(error)
            return lost

    def recover(self, lane: int, error: BaseException) -> bool:
        from distributed import KilledWorker

        if self.client.status != "running":
            raise NumericalError("The connection to the Dask scheduler was lost.")
        return isinstance(error, KilledWorker | CancelledError)

    def close(self) -> None:
        self.client.close()
