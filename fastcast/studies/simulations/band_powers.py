"""Simulations of a fit to cross-spectra: draw the CMB and the noise, add the foregrounds, take spectra, and fit."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...cross_spectra.band_powers import Data, seen_by_maps
from ...cross_spectra.expected import cmb_band_powers
from ...cross_spectra.likelihood import BandPowerLikelihood, Priors
from ...cross_spectra.model import BandPowerModel
from ...cross_spectra.peak import Peak, best_fit
from ...cross_spectra.tiers import Tier
from ...descriptions.cosmology import scalar_spectrum
from ...descriptions.setup import Setup
from ...observation.records import observe
from ...observation.window import Window
from ...residuals.cleanings.uneven_weights import scatter_over_error
from ...sphere import transforms
from ...sphere.coupling import b_mode_transfer
from ...summary.cross_spectra import CrossSpectraFindings
from .domains import MOST_LOG_NOISE, SkyAndNoise, alm_of, draw_alm

_DIFFERENCE = 1e-4  # a step for derivatives, in σ
_CONVERGED = 1e-5  # the squared distance to the minimum, in σ


@dataclass(frozen=True, eq=False)
class _TierSimulator:
    """The band powers of one tier, which is usually the whole sky. Coefficients are those of the masked maps."""

    setup: Setup
    window: Window
    cmb: np.ndarray  # the CMB's true spectra, as [BB or EE, ℓ from 0]
    cmb_window: np.ndarray  # w/√⟨w²⟩ on the whole sphere, on a grid that is fine enough for the CMB
    restoring: np.ndarray  # as `cmb`: factors on its coefficients that restore the power which the mask moves
    log_noise: np.ndarray  # ln N_ℓ under the window, as [channel, ℓ], which the analysis is taken to know
    model: BandPowerModel
    modes: np.ndarray  # how many the likelihood counts in each bin

    @cached_property
    def _sky(self) -> SkyAndNoise:
        return SkyAndNoise(observe(self.setup), self.setup.options)

    @property
    def _lmax(self) -> int:
        return int(self.model.bins.ell[-1])

    def _alm(self, maps: np.ndarray, with_e: bool) -> np.ndarray:
        """From [channel, Q or U, pixel] to [map, alm], with the B maps first."""
        b, *minus_e = alm_of(maps, self._sky.survey, self.window, self._lmax, self.setup.options.sht_iterations, with_e)
        return np.concatenate([b, *(-each for each in minus_e)])

    @cached_property
    def _foregrounds(self) -> np.ndarray:
        return self._alm(self._sky.foregrounds, self.model.parameters.with_e)

    def _cmb(self, random: np.random.Generator) -> np.ndarray:
        """Its B and E modes are masked apart, since an analysis by spectra supposes that it can tell them apart."""
        observation, with_e = self._sky.observation, self.model.parameters.with_e
        nside, lmax = math.isqrt(self.cmb_window.size // 12), self._lmax
        masked = (self.cmb_window * transforms.synthesise(x[None], nside, lmax, 2) for x in draw_alm(self.cmb, random))
        alm = np.array([transforms.analyse(each, transforms.rings(nside), lmax)[0] for each in masked])
        b, e = alm * self.restoring[:, transforms.multipoles(lmax)]
        response = np.ones(observation.channels.size) if observation.response is None else observation.response
        return np.outer(seen_by_maps(response, with_e), b) + np.outer(seen_by_maps(-1j * response, with_e), e)

    def _noise(self, random: np.random.Generator) -> np.ndarray:
        colour = self._sky.colour(self.model.bins.ell)
        white = self._alm(self._sky.white_noise(random), self.model.parameters.with_e)
        return np.tile(colour, (len(white) // len(colour), 1)) * white

    def data(self, random: np.random.Generator) -> Data:
        """The band powers of one simulation."""
        bins = self.model.bins
        sky = self._foregrounds + self._cmb(random)
        by_parity = sky.reshape(-1, len(self.log_noise), sky.shape[-1])
        alm = self._sky.observation.beam_errors.on_alm(by_parity).reshape(sky.shape) + self._noise(random)
        measured = bins.band_powers(np.moveaxis(transforms.cross_spectra(alm, self._lmax)[bins.ell], 0, 2))
        log_noise = np.tile(bins.log_band_powers(self.log_noise), (len(alm) // len(self.log_noise), 1))
        return Data(measured - np.eye(len(alm))[:, :, None] * np.exp(log_noise), log_noise, self.modes)


@dataclass(frozen=True, eq=False)
class BandPowerSimulator:
    """It goes to each worker once, and makes its own maps there."""

    seed: int
    tiers: list[_TierSimulator]
    model: BandPowerModel
    forecast: Peak

    def data(self, random: np.random.Generator) -> Data:
        """The band powers of one simulation. Every tier is cut from the same draw."""
        return Data.of_tiers([tier.data(deepcopy(random)) for tier in self.tiers[:-1]] + [self.tiers[-1].data(random)])

    def run(self, index: int) -> np.ndarray:
        """One simulation's best fit, and one Newton step from the forecast's peak that no bound stops, as two rows.

        The centre of each prior is drawn from that prior, as another experiment's measurement would be.
        """
        random = np.random.default_rng([self.seed, index])
        priors, peak = self.model.parameters.arrays, self.forecast
        widths = np.where(priors.precision > 0, priors.precision, np.inf) ** -0.5
        centres = priors.centre + widths * random.standard_normal(widths.size)
        likelihood = BandPowerLikelihood(self.model, self.data(random), Priors(centres, priors.precision))
        slope = likelihood(peak.point[None]).slope[0]
        one_step = peak.point - peak.covariance @ (slope - peak.slope)
        return np.array([best_fit(likelihood, peak.point, _CONVERGED)[0], one_step])


def _tier_simulator(findings: CrossSpectraFindings, tier: Tier) -> _TierSimulator:
    harmonic, window, ell = tier.harmonic, tier.window, findings.signal.ell
    observation, region = harmonic.observation, harmonic.region
    cmb = np.zeros((2, ell[-1] + 1))
    cmb[0, ell] = findings.signal.true_rows[0]
    if findings.parameters.with_e or observation.response is not None:
        cmb[1, ell] = scalar_spectrum(observation.cosmology, "ee", ell[0], ell[-1], "cosmology.lmax")[ell]
    nside = region.nside if ell[-1] <= 2 * region.nside else 2 * region.nside  # or aliasing would add a few per cent
    centres = transforms.grid(nside).pix2ang(np.arange(12 * nside**2))
    cmb_window = window.whole_map(region.survey)[transforms.grid(region.nside).ang2pix(centres)]
    cmb_window /= np.sqrt(np.mean(cmb_window**2))
    masked = np.array([b_mode_transfer(cmb_window, nside, each) for each in cmb])
    return _TierSimulator(
        setup=findings.setup,
        window=window.detached,
        cmb=cmb,
        cmb_window=cmb_window,
        restoring=np.sqrt(np.divide(cmb, masked, out=np.zeros_like(cmb), where=masked > 0)),
        log_noise=np.minimum(harmonic.log_noise(window, ell), MOST_LOG_NOISE),
        model=findings.likelihood.model,
        modes=findings.likelihood.model.bins.sum(tier.modes),
    )


def band_power_simulator(findings: CrossSpectraFindings, seed: int) -> BandPowerSimulator:
    """For the forecast that made `findings`."""
    tiers = [_tier_simulator(findings, tier) for tier in findings.tiers]
    return BandPowerSimulator(seed, tiers, findings.likelihood.model, findings.peak)


def scatter_on_one_sky(findings: CrossSpectraFindings) -> np.ndarray:
    """The scatter that each parameter should have over the simulations, which share their foregrounds.

    Write Ĉ = G + R, where G is the foregrounds' part, and Y_i = C⁻¹ ∂_i C C⁻¹. The slope ½ ∂S has the covariance

        Σ_bins (n²/n′) [½ tr(Y_i R Y_j R) + ρ² tr(Y_i G Y_j R)] + the priors' precision

    The likelihood counts n modes, and a simulation has n′. They differ under "coupled", where n allows for E modes that
    leak along the edge. The Fisher matrix has a term in G twice as well, which is the foregrounds' sample variance.
    ρ is not 1 if they are brightest where the weighted noise is high or low. The lower of its values is taken.
    """
    model, data, peak = findings.likelihood.model, findings.likelihood.data, findings.peak
    observation, parameters, tiers = findings.observation, findings.parameters, findings.tiers

    def over_noise(band_powers: np.ndarray) -> np.ndarray:
        return replace(data, sky=band_powers).over_noise()

    remainder = over_noise(
        np.tile(cmb_band_powers(observation, findings.signal, model.bins, parameters.with_e), len(tiers))
    )
    foregrounds = data.over_noise() - remainder
    fitted = over_noise(model.band_powers(peak.point))
    inverse = np.linalg.inv(fitted)
    steps = _DIFFERENCE * np.where(parameters.is_held, 1, peak.sigma)
    derivatives = [(over_noise(model.band_powers(peak.point + each)) - fitted) / each.sum() for each in np.diag(steps)]
    y = inverse @ np.array(derivatives) @ inverse  # [parameter, bin, map, map]
    rho = scatter_over_error(tiers[0].harmonic.observation, tiers[0].window, model.bins.ell, parameters.with_e).min()
    simulated_modes = np.kron([tier.window.modes_fraction for tier in tiers], model.bins.sum(2 * model.bins.ell + 1))
    weights = data.modes**2 / simulated_modes
    of_slope = np.einsum("b,ibkl,jblk->ij", weights, y @ (remainder / 2 + rho**2 * foregrounds), y @ remainder)
    of_slope += np.diag(parameters.arrays.precision)
    return np.sqrt(np.maximum(np.einsum("pi,ij,pj->p", peak.covariance, of_slope, peak.covariance), 0))
