"""Fit and clean multipole by multipole, so that beams and 1/f noise weigh the channels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...cut_sky.modes import Modes
from ...fit.cells import Engine
from ...fit.expansion import Expansion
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
from ..fields import Fields, channel_alm, weighted_fields
from ..reduced_sky import CleanedGlobally, ReducedSky, reduced
from ..spectra import to_means_and_v
from .multipoles import ChannelWeights, InMultipoles, multipole_weights
from .protocols import ShiftBy

_SAMPLED_PIXELS = 20_000  # enough for a warning
_WRONG_ERRORS = 1.25  # a factor on the spectral parameters' errors that deserves one


@dataclass(frozen=True, eq=False)
class _FirstField:
    """The `ChannelWeights` of the first field alone, which is the CMB or y."""

    weights_at: Callable[[np.ndarray], np.ndarray]  # from multipoles to all the weights, as [ℓ, field, channel]
    survey: Survey

    def applied(self, alm: np.ndarray, iterations: int) -> np.ndarray:
        every_ell = np.arange(transforms.lmax_of(alm) + 1)
        return transforms.combined(self.weights_at(every_ell)[:, :1], alm)

    def in_pixels(self, emission: Emission, ell: int) -> Fields:
        weights = self.weights_at(np.array([ell]))[0, 0]
        one_group = Engine(self.survey, global_layout(()), np.empty(0))
        return weighted_fields(weights[:, None].copy(), one_group, emission)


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
    """The fit minimises χ² = f Σ dᵗ P_ℓ d over the real modes d, where P_ℓ is Eq. 8 with the noise N_ℓ.

    y and each Y are W_ℓ and its derivatives, applied to the foregrounds' modes.
    """

    @cached_property
    def sky(self) -> ReducedSky:
        """The sky as the spectra of its basis."""
        return reduced(self.observation, int(max(self.ell[-1], self.fit_ell[-1])), self.options.sht_iterations)

    def _objective(self, power: np.ndarray, seds: np.ndarray) -> Objective:
        """χ² for a basis with the spectra `power[B and any E, ℓ, basis, basis]` and with `seds[channel, basis]`."""
        cells = multipole_cells(power, seds, self.counts, self.noise(self.fit_window, self.fit_ell))
        return Objective(cells, global_layout(self.mixing.free_parameters), self.mixing)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        power = self.sky.power(self.fit_window, self.fit_ell, self.parities)
        return fit_spectral(self._objective(power, self.sky.seds), self.options, near)

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """A warning if uneven weights make the errors of the spectral parameters wrong."""
        sky = self.observation.sky
        is_even = self.fit_window.w2 == self.fit_window.w4 and not self.channels.hits
        if is_even or not self.mixing.free_parameters or not isinstance(sky, MappedSky):  # spectra have no places
            return []
        ratio = _scatter_over_error(sky, self.fit_window)
        if 1 / _WRONG_ERRORS < ratio < _WRONG_ERRORS:
            return []
        size = f"{times(ratio)} too small" if ratio > 1 else f"{times(1 / ratio)} too large"
        return [
            f"The errors of the spectral parameters are likely to be about {size}, since a fit of multipoles supposes "
            "that the weighted noise is even. To learn whether that matters for r, run `fastcast validate`."
        ]

    def _weights_for(self, table: np.ndarray, ell: np.ndarray) -> Callable[..., np.ndarray]:
        """`multipole_weights` at these multipoles. Beyond the cosmology's range they stay as they are at its ends."""
        noise = self.noise(self.window, np.clip(ell, self.ell[0], self.ell[-1]))
        return partial(multipole_weights, self.mixing, table, noise)

    def _component_weights(self, table: np.ndarray, ell: np.ndarray) -> np.ndarray:
        """W as [ℓ, component, channel]."""
        return self._weights_for(table, ell)()

    def _field_weights(self, table: np.ndarray, expansion: Expansion, ell: np.ndarray) -> np.ndarray:
        """The weights of y and each Y, as [ℓ, field, channel]."""
        weights_for = self._weights_for(table, ell)
        weights = weights_for(expansion.rows())
        unfitted = (ell < self.fit_ell[0]) | (ell > self.fit_ell[-1])
        if unfitted.any():  # their noise is not correlated with δβ
            weights[unfitted] = weights_for(expansion.of_other_noise().rows())[unfitted]
        return weights

    def cleaned(self, fit: SpectralFit) -> CleanedGlobally:
        return CleanedGlobally(
            self.sky,
            self.observation.sky.mask,
            fit,
            self.pixel_noise(fit.table, self.window),
            field_weights=partial(self._field_weights, fit.table, fit.expansion),
            component_weights=partial(self._component_weights, fit.table),
        )

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        table = self.mixing.table(values[global_layout(self.mixing.free_parameters).index])
        return self.as_maps(_FirstField(partial(self._field_weights, table, expansion), self.region.survey))[0]

    def analyse(self, alm: np.ndarray, minimise: Callable[[Objective], Point]) -> tuple[np.ndarray, ChannelWeights]:
        power = np.array([transforms.cross_spectra(parity, int(self.fit_ell[-1])) for parity in alm[: self.parities]])
        point = minimise(self._objective(power[:, self.fit_ell], np.eye(self.channels.size)))
        return point.values, _FirstField(partial(self._component_weights, point.table), self.region.survey)

    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
        if not fit.layout.size:
            return np.empty((0, transforms.mode_count(lmin, lmax)))
        (alm,) = channel_alm(self.observation.maps, modes.window, lmax, self.options.sht_iterations)
        to_v = to_means_and_v(fit)[len(fit.shifts) :]
        weights = to_v @ self._field_weights(fit.table, fit.expansion, np.arange(lmax + 1))
        return np.array([transforms.real_modes(column, lmin, lmax) for column in transforms.combined(weights, alm)])
