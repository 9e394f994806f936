"""The guard on memory."""

import tracemalloc

import numpy as np
import pytest

import fastcast
from fastcast.support import limits
from fastcast_kernels import cgroups, threads
from tests.helpers import PRIORS, python, slow, small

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


def peak_of(work):
    """The most bytes of arrays and objects that it holds."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


NEEDLET = {"options.domain": "needlet"}
ILC = NEEDLET | {"options.cleaning": "ilc"}
CROSSED = {"options.cleaning": "cross_spectra", "cosmology.lmin": 30, "cosmology.lmax": 60}
DRAWN = {"model.dust.beta.nside": 1, "options.likelihood": "diagonal"}


@pytest.mark.parametrize("rule", ["f_sky", "coupled"])
@pytest.mark.parametrize("keys", [{}, {"options.domain": "harmonic"}, NEEDLET, ILC, CROSSED], ids=str)
def test_what_cannot_fit_is_refused_before_any_map_is_made(keys, rule, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 1e8)

    def refused():
        with pytest.raises(fastcast.InputError, match="GB of memory"):
            fastcast.forecast(small(keys | {"sky.nside": 512, "options.partial_sky": rule}))

    refused()  # which imports what it needs
    assert peak_of(refused) < 8 * 12 * 512**2 / 2


@pytest.mark.parametrize(
    "keys",
    [
        ILC | {"sky.nside": 16, "options.ilc_nside": 16},
        DRAWN | {"options.stat_draws": 1000},
        slow(NEEDLET | DRAWN | {"sky.nside": 64, "cosmology.lmax": 128, "options.bands": list(range(70, 128, 5))}),
    ],
    ids=["ILC in small cells", "many draws", "patches in many bands"],
)
def test_an_estimate_is_above_the_peak_and_near_it(keys, monkeypatch):
    setup = small({"options.stat_draws": 2} | keys)
    fastcast.forecast(small(keys | {"options.stat_draws": 2}))  # which loads the kernels
    estimates = []
    monkeypatch.setattr(limits, "require_memory", lambda size, *words: estimates.append(size))
    peak = min(peak_of(lambda: fastcast.forecast(setup)) for _ in range(2))  # once, Python may grow its own tables
    assert peak < max(estimates) < 3 * peak
