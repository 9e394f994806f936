"""Step II for a fit in patches: what the likelihood wants, from the modes of each patch."""

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ...cut_sky.modes import DenseModes, DenseValues, Modes
from ...descriptions.options import Options
from ...fit.spectral import SpectralFit
from ...observation.window import Window
from ...sphere.transforms import spectrum_of
from .. import memory
from ..spectra import Mean, Residuals, ResidualSpectra, Wanted
from .by_draws import beyond
from .by_multipole import by_multipole
from .gram_sums import GramSums
from .high_multipoles import folded
from .modes import Patches
from .operator import DenseDerivatives, PatchOperator, mean_modes
from .power_variance import PowerVariance
from .stat_spectra import spectra_alone


class InPatches(Protocol):
    """A sky that was cleaned with parameters in patches."""

    @property
    def fit(self) -> SpectralFit: ...

    def patch_modes(self, window: Window, lmax: int, iterations: int) -> Patches:
        """The B modes of w × y and of each parameter's own Y."""
        ...

    def dense_terms(self, dense: DenseModes) -> list[tuple[np.ndarray, Patches]]:
        """The same in a cut sky's dense modes, as `DenseDerivatives` takes them."""
        ...


def dense_derivatives(sky: InPatches, dense: DenseModes) -> DenseDerivatives:
    """y and each parameter's Y in the dense modes, if there are any."""
    return DenseDerivatives(dense, sky.dense_terms(dense) if dense.size else [])


def _dense_v(sky: InPatches, dense: DenseModes) -> np.ndarray:
    derivatives = dense_derivatives(sky, dense).matrix(sky.fit.layout.size)
    return sky.fit.covariance.times_root_transposed(derivatives.T)


def _dense_values(sky: InPatches, derivatives: DenseDerivatives) -> DenseValues:
    dense = derivatives.dense
    if not dense.size:
        return DenseValues.of(np.empty((len(sky.fit.shifts), 0)), np.empty((sky.fit.layout.size, 0)))
    means = np.array([derivatives.times(shifts, mean=1.0) for shifts in sky.fit.shifts])
    return DenseValues(means, partial(_dense_v, sky, dense))


def v_modes(sky: InPatches, modes: Modes, iterations: int) -> np.ndarray:
    """The columns of Y L, for L Lᵗ = Σ, as [parameter, real mode]."""
    if not sky.fit.layout.size:
        return np.empty((0, np.sum(2 * modes.ell + 1)))
    lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
    derivatives, place = sky.patch_modes(modes.window, lmax, iterations).derivatives(lmin, lmax)
    return sky.fit.covariance.times_root_transposed(derivatives.T[place])


def _with_sums(
    patches: Patches,
    y: np.ndarray,
    fit: SpectralFit,
    modes: Modes,
    dense: DenseValues,
    weights: np.ndarray,
    gain: np.ndarray,
) -> tuple[ResidualSpectra, np.ndarray, np.ndarray]:
    """The spectra of the first row of `y`, Vᵗ y of the others as [mean, parameter, bin], and the sums of G.

    `weights[bin, sum]` may go on beyond these modes, whose Vᵗ y is then 0. `gain` multiplies V in each bin.
    """
    memory.require_for_exact(patches.size, weights.shape[1])
    budget = memory.mode_budget(memory.gram_bytes(patches.size, weights.shape[1]))
    fraction = np.broadcast_to(modes.fraction, modes.ell.shape)
    of_dense, above, beyond = np.split(modes.covariance_scale * weights, [modes.dense.size, modes.counts.size])
    by_ell = (
        np.pad(above * gain[modes.dense.size :, None] ** 2, ((modes.dense_multipoles, 0), (0, 0))) * fraction[:, None]
    )
    sums = GramSums(patches.size, weights.shape[1])
    spectra, vy = by_multipole(
        patches, modes.ell, y, fit.covariance, lambda places, v, unit: sums.add(v, unit, by_ell[places]), budget
    )
    dense_v = dense.v()
    sums.add_modes(dense_v, of_dense)
    vy = modes.joined((dense_v * dense.means[:, None]).T, (fraction * vy[1:]).T).T * gain
    return (
        spectra,
        np.pad(np.sqrt(modes.covariance_scale) * vy, ((0, 0), (0, 0), (0, len(beyond)))).copy(),
        sums.packed(),
    )


def _means(modes: Modes, dense: DenseValues, y: np.ndarray) -> list[Mean]:
    return [Mean(bias) for bias in modes.joined(dense.means.T**2, spectrum_of(y, modes.ell).T).T]


def _diagonal(sky: InPatches, modes: Modes, exact: int, options: Options) -> Residuals:
    fit, lmin, lmax = sky.fit, int(modes.ell[0]), int(modes.ell[-1])
    patches = sky.patch_modes(modes.window, lmax, options.sht_iterations)
    below = dense_derivatives(sky, modes.dense)
    y, dense = mean_modes(patches, fit.shifts, lmin, lmax), _dense_values(sky, below)
    power_variance = PowerVariance.of(patches, below, fit.covariance, modes, modes.weighted(dense.means[0], y[0]))
    means = _means(modes, dense, y)
    if modes.stat_window is not None:
        del patches
        patches = sky.patch_modes(modes.stat_window, lmax, options.sht_iterations)
        y = mean_modes(patches, fit.shifts[:1], lmin, lmax)
    spectra = spectra_alone(patches, modes.ell, exact, y[0], fit, options)
    return Residuals(spectra, modes.in_bins(spectra.stat), means, dense=dense, power_variance=power_variance)


def _correlated(sky: InPatches, modes: Modes, exact: int, wanted: Wanted, options: Options) -> Residuals:
    fit, ell, lmin, lmax = sky.fit, modes.ell, int(modes.ell[0]), int(modes.ell[-1])
    patches = summed = sky.patch_modes(modes.window, lmax, options.sht_iterations)
    below = dense_derivatives(sky, modes.dense)
    y, dense = mean_modes(patches, fit.shifts, lmin, lmax), _dense_values(sky, below)
    true_y, low = y[0].copy(), modes
    gain = np.ones(modes.counts.size)
    if wanted.split:
        low = modes.first(exact)
        if wanted.as_operator:
            summed, below = patches.coarsened(wanted.split.lmax), below.coarsened(wanted.split.lmax)
        whole = PatchOperator(patches, fit.covariance, modes, below, single=True)
        part = PatchOperator(summed, fit.covariance, low, below)
        fold = folded(modes.weighted(dense.means[0], true_y), whole, part, modes, wanted.split, options.seed)
        gain = fold.gain
        dense = replace(dense, means=dense.means + fold.change[: modes.dense.size])
        y[:, y.shape[1] - modes.root_fraction.size :] += modes.unweighted(fold.change)
    means, low_y = _means(modes, dense, y), np.vstack([true_y, y])[:, : np.sum(2 * low.ell + 1)]
    gram = operator = None
    if wanted.as_operator:
        spectra = spectra_alone(patches, ell, exact, true_y, fit, options)
        operator = PatchOperator(summed, fit.covariance, low, below).with_gain(gain)
        means = [
            replace(mean, modes=own) for mean, own in zip(means, low.weighted(dense.means, low_y[1:]), strict=True)
        ]
    else:
        weights = np.eye(modes.counts.size) if wanted.gram_weights is None else wanted.gram_weights
        spectra, vy, gram = _with_sums(patches, low_y, fit, low, dense, weights, gain[: low.counts.size])
        spectra = beyond(spectra, patches, ell, true_y, fit, options.seed)
        means = [replace(mean, vy=own) for mean, own in zip(means, vy, strict=True)]
    stat = modes.in_bins(spectra.stat)
    as_noise = (gain == 0) * modes.covariance_scale * stat if wanted.split else None
    return Residuals(spectra, stat, means, gram, operator, dense, as_noise=as_noise)


def patch_residuals(sky: InPatches, modes: Modes, wanted: Wanted, options: Options) -> Residuals:
    """The spectra, with sums of G, or products with V Vᵗ, or neither."""
    exact = modes.ell.size if wanted.split is None else int(np.count_nonzero(modes.ell <= wanted.split.lmax))
    return (
        _correlated(sky, modes, exact, wanted, options)
        if wanted.off_diagonal
        else _diagonal(sky, modes, exact, options)
    )
