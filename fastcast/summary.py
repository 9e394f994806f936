"""Gather what the steps made into the `Result` that a user gets."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .descriptions import describe
from .descriptions.instrument import origin_of
from .descriptions.result import Estimate, Maps, Reconstruction, Result, Spectra, SpectralEstimate
from .descriptions.setup import Setup, maps_of
from .descriptions.shapes import table_notes
from .descriptions.sky import SpectraSky, is_synthetic, range_of, sky_frame
from .fit.cells import engine_for
from .fit.spectral import SpectralFit
from .lensing.iteration import Delensed
from .likelihood.function import Likelihood
from .likelihood.intervals import Peak
from .likelihood.methods import Method
from .likelihood.rules import SkyRule, choose_rule
from .likelihood.surface import Surface
from .observation.layout import Layout
from .observation.plausibility import instrument_notes, preset_notes, white_fit_notes
from .observation.records import Observation, observe
from .observation.signal import Signal
from .observation.survey import Survey
from .residuals.cleaning import choose_cleaning
from .residuals.fields import Cleaner, whole_maps
from .residuals.from_harmonics import FromHarmonics
from .residuals.modes import Modes
from .residuals.protocols import CleanedSky, Cleaning
from .residuals.spectra import Residuals, expansion_notes
from .sphere.maps import UNSEEN
from .support.progress import Stopwatch

_OBVIOUS = 5.0  # a misfit, in sigmas
_COVARIANCE_SAVED = 256  # parameters up to which the result holds all of Σ


@dataclass(frozen=True, eq=False)
class BestFit:
    """The values of all the fitted parameters."""

    spectral: np.ndarray
    cosmology: np.ndarray


@dataclass(frozen=True, eq=False)
class Steps:
    """What `pipeline.run_steps` made, in order."""

    observation: Observation
    rule: SkyRule
    cleaning: Cleaning
    fit: SpectralFit
    cleaned: CleanedSky
    delensed: Delensed | None
    signal: Signal
    modes: Modes
    method: Method
    residuals: Residuals
    surface: Surface
    peak: Peak
    clock: Stopwatch

    @property
    def best_fit(self) -> BestFit:
        """From which the fits of a neighbouring set-up can start."""
        return BestFit(self.fit.values, self.peak.point)


def spectral_estimates(fit: SpectralFit) -> dict[str, SpectralEstimate]:
    """Each kind's values and errors. A parameter that a bound pins has no error."""
    errors = np.where(fit.pinned, 0.0, fit.covariance.sigma)
    estimates = {}
    for t, free in enumerate(fit.layout.kinds):
        own = slice(*fit.layout.edges[t : t + 2])
        if free.is_global:
            estimates[free.label] = SpectralEstimate(float(fit.values[own][0]), float(errors[own][0]))
        else:
            nside = free.division if isinstance(free.division, int) else None
            estimates[free.label] = SpectralEstimate(fit.values[own], errors[own], fit.layout.patches[t], nside)
    return estimates


def degrees_of_freedom(samples: float, layout: Layout) -> float:
    """A parameter with a prior brings its own datum."""
    counts = zip(layout.kinds, layout.patches, strict=True)
    return float(samples - sum(patches.size for free, patches in counts if not free.parameter.prior))


def places_of(survey: Survey, layout: Layout) -> dict[str, np.ndarray]:
    """For each kind, a map of every pixel's place among its patches, with -1 where it is not observed."""
    group = layout.groups_in(slice(0, survey.pixels.size))
    places = {}
    for t, free in enumerate(layout.kinds):
        places[free.label] = np.full(12 * survey.nside**2, -1, np.int32)
        places[free.label][survey.pixels] = (layout.index[t] - layout.edges[t])[group]
    return places


def _maps(setup: Setup, values: np.ndarray) -> Maps:
    """Made when first asked for, so that a forecast holds no whole map."""
    observation = observe(setup)
    region, mixing = observation.region, observation.mixing
    engine = engine_for(region, mixing)
    table = mixing.table(values[engine.layout.index])
    if setup.options.domain == "harmonic":
        cleaning = choose_cleaning(observation, setup.options, choose_rule(observation, setup.options).weights)
        assert isinstance(cleaning, FromHarmonics)
        residual = cleaning.residual_map(table)
    else:
        (residual,) = whole_maps(Cleaner(engine, mixing, table).fields(region.emission, 1), 1, region.survey)
    residual[:, region.mask.whole_map(region.survey) == 0] = UNSEEN
    frame = sky_frame(setup.sky, maps_of(setup.instrument, setup.sky, setup.model))
    return Maps(places_of(region.survey, engine.layout), residual, frame)


def _spectra(setup: Setup, steps: Steps) -> Spectra:
    signal, residuals = steps.signal, steps.residuals.spectra
    return Spectra(
        ell=signal.ell.copy(),
        noise=steps.modes.noise_spectrum,
        stat=residuals.stat,
        bias=residuals.bias,
        variance=residuals.variance,
        cmb=signal.true_rows[0].copy(),
        tensor=setup.cosmology.r * signal.templates[0] if signal.model is None else None,
        stat_error=residuals.stat_error,
        leakage=signal.leakage,
        lensing_left=None if steps.delensed is None else steps.delensed.left[signal.ell],
    )


def _reconstruction(delensed: Delensed) -> Reconstruction:
    noise = delensed.reconstruction_noise[2:].copy()
    return Reconstruction(np.arange(2, noise.size + 2), noise)


def _misfit(steps: Steps) -> float:
    """χ²/√(2 dof): the mismatch, in standard deviations of the χ² of real data."""
    return steps.fit.chi2 / float(
        np.sqrt(2 * max(degrees_of_freedom(steps.cleaning.coverage.samples, steps.fit.layout), 1))
    )


def warnings_of(setup: Setup, steps: Steps) -> tuple[str, ...]:
    """What may make a forecast's numbers misleading."""
    origin = origin_of(setup.instrument)
    notes = [*origin.notes, *instrument_notes(setup.instrument), *steps.cleaning.notes, *steps.fit.notes]
    notes += table_notes(setup.cosmology)
    f_sky = setup.instrument.depth_f_sky or steps.cleaning.coverage.f_sky  # the fraction at which the depths hold
    notes += preset_notes(origin.preset, f_sky, setup.cosmology.lmin)
    if setup.options.domain == "pixel" and steps.fit.layout.size:
        notes += white_fit_notes(steps.observation.channels, range_of(setup.sky)[0] or 2, setup.cosmology.lmin)
    if (misfit := _misfit(steps)) > _OBVIOUS:
        notes.append(
            f"The model misfits the sky by {misfit:,.0f}σ. Real data would show that at once, and nobody would quote "
            "this r. Free more parameters, use smaller patches or moments, or mask more of the Galaxy."
        )
    best = steps.signal.true_values.copy()
    best[steps.signal.fitted] = steps.peak.point
    notes += [*steps.rule.notes(steps.cleaned.noise, steps.method.powers, best), *steps.surface.notes]
    spectra = steps.residuals.spectra
    notes += expansion_notes(spectra, steps.signal.ell, steps.signal.actual + steps.modes.noise_spectrum)
    if spectra.stat_error is not None:
        worst = np.max(spectra.stat_error / spectra.stat)
        draws = setup.options.stat_draws
        notes.append(f"The statistical residual is estimated from {draws} draws, to {worst:.1%} at worst.")
    return tuple(notes)


def summarise(setup: Setup, steps: Steps) -> Result:
    """With each parameter's interval and limit."""
    fit, truth = steps.fit, steps.signal.truth
    dof = degrees_of_freedom(steps.cleaning.coverage.samples, fit.layout)
    posteriors = {name: steps.peak.posterior(i) for i, name in enumerate(steps.signal.fit)}
    steps.clock.lap("likelihood")
    cosmology = {
        name: Estimate(true=truth[name], bias=each.value - truth[name], **vars(each))
        for name, each in posteriors.items()
    }
    return Result(
        f_sky=steps.cleaning.coverage.f_sky,
        chi2=fit.chi2,
        dof=dof,
        misfit_sigma=_misfit(steps),
        spectral=spectral_estimates(fit),
        spectral_covariance=fit.covariance.dense if 0 < fit.layout.size <= _COVARIANCE_SAVED else None,
        cosmology=cosmology,
        spectra=_spectra(setup, steps),
        synthetic=is_synthetic(setup.sky),
        setup=describe.resolved(setup),
        warnings=warnings_of(setup, steps),
        timings=steps.clock.laps,
        reconstruction=None if steps.delensed is None else _reconstruction(steps.delensed),
        _likelihood=Likelihood(truth, steps.surface.evaluate, steps.surface.target),
        _maps=None if isinstance(setup.sky, SpectraSky) else partial(_maps, setup, fit.values),
    )
