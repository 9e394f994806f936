"""What step II returns, and how it follows from the cross-spectra of y and each Y."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from ..cut_sky.modes import DenseModes, DenseValues, Modes
from ..fit.spectral import SpectralFit
from ..observation.window import Window
from .patches.operator import PatchOperator


@dataclass(frozen=True, eq=False)
class ResidualSpectra:
    """At each multipole, in µK_CMB². `variance` is that of the residual spectrum."""

    stat: np.ndarray
    bias: np.ndarray
    variance: np.ndarray | Callable[[], np.ndarray]  # or what makes it, where that is costly
    stat_error: np.ndarray | None = None

    def made_variance(self) -> np.ndarray:
        """The variance itself."""
        return self.variance() if callable(self.variance) else self.variance


@dataclass(frozen=True, eq=False)
class Mean:
    """A mean residual map y, as the likelihood takes it. V_c is the rows of V = Y L for the modes of bin c."""

    bias: np.ndarray  # the mean of y² over the modes of each bin
    vy: np.ndarray | None = None  # V_cᵗ y_c as [parameter, bin], where there are sums of G
    modes: np.ndarray | None = None  # y in each mode of the operator, where there is one


@dataclass(frozen=True, eq=False)
class Residuals:
    """The spectra that are reported, and the terms of the likelihood."""

    spectra: ResidualSpectra
    stat: np.ndarray  # the statistical residual's spectrum in each bin, as if it were isotropic
    means: list[Mean]  # y + Y δβ for each of the fit's `shifts`. The first is y itself.
    gram: np.ndarray | None = None  # lower triangles of G_c = V_cᵗ V_c as [bin, pair], or sums as [sum, pair]
    operator: PatchOperator | None = None  # in place of `gram`
    dense: DenseValues | None = None  # unless the sky is given by spectra
    as_noise: np.ndarray | None = None  # `stat` in the bins beyond a `Split`, which `gram` or `operator` lacks
    # In place of both, for the diagonal likelihood: from a weight for each bin to the variance of the residual's
    # weighted power, Σ weight × (y + Y δβ)² over the modes. With M the weights, it is 2 tr[(VᵗMV)²] + 4 |VᵗMy|².
    power_variance: Callable[[np.ndarray], float] | None = None

    @property
    def is_correlated(self) -> bool:
        """Whether it holds the correlations between modes, in either form."""
        return self.gram is not None or self.operator is not None


@dataclass(frozen=True, eq=False)
class Split:
    """The multipole up to which the sums over patches are exact, and what step II needs to stand in for the rest."""

    lmax: int
    slope: np.ndarray = field(compare=False)  # of C in each bin, in the leading parameter
    variance_at_peak: Callable[[np.ndarray], np.ndarray] = field(compare=False)  # C in each bin, given a bias


@dataclass(frozen=True, eq=False)
class Wanted:
    """What a way of evaluating the likelihood needs from step II."""

    off_diagonal: bool
    gram_weights: np.ndarray | None = None  # [bin, sum]. Without them, every bin's G is kept.
    as_operator: bool = False  # whether products with V Vᵗ are wanted, and no G
    split: Split | None = None


def congruence(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """weights @ spectra[ℓ] @ weightsᵗ, for symmetric spectra, as two large products."""
    fields, size = weights.shape
    half = (spectra.reshape(-1, size) @ weights.T).reshape(-1, size, fields)
    return (half.swapaxes(1, 2).reshape(-1, size) @ weights.T).reshape(-1, fields, fields)


def whitening(fit: SpectralFit) -> np.ndarray:
    """The matrix from y and each Y to y + Y δβ for each of the fit's `shifts`, and then to the columns of Y L."""
    moves = np.concatenate([fit.shifts, fit.covariance.times_root(np.eye(fit.layout.size)).T])
    has_y = np.arange(len(moves)) < len(fit.shifts)
    return np.column_stack([has_y, moves[:, fit.layout.index[:, 0]]])


def residual_spectra(whitened: np.ndarray, means: int) -> ResidualSpectra:
    """bias = ⊗(y, y) and stat = tr[Σ ⊗(Y, Y)] (eqn:psResFinal), and their variance (eqn:varResFinal, corrected):

        variance = 2 tr[(Σ ⊗(Y, Y))²] + 4 ⊗(y, Y) Σ ⊗(Y, y)

    `whitened` is [ℓ, field, field], and V follows the first `means` fields.
    """
    gram = whitened[:, means:, means:]
    vy = whitened[:, means:, 0]
    variance = 2 * np.einsum("lij,lij->l", gram, gram) + 4 * np.einsum("li,li->l", vy, vy)
    bias = np.maximum(whitened[:, 0, 0], 0)  # where the model fits, rounding can leave less
    return ResidualSpectra(np.einsum("lii->l", gram), bias, variance)


class GlobalFields(Protocol):
    """y and each Y of a fit that has one value of each parameter."""

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of their B modes, as [ℓ, field, field]."""
        ...

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        """Their values as [mode, field] or, for a sky of spectra, their mean products as [mode, field, field]."""
        ...


def _power_variance(products: np.ndarray, means: int, weights: np.ndarray) -> float:
    """From the products of V with each field, as [bin, parameter, field]. V follows the first `means` fields."""
    weighted = np.tensordot(weights, products, 1)
    return float(2 * np.sum(weighted[:, means:] ** 2) + 4 * np.sum(weighted[:, 0] ** 2))


def global_residuals(fields: GlobalFields, fit: SpectralFit, modes: Modes, wanted: Wanted) -> Residuals:
    """Step II for a few parameters."""
    turn, count = whitening(fit), len(fit.shifts)
    reported = in_bins = congruence(fields.cross_spectra(modes.window, modes.ell), turn)
    if (window := modes.reported_window(wanted.off_diagonal)) is not modes.window:
        reported = congruence(fields.cross_spectra(window, modes.ell), turn)
    spectra = residual_spectra(reported, count)
    stat = modes.in_bins(spectra.stat)
    products = fields.in_dense_modes(modes.dense) if modes.dense.size else np.empty((0, turn.shape[1]))
    dense = None
    if products.ndim == 2:
        dense = DenseValues.of(*np.split(turn @ products.T, [count]))
        products = products[:, :, None] * products[:, None]
    in_bins = modes.joined(turn @ products @ turn.T, in_bins)
    sums = in_bins[:, count:] * modes.counts[:, None, None]  # of V with each field, over the modes of a bin
    if not wanted.off_diagonal:
        means = [Mean(in_bins[:, k, k]) for k in range(count)]
        return Residuals(spectra, stat, means, dense=dense, power_variance=partial(_power_variance, sums, count))
    means = [Mean(in_bins[:, k, k], np.sqrt(modes.covariance_scale) * sums[:, :, k].T) for k in range(count)]
    gram = modes.covariance_scale * sums[:, :, count:][:, np.tri(fit.layout.size, dtype=bool)]
    if wanted.gram_weights is not None:
        gram = wanted.gram_weights.T @ gram
    return Residuals(spectra, stat, means, gram, dense=dense)
