"""The correlations among the lowest modes of a cut sky, which the sums over bins leave out.

Those *dense modes* are built to stay independent as the leading parameter varies, and they very nearly do as a_lens
varies. A tilt, a foreground template or the diagonal likelihood's statistical residual correlates them.
"""

import copy

import numpy as np

from fastcast_kernels import threads

from ..cut_sky.modes import DenseModes, Modes
from ..observation.signal import Signal
from ..residuals.spectra import Residuals
from ..sphere.transforms import ell_of_modes
from ..support import cholesky
from ..support.cores import one_blas_thread


def _covariance_from(dense: DenseModes, spectrum: np.ndarray) -> np.ndarray:
    """The covariance of the dense modes, as [mode, mode], in an isotropic field with this B spectrum."""
    lmin, lmax = dense.signal_ell[0], dense.signal_ell[-1]
    variance_of_harmonics = spectrum[ell_of_modes(lmin, lmax) - lmin]
    return (dense.signal_pickup * variance_of_harmonics) @ dense.signal_pickup.T


class ModeCorrelations:
    """What the correlations add to S, as an `Evaluate`.

    For the dense modes, S = tr[C⁻¹ E] + ln det C (Eq. 35), where E is the mean of d dᵗ. Their covariance C is a fixed
    part, plus that of an *excess* spectrum: the trial one less the true one, plus any statistical residual that
    counts as noise. This is S with the excess's whole covariance, less S with only its diagonal.
    """

    def __init__(self, signal: Signal, dense: DenseModes, residuals: Residuals) -> None:
        self._signal = signal
        self._dense = dense
        self._fixed = np.diag(dense.noise)
        self._offset = -signal.actual  # the excess, less the trial spectrum
        if residuals.dense is not None and residuals.is_correlated:
            v = residuals.dense.v()  # [spectral parameter, mode]
            self._fixed += v.T @ v
        else:
            self._offset = self._offset + residuals.spectra.stat
        self._fixed += np.diag(dense.signal_response @ signal.actual[: dense.signal_ell.size])

        self._data_covariance = self._fixed + _covariance_from(dense, self._offset + signal.actual)  # E
        if residuals.dense is None:  # a sky of spectra, whose mean residual is an isotropic field
            self._data_covariance += _covariance_from(dense, residuals.spectra.bias)
        else:
            y = residuals.dense.means[0]
            self._data_covariance += np.outer(y, y)

    def for_one_map(self, dense_values: np.ndarray) -> "ModeCorrelations":
        """The same for one map d, given by its value in each dense mode: E is then d dᵗ."""
        other = copy.copy(self)
        other._data_covariance = np.outer(dense_values, dense_values)  # noqa: SLF001
        return other

    def _s_and_inverse(self, covariance: np.ndarray) -> tuple[float, np.ndarray]:
        """tr[C⁻¹ E] + ln det C, and C⁻¹. Both are NaN unless C is positive."""
        upper = np.asfortranarray(np.triu(covariance))
        if not cholesky.factorise(upper):
            return np.nan, np.full_like(covariance, np.nan)
        log_determinant = 2 * np.log(upper.diagonal()).sum()
        cholesky.invert(upper)
        inverse = upper + np.triu(upper, 1).T
        return np.vdot(inverse, self._data_covariance) + log_determinant, inverse

    def _slope_in_covariance(self, inverse: np.ndarray) -> np.ndarray:
        """∂S/∂C = C⁻¹ - C⁻¹ E C⁻¹, as in Eq. 36."""
        return inverse - inverse @ self._data_covariance @ inverse

    def _at(self, point: np.ndarray, gradient: bool) -> np.ndarray:
        dense = self._dense
        rows = self._signal.rows(point)
        excess = _covariance_from(dense, rows[0] + self._offset)
        correlated, correlated_inverse = self._s_and_inverse(self._fixed + excess)
        independent, independent_inverse = self._s_and_inverse(self._fixed + np.diag(excess.diagonal()))
        if not gradient:
            return np.array([correlated - independent])
        slope_in_excess = self._slope_in_covariance(correlated_inverse)
        slope_in_excess -= np.diag(self._slope_in_covariance(independent_inverse).diagonal())
        slope_by_harmonic = np.sum(dense.signal_pickup * (slope_in_excess @ dense.signal_pickup), axis=0)
        first_harmonics = dense.signal_ell**2 - dense.signal_ell[0] ** 2  # of each multipole
        slope_by_multipole = np.add.reduceat(slope_by_harmonic, first_harmonics)
        return np.append(correlated - independent, rows[1:, : slope_by_multipole.size] @ slope_by_multipole)

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        with one_blas_thread():
            return np.array(threads.run(lambda point: self._at(point, gradient), list(points)))


def are_correlated(signal: Signal, modes: Modes, is_diagonal: bool) -> bool:
    """Whether there are dense modes whose correlations matter. `is_diagonal` is for the diagonal likelihood."""
    stay_independent = signal.model is None and (len(signal.fit) == 1 or set(signal.fit) == {"r", "a_lens"})
    return bool(modes.dense.size) and (is_diagonal or not stay_independent)


def mode_correlations(signal: Signal, modes: Modes, residuals: Residuals) -> ModeCorrelations | None:
    """The term to add to S, or None where it does not matter. `signal` is given at each multipole, and not in bins."""
    if not are_correlated(signal, modes, is_diagonal=not residuals.is_correlated):
        return None
    return ModeCorrelations(signal, modes.dense.variances_alone(), residuals)
