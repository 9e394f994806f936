"""Workers that die, and workers that must not."""

import os
import signal
import time

import numpy as np
import pytest

import fastcast
from fastcast.parallel.runner import Runner
from fastcast.parallel.shipping import Shared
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
