"""Clean pixel by pixel, which serves patches and hit maps too."""

from collections.abc import Callable, Hashable
from dataclasses import astuple, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastcast_kernels import threads

from ..descriptions.options import Options
from ..fit.cells import engine_for
from ..fit.objective import Objective
from ..fit.spectral import SpectralFit, fit_spectral
from ..observation.emission import BLOCK
from ..observation.miscalibration import Uniform
from ..observation.mixing import Mixing
from ..observation.noise import PixelNoise, noise_shape
from ..observation.region import Region, Value
from ..observation.window import Window
from ..sphere import transforms
from . import memory, patch_columns
from .field_modes import field_alm, projections
from .fields import Cleaner, quarter_turned
from .modes import DenseModes, DenseValues, Modes
from .patch_modes import PatchModes
from .patch_operator import PatchOperator
from .patch_spectra import by_multipole, streams_columns, with_off_diagonal
from .spectra import Mean, Residuals, ResidualSpectra, Wanted, global_residuals

_KEPT_BYTES = 2**28


class FromPixels:
    """White noise, which may differ in every pixel and channel."""

    def __init__(self, region: Region, mixing: Mixing, lmax: int, options: Options) -> None:
        self.region, self.mixing, self.options = region, mixing, options
        self.sizes = memory.sizes_of(region, mixing, lmax, options.sht_iterations)
        memory.require_for_maps(self.sizes, mixing.owner.size + 1)
        self.notes = region.notes()
        self.coverage = region.coverage
        self.mask = region.mask
        self.engine = engine_for(region, mixing)
        if self.engine.layout.groups > self.sizes.groups:  # patches that do not nest
            self.sizes = replace(self.sizes, groups=self.engine.layout.groups)
            memory.require_for_maps(self.sizes, mixing.owner.size + 1)
        if options.likelihood == "woodbury" and not streams_columns(options, self.engine.layout.size):
            memory.require_for_exact(self.sizes, self.engine.layout.size)

    def keep(self, name: Hashable, make: Callable[[], Value]) -> Value:
        """`make()`, or what it gave an earlier forecast that differed only in its cosmology."""
        sky, depths = self.region.foregrounds.key(of_basis=False), self.region.channels.depth.tobytes()
        return self.region.keep((name, sky, depths, self.mixing, astuple(self.options)), make, _KEPT_BYTES)

    def objective(self) -> Objective:
        return Objective(self.engine.cells(self.region.emission), self.engine.layout, self.mixing)

    def fit(self, options: Options, near: np.ndarray | None) -> SpectralFit:
        return self.keep("fit", lambda: fit_spectral(self.objective(), options, near=near))

    def cleaned(self, fit: SpectralFit) -> "CleanedPixels":
        return CleanedPixels(self, fit)


class CleanedPixels:
    """Fields are made a block at a time, whenever they are needed."""

    def __init__(self, cleaning: FromPixels, fit: SpectralFit) -> None:
        self.cleaning, self.fit = cleaning, fit
        self.region, self.survey = cleaning.region, cleaning.engine.survey
        self.iterations = cleaning.options.sht_iterations
        self.cleaner = Cleaner(cleaning.engine, cleaning.mixing, fit.table, fit.expansion.rows())
        self.fields = self.cleaner.fields(self.region.emission)
        self.noise = pixel_noise(self.cleaner, self.region, cleaning.mixing.matrices(fit.table))

    @cached_property
    def _components(self) -> Cleaner:
        return Cleaner(self.cleaning.engine, self.cleaning.mixing, self.fit.table)

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        (alm,) = field_alm(self.fields, self.cleaner.count, self.survey, window, int(ell[-1]), self.iterations)
        return transforms.cross_spectra(alm, int(ell[-1]))[ell[0] :]

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        return dense.of(projections(self.fields, self.cleaner.count, self.survey, dense))

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        fields, count = self._components.fields(self.region.emission), self._components.count
        (alm,) = field_alm(fields, count, self.survey, self.region.mask, int(ell[-1]), self.iterations)
        return np.einsum("lcc->cl", transforms.cross_spectra(alm[1:], int(ell[-1]))[ell])

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        fields = self._components.fields(Uniform(response), 1)
        blocks = threads.run(lambda span: fields(span)[0] ** 2, threads.spans(self.survey.pixels.size, BLOCK))
        real, imaginary = np.concatenate(blocks, axis=1)
        return window.mean(real, self.survey), window.mean(imaginary, self.survey)

    def patch_modes(self, window: Window, lmax: int) -> PatchModes:
        """The B modes of w × y and of each parameter's own Y."""
        return PatchModes(self.fields, self.survey, window, self.fit.layout, lmax, self.iterations)

    def _dense_patches(self, dense: DenseModes) -> list[PatchModes]:
        """Their modes are the B and then the E half of the dense modes' t, over √⟨w²⟩."""
        b_and_e = self.fields, quarter_turned(self.fields)
        return [PatchModes(each, self.survey, dense.window, self.fit.layout, dense.lmax, 0) for each in b_and_e]

    def _dense_v(self, dense: DenseModes) -> np.ndarray:
        filtered = np.zeros((len(dense.filter), self.fit.layout.size))
        for half, patches in zip(np.hsplit(dense.filter, 2), self._dense_patches(dense), strict=True):
            derivatives, place = patches.derivatives(2, dense.lmax)
            filtered += (half @ derivatives)[:, place]
        return self.fit.covariance.times_root_transposed(np.sqrt(dense.window.w2) * (dense.turn @ filtered).T)

    def _dense_values(self, dense: DenseModes) -> DenseValues:
        t = np.hstack([patches.means(self.fit.shifts, 2, dense.lmax) for patches in self._dense_patches(dense)])
        return DenseValues(np.sqrt(dense.window.w2) * dense.of(t.T).T, partial(self._dense_v, dense))

    def v_modes(self, modes: Modes) -> np.ndarray:
        """The columns of Y L, for L Lᵗ = Σ, as [parameter, real mode]."""
        lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
        derivatives, place = self.patch_modes(modes.window, lmax).derivatives(lmin, lmax)
        return self.fit.covariance.times_root_transposed(derivatives.T[place])

    def _spectra_alone(self, patches: PatchModes, ell: np.ndarray, y: np.ndarray) -> ResidualSpectra:
        """With no sums of G."""
        options, covariance = self.cleaning.options, self.fit.covariance
        if not streams_columns(options, patches.size):
            return by_multipole(patches, ell, y[None], covariance, None, memory.mode_budget(0))[0]
        budget = memory.mode_budget(3 * patch_columns.COLUMN_BYTES)
        return patch_columns.by_column(patches, ell, y, covariance, options.stat_draws, options.seed, budget)

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        if modes.dense is not None:  # those follow the cosmology
            return self._residuals(modes, wanted)
        windows = modes.window.key, modes.stat_window and modes.stat_window.key, modes.covariance_scale
        arrays = (np.asarray(x).tobytes() for x in (modes.ell, modes.fraction, wanted.gram_weights) if x is not None)
        key = "residuals", windows, wanted.off_diagonal, wanted.as_operator, *arrays
        return self.cleaning.keep(key, lambda: self._residuals(modes, wanted))

    def _residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        if self.fit.layout.groups == 1:
            return global_residuals(self, self.fit, modes, wanted)
        ell, lmin, lmax = modes.ell, int(modes.ell[0]), int(modes.ell[-1])
        patches = self.patch_modes(modes.window, lmax)
        y = patches.means(self.fit.shifts, lmin, lmax)
        dense = None if modes.dense is None else self._dense_values(modes.dense)
        dense_y = y[:, :0] if dense is None else dense.means
        biases = modes.joined(dense_y.T**2, transforms.spectrum_of(y, ell).T).T
        gram = operator = None
        if not wanted.off_diagonal:
            if modes.stat_window is not None:
                del patches
                patches = self.patch_modes(modes.stat_window, lmax)
                y = patches.means(self.fit.shifts[:1], lmin, lmax)
            spectra = self._spectra_alone(patches, ell, y[0])
            means = [Mean(bias) for bias in biases]
        elif wanted.as_operator:
            spectra = self._spectra_alone(patches, ell, y[0])
            below = None if modes.dense is None else self._dense_patches(modes.dense)[0]
            operator = PatchOperator(patches, self.fit, modes, below)
            means = [Mean(bias, modes=own) for bias, own in zip(biases, modes.weighted(dense_y, y), strict=True)]
        else:
            n = self.fit.layout.size
            weights = np.eye(modes.counts.size) if wanted.gram_weights is None else wanted.gram_weights
            memory.require_for_exact(self.cleaning.sizes, n, weights.shape[1])
            budget = memory.mode_budget(memory.gram_bytes(n, weights.shape[1]))
            spectra, vy, gram = with_off_diagonal(patches, y, self.fit.covariance, modes, dense, weights, budget)
            means = [Mean(bias, own) for bias, own in zip(biases, vy, strict=True)]
        return Residuals(spectra, modes.in_columns(spectra.stat), means, gram, operator, dense)


def pixel_noise(cleaner: Cleaner, region: Region, matrices: np.ndarray) -> PixelNoise:
    """Its shape is that of the A averaged over the observed pixels, from `matrices[component, channel, group]`."""
    survey, group = region.survey, cleaner.engine.layout.group
    counts = cleaner.engine.counts
    if group is not None and survey.observed.size < survey.pixels.size:
        counts = np.bincount(group, survey.mask[0, survey.pixels] > 0)
    shape = partial(
        noise_shape, region.channels, matrices @ (counts / counts.sum()), region.channel_variance(region.mask)
    )
    level = survey.coverage.pixel_area * cleaner.variance()
    return PixelNoise(level, shape, survey if isinstance(level, np.ndarray) else None)
