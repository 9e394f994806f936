"""The guard on memory."""

import tracemalloc

import numpy as np
import pytest

import fastcast
from fastcast.support import limits
from fastcast_kernels import cgroups, threads
from tests.helpers import PRIORS, python, small

UNDER_A_LIMIT = """
import resource, psutil, fastcast
setup = fastcast.load(None, {"sky.nside": 1024})
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, resource.RLIM_INFINITY))
try:
    fastcast.forecast(setup)
except fastcast.InputError as error:
    print(error)
"""


def test_ulimit_counts():
    assert "GB of memory" in python("-c", UNDER_A_LIMIT).stdout


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        ("4:memory:/job", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")),
    ],
)
def test_other_processes_in_the_cgroup_count(membership, folder, names, tmp_path, monkeypatch):
    (place := tmp_path / folder).mkdir(parents=True)
    (tmp_path / "cgroup").write_text(membership + "\n")
    (place / names[0]).write_text("9000000\n")
    (place / names[1]).write_text("7000000\n")
    (place / "memory.stat").write_text(f"anon 6000000\n{names[2]} 1000000\n")
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "cgroup")
    assert limits.available_memory() == 3_000_000


@pytest.mark.parametrize("layout", ["one fine map", "two coarse maps that cross"])
def test_labels_count(layout, monkeypatch):
    pixel = np.arange(12 * 128**2)
    labels = {"model.dust.beta.patches": pixel // 6}
    if layout != "one fine map":
        labels = {"model.dust.beta.patches": pixel % 180, "model.synchrotron.beta.patches": pixel // 1100}
    keys = {"sky.nside": 128, "instrument.preset": "litebird", "options.likelihood": "diagonal", "cosmology.lmax": 4}
    setup = small(keys | PRIORS | labels)
    tracemalloc.start()
    fastcast.forecast(setup)
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(limits, "available_memory", lambda: 0.7 * used)
    with pytest.raises(fastcast.InputError, match="GB of memory"):
        fastcast.forecast(setup)


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}, 2),
        (
            "3:cpu,cpuacct:/job",
            {"cpu,cpuacct/job/cpu.cfs_quota_us": "50", "cpu,cpuacct/job/cpu.cfs_period_us": "50"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "50"}, 64),
    ],
)
def test_threads_follow_a_cpu_quota(membership, files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 64)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert threads.available.__wrapped__() == cores
