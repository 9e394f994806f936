"""How a simulation adds noise to the sky, fits it and cleans it: in pixels, or in multipoles.

Maps are [channel, Q or U, pixel]. Coefficients are those of a window w × the maps, over √⟨w²⟩.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Protocol, cast

import numpy as np

from ...descriptions.options import Options
from ...fit.cells import Engine, engine_for
from ...fit.objective import Objective, Point
from ...observation.emission import Stack
from ...observation.foregrounds import whole_sky
from ...observation.noise import PixelNoise, typical_level
from ...observation.records import Observation
from ...observation.survey import Survey
from ...observation.window import Window
from ...residuals.cleanings.choice import choose_cleaning
from ...residuals.cleanings.multipoles import ChannelWeights, InMultipoles
from ...residuals.cleanings.protocols import fixed_weights
from ...residuals.fields import Cleaner, as_fields, field_alm, whole_maps
from ...residuals.tiers.cleaning import InTiers, joint_objective
from ...sphere import transforms

MOST_LOG_NOISE = 200.0  # a multipole this noisy tells nothing, and its modes must not overflow

Minimise = Callable[[Objective], Point]


class Separated(Protocol):
    """One simulation's fit. Cleaning is linear, so it takes each part of the sky alone."""

    @property
    def values(self) -> np.ndarray:
        """The fitted spectral parameters."""
        ...

    def foregrounds(self, window: Window, lmax: int) -> np.ndarray:
        """The B coefficients of what cleaning leaves of the foregrounds."""
        ...

    def noise(self, window: Window, lmax: int) -> np.ndarray:
        """The same of the noise."""
        ...

    def b_modes(self, maps: np.ndarray, window: Window, lmax: int) -> np.ndarray:
        """The same of any other maps."""
        ...

    def contamination_map(self, lmax: int) -> np.ndarray:
        """Q and U of the cleaned foregrounds and noise, for the dense modes of a cut sky, which end at `lmax`."""
        ...

    def cleaned_map(self, maps: np.ndarray, lmax: int) -> np.ndarray:
        """The same of any other maps."""
        ...


class Domain(Protocol):
    """It keeps what one worker's simulations share."""

    def separate(self, cmb: np.ndarray, minimise: Minimise, random: np.random.Generator) -> Separated:
        """Add the foregrounds and a draw of the noise to the CMB, and fit the spectral parameters."""
        ...


def _stack(maps: np.ndarray) -> Stack:
    return Stack(maps.reshape(-1, maps.shape[-1]))


def alm_of(maps: np.ndarray, survey: Survey, window: Window, lmax: int, iterations: int, with_e: bool) -> np.ndarray:
    """As [B and any E, channel, alm]."""
    return field_alm(as_fields(_stack(maps), survey), len(maps), survey, window, lmax, iterations, with_e)


def draw_alm(spectra: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A Gaussian sky as [B or E, alm], from its spectra as [B or E, ℓ from 0]."""
    lmax = spectra.shape[1] - 1
    roots = np.sqrt(spectra)[:, transforms.multipoles(lmax)]
    return np.array([transforms.draw_alm(random, lmax) * root if root.any() else 0j * root for root in roots])


class SkyAndNoise:
    """The foregrounds' maps and the draws of white noise, which every simulation needs."""

    def __init__(self, observation: Observation, options: Options) -> None:
        self.observation, self.options = observation, options
        region = observation.region
        self.survey = region.survey
        self.foregrounds = whole_sky(observation.maps.foregrounds, region.values, region.nside)

    def white_noise(self, random: np.random.Generator) -> np.ndarray:
        """Maps with unit variance at unit hits."""
        maps = random.standard_normal(self.foregrounds.shape)
        if self.survey.hits.size:
            maps /= np.sqrt(np.where(self.survey.hits > 0, self.survey.hits, np.inf))[self.survey.hit_row, None]
        return maps

    def colour(self, ell: np.ndarray) -> np.ndarray:
        """What multiplies the coefficients of white noise, as [channel, alm]. Below `ell` the noise stays level."""
        lmax = int(ell[-1])
        log_noise = self.observation.channels.log_noise(np.clip(np.arange(lmax + 1), ell[0], lmax))
        colour = np.exp(np.minimum(log_noise, MOST_LOG_NOISE) / 2) / np.sqrt(self.survey.coverage.pixel_area)
        return colour[:, transforms.multipoles(lmax)]


class PixelDomain(SkyAndNoise):
    """White noise that follows the hits, and a fit in pixels."""

    @cached_property
    def engine(self) -> Engine:
        """The survey in cells."""
        return engine_for(self.observation.maps, self.observation.mixing, self.observation.channels.depth)

    def separate(self, cmb: np.ndarray, minimise: Minimise, random: np.random.Generator) -> Separated:
        engine, mixing = self.engine, self.observation.mixing
        noise = self.white_noise(random)
        noise /= engine.root_weight[:, None, None]
        data = noise + self.foregrounds
        data += cmb
        point = minimise(Objective(engine.cells(_stack(data)), engine.layout, mixing))
        return _SeparatedPixels(self, point.values, Cleaner(engine, mixing, point.table), noise)


@dataclass(frozen=True, eq=False)
class _SeparatedPixels:
    domain: PixelDomain
    values: np.ndarray
    cleaner: Cleaner
    noise_maps: np.ndarray

    def foregrounds(self, window: Window, lmax: int) -> np.ndarray:
        return self.b_modes(self.domain.foregrounds, window, lmax)

    def noise(self, window: Window, lmax: int) -> np.ndarray:
        return self.b_modes(self.noise_maps, window, lmax)

    def b_modes(self, maps: np.ndarray, window: Window, lmax: int) -> np.ndarray:
        fields = self.cleaner.fields(_stack(maps), 1)
        return field_alm(fields, 1, self.domain.survey, window, lmax, self.domain.options.sht_iterations)[0, 0]

    def contamination_map(self, lmax: int) -> np.ndarray:
        return self.cleaned_map(self.domain.foregrounds + self.noise_maps, lmax)

    def cleaned_map(self, maps: np.ndarray, lmax: int) -> np.ndarray:
        return whole_maps(self.cleaner.fields(_stack(maps), 1), 1, self.domain.survey)[0]


@dataclass(frozen=True, eq=False)
class DenseNoise:
    """The cleaned map's noise as the dense modes of a cut sky take it: white noise that follows the hits, and more."""

    sigma: np.ndarray  # of the white part, at every pixel
    coloured: np.ndarray  # the spectrum of the rest, which is isotropic, from ℓ = 0

    @classmethod
    def of(cls, noise: PixelNoise, ell: np.ndarray, lmax: int, nside: int) -> "DenseNoise":
        """Up to `lmax`. Beyond the likelihood's multipoles `ell` the noise stays level."""
        multipoles = np.arange(lmax + 1)
        colour = np.minimum(noise.shape(np.clip(multipoles, ell[0], ell[-1])), 1e12)
        least = colour.min()
        variance = np.zeros(12 * nside**2)
        seen = slice(None) if noise.survey is None else noise.survey.pixels
        variance[seen] = noise.level * least / transforms.rings(nside).pixel_area
        return cls(np.sqrt(variance), (colour - least) * typical_level(noise.observed_levels()) * (multipoles > 1))


class MultipoleDomain(SkyAndNoise):
    """Each channel's beam and coloured noise, and the forecast's own way to clean, with its two windows.

    White noise is shaped by the hits and the window, and only then coloured, as if it were filtered after masking.
    Its spectrum is then N_ℓ, however steep that is.
    """

    def __init__(
        self, observation: Observation, options: Options, window: Window, fit_window: Window, dense_noise: DenseNoise
    ) -> None:
        super().__init__(observation, options)
        self.dense_noise = dense_noise
        weigh = fixed_weights(observation.region.mask, window, fit_window)
        self.cleaning = cast(InMultipoles | InTiers, choose_cleaning(observation, options, weigh))
        self.foreground_alm = cache(self._foreground_alm)

    def _foreground_alm(self, window: Window, lmax: int, iterations: int) -> np.ndarray:
        return self.observation.beam_errors.on_alm(self.alm_of(self.foregrounds, window, lmax, iterations))

    def alm_of(self, maps: np.ndarray, window: Window, lmax: int, iterations: int) -> np.ndarray:
        """As [B or E, channel, alm]."""
        return alm_of(maps, self.survey, window, lmax, iterations, with_e=True)

    def separate(self, cmb: np.ndarray, minimise: Minimise, random: np.random.Generator) -> Separated:
        white_alm = cache(partial(self.alm_of, self.white_noise(random)))
        ell, tiers = self.observation.fit_ell, self.cleaning.by_tier
        data = []
        for cleaning in tiers:
            fitted = cleaning.fit_window, int(ell[-1]), self.options.sht_iterations
            data.append(
                self.foreground_alm(*fitted) + self.alm_of(cmb, *fitted) + self.colour(ell) * white_alm(*fitted)
            )
        point = minimise(joint_objective([each.objective(alm) for each, alm in zip(tiers, data, strict=True)]))
        weights = [each.cmb_weights(alm, point) for each, alm in zip(tiers, data, strict=True)]
        return _SeparatedMultipoles(self, point.values, weights, white_alm, random)


ChannelAlm = Callable[[Window, int, int], np.ndarray]  # from a window, ℓmax and iterations to [B or E, channel, alm]


@dataclass(frozen=True, eq=False)
class _SeparatedMultipoles:
    domain: MultipoleDomain
    values: np.ndarray
    weights: list[ChannelWeights]  # of each tier of the sky
    white_alm: ChannelAlm
    random: np.random.Generator

    def _b_modes(self, channel_alm: ChannelAlm, window: Window, lmax: int) -> np.ndarray:
        parts, iterations = self.domain.cleaning.parts(window), self.domain.options.sht_iterations
        factors, of_alm = window.factors(parts, np.arange(lmax + 1)), transforms.multipoles(lmax)
        cleaned = {
            tier: self.weights[tier].applied(channel_alm(part, lmax, iterations), iterations)
            for tier, part in parts.items()
        }
        return np.sum([factors[tier][of_alm] * alm[0, 0] for tier, alm in cleaned.items()], axis=0)

    def foregrounds(self, window: Window, lmax: int) -> np.ndarray:
        return self._b_modes(self.domain.foreground_alm, window, lmax)

    def noise(self, window: Window, lmax: int) -> np.ndarray:
        colour = self.domain.colour(self.domain.observation.signal.ell)
        return self._b_modes(lambda *transform: colour * self.white_alm(*transform), window, lmax)

    def b_modes(self, maps: np.ndarray, window: Window, lmax: int) -> np.ndarray:
        return self._b_modes(partial(self.domain.alm_of, maps), window, lmax)

    def _as_map(self, maps: np.ndarray, channel_alm: ChannelAlm, lmax: int) -> np.ndarray:
        """In each tier, the weights of `lmax` act in pixels, and the multipoles up to it are then corrected."""
        survey, total = self.domain.survey, np.zeros(maps.shape[1:])
        for tier, mask in self.domain.cleaning.parts(self.domain.observation.region.mask).items():
            in_pixels = whole_maps(self.weights[tier].in_pixels(_stack(maps), lmax), 1, survey)
            change = self.weights[tier].applied(channel_alm(mask, lmax, 0), 0) - self.domain.alm_of(
                in_pixels, mask, lmax, 0
            )
            total += in_pixels[0] * (mask.whole_map(survey) > 0)
            total += np.sqrt(mask.w2) * transforms.stokes_maps(change[:, 0], survey.nside)
        return total

    def contamination_map(self, lmax: int) -> np.ndarray:
        domain, noise = self.domain, self.domain.dense_noise
        foregrounds = self._as_map(domain.foregrounds, domain.foreground_alm, lmax)
        coloured = transforms.stokes_maps(draw_alm(np.array([noise.coloured] * 2), self.random), domain.survey.nside)
        return foregrounds + coloured + noise.sigma * self.random.standard_normal(coloured.shape)

    def cleaned_map(self, maps: np.ndarray, lmax: int) -> np.ndarray:
        return self._as_map(maps, partial(self.domain.alm_of, maps), lmax)
