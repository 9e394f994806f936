"""Set a forecast beside end-to-end simulations, as the paper's validation section does."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...descriptions.instrument.delensing import is_internal
from ...descriptions.options import domain_of
from ...descriptions.result import Result, heading, spectral_words, to_json
from ...descriptions.setup import Setup, without_studies
from ...descriptions.sky.sky import SpectraSky
from ...io.setups.loading import Source, load
from ...lensing.prediction import lensing_noise
from ...observation.signal import Signal
from ...observation.window import Window
from ...parallel.runner import Failure, Runner
from ...parallel.shipping import Shared
from ...pipeline import run_steps
from ...summary.results import summarise
from ...summary.steps import Steps
from ...support import limits, progress
from ...support.cores import one_blas_thread
from ...support.display import html_table, with_error
from ...support.errors import InputError, NumericalError, integer
from ...version import __version__
from .coloured import coloured_simulator
from .disagreements import of_band_powers, of_sample
from .samples import BandPowers, MapSums, Sample
from .simulator import Simulator, pixel_simulator, simulate

_BIASED = "A likely cause: σ treats the bias as random signal, but it is the same in every simulation."
_COLOURED = "The simulations have each channel's beam and coloured noise."
_DELENSED = " The CMB is drawn from the delensed spectrum: the delensing itself is not simulated."
_WHITE = "The simulations have white noise and no beams, so the forecast beside them has none either."


@dataclass(frozen=True, eq=False)
class Validation:
    """What `validate` returns.

    Attributes:
        forecast: The `Result` that was tested.
        spectral: For each spectral parameter, the simulations' `mean` and `std`, with their errors and `values`.
        cosmology: The same for each fitted cosmological parameter.
        residual: The same for C_ℓ^BB of the foregrounds left in the cleaned map, in µK_CMB².
        expected_residual: The forecast of that spectrum.
        bias: The spectrum of the mean cleaned map, as `forecast` and `simulated` with its `error`, in `ranges` of ℓ.
        noise_and_stat: The same for the scatter about that mean.
        sims: How many simulations were run.
        failed: How many of them could not be fitted.
        seed: Theirs.
        disagreements: Differences from the forecast of over three Monte Carlo errors, that are large enough to matter.
        warnings: What was simulated, and then the forecast's own warnings.
    """

    forecast: Result
    spectral: Mapping[str, Sample]
    cosmology: Mapping[str, Sample]
    residual: Sample
    expected_residual: np.ndarray
    bias: BandPowers
    noise_and_stat: BandPowers
    sims: int
    failed: int
    seed: int
    disagreements: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"<Validation: {self.sims:,} simulations, {len(self.disagreements)} disagreements with {self.forecast!r}>"
        )

    def _repr_html_(self) -> str:
        rows = [["", "forecast", "simulated mean and scatter"]]
        estimates: Mapping[str, Any] = {**self.forecast.cosmology, **self.forecast.spectral}
        for name, sample in {**self.cosmology, **self.spectral}.items():
            each = estimates[name]
            if np.ndim(sample.mean):
                rows.append(
                    [name, spectral_words(each), spectral_words(replace(each, value=sample.mean, sigma=sample.std))]
                )
            else:
                rows.append([name, with_error(each.value, each.sigma), with_error(sample.mean, sample.std)])
        return html_table(
            f"{self.sims:,} simulations: {heading(self.forecast)}", rows, (*self.disagreements, *self.warnings)
        )

    def to_dict(self) -> dict[str, Any]:
        """The validation as strict JSON."""
        simulated = {
            key: to_json(getattr(self, key)) for key in ("spectral", "cosmology", "residual", "bias", "noise_and_stat")
        }
        simulated["residual"]["forecast"] = to_json(self.expected_residual)
        for name, sample in self.cosmology.items():
            simulated["cosmology"][name]["values"] = sample.values.tolist()
        rest = {key: to_json(getattr(self, key)) for key in ("sims", "failed", "seed", "disagreements", "warnings")}
        kind = {"format": "fastcast-validation", "format_version": 1, "version": __version__}
        return kind | {"forecast": self.forecast.to_dict(), "simulated": simulated, **rest}


def _of_spectra(bias: BandPowers, scatter: BandPowers, sims: int) -> list[str]:
    lines = of_band_powers("bias spectrum", bias, 0.1 * bias.forecast + 0.02 * scatter.forecast, sims)
    return lines + of_band_powers("noise + stat", scatter, 0.08 * scatter.forecast, sims)


def _disagreements(found: Validation, drift: Mapping[str, Any]) -> list[str]:
    """Every significant difference, with its likely causes. Noise moves each spectral parameter's mean by `drift`."""
    result, spectra = found.forecast, found.forecast.spectra
    lines = []
    for name, each in result.spectral.items():
        lines += of_sample(name, found.spectral[name], each.value + drift[name], each.sigma, each.patch, "patch")
    if spectra.variance.any():
        expected = found.expected_residual, np.sqrt(spectra.variance)
        lines += of_sample("the residual spectrum", found.residual, *expected, spectra.ell, "ℓ =")
    lines += _of_spectra(found.bias, found.noise_and_stat, found.sims - found.failed)
    for name, estimate in result.cosmology.items():
        differences = of_sample(name, found.cosmology[name], estimate.value, estimate.sigma, None, "")
        lines += differences
        if any("scatter" in each for each in differences) and abs(estimate.bias) > estimate.sigma:
            lines.append(_BIASED)
    return list(dict.fromkeys(lines))


def _in_order(pairs: Iterable[tuple[int, Any]]) -> Iterator[Any]:
    """The values by their indices from 0, so that no sum depends on which worker finished first."""
    waiting, wanted = {}, 0
    for index, value in pairs:
        waiting[index] = value
        while wanted in waiting:
            yield waiting.pop(wanted)
            wanted += 1


def _calibrated(simulator: Simulator, count: int, runner: Runner) -> Simulator:
    """With a likelihood whose slope at the truth is 0, on average over maps that are just as it supposes."""
    work = partial(simulate, Shared(simulator), Simulator.slope)
    slopes = []
    with progress.track("Calibrating the likelihood", count) as advance:
        for slope in _in_order(runner.map(work, ((i, i) for i in range(count)))):
            if isinstance(slope, Failure):
                raise NumericalError(f"The likelihood of the simulations could not be calibrated: {slope.message}")
            slopes.append(slope)
            advance(1)
    return replace(simulator, analysis=replace(simulator.analysis, tilt=np.mean(slopes, axis=0)))


def _simulated(simulator: Simulator, sims: int, width: int, runner: Runner) -> tuple[np.ndarray, MapSums, list[str]]:
    """A row of `width` numbers for each simulation that could be fitted, their maps, and the others' messages."""
    limits.require_memory(10 * sims * width, f"Keeping {sims:,} simulations", "Run fewer.")
    rows, count = np.empty((sims, width)), 0
    maps = MapSums(simulator.analysis.modes.ell)
    failures = []
    with progress.track("Simulating", sims) as advance:
        for outcome in _in_order(
            runner.map(partial(simulate, Shared(simulator), Simulator.run), ((i, i) for i in range(sims)))
        ):
            if isinstance(outcome, Failure):
                failures.append(outcome.message)
            else:
                rows[count] = np.concatenate([outcome.spectral, outcome.residual, outcome.cosmology])
                maps.add(outcome.contamination)
                count += 1
            advance(1)
    if count < 2:
        raise NumericalError(f"The simulations could not be fitted: {failures[0]}")
    return rows[:count], maps, failures


def _expected_residual(steps: Steps, window: Window) -> np.ndarray:
    """The spectrum of the foregrounds alone after cleaning, which lacks the noise's part of the mean residual."""
    fit = replace(steps.fit, expansion=steps.fit.expansion.of_other_noise())
    return steps.residuals.spectra.stat + steps.cleaning.cleaned(fit).cross_spectra(window, steps.signal.ell)[:, 0, 0]


def _bound_notes(cosmology: Mapping[str, Sample], signal: Signal) -> list[str]:
    notes = []
    for (name, sample), lower in zip(cosmology.items(), signal.bounds[0, signal.fitted], strict=True):
        if (share := np.mean(sample.values <= lower)) > 0.02:
            notes.append(
                f"{share:.0%} of the fits of {name} stop at its lower bound, "
                "which raises their mean and narrows their scatter."
            )
    return notes


def _with_white_noise(setup: Setup) -> Setup:
    """Without beams and knees, but with the delensing that they allow."""
    delensing = setup.delensing
    if delensing is not None and is_internal(delensing):
        steps = run_steps(setup)
        weights = steps.rule.weights(steps.cleaned.noise, steps.observation.sky.mask)
        delensing = replace(delensing, noise=lensing_noise(delensing, partial(steps.cleaned.noise.spectrum, weights)))
    return replace(setup, instrument=replace(setup.instrument, fwhm=0.0, ell_knee=0.0), delensing=delensing)


def simulated_spectra_notes(setup: Setup, sims: int, seed: int, runner: Runner) -> list[str]:
    """Where simulations contradict the bias spectrum or noise + stat. The cheapest likelihood serves for that."""
    found = _validated(
        replace(setup, options=replace(setup.options, likelihood="diagonal", partial_sky="f_sky")), sims, seed, runner
    )
    failures = [f"{found.failed} of {sims} could not be fitted."] * bool(found.failed)
    return failures + _of_spectra(found.bias, found.noise_and_stat, sims - found.failed)


def validate(
    setup: Source = None,
    sims: int = 500,
    seed: int = 0,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
) -> Validation:
    """Set a forecast beside end-to-end simulations of the same set-up.

    In the pixel domain, both are made without beams and knees.

    Args:
        setup: A `Setup`, a file name or a dict. The default is the paper's demonstration.
        sims: How many simulations to run.
        seed: Gives the same result on any number of workers.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.
    """
    setup = without_studies(load(setup))
    sims = integer("sims", sims, 2, limits.SIMULATIONS)
    seed = integer("seed", seed, 0, limits.SEED)
    if isinstance(setup.sky, SpectraSky) or setup.sky.nside is None:
        raise InputError("Simulations need a sky of maps or templates, not of spectra alone")
    map_bytes = 4 * 16 * setup.instrument.frequency.size * 12 * setup.sky.nside**2
    copies = integer("workers", workers, 1, limits.WORKERS)
    limits.require_memory(map_bytes * copies, "Simulating these maps", "Lower sky.nside, or use fewer workers.")
    with Runner(workers, scheduler, executor) as runner:
        return _validated(setup, sims, seed, runner)


def _validated(setup: Setup, sims: int, seed: int, runner: Runner) -> Validation:
    is_coloured = domain_of(setup.options).has_multipoles
    if not is_coloured:
        setup = _with_white_noise(setup)

    steps = run_steps(setup)
    result = summarise(setup, steps)
    layout, spectra = steps.fit.layout, result.spectra
    widths = layout.size, spectra.ell.size, len(result.cosmology)
    with one_blas_thread():
        simulator = (coloured_simulator if is_coloured else pixel_simulator)(setup, steps, seed)
    if simulator.analysis.needs_calibration:
        simulator = _calibrated(simulator, sims, runner)
    rows, maps, failures = _simulated(simulator, sims, sum(widths), runner)
    values, residuals, fitted = np.split(rows, np.cumsum(widths[:2]), axis=1)
    kinds = zip(layout.kinds, np.split(values, layout.edges[1:-1], axis=1), strict=False)
    spectral = {free.label: Sample.of(own[:, 0] if free.is_global else own) for free, own in kinds}
    cosmology = dict(zip(result.cosmology, map(Sample.of, fitted.T), strict=True))
    if simulator.analysis.needs_calibration:  # whose Monte Carlo error is as large again
        cosmology = {name: replace(each, mean_error=np.sqrt(2) * each.mean_error) for name, each in cosmology.items()}
    noise = steps.cleaned.noise.spectrum(simulator.reported, spectra.ell)
    bias, noise_and_stat = maps.beside(spectra.bias, noise + spectra.stat)
    drawn = "" if setup.delensing is None else _DELENSED
    described = f"{_COLOURED if is_coloured else _WHITE} {simulator.analysis.description}{drawn}"
    found = Validation(
        forecast=result,
        spectral=spectral,
        cosmology=cosmology,
        residual=Sample.of(residuals),
        expected_residual=_expected_residual(steps, simulator.reported),
        bias=bias,
        noise_and_stat=noise_and_stat,
        sims=sims,
        failed=len(failures),
        seed=seed,
        disagreements=(),
        warnings=(described, *result.warnings, *_bound_notes(cosmology, steps.signal)),
    )
    drift = np.zeros(layout.size)
    drift[layout.index] = steps.fit.expansion.drift
    lines = _disagreements(found, dict(zip(spectral, np.split(drift, layout.edges[1:-1]), strict=False)))
    if failures:
        lines.insert(
            0, f"{len(failures)} of {sims} simulations could not be fitted, and are left out. The first: {failures[0]}"
        )
    return replace(found, disagreements=tuple(lines))
