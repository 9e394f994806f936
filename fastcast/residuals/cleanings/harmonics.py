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
from ...observation.mapped_sky import MappedSky
from ...observation.survey import Survey
from ...observation.window import Window
from ...sphere import transforms
from ...support.cache import cached
from ...support.display import times
from ..field_modes import channel_alm
from ..fields import Fields, weighted_fields
from ..reduced_sky import CleanedGlobally, ReducedSky, reduced
from ..spectra import whitening
from .multipoles import ChannelWeights, InMultipoles, multipole_weights
from .protocols import ShiftBy

_SAMPLED_PIXELS = 20_000  # enough for a warning
_WRONG_ERRORS = 1.25  # a factor on the spectral parameters' errors that deserves one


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


@cached
def _scatter_over_error(sky: MappedSky, window: Window) -> float:
    """The spectral parameters' true scatter, over the errors that a fit of multipoles gives them.

    That fit supposes that the weighted noise, of variance w²/h, is as large in every pixel that counts. The true
    variance of ∂χ² is greater by f ⟨w² s² × w²/h⟩/(⟨w² s²⟩ ⟨w²/h⟩), where s is the foregrounds, in a typical channel.
    This leaves out what a range of multipoles spills over the mask's edge, which lowers the scatter further.
    """
    survey = sky.region.survey
    stride = 1 + 2 * (survey.pixels.size // (2 * _SAMPLED_PIXELS))  # odd, so as not to follow the rings
    pixels = survey.pixels[::stride].copy()
    squares = window.whole_map(survey)[pixels] ** 2
    noise = squares
    if survey.hits.size:
        hits = survey.hits[:, pixels].mean(axis=0)
        noise = np.divide(squares, hits, out=np.zeros_like(hits), where=hits > 0)
    noise = noise / (noise.mean() * survey.coverage.pixel_area * survey.pixels.size / (4 * np.pi))
    stokes, columns = sky.emission.block(pixels)
    power = squares * (stokes[::2, columns] ** 2 + stokes[1::2, columns] ** 2)  # [channel, pixel]
    power = power[power.any(axis=1)]
    if not power.size:
        return 1.0
    return float(np.sqrt(window.modes_fraction * np.median(power @ noise / power.sum(axis=1))))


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

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """A warning if uneven weights make the errors of the spectral parameters wrong."""
        if not self.mixing.free_parameters or (self.fit_window.w2 == self.fit_window.w4 and not self.channels.hits):
            return []
        ratio = _scatter_over_error(self.observation.maps, self.fit_window)
        if 1 / _WRONG_ERRORS < ratio < _WRONG_ERRORS:
            return []
        size = f"{times(ratio)} too small" if ratio > 1 else f"{times(1 / ratio)} too large"
        return [
            f"The errors of the spectral parameters are likely to be about {size}, since a fit of multipoles supposes "
            "that the weighted noise is even. To learn whether that matters for r, run `fastcast validate`."
        ]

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
