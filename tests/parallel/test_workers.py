"""Workers that die, and workers that must not."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import fastcast
from fastcast.parallel.runner import Runner
from fastcast.parallel.shipping import Shared
from fastcast.residuals import memory
from fastcast.support import limits
from tests.helpers import UNIFORM, small


@pytest.mark.slow
@pytest.mark.parametrize("route", ["scheduler", "executor"])
def test_a_point_that_always_kills_its_dask_worker_is_one_failed_row(route, tmp_path):
    distributed = pytest.importorskip("distributed")

    def fatal(nu, beta):
        if np.any(beta == -9):
            os.kill(os.getpid(), signal.SIGKILL)
        return nu**beta

    fastcast.register_sed(fatal)
    setup = small(UNIFORM | {"sky.components.synchrotron.sed": "fatal", "sky.mask": np.ones(768)})
    betas = [*np.linspace(-3.2, -3, 12), -9, *np.linspace(-2.9, -2.8, 12)]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        where = {"scheduler": cluster.scheduler_address} if route == "scheduler" else {route: client.get_executor()}
        table = fastcast.scan(setup, {"sky.components.synchrotron.beta": betas}, **where)
        assert client.status == "running"
    assert ["died" in each for each in table["error"]] == [beta == -9 for beta in betas]
    assert np.isfinite(table["r"]).sum() == 24


@pytest.mark.slow
def test_a_local_worker_may_hold_large_maps():
    held = Shared([])

    def grow(_):
        if not held.value:
            held.value.append(np.ones(50_000_000))
        time.sleep(0.6)  # loky looks at its workers once a second
        return os.getpid()

    with Runner(workers=2) as runner:
        processes = {pid for _, pid in runner.map(grow, ((i, i) for i in range(12)))}
    assert len(processes) <= 2


BUSY_WORKERS = """
import os, sys
from fastcast.parallel.runner import Runner

def spin(folder):
    open(os.path.join(folder, str(os.getpid())), "w").close()
    while True:
        pass

with Runner(workers=2) as runner:
    list(runner.map(spin, enumerate([sys.argv[1]] * 2)))
"""


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.slow
@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGKILL])
def test_busy_workers_end_with_their_parent(sent, tmp_path):
    parent = subprocess.Popen([sys.executable, "-c", BUSY_WORKERS, tmp_path], stderr=subprocess.DEVNULL)
    are_busy = wait_until(lambda: len(list(tmp_path.iterdir())) == 2, 100)
    children = psutil.Process(parent.pid).children(recursive=True)  # with loky's trackers of resources
    parent.send_signal(sent)
    parent.wait()
    have_ended = wait_until(lambda: not any(map(is_alive, children)), 20)
    for survivor in filter(is_alive, children):
        survivor.kill()
    assert are_busy and have_ended


def budget_with_four_gigabytes_free(_):
    limits.available_memory, before = (lambda: 4e9), limits.available_memory
    try:
        return memory.mode_budget(reserved=0)
    finally:
        limits.available_memory = before


def test_threads_share_the_memory():
    with ThreadPoolExecutor(4) as pool, Runner(executor=pool) as runner:
        assert dict(runner.map(budget_with_four_gigabytes_free, [(0, 0)])) == {0: 0.6e9}
    assert budget_with_four_gigabytes_free(0) == 2.4e9


@pytest.mark.slow
def test_local_workers_share_the_memory():
    with Runner(workers=3) as runner:
        assert dict(runner.map(lambda _: limits.available_memory() / limits.spare_memory(), [(0, 0)])) == {
            0: pytest.approx(3, rel=0.2)  # other processes move it between the two looks
        }
