"""The correlations among dense modes that parameters other than the leading one bring.

The dense modes stay independent as the leading parameter varies, and very nearly so as a_lens does. A tilt, a
foreground template or the diagonal likelihood's stat_ℓ correlates them. The sums over bins leave that out, and
this adds it back.
"""

import numpy as np

from fastcast_kernels import threads

from ..cut_sky.modes import DenseModes, Modes
from ..observation.signal import Signal
from ..residuals.spectra import Residuals
from ..sphere.transforms import ell_of_modes
from ..support import cholesky
from ..support.cores import one_blas_thread


def _isotropic(dense: DenseModes, spectrum: np.ndarray) -> np.ndarray:
    """The covariance that a B spectrum gives the modes."""
    index = ell_of_modes(dense.signal_ell[0], dense.signal_ell[-1]) - dense.signal_ell[0]
    return (dense.signal_pickup * spectrum[index]) @ dense.signal_pickup.T


class ModeCorrelations:
    """S of the dense modes with their whole covariance, less S with only the variance that each spectrum gives."""

    def __init__(self, signal: Signal, dense: DenseModes, residuals: Residuals) -> None:
        self.signal, self.dense = signal, dense
        values, spectra = residuals.dense, residuals.spectra
        self.shared = np.diag(dense.noise)  # of both covariances
        self.offset = -signal.actual  # the spectrum that is not diagonal is the trial one plus this
        if values is None or not residuals.is_correlated:
            self.offset = self.offset + spectra.stat
        else:
            v = values.v()
            self.shared += v.T @ v
        self.shared += np.diag(dense.signal_response @ signal.actual[: dense.signal_ell.size])
        self.data = self.shared + _isotropic(dense, self.offset + signal.actual)
        if values is None:  # a sky of spectra
            self.data += _isotropic(dense, spectra.bias)
        else:
            self.data += np.outer(values.means[0], values.means[0])

    def _gaussian(self, covariance: np.ndarray, gradient: bool) -> tuple[float, np.ndarray]:
        """tr[C⁻¹ E] + ln det C and, if asked, its derivative in C."""
        upper = np.asfortranarray(np.triu(covariance))
        if not cholesky.factorise(upper):
            return np.nan, np.full_like(covariance, np.nan)
        log_determinant = 2 * np.log(upper.diagonal()).sum()
        cholesky.invert(upper)
        inverse = upper + np.triu(upper, 1).T
        value = np.vdot(inverse, self.data) + log_determinant
        return value, inverse - inverse @ self.data @ inverse if gradient else inverse

    def _at(self, point: np.ndarray, gradient: bool) -> np.ndarray:
        rows, dense = self.signal.rows(point), self.dense
        change = _isotropic(dense, rows[0] + self.offset)
        whole, whole_slope = self._gaussian(self.shared + change, gradient)
        part, part_slope = self._gaussian(self.shared + np.diag(change.diagonal()), gradient)
        if not gradient:
            return np.array([whole - part])
        slope = whole_slope - np.diag(part_slope.diagonal())
        by_mode = np.sum(dense.signal_pickup * (slope @ dense.signal_pickup), axis=0)
        by_multipole = np.add.reduceat(by_mode, dense.signal_ell**2 - dense.signal_ell[0] ** 2)
        return np.append(whole - part, rows[1:, : by_multipole.size] @ by_multipole)

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """As `Sums` is called."""
        with one_blas_thread():
            return np.array(threads.run(lambda point: self._at(point, gradient), list(points)))


def are_correlated(signal: Signal, modes: Modes, is_diagonal: bool) -> bool:
    """Whether the correlations matter. A diagonal likelihood brings them by its stat_ℓ."""
    leading_alone = signal.model is None and (len(signal.fit) == 1 or set(signal.fit) == {"r", "a_lens"})
    return bool(modes.dense.size) and (is_diagonal or not leading_alone)


def mode_correlations(signal: Signal, modes: Modes, residuals: Residuals) -> ModeCorrelations | None:
    """None where they do not matter. `signal` has a bin for each multipole."""
    if not are_correlated(signal, modes, not residuals.is_correlated):
        return None
    return ModeCorrelations(signal, modes.dense.variances_alone(), residuals)
