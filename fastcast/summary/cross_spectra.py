"""The findings of a fit to cross-spectra, and the `Result` that a user gets of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..cross_spectra.likelihood import BandPowerLikelihood
from ..cross_spectra.parameters import Parameters, keys_in_use
from ..cross_spectra.peak import Peak, without_strained_priors
from ..cross_spectra.profiles import profiled, significance
from ..cross_spectra.tiers import Tier
from ..cut_sky.modes import Modes
from ..cut_sky.rules import SkyRule
from ..descriptions import describe
from ..descriptions.auto import choices_made, naming_auto
from ..descriptions.cosmology import fitted_names, true_value
from ..descriptions.options import DENSE_LMAX
from ..descriptions.result import CrossBandPowers, Estimate, Result, Spectra, SpectralEstimate
from ..descriptions.setup import Setup
from ..descriptions.sky.sky import SpectraSky, is_synthetic
from ..lensing.iteration import Delensed
from ..likelihood.function import Likelihood
from ..likelihood.intervals import Posterior
from ..observation.deconvolution import misfit_hint
from ..observation.noise import PixelNoise
from ..observation.records import Observation
from ..observation.signal import Signal
from ..residuals.cleanings.uneven_weights import uneven_notes
from ..support.cores import one_blas_thread
from ..support.display import to_digits
from ..support.errors import listing
from ..support.progress import Stopwatch
from .cautions import bound_notes, bounded_at_zero, input_notes, misfit_notes
from .cleaned_map import reconstruction_of
from .findings import BestFit

_LARGEST = 1e300  # stands for a noise that a beam makes overflow
_MATTERS = 0.3  # a shift, in σ


def _evaluate(likelihood: BandPowerLikelihood, points: np.ndarray, gradient: bool) -> np.ndarray:
    """As an `Evaluate`, for a sampler: S is infinite beyond a spectral parameter's bounds, or if undefined."""
    parameters = likelihood.parameters
    spectral = slice(parameters.cosmological, None)
    is_inside = ((parameters.arrays.lower <= points) & (points <= parameters.arrays.upper))[:, spectral].all(axis=1)
    out = np.full((len(points), 1 + points.shape[1]), np.nan)
    out[:, 0] = np.inf
    if is_inside.any():
        local = likelihood(points[is_inside], derivatives=gradient)
        out[is_inside] = np.column_stack([local.value, 2 * local.slope])
    return out if gradient else out[:, :1]


def _unused_notes(setup: Setup, parameters: Parameters) -> list[str]:
    """A note of the keys that were given and have no effect here."""
    sky, unused = setup.sky, []
    if not isinstance(sky, SpectraSky):
        unused += [f"sky.{key}" for key in ("lmin", "lmax") if getattr(sky, key)]
    if sky.masks.fit_mask is not None:
        unused.append("sky.fit_mask")
    for name, table in setup.cross_spectra.parameters.items() if setup.cross_spectra else ():
        in_use = keys_in_use(bool(setup.model.components[name].moments), parameters.with_e)
        unused += [f"cross_spectra.{name}.{key}" for key in table if key not in in_use]
    if not unused:
        return []
    return [
        f"This fit does not use {listing(unused)}. It takes the cosmology's multipoles within sky.mask, has moments "
        'only where the model has moments = ["beta"], and has E modes only if a rotation is fitted.'
    ]


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossSpectraFindings:
    """The `Findings` of `pipeline.fit_cross_spectra`."""

    setup: Setup
    rule: SkyRule
    observation: Observation
    tiers: list[Tier]  # the result's spectra are those of the first
    noise: PixelNoise  # of a map cleaned with the model's first SEDs, for which those weights were chosen
    delensed: Delensed | None
    signal: Signal
    modes: Modes
    likelihood: BandPowerLikelihood
    peak: Peak
    known_posteriors: Mapping[str, Posterior] | None  # None if the fit followed a neighbouring set-up's peak
    clock: Stopwatch

    @property
    def parameters(self) -> Parameters:
        """Those of the fit."""
        return self.likelihood.parameters

    @property
    def best_fit(self) -> BestFit:
        cosmology, spectral = np.split(self.peak.point, [self.parameters.cosmological])
        return BestFit(spectral, cosmology)

    def estimate(self, name: str) -> tuple[float, float]:
        i = self.parameters.place[name]
        return float(self.peak.point[i]), float(self.peak.sigma[i])

    @cached_property
    def _posteriors(self) -> Mapping[str, Posterior]:
        with one_blas_thread():
            return self.known_posteriors or profiled(self.likelihood, self.peak, fitted_names(self.setup.cosmology))[1]

    def upper_95(self, name: str) -> float:
        return self._posteriors[name].upper_95

    def significance(self, name: str) -> float | None:
        with one_blas_thread():
            return significance(self.likelihood, self.peak, name)

    @property
    def _spectral_names(self) -> list[str]:
        return list(self.parameters.place)[self.parameters.cosmological :]

    def spectral_means(self) -> dict[str, float]:
        return {name: self.estimate(name)[0] for name in self._spectral_names}

    def lensing_left(self) -> np.ndarray | None:
        return None if self.delensed is None else self.delensed.left[self.signal.ell]

    @property
    def _dof(self) -> float:
        """The distinct band powers, less the fitted parameters. A parameter with a prior brings its own datum."""
        first_ell = self.likelihood.model.bins.ranges[:, 0]
        is_seeing = ~self.observation.channels.is_blind(first_ell)  # [channel, bin]
        channels = np.array([tier.harmonic.has_hits(tier.harmonic.window) * 1 @ is_seeing for tier in self.tiers])
        maps = (1 + self.parameters.with_e) * channels  # [tier, bin]
        unaided = ~self.parameters.is_held & np.equal(self.parameters.arrays.precision, 0)
        return float(np.sum(maps * (maps + 1) // 2) - unaided.sum())

    @property
    def _chi2(self) -> float:
        return max(self.peak.value, 0.0)  # which rounding can take below 0

    @property
    def _misfit(self) -> float:
        """χ²/√(2 dof): the mismatch, in standard deviations of the χ² of real data."""
        return self._chi2 / float(np.sqrt(2 * max(self._dof, 1)))

    def _prior_notes(self) -> list[str]:
        """A warning if priors that the data contradict move the leading parameter."""
        names = fitted_names(self.setup.cosmology)
        name = "r" if "r" in names else names[0]
        strained, relaxed = without_strained_priors(self.likelihood, self.peak)
        value, sigma = self.estimate(name)
        pull = value - relaxed[self.parameters.place[name]]
        if abs(pull) <= _MATTERS * sigma:
            return []
        return [
            f"The priors pull {name} by {to_digits(pull, sigma)} ({pull / sigma:+.1f}σ). The data disagree with "
            f"that on {listing(strained)}. Widen it, or move it."
        ]

    def warnings(self) -> tuple[str, ...]:
        notes = input_notes(self.setup, self.observation) + _unused_notes(self.setup, self.parameters)
        remedy = 'Free a decorrelation in [cross_spectra], set moments = ["beta"], or mask more of the Galaxy.'
        if len(self.tiers) > 1:
            notes.append(
                f"The channels cover the sky differently, so its spectra are fitted in {len(self.tiers)} tiers, each "
                "with foregrounds of its own brightness. This result holds the spectra of the first, which tells most."
            )
        notes += misfit_notes(self._misfit, remedy + misfit_hint(self.setup.sky)) + self._prior_notes()
        notes += uneven_notes(
            self.tiers[0].harmonic.observation, self.tiers[0].window, self.signal.ell, self.parameters.with_e
        )
        names = fitted_names(self.setup.cosmology)
        places = [self.parameters.place[name] for name in names]
        covariance = self.peak.covariance[np.ix_(places, places)]
        notes += bound_notes(names, self.peak.point[places], covariance, bounded_at_zero(self.signal, self.setup))
        if self.signal.fit:
            best = self.peak.point[: len(self.signal.truth)]
            condition = f" For cross-spectra that needs a cosmology.lmin above {DENSE_LMAX}."
            for note in self.rule.notes(self.noise, self.signal, self.modes, best):
                notes.append(note + condition if self.signal.ell[0] <= DENSE_LMAX else note)
        return naming_auto(self.setup, notes)

    def _spectra(self) -> Spectra:
        """The noise is for comparison: that of a map cleaned multipole by multipole, with the fitted SEDs."""
        signal, harmonic, mixing = self.signal, self.tiers[0].harmonic, self.observation.mixing
        values = np.array([self.estimate(free.label)[0] for free in mixing.free_parameters])
        unit_tensor = signal.templates[0].copy() if signal.model is None else None
        return Spectra(
            ell=signal.ell.copy(),
            noise=harmonic.noise_spectrum(mixing.table(values[:, None]), harmonic.window, signal.ell),
            stat=None,
            bias=None,
            variance=None,
            cmb=signal.true_rows[0].copy(),
            tensor=None if unit_tensor is None else self.setup.cosmology.r * unit_tensor,
            lensing_left=self.lensing_left(),
            unit_tensor=unit_tensor,
        )

    def _band_powers(self) -> CrossBandPowers:
        data, model = self.likelihood.data.by_tier(len(self.tiers))[0], self.likelihood.model
        return CrossBandPowers(
            ranges=model.bins.ranges.copy(),
            modes=data.modes.copy(),
            expected=data.sky.copy(),
            best_fit=model.band_powers(self.peak.point)[:, :, : data.modes.size],
            noise=np.exp(np.minimum(data.log_noise, np.log(_LARGEST))),
        )

    def result(self, at_once: bool = False) -> Result:
        setup, parameters = self.setup, self.parameters
        truth = {name: true_value(setup.cosmology, name) for name in list(parameters.place)[: parameters.cosmological]}
        cosmology = {
            name: Estimate(true=truth[name], bias=each.value - truth[name], **vars(each))
            for name, each in self._posteriors.items()
        }
        if "r" in cosmology:
            cosmology["r"] = replace(cosmology["r"], significance=self.significance("r"))
        spectral = slice(parameters.cosmological, None)
        return Result(
            f_sky=self.observation.sky.coverage.f_sky,
            chi2=self._chi2,
            dof=self._dof,
            misfit_sigma=self._misfit,
            spectral={name: SpectralEstimate(*self.estimate(name)) for name in self._spectral_names},
            spectral_covariance=self.peak.covariance[spectral, spectral].copy() if self._spectral_names else None,
            cosmology=cosmology,
            spectra=self._spectra(),
            synthetic=is_synthetic(setup.sky),
            setup=describe.resolved(setup),
            choices=choices_made(setup),
            warnings=self.warnings(),
            timings=self.clock.laps,
            reconstruction=reconstruction_of(self.delensed),
            effective_f_sky=self.modes.window.modes_fraction,
            band_powers=self._band_powers(),
            _likelihood=Likelihood(truth | self.spectral_means(), partial(_evaluate, self.likelihood)),
        )
