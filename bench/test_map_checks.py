"""What the look at each map, and the warnings about them, add to a forecast."""

import cProfile
import pstats
import time

import healpy as hp
import numpy as np
import pytest

import fastcast
from bench import workloads
from fastcast.sphere.neighbours import sample_pairs

CHECKS = {
    "inspected",
    "frequency_in",
    "fwhm_in",
    "in_channel_order",
    "loading_notes",
    "beam_notes",
    "drop_empty_channels",
    "drop_empty_templates",
    "doubt_notes",
    "cmb_notes",
    "sequence_notes",
}


def from_files(setup, folder):
    """Every role, each in a file at the sky's own Nside."""

    def saved(name, values, unit=None):
        hp.write_map(folder / f"{name}.fits", values, dtype=np.float32, column_units=unit, coord="G")
        return str(folder / f"{name}.fits")

    changes = {"sky.mask": saved("mask", setup.sky.mask)}
    changes["instrument.hits"] = saved("hits", 2 + hp.pix2vec(512, np.arange(12 * 512**2))[0])
    for name, each in setup.sky.components.items():
        changes[f"sky.components.{name}.template"] = saved(name, each.template.rows_at(512), "uK_CMB")
        changes[f"sky.components.{name}.nu0"] = each.nu0
        changes[f"sky.components.{name}.beta"] = saved(f"{name}_beta", each.terms[0]["beta"].rows_at(512)[0])
    return lambda: fastcast.forecast(fastcast.load(workloads.tables("global_512"), changes))


@pytest.mark.parametrize("maps", ["in memory", "from files"])
def test_map_checks(maps, benchmark, report, tmp_path):
    """The time within the checks, over that of loading and forecasting without them. A difference would be noise."""
    setup, shares = fastcast.load(workloads.tables("global_512")), []
    run = workloads.in_memory(setup)[1] if maps == "in memory" else from_files(setup, tmp_path)

    def profiled():
        sample_pairs.cache_clear()
        start, profile = time.perf_counter(), cProfile.Profile()
        profile.runcall(run)
        whole = time.perf_counter() - start
        within = sum(times[3] for (_, _, name), times in pstats.Stats(profile).stats.items() if name in CHECKS)
        shares.append(100 * within / (whole - within))

    benchmark.pedantic(profiled, rounds=5)
    report("per cent that the checks add to a forecast at Nside 512", np.median(shares), 3)
