"""Step II for weights that differ from band to band, and from group to group."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ...cut_sky.modes import DenseModes, Modes
from ...descriptions.result import NeedletBands
from ...fit.expansion import NO_EXPANSION, Expansion
from ...fit.spectral import SpectralFit
from ...observation.layout import Layout
from ...observation.noise import PixelNoise
from ...observation.signal import TENSOR_PEAK
from ...observation.window import Window
from ...sphere import transforms
from ...support import limits
from ...support.cache import cached
from ..cleanings.multipoles import InMultipoles, multipole_weights
from ..field_modes import channel_alm, projected_fields, projections
from ..patches.modes import Patches
from ..patches.residuals import patch_residuals, v_modes
from ..spectra import Residuals, Wanted, global_residuals
from .bands import BandWeights, Needlets
from .filters import chosen_peaks, filters

_MOST_LOG_NOISE = 500.0
_kept_alm = cached(channel_alm, 2**27)


class InBands(InMultipoles):
    """What the ways to clean in needlet bands have in common."""

    slope = 0.0  # the power of ℓ that the weights follow, beside the noise

    @abstractmethod
    def groups(self) -> Layout:
        """The sets of pixels that share their weights."""

    @abstractmethod
    def weights(self, values: np.ndarray, expansion: Expansion | None) -> BandWeights:
        """Those of y and each Y or, with no `expansion`, of the components."""

    @abstractmethod
    def noise_beyond(self, fit: SpectralFit, ell: np.ndarray) -> np.ndarray:
        """The cleaned noise beyond the bands, which only delensing asks for."""

    @cached_property
    def whole_range(self) -> np.ndarray:
        """The multipoles of the fit and of the cosmology, with any between."""
        return np.arange(min(self.ell[0], self.fit_ell[0]), max(self.ell[-1], self.fit_ell[-1]) + 1)

    def _peaks(self) -> np.ndarray:
        ell = self.whole_range
        if self.options.bands is not None:
            peaks = np.array(self.options.bands)
            return peaks[filters(peaks, ell[0], ell[-1]).any(axis=1)]
        noise = self.noise(self.window, ell)
        weights = multipole_weights(self.mixing, self.mixing.at_start, noise, NO_EXPANSION)[0][:, 0].T
        variances = (weights / np.maximum(noise.noise.root_hits, 1e-100)) ** 2
        return chosen_peaks(ell, self.log_noise(self.window, ell), variances / variances.sum(axis=0), self.slope)

    @cached_property
    def needlets(self) -> Needlets:
        """The bands, on the survey's pixels."""
        peaks, size = self._peaks(), 12 * self.region.nside**2
        rows = 2 * self.channels.size + 10 + 4 * (self.mixing.owner.size + 1) * min(peaks.size, 3)
        needed = 8 * size * rows + 48 * self.channels.size * self.whole_range[-1] ** 2
        limits.require_memory(
            needed, f"Needlet bands at Nside {self.region.nside}", "Lower sky.nside or cosmology.lmax."
        )
        return Needlets(peaks, int(self.whole_range[0]), self.region.survey, self.groups())

    def band_modes(self, ell: np.ndarray) -> np.ndarray:
        """(2ℓ + 1) ψ_b² as [band, ℓ]."""
        return (2 * ell + 1) * filters(self.needlets.peaks, ell[0], ell[-1])[:, ell] ** 2

    def band_noise(self, window: Window) -> np.ndarray:
        """ln N_b as [channel, band]: the mean of N_ℓ over a band's fitted modes or, if it has none, over all."""
        ell = self.whole_range
        modes = self.band_modes(ell)
        fitted = modes * (ell >= self.fit_ell[0]) * (ell <= self.fit_ell[-1])
        modes = np.where(fitted.any(axis=1, keepdims=True), fitted, modes)
        return logsumexp(self.log_noise(window, ell)[:, None], axis=2, b=modes / modes.sum(axis=1, keepdims=True))

    def variances(self, window: Window) -> np.ndarray:
        """w²/h at the survey's pixels, over its mean on the sphere, for each distinct hit map."""
        survey = self.region.survey
        squares = window.whole_map(survey)[None, survey.pixels] ** 2
        variances = squares / survey.hits[:, survey.pixels] if survey.hits.size else squares
        return variances * (12 * survey.nside**2 / variances.sum(axis=1, keepdims=True))

    @cached_property
    def _alm(self) -> dict[tuple[Window, int, int], np.ndarray]:
        return {}

    def alm(self, window: Window, lmax: int, iterations: int) -> np.ndarray:
        """The foregrounds under a window, over √⟨w²⟩, as [B or E, channel, alm]."""
        if (key := (window, lmax, iterations)) not in self._alm:
            sky = self.observation.maps
            self._alm[key] = sky.foregrounds.basis_seds() @ _kept_alm(sky.basis, *key, True)
        return self._alm[key]

    def cmb_weights(self, weights: BandWeights) -> np.ndarray:
        """Those of the first field, as [band, channel, group]."""
        return np.array(weights.first_field().values)

    def mean_weights(self, weights: BandWeights) -> np.ndarray:
        """The same as [band, channel], averaged over the sky."""
        return self.cmb_weights(weights) @ self.needlets.by_group(self.variances(self.window).mean(axis=0))

    def cleaned(self, fit: SpectralFit) -> "CleanedBands":
        return CleanedBands(self, fit)

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        return self.as_maps(self.weights(values, expansion).first_field())[0]

    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        return v_modes(self.cleaned(fit), modes, self.options.sht_iterations)


@dataclass(frozen=True, eq=False)
class CleanedBands:
    """The cleaned map's modes are Σ_b ψ_b × those of W_b d_b. y and each Y follow."""

    cleaning: InBands
    fit: SpectralFit

    @cached_property
    def _fields(self) -> BandWeights:
        return self.cleaning.weights(self.fit.values, self.fit.expansion)

    @cached_property
    def _components(self) -> BandWeights:
        return self.cleaning.weights(self.fit.values, None)

    @property
    def bands(self) -> NeedletBands:
        return NeedletBands(self.cleaning.needlets.peaks.copy(), self.cleaning.mean_weights(self._components))

    def _squares(self, ell: np.ndarray) -> np.ndarray:
        """ψ_b² as [band, ℓ], by which a multipole takes the weights of each band."""
        return filters(self.cleaning.needlets.peaks, 0, int(ell.max()))[:, ell] ** 2

    def _mean_square(self, values: np.ndarray, shares: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """Σ_groups shares × (Σ_b ψ_b² `values[band, group]`)², at each multipole."""
        squares = self._squares(ell)
        return np.einsum("bl,bl->l", squares, (values * shares) @ values.T @ squares)

    @cached_property
    def noise(self) -> PixelNoise:
        """What the weights make of each channel's true N_ℓ. Its pattern on the sky is that at the tensors' peak."""
        cleaning, needlets = self.cleaning, self.cleaning.needlets
        window, survey = cleaning.window, needlets.survey
        weights, variances = cleaning.cmb_weights(self._components), cleaning.variances(window)
        shares = np.array([needlets.by_group(each) for each in variances])[survey.hit_row]

        def spectrum(ell: np.ndarray) -> np.ndarray:
            own = np.exp(np.minimum(cleaning.log_noise(window, ell), _MOST_LOG_NOISE))
            total = sum(own[k] * self._mean_square(weights[:, k], shares[k], ell) for k in range(len(own)))
            if (beyond := (ell < cleaning.whole_range[0]) | (ell > cleaning.whole_range[-1])).any():
                return np.where(beyond, cleaning.noise_beyond(self.fit, ell), total)
            return np.asarray(total)

        level = min(spectrum(cleaning.ell).min(), 1e100)
        if not survey.hits.size and needlets.layout.groups == 1:
            return PixelNoise(level, lambda ell: spectrum(ell) / level)
        peak = np.clip([TENSOR_PEAK], cleaning.ell[0], cleaning.ell[-1])
        parts = np.exp(np.minimum(cleaning.channels.log_noise(peak), _MOST_LOG_NOISE))
        parts = parts * np.tensordot(self._squares(peak)[:, 0], weights, 1) ** 2
        hits = survey.hits[:, survey.pixels] if survey.hits.size else [1.0]
        pattern = sum(parts[survey.hit_row == row].sum(axis=0)[needlets.group] / x for row, x in enumerate(hits))
        return PixelNoise(
            level * pattern / window.mean(np.asarray(pattern), survey), lambda ell: spectrum(ell) / level, survey
        )

    def _spectra(self, weights: BandWeights, window: Window, ell: np.ndarray) -> np.ndarray:
        lmax, iterations = int(ell[-1]), self.cleaning.options.sht_iterations
        alm = self.cleaning.alm(window, lmax, iterations)
        return transforms.cross_spectra(weights.applied(alm, iterations, with_e=False)[0], lmax)[ell]

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(self._fields, window, ell)

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        return np.einsum("lcc->cl", self._spectra(self._components, self.cleaning.region.mask, ell))[1:]

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        """The bands give the cleaned map up to `dense.lmax`. Above it, that multipole's weights act in pixels.

        So the map is what those weights make of the pixels, plus a sky of low multipoles that corrects it.
        """
        sky, lmax = self.cleaning.observation.maps, dense.lmax
        fields = self._fields.in_pixels(sky.emission, lmax)
        projected = cache(partial(projected_fields, fields, self._fields.count, sky.region.survey, lmax=lmax))
        from_bands = projections(self._fields.applied(self.cleaning.alm(sky.mask, lmax, 0), 0), sky.mask, lmax)
        return dense.of(projected(dense.window)) + dense.of_sky(from_bands - projected(sky.mask))

    def dense_terms(self, dense: DenseModes) -> list[tuple[np.ndarray, Patches]]:
        """The terms of `in_dense_modes`."""
        sky, lmax = self.cleaning.observation.maps, dense.lmax
        of_sky = np.sqrt(sky.mask.w2) * dense.pickup
        rows = {sky.mask: -of_sky}
        rows[dense.window] = rows.get(dense.window, 0) + np.sqrt(dense.window.w2) * dense.filter
        in_pixels = [(own, self._fields.patches_in_pixels(sky.emission, window, lmax)) for window, own in rows.items()]
        return [*in_pixels, (of_sky, self.patch_modes(sky.mask, lmax, 0))]

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        needlets = self.cleaning.needlets
        gamma = response @ self.cleaning.cmb_weights(self._components)
        shares = needlets.by_group(window.whole_map(needlets.survey)[needlets.survey.pixels] ** 2) / window.w2
        return self._mean_square(gamma.real, shares, ell), self._mean_square(gamma.imag, shares, ell)

    def patch_modes(self, window: Window, lmax: int, iterations: int) -> Patches:
        return self._fields.patches(self.cleaning.alm(window, lmax, iterations), iterations)

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        if self.fit.layout.groups == 1:
            return global_residuals(self, self.fit, modes, wanted)
        return patch_residuals(self, modes, wanted, self.cleaning.options)
