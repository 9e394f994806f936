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
from . import streaming
from .by_multipole import by_multipole, own_norms
from .gram_sums import GramSums
from .modes import Patches
from .operator import PatchOperator


class InPatches(Protocol):
    """A sky that was cleaned with parameters in patches."""

    @property
    def fit(self) -> SpectralFit: ...

    def patch_modes(self, window: Window, lmax: int, iterations: int, of_e: bool = False) -> Patches:
        """The B modes, or else the E modes, of w × y and of each parameter's own Y."""
        ...


def _dense_halves(sky: InPatches, dense: DenseModes) -> list[Patches]:
    """Their modes are the B and then the E half of the dense modes' t, over √⟨w²⟩."""
    return [sky.patch_modes(dense.window, dense.lmax, 0, of_e) for of_e in (False, True)]


def _dense_v(sky: InPatches, dense: DenseModes) -> np.ndarray:
    filtered = np.zeros((len(dense.filter), sky.fit.layout.size))
    for half, patches in zip(np.hsplit(dense.filter, 2), _dense_halves(sky, dense), strict=True):
        derivatives, place = patches.derivatives(2, dense.lmax)
        filtered += (half @ derivatives)[:, place]
    return sky.fit.covariance.times_root_transposed(np.sqrt(dense.window.w2) * (dense.turn @ filtered).T)


def _dense_values(sky: InPatches, dense: DenseModes) -> DenseValues:
    if not dense.size:
        return DenseValues.of(np.empty((len(sky.fit.shifts), 0)), np.empty((sky.fit.layout.size, 0)))
    t = np.hstack([patches.means(sky.fit.shifts, 2, dense.lmax) for patches in _dense_halves(sky, dense)])
    return DenseValues(np.sqrt(dense.window.w2) * dense.of(t.T).T, partial(_dense_v, sky, dense))


def v_modes(sky: InPatches, modes: Modes, iterations: int) -> np.ndarray:
    """The columns of Y L, for L Lᵗ = Σ, as [parameter, real mode]."""
    lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
    derivatives, place = sky.patch_modes(modes.window, lmax, iterations).derivatives(lmin, lmax)
    return sky.fit.covariance.times_root_transposed(derivatives.T[place])


def _spectra_alone(
    patches: Patches, ell: np.ndarray, y: np.ndarray, fit: SpectralFit, options: Options
) -> ResidualSpectra:
    if patches.size <= streaming.STREAM_ABOVE and not options.stat_draws:
        return by_multipole(patches, ell, y[None], fit.covariance, own_norms, memory.mode_budget(0))[0]
    budget = memory.mode_budget(3 * streaming.BATCH_BYTES)
    return streaming.by_pattern(patches, ell, y, fit.covariance, options.stat_draws, options.seed, budget)


def _with_sums(
    patches: Patches, y: np.ndarray, fit: SpectralFit, modes: Modes, dense: DenseValues, weights: np.ndarray
) -> tuple[ResidualSpectra, np.ndarray, np.ndarray]:
    """The spectra, Vᵗ y as [mean, parameter, bin], and the sums of G by `weights[bin, sum]`."""
    memory.require_for_exact(patches.size, weights.shape[1])
    budget = memory.mode_budget(memory.gram_bytes(patches.size, weights.shape[1]))
    fraction = np.broadcast_to(modes.fraction, modes.ell.shape)
    of_dense, above = np.split(modes.covariance_scale * weights, [modes.dense.size])
    by_ell = np.pad(above, ((modes.dense_multipoles, 0), (0, 0))) * fraction[:, None]
    sums = GramSums(patches.size, weights.shape[1])
    spectra, vy = by_multipole(
        patches, modes.ell, y, fit.covariance, lambda places, v, unit: sums.add(v, unit, by_ell[places]), budget
    )
    dense_v = dense.v()
    sums.add_modes(dense_v, of_dense)
    vy = modes.joined((dense_v * dense.means[:, None]).T, (fraction * vy).T).T
    return spectra, np.ascontiguousarray(np.sqrt(modes.covariance_scale) * vy), sums.packed()


def patch_residuals(sky: InPatches, modes: Modes, wanted: Wanted, options: Options) -> Residuals:
    """The spectra, with sums of G, or products with V Vᵗ, or neither."""
    fit, ell, lmin, lmax = sky.fit, modes.ell, int(modes.ell[0]), int(modes.ell[-1])
    patches = sky.patch_modes(modes.window, lmax, options.sht_iterations)
    y = patches.means(fit.shifts, lmin, lmax)
    dense = _dense_values(sky, modes.dense)
    means = [Mean(bias) for bias in modes.joined(dense.means.T**2, spectrum_of(y, ell).T).T]
    gram = operator = None
    if not wanted.off_diagonal:
        if modes.stat_window is not None:
            del patches
            patches = sky.patch_modes(modes.stat_window, lmax, options.sht_iterations)
            y = patches.means(fit.shifts[:1], lmin, lmax)
        spectra = _spectra_alone(patches, ell, y[0], fit, options)
    elif wanted.as_operator:
        spectra = _spectra_alone(patches, ell, y[0], fit, options)
        below = sky.patch_modes(modes.dense.window, modes.dense.lmax, 0) if modes.dense.size else None
        operator = PatchOperator(patches, fit, modes, below)
        means = [replace(mean, modes=own) for mean, own in zip(means, modes.weighted(dense.means, y), strict=True)]
    else:
        weights = np.eye(modes.counts.size) if wanted.gram_weights is None else wanted.gram_weights
        spectra, vy, gram = _with_sums(patches, y, fit, modes, dense, weights)
        means = [replace(mean, vy=own) for mean, own in zip(means, vy, strict=True)]
    return Residuals(spectra, modes.in_bins(spectra.stat), means, gram, operator, dense)
