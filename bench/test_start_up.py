"""Whole processes, with and without compiled kernels."""

import tempfile
from functools import partial

import numpy as np
import pytest

from bench import yardsticks
from bench.yardsticks import seconds
from tests.helpers import ROOT, python

FIRST_FORECASTS = """
import sys, time
sys.path[:0] = sys.argv[1], sys.argv[1] + "/kernels"
start = time.perf_counter()
import fastcast
for changes in {}, {"model.dust.beta.nside": 2, "model.dust.beta.prior": [1.59, 0.5]}:
    r = fastcast.forecast(fastcast.load(None, changes)).cosmology["r"].value
    print(time.perf_counter() - start, r)
"""


def test_whole_process(benchmark, report):
    def run():
        assert "r = 0.00100 ±" in python("-m", "fastcast", "run").stdout

    libraries = partial(python, "-c", "import numpy, scipy.optimize, numba, healpy", check=True)
    _, (imports,) = yardsticks.beside(benchmark, run, 7, lambda: yardsticks.fastest(libraries, 1))
    report(f"{seconds(benchmark):.2f} s over {imports:.2f} s of imports", seconds(benchmark) / imports, 2)


def cold_and_warm(folder):
    """Seconds until a global forecast and then one with patches are done, as [cold or warm, which]."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(python, "-c", FIRST_FORECASTS, folder, env={"NUMBA_CACHE_DIR": cache}, check=True)
        found = np.array([run().stdout.split(), run().stdout.split()], float)
    assert found[:, 1::2] == pytest.approx(0.001, rel=0.02)  # the demonstration's model is its sky
    return found[:, ::2]


def test_cold_start(benchmark, report, request):
    release = request.config.getoption("--release")
    folders, times = [ROOT, release] if release else [ROOT], []
    benchmark.pedantic(lambda: times.append([cold_and_warm(each) for each in folders]), rounds=3)
    cold, warm = np.min(times, axis=0).swapaxes(0, 1)
    compiling = cold - warm
    for k, name in enumerate(["a global forecast", "that and one with patches"]):
        report(f"seconds for {name}, of which {compiling[0, k]:.1f} are compiling", cold[0, k])
        if release:
            text = f"gain on the release, which compiles for {compiling[1, k]:.1f} s of {cold[1, k]:.1f}"
            report(text, compiling[1, k] / compiling[0, k], at_least=1)
