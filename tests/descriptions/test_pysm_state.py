"""PySM among threads and forks."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastcast.descriptions.instrument.instrument import bandpass_of_each
from fastcast.descriptions.sky import pysm_state
from fastcast.descriptions.sky.pysm import PysmMap
from tests.helpers import ROOT, python, small

pysm3 = pytest.importorskip("pysm3")
u = pysm3.units


def test_threads_draw_each_seeds_own_sky_and_read_it_once(monkeypatch, tmp_path):
    built = []

    class Realisation:
        """It draws as d11 does, and pauses so that another thread may reseed the generator."""

        def __init__(self, seeds, **keys):
            built.append(seeds)
            np.random.seed(seeds[0])
            time.sleep(0.05)
            self.maps = np.random.randn(3, 48)

        def get_emission(self, nu, weights):
            time.sleep(0.005)
            return self.maps * np.random.randn() * u.uK_RJ

    monkeypatch.setattr(pysm3.sky, "ModifiedBlackBodyRealization", Realisation)
    monkeypatch.setattr("fastcast.support.limits.available_memory", lambda: 1e11)
    monkeypatch.setenv("PYSM_LOCAL_DATA", str(tmp_path))
    bandpasses = bandpass_of_each(small().instrument)
    together = threading.Barrier(2)

    def maps(seed, wait=together.wait):
        return [(wait(), PysmMap(("d11",), seed, each, 1.0, kept=1)(2))[1] for each in bandpasses]

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(maps, (1, 2)))
    reads = len(built)
    assert_array_equal(found, [maps(seed, wait=lambda: None) for seed in (1, 2)])
    assert reads == 2


FORK_AFTER_A_FORECAST = """
import multiprocessing, sys, healpy, pysm3, numpy as np
from fastcast.descriptions.sky import pysm_state
from tests.helpers import run

pysm_state._LEAST_PARALLEL_NSIDE = 8

def forecast(seed):
    with pysm_state.calling_pysm(8):
        healpy.synfast(np.ones(100), 32)  # as PySM's realisations do, on OpenMP's threads
    return run({"sky.pysm": "s1", "sky.seed": seed}).cosmology["r"].value

here = forecast(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(here, pool.apply_async(forecast, [1]).get(100), sys.modules["numba.np.ufunc.parallel"]._is_initialized)
"""


@pytest.mark.slow
def test_a_process_may_fork_after_pysm_has_run_on_threads(local_templates):
    found = python("-c", FORK_AFTER_A_FORECAST, cwd=ROOT, env={"OMP_NUM_THREADS": "2"})
    assert found.returncode == 0, found.stderr
    here, forked, has_threads = found.stdout.split()
    assert has_threads == "True"
    assert_allclose(float(forked), float(here), rtol=1e-6)


def test_a_small_sky_runs_no_parallel_loop_and_leaves_pysm_as_it_was():
    module = pysm3.models.dust
    parallel = module.get_emission_numba
    with pysm_state.calling_pysm(8):
        assert not module.get_emission_numba.targetoptions.get("parallel")
    with pysm_state.calling_pysm(512):
        assert module.get_emission_numba is parallel and parallel.targetoptions["parallel"]
