"""What the ways to clean have in common once the channels are transformed, and weighed by their own N_ℓ."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastcast_kernels import cells as cell_kernels

from ...cut_sky.modes import Modes
from ...descriptions.options import Options
from ...fit.expansion import NO_EXPANSION
from ...fit.multipole_cells import MultipoleNoise, multipole_noise
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit
from ...observation.emission import Emission
from ...observation.mixing import Mixing
from ...observation.noise import PixelNoise
from ...observation.records import Observation
from ...observation.region import Region
from ...observation.signal import TENSOR_PEAK
from ...observation.window import Window
from ...sphere import transforms
from ..field_modes import channel_alm
from ..fields import Fields, field_count
from .protocols import ShiftBy, Weigh


class ChannelWeights(Protocol):
    """Weights of the channels that vary with ℓ, and make one or more fields."""

    def applied(self, alm: np.ndarray, iterations: int) -> np.ndarray:
        """The fields' coefficients as [B or E, field, alm], from the channels' as [B or E, channel, alm]."""
        ...

    def in_pixels(self, emission: Emission, ell: int) -> Fields:
        """What the weights of one multipole make of each observed pixel."""
        ...


def multipole_weights(
    mixing: Mixing, table: np.ndarray, noise: MultipoleNoise, expansion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each field's weights as [ℓ, field, channel], and [(Aᵗ N_ℓ⁻¹ A)⁻¹]₀₀ (eq:clNoiseWhite), which may overflow."""
    index = np.arange(noise.log_scale.size)
    zeros = np.zeros_like(index)
    unit_data = np.eye(mixing.channels).reshape(-1, 1)
    weights = np.empty((field_count(mixing, expansion) * mixing.channels, index.size))
    variance = np.empty((1, index.size))
    shared = noise.noise.arguments(mixing, table)
    cell_kernels.clean(*shared, index, zeros, unit_data, zeros, expansion, weights, variance)
    with np.errstate(over="ignore"):
        return weights.T.reshape(index.size, -1, mixing.channels), variance[0] * np.exp(-noise.log_scale)


def _footprint(region: Region) -> np.ndarray:
    return (region.mask.whole_map(region.survey)[None] > 0) * 1.0


class InMultipoles(ABC):
    """The data are the B and any E modes of w × the maps, over √⟨w²⟩. Of each multipole's, f = ⟨w²⟩²/⟨w⁴⟩ count."""

    def __init__(self, observation: Observation, options: Options, weigh: Weigh) -> None:
        self.observation, self.options = observation, options
        self.region, self.channels, self.mixing = observation.region, observation.channels, observation.mixing
        self.fit_ell, self.ell = observation.fit_ell, observation.signal.ell
        self.parities = observation.parities
        mask = observation.sky.mask
        noise = self.pixel_noise(self.mixing.at_start, mask)
        self.window = weigh(noise, mask)
        self.fit_window = weigh(noise, self.region.fit_mask) if self.region.given.masks.fit_mask else self.window
        self.counts = self.fit_window.modes_fraction * (2 * self.fit_ell + 1)
        self.samples = float(self.parities * self.counts.sum() * (self.mixing.channels - self.mixing.components))
        self.fitted_fraction = mask.modes_fraction

    def notes(self, shift_by: ShiftBy) -> list[str]:
        return []

    def log_noise(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """ln N_ℓ as [channel, ℓ]. A channel's N_ℓ is its curve times ⟨w²/h⟩/⟨w²⟩."""
        return self.channels.log_noise(ell) + np.log(np.reshape(self.region.channel_variance(window), (-1, 1)))

    def noise(self, window: Window, ell: np.ndarray) -> MultipoleNoise:
        """The same as the kernels take it."""
        return multipole_noise(self.log_noise(window, ell), self.channels.bandpasses.distinct, self.mixing.components)

    def pixel_noise(self, table: np.ndarray, window: Window) -> PixelNoise:
        """The noise of the map that this A and this window's weights would clean."""

        def spectrum(ell: np.ndarray) -> np.ndarray:
            return multipole_weights(self.mixing, table, self.noise(window, ell), NO_EXPANSION)[1]

        level = min(spectrum(self.ell).min(), 1e100)
        if not level > 0:
            raise self.mixing.singular_error(table, np.ones(self.mixing.channels))

        def shape(ell: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return spectrum(ell) / level

        if not self.channels.hits:
            return PixelNoise(level, shape)
        survey = self.region.survey
        peak = np.clip([TENSOR_PEAK], self.ell[0], self.ell[-1])
        noise = self.noise(window, peak)
        weights, root = multipole_weights(self.mixing, table, noise, NO_EXPANSION)[0][0, 0], noise.noise.root_hits[:, 0]
        shares = np.divide(weights, root, out=np.zeros_like(root), where=root > 0) ** 2  # of the cleaned variance
        shares /= self.region.channel_variance(window)
        pattern = np.bincount(survey.hit_row, shares) @ (1 / survey.hits[:, survey.pixels])
        return PixelNoise(level * pattern / window.mean(pattern, survey), shape, survey)

    def as_maps(self, weights: ChannelWeights) -> np.ndarray:
        """What the weights make of the observed pixels, in the cosmology's multipoles, as [field, Q or U, pixel]."""
        footprint, lmax = self.region.window(_footprint), int(self.ell[-1])
        channels = channel_alm(self.observation.maps, footprint, lmax, iterations=0, with_e=True)
        alm = weights.applied(channels, self.options.sht_iterations)
        alm *= np.sqrt(footprint.w2) * (transforms.multipoles(lmax) >= self.ell[0])
        return np.array([transforms.stokes_maps(own, self.region.nside) for own in alm.swapaxes(0, 1)])

    @abstractmethod
    def analyse(self, alm: np.ndarray, minimise: Callable[[Objective], Point]) -> tuple[np.ndarray, ChannelWeights]:
        """Treat noisy data as an analysis would. Returns the spectral parameters, and the CMB's weights.

        `alm` is [B or E, channel, alm] under the fit's window, up to its last multipole.
        """

    @abstractmethod
    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        """The columns of Y L, for L Lᵗ = Σ, as [parameter, real mode]."""
