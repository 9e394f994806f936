"""Whole forecasts against the transform floor and dsyrk, and their growth with size."""

import subprocess
import sys

import numpy as np

import fastcast
from bench import checks, workloads, yardsticks
from bench.workloads import loader
from bench.yardsticks import seconds
from fastcast.observation.records import observe

FLOORS = {"global_512": 1.5, "global_2048": 2, "uneven_noise_512": 5}
DSYRKS = {"patches_512": 3, "fine_patches_512": 10, "per_pixel_64": 30}
GIGABYTES = {"global_2048": 4, "patches_512": 4, "fine_patches_512": 4, "per_pixel_64": 8}


def test_forecast(workload, source, benchmark, report):
    """Small global fits start from frequency maps, as FGBuster's do. The others make their sky too."""
    setup = fastcast.load(source(workload))
    patches = not observe(setup).mixing.is_global
    if patches or setup.sky.nside > 512:
        maps, run = None, lambda: fastcast.forecast(fastcast.load(source(workload)))
        code = f"fastcast.forecast({loader(source, workload)})"
    else:
        (maps, run), code = workloads.in_memory(setup), f"workloads.in_memory({loader(source, workload)})[1]()"
    yardstick = yardsticks.dsyrk if patches else lambda: yardsticks.transform_floor(setup, maps)
    result, (base,) = yardsticks.beside(benchmark, run, 3 if maps is None else 7, yardstick)
    steps = ", ".join(f"{step} {time:.2f}" for step, time in result.timings.items())
    report(f"{seconds(benchmark):.2f} s from {'the set-up' if maps is None else 'maps'} (last round: {steps})")
    report(f"r = {result.cosmology['r'].value:.6f} ± {result.cosmology['r'].sigma:.6f}")
    name, targets = ("one dsyrk", DSYRKS) if patches else ("a floor", FLOORS)
    report(f"over {name} of {base:.2f} s", seconds(benchmark) / base, targets.get(workload))
    checks.forecast(result, setup, setup.sky.observe(setup.instrument) if patches else maps)
    report("peak GB", yardsticks.peak_gigabytes(code), GIGABYTES.get(workload))


def test_scaling(source, benchmark, report, request):
    """Sixteen times the pixels, with ℓmax = 2 Nside, from the set-up."""
    sizes, times, floors = (64, 128, 256, 512, 1024), [], []
    for nside in sizes:
        setup = fastcast.load(source("global_512"), {"sky.nside": nside, "cosmology.lmax": 2 * nside})
        floors.append(5 * yardsticks.transform(nside, 2 * nside))
        if nside < sizes[-1]:
            times.append(yardsticks.fastest(lambda setup=setup: fastcast.forecast(setup)))
    checks.forecast(benchmark.pedantic(fastcast.forecast, (setup,), rounds=3), setup)
    times.append(seconds(benchmark))
    peaks = [
        yardsticks.peak_gigabytes(
            f"fastcast.forecast({loader(source, 'global_512', {'sky.nside': n, 'cosmology.lmax': 2 * n})})"
        )
        for n in sizes
    ]
    report("growth of time from Nside 256 to 1024", times[4] / times[2], round(floors[4] / floors[2], 1))
    report(f"growth of peak memory, from {peaks[2]:.2f} to {peaks[4]:.2f} GB", peaks[4] / peaks[2], 16)
    report("the same beyond that of Nside 64", (peaks[4] - peaks[0]) / (peaks[2] - peaks[0]), 17)
    if path := request.config.getoption("--figure"):
        draw(path, sizes, times, floors, peaks)


def draw(path, sizes, times, floors, peaks):
    from matplotlib.figure import Figure

    left, right = (figure := Figure((9, 3.4), layout="constrained")).subplots(1, 2)
    left.loglog(sizes, times, "o-", label="forecast, making the sky too")
    left.loglog(sizes, floors, "s--", label="five transforms")
    left.legend()
    right.loglog(sizes, peaks, "o-")
    for axes, label in ((left, "seconds"), (right, "peak memory of the process, GB")):
        axes.set(xlabel="Nside, with ℓmax = 2 Nside", ylabel=label)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    figure.savefig(path, dpi=100)


def test_beside_a_busy_process(source, benchmark, report):
    """Step III for patches, as on a login node."""
    setup = fastcast.load(source("patches_256"))

    def step_three(is_busy):
        with subprocess.Popen([sys.executable, "-c", f"while {is_busy}: pass"]) as other:
            try:
                return fastcast.forecast(setup).timings["likelihood"]
            finally:
                other.kill()

    times = []
    benchmark.pedantic(lambda: times.append([step_three(False), step_three(True)]), rounds=5)
    alone, crowded = np.median(times, axis=0)
    report(f"{crowded:.2f} s over {alone:.2f} s alone, as medians", crowded / alone, 2)
