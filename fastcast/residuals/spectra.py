"""What step II returns, and how it follows from the cross-spectra of y and each Y when the parameters are global.

The likelihood sorts the modes into *bins*: see `Modes`. V_c is the rows of V = Y L for the modes of bin c, and
G_c = V_cᵗ V_c is their Gram matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from ..cut_sky.modes import DenseModes, DenseValues, Modes
from ..fit.spectral import SpectralFit
from ..observation.window import Window
from ..sphere import transforms
from .patches.operator import PatchOperator


@dataclass(frozen=True, eq=False)
class ResidualSpectra:
    """The residual's B spectrum at each multipole, in µK_CMB². Its mean is `bias` + `stat` (Eq. 23)."""

    stat: np.ndarray  # tr[Σ ⊗(Y, Y)], which the scatter of the spectral parameters gives
    bias: np.ndarray  # ⊗(y, y), the power of the mean residual
    variance: np.ndarray | Callable[[], np.ndarray]  # of the spectrum (Eq. 28); or, if that is costly, what makes it
    stat_error: np.ndarray | None = None  # the standard error of `stat`, if it was estimated from draws

    def made_variance(self) -> np.ndarray:
        """The variance as an array, whatever that costs."""
        return self.variance() if callable(self.variance) else self.variance


@dataclass(frozen=True, eq=False)
class Mean:
    """A mean residual map y, as the likelihood takes it."""

    bias: np.ndarray  # the mean of y² over the modes of each bin
    vy: np.ndarray | None = None  # V_cᵗ y_c as [parameter, bin], if the residuals have a `gram`
    modes: np.ndarray | None = None  # y in each mode of the residuals' `operator`, if they have one


@dataclass(frozen=True, eq=False)
class Residuals:
    """The spectra that a result reports, and the terms that the likelihood needs.

    The exact likelihood gets V as `gram` or as `operator`. The diagonal one gets `power_variance`.
    """

    spectra: ResidualSpectra
    stat: np.ndarray  # the statistical residual's variance in each bin, as if it were isotropic
    means: list[Mean]  # y + Y δβ for each of the fit's `shifts`. The first is y itself.
    gram: np.ndarray | None = None  # lower triangles of each G_c as [bin, entry], or of sums of them as [sum, entry]
    operator: PatchOperator | None = None
    dense: DenseValues | None = None  # y and V in a cut sky's dense modes, unless the sky is given by spectra
    as_noise: np.ndarray | None = None  # `stat` in the bins beyond a `Split`, which V lacks, and 0 in the others
    # From a weight for each bin to the variance of Σ weight × (y + Y δβ)² over the modes.
    power_variance: Callable[[np.ndarray], float] | None = None

    @property
    def is_correlated(self) -> bool:
        """Whether it holds the correlations between modes, in either form."""
        return self.gram is not None or self.operator is not None


@dataclass(frozen=True, eq=False)
class Split:
    """The multipole up to which the sums over patches are exact, and what step II needs to stand in for the rest."""

    lmax: int
    slope: np.ndarray = field(compare=False)  # of the CMB's variance in each bin, in the leading parameter
    # From the `bias` in each bin to the variance of CMB and noise there, at the peak of the likelihood.
    variance_at_peak: Callable[[np.ndarray], np.ndarray] = field(compare=False)


@dataclass(frozen=True, eq=False)
class Wanted:
    """What a way of evaluating the likelihood needs from step II."""

    off_diagonal: bool  # whether it needs V at all
    gram_weights: np.ndarray | None = None  # of the sums of G, as [bin, sum]. Without them, every bin's G is kept.
    as_operator: bool = False  # whether it needs products with V, and no G
    split: Split | None = None


class GlobalFields(Protocol):
    """y and each Y of a fit that has one value of each parameter."""

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of their B modes, as [ℓ, field, field]."""
        ...

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        """Their values as [mode, field] or, for a sky of spectra, their mean products as [mode, field, field]."""
        ...


def to_means_and_v(fit: SpectralFit) -> np.ndarray:
    """The matrix that combines y and each Y into y + Y δβ for each of the fit's `shifts`, and then the columns of V."""
    root = fit.covariance.times_root(np.eye(fit.layout.size))
    shifts = np.concatenate([fit.shifts, root.T])  # [new field, parameter]
    of_y = fit.y_weight * (np.arange(len(shifts)) < len(fit.shifts))
    return np.column_stack([of_y, shifts[:, fit.layout.index[:, 0]]])


def global_v_modes(field_alm: Callable[[Window, int], np.ndarray], fit: SpectralFit, modes: Modes) -> np.ndarray:
    """Vᵗ as [parameter, real mode], from what gives the B coefficients of y and each Y under a window."""
    lmin, lmax = modes.ell[[0, -1]].tolist()
    if not fit.layout.size:
        return np.empty((0, transforms.mode_count(lmin, lmax)))
    columns = to_means_and_v(fit)[len(fit.shifts) :] @ field_alm(modes.window, lmax)
    return np.array([transforms.real_modes(column, lmin, lmax) for column in columns])


def _combined_spectra(spectra: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """matrix @ spectra[ℓ] @ matrixᵗ for symmetric spectra. Two large products are faster than many small ones."""
    new, old = matrix.shape
    half = (spectra.reshape(-1, old) @ matrix.T).reshape(-1, old, new)
    return (half.swapaxes(1, 2).reshape(-1, old) @ matrix.T).reshape(-1, new, new)


def residual_spectra(spectra: np.ndarray, means: int) -> ResidualSpectra:
    """bias = ⊗(y, y) and stat = tr[Σ ⊗(Y, Y)] (Eq. 23), and the variance of their sum:

        variance = 2 tr[(Σ ⊗(Y, Y))²] + 4 ⊗(y, Y) Σ ⊗(Y, y)

    That is the variance of a quadratic form in a Gaussian δβ. It corrects Eq. 28, which squares the trace and has a 2
    for the 4.

    Args:
        spectra: ⊗ of the fields that `to_means_and_v` makes, as [ℓ, field, field].
        means: How many of those fields come before V.
    """
    vv = spectra[:, means:, means:]
    vy = spectra[:, means:, 0]
    variance = 2 * np.einsum("lij,lij->l", vv, vv) + 4 * np.einsum("li,li->l", vy, vy)
    bias = np.maximum(spectra[:, 0, 0], 0)  # where the model fits, rounding can leave less
    return ResidualSpectra(np.einsum("lii->l", vv), bias, variance)


def _power_variance(v_with_fields: np.ndarray, means: int, weights: np.ndarray) -> float:
    """2 tr[(Vᵗ M V)²] + 4 |Vᵗ M y|² for the weights M, from V_cᵗ × each field as [bin, parameter, field]."""
    weighted = np.tensordot(weights, v_with_fields, 1)
    return float(2 * np.sum(weighted[:, means:] ** 2) + 4 * np.sum(weighted[:, 0] ** 2))


def _in_dense_modes(
    fields: GlobalFields, dense: DenseModes, combination: np.ndarray, means: int
) -> tuple[np.ndarray, DenseValues | None]:
    """The products of the combined fields as [mode, field, field], and their values if the sky has any."""
    found = fields.in_dense_modes(dense) if dense.size else np.empty((0, combination.shape[1]))
    if found.ndim == 3:
        return combination @ found @ combination.T, None
    values = found @ combination.T
    return values[:, :, None] * values[:, None], DenseValues.of(values.T[:means], values.T[means:])


def global_residuals(fields: GlobalFields, fit: SpectralFit, modes: Modes, wanted: Wanted) -> Residuals:
    """Step II for parameters that have one value over the whole sky."""
    combination, count = to_means_and_v(fit), len(fit.shifts)
    by_multipole = reported = _combined_spectra(fields.cross_spectra(modes.window, modes.ell), combination)
    reported_window = modes.reported_window(wanted.off_diagonal)
    if reported_window is not modes.window:
        reported = _combined_spectra(fields.cross_spectra(reported_window, modes.ell), combination)
    spectra = residual_spectra(reported, count)
    stat = modes.in_bins(spectra.stat)

    dense_products, dense = _in_dense_modes(fields, modes.dense, combination, count)
    products = modes.joined(dense_products, by_multipole)  # the mean over a bin's modes, as [bin, field, field]
    v_with_fields = products[:, count:] * modes.counts[:, None, None]  # the sum, as [bin, parameter, field]
    if not wanted.off_diagonal:
        means = [Mean(products[:, k, k]) for k in range(count)]
        power_variance = partial(_power_variance, v_with_fields, count)
        return Residuals(spectra, stat, means, dense=dense, power_variance=power_variance)

    scale = modes.covariance_scale
    means = [Mean(products[:, k, k], vy=np.sqrt(scale) * v_with_fields[:, :, k].T) for k in range(count)]
    gram = scale * v_with_fields[:, :, count:][:, np.tri(fit.layout.size, dtype=bool)]
    if wanted.gram_weights is not None:
        gram = wanted.gram_weights.T @ gram
    return Residuals(spectra, stat, means, gram, dense=dense)
