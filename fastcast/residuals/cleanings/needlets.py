"""Fit and clean in needlet bands, so that parameters in patches can have beams and 1/f noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...fit.cells import Noise
from ...fit.expansion import NO_EXPANSION, Expansion
from ...fit.multipole_cells import MultipoleNoise, band_cells, multipole_noise
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit, fit_spectral
from ...observation.layout import Layout, layout_of
from ...support.display import times
from ..fields import group_weights
from ..needlets.bands import BandWeights
from ..needlets.cleaned import InBands
from .multipoles import ChannelWeights, multipole_weights
from .protocols import ShiftBy

# A patch's width over the lowest band's scale, and its forecast error over the simulated one: see docs/domains.md.
_WIDTHS, _OVERSTATED = (0.7, 1.4, 2.8), (1.79, 1.41, 1.18)
_WIDE_ENOUGH = 2.5


class FromNeedlets(InBands):
    """χ² = f Σ_b Σ_p Ω_pix d_bᵗ P_b(β_p) d_b, where P_b has each channel's mean noise in the band."""

    def groups(self) -> Layout:
        return layout_of(self.observation.maps, self.mixing)

    def _band_noise(self, log_noise: np.ndarray) -> MultipoleNoise:
        return multipole_noise(log_noise, self.channels.bandpasses.distinct, self.mixing.components)

    @cached_property
    def _excess(self) -> np.ndarray:
        """At each pixel, the variance of the noise over that which χ² supposes. The hit maps are averaged."""
        variances = self.variances(self.fit_window)
        channels = np.bincount(self.region.survey.hit_row)
        return self.fit_window.modes_fraction * channels @ variances / channels.sum()

    def objective(self, alm: np.ndarray) -> Objective:
        """For data as [B or E, channel, alm]. J weighs each pixel by the variance that its noise really has."""
        needlets, excess = self.needlets, self._excess
        bands = needlets.bands(int(self.fit_ell[-1]), int(self.fit_ell[0]))
        used = [band.index for band in bands]
        noise = self._band_noise(self.band_noise(self.fit_window)[:, used])
        modes = self.parities * self.band_modes(self.fit_ell).sum(axis=1)[used, None]
        scale = np.full(excess.size, self.fit_window.modes_fraction)
        weights = [scale] if np.allclose(excess, 1) else [scale, scale * excess]

        def moments() -> Iterator[list[np.ndarray]]:
            for band in bands:
                maps = band.maps(alm[: self.parities])
                yield [band.grid.moments(maps, each) for each in weights]

        samples = modes * needlets.by_group(excess**2)
        cells, *for_variance = (band_cells(each, samples, noise) for each in zip(*moments(), strict=True))
        return Objective(replace(cells, for_variance=next(iter(for_variance), None)), needlets.layout, self.mixing)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        alm = self.alm(self.fit_window, int(self.fit_ell[-1]), self.options.sht_iterations)
        return fit_spectral(self.objective(alm), self.options, near)

    def weights(self, values: np.ndarray, expansion: Expansion | None) -> BandWeights:
        """A band's noise is correlated with the fit as far as its modes were fitted, and as each group's is large."""
        needlets = self.needlets
        table = self.mixing.table(values[needlets.layout.index])
        root_weights = self._band_noise(self.band_noise(self.window)).noise.root_hits.T
        fitted = self.band_modes(self.fit_ell).sum(axis=1) / self.band_modes(self.whole_range).sum(axis=1)
        excess = needlets.by_group(self._excess**2) / np.maximum(needlets.by_group(self._excess), 1e-300)
        found = []
        for root_weight, share in zip(root_weights, fitted, strict=True):
            own = expansion and replace(expansion, inverse=share * excess * expansion.inverse)
            noise = Noise(root_weight.copy(), np.zeros(root_weight.size, np.int64))
            found.append(group_weights(self.mixing, table, noise, own.rows() if own else NO_EXPANSION)[0])
        return BandWeights(needlets, found, self.channels.size)

    def noise_beyond(self, fit: SpectralFit, ell: np.ndarray) -> np.ndarray:
        """That of the harmonic domain, with the mean A."""
        shares = self.needlets.by_group(self.variances(self.window).mean(axis=0))
        return multipole_weights(self.mixing, fit.table @ shares[:, None], self.noise(self.window, ell), NO_EXPANSION)[
            1
        ]

    def analyse(self, alm: np.ndarray, minimise: Callable[[Objective], Point]) -> tuple[np.ndarray, ChannelWeights]:
        values = minimise(self.objective(alm)).values
        return values, self.weights(values, None).first_field()

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """A band's noise is correlated between pixels, which the errors of narrow patches do not allow for."""
        layout, ell = self.needlets.layout, self.fit_ell
        modes = next(each for each in self.band_modes(ell) if each.any())
        scale = 180 / np.average(ell, weights=modes)
        areas = 4 * np.pi * self.needlets.by_group(np.ones(self.region.survey.pixels.size))
        notes = []
        for free, patch in zip(layout.free_parameters, layout.index, strict=False):
            width = np.degrees(np.median(np.bincount(patch - patch.min(), areas)) ** 0.5)
            relative = width / scale * self.parities / 2  # the noise of B modes alone is correlated twice as far
            if relative < _WIDE_ENOUGH and not free.is_global:
                factor = np.interp(np.log(relative), np.log(_WIDTHS), _OVERSTATED)
                notes.append(
                    f"The patches of {free.label} are about {width:.2g}° wide, and the lowest band's scale is "
                    f"{scale:.2g}°. Their errors are then overstated, {'over' if relative < _WIDTHS[0] else 'about'} "
                    f"{times(factor)}. Use wider patches, or check with `fastcast validate`."
                )
        return notes
