"""Step II for a fit in patches: the residual's spectra, and whatever else the chosen likelihood needs.

The diagonal likelihood needs no more. The exact one needs V = Y L, where L Lᵗ = Σ: as sums of G = Vᵗ V over bins or,
for very many parameters, as an operator. Either may stop at a multipole, the `Split`. Each of those five cases has a
function.

*Real modes* are the harmonic coefficients as real numbers (Eq. 20). The likelihood's *weighted modes* are any *dense
modes*, which replace a cut sky's lowest multipoles, and then the real modes times √f_ℓ, where f_ℓ is the `fraction` of
them that counts. A *bin* is one dense mode or one multipole.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ...cut_sky.modes import DenseModes, DenseValues, Modes
from ...descriptions.options import Options
from ...fit.spectral import SpectralFit
from ...observation.window import Window
from ...sphere.transforms import mode_count, spectrum_of
from .. import memory
from ..spectra import Mean, Residuals, ResidualSpectra, Split, Wanted
from .by_draws import continued_by_draws
from .by_multipole import GramSums, by_multipole_with_sums
from .high_multipoles import folded
from .modes import Patches
from .operator import DenseYOperator, PatchOperator, mean_modes
from .power_variance import PowerVariance
from .stat_spectra import patch_spectra


class InPatches(Protocol):
    """A sky that was cleaned with parameters in patches."""

    @property
    def fit(self) -> SpectralFit: ...

    def patch_modes(self, window: Window, lmax: int, iterations: int) -> Patches:
        """y and each parameter's column of Y, under a window."""
        ...

    def dense_terms(self, dense: DenseModes) -> list[tuple[np.ndarray, Patches]]:
        """The same in the dense modes, as terms to be summed: each is a matrix, and the patches on which it acts."""
        ...


def _dense_operator(sky: InPatches, dense: DenseModes) -> DenseYOperator:
    return DenseYOperator(dense, sky.dense_terms(dense) if dense.size else [])


def _dense_v(sky: InPatches, dense: DenseModes) -> np.ndarray:
    """Vᵗ in the dense modes, as [parameter, mode]."""
    y_matrix = _dense_operator(sky, dense).matrix(sky.fit.layout.size)
    return sky.fit.covariance.times_root_transposed(y_matrix.T)


def v_modes(sky: InPatches, modes: Modes, iterations: int) -> np.ndarray:
    """Vᵗ in the real modes of every multipole, as [parameter, mode]."""
    lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
    if not sky.fit.layout.size:
        return np.empty((0, mode_count(lmin, lmax)))
    columns, place = sky.patch_modes(modes.window, lmax, iterations).columns(lmin, lmax)
    return sky.fit.covariance.times_root_transposed(columns.T[place])


@dataclass(frozen=True, eq=False)
class _Fields:
    """Y and the mean residuals in the likelihood's `modes`.

    There is a mean y + Y δβ for each of the fit's `shifts` δβ: first 0, then those that test the priors and the drift.
    """

    fit: SpectralFit
    modes: Modes
    patches: Patches  # Y in the real modes
    dense_operator: DenseYOperator  # Y in any dense modes
    y: np.ndarray  # the means in the real modes, as [mean, mode]
    dense: DenseValues  # the means and V in any dense modes

    @classmethod
    def of(cls, sky: InPatches, modes: Modes, options: Options) -> "_Fields":
        fit, lmin, lmax = sky.fit, int(modes.ell[0]), int(modes.ell[-1])
        patches = sky.patch_modes(modes.window, lmax, options.sht_iterations)
        dense_operator = _dense_operator(sky, modes.dense)
        dense_y = np.array([dense_operator.times(shifts, mean=fit.y_weight) for shifts in fit.shifts])
        if modes.dense.size:
            dense = DenseValues(dense_y, partial(_dense_v, sky, modes.dense))
        else:
            dense = DenseValues.of(dense_y, np.empty((fit.layout.size, 0)))
        y = mean_modes(patches, fit.shifts, lmin, lmax, fit.y_weight)
        return cls(fit, modes, patches, dense_operator, y, dense)

    def operator(self, single: bool = False) -> PatchOperator:
        """V in the likelihood's weighted modes, with transforms in `single` or double precision."""
        return PatchOperator(self.patches, self.fit.covariance, self.modes, self.dense_operator, single)

    def weighted_y(self) -> np.ndarray:
        """The means in the likelihood's weighted modes, as [mean, mode]."""
        return self.modes.weighted(self.dense.means, self.y)

    def bias(self) -> np.ndarray:
        """The power of the means, ⊗(y, y) of Eq. 23, as [mean, bin]."""
        return self.modes.joined(self.dense.means.T**2, spectrum_of(self.y, self.modes.ell).T).T

    def up_to(self, lmax: int) -> "_Fields":
        """The same without the multipoles beyond `lmax`."""
        ell = self.modes.ell
        low = self.modes.first(int(np.sum(ell <= lmax)))
        return replace(self, modes=low, y=self.y[:, : mode_count(ell[0], lmax)])

    def coarsened(self, lmax: int) -> "_Fields":
        """The same with Y in larger pixels, down to an Nside of `lmax`."""
        return replace(self, patches=self.patches.coarsened(lmax), dense_operator=self.dense_operator.coarsened(lmax))

    def plus(self, change: np.ndarray) -> "_Fields":
        """The same with a map, given in the weighted modes, added to every mean."""
        above = self.modes.unweighted(change)
        y = self.y + np.pad(above, (self.y.shape[1] - above.size, 0))
        return replace(self, y=y, dense=replace(self.dense, means=self.dense.means + change[: self.modes.dense.size]))


def _diagonal(sky: InPatches, modes: Modes, options: Options, exact_lmax: int) -> Residuals:
    """For the diagonal likelihood. Its spectra may have their own window, and are estimated beyond `exact_lmax`."""
    fit, lmin, lmax = sky.fit, int(modes.ell[0]), int(modes.ell[-1])
    fields = _Fields.of(sky, modes, options)
    means, dense = [Mean(bias) for bias in fields.bias()], fields.dense
    patches, y = fields.patches, fields.y[0]
    power_variance = PowerVariance.of(
        patches, fields.dense_operator, fit.covariance, modes, modes.weighted(dense.means[0], y)
    )
    if modes.stat_window is not None:
        del fields, patches  # before the next maps take their memory
        patches = sky.patch_modes(modes.stat_window, lmax, options.sht_iterations)
        (y,) = mean_modes(patches, fit.shifts[:1], lmin, lmax, fit.y_weight)
    spectra = patch_spectra(patches, modes.ell, y, fit, options, exact_lmax)
    return Residuals(spectra, modes.in_bins(spectra.stat), means, dense=dense, power_variance=power_variance)


def _gram_sums(
    fields: _Fields, true_y: np.ndarray, weights: np.ndarray
) -> tuple[ResidualSpectra, np.ndarray, np.ndarray]:
    """One pass over the modes of Y.

    Returns:
        The spectra for a mean residual with the real modes `true_y`; Vᵗ y as [mean, parameter, bin]; and the lower
        triangles of Σ_bins `weights[bin, sum]` × G, as [sum, entry].
    """
    modes, parameters, sum_count = fields.modes, fields.patches.size, weights.shape[1]
    memory.require_for_exact(parameters, sum_count)
    budget = memory.mode_budget(reserved=memory.gram_bytes(parameters, sum_count))
    fraction = np.broadcast_to(modes.fraction, modes.ell.shape)
    # The likelihood takes `covariance_scale` × Σ as the covariance of δβ.
    dense_weights, above = np.split(modes.covariance_scale * weights, [modes.dense.size])
    # The multipoles that the dense modes stand for enter through those modes alone.
    ell_weights = np.pad(above, ((modes.dense_multipoles, 0), (0, 0))) * fraction[:, None]

    sums = GramSums(parameters, sum_count)
    y = np.vstack([true_y, fields.y])
    spectra, vy = by_multipole_with_sums(fields.patches, modes.ell, y, fields.fit.covariance, budget, sums, ell_weights)
    dense_v = fields.dense.v()
    sums.add_modes(dense_v, dense_weights)

    dense_vy = dense_v * fields.dense.means[:, None]
    in_bins = modes.joined(dense_vy.T, (fraction * vy[1:]).T).T
    return spectra, np.ascontiguousarray(np.sqrt(modes.covariance_scale) * in_bins), sums.packed()


def _summed(fields: _Fields, weights: np.ndarray) -> Residuals:
    """With sums of G over every bin."""
    spectra, vy, gram = _gram_sums(fields, fields.y[0], weights)
    means = [Mean(bias, vy=products) for bias, products in zip(fields.bias(), vy, strict=True)]
    return Residuals(spectra, fields.modes.in_bins(spectra.stat), means, gram=gram, dense=fields.dense)


def _as_operator(fields: _Fields, options: Options) -> Residuals:
    """With V as an operator on every bin."""
    modes = fields.modes
    spectra = patch_spectra(fields.patches, modes.ell, fields.y[0], fields.fit, options, int(modes.ell[-1]))
    means = [Mean(bias, modes=y) for bias, y in zip(fields.bias(), fields.weighted_y(), strict=True)]
    return Residuals(spectra, modes.in_bins(spectra.stat), means, operator=fields.operator(), dense=fields.dense)


def _fold(fields: _Fields, low: PatchOperator, split: Split, seed: int) -> tuple[_Fields, np.ndarray]:
    """Changed means, and a *gain* that multiplies V in each bin, with which its `low` part stands for the whole."""
    y = fields.modes.weighted(fields.dense.means[0], fields.y[0])
    change, gain = folded(y, fields.operator(single=True), low, fields.modes, split, seed)
    return fields.plus(change), gain


def _with_stat_beyond_as_noise(residuals: Residuals, modes: Modes, gain: np.ndarray) -> Residuals:
    """In the bins that V lacks, the statistical residual counts as one more noise."""
    return replace(residuals, as_noise=(gain == 0) * modes.covariance_scale * residuals.stat)


def _summed_to_split(true: _Fields, weights: np.ndarray, split: Split, seed: int) -> Residuals:
    """With sums of G over the bins up to a split. The spectra are of the `true` means, and the rest of the folded."""
    modes, true_low = true.modes, true.up_to(split.lmax)
    fields, gain = _fold(true, true_low.operator(), split, seed)
    bins = true_low.modes.counts.size
    low_weights = weights[:bins] * gain[:bins, None] ** 2
    low_spectra, low_vy, gram = _gram_sums(fields.up_to(split.lmax), true_low.y[0], low_weights)
    spectra = continued_by_draws(low_spectra, true.patches, modes.ell, true.y[0], true.fit, seed)
    vy = np.pad(low_vy * gain[:bins], ((0, 0), (0, 0), (0, gain.size - bins)))
    means = [Mean(bias, vy=products) for bias, products in zip(fields.bias(), vy, strict=True)]
    residuals = Residuals(spectra, modes.in_bins(spectra.stat), means, gram=gram, dense=fields.dense)
    return _with_stat_beyond_as_noise(residuals, modes, gain)


def _as_operator_to_split(true: _Fields, split: Split, options: Options) -> Residuals:
    """With V as an operator on the bins up to a split, in pixels no finer than those need."""
    modes = true.modes
    low = true.up_to(split.lmax).coarsened(split.lmax).operator()
    fields, gain = _fold(true, low, split, options.seed)
    spectra = patch_spectra(true.patches, modes.ell, true.y[0], true.fit, options, split.lmax)
    low_y = fields.up_to(split.lmax).weighted_y()
    means = [Mean(bias, modes=y) for bias, y in zip(fields.bias(), low_y, strict=True)]
    residuals = Residuals(spectra, modes.in_bins(spectra.stat), means, operator=low.with_gain(gain), dense=fields.dense)
    return _with_stat_beyond_as_noise(residuals, modes, gain)


def patch_residuals(sky: InPatches, modes: Modes, wanted: Wanted, options: Options) -> Residuals:
    """Step II, in the form that the likelihood has `wanted`."""
    split = wanted.split
    if not wanted.off_diagonal:
        return _diagonal(sky, modes, options, split.lmax if split else int(modes.ell[-1]))
    fields = _Fields.of(sky, modes, options)
    if wanted.as_operator:
        return _as_operator_to_split(fields, split, options) if split else _as_operator(fields, options)
    weights = np.eye(modes.counts.size) if wanted.gram_weights is None else wanted.gram_weights
    return _summed_to_split(fields, weights, split, options.seed) if split else _summed(fields, weights)
