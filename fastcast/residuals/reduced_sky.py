"""Skies reduced to the covariance and cross-spectra of their basis (the paper's last appendix).

Where one W serves the whole sky, every field is a combination of the basis maps, so no forecast needs pixels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fastcast_kernels import threads

from ..cut_sky.modes import DenseModes, Modes
from ..fit.cells import Engine, factor_moments
from ..fit.spectral import SpectralFit
from ..observation.foreground_spectra import ForegroundSpectra
from ..observation.layout import global_layout
from ..observation.mapped_sky import MappedSky
from ..observation.noise import PixelNoise
from ..observation.records import Observation
from ..observation.window import Window
from ..sphere import transforms
from ..support.cache import cached
from . import memory
from .field_modes import channel_alm, projections
from .spectra import Residuals, Wanted, global_residuals


class ReducedSky(Protocol):
    """A sky of maps or of spectra."""

    seds: np.ndarray  # µK_CMB in each channel for each basis map, as [channel, basis]

    def vectors(self) -> np.ndarray:
        """A factor of Σ t tᵗ over the observed pixels and Stokes parameters, as [basis, vector, 1]."""
        ...

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the B modes, as [ℓ, basis, basis]."""
        ...

    def power(self, window: Window, ell: np.ndarray, parities: int) -> np.ndarray:
        """The same for the B modes and then, if there are two `parities`, for the E modes."""
        ...

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """As for `GlobalFields`, of the fields that `weights[ℓ from 0, field, basis]` make."""
        ...


@cached
def _vectors(basis: MappedSky) -> np.ndarray:
    return factor_moments(Engine(basis.region.survey, global_layout(()), np.empty(0)).moments(basis.emission))


@cached
def _spectra(basis: MappedSky, window: Window, lmax: int, iterations: int, with_e: bool) -> np.ndarray:
    """[B and any E, ℓ from 0, basis, basis]."""
    alm = channel_alm(basis, window, lmax, iterations, with_e)
    return np.array(threads.run(lambda part: transforms.cross_spectra(part, lmax), list(alm)))


@cached
def _projections(basis: MappedSky, window: Window, lmax: int) -> np.ndarray:
    return projections(channel_alm(basis, window, lmax, 0, with_e=True), window, lmax)


class ReducedMaps:
    """Each part depends on the basis alone, so a cache makes it once for all the forecasts of a study."""

    def __init__(self, sky: MappedSky, lmax: int, iterations: int) -> None:
        self.basis, self.lmax, self.iterations = sky.basis, lmax, iterations
        self.seds = sky.foregrounds.basis_seds()
        self._made: dict[Window, np.ndarray] = {}

    def vectors(self) -> np.ndarray:
        return _vectors(self.basis)

    def _spectra(self, window: Window, with_e: bool) -> np.ndarray:
        if len(self._made.get(window, ())) < 1 + with_e:
            self._made[window] = _spectra(self.basis, window, self.lmax, self.iterations, with_e)
        return self._made[window]

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(window, with_e=False)[0, ell[0] : ell[-1] + 1]

    def power(self, window: Window, ell: np.ndarray, parities: int) -> np.ndarray:
        return self._spectra(window, with_e=parities == 2)[:parities, ell[0] : ell[-1] + 1]

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """The last multipole's weights act in pixels. What the others add to them is a sky of low multipoles."""
        last = weights[dense.lmax]
        windowed = _projections(self.basis, dense.window, dense.lmax)
        modes = dense.of(windowed @ last.T)
        if (change := weights[dense.ell] - last).any():
            mask = self.basis.mask
            masked = windowed if dense.window is mask else _projections(self.basis, mask, dense.lmax)
            modes += dense.of_sky(np.einsum("jfb,jb->jf", change, masked))
        return modes


class ReducedSpectra:
    """The spectra are given for the observed sky, so no window changes them."""

    def __init__(self, sky: ForegroundSpectra) -> None:
        self.sky, self.seds = sky, sky.seds

    def vectors(self) -> np.ndarray:
        ell = self.sky.ell
        variance = np.einsum("l,plcd->cd", (2 * ell + 1) / (4 * np.pi), self.sky.at(ell))
        return factor_moments(self.sky.coverage.pixels * variance[None])

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self.sky.at(ell)[1]

    def power(self, window: Window, ell: np.ndarray, parities: int) -> np.ndarray:
        return self.sky.at(ell)[::-1][:parities]

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """Their mean over all skies that have these spectra, which are held at their ends beyond the range."""
        ell = np.arange(2, dense.lmax + 1)
        ee_and_bb = self.sky.at(np.clip(ell, dense.signal_ell[0], self.sky.lmax))
        spectra = np.einsum("lfb,plbc,lgc->plfg", weights[ell], ee_and_bb[::-1], weights[ell], optimize=True)
        return np.tensordot(dense.response(), spectra, 2)


def reduced(observation: Observation, lmax: int, iterations: int) -> ReducedSky:
    """The observation's sky, with spectra up to `lmax`."""
    sky = observation.sky
    if isinstance(sky, ForegroundSpectra):
        return ReducedSpectra(sky)
    memory.require_for_maps(
        memory.sizes_of(sky.region, observation.mixing, lmax, iterations), sky.basis.foregrounds.size
    )
    return ReducedMaps(sky, lmax, iterations)


@dataclass(frozen=True, eq=False)
class CleanedGlobally:
    """A reduced sky, cleaned with weights that may depend on ℓ but not on the place."""

    sky: ReducedSky
    mask: Window
    fit: SpectralFit
    noise: PixelNoise
    # From multipoles to the weights of y and each Y, or else of the components, as [ℓ or 1, field, channel].
    field_weights: Callable[[np.ndarray], np.ndarray]
    component_weights: Callable[[np.ndarray], np.ndarray]
    bands = None

    def _spectra(self, weights: np.ndarray, window: Window, ell: np.ndarray) -> np.ndarray:
        on_basis = weights @ self.sky.seds
        return on_basis @ self.sky.spectra(window, ell) @ on_basis.swapaxes(1, 2)

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(self.field_weights(ell), window, ell)

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        on_basis = self.field_weights(np.arange(dense.lmax + 1)) @ self.sky.seds
        return self.sky.in_dense_modes(dense, np.broadcast_to(on_basis, (dense.lmax + 1, *on_basis.shape[1:])))

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        return np.einsum("lcc->cl", self._spectra(self.component_weights(ell)[:, 1:], self.mask, ell))

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        gamma = self.component_weights(ell)[:, 0] @ response
        return gamma.real**2, gamma.imag**2

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        return global_residuals(self, self.fit, modes, wanted)
