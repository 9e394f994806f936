"""Scans and simulations."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastcast
from bench import checks, peer, workloads, yardsticks
from bench.yardsticks import fastest, seconds
from fastcast.descriptions import examples
from fastcast.sphere import transforms


def test_depth_scan(benchmark, report, small_source):
    setup = fastcast.load(*small_source)
    table = benchmark.pedantic(fastcast.scan, (setup, {"instrument.depth_scale": np.linspace(0.5, 2, 1000)}), rounds=3)
    assert not any(table["error"])
    assert np.ptp(table["dust.beta"]) < 1e-5  # with no priors, scaling every depth alike cannot move the best fit
    report("milliseconds a point, in one process", seconds(benchmark))
    if peer.available():
        baseline = min(peer.forecast(setup, setup.sky.observe(setup.instrument))[-1] for _ in range(3))
        report(f"against FGBuster, {baseline:.2f} s a forecast", 1000 * baseline / seconds(benchmark), at_least=500)


def test_a_long_scan_has_flat_memory(long, benchmark, report):
    def peak(rows):
        grid = f"{{'cosmology.r': np.linspace(0, 0.01, 100), 'instrument.depth_scale': np.linspace(0.5, 2, {rows})}}"
        return yardsticks.peak_gigabytes(
            f"t = fastcast.scan(None, {grid})\nassert sum(row['sigma_r'] > 0 for row in t) == {100 * rows}"
        )

    short, whole = peak(10), benchmark.pedantic(peak, (1000,), rounds=1)
    report(
        f"peak of {whole:.3f} GB for 100,000 points in {seconds(benchmark):.0f} s, over that for 1,000",
        whole / short,
        1.05,
    )


def test_simulations(benchmark, report):
    setup, random = fastcast.load(None, {"sky.f_sky": 1}), np.random.default_rng(0)
    found = benchmark.pedantic(fastcast.validate, (setup, 500), rounds=2)
    assert abs(found.cosmology["r"].mean - 0.001) < 4 * found.cosmology["r"].mean_error

    def floor():
        """Each simulation draws its noise, synthesises a CMB, and analyses its cleaned map and its residual."""
        alm = transforms.draw_alm(random, 64)[None]
        for _ in range(500):
            noise = random.standard_normal((15, 2, 12288))
            transforms.synthesise(alm, 32, 64, 2)
            for k in range(2):
                transforms.analyse(noise[k], transforms.rings(32), 64)

    baseline = fastest(floor, 2)
    report(
        f"{seconds(benchmark):.1f} s for 500, over {baseline:.1f} s of noise and transforms",
        seconds(benchmark) / baseline,
        3,
    )


@pytest.mark.parametrize(("likelihood", "target"), [("diagonal", 2), ("woodbury", 5)])
def test_a_simulation_with_an_index_in_every_pixel(likelihood, target, source, benchmark, report):
    """The cost of each further simulation, with its share of any calibration."""
    setup = fastcast.load(source("priors"), {"options.likelihood": likelihood})
    step_one = min(fastcast.forecast(setup).timings["spectral_fit"] for _ in range(3))
    few = fastest(lambda: fastcast.validate(setup, 4), 2)
    found = benchmark.pedantic(fastcast.validate, (setup, 44), rounds=2)
    assert_allclose(found.noise_and_stat.simulated, found.noise_and_stat.forecast, rtol=0.08)
    each = (seconds(benchmark) - few) / 40
    report(f"{each:.2f} s a simulation, over {step_one:.2f} s for step I of its forecast", each / step_one, target)
    code = f"fastcast.validate({workloads.loader(source, 'priors', {'options.likelihood': likelihood})}, 4)"
    report("peak GB", yardsticks.peak_gigabytes(code), 4)


def test_tune(as_file, benchmark, report, tmp_path):
    path, tuned = as_file("multiresolution"), tmp_path / "tuned.toml"
    arguments = "tune", path, "--output", tuned, "--json", tmp_path / "tuning.json"
    (_, peak, _), (one,) = yardsticks.beside(
        benchmark,
        lambda: yardsticks.command(*arguments),
        1,
        lambda: fastest(lambda: fastcast.forecast(fastcast.load(path))),
    )
    found, setup = json.loads((tmp_path / "tuning.json").read_text()), fastcast.load(tuned)
    result = fastcast.forecast(setup)
    checks.against_its_spectra(result, setup)
    assert result.cosmology["r"].sigma == pytest.approx(found["after"]["sigma_r"], rel=1e-6)
    text = f"{seconds(benchmark):.0f} s for {len(found['trials'])} trials, over one forecast of {one:.2f} s"
    report(text, seconds(benchmark) / one, 150)
    report("peak GB", peak, 4)
    report(
        f"the total error over the start's, with {found['after']['patches']}",
        found["after"]["total"] / found["before"]["total"],
    )


def test_report(benchmark, report, tmp_path):
    path, found = tmp_path / "so.toml", tmp_path / "report.json"
    path.write_text(examples.example("so-sat"))
    arguments = "report", path, "--output", tmp_path / "report.html", "--json", found
    _, (one,) = yardsticks.beside(
        benchmark,
        lambda: yardsticks.command(*arguments),
        3,
        lambda: fastest(lambda: yardsticks.command("run", path), 1),
    )
    answers = json.loads(found.read_text())
    rows = [row for key in ("budget", "methods", "without_channel") for row in answers[key]]
    assert len(rows) == 19 and not any("error" in row for row in rows) and "error" not in answers["detection"]
    assert answers["sigma"] == pytest.approx(fastcast.forecast(path).cosmology["r"].sigma, rel=1e-3)
    report(f"{seconds(benchmark):.1f} s for a report, over {one:.1f} s for `fastcast run`", seconds(benchmark) / one, 8)
