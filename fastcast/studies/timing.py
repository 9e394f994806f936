"""`fastcast bench`: the time of each step, its scaling with threads, and memory, for one set-up."""

import resource
import sys
import time
from dataclasses import dataclass

from fastcast_kernels import threads

from .. import limits, progress
from ..cores import limited
from ..pipeline import forecast, run_stages
from ..result import Result
from ..setups import Setup
from ..steps import memory

_ENOUGH = 1.0  # seconds of repeats at each thread count


@dataclass(frozen=True, eq=False)
class Timing:
    result: Result
    seconds: dict[int, dict[str, float]]  # by thread count, then by step: the fastest repeat
    estimated_bytes: float
    peak_bytes: float  # of this process, libraries and compiler included
    available_bytes: float


def measure(setup: Setup) -> Timing:
    available, most = limits.available_memory(), threads.count()
    stages = run_stages(setup)  # this one also loads the kernels
    result, estimate, seconds = stages.result, memory.peak_bytes(setup, stages.fit.layout.size), {}
    del stages
    counts = sorted({1, most} | {4**k for k in range(1, 5) if 4**k < most})
    with progress.track("Timing", len(counts)) as advance:
        for count in counts:
            with limited(count):
                start, runs = time.perf_counter(), [forecast(setup).timings]
                while time.perf_counter() - start < _ENOUGH:
                    runs.append(forecast(setup).timings)
            seconds[count] = dict(min(runs, key=lambda each: each["total"]))
            advance(1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Timing(result, seconds, estimate, peak, available)
