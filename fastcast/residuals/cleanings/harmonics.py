"""Fit and clean multipole by multipole, so that beams and 1/f noise weigh the channels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fastcast_kernels import threads

from ...cut_sky.modes import Modes
from ...fit.cells import Engine
from ...fit.expansion import Expansion
from ...fit.multipole_cells import multipole_cells
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit
from ...observation.emission import Emission
from ...observation.layout import global_layout
from ...observation.survey import Survey
from ...observation.window import Window
from ...sphere import transforms
from ..fields import Fields, kept_channel_alm, weighted_fields
from ..reduced_sky import CleanedGlobally, ReducedSky, reduced
from ..spectra import global_v_modes
from .multipoles import ChannelWeights, InMultipoles, multipole_weights
from .protocols import ShiftBy
from .uneven_weights import uneven_notes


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


class FromHarmonics(InMultipoles):
    """The fit minimises χ² = f Σ dᵗ P_ℓ d over the real modes d, where P_ℓ is Eq. 8 with the noise N_ℓ.

    y and each Y are W_ℓ and its derivatives, applied to the foregrounds' modes.
    """

    @cached_property
    def sky(self) -> ReducedSky:
        """The sky as the spectra of its basis."""
        return reduced(self.observation, int(max(self.ell[-1], self.fit_ell[-1])), self.options.sht_iterations)

    def require_memory(self) -> None:
        _ = self.sky  # which checks, and makes nothing yet

    def _objective(self, power: np.ndarray, seds: np.ndarray) -> Objective:
        """χ² for a basis with the spectra `power[B and any E, ℓ, basis, basis]` and with `seds[channel, basis]`."""
        cells = multipole_cells(power, seds, self.counts, self.noise(self.fit_window, self.fit_ell))
        return Objective(cells, global_layout(self.mixing.free_parameters), self.mixing)

    @cached_property
    def _basis_alm(self) -> dict[tuple[Window, int], np.ndarray]:
        return {}

    def basis_alm(self, window: Window, lmax: int, with_e: bool) -> np.ndarray:
        """The coefficients of w × the sky's basis, over √⟨w²⟩, as [B and any E, basis, alm]. They are kept."""
        if len(self._basis_alm.get((window, lmax), ())) < 1 + with_e:
            basis, iterations = self.observation.maps.basis, self.options.sht_iterations
            self._basis_alm[window, lmax] = kept_channel_alm(basis, window, lmax, iterations, with_e)
        return self._basis_alm[window, lmax][: 1 + with_e]

    def fitted_power(self) -> np.ndarray:
        """The spectra of the basis under the fit's window, as [B and any E, ℓ, basis, basis]."""
        return self.sky.power(self.fit_window, self.fit_ell, self.parities)

    def expected_objective(self) -> Objective:
        power = self.fitted_power()
        sky = self._through_true_beams(power) if self.beam_errors else (power, self.sky.seds)
        return self._objective(*sky)

    def _through_true_beams(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of the basis, with the stray CMB as one more map; and their SEDs as [ℓ, channel, basis]."""
        stray, cmb = self.stray_cmb()
        power = np.pad(power, ((0, 0), (0, 0), (0, 1), (0, 1)))
        power[..., -1, -1] = cmb
        seds = self.beam_errors.gains(self.fit_ell).T[:, :, None] * self.sky.seds
        return power, np.dstack([seds, stray.T])

    def notes(self, shift_by: ShiftBy) -> list[str]:
        return uneven_notes(self.observation, self.fit_window, self.fit_ell, with_e=self.parities == 2)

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

    def _on_sky(self, weights_at: Callable[[np.ndarray], np.ndarray], ell: np.ndarray) -> np.ndarray:
        """Some weights as they act on the true sky, through any errors of the beams."""
        return self.beam_errors.on_weights(weights_at(ell), ell)

    def cleaned(self, fit: SpectralFit) -> "CleanedHarmonics":
        weights = partial(self._component_weights, fit.table)
        return CleanedHarmonics(
            self.sky,
            self.observation.sky.mask,
            fit,
            self.pixel_noise(fit.table, self.window),
            field_weights=partial(self._on_sky, partial(self._field_weights, fit.table, fit.expansion)),
            component_weights=partial(self._on_sky, weights),
            noise_weights=weights,
            cleaning=self,
        )

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        table = self.mixing.table(values[global_layout(self.mixing.free_parameters).index])
        return self.as_maps(_FirstField(partial(self._field_weights, table, expansion), self.region.survey))[0]

    def objective(self, alm: np.ndarray) -> Objective:
        power = np.array([transforms.cross_spectra(parity, int(self.fit_ell[-1])) for parity in alm[: self.parities]])
        return self._objective(power[:, self.fit_ell], np.eye(self.channels.size))

    def cmb_weights(self, alm: np.ndarray, point: Point) -> ChannelWeights:
        return _FirstField(partial(self._component_weights, point.table), self.region.survey)

    def v_modes(self, fit: SpectralFit, modes: Modes) -> np.ndarray:
        return global_v_modes(self.cleaned(fit).field_alm, fit, modes)


class HarmonicsOfTier(FromHarmonics):
    """One tier of the sky. Its cleaned map is added to the others', so the fit keeps its coefficients for that."""

    def fitted_power(self) -> np.ndarray:
        lmax = int(self.fit_ell[-1])
        alm = self.basis_alm(self.fit_window, lmax, with_e=self.parities == 2)
        return np.array(threads.run(lambda parity: transforms.cross_spectra(parity, lmax)[self.fit_ell], list(alm)))


@dataclass(frozen=True, eq=False)
class CleanedHarmonics(CleanedGlobally):
    """The `CleanedInMultipoles` of `FromHarmonics`."""

    noise_weights: Callable[[np.ndarray], np.ndarray]  # the `component_weights` as the noise sees them
    cleaning: FromHarmonics

    def _alm(self, weights_at: Callable[[np.ndarray], np.ndarray], window: Window, lmax: int) -> np.ndarray:
        (alm,) = self.cleaning.basis_alm(window, lmax, with_e=False)
        return transforms.combined(weights_at(np.arange(lmax + 1)) @ self.sky.seds, alm)

    def field_alm(self, window: Window, lmax: int) -> np.ndarray:
        return self._alm(self.field_weights, window, lmax)

    def component_alm(self, window: Window, lmax: int) -> np.ndarray:
        return self._alm(self.component_weights, window, lmax)

    def squared_weights(self, ell: np.ndarray) -> np.ndarray:
        return self.noise_weights(ell)[:, 0].T ** 2
