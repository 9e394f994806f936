"""Set a forecast beside end-to-end simulations, as the paper's validation section does."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...cut_sky.modes import NO_INFORMATION
from ...descriptions.auto import naming_auto
from ...descriptions.instrument.delensing import is_internal
from ...descriptions.instrument.instrument import Instrument
from ...descriptions.instrument.joined import frequencies_of, joined
from ...descriptions.options import domain_of, fits_cross_spectra
from ...descriptions.result import Result, heading, spectral_words, to_json
from ...descriptions.setup import Setup, without_studies
from ...descriptions.sky.sky import SpectraSky, apart_from_beams
from ...io.setups.loading import Source, load
from ...lensing.prediction import lensing_noise
from ...observation.window import Window
from ...parallel.runner import Runner
from ...parallel.shipping import Shared
from ...pipeline import fit_cross_spectra, run_steps
from ...summary.cleaned_map import summarise
from ...summary.response import scatter_over_sigma
from ...summary.steps import Steps
from ...support import limits
from ...support.display import counted, html_table, with_error
from ...support.errors import InputError, integer
from ...version import __version__
from .band_powers import BandPowerSimulator, band_power_simulator, scatter_on_one_sky
from .disagreements import Comparison, of_cross_spectra
from .ensemble import Ensemble, Fits, outcomes, require_two
from .samples import BandPowers, Sample

_AT_BOUNDS = 0.02  # the share of the fits beyond which a bound shapes their mean and scatter
_NO_FILTER = {"transfer": None}
_NO_COLOUR = {"fwhm": 0.0, "beam": None, "ell_knee": 0.0, "lmin": 0.0}
_COLOURED = "The simulations have each channel's beam and coloured noise."
_BAND_POWERS = (
    "The foregrounds are the same in all of them, and each prior's centre is drawn anew. The CMB's E and B modes are "
    "masked apart, and corrected for the power that the mask moves."
)
_DELENSED = "The CMB is drawn from the delensed spectrum: the delensing itself is not simulated."
_UNFILTERED = (
    "The simulations leave out instrument.transfer, which does not say which modes are lost. So does the forecast "
    "beside them, whose errors are too small for the filtered maps."
)
_WHITE = "The simulations have white noise and no beams, so the forecast beside them has none either."


@dataclass(frozen=True, eq=False)
class Validation:
    """What `validate` returns. A fit of cross-spectra cleans no map, so there the four spectra are None.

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
        disagreements: Differences from the forecast of over three Monte Carlo errors. Each says whether it matters
            for r, and what to do.
        warnings: What was simulated, and then the forecast's own warnings.
    """

    forecast: Result
    spectral: Mapping[str, Sample]
    cosmology: Mapping[str, Sample]
    residual: Sample | None
    expected_residual: np.ndarray | None
    bias: BandPowers | None
    noise_and_stat: BandPowers | None
    sims: int
    failed: int
    seed: int
    disagreements: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        disagreements = counted(len(self.disagreements), "disagreement")
        return f"<Validation: {self.sims:,} simulations, {disagreements} with {self.forecast!r}>"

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
        if self.residual is not None:
            simulated["residual"]["forecast"] = to_json(self.expected_residual)
        for name, sample in self.cosmology.items():
            simulated["cosmology"][name]["values"] = sample.values.tolist()
        rest = {key: to_json(getattr(self, key)) for key in ("sims", "failed", "seed", "disagreements", "warnings")}
        kind = {"format": "fastcast-validation", "format_version": 1, "version": __version__}
        return kind | {"forecast": self.forecast.to_dict(), "simulated": simulated, **rest}


def _expected_residual(steps: Steps, window: Window) -> np.ndarray:
    """The spectrum of the foregrounds alone after cleaning, which lacks the noise's part of the mean residual."""
    fit = replace(steps.fit, expansion=steps.fit.expansion.of_other_noise())
    return steps.residuals.spectra.stat + steps.cleaning.cleaned(fit).cross_spectra(window, steps.signal.ell)[:, 0, 0]


def _at_a_bound(name: str, share: float) -> str:
    return (
        f"{share:.0%} of the fits of {name} stop at a bound, which shifts their mean and narrows their scatter. So the "
        "forecast is compared with estimates that ignore the bounds."
    )


def _notes_on_fits(steps: Steps, fits: Fits) -> list[str]:
    """Why the fits' mean and scatter need not be the forecast's value and σ."""
    notes = []
    for name, share in zip(steps.signal.fit, fits.share_at_bounds, strict=True):
        if share > _AT_BOUNDS:
            notes.append(_at_a_bound(name, share))
        if (ratio := scatter_over_sigma(steps, name)) < 0.9:
            notes.append(
                f"{name} is expected to scatter by only {ratio:.2f} of its σ, which treats the bias as random signal. "
                "The bias is the same in every simulation."
            )
    return notes


def _without(instrument: Instrument, keys: Mapping[str, Any]) -> Instrument:
    """The host and every added experiment, with some keys set to what turns them off."""
    return replace(instrument, **keys, add=[replace(each, **keys) for each in instrument.add or ()])


def _is_filtered(setup: Setup) -> bool:
    return joined(setup.instrument).instrument.transfer is not None


def _as_simulated(setup: Setup) -> Setup:
    """Without filters. In the pixel domain, without beams and knees too, but with the delensing that they allow."""
    if domain_of(setup.options).has_multipoles:
        return replace(setup, instrument=_without(setup.instrument, _NO_FILTER)) if _is_filtered(setup) else setup
    delensing = setup.delensing
    if delensing is not None and is_internal(delensing):
        steps = run_steps(setup)
        weights = steps.rule.weights(steps.cleaned.noise, steps.observation.sky.mask)
        delensing = replace(delensing, noise=lensing_noise(delensing, partial(steps.cleaned.noise.spectrum, weights)))
    sky = apart_from_beams(setup.sky, setup.instrument)
    return replace(setup, instrument=_without(setup.instrument, _NO_COLOUR), sky=sky, delensing=delensing)


def _compared_spectra(setup: Setup, steps: Steps, ensemble: Ensemble) -> tuple[Comparison, BandPowers, BandPowers]:
    """With the bias spectrum, and noise + stat."""
    spectra = steps.residuals.spectra
    noise = steps.cleaned.noise.spectrum(ensemble.simulator.reported, steps.signal.ell)
    forecast = np.array([spectra.bias, noise + spectra.stat])
    errors = np.where(noise < NO_INFORMATION, ensemble.maps.spectra() - forecast, 0)
    return Comparison(steps, setup.options, len(ensemble.data), *errors), *ensemble.maps.beside(*forecast)


def simulated_spectra_notes(setup: Setup, sims: int, seed: int, runner: Runner) -> tuple[int, list[str]]:
    """How many simulations could not be fitted, and where the rest contradict the bias spectrum or noise + stat."""
    setup = _as_simulated(replace(setup, options=replace(setup.options, likelihood="diagonal", partial_sky="f_sky")))
    steps = run_steps(setup)
    ensemble = Ensemble(setup, steps, sims, seed, runner)
    comparison, bias, noise_and_stat = _compared_spectra(setup, steps, ensemble)
    return len(ensemble.failures), comparison.of_spectra(bias, noise_and_stat)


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

    Both are made without `instrument.transfer` and, in the pixel domain, without beams and knees.

    Args:
        setup: A `Setup`, a file name or a dict. The default is the paper's demonstration.
        sims: How many simulations to run.
        seed: Gives the same result on any number of workers.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.

    Returns:
        A `Validation`: the forecast, the simulations' statistics, and any `disagreements` between them.

    Examples:
        >>> import fastcast
        >>> check = fastcast.validate(sims=20)
        >>> r = check.forecast.cosmology["r"]
        >>> bool(abs(check.cosmology["r"].mean - r.value) < r.sigma), check.disagreements
        (True, ())
    """
    setup = without_studies(load(setup))
    sims = integer("sims", sims, 2, limits.SIMULATIONS)
    seed = integer("seed", seed, 0, limits.SEED)
    if isinstance(setup.sky, SpectraSky) or setup.sky.nside is None:
        raise InputError("Simulations need a sky of maps or templates, not of spectra alone")
    if not setup.options.bias:
        raise InputError("Simulations keep the bias that options.bias = false leaves out. Remove that key.")
    map_bytes = 4 * 16 * frequencies_of(setup.instrument).size * 12 * setup.sky.nside**2
    copies = integer("workers", workers, 1, limits.WORKERS)
    limits.require_memory(map_bytes * copies, "Simulating these maps", "Lower sky.nside, or use fewer workers.")
    with Runner(workers, scheduler, executor) as runner:
        validated = _validated_cross_spectra if fits_cross_spectra(setup.options) else _validated
        found = validated(_as_simulated(setup), sims, seed, runner)
    return replace(found, warnings=(_UNFILTERED, *found.warnings)) if _is_filtered(setup) else found


def _description(setup: Setup, steps: Steps, ensemble: Ensemble, fits: Fits) -> str:
    """What was simulated, and how it was analysed."""
    signal = steps.signal
    name = steps.leading
    shift = fits.noise_bias[signal.fit.index(name)] / steps.peak.estimate(name)[1]
    sentences = [
        _COLOURED if domain_of(setup.options).has_multipoles else _WHITE,
        ensemble.simulator.analysis.description,
        f"The noise bias is taken from the simulations. With the forecast's noise + stat in its place, {name} would "
        f"move by about {shift:+.1f}σ.",
    ]
    return " ".join(sentences if setup.delensing is None else [*sentences, _DELENSED])


def _of_failures(failures: list[str], sims: int) -> list[str]:
    if not failures:
        return []
    return [
        f"{len(failures)} of {sims} simulations could not be fitted. They are left out, which may shift the "
        f"others' statistics, those of r too. The first: {failures[0]}"
    ]


def _validated(setup: Setup, sims: int, seed: int, runner: Runner) -> Validation:
    steps = run_steps(setup)
    result, layout = summarise(setup, steps), steps.fit.layout
    ensemble = Ensemble(setup, steps, sims, seed, runner)
    fits = ensemble.fit_cosmology(steps.peak)

    by_free = zip(layout.free_parameters, np.split(ensemble.spectral, layout.edges[1:-1], axis=1), strict=False)
    spectral = {free.label: Sample.of(own[:, 0] if free.is_global else own) for free, own in by_free}
    residual, expected_residual = Sample.of(ensemble.residual), _expected_residual(steps, ensemble.simulator.reported)
    comparison, bias, noise_and_stat = _compared_spectra(setup, steps, ensemble)

    estimates = fits.linear if fits.share_at_bounds.max() > _AT_BOUNDS else fits.best
    compared = dict(zip(result.cosmology, map(Sample.of, estimates.T), strict=True))
    leading, (value, sigma) = compared[steps.leading], steps.peak.estimate(steps.leading)
    comparison = replace(comparison, most_shift=(abs(leading.mean - value) + leading.mean_error) / sigma)

    failures = ensemble.failures + fits.failures
    lines = _of_failures(failures, sims)
    lines += comparison.of_spectral(spectral)
    lines += comparison.of_residual(residual, expected_residual, result.spectra.variance)
    lines += comparison.of_spectra(bias, noise_and_stat)
    for name, sample in compared.items():
        lines += comparison.of_cosmology(name, sample)
    return Validation(
        forecast=result,
        spectral=spectral,
        cosmology=dict(zip(result.cosmology, map(Sample.of, fits.best.T), strict=True)),
        residual=residual,
        expected_residual=expected_residual,
        bias=bias,
        noise_and_stat=noise_and_stat,
        sims=sims,
        failed=len(failures),
        seed=seed,
        disagreements=naming_auto(setup, lines),
        warnings=(_description(setup, steps, ensemble, fits), *result.warnings, *_notes_on_fits(steps, fits)),
    )


def _validated_cross_spectra(setup: Setup, sims: int, seed: int, runner: Runner) -> Validation:
    findings = fit_cross_spectra(setup)
    result, parameters = findings.result(), findings.parameters
    simulator = Shared(band_power_simulator(findings, seed))
    failures: list[str] = []
    found = list(outcomes(runner, simulator, "Simulating", BandPowerSimulator.run, range(sims), sims, failures))
    require_two(len(found), failures)
    best, one_step = np.swapaxes(found, 0, 1)  # each as [simulation, parameter]

    def samples(values: np.ndarray, names: Iterable[str]) -> dict[str, Sample]:
        return {name: Sample.of(values[:, parameters.place[name]]) for name in names}

    fitted = [*result.spectral, *result.cosmology]
    shares = np.mean((best <= parameters.arrays.lower) | (best >= parameters.arrays.upper), axis=0)
    at_bounds = {name: shares[parameters.place[name]] for name in fitted}
    notes = [_at_a_bound(name, share) for name, share in at_bounds.items() if share > _AT_BOUNDS]
    compared = samples(one_step if notes else best, fitted)
    on_one_sky = dict(zip(parameters.place, scatter_on_one_sky(findings), strict=True))
    description = f"{_COLOURED} {_BAND_POWERS}" + ("" if setup.delensing is None else f" {_DELENSED}")
    return Validation(
        forecast=result,
        spectral=samples(best, result.spectral),
        cosmology=samples(best, result.cosmology),
        residual=None,
        expected_residual=None,
        bias=None,
        noise_and_stat=None,
        sims=sims,
        failed=len(failures),
        seed=seed,
        disagreements=(*_of_failures(failures, sims), *of_cross_spectra(result, compared, on_one_sky)),
        warnings=(description, *result.warnings, *notes),
    )
