"""Fit and clean in needlet bands, so that parameters in patches can have beams and 1/f noise."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...descriptions.auto import WIDE_ENOUGH
from ...fit.cells import Noise
from ...fit.expansion import NO_EXPANSION, Expansion
from ...fit.multipole_cells import band_cells
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit
from ...observation.layout import Layout, layout_of
from ...support.display import times
from ..fields import group_weights
from ..needlets.bands import BandWeights
from ..needlets.cleaned import InBands
from .multipoles import ChannelWeights
from .protocols import ShiftBy

# A patch's width over the lowest band's scale, and its forecast error over the simulated one: see docs/domains.md.
_WIDTHS, _OVERSTATED = (0.7, 1.4, 2.8), (1.79, 1.41, 1.18)
_NEGLIGIBLE = 1e-4  # chosen: the signal-to-noise ratio of data that are left out. They move β by fewer σ than that.


def _few_combinations(alm: np.ndarray, root_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of the channels that matter beside the noise, which for a noiseless sky are few.

    Args:
        alm: The data, as [B or E, channel, alm].
        root_weight: Each channel's greatest N^(-1/2), in any band.

    Returns:
        The combinations' coefficients, likewise, and what each adds to the channels, as [channel, combination].
    """
    root_weight = np.maximum(root_weight, 1e-100 * root_weight.max())
    real_modes = np.sqrt(2) * np.ascontiguousarray(alm.swapaxes(0, 1)).view(float).reshape(root_weight.size, -1)
    _, ratios, axes = np.linalg.svd(np.linalg.qr(real_modes.T, mode="r") * root_weight, full_matrices=False)
    kept = axes[: max(np.count_nonzero(ratios > _NEGLIGIBLE), 1)]
    return (kept * root_weight) @ alm, kept.T / root_weight[:, None]


class FromNeedlets(InBands):
    """The fit minimises χ² = f Σ_b Σ_p Ω d_bᵗ P_b(β_p) d_b, where P_b is Eq. 8 with the band's mean noise N_b.

    That χ² weighs all pixels alike, though a window and hits make their noise differ. The difference enters J, the
    variance of χ²'s gradient, and so the scatter of the parameters.
    """

    def groups(self) -> Layout:
        return layout_of(self.observation.maps, self.mixing)

    @cached_property
    def _excess(self) -> np.ndarray:
        """At each pixel, the noise's variance over the N_b/f that χ² supposes, averaged over the channels."""
        variances = self.variances(self.fit_window)
        channels = np.bincount(self.region.survey.hit_row, self.has_hits(self.fit_window))  # that share each hit map
        return self.fit_window.modes_fraction * channels @ variances / channels.sum()

    @cached_property
    def _group_excess(self) -> np.ndarray:
        """The mean of the excess in each group, weighted by itself."""
        by_group = self.needlets.by_group
        return by_group(self._excess**2) / np.maximum(by_group(self._excess), 1e-300)

    def objective(self, alm: np.ndarray, added: np.ndarray | None = None) -> Objective:
        """χ² for data as [B or E, channel, alm]. A cell is one group in one band.

        Any `added` moments, as [band, group, channel, channel], are the mean Σ_p Ω d_b d_bᵗ of one more field.
        """
        needlets, excess = self.needlets, self._excess
        bands = needlets.bands(int(self.fit_ell[-1]), int(self.fit_ell[0]))
        used = [band.index for band in bands]
        noise = self.for_kernels(self.band_noise(self.fit_window)[:, used])
        modes = self.parities * self.band_modes(self.fit_ell).sum(axis=1)[used, None]

        # J has a term of sky × noise, which goes as the excess, and one of noise × noise, which goes as its square.
        samples = modes * needlets.by_group(excess**2)
        f = np.full(excess.size, self.fit_window.modes_fraction)
        is_even = np.allclose(excess, 1)
        moments, moments_for_j = [], []
        root_weights = noise.noise.root_hits * np.exp(noise.log_scale / 2)  # [channel, band]
        combined, amplitudes = _few_combinations(alm[: self.parities], root_weights.max(axis=1))
        for band in bands:
            maps = band.maps(combined)
            more = 0.0 if added is None else self.fit_window.modes_fraction * added[band.index]
            moments.append(amplitudes @ band.grid.moments(maps, f) @ amplitudes.T + more)
            if not is_even:
                moments_for_j.append(
                    amplitudes @ band.grid.moments(maps, f * excess) @ amplitudes.T
                    + more * self._group_excess[:, None, None]
                )
        cells = band_cells(moments, samples, noise)
        if not is_even:
            cells = replace(cells, for_variance=band_cells(moments_for_j, samples, noise))
        return Objective(cells, needlets.layout, self.mixing)

    def expected_objective(self) -> Objective:
        of_cmb = None
        if self.beam_errors:
            stray, spectra = self.stray_cmb()
            of_cmb = self.isotropic_moments(stray, spectra.sum(axis=0), self.fit_ell)
        return self.objective(self.filtered_alm(int(self.fit_ell[-1])), of_cmb)

    def _expansions(self, expansion: Expansion) -> list[np.ndarray]:
        """`Expansion.rows()` for each band.

        A cell's noise is correlated with δβ in proportion to the share of its band that was fitted, and to its excess.
        """
        fitted = self.band_modes(self.fit_ell).sum(axis=1) / self.band_modes(self.whole_range).sum(axis=1)
        return [replace(expansion, inverse=share * self._group_excess * expansion.inverse).rows() for share in fitted]

    def weights(self, values: np.ndarray, expansion: Expansion | None) -> BandWeights:
        table = self.mixing.table(values[self.needlets.layout.index])
        root_weights = self.for_kernels(self.band_noise(self.window)).noise.root_hits.T  # N_b^(-1/2) as [band, channel]
        expansions = self._expansions(expansion) if expansion else [NO_EXPANSION] * len(root_weights)
        weights = []
        for root_weight, rows in zip(root_weights, expansions, strict=True):
            noise = Noise(root_weight.copy(), np.zeros(root_weight.size, np.int64))
            weights.append(group_weights(self.mixing, table, noise, rows)[0])
        return BandWeights(self.needlets, weights, self.channels.size)

    def noise_beyond(self, fit: SpectralFit, ell: np.ndarray) -> np.ndarray:
        """The noise of the harmonic domain, with A averaged over the sky."""
        mean_table = fit.table @ self.mean_noise_shares(self.window)[:, None]
        return self.noise_spectrum(mean_table, self.window, ell)

    def cmb_weights(self, alm: np.ndarray, point: Point) -> ChannelWeights:
        return self.weights(point.values, None).first_field()

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """A band's noise is correlated between pixels, which the errors of narrow patches do not allow for."""
        layout, ell = self.needlets.layout, self.fit_ell
        lowest_band = next(modes for modes in self.band_modes(ell) if modes.any())
        scale = 180 / np.average(ell, weights=lowest_band)  # degrees
        group_areas = 4 * np.pi * self.needlets.by_group(np.ones(self.region.survey.pixels.size))
        notes = []
        for free, patch in zip(layout.free_parameters, layout.index, strict=False):
            patch_areas = np.bincount(patch - patch.min(), group_areas)
            width = np.degrees(np.median(patch_areas) ** 0.5)
            relative = width / scale * self.parities / 2  # the noise of B modes alone is correlated twice as far
            if relative < WIDE_ENOUGH and not free.is_global:
                factor = np.interp(np.log(relative), np.log(_WIDTHS), _OVERSTATED)
                notes.append(
                    f"The patches of {free.label} are about {width:.2g}° wide, and the lowest band's scale is "
                    f"{scale:.2g}°. Their errors are then overstated, {'over' if relative < _WIDTHS[0] else 'about'} "
                    f"{times(factor)}. Use wider patches, or check with `fastcast validate`."
                )
        return notes
