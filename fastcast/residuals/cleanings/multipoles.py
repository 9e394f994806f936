"""What the ways to clean have in common once the channels are transformed, and weighed by their own N_ℓ."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Protocol

import numpy as np

from ...cut_sky.modes import Modes
from ...descriptions.options import Options
from ...fit.expansion import NO_EXPANSION, Expansion
from ...fit.multipole_cells import MultipoleNoise, multipole_noise
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit, fit_spectral
from ...observation.channels import SEEN_HITS
from ...observation.emission import Emission
from ...observation.mixing import Mixing
from ...observation.noise import PixelNoise, noise_of_weights
from ...observation.records import Observation
from ...observation.region import Region
from ...observation.signal import cmb_in_maps, peak_of
from ...observation.window import Window
from ...sphere import transforms
from ..fields import Fields, cell_weights, channel_alm
from .protocols import CleanedSky, ShiftBy, Weigh


class ChannelWeights(Protocol):
    """Weights of the channels that vary with ℓ, and make one or more fields."""

    def applied(self, alm: np.ndarray, iterations: int) -> np.ndarray:
        """The fields' coefficients as [B or E, field, alm], from the channels' as [B or E, channel, alm]."""
        ...

    def in_pixels(self, emission: Emission, ell: int) -> Fields:
        """What the weights of one multipole make of each observed pixel."""
        ...


class CleanedInMultipoles(CleanedSky, Protocol):
    """A `CleanedSky` that can be one tier of a whole."""

    def field_alm(self, window: Window, lmax: int) -> np.ndarray:
        """The B coefficients of y and each Y under a window, as [field, alm]."""
        ...

    def component_alm(self, window: Window, lmax: int) -> np.ndarray:
        """The same of the recovered components, with the CMB first."""
        ...

    def squared_weights(self, ell: np.ndarray) -> np.ndarray:
        """The square of the CMB's row of W, averaged over the sky as the noise is, as [channel, ℓ]."""
        ...


def multipole_weights(
    mixing: Mixing, table: np.ndarray, noise: MultipoleNoise, expansion: np.ndarray = NO_EXPANSION
) -> np.ndarray:
    """W (Eq. 10) with each multipole's own noise, as [ℓ, field, channel], for the `table` of one group.

    Given `Expansion.rows()`, the fields are y and each Y in place of the components.
    """
    multipoles = noise.log_scale.size
    weights, _ = cell_weights(mixing, table, noise.noise, expansion, np.zeros(multipoles, np.int64))
    return weights.T.reshape(multipoles, -1, mixing.channels)


def _observed_or_not(region: Region) -> np.ndarray:
    return (region.mask.whole_map(region.survey)[None] > 0) * 1.0


class InMultipoles(ABC):
    """A `Cleaning` whose data are the B and any E modes of w × the maps, over √⟨w²⟩.

    Of each multipole's modes, a fraction f = ⟨w²⟩²/⟨w⁴⟩ are taken to be independent.
    """

    def __init__(self, observation: Observation, options: Options, weigh: Weigh) -> None:
        self.observation, self.options = observation, options
        self.region, self.channels, self.mixing = observation.region, observation.channels, observation.mixing
        self.fit_ell = observation.fit_ell  # the multipoles of step I
        self.ell = observation.signal.ell  # those of steps II and III
        self.pattern_ell = np.array([peak_of(self.ell)])  # gives the noise's pattern on the sky
        self.parities, self.beam_errors = observation.parities, observation.beam_errors

        self.require_memory()
        mask = observation.sky.mask
        noise_at_start = self.pixel_noise(self.mixing.at_start, mask)
        self.window = self.fit_window = weigh(noise_at_start, mask)
        if self.region.given.masks.fit_mask:
            self.fit_window = weigh(noise_at_start, self.region.fit_mask)

        self.counts = self.fit_window.modes_fraction * self.channels.modes(self.fit_ell)  # of the fit's B modes, by ℓ
        self.fitted_fraction = mask.modes_fraction

    @property
    def by_tier(self) -> "list[InMultipoles]":
        """The cleaning of each tier of the sky. This is one tier."""
        return [self]

    def parts(self, window: Window) -> dict[int, Window]:
        """A window within each tier."""
        return {0: window}

    def has_hits(self, window: Window) -> np.ndarray:
        """Whether each channel sees the sky under a window. In a tier, some do not."""
        variance = np.broadcast_to(self.region.channel_variance(window), self.channels.size)
        return SEEN_HITS * variance < variance.min()

    @property
    def samples(self) -> float:
        seeing = np.sum(self.has_hits(self.fit_window)[:, None] & ~self.channels.is_blind(self.fit_ell), axis=0)
        return float(self.parities * self.counts @ np.maximum(seeing - self.mixing.components, 0))

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        return fit_spectral(self.expected_objective(), self.options, near)

    def notes(self, shift_by: ShiftBy) -> list[str]:
        return []

    def log_noise(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """ln N_ℓ under a window, as [channel, ℓ]. A channel's N_ℓ is its curve times ⟨w²/hits⟩/⟨w²⟩."""
        return self.channels.log_noise(ell) + np.log(np.reshape(self.region.channel_variance(window), (-1, 1)))

    def for_kernels(self, log_noise: np.ndarray) -> MultipoleNoise:
        """ln N as [channel, multipole or needlet band], scaled so that nothing overflows."""
        return multipole_noise(log_noise, self.channels.bandpasses.distinct, self.mixing.components)

    def noise(self, window: Window, ell: np.ndarray) -> MultipoleNoise:
        """The channels' N_ℓ under a window, as the kernels take it."""
        return self.for_kernels(self.log_noise(window, ell))

    def noise_spectrum(self, table: np.ndarray, window: Window, ell: np.ndarray) -> np.ndarray:
        """[(Aᵗ N_ℓ⁻¹ A)⁻¹]₀₀ (Eq. 32) for the `table` of one group. It is inf where it overflows."""
        noise = self.noise(window, ell)
        scaled = noise.noise.cmb_variance(self.mixing, table, np.arange(ell.size), np.zeros(ell.size, np.int64))
        with np.errstate(over="ignore"):
            return scaled * np.exp(-noise.log_scale)

    def pixel_noise(self, table: np.ndarray, window: Window) -> PixelNoise:
        """The noise of a map that is cleaned multipole by multipole, with the A of this `table`, under a window."""
        noise = PixelNoise.even(partial(self.noise_spectrum, table, window), self.ell)
        if not noise.level > 0:
            raise self.mixing.singular_error(table, np.ones(self.mixing.channels))
        if not self.channels.hits:
            return noise
        survey = self.region.survey
        cmb_weights = multipole_weights(self.mixing, table, self.noise(window, self.pattern_ell))[0, 0]
        pattern = noise_of_weights(cmb_weights[:, None], self.channels, self.pattern_ell, survey, group=0)
        return noise.with_pattern(pattern, window, survey)

    def stray_cmb(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of the CMB that errors of the beams leave in the fit, at its multipoles.

        Returns:
            Its amplitude as [channel, ℓ], and the CMB's spectra before any delensing, as [B and any E, ℓ].
        """
        ell = self.fit_ell
        spectra = cmb_in_maps(self.observation.cosmology, int(ell[0]), int(ell[-1]))
        return self.beam_errors.gains(ell) - 1, spectra[: self.parities, ell]

    def as_maps(self, weights: ChannelWeights) -> np.ndarray:
        """What the weights make of the observed pixels, in the cosmology's multipoles, as [field, Q or U, pixel]."""
        observed, lmax = self.region.window(_observed_or_not), int(self.ell[-1])
        channels = channel_alm(self.observation.maps, observed, lmax, iterations=0, with_e=True)
        alm = weights.applied(self.beam_errors.on_alm(channels), self.options.sht_iterations)
        alm *= np.sqrt(observed.w2) * (transforms.multipoles(lmax) >= self.ell[0])
        return np.array([transforms.stokes_maps(field, self.region.nside) for field in alm.swapaxes(0, 1)])

    @abstractmethod
    def require_memory(self) -> None:
        """Refuse work that would not fit, before any map is made."""

    @abstractmethod
    def expected_objective(self) -> Objective:
        """χ² of the noiseless sky."""

    @abstractmethod
    def cleaned(self, fit: SpectralFit) -> CleanedInMultipoles:
        """As `Cleaning.cleaned`."""

    @abstractmethod
    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        """As `Cleaning.residual_map`."""

    @abstractmethod
    def objective(self, alm: np.ndarray) -> Objective:
        """χ² of data, as [B or E, channel, alm] under the fit's window and up to its last multipole."""

    @abstractmethod
    def cmb_weights(self, alm: np.ndarray, point: Point) -> ChannelWeights:
        """The weights with which a real analysis of such data would recover the CMB, given their best fit."""

    @abstractmethod
    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        """Vᵗ in the real modes of every multipole, as [parameter, mode]."""
