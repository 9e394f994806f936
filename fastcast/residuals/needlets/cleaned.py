"""Step II for weights that differ from one needlet band to the next, and from one group of pixels to the next.

ψ_b is the filter in ℓ of needlet band b, with Σ_b ψ_b² = 1. W_b is that band's weights (Eq. 10), and w is the window.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ...cut_sky.modes import DenseModes, Modes
from ...descriptions.result import NeedletBands
from ...fit.expansion import Expansion
from ...fit.spectral import SpectralFit
from ...observation.layout import Layout
from ...observation.noise import PixelNoise, finite_noise, noise_of_weights
from ...observation.window import Window
from ...sphere import transforms
from ...support import limits
from ...support.display import counted
from .. import memory
from ..cleanings.multipoles import InMultipoles, multipole_weights
from ..fields import kept_channel_alm, projected_fields, projections
from ..patches.modes import Patches
from ..patches.residuals import patch_residuals, v_modes
from ..spectra import Residuals, Wanted, global_residuals
from .bands import BandWeights, Needlets, chosen_peaks, filters


class InBands(InMultipoles):
    """What the ways to clean in needlet bands have in common."""

    slope = 0.0  # |d ln W/d ln ℓ| from causes other than the noise, which calls for more bands
    group_key = "the patches' nside"  # what sets the number of groups, in a message
    moment_copies = 4  # arrays like Σ d dᵗ that are held for each band: it and its factor, for χ² and for J

    @abstractmethod
    def groups(self) -> Layout:
        """The sets of pixels that share their weights."""

    @abstractmethod
    def weights(self, values: np.ndarray, expansion: Expansion | None) -> BandWeights:
        """At these spectral parameters, the weights of y and each Y or, with no `expansion`, of the components."""

    @abstractmethod
    def noise_beyond(self, fit: SpectralFit, ell: np.ndarray) -> np.ndarray:
        """The cleaned noise's spectrum beyond the bands, which only delensing asks for."""

    @cached_property
    def whole_range(self) -> np.ndarray:
        """The multipoles of the fit and of the cosmology, with any between."""
        return np.arange(min(self.ell[0], self.fit_ell[0]), max(self.ell[-1], self.fit_ell[-1]) + 1)

    def _peaks(self) -> np.ndarray:
        """Those of the set-up's bands, or else peaks that suit the noise, with no band across a channel's `lmin`."""
        ell = self.whole_range
        peaks = self._chosen_peaks() if self.options.bands is None else np.array(self.options.bands)
        first_seen = ell[1:][np.diff(self.channels.is_blind(ell)[self.has_hits(self.window)]).any(axis=0)]
        peaks = np.union1d(peaks, [first_seen - 1, first_seen])
        return peaks[filters(peaks, ell[0], ell[-1]).any(axis=1)]

    def _chosen_peaks(self) -> np.ndarray:
        ell = self.whole_range
        noise = self.noise(self.window, ell)
        cmb_weights = multipole_weights(self.mixing, self.mixing.at_start, noise)[:, 0].T
        parts = (cmb_weights / np.maximum(noise.noise.root_hits, 1e-100)) ** 2  # W² N as [channel, ℓ]
        used = self.has_hits(self.window)
        return chosen_peaks(ell, self.log_noise(self.window, ell)[used], (parts / parts.sum(axis=0))[used], self.slope)

    @cached_property
    def needlets(self) -> Needlets:
        """The bands, on the survey's pixels."""
        needlets = Needlets(self._peaks(), int(self.whole_range[0]), self.region.survey, self.groups())
        sizes = replace(self._sizes, groups=needlets.layout.groups)
        resolutions = [band.grid.nside / sizes.nside for band in needlets.bands(sizes.lmax)]
        limits.require_memory(
            memory.needlet_bytes(sizes, resolutions, self.moment_copies),
            f"Cleaning {counted(len(resolutions), 'needlet band')} at Nside {sizes.nside}",
            f"Lower {self.group_key}, sky.nside or cosmology.lmax.",
        )
        return needlets

    @cached_property
    def _sizes(self) -> memory.Sizes:
        """As far as they are known before any map is read. Only the mask can tell how many groups are observed."""
        sizes = memory.sizes_of(self.region, self.mixing, int(self.whole_range[-1]), self.options.sht_iterations)
        return replace(sizes, groups=1)

    def require_memory(self) -> None:
        """The maps, and the least that bands can take. `needlets` checks again, once bands and groups are known."""
        needed = memory.fit_bytes(self._sizes) + memory.needlet_bytes(self._sizes, [1.0], self.moment_copies)
        what = f"Cleaning needlet bands at Nside {self.region.nside}"
        limits.require_memory(needed, what, "Lower sky.nside or cosmology.lmax.")

    def band_modes(self, ell: np.ndarray) -> np.ndarray:
        """T_ℓ (2ℓ + 1) ψ_b² as [band, ℓ]: how many of each multipole's B modes belong to each band."""
        return self.channels.modes(ell) * self.needlets.squared_filters(ell)

    def band_noise(self, window: Window) -> np.ndarray:
        """ln N_b as [channel, band]: the mean of N_ℓ over a band's fitted modes or, if it has none, over all."""
        ell = self.whole_range
        modes = self.band_modes(ell)
        fitted = modes * (ell >= self.fit_ell[0]) * (ell <= self.fit_ell[-1])
        modes = np.where(fitted.any(axis=1, keepdims=True), fitted, modes)
        return logsumexp(self.log_noise(window, ell)[:, None], axis=2, b=modes / modes.sum(axis=1, keepdims=True))

    def variances(self, window: Window) -> np.ndarray:
        """The variance of w × the noise, w²/hits, over its mean on the sphere, as [distinct hit map, pixel]."""
        survey = self.region.survey
        squares = window.whole_map(survey)[None, survey.pixels] ** 2
        variances = squares / survey.hits[:, survey.pixels] if survey.hits.size else squares
        return variances * (12 * survey.nside**2 / variances.sum(axis=1, keepdims=True))

    def noise_shares(self, window: Window) -> np.ndarray:
        """Each group's share of the power of w × each channel's noise, as [channel, group]."""
        by_hit_map = np.array([self.needlets.by_group(each) for each in self.variances(window)])
        return by_hit_map[self.region.survey.hit_row]

    def mean_noise_shares(self, window: Window) -> np.ndarray:
        """Each group's share, averaged over the distinct hit maps."""
        return self.needlets.by_group(self.variances(window).mean(axis=0))

    @cached_property
    def _alm(self) -> dict[tuple[Window, int, int], np.ndarray]:
        return {}

    def alm(self, window: Window, lmax: int, iterations: int) -> np.ndarray:
        """The coefficients of w × the foregrounds, over √⟨w²⟩, as [B or E, channel, alm]."""
        key = window, lmax, iterations
        if key not in self._alm:
            sky = self.observation.maps
            of_basis = kept_channel_alm(sky.basis, *key, True)  # with E
            self._alm[key] = self.beam_errors.on_alm(sky.foregrounds.basis_seds() @ of_basis)
        return self._alm[key]

    def filtered_alm(self, lmax: int) -> np.ndarray:
        """`alm` under the fit's window, times √T_ℓ. Sums of their squares are then those over the kept modes."""
        alm = self.alm(self.fit_window, lmax, self.options.sht_iterations)
        if not self.channels.transfers:
            return alm
        return alm * np.sqrt(self.channels.kept(np.arange(lmax + 1)))[transforms.multipoles(lmax)]

    def isotropic_moments(self, amplitudes: np.ndarray, spectrum: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """The mean Σ_p Ω d_b d_bᵗ of a field under the fit's window, as [band, group, channel, channel].

        The field has this `spectrum` at the multipoles `ell`, and the channels see it with `amplitudes[channel, ℓ]`.
        """
        power = self.band_modes(ell) * spectrum  # [band, ℓ]
        whole_sky = (power[:, None] * amplitudes) @ amplitudes.T
        return whole_sky[:, None] * self.needlets.window_shares(self.fit_window)[:, None, None]

    def cleaned(self, fit: SpectralFit) -> "CleanedBands":
        return CleanedBands(self, fit)

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        """Q and U of y at these spectral parameters."""
        return self.as_maps(self.weights(values, expansion).first_field())[0]

    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        """(Y L)ᵗ as [parameter, real mode], where L Lᵗ = Σ."""
        return v_modes(self.cleaned(fit), modes, self.options.sht_iterations)


@dataclass(frozen=True, eq=False)
class CleanedBands:
    """The `CleanedSky` whose modes are Σ_b ψ_b × those of W_b d_b. y and each Y are made likewise."""

    cleaning: InBands
    fit: SpectralFit

    @cached_property
    def _field_weights(self) -> BandWeights:
        """The weights of y and each Y."""
        return self.cleaning.weights(self.fit.values, self.fit.expansion)

    @cached_property
    def _component_weights(self) -> BandWeights:
        return self.cleaning.weights(self.fit.values, None)

    @cached_property
    def _cmb_weights(self) -> np.ndarray:
        """The CMB's row of W, as [band, channel, group]."""
        return np.array(self._component_weights.first_field().values)

    @property
    def bands(self) -> NeedletBands:
        cleaning = self.cleaning
        mean_weights = self._cmb_weights @ cleaning.mean_noise_shares(cleaning.window)
        return NeedletBands(cleaning.needlets.peaks.copy(), mean_weights)

    def _mean_square(self, values: np.ndarray, shares: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """Σ_groups `shares[group]` × (Σ_b ψ_b² `values[band, group]`)², at each multipole."""
        squares = self.cleaning.needlets.squared_filters(ell)
        between_bands = (values * shares) @ values.T
        return np.einsum("bl,bl->l", squares, between_bands @ squares)

    @cached_property
    def _noise_shares(self) -> np.ndarray:
        return self.cleaning.noise_shares(self.cleaning.window)

    def _noise_spectrum(self, ell: np.ndarray) -> np.ndarray:
        """Σ_channels N_ℓ ⟨(Σ_b ψ_b² W_b)²⟩, where the mean over groups follows each channel's noise."""
        cleaning = self.cleaning
        total = np.sum(finite_noise(cleaning.log_noise(cleaning.window, ell)) * self.squared_weights(ell), axis=0)
        is_beyond = (ell < cleaning.whole_range[0]) | (ell > cleaning.whole_range[-1])
        return np.where(is_beyond, cleaning.noise_beyond(self.fit, ell), total) if is_beyond.any() else total

    @cached_property
    def noise(self) -> PixelNoise:
        """What the weights make of each channel's true N_ℓ, and not of the N_b that they were chosen for.

        Its *pattern* over the sky is that at one multipole, near the tensors' peak.
        """
        cleaning, needlets = self.cleaning, self.cleaning.needlets
        spectrum = self._noise_spectrum
        if not cleaning.channels.hits and needlets.layout.groups == 1:
            return PixelNoise.even(spectrum, cleaning.ell)
        weights = np.tensordot(needlets.squared_filters(cleaning.pattern_ell)[:, 0], self._cmb_weights, 1)
        pattern = noise_of_weights(weights, cleaning.channels, cleaning.pattern_ell, needlets.survey, needlets.group)
        return PixelNoise.even(spectrum, cleaning.ell).with_pattern(pattern, cleaning.window, needlets.survey)

    def squared_weights(self, ell: np.ndarray) -> np.ndarray:
        by_channel = zip(self._cmb_weights.swapaxes(0, 1), self._noise_shares, strict=True)
        return np.array([self._mean_square(weights, shares, ell) for weights, shares in by_channel])

    def _alm(self, weights: BandWeights, window: Window, lmax: int) -> np.ndarray:
        """The B coefficients of the fields that these weights make, as [field, alm]."""
        iterations = self.cleaning.options.sht_iterations
        return weights.applied(self.cleaning.alm(window, lmax, iterations), iterations, with_e=False)[0]

    def field_alm(self, window: Window, lmax: int) -> np.ndarray:
        return self._alm(self._field_weights, window, lmax)

    def component_alm(self, window: Window, lmax: int) -> np.ndarray:
        return self._alm(self._component_weights, window, lmax)

    def _spectra(self, weights: BandWeights, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the fields that these weights make, as [ℓ, field, field]."""
        return transforms.cross_spectra(self._alm(weights, window, int(ell[-1])), int(ell[-1]))[ell]

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(self._field_weights, window, ell)

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        return np.einsum("lcc->cl", self._spectra(self._component_weights, self.cleaning.region.mask, ell))[1:]

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        """y and each Y in the *dense modes*, which replace a cut sky's lowest multipoles, as [mode, field].

        The bands give the cleaned map up to `dense.lmax`. Above it, that multipole's weights act in pixels. So the map
        is what those weights make of the pixels, plus a sky of low multipoles that corrects it.
        """
        sky, lmax, weights = self.cleaning.observation.maps, dense.lmax, self._field_weights
        fields = weights.in_pixels(sky.emission, lmax)
        from_pixels = cache(partial(projected_fields, fields, weights.count, sky.region.survey, lmax=lmax))
        from_bands = projections(weights.applied(self.cleaning.alm(sky.mask, lmax, 0), 0), sky.mask, lmax)
        return dense.of(from_pixels(dense.window)) + dense.of_sky(from_bands - from_pixels(sky.mask))

    def dense_terms(self, dense: DenseModes) -> list[tuple[np.ndarray, Patches]]:
        """The three terms of `in_dense_modes`, for patches. The two from pixels are one if they share a window.

        `dense.filter` acts on the modes of a windowed map, and `dense.pickup` on those of a whole sky. `w2` is ⟨w²⟩.
        """
        sky, lmax, weights = self.cleaning.observation.maps, dense.lmax, self._field_weights
        of_sky = np.sqrt(sky.mask.w2) * dense.pickup
        matrices = {sky.mask: -of_sky}
        matrices[dense.window] = matrices.get(dense.window, 0) + np.sqrt(dense.window.w2) * dense.filter
        terms = [(matrix, weights.patches_in_pixels(sky.emission, window, lmax)) for window, matrix in matrices.items()]
        return [*terms, (of_sky, self.patch_modes(sky.mask, lmax, 0))]

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        """⟨Re²γ⟩ and ⟨Im²γ⟩ at each ℓ, for γ = Σ_k W_0k `response[k]`. Each response multiplies the CMB's Q + iU."""
        shares = self.cleaning.needlets.window_shares(window)
        if self.cleaning.beam_errors:
            responses = response[:, None] * self.cleaning.beam_errors.gains(ell)
            return self._power_of(responses.real, shares, ell), self._power_of(responses.imag, shares, ell)
        gamma = response @ self._cmb_weights  # [band, group]
        return self._mean_square(gamma.real, shares, ell), self._mean_square(gamma.imag, shares, ell)

    def _power_of(self, amplitudes: np.ndarray, shares: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """Σ_groups `shares[group]` × (Σ_b ψ_b² Σ_k W_bk `amplitudes[k, ℓ]`)², at each multipole."""
        weights = self._cmb_weights.reshape(-1, shares.size)  # [band and channel, group]
        squares = self.cleaning.needlets.squared_filters(ell)
        seen = (squares[:, None] * amplitudes).reshape(-1, ell.size)  # [band and channel, ℓ]
        return np.einsum("il,il->l", seen, (weights * shares) @ weights.T @ seen)

    def patch_modes(self, window: Window, lmax: int, iterations: int) -> Patches:
        return self._field_weights.patches(self.cleaning.alm(window, lmax, iterations), iterations)

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        if self.fit.layout.groups == 1:
            return global_residuals(self, self.fit, modes, wanted)
        return patch_residuals(self, modes, wanted, self.cleaning.options)
