"""Blind cleaning: the internal linear combination of least variance, in each needlet band and each cell of the sky."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...fit.cells import cells_from_vectors
from ...fit.expansion import Expansion
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit, fit_spectral
from ...observation.layout import Layout, compact, global_layout
from ...observation.signal import cmb_in_maps
from ...sphere.resampling import parents
from ...support.errors import InputError, NumericalError
from ..needlets.bands import BandWeights
from ..needlets.cleaned import InBands
from ..needlets.filters import filters
from .multipoles import ChannelWeights
from .protocols import ShiftBy

_SINGULAR = 1e-13  # the least eigenvalue of C, scaled to a unit diagonal, that is not rounding
_MOST_LOG_RATIO = np.log(1e30)  # a channel that is so much noisier than the best counts for nothing already
_STRONG_BIAS = 0.3  # in sigmas
_FEW_CELLS = 0.05  # a share of the weighted sky


def least_variance(covariance: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """W = (Aᵗ C⁻¹ A)⁻¹ Aᵗ C⁻¹ as [case, component, channel], from C as [case, channel, channel]."""
    scale = np.einsum("ckk->ck", covariance) ** -0.5
    sizes, axes = np.linalg.eigh(covariance * scale[:, :, None] * scale[:, None])
    whitening = (axes * np.maximum(sizes, _SINGULAR)[:, None] ** -0.5).swapaxes(1, 2) * scale[:, None]
    q, r = np.linalg.qr(whitening @ mixing)
    return np.linalg.solve(r, q.swapaxes(1, 2) @ whitening)


class Ilc(InBands):
    """C is the expected Σ_p d_b d_bᵗ of the B modes: foregrounds, noise and CMB.

    A is the CMB, beside any components that are to be nulled.
    """

    slope = 0.5  # the foregrounds fall towards the noise with ℓ

    def groups(self) -> Layout:
        cells, nside = self.options.ilc_nside, self.region.nside
        if not cells:
            return global_layout(())
        if cells > nside or nside & (nside - 1):
            raise InputError(f"options.ilc_nside is {cells}; sky.nside ({nside}) must be a power of 2 and no smaller")
        labels, group = compact(parents(nside, cells, self.region.survey.pixels))
        return Layout((), [], np.empty((0, labels.size), np.int64), group)

    @property
    def _remedy(self) -> str:
        """How to give each covariance more modes."""
        return "Lower options.ilc_nside, or widen options.bands." if self.options.ilc_nside else "Widen options.bands."

    @cached_property
    def _mixing(self) -> np.ndarray:
        """A as [channel, component]."""
        return self.mixing.matrices(self.mixing.at_start)[:, :, 0].T

    @cached_property
    def _ell(self) -> np.ndarray:
        """The multipoles that give C: those of the fit, unless a band has none of them."""
        return self.fit_ell if self.band_modes(self.fit_ell).any(axis=1).all() else self.whole_range

    def _moments(self, alm: np.ndarray) -> np.ndarray:
        """Σ_p Ω d_b d_bᵗ of the B modes among some coefficients, as [band, cell, channel, channel]."""
        ones = np.ones(self.region.survey.pixels.size)
        bands = self.needlets.bands(int(self._ell[-1]), int(self._ell[0]))
        return np.array([band.grid.moments(band.maps(alm[:1]), ones) for band in bands])

    @cached_property
    def _foregrounds(self) -> np.ndarray:
        return self._moments(self.alm(self.fit_window, int(self._ell[-1]), self.options.sht_iterations))

    def _noise(self, log_noise: np.ndarray) -> np.ndarray:
        """From ln N as [channel, case] to diagonal matrices, as [case, channel, channel]."""
        held = np.exp(np.minimum(log_noise, np.minimum(log_noise.min(axis=0), 0) + _MOST_LOG_RATIO))
        return held.T[:, None] * np.eye(len(held))

    @cached_property
    def _expected_weights(self) -> BandWeights:
        variances = self.variances(self.fit_window)
        shares = np.array([self.needlets.by_group(each) for each in variances])[self.region.survey.hit_row]
        modes = self.band_modes(self._ell).sum(axis=1)[:, None, None]
        covariance = (
            self._foregrounds + (modes * self._noise(self.band_noise(self.fit_window)))[:, None] * shares.T[:, None]
        )
        scale = np.einsum("bckk->bck", covariance) ** -0.5
        if not (np.linalg.eigvalsh(covariance * scale[..., None] * scale[..., None, :]) > _SINGULAR).all():
            raise NumericalError(
                f"The ILC's covariance is singular: the noise is lost beside the foregrounds. {self._remedy}"
            )
        return self._weights(covariance + self._cmb())

    def _cmb(self) -> np.ndarray | float:
        """The CMB's part of C, as [band, cell, channel, channel], before any delensing.

        A channel with the complex response g sees the B modes Re(g) B + Im(g) E. If g is 1 in all of them, the CMB
        changes no weight. Otherwise the ILC finds weights that cancel some of it.
        """
        response, cosmology = self.observation.response, self.observation.cosmology
        if response is None:
            return 0.0
        bb, ee = (
            cmb_in_maps(cosmology, int(self._ell[0]), int(self._ell[-1]))[:, self._ell] @ self.band_modes(self._ell).T
        )
        in_bands = np.multiply.outer(bb, np.outer(response.real, response.real))
        in_bands += np.multiply.outer(ee, np.outer(response.imag, response.imag))
        window, survey = self.fit_window, self.region.survey
        shares = self.needlets.by_group(window.whole_map(survey)[survey.pixels] ** 2) / window.w2
        return in_bands[:, None] * shares[:, None, None]

    def _weights(self, covariance: np.ndarray) -> BandWeights:
        weights = [least_variance(own, self._mixing).reshape(len(own), -1).T.copy() for own in covariance]
        return BandWeights(self.needlets, weights, self.channels.size)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        """It has no parameter. It checks that the components can be told apart."""
        blank = cells_from_vectors(np.zeros((self.channels.size, 1)), np.ones(1), np.ones(self.channels.size))
        return fit_spectral(Objective(blank, global_layout(()), self.mixing), self.options)

    def weights(self, values: np.ndarray, expansion: Expansion | None) -> BandWeights:
        return self._expected_weights.first_field() if expansion else self._expected_weights

    def noise_beyond(self, fit: SpectralFit, ell: np.ndarray) -> np.ndarray:
        """That of one more ILC at each multipole, as if the foregrounds stayed as strong as in the last band."""
        foregrounds = self._foregrounds[-1].sum(axis=0) / self.band_modes(self._ell)[-1].sum()
        log_noise = self.log_noise(self.window, ell)
        weights = least_variance(foregrounds + self._noise(log_noise), self._mixing)[:, 0]
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(2 * np.log(abs(weights)) + log_noise.T).sum(axis=1)

    def analyse(self, alm: np.ndarray, minimise: Callable[[Objective], Point]) -> tuple[np.ndarray, ChannelWeights]:
        """A real ILC, which takes C from the data themselves."""
        if self._ell is not self.fit_ell:
            raise InputError("A simulated ILC needs modes from sky.lmin to sky.lmax in each of options.bands")
        return np.empty(0), self._weights(self._moments(alm)).first_field()

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """Weights from a cell's own maps cancel one of its modes for each weight that is free."""
        squares = self.variances(self.fit_window).mean(axis=0)
        shares = self.needlets.by_group(squares)
        modes = self.band_modes(self._ell)
        in_band = modes.sum(axis=1) ** 2 / np.sum(modes**2 / (2 * self._ell + 1), axis=1)
        in_cell = np.outer(in_band, shares**2 / self.needlets.by_group(squares**2))
        free = self.channels.size - self.mixing.components
        lost = (
            np.minimum(free / in_cell, 1)
            @ shares
            @ filters(self.needlets.peaks, 0, int(self.ell[-1]))[:, self.ell] ** 2
        )
        notes = []
        if (starved := ((in_cell < self.channels.size) @ shares).max()) > _FEW_CELLS:
            notes.append(
                f"In one band, the ILC's cells on {starved:.0%} of the sky have fewer modes than channels, so "
                f"real maps could not give their covariance. {self._remedy}"
            )
        if abs(shift := shift_by(-lost)) > _STRONG_BIAS:
            notes.append(
                f"This forecast has no ILC bias. An ILC of real maps would lose {lost.mean():.1%} of their power, "
                f"which would move r by {shift:+.1f}σ unless it is corrected. {self._remedy}"
            )
        return notes
