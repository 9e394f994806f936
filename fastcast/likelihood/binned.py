"""The likelihood as sums over bins of modes, at a cost that is linear in ℓmax (the paper's Appendix C).

A *bin* is a set of independent modes with one variance: a multipole, or one of the lowest modes of a cut sky.

    Ĉ, C    the true and the trial variance of CMB plus noise in a bin; C is the diagonal of the paper's D
    y       the mean residual in each mode; `bias` is the mean of y² over a bin
    V       Y L, where L Lᵗ is the covariance of the spectral parameters, so that V Vᵗ is the paper's Y Σ Yᵗ
    G       Vᵗ V over the modes of one bin: their Gram matrix
    f       the fraction of the modes that counts, which is f_sky for a 0/1 mask

The modes have covariance C + V Vᵗ (Eq. 41). Woodbury's identity (Eq. C1) inverts it by way of

    K = 1 + Σ_bins G/C        Q = Σ_bins G (Ĉ - C)/C²        a = Σ_bins Vᵗ y/C

K is Lᵗ U⁻¹ L, for the U of Eq. C3. The terms of S that hold K are its *off-diagonal terms*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastcast_kernels import likelihood as kernel
from fastcast_kernels.lanes import WIDTH

from ..cut_sky.modes import NO_INFORMATION, Modes, in_bins
from ..observation.signal import Signal, projected
from ..residuals.spectra import Mean, Residuals
from ..support.errors import InputError, NumericalError
from .function import Evaluate, LikelihoodSlice


@dataclass(frozen=True, eq=False)
class BinVariances:
    """The variances of the CMB and of the noise in each bin."""

    signal: Signal  # the CMB's, as a function of the cosmological parameters
    noise: np.ndarray
    counts: np.ndarray  # of the independent modes in each bin: 2ℓ + 1 on the whole sky
    likelihood_scale: float  # f, which multiplies S

    def __post_init__(self) -> None:
        if not (self.noise < NO_INFORMATION).any():
            raise NumericalError("The beams leave no information at any multipole used. Lower cosmology.lmin.")
        if not np.isfinite(self.signal.true_rows).all() or (self.signal.actual + self.noise <= 0).any():
            raise InputError("The B-mode model is negative or not finite at its true values")


def bin_variances(signal: Signal, modes: Modes) -> BinVariances:
    """The variances in the bins of `modes`, from a `signal` that is given at each multipole."""
    signal = projected(signal, partial(in_bins, modes.dense.signal_response))
    return BinVariances(signal, modes.noise, modes.counts, modes.likelihood_scale)


class BinnedLikelihood:
    """S averaged over the CMB and the noise (Eq. 35, by Eqs. C9, C10 and C12), as an `Evaluate`:

        S/f = Σ_bins counts × [(Ĉ - C + bias)/C + ln(C/Ĉ)] - tr[K⁻¹ Q] - aᵗ K⁻¹ a + ln det K

    Args:
        variances: What gives Ĉ and C.
        mean: The mean residual y.
        gram: The lower triangle of each G, as [bin, pair]. Without it V is 0, and only the sum over bins is left.
    """

    is_averaged = True

    def __init__(self, variances: BinVariances, mean: Mean, gram: np.ndarray | None = None) -> None:
        self.signal = variances.signal
        self.scale = variances.likelihood_scale
        is_informative = variances.noise < NO_INFORMATION
        self._informative = slice(None) if is_informative.all() else np.flatnonzero(is_informative)
        self._bins = int(is_informative.sum())

        rows = [np.array([variances.counts, variances.noise, self.signal.actual, mean.bias])]  # in the kernel's order
        self._spectral_parameters = 0
        if gram is not None and mean.vy is not None:
            self._spectral_parameters = len(mean.vy)
            rows += [gram.T, mean.vy]
        self.spectra = self._padded(np.concatenate(rows))
        self.spectra[kernel.NOISE, self._bins :] = 1  # so that the padding's C is not 0

        # Where every parameter is an amplitude, the kernel forms the trial spectrum: a row of zeros plus the templates.
        self.linear_model = None
        if self.signal.model is None:
            self.linear_model = self._padded(self.signal.true_rows)
            self.linear_model[0] = 0

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        """Keep the columns of the bins that carry information, and add zeros up to a multiple of the kernel's width."""
        out = np.zeros((len(rows), math.ceil(self._bins / WIDTH) * WIDTH))
        out[:, : self._bins] = rows[:, self._informative]
        return out

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        out = np.empty((len(points), 1 + points.shape[1] if gradient else 1))
        shared = self.spectra, self._spectral_parameters, self.is_averaged, self.scale
        if self.linear_model is not None:
            kernel.woodbury(*shared, self.linear_model, points, out)
            return out
        no_amplitudes = np.empty((1, 0))
        for i, point in enumerate(points):
            spectrum_and_slopes = self._padded(self.signal.rows(point))
            kernel.woodbury(*shared, spectrum_and_slopes, no_amplitudes, out[i : i + 1])
        return out

    def _fisher_error(self, point: np.ndarray) -> np.ndarray:
        """[f/2 Σ counts (∂ ln C)²]^(-1/2) for each parameter: its error if the others were known, and y and V 0."""
        if self.linear_model is None:
            rows = self._padded(self.signal.rows(point))
            spectrum = rows[0]
        else:
            rows = self.linear_model
            spectrum = point @ rows[1:]
        log_slopes = rows[1:] / (spectrum + self.spectra[kernel.NOISE])
        information = self.scale / 2 * (log_slopes**2 @ self.spectra[kernel.MODES])
        with np.errstate(divide="ignore"):
            return information**-0.5

    def over_fitted(self) -> LikelihoodSlice:
        """This S as a function of the fitted parameters."""
        return self.slice_of(self)

    def slice_of(self, evaluate: Evaluate) -> LikelihoodSlice:
        """Another S, or part of one, over the same fitted parameters, and with this one's bounds and Fisher errors."""
        signal = self.signal
        fitted = np.array(signal.fitted)
        columns = np.array([0] + [1 + i for i in signal.fitted])  # of S and its derivatives in those parameters

        def evaluate_fitted(points: np.ndarray, gradient: bool = False) -> np.ndarray:
            out = evaluate(signal.with_fitted(points), gradient)
            np.fmin(out[:, 0], np.inf, out=out[:, 0])  # NaN becomes inf
            return out.take(columns, axis=1) if gradient else out

        def fisher_error(point: np.ndarray) -> np.ndarray:
            return self._fisher_error(signal.with_fitted(point[None])[0])[fitted]

        lower, upper = signal.bounds[:, fitted]
        return LikelihoodSlice(signal.fit, evaluate_fitted, fisher_error, signal.true_values[fitted], lower, upper)


class BinnedMapLikelihood(BinnedLikelihood):
    """S of one cleaned map d (Eq. 34), which takes the place of y as `MapLikelihood` describes:

        S = f Σ_bins counts × [(Ĉ - C + bias)/C + ln(C/Ĉ)] - f aᵗ K⁻¹ a + ln det K

    ln det K is not multiplied by f: each spectral parameter takes a whole mode from a real map, and any less would
    bias r.
    """

    is_averaged = False


def with_stat_as_noise(variances: BinVariances, residuals: Residuals, mean: Mean) -> BinnedLikelihood:
    """The diagonal likelihood, in which the statistical residual's spectrum is one more noise."""
    return BinnedLikelihood(replace(variances, noise=variances.noise + residuals.stat), mean)


def without_off_diagonal(variances: BinVariances, residuals: Residuals, mean: Mean) -> BinnedLikelihood:
    """The part of S to which a method adds its own off-diagonal terms.

    If those terms stop at some multipole, the statistical residual counts as noise in the bins above it.
    """
    if residuals.as_noise is not None:
        variances = replace(variances, noise=variances.noise + residuals.as_noise)
    return BinnedLikelihood(variances, mean)


def for_each_mean(
    likelihood_of: Callable[[Mean], BinnedLikelihood], means: list[Mean], points: np.ndarray
) -> np.ndarray:
    """S at `points` with each of `means` as the mean residual, as [point, mean]."""
    return np.hstack([likelihood_of(mean)(points, False) for mean in means])
