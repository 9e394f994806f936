"""Fit and clean multipole by multipole, so that beams and 1/f noise weigh the channels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fastcast_kernels import cells as cell_kernels

from ..descriptions.options import Options
from ..fit.expansion import Expansion
from ..fit.multipole_cells import MultipoleNoise, multipole_cells, multipole_noise
from ..fit.objective import Objective
from ..fit.spectral import SpectralFit, fit_spectral
from ..observation.layout import global_layout
from ..observation.mixing import Mixing
from ..observation.noise import PixelNoise
from ..observation.records import Observation
from ..observation.survey import EMPTY
from ..observation.window import Window
from ..sphere import transforms
from .field_modes import field_alm
from .fields import as_fields, field_count
from .modes import DenseModes, Modes
from .reduced_sky import ReducedSky
from .spectra import Residuals, Wanted, global_residuals

Weigh = Callable[[PixelNoise, Window], Window]  # from the cleaned map's noise and a mask to the weights within it
_PIVOT = 80  # the multipole whose weights set the pattern of the noise over the sky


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


def combined(weights: np.ndarray, alm: np.ndarray) -> np.ndarray:
    """Σ_k `weights[ℓ from 0, k]` × `alm[..., k, alm]`."""
    return np.einsum("jk,...kj->...j", weights[transforms.multipoles(len(weights) - 1)], alm)


class FromHarmonics:
    """χ² = f Σ dᵗ P_ℓ d over the real E and B modes of w × the maps, over √⟨w²⟩. Here f = ⟨w²⟩²/⟨w⁴⟩."""

    def __init__(self, sky: ReducedSky, observation: Observation, weigh: Weigh) -> None:
        assert observation.fit_ell is not None
        self.sky, self.mask, self.notes = sky, sky.mask, sky.notes
        self.region, self.channels, self.mixing = observation.region, observation.channels, observation.mixing
        self.fit_ell, self.ell = observation.fit_ell, observation.signal.ell
        noise = self.pixel_noise(self.mixing.at_start, self.mask)
        self.window = weigh(noise, self.mask)
        self.fit_window = weigh(noise, self.region.fit_mask) if self.region.given.masks.fit_mask else self.window
        self.counts = self.fit_window.modes_fraction * (2 * self.fit_ell + 1)
        samples = 2 * self.counts.sum() * (self.mixing.channels - self.mixing.components)
        self.coverage = replace(sky.coverage, samples=float(samples))

    def noise(self, window: Window, ell: np.ndarray) -> MultipoleNoise:
        """A channel's N_ℓ is its curve times ⟨w²/h⟩/⟨w²⟩."""
        variance = np.reshape(self.region.channel_variance(window), (-1, 1))
        log_noise = self.channels.log_noise(ell) + np.log(variance)
        return multipole_noise(log_noise, self.channels.bands.distinct, self.mixing.components)

    def pixel_noise(self, table: np.ndarray, window: Window) -> PixelNoise:
        """The noise of the map that this A and this window's weights would clean."""

        def spectrum(ell: np.ndarray) -> np.ndarray:
            return multipole_weights(self.mixing, table, self.noise(window, ell), EMPTY)[1]

        level = min(spectrum(self.ell).min(), 1e100)
        if not level > 0:
            raise self.mixing.singular_error(table, np.ones(self.mixing.channels))

        def shape(ell: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return spectrum(ell) / level

        if not self.channels.hits:
            return PixelNoise(level, shape)
        survey = self.region.survey
        pivot = np.clip([_PIVOT], self.ell[0], self.ell[-1])
        noise = self.noise(window, pivot)
        weights, root = multipole_weights(self.mixing, table, noise, EMPTY)[0][0, 0], noise.noise.root_hits[:, 0]
        shares = np.divide(weights, root, out=np.zeros_like(root), where=root > 0) ** 2  # of the cleaned variance
        shares /= self.region.channel_variance(window)
        pattern = np.bincount(survey.hit_row, shares) @ (1 / survey.hits[:, survey.pixels])
        return PixelNoise(level * pattern / window.mean(pattern, survey), shape, survey)

    def weights(self, table: np.ndarray, expansion: Expansion | None, ell: np.ndarray) -> np.ndarray:
        """Those of y and each Y or, with no `expansion`, of the components, as [ℓ, field, channel].

        Beyond the cosmology's range they stay as they are at its ends.
        """
        noise = self.noise(self.window, np.clip(ell, self.ell[0], self.ell[-1]))
        weights_for = partial(multipole_weights, self.mixing, table, noise)
        if expansion is None:
            return weights_for(EMPTY)[0]
        weights = weights_for(expansion.rows())[0]
        if (unfitted := (ell < self.fit_ell[0]) | (ell > self.fit_ell[-1])).any():
            weights[unfitted] = weights_for(expansion.of_other_noise().rows())[0][unfitted]
        return weights

    def residual_map(self, table: np.ndarray, expansion: Expansion) -> np.ndarray:
        """Q and U of the mean residual in the observed pixels, in the cosmology's multipoles alone."""
        survey, lmax = self.region.survey, int(self.ell[-1])
        footprint = self.region.window("footprint", lambda: (self.mask.whole_map(survey)[None] > 0) * 1.0)
        fields = as_fields(self.region.emission, survey)
        alm = field_alm(fields, self.channels.size, survey, footprint, lmax, iterations=0, with_e=True)
        weights = self.weights(table, expansion, self.ell)[:, 0]
        cleaned = combined(np.pad(weights, ((self.ell[0], 0), (0, 0))), alm) * np.sqrt(footprint.w2)
        u, minus_q = transforms.synthesise(cleaned, survey.nside, lmax, spin=2)
        return np.array([-minus_q, u])

    def fit(self, options: Options, near: np.ndarray | None) -> SpectralFit:
        return fit_spectral(self.objective(), options, near=near)

    def objective(self) -> Objective:
        power = self.sky.power(self.fit_window, self.fit_ell)
        cells = multipole_cells(power, self.sky.seds, self.counts, self.noise(self.fit_window, self.fit_ell))
        return Objective(cells, global_layout(self.mixing.kinds), self.mixing)

    def cleaned(self, fit: SpectralFit) -> "CleanedHarmonics":
        return CleanedHarmonics(self, fit)


class CleanedHarmonics:
    """y and each Y are W_ℓ and its derivatives applied to the maps' coefficients."""

    def __init__(self, cleaning: FromHarmonics, fit: SpectralFit) -> None:
        self.cleaning, self.fit, self.sky = cleaning, fit, cleaning.sky
        self.noise = cleaning.pixel_noise(fit.table, cleaning.window)

    def weights(self, ell: np.ndarray, components: bool = False) -> np.ndarray:
        """[ℓ, field, channel]."""
        return self.cleaning.weights(self.fit.table, None if components else self.fit.expansion, ell)

    def _spectra(self, weights: np.ndarray, window: Window, ell: np.ndarray) -> np.ndarray:
        on_basis = weights @ self.sky.seds
        return on_basis @ self.sky.spectra(window, ell) @ on_basis.swapaxes(1, 2)

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(self.weights(ell), window, ell)

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        return self.sky.in_dense_modes(dense, self.weights(np.arange(dense.lmax + 1)) @ self.sky.seds)

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        return np.einsum("lcc->cl", self._spectra(self.weights(ell, components=True)[:, 1:], self.sky.mask, ell))

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        gamma = self.weights(ell, components=True)[:, 0] @ response
        return gamma.real**2, gamma.imag**2

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        return global_residuals(self, self.fit, modes, wanted)
