"""Many simulations, analysed as an experiment would: clean every map, measure the noise bias, and only then fit r."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...descriptions.setup import Setup
from ...likelihood.intervals import Peak
from ...parallel.runner import Failure, Runner
from ...parallel.shipping import Shared
from ...summary.steps import Steps
from ...support import limits, progress
from ...support.cores import one_blas_thread
from ...support.errors import NumericalError
from .analysis import NoiseBias
from .samples import MapSums
from .simulator import Simulator, simulator_for


def _attempt(simulator: Shared, work: Callable[[Any, Any], Any], item: Any) -> Any:
    """On a worker: what `work` gives, or a `Failure` if a fit does not succeed."""
    try:
        with one_blas_thread():  # its rounding depends on the thread count
            return work(simulator.value, item)
    except NumericalError as error:
        return Failure(str(error))


def _slope(simulator: Simulator, data: np.ndarray) -> np.ndarray:
    return simulator.analysis.slope_at_truth(data)


def _fit(noise_bias: NoiseBias, reference: np.ndarray, simulator: Simulator, data: np.ndarray) -> np.ndarray:
    return simulator.analysis.fitted(noise_bias, reference, data)


def _in_order(pairs: Iterable[tuple[int, Any]]) -> Iterator[Any]:
    """The values by their indices from 0, so that no sum depends on which worker finished first."""
    waiting, wanted = {}, 0
    for index, value in pairs:
        waiting[index] = value
        while wanted in waiting:
            yield waiting.pop(wanted)
            wanted += 1


def outcomes(
    runner: Runner,
    simulator: Shared,
    label: str,
    work: Callable[[Any, Any], Any],
    items: Iterable[Any],
    count: int,
    failures: list[str],
) -> Iterator[Any]:
    """What `work(simulator, item)` makes of `count` items, in order. Messages of those that fail go to `failures`."""
    with progress.track(label, count) as advance:
        for found in _in_order(runner.map(partial(_attempt, simulator, work), enumerate(items))):
            if isinstance(found, Failure):
                failures.append(found.message)
            else:
                yield found
            advance(1)


def require_two(count: int, failures: list[str]) -> None:
    """Raise unless enough simulations were fitted to give a scatter."""
    if count < 2:
        raise NumericalError(f"The simulations could not be fitted: {failures[0]}")


@dataclass(frozen=True, eq=False)
class Fits:
    """The cosmology of each simulation."""

    best: np.ndarray  # the peak of its likelihood, as [simulation, fitted parameter]
    linear: np.ndarray  # one Newton step from the forecast's peak, which no bound stops
    share_at_bounds: np.ndarray  # of the peaks, for each parameter
    noise_bias: np.ndarray  # by which each parameter would move, if the noise bias were left in
    failures: list[str]


class Ensemble:
    """The cleaned maps of all the simulations whose spectral fit succeeded, with a row for each."""

    def __init__(self, setup: Setup, steps: Steps, sims: int, seed: int, runner: Runner) -> None:
        with one_blas_thread():
            self.simulator = simulator_for(setup, steps, seed, sims)
        self._shared, self._runner = Shared(self.simulator), runner
        modes = self.simulator.analysis.modes
        copies = 2 if self.simulator.cleaning_touches_cmb else 1
        parameters, multipoles, size = steps.fit.layout.size, modes.ell.size, modes.sizes.sum()
        row_bytes = 10 * (parameters + multipoles) + 4 * copies * size
        limits.require_memory(sims * row_bytes, f"Keeping {sims:,} simulations", "Run fewer, or lower cosmology.lmax.")
        spectral, residual = np.empty((sims, parameters)), np.empty((sims, multipoles))
        data = np.empty((copies, sims, size), np.float32)
        self.maps = MapSums(modes.ell)
        self.failures: list[str] = []
        count = 0
        for outcome in outcomes(
            self._runner, self._shared, "Simulating", Simulator.run, range(sims), sims, self.failures
        ):
            spectral[count], residual[count], data[0, count] = outcome.spectral, outcome.residual, outcome.data
            if outcome.for_calibration is not None:
                data[1, count] = outcome.for_calibration
            self.maps.add(outcome.contamination)
            count += 1
        require_two(count, self.failures)
        self.spectral, self.residual = spectral[:count], residual[:count]
        self.data, self._for_calibration = data[0, :count], data[-1, :count]

    def _noise_bias(self) -> NoiseBias:
        """From the mean ∂S at the truth, over the maps less their mean. That is the foregrounds' bias, and stays."""
        maps, count = self._for_calibration, len(self._for_calibration)
        mean = maps.mean(axis=0, dtype=float)
        unbiased = ((each - mean) * np.sqrt(count / (count - 1)) for each in maps)
        failures: list[str] = []
        slopes = list(
            outcomes(self._runner, self._shared, "Measuring the noise bias", _slope, unbiased, count, failures)
        )
        if failures:
            raise NumericalError(f"The simulations' noise bias could not be measured: {failures[0]}")
        analysis = self.simulator.analysis
        return NoiseBias.cancelling(np.mean(slopes, axis=0), analysis.variances, analysis.stat)

    def fit_cosmology(self, forecast: Peak) -> Fits:
        """Each map's, beside the peak of the forecast's likelihood."""
        noise_bias = self._noise_bias()
        failures: list[str] = []
        work = partial(_fit, noise_bias, forecast.point)
        found = list(
            outcomes(self._runner, self._shared, "Fitting the cosmology", work, self.data, len(self.data), failures)
        )
        require_two(len(found), failures)
        best, slopes = np.swapaxes(found, 0, 1)
        expected_slope = forecast.likelihood.evaluate(forecast.point[None], True)[0, 1:]  # not 0 on a bound
        linear = forecast.point - (slopes - expected_slope) @ forecast.covariance / 2
        signal = self.simulator.analysis.variances.signal
        lower, upper = signal.bounds[:, signal.fitted]
        share_at_bounds = np.mean((best <= lower) | (best >= upper), axis=0)
        shift = forecast.covariance @ noise_bias(forecast.point[None], True)[0, 1:] / 2
        return Fits(best, linear, share_at_bounds, shift, failures)
