"""The fit of cross-spectra: against BBPower, against the harmonic domain, and with moments."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import fastcast
from bench import workloads, yardsticks
from bench.yardsticks import fastest, seconds
from fastcast.descriptions.cosmology import cmb_table
from tests.helpers import example

MOMENTS = {"model.dust.moments": ["beta"], "model.synchrotron.moments": ["beta"]}


def write_for_bbpower(setup, folder):
    """The sacc files, and our CMB as two of CAMB's tables of ℓ, TT, EE and BB: without tensors, and with r = 1."""
    fastcast.save_result(fastcast.forecast(setup), folder / "sky.sacc")
    table, ell = cmb_table(setup.cosmology), np.arange(2, 400)
    for name, r in (("lensing", 0), ("r1", 1)):
        spectra = [0 * ell, fastcast.CMBSpectra.built_in().ee[ell], table.lensing[ell] + r * table.tensor[ell]]
        np.savetxt(folder / f"{name}.txt", np.vstack([ell, ell * (ell + 1) / (2 * np.pi) * spectra]).T)


def test_bbpower(benchmark, report, request, tmp_path):
    """Its best fit and errors, from our band powers. We also make those, and give the interval and the limit."""
    if not (interpreter := request.config.getoption("--bbpower")):
        pytest.skip("give --bbpower")
    setup, answers = fastcast.load(workloads.pipeline_a()), []
    write_for_bbpower(setup, tmp_path)

    def bbpower():
        command = [interpreter, Path(__file__).with_name("bbpower_fit.py"), tmp_path]
        answers.append(json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1]))

    bbpower()
    result = benchmark.pedantic(fastcast.forecast, (setup,), rounds=100, warmup_rounds=1)
    bbpower()
    baseline, (r, sigma), ours = min(time for time, _ in answers), answers[0][1]["r_tensor"], result.cosmology["r"]
    report(f"fastcast, {1e3 * seconds(benchmark):.1f} ms: r = {ours.value:.6f} ± {ours.sigma:.6f}")
    report(f"BBPower, {baseline:.1f} s: r = {r:.6f} ± {sigma:.6f}")
    report("against BBPower", baseline / seconds(benchmark), at_least=200)
    assert abs(r - ours.value) < 0.02 * sigma and sigma == pytest.approx(ours.sigma, rel=0.02)


def test_from_maps(source, benchmark, report):
    """Both take the same frequency maps, and the multipoles that such a fit uses."""
    changes = {"options.domain": "harmonic", "sky.nside": 256, "cosmology.lmin": 30, "cosmology.lmax": 300}
    harmonic = fastcast.load(source("global_512"), changes)
    crossed = fastcast.override(harmonic, {"options.cleaning": "cross_spectra", "cross_spectra.bin_width": 10})
    run = workloads.in_memory(harmonic)[1]
    result, (base,) = yardsticks.beside(benchmark, lambda: run(crossed), 7, lambda: fastest(run, 1))
    report(f"{seconds(benchmark):.2f} s over the harmonic domain's {base:.2f} s", seconds(benchmark) / base, 1.1)
    ours, theirs = result.cosmology["r"], run().cosmology["r"]
    report(f"r = {ours.value:.5f} ± {ours.sigma:.5f}, and there {theirs.value:.5f} ± {theirs.sigma:.5f}")
    assert 0.5 < ours.sigma / theirs.sigma < 2  # the methods differ


@pytest.mark.parametrize("sky", ["gaussian", "varying"])
def test_moments(sky, benchmark, report):
    """Of both components. On the Gaussian sky their amplitudes end at 0. The other's spectra are kept between runs."""
    plain = fastcast.load(workloads.pipeline_a()) if sky == "gaussian" else example("cross-spectra")
    with_moments, cache = fastcast.override(plain, MOMENTS), fastcast.SkyCache()

    def run(setup=with_moments):
        return fastcast.forecast(setup, cache=cache)

    result, (base,) = yardsticks.beside(benchmark, run, 30, lambda: fastest(lambda: run(plain), 1))
    report(f"{1e3 * seconds(benchmark):.1f} ms over the plain fit's {1e3 * base:.1f} ms", seconds(benchmark) / base, 3)
    assert abs(result.cosmology["r"].bias) < 0.3 * result.cosmology["r"].sigma
