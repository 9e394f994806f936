"""Skies reduced to the covariance and cross-spectra of their basis (the paper's last appendix).

The *basis* is a few maps, of which every channel is a fixed combination. Where one W serves the whole sky, so are y and
each Y. Their spectra then follow from those of the basis, and a forecast needs no pixel.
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
from .fields import channel_alm, projections
from .spectra import Residuals, Wanted, global_residuals


class ReducedSky(Protocol):
    """What a forecast with one W needs of a sky, whether that was given by maps or by spectra."""

    seds: np.ndarray  # µK_CMB in each channel for each basis map, as [channel, basis]

    def vectors(self) -> np.ndarray:
        """A few vectors whose Σ t tᵗ is that of the basis t over all observed Q and U, as [basis, vector, 1]."""
        ...

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the B modes under a window, as [ℓ, basis, basis]."""
        ...

    def power(self, window: Window, ell: np.ndarray, parities: int) -> np.ndarray:
        """The spectra of the B modes and, with two `parities`, of the E modes, as [parity, ℓ, basis, basis]."""
        ...

    def joint_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ among the basis's B modes followed by its E modes, as [ℓ, 2 × basis, 2 × basis]."""
        ...

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """`GlobalFields.in_dense_modes` for the fields that `weights[ℓ from 0, field, basis]` make."""
        ...


@cached
def _vectors(basis: MappedSky) -> np.ndarray:
    one_group = Engine(basis.region.survey, global_layout(()), np.empty(0))
    return factor_moments(one_group.moments(basis.emission))


@cached
def _spectra(basis: MappedSky, window: Window, lmax: int, iterations: int, with_e: bool) -> np.ndarray:
    """The cross-spectra of the basis, as [B and any E, ℓ from 0, basis, basis]."""
    alm = channel_alm(basis, window, lmax, iterations, with_e)
    return np.array(threads.run(lambda parity: transforms.cross_spectra(parity, lmax), list(alm)))


@cached
def _joint_spectra(basis: MappedSky, window: Window, lmax: int, iterations: int) -> np.ndarray:
    b, minus_e = channel_alm(basis, window, lmax, iterations, with_e=True)
    return transforms.cross_spectra(np.concatenate([b, -minus_e]), lmax)


@cached
def _projections(basis: MappedSky, window: Window, lmax: int) -> np.ndarray:
    return projections(channel_alm(basis, window, lmax, 0, with_e=True), window, lmax)


class ReducedMaps:
    """The `ReducedSky` of maps. Each part depends on the basis alone, so a cache makes it once for a whole study."""

    def __init__(self, sky: MappedSky, lmax: int, iterations: int) -> None:
        self.basis, self.lmax, self.iterations = sky.basis, lmax, iterations
        self.seds = sky.foregrounds.basis_seds()
        self._made: dict[Window, np.ndarray] = {}  # spectra, kept for this forecast even if there is no cache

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

    def joint_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return _joint_spectra(self.basis, window, self.lmax, self.iterations)[ell[0] : ell[-1] + 1]

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """The last multipole's weights act in pixels. How the others differ from them is a sky of low multipoles."""
        last = weights[dense.lmax]
        windowed = _projections(self.basis, dense.window, dense.lmax)  # [real mode, basis]
        modes = dense.of(windowed @ last.T)
        difference = weights[dense.ell] - last  # [real mode, field, basis]
        if difference.any():
            mask = self.basis.mask
            masked = windowed if dense.window is mask else _projections(self.basis, mask, dense.lmax)
            modes += dense.of_sky(np.einsum("jfb,jb->jf", difference, masked))
        return modes


class ReducedSpectra:
    """The `ReducedSky` of spectra. They are given for the observed sky, so no window changes them."""

    def __init__(self, sky: ForegroundSpectra) -> None:
        self.sky, self.seds = sky, sky.seds

    def vectors(self) -> np.ndarray:
        ell = self.sky.ell
        variance = np.einsum("l,plcd->cd", (2 * ell + 1) / (4 * np.pi), self.sky.at(ell))  # of Q plus that of U
        return factor_moments(self.sky.coverage.pixels * variance[None])

    def spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        _, bb = self.sky.at(ell)
        return bb

    def power(self, window: Window, ell: np.ndarray, parities: int) -> np.ndarray:
        bb_and_ee = self.sky.at(ell)[::-1]
        return bb_and_ee[:parities]

    def joint_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        ee, bb = self.sky.at(ell)
        be = self.sky.b_with_e(ell)
        return np.block([[bb, be], [be.swapaxes(1, 2), ee]])

    def in_dense_modes(self, dense: DenseModes, weights: np.ndarray) -> np.ndarray:
        """The fields' mean products over all skies with these spectra, which stay level beyond their range."""
        ell = np.arange(2, dense.lmax + 1)
        bb_and_ee = self.sky.at(np.clip(ell, dense.signal_ell[0], self.sky.lmax))[::-1]
        spectra = np.einsum("lfb,plbc,lgc->plfg", weights[ell], bb_and_ee, weights[ell], optimize=True)
        return np.tensordot(dense.response(), spectra, 2)


def reduced(observation: Observation, lmax: int, iterations: int) -> ReducedSky:
    """The observation's sky, with spectra up to `lmax`."""
    sky = observation.sky
    if isinstance(sky, ForegroundSpectra):
        return ReducedSpectra(sky)
    sizes = memory.sizes_of(sky.region, observation.mixing, lmax, iterations)
    memory.require_for_maps(sizes, sky.basis.foregrounds.size)
    return ReducedMaps(sky, lmax, iterations)


@dataclass(frozen=True, eq=False)
class CleanedGlobally:
    """The `CleanedSky` of a reduced sky, whose weights may depend on ℓ but not on the place."""

    sky: ReducedSky
    mask: Window
    fit: SpectralFit
    noise: PixelNoise
    # From multipoles to the weights of y and each Y, and to those of the components, as [ℓ or 1, field, channel].
    field_weights: Callable[[np.ndarray], np.ndarray]
    component_weights: Callable[[np.ndarray], np.ndarray]
    bands = None

    def _spectra(self, weights: np.ndarray, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the fields that these weights make, as [ℓ, field, field]."""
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
