"""`fastcast bench`: the time of each step, its scaling with threads, and memory, for one set-up."""

import resource
import sys
import time
from dataclasses import dataclass, replace

from fastcast_kernels import threads

from ..descriptions.options import fits_cross_spectra
from ..descriptions.result import Result
from ..descriptions.setup import Setup, maps_of
from ..descriptions.sky.sky import SpectraSky
from ..observation.records import observe
from ..pipeline import analyse, run_steps
from ..residuals import memory
from ..support import limits, progress
from ..support.cores import limited

_REPEAT_FOR = 1.0  # seconds, at each count of threads


@dataclass(frozen=True, eq=False)
class Timing:
    """What `fastcast bench` shows."""

    result: Result
    seconds: dict[int, dict[str, float]]  # by thread count, then by step: the fastest repeat
    estimated_bytes: float
    peak_bytes: float  # of this process, libraries and compiler included
    available_bytes: float


def _estimated_bytes(setup: Setup) -> float:
    """The memory that a forecast's arrays should need at most: the set-up's own maps, and what its steps make."""
    if isinstance(setup.sky, SpectraSky):
        return 0.0
    maps = maps_of(setup.instrument, setup.sky, setup.model)
    given_bytes = sum(each.values.nbytes for each in maps if each.values is not None)
    observation, cosmology = observe(setup), setup.cosmology
    sizes = memory.sizes_of(observation.region, observation.mixing, cosmology.lmax, setup.options.sht_iterations)
    if fits_cross_spectra(setup.options):
        return given_bytes + memory.transform_bytes(sizes, observation.maps.basis.foregrounds.size)
    steps = run_steps(setup)
    sizes = replace(sizes, groups=steps.fit.layout.groups)
    gram_matrices = 0 if steps.residuals.gram is None else len(steps.residuals.gram)
    return given_bytes + memory.peak_bytes(sizes, steps.fit.layout.size, cosmology.lmin, gram_matrices)


def _fastest_timings(setup: Setup) -> dict[str, float]:
    """The seconds of each step, in the fastest of some repeated forecasts."""
    start = time.perf_counter()
    repeats = [analyse(setup).result().timings]
    while time.perf_counter() - start < _REPEAT_FOR:
        repeats.append(analyse(setup).result().timings)
    return dict(min(repeats, key=lambda timings: timings["total"]))


def _peak_bytes() -> float:
    """The most memory that this process has held. macOS reports it in bytes, and Linux in KiB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(setup: Setup) -> Timing:
    """Time a set-up on one thread, on all of them, and on the powers of 4 between."""
    available_bytes = limits.available_memory()
    result = analyse(setup).result()  # this first forecast also loads the kernels, so it is not timed
    estimated_bytes = _estimated_bytes(setup)

    all_threads = threads.count()
    thread_counts = sorted({all_threads} | {count for count in (1, 4, 16, 64, 256) if count < all_threads})
    seconds = {}
    with progress.track("Timing", len(thread_counts)) as advance:
        for count in thread_counts:
            with limited(count):
                seconds[count] = _fastest_timings(setup)
            advance(1)
    return Timing(result, seconds, estimated_bytes, _peak_bytes(), available_bytes)
