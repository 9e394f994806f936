"""The options for real experiments."""

import numpy as np
import pytest

import fastcast
from bench import checks, workloads, yardsticks
from bench.workloads import loader
from bench.yardsticks import fastest, seconds
from tests.helpers import example


def test_coupled(source, benchmark, report):
    def run():
        return fastcast.forecast(fastcast.load(source("coupled_256")))

    result, (base,) = yardsticks.beside(benchmark, run, 5, yardsticks.cholesky)
    report(f"{seconds(benchmark):.2f} s over a Cholesky factorisation of {base:.2f} s", seconds(benchmark) / base, 8)
    checks.forecast(result, fastcast.load(source("coupled_256")))


@pytest.mark.parametrize(("key", "ends"), [("instrument.depth_scale", (0.5, 2)), ("cosmology.r", (0, 0.01))])
def test_further_coupled_points(key, ends, source, benchmark, report):
    """Twenty points. The filter is made again for each factor 2 in depth, which the mean counts."""
    setup = fastcast.load(source("coupled_256"))
    points, times, results = [fastcast.override(setup, {key: x}) for x in np.linspace(*ends, 21)], [], []

    def run():
        cache = fastcast.SkyCache()
        times.append([fastest(lambda x=x: results.append(fastcast.forecast(x, cache=cache)), 1) for x in points])

    _, (base,) = yardsticks.beside(benchmark, run, 5, yardsticks.cholesky)
    further = np.min(times, axis=0)[1:]
    for name, each in (("median", np.median(further)), ("mean", further.mean())):
        report(f"the {name}, {each:.3f} s, over a Cholesky factorisation of {base:.2f} s", each / base, 0.2)
    checks.forecast(results[-1], points[-1])


def test_harmonic(source, benchmark, report):
    setup = fastcast.load(source("global_512"), {"options.domain": "harmonic"})
    run = workloads.in_memory(setup)[1]
    result, (one,) = yardsticks.beside(benchmark, run, 5, lambda: yardsticks.transform(512, 1024, mode="STANDARD"))
    report(f"{seconds(benchmark):.2f} s over an E and B transform for each channel", seconds(benchmark) / one / 15, 1.3)
    checks.forecast(result, setup)


def test_tolerances(benchmark, report):
    setup = example("litebird", {"options.partial_sky": "f_sky", "cosmology.r": 0.001})
    benchmark.pedantic(fastcast.tolerances, (setup,), rounds=1)
    report("seconds for 22 channels", seconds(benchmark))


@pytest.mark.parametrize("partial_sky", ["f_sky", "coupled"])
def test_fine_patches_off_diagonal(partial_sky, long, source, benchmark, report):
    changes = {"options.likelihood": "woodbury", "options.partial_sky": partial_sky}
    setup = fastcast.load(source("fine_patches_512"), changes)
    result, (base,) = yardsticks.beside(benchmark, lambda: fastcast.forecast(setup), 1, yardsticks.dsyrk)
    fit, (note,) = result.cosmology["r"], [each for each in result.warnings if "probes" in each]
    report(f"r = {fit.value:.6f} ± {fit.sigma:.6f}. {note}")
    report(f"{seconds(benchmark):.0f} s over one dsyrk of {base:.2f} s", seconds(benchmark) / base)
    checks.forecast(result, setup)
    report("peak GB", yardsticks.peak_gigabytes(f"fastcast.forecast({loader(source, 'fine_patches_512', changes)})"), 8)
