"""Threads, the cache on disk, and hostile environments."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fastcast
from fastcast.support import cores
from fastcast.support.cores import limited
from fastcast_kernels import threads
from tests.helpers import ROOT, UNIFORM, assert_same, in_patches, python, small

CALL = """
import logging, sys, numpy as np
from fastcast_kernels import seds
logging.basicConfig(level="INFO")
out = np.zeros((2, 3))
seds.add_template(np.array([2.0]), np.ones((2, 3)), np.arange(3), out)
print(out.sum())
"""


@pytest.mark.parametrize(
    "changes", [{}, in_patches(4, 1, 0), {"instrument.hits": np.random.default_rng(1).uniform(1, 3, (8, 49152))}]
)
def test_any_thread_count_gives_the_same_result(changes):
    setup = small({"sky.nside": 64} | changes)
    with limited(1):
        alone = fastcast.forecast(setup)
    assert_same(fastcast.forecast(setup), alone, 1e-9)


def test_forecasts_may_run_in_the_callers_threads():
    setups = [small({"sky.nside": 32, "instrument.depth_scale": x} | in_patches(1, 0, 0)) for x in (1, 2, 3, 4)]
    with ThreadPoolExecutor(4) as pool:
        for got, setup in zip(list(pool.map(fastcast.forecast, setups)), setups, strict=True):
            assert_same(got, fastcast.forecast(setup), 1e-9)


def test_an_error_in_a_chunk_is_raised():
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda x: 1 / (x - 37), range(100))
    assert threads.run(lambda x: -x, range(100)) == [-x for x in range(100)]


@pytest.mark.slow
def test_a_cold_cache_is_filled_once_by_processes_that_start_together(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    options = {"env": env, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    outputs = [
        each.communicate(timeout=200)
        for each in [subprocess.Popen([sys.executable, "-c", CALL], **options) for _ in range(4)]
    ]
    assert [out for out, _ in outputs] == ["12.0\n"] * 4
    assert sum("compiling" in err for _, err in outputs) == 1
    (damaged,) = tmp_path.rglob("*.nbc")
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert python("-c", CALL, env=env).stdout == "12.0\n"


def test_the_most_channels_fit_on_a_threads_stack():
    instrument = {"frequency": np.geomspace(20, 600, 256), "depth_p": 50.0}
    setup = small(UNIFORM | {"instrument": instrument, "sky.nside": 64} | in_patches(0, 0, 1))
    assert fastcast.forecast(setup).spectral["dust.beta"].value == pytest.approx(1.6, abs=1e-3)


@pytest.mark.slow
def test_a_changed_helper_never_runs_from_the_old_cache(tmp_path):
    shutil.copytree(ROOT / "kernels" / "fastcast_kernels", tmp_path / "fastcast_kernels")
    env, helper = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, tmp_path / "fastcast_kernels" / "blocks.py"
    assert python("-c", CALL, env=env, cwd=tmp_path).stdout == "12.0\n"
    helper.write_text(helper.read_text().replace("= lane(x, b)", "= -lane(x, b)"))
    assert python("-c", CALL, env=env, cwd=tmp_path).stdout == "-12.0\n"


@pytest.mark.slow
def test_it_runs_with_no_writable_home_and_writes_nothing_beside_its_code(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder under a file
    nowhere, site = str(tmp_path / "file" / "home"), tmp_path / "site"
    for package in ("fastcast", "kernels/fastcast_kernels"):
        shutil.copytree(ROOT / package, site / package.split("/")[-1], ignore=shutil.ignore_patterns("__pycache__"))
    before = sorted(site.rglob("*"))
    env = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"), nowhere)
    env |= {"TMPDIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1", "PYTHONPATH": str(site)}
    first, second = (python("-m", "fastcast", "run", "--plot", "a.png", env=env, cwd=tmp_path) for _ in range(2))
    assert first.returncode == 0 and "r = 0.00100" in first.stdout, first.stderr
    assert "Compiling" in first.stderr and "Compiling" not in second.stderr
    assert sorted(site.rglob("*")) == before


AFTER_A_FORECAST = """
import fastcast, numba
fastcast.forecast(fastcast.load())
try:
    print(numba.threading_layer())
except ValueError:
    print("none")
"""
ON_A_SMALL_STACK = """
import threading, numpy as np, fastcast
setup = fastcast.load(None, {"instrument": {"frequency": np.geomspace(20, 600, 256), "depth_p": 50.0}})
sky = {"maps": setup.sky.observe(setup.instrument), "nside": 8}
setup = fastcast.override(setup, {"sky": sky, "cosmology.lmax": 8})
threading.stack_size(2**21)
thread = threading.Thread(target=lambda: print(round(fastcast.forecast(setup).spectral["dust.beta"].value, 3)))
thread.start()
thread.join()
"""


def test_a_forecast_starts_no_threading_layer_that_a_fork_would_break():
    assert python("-c", AFTER_A_FORECAST).stdout == "none\n"


def test_numbas_own_thread_count_is_followed():
    code = "import numba; from fastcast_kernels import threads; numba.set_num_threads(2); print(threads.count())"
    assert python("-c", code, env={"NUMBA_NUM_THREADS": "3"}).stdout == "2\n"


@pytest.mark.slow
def test_a_callers_thread_may_have_a_small_stack():
    assert python("-c", ON_A_SMALL_STACK).stdout == "1.59\n"


def test_a_disabled_compiler_is_named():
    found = python("-m", "fastcast", "run", env={"NUMBA_DISABLE_JIT": "1"})
    assert found.returncode == 2 and "NUMBA_DISABLE_JIT" in found.stderr and "Traceback" not in found.stderr


FIRST_FORECAST = """
import sys, fastcast
from numba.core import event
with event.install_recorder("numba:compile") as record:
    print(round(fastcast.forecast(fastcast.load()).cosmology["r"].value, 5))
print(*{each.data["dispatcher"].py_func.__name__ for _, each in record.buffer}, *{"healpy"} & set(sys.modules))
"""


@pytest.mark.slow
@pytest.mark.parametrize("second_process", ["works", "fails"])
def test_a_first_forecast_shares_its_compiling_but_does_not_depend_on_that(second_process, tmp_path):
    broken = "import sys; sys.executable = 'false'" if second_process == "fails" else ""
    found = python("-c", broken + FIRST_FORECAST, env={"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": "2"})
    r, *compiled_here = found.stdout.split()
    assert r == "0.001" and "woodbury" in compiled_here and "healpy" not in compiled_here, found.stderr
    assert ("spectral_terms" in compiled_here) == (second_process == "fails")


def test_nested_limits_on_blas_leave_it_as_it_was():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with limited(1):  # so that the libraries are loaded
        pass
    with threadpool_limits(3):
        with cores._blas_threads(2):
            with cores.one_blas_thread(), cores._blas_threads(2), cores.one_blas_thread():
                assert 1 in counts() and 2 not in counts()
            assert 2 in counts() and 1 not in counts()
        assert counts() == {3}
