"""Blind cleaning: the internal linear combination of least variance, in each needlet band and each cell of the sky."""

from functools import cached_property

import numpy as np

from ...fit.cells import cells_from_vectors
from ...fit.expansion import Expansion
from ...fit.objective import Objective, Point
from ...fit.spectral import SpectralFit
from ...observation.layout import Layout, compact, global_layout
from ...observation.signal import cmb_in_maps
from ...sphere.edges import nearest_observed
from ...sphere.resampling import parents
from ...support.errors import InputError, NumericalError
from ..needlets.bands import BandWeights
from ..needlets.cleaned import InBands
from .multipoles import ChannelWeights
from .protocols import ShiftBy

_SINGULAR = 1e-13  # the least eigenvalue of C, scaled to a unit diagonal, that is not rounding
_MOST_LOG_RATIO = np.log(1e30)  # a channel that is so much noisier than the best counts for nothing already
_STRONG_BIAS = 0.3  # in sigmas
_FEW_CELLS = 0.05  # a share of the weighted sky


def _correlations(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Covariances along the last two axes, scaled to a unit diagonal; and 1/σ of each channel, which does that."""
    scale = np.einsum("...kk->...k", covariance) ** -0.5
    return covariance * scale[..., :, None] * scale[..., None, :], scale


def least_variance(covariance: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """W = (Aᵗ C⁻¹ A)⁻¹ Aᵗ C⁻¹ as [case, component, channel], from C as [case, channel, channel].

    With a whitening Z, for which Zᵗ Z = C⁻¹, and with Z A = Q R, it is R⁻¹ Qᵗ Z.
    """
    correlations, scale = _correlations(covariance)
    eigenvalues, axes = np.linalg.eigh(correlations)
    whitening = (axes * np.maximum(eigenvalues, _SINGULAR)[:, None] ** -0.5).swapaxes(1, 2) * scale[:, None]
    q, r = np.linalg.qr(whitening @ mixing)
    return np.linalg.solve(r, q.swapaxes(1, 2) @ whitening)


def _noise_matrices(log_noise: np.ndarray) -> np.ndarray:
    """From ln N as [channel, case] to diagonal matrices, as [case, channel, channel], which do not overflow."""
    most = np.minimum(log_noise.min(axis=0), 0) + _MOST_LOG_RATIO
    noise = np.exp(np.minimum(log_noise, most))
    return noise.T[:, None] * np.eye(len(noise))


class Ilc(InBands):
    """The weights are those of `least_variance`, in each band and each HEALPix cell of `options.ilc_nside`.

    C is the expected Σ_p Ω d_b d_bᵗ of the B modes: foregrounds, noise and CMB. A is the CMB, beside any components
    that are to be nulled. Nothing is fitted, so there is no Y, and y is the weights applied to the foregrounds.
    """

    slope = 0.5  # the foregrounds fall towards the noise with ℓ
    group_key = "options.ilc_nside"
    moment_copies = 6  # the parts of C, their sums, and its correlations

    def groups(self) -> Layout:
        cell_nside, nside = self.options.ilc_nside, self.region.nside
        if not cell_nside:
            return global_layout(())
        if cell_nside > nside or nside & (nside - 1):
            raise InputError(
                f"options.ilc_nside is {cell_nside}; sky.nside ({nside}) must be a power of 2 and no smaller"
            )
        cell = parents(nside, cell_nside, self.region.survey.pixels)
        weighted = self.region.weighted_survey.pixels
        if weighted.size < cell.size:  # a cell that lies outside this tier of the sky joins the nearest within it
            is_within = np.bincount(parents(nside, cell_nside, weighted), minlength=12 * cell_nside**2) > 0
            cell = nearest_observed(is_within, cell_nside)[cell]
        cells, group = compact(cell)
        return Layout((), [], np.empty((0, cells.size), np.int64), group)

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
        """The foregrounds' part of C, as [band, cell, channel, channel]."""
        return self._moments(self.filtered_alm(int(self._ell[-1])))

    def _noise(self) -> np.ndarray:
        """The noise's part of C, likewise."""
        modes = self.band_modes(self._ell).sum(axis=1)
        whole_sky = modes[:, None, None] * _noise_matrices(self.band_noise(self.fit_window))
        return whole_sky[:, None] * self.noise_shares(self.fit_window).T[:, None]

    def _cmb(self) -> np.ndarray | float:
        """The CMB's part of C, likewise, before any delensing.

        A channel with the complex response g sees the B modes Re(g) B + Im(g) E. If g is 1 in all of them, the CMB
        changes no weight. Otherwise the ILC finds weights that cancel some of it.
        """
        response, ell = self.observation.response, self._ell
        if response is None:
            return 0.0
        spectra = cmb_in_maps(self.observation.cosmology, int(ell[0]), int(ell[-1]))
        bb, ee = spectra[:, ell]
        seen = response[:, None] * self.beam_errors.gains(ell)  # [channel, ℓ]
        return self.isotropic_moments(seen.real, bb, ell) + self.isotropic_moments(seen.imag, ee, ell)

    def _weights(self, covariance: np.ndarray) -> BandWeights:
        """The weights for C as [band, cell, channel, channel]."""
        weights = [least_variance(in_band, self._mixing).reshape(len(in_band), -1).T.copy() for in_band in covariance]
        return BandWeights(self.needlets, weights, self.channels.size)

    @cached_property
    def _expected_weights(self) -> BandWeights:
        """The weights for the expected C, which have no ILC bias."""
        covariance = self._foregrounds + self._noise()
        correlations, _ = _correlations(covariance)
        if not (np.linalg.eigvalsh(correlations) > _SINGULAR).all():
            raise NumericalError(
                f"The ILC's covariance is singular: the noise is lost beside the foregrounds. {self._remedy}"
            )
        return self._weights(covariance + self._cmb())

    def expected_objective(self) -> Objective:
        """A fit of no parameter to a blank sky, which still checks that the components can be told apart."""
        blank = cells_from_vectors(np.zeros((self.channels.size, 1)), np.ones(1), np.ones(self.channels.size))
        return Objective(blank, global_layout(()), self.mixing)

    def objective(self, alm: np.ndarray) -> Objective:
        return self.expected_objective()

    def weights(self, values: np.ndarray, expansion: Expansion | None) -> BandWeights:
        return self._expected_weights.first_field() if expansion else self._expected_weights

    def noise_beyond(self, fit: SpectralFit, ell: np.ndarray) -> np.ndarray:
        """Σ W² N_ℓ of one more ILC at each multipole, as if the foregrounds stayed as strong as in the last band."""
        foregrounds = self._foregrounds[-1].sum(axis=0) / self.band_modes(self._ell)[-1].sum()
        log_noise = self.log_noise(self.window, ell)
        weights = least_variance(foregrounds + _noise_matrices(log_noise), self._mixing)[:, 0]
        with np.errstate(over="ignore", divide="ignore"):
            return np.exp(2 * np.log(abs(weights)) + log_noise.T).sum(axis=1)

    def cmb_weights(self, alm: np.ndarray, point: Point) -> ChannelWeights:
        """A real ILC, which takes C from the data themselves."""
        if self._ell is not self.fit_ell:
            raise InputError("A simulated ILC needs modes from sky.lmin to sky.lmax in each of options.bands")
        return self._weights(self._moments(alm)).first_field()

    def _independent_modes(self) -> np.ndarray:
        """How many independent B modes give each C, as [band, cell]. Terms of variance v count as (Σ v)²/Σ v²."""
        modes = self.band_modes(self._ell)
        on_whole_sky = modes.sum(axis=1) ** 2 / np.sum(modes**2 / self.channels.modes(self._ell), axis=1)
        variance = self.variances(self.fit_window).mean(axis=0)
        sky_fraction = self.needlets.by_group(variance) ** 2 / self.needlets.by_group(variance**2)
        return np.outer(on_whole_sky, sky_fraction)

    def notes(self, shift_by: ShiftBy) -> list[str]:
        """Warnings of the ILC bias: weights from a cell's own maps cancel one of its modes for each that is free."""
        modes, shares = self._independent_modes(), self.mean_noise_shares(self.fit_window)
        notes = []
        channels = np.count_nonzero(self.has_hits(self.fit_window))
        starved = ((modes < channels) @ shares).max()
        if starved > _FEW_CELLS:
            notes.append(
                f"In one band, the ILC's cells on {starved:.0%} of the sky have fewer modes than channels, so "
                f"real maps could not give their covariance. {self._remedy}"
            )
        free_weights = channels - self.mixing.components
        lost_in_band = np.minimum(free_weights / modes, 1) @ shares
        lost = lost_in_band @ self.needlets.squared_filters(self.ell)
        shift = shift_by(-lost)
        if abs(shift) > _STRONG_BIAS:
            notes.append(
                f"This forecast has no ILC bias. An ILC of real maps would lose {lost.mean():.1%} of their power, "
                f"which would move r by {shift:+.1f}σ unless it is corrected, and by up to twice that if its noise "
                f"bias came from simulations through the same weights. {self._remedy}"
            )
        return notes
