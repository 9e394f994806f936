"""The findings of a forecast that cleans a map, and the `Result` that a user gets of them.

A cache may hold the steps' arrays, and a user may write to a result's, so each is copied.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..cut_sky.rules import choose_rule
from ..descriptions import describe
from ..descriptions.auto import choices_made
from ..descriptions.result import Estimate, Maps, Reconstruction, Result, Spectra, SpectralEstimate
from ..descriptions.setup import Setup, maps_of
from ..descriptions.sky.sky import SpectraSky, is_synthetic, sky_frame
from ..fit.expansion import Expansion
from ..fit.spectral import ALL_PRIORS
from ..lensing.iteration import Delensed
from ..likelihood.function import Likelihood
from ..likelihood.significance import significance
from ..observation.foreground_spectra import ForegroundSpectra
from ..observation.layout import Layout, layout_of
from ..observation.records import observe
from ..observation.survey import Survey
from ..residuals.cleanings.choice import choose_cleaning
from ..residuals.reduced_sky import reduced
from ..sphere.maps import UNSEEN
from ..support.cores import one_blas_thread
from .cautions import warnings_of
from .findings import BestFit
from .steps import Steps

_COVARIANCE_SAVED = 256  # parameters up to which the result holds all of Σ


def spectral_estimates(layout: Layout, values: np.ndarray, errors: np.ndarray) -> dict[str, SpectralEstimate]:
    """Each free parameter's values and errors."""
    estimates = {}
    for t, free in enumerate(layout.free_parameters):
        own = slice(*layout.edges[t : t + 2])
        if free.is_global:
            estimates[free.label] = SpectralEstimate(float(values[own][0]), float(errors[own][0]))
        else:
            nside = free.division if isinstance(free.division, int) else None
            estimates[free.label] = SpectralEstimate(
                values[own].copy(), errors[own].copy(), layout.patches[t].copy(), nside
            )
    return estimates


def places_of(survey: Survey, layout: Layout) -> dict[str, np.ndarray]:
    """For each free parameter, a map of every pixel's place among its patches, with -1 where it is not observed."""
    group = layout.groups_in(slice(0, survey.pixels.size))
    places = {}
    for t, free in enumerate(layout.free_parameters):
        places[free.label] = np.full(12 * survey.nside**2, -1, np.int32)
        places[free.label][survey.pixels] = (layout.index[t] - layout.edges[t])[group]
    return places


def _maps(setup: Setup, values: np.ndarray, expansion: Expansion) -> Maps:
    """Made when first asked for, so that a forecast holds no whole map."""
    observation = observe(setup)
    region, options = observation.region, setup.options
    cleaning = choose_cleaning(observation, options, choose_rule(observation, options).weights)
    residual = cleaning.residual_map(values, expansion)
    residual[:, region.mask.whole_map(region.survey) == 0] = UNSEEN
    frame = sky_frame(setup.sky, maps_of(setup.instrument, setup.sky, setup.model))
    return Maps(places_of(region.survey, layout_of(observation.maps, observation.mixing)), residual, frame)


def _in_channels(seds: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Each channel's spectrum as [channel, ℓ], from `seds[channel, basis]` and `spectra[ℓ, basis, basis]`."""
    return np.einsum("kb,lbk->kl", seds, spectra @ seds.T)


def _foregrounds_of_maps(setup: Setup) -> np.ndarray:
    observation = observe(setup)
    ell = observation.signal.ell
    sky = reduced(observation, int(ell[-1]), setup.options.sht_iterations)
    with one_blas_thread():
        return _in_channels(sky.seds, sky.spectra(observation.sky.mask, ell))


def _foregrounds(setup: Setup, steps: Steps) -> Callable[[], np.ndarray]:
    """What makes each channel's B spectrum under the mask. For maps that costs transforms, so it waits."""
    sky = steps.observation.sky
    if isinstance(sky, ForegroundSpectra):
        return partial(_in_channels, sky.seds, sky.at(steps.signal.ell)[1])
    return partial(_foregrounds_of_maps, setup)


def _spectra(setup: Setup, steps: Steps, later: Callable[[], np.ndarray] | None) -> Spectra:
    signal, residuals = steps.signal, steps.residuals.spectra
    with one_blas_thread():
        variance: Any = later if later and callable(residuals.variance) else residuals.made_variance()
    has_table = signal.model is None
    arrays = {
        "ell": signal.ell,
        "noise": steps.modes.noise_spectrum,
        "stat": residuals.stat,
        "bias": residuals.bias,
        "variance": variance,
        "cmb": signal.true_rows[0],
        "tensor": setup.cosmology.r * signal.templates[0] if has_table else None,
        "stat_error": residuals.stat_error,
        "leakage": signal.leakage,
        "lensing_left": None if steps.delensed is None else steps.delensed.left[signal.ell],
        "unit_tensor": signal.templates[0] if has_table else None,
    }
    return Spectra(**{name: copy(each) for name, each in arrays.items()})


def reconstruction_of(delensed: Delensed | None) -> Reconstruction | None:
    """The noise of the lensing potential, if it was reconstructed."""
    if delensed is None:
        return None
    noise = delensed.reconstruction_noise[2:].copy()
    return Reconstruction(np.arange(2, noise.size + 2), noise)


def summarise(setup: Setup, steps: Steps, later: Callable[[], np.ndarray] | None = None) -> Result:
    """With each parameter's interval and limit. A variance that is not yet made is left to `later`, if given."""
    fit, truth = steps.fit, steps.signal.truth
    posteriors = {name: steps.peak.posterior(i) for i, name in enumerate(steps.signal.fit)}
    pulls = dict(zip(steps.signal.fit, (0.0 - steps.moves.get(ALL_PRIORS, np.empty(0))).tolist(), strict=False))
    steps.clock.lap("likelihood")
    cosmology = {
        name: Estimate(true=truth[name], bias=each.value - truth[name], prior_pull=pulls.get(name), **vars(each))
        for name, each in posteriors.items()
    }
    if "r" in cosmology:
        cosmology["r"] = replace(cosmology["r"], significance=significance(steps.surface, steps.peak, "r"))
    return Result(
        f_sky=steps.observation.sky.coverage.f_sky,
        chi2=fit.chi2,
        dof=steps.dof,
        misfit_sigma=steps.misfit,
        spectral=spectral_estimates(fit.layout, fit.values, fit.sigma),
        spectral_covariance=fit.covariance.dense.copy() if 0 < fit.layout.size <= _COVARIANCE_SAVED else None,
        cosmology=cosmology,
        spectra=_spectra(setup, steps, later),
        synthetic=is_synthetic(setup.sky),
        setup=describe.resolved(setup),
        choices=choices_made(setup),
        warnings=warnings_of(setup, steps),
        timings=steps.clock.laps,
        reconstruction=reconstruction_of(steps.delensed),
        bands=steps.cleaned.bands,
        effective_f_sky=steps.modes.window.modes_fraction,
        _likelihood=Likelihood(truth, steps.surface.evaluate, steps.surface.over_fitted),
        _maps=None if isinstance(setup.sky, SpectraSky) else partial(_maps, setup, fit.values, fit.expansion),
        _foregrounds=_foregrounds(setup, steps),
    )


@dataclass(frozen=True, eq=False)
class CleanedMapFindings:
    """The `Findings` of the three steps."""

    setup: Setup
    steps: Steps
    remade_variance: Callable[[], np.ndarray]  # of the residual's spectrum, from the start, so that no map is kept

    @property
    def best_fit(self) -> BestFit:
        return BestFit(self.steps.fit.values, self.steps.peak.point)

    def estimate(self, name: str) -> tuple[float, float]:
        return self.steps.peak.estimate(name)

    def upper_95(self, name: str) -> float:
        return self.steps.peak.upper_95(self.steps.signal.fit.index(name))

    def significance(self, name: str) -> float | None:
        return significance(self.steps.surface, self.steps.peak, name)

    def spectral_means(self) -> dict[str, float]:
        layout = self.steps.fit.layout
        means = layout.mean_over_patches(self.steps.fit.values)
        return {free.label: mean for free, mean in zip(layout.free_parameters, means, strict=True)}

    def lensing_left(self) -> np.ndarray | None:
        delensed = self.steps.delensed
        return None if delensed is None else delensed.left[self.steps.signal.ell]

    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.setup, self.steps)

    def result(self, at_once: bool = False) -> Result:
        return summarise(self.setup, self.steps, None if at_once else self.remade_variance)
