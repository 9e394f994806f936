"""`fastcast bench`: the time of each step, its scaling with threads, and memory, for one set-up."""

import resource
import sys
import time
from dataclasses import dataclass, replace

from fastcast_kernels import threads

from ..descriptions.result import Result
from ..descriptions.setup import Setup, maps_of
from ..descriptions.sky.sky import SpectraSky
from ..pipeline import forecast, run_steps
from ..residuals import memory
from ..summary.results import summarise
from ..summary.steps import Steps
from ..support import limits, progress
from ..support.cores import limited

_ENOUGH = 1.0  # seconds of repeats at each thread count


@dataclass(frozen=True, eq=False)
class Timing:
    """What `fastcast bench` shows."""

    result: Result
    seconds: dict[int, dict[str, float]]  # by thread count, then by step: the fastest repeat
    estimated_bytes: float
    peak_bytes: float  # of this process, libraries and compiler included
    available_bytes: float


def _estimated_bytes(setup: Setup, steps: Steps) -> float:
    region, ell = steps.observation.region, steps.signal.ell
    if isinstance(setup.sky, SpectraSky):
        return 0.0
    given = sum(x.values.nbytes for x in maps_of(setup.instrument, setup.sky, setup.model) if x.values is not None)
    sizes = memory.sizes_of(region, steps.observation.mixing, ell[-1], setup.options.sht_iterations)
    sizes = replace(sizes, groups=steps.fit.layout.groups)
    sums = 0 if steps.residuals.gram is None else len(steps.residuals.gram)
    return given + memory.peak_bytes(sizes, steps.fit.layout.size, ell[0], sums)


def measure(setup: Setup) -> Timing:
    """Time a set-up on one thread, on all, and on powers of 4 between."""
    available = limits.available_memory()
    most = threads.count()
    steps = run_steps(setup)  # this one also loads the kernels
    result = summarise(setup, steps)
    estimate = _estimated_bytes(setup, steps)
    del steps
    seconds = {}
    counts = sorted({1, most} | {4**k for k in range(1, 5) if 4**k < most})
    with progress.track("Timing", len(counts)) as advance:
        for count in counts:
            with limited(count):
                start = time.perf_counter()
                runs = [forecast(setup).timings]
                while time.perf_counter() - start < _ENOUGH:
                    runs.append(forecast(setup).timings)
            seconds[count] = dict(min(runs, key=lambda each: each["total"]))
            advance(1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Timing(result, seconds, estimate, peak, available)
