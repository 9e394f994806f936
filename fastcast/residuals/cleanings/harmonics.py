"""Fit and clean multipole by multipole, so that beams and 1/f noise weigh the channels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...cut_sky.modes import Modes
from ...fit.cells import Engine
from ...fit.expansion import NO_EXPANSION, Expansion
from ...fit.multipole_cells import multipole_cells
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit, fit_spectral
from ...observation.emission import Emission
from ...observation.layout import global_layout
from ...observation.survey import Survey
from ...sphere import transforms
from ..field_modes import channel_alm
from ..fields import Fields, weighted_fields
from ..reduced_sky import CleanedGlobally, ReducedSky, reduced
from ..spectra import whitening
from .multipoles import ChannelWeights, InMultipoles, multipole_weights


@dataclass(frozen=True, eq=False)
class _FirstField:
    """The `ChannelWeights` of the CMB, or of y."""

    at: Callable[[np.ndarray], np.ndarray]  # from multipoles to all the weights, as [ℓ, field, channel]
    survey: Survey

    def applied(self, alm: np.ndarray, iterations: int) -> np.ndarray:
        return transforms.combined(self.at(np.arange(transforms.lmax_of(alm) + 1))[:, :1], alm)

    def in_pixels(self, emission: Emission, ell: int) -> Fields:
        weights = self.at(np.array([ell]))[0, 0]
        return weighted_fields(weights[:, None].copy(), Engine(self.survey, global_layout(()), np.empty(0)), emission)


class FromHarmonics(InMultipoles):
    """χ² = f Σ dᵗ P_ℓ d over the real modes. y and each Y are W_ℓ and its derivatives applied to them."""

    @cached_property
    def sky(self) -> ReducedSky:
        """The sky as the spectra of its basis."""
        return reduced(self.observation, int(max(self.ell[-1], self.fit_ell[-1])), self.options.sht_iterations)

    def _objective(self, power: np.ndarray, seds: np.ndarray) -> Objective:
        cells = multipole_cells(power, seds, self.counts, self.noise(self.fit_window, self.fit_ell))
        return Objective(cells, global_layout(self.mixing.free_parameters), self.mixing)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        objective = self._objective(self.sky.power(self.fit_window, self.fit_ell, self.parities), self.sky.seds)
        return fit_spectral(objective, self.options, near)

    def _weights(self, table: np.ndarray, expansion: Expansion | None, ell: np.ndarray) -> np.ndarray:
        """Those of y and each Y or, with no `expansion`, of the components, as [ℓ, field, channel].

        Beyond the cosmology's range they stay as they are at its ends.
        """
        noise = self.noise(self.window, np.clip(ell, self.ell[0], self.ell[-1]))
        weights_for = partial(multipole_weights, self.mixing, table, noise)
        if expansion is None:
            return weights_for(NO_EXPANSION)[0]
        weights = weights_for(expansion.rows())[0]
        if (unfitted := (ell < self.fit_ell[0]) | (ell > self.fit_ell[-1])).any():
            weights[unfitted] = weights_for(expansion.of_other_noise().rows())[0][unfitted]
        return weights

    def _first_field(self, table: np.ndarray, expansion: Expansion | None) -> ChannelWeights:
        return _FirstField(partial(self._weights, table, expansion), self.region.survey)

    def cleaned(self, fit: SpectralFit) -> CleanedGlobally:
        noise = self.pixel_noise(fit.table, self.window)
        weights = (partial(self._weights, fit.table, expansion) for expansion in (fit.expansion, None))
        return CleanedGlobally(self.sky, self.observation.sky.mask, fit, noise, *weights)

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        table = self.mixing.table(values[global_layout(self.mixing.free_parameters).index])
        return self.as_maps(self._first_field(table, expansion))[0]

    def analyse(self, alm: np.ndarray, minimise: Callable[[Objective], Point]) -> tuple[np.ndarray, ChannelWeights]:
        power = np.array([transforms.cross_spectra(part, int(self.fit_ell[-1])) for part in alm[: self.parities]])
        point = minimise(self._objective(power[:, self.fit_ell], np.eye(self.channels.size)))
        return point.values, self._first_field(point.table, None)

    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
        (alm,) = channel_alm(self.observation.maps, modes.window, lmax, self.options.sht_iterations)
        weights = whitening(fit)[len(fit.shifts) :] @ self._weights(fit.table, fit.expansion, np.arange(lmax + 1))
        v = (
            [transforms.real_modes(each, lmin, lmax) for each in transforms.combined(weights, alm)]
            if weights.size
            else []
        )
        return np.reshape(v, (len(v), (lmax + 1) ** 2 - lmin**2))
