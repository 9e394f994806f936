"""What times are held against."""

import os
import subprocess
import sys
import time

import ducc0
import numpy as np
from scipy.linalg import blas, lapack

from fastcast_kernels import threads
from tests import helpers


def fastest(function, rounds=3):
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def beside(benchmark, run, rounds, *baselines):
    """Benchmark `run` with the baselines timed between its rounds, so that both meet the same noise.

    Each baseline returns its own seconds. Returns the answer of `run`, and each baseline's best.
    """
    times = []
    answer = benchmark.pedantic(run, setup=lambda: times.append([each() for each in baselines]), rounds=rounds)
    return answer, np.min(times, axis=0)


def seconds(benchmark):
    return benchmark.stats.stats.min


def transform(nside, lmax, rounds=3, mode="GRAD_ONLY"):
    """One transform, by default of B alone."""
    maps, rings = (
        np.random.default_rng(0).random((2, 12 * nside**2)),
        ducc0.healpix.Healpix_Base(nside, "RING").sht_info(),
    )
    keys = {"lmax": lmax, "spin": 2, "mode": mode, "nthreads": threads.count(), **rings}
    return fastest(lambda: ducc0.sht.adjoint_synthesis(map=maps, **keys), rounds)


def transform_floor(setup, maps=None):
    reads = 0 if maps is None else 2 * fastest(maps.max, 2)
    return 5 * transform(setup.sky.nside, setup.cosmology.lmax, 2) + reads


def dsyrk():
    modes = np.random.default_rng(0).random((90_000, 1750))
    return fastest(lambda: blas.dsyrk(1.0, modes.T), 1)


def cholesky():
    matrix = np.eye(4000) + 1e-3
    return fastest(lambda: lapack.dpotrf(matrix), 2)


def peak_gigabytes(code):
    """The most memory that a fresh process held while running `code`."""
    ending = "\nprint(next(x for x in open('/proc/self/status') if x.startswith('VmHWM')).split()[1])"
    script = f"import fastcast, numpy as np\nfrom bench import workloads\n{code}{ending}"
    found = subprocess.run([sys.executable, "-c", script], cwd=helpers.ROOT, capture_output=True, text=True, check=True)
    return int(found.stdout.split()[-1]) * 1024 / 1e9


COMMAND = """
import atexit, runpy
atexit.register(lambda: print(next(x for x in open("/proc/self/status") if x.startswith("VmHWM")).split()[1]))
runpy.run_module("fastcast", run_name="__main__")
"""


def command(*arguments, folder=helpers.ROOT):
    """The seconds, the peak GB and the output of a whole `fastcast` command, from the checkout in `folder`."""
    env = os.environ | {"PYTHONPATH": f"{folder}:{folder}/kernels", "PYTHONDONTWRITEBYTECODE": ""}  # as when installed
    call = [sys.executable, "-c", COMMAND, *map(str, arguments)]
    start = time.perf_counter()
    found = subprocess.run(call, cwd=folder, env=env, capture_output=True, text=True, check=True)
    return time.perf_counter() - start, int(found.stdout.split()[-1]) * 1024 / 1e9, found.stdout
