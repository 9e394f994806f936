"""Fit and clean in pixels, with white noise, as the paper does."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastcast_kernels import threads

from ...cut_sky.modes import DenseModes, Modes
from ...descriptions.options import Options
from ...fit.cells import Engine, Noise, cells_from_vectors, engine_for
from ...fit.expansion import NO_EXPANSION, Expansion
from ...fit.minimum import has_one_minimum, plain_minimum
from ...fit.objective import Objective
from ...fit.spectral import SpectralFit, fit_spectral
from ...observation.channels import Channels, root_weights
from ...observation.emission import BLOCK
from ...observation.layout import global_layout
from ...observation.mapped_sky import MappedSky
from ...observation.miscalibration import Uniform
from ...observation.mixing import Mixing
from ...observation.noise import PixelNoise, noise_shape
from ...observation.plausibility import white_fit_notes
from ...observation.records import Observation
from ...observation.survey import Survey
from ...observation.window import Window
from ...sphere import transforms
from ...support.cache import cached, is_caching
from .. import memory
from ..fields import Cleaner, field_alm, group_weights, projected_fields, whole_maps
from ..patches.modes import Patches, PixelPatches, patch_maps, sum_of_patches
from ..patches.residuals import patch_residuals
from ..reduced_sky import CleanedGlobally, reduced
from ..spectra import Residuals, Wanted, global_residuals
from .protocols import ShiftBy

_KEPT_BYTES = 2**28  # the largest fit or residuals that a cache keeps


@dataclass(frozen=True, eq=False)
class PixelProblem:
    """All that a fit in pixels depends on. Forecasts that differ only in their cosmology or beams share it."""

    sky: MappedSky
    depth: np.ndarray
    mixing: Mixing
    options: Options

    @cached_property
    def engine(self) -> Engine:
        """The survey in cells."""
        return engine_for(self.sky, self.mixing, self.depth)


@partial(cached, most_bytes=_KEPT_BYTES)
def _fit(problem: PixelProblem, near: np.ndarray | None) -> SpectralFit:
    engine = problem.engine
    objective = Objective(engine.cells(problem.sky.emission), engine.layout, problem.mixing)
    return fit_spectral(objective, problem.options, near)


class _WithWhiteNoise:
    """What both ways to fit in pixels have in common."""

    def __init__(self, observation: Observation, options: Options) -> None:
        self.observation, self.options = observation, options
        self.channels, self.mixing = observation.channels, observation.mixing

    @cached_property
    def problem(self) -> PixelProblem:
        """The inputs of the fit, for a sky that has pixels."""
        return PixelProblem(self.observation.maps, self.channels.depth, self.mixing, self.options)

    @property
    def samples(self) -> float:
        return self.observation.sky.coverage.samples

    @property
    def fitted_fraction(self) -> float:
        return self.observation.sky.coverage.f_sky

    def notes(self, shift_by: ShiftBy) -> list[str]:
        fit_lmin, lmin = self.observation.fit_ell[0], self.observation.signal.ell[0]
        return white_fit_notes(self.channels, fit_lmin, lmin) if self.mixing.free_parameters else []

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        engine = self.problem.engine
        table = self.mixing.table(values[engine.layout.index])
        y = Cleaner(engine, self.mixing, table, expansion.rows()).fields(self.problem.sky.emission, count=1)
        return whole_maps(y, 1, engine.survey)[0]


class FromPixels(_WithWhiteNoise):
    """The `Cleaning` that works pixel by pixel, and so serves patches and hit maps too."""

    def __init__(self, observation: Observation, options: Options) -> None:
        super().__init__(observation, options)
        fields = self.mixing.derivatives + 1
        sizes = memory.sizes_of(observation.region, self.mixing, observation.signal.ell[-1], options.sht_iterations)
        memory.require_for_maps(sizes, fields)
        groups = self.problem.engine.layout.groups  # which reads the maps
        if groups > sizes.groups:  # patches that do not nest
            memory.require_for_maps(replace(sizes, groups=groups), fields)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        return _fit(self.problem, near)

    def cleaned(self, fit: SpectralFit) -> "CleanedPixels":
        return CleanedPixels(self.problem, fit, self.channels)


@dataclass(frozen=True, eq=False)
class CleanedPixels:
    """The `CleanedSky` of `FromPixels`. Its fields are made a block at a time, whenever they are needed."""

    problem: PixelProblem
    fit: SpectralFit
    channels: Channels
    bands = None

    @property
    def _survey(self) -> Survey:
        return self.problem.engine.survey

    @cached_property
    def _field_cleaner(self) -> Cleaner:
        """Makes y and each Y."""
        return Cleaner(self.problem.engine, self.problem.mixing, self.fit.table, self.fit.expansion.rows())

    def _component_cleaner(self) -> Cleaner:
        return Cleaner(self.problem.engine, self.problem.mixing, self.fit.table)

    def mean_mixing(self) -> np.ndarray:
        """A as [component, channel], averaged over the pixels inside the mask."""
        survey, group = self._survey, self.fit.layout.group
        counts = self.problem.engine.counts
        if group is not None and survey.observed.size < survey.pixels.size:  # the fit has a wider mask
            counts = np.bincount(group, survey.mask[0, survey.pixels] > 0)
        return self.problem.mixing.matrices(self.fit.table) @ (counts / counts.sum())

    @cached_property
    def noise(self) -> PixelNoise:
        return self.noise_of_one_shape()

    def noise_of_one_shape(self) -> PixelNoise:
        """Each pixel's own level (Eq. 30), with the shape in ℓ of the mean A."""
        region = self.problem.sky.region
        level = self._survey.coverage.pixel_area * self._field_cleaner.variance()
        shape = partial(noise_shape, self.channels, self.mean_mixing(), region.channel_variance(region.mask))
        return PixelNoise(level, shape, self._survey if isinstance(level, np.ndarray) else None)

    def _spectra(self, cleaner: Cleaner, window: Window, ell: np.ndarray) -> np.ndarray:
        """⊗_ℓ of the cleaner's fields, as [ℓ, field, field]."""
        fields, lmax = cleaner.fields(self.problem.sky.emission), int(ell[-1])
        (alm,) = field_alm(fields, cleaner.count, self._survey, window, lmax, self.problem.options.sht_iterations)
        return transforms.cross_spectra(alm, lmax)[ell[0] :]

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(self._field_cleaner, window, ell)

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        return np.einsum("lcc->cl", self._spectra(self._component_cleaner(), self.problem.sky.mask, ell))[1:]

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        fields = self._field_cleaner.fields(self.problem.sky.emission)
        return dense.of(projected_fields(fields, self._field_cleaner.count, self._survey, dense.window, dense.lmax))

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        survey = self._survey
        gamma = self._component_cleaner().fields(Uniform(response), count=1)  # its Q and U are Re γ and Im γ
        squares = threads.run(lambda span: gamma(span)[0] ** 2, threads.spans(survey.pixels.size, BLOCK))
        real, imaginary = np.concatenate(squares, axis=1)
        factors = window.factors(window.parts, ell)
        shares = np.array([factors[tier] ** 2 for tier in window.parts])  # [tier, ℓ]
        of_b, of_e = np.array([[part.mean(x, survey) for part in window.parts.values()] for x in (real, imaginary)])
        return of_b @ shares, of_e @ shares

    def patch_modes(self, window: Window, lmax: int, iterations: int) -> Patches:
        fields = self._field_cleaner.fields(self.problem.sky.emission)
        factors, terms = window.factors(window.parts, np.arange(lmax + 1)), []
        for tier, part in window.parts.items():
            maps = patch_maps(fields, self._survey, part, self.fit.layout, lmax, iterations)
            terms.append((PixelPatches(maps), factors[tier]))
        return sum_of_patches(terms)

    def dense_terms(self, dense: DenseModes) -> list[tuple[np.ndarray, Patches]]:
        return [(np.sqrt(dense.window.w2) * dense.filter, self.patch_modes(dense.window, dense.lmax, 0))]

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        depends_on_cosmology = modes.dense.size or (wanted.split and wanted.off_diagonal)
        if depends_on_cosmology:  # so no other forecast would share them
            return _residuals(self, modes, wanted)
        return cached(_residuals, _KEPT_BYTES)(self, modes, wanted)


def _residuals(cleaned: CleanedPixels, modes: Modes, wanted: Wanted) -> Residuals:
    if cleaned.fit.layout.groups == 1:
        return global_residuals(cleaned, cleaned.fit, modes, wanted)
    return patch_residuals(cleaned, modes, wanted, cleaned.problem.options)


def _one_cell(vectors: np.ndarray, pixels: float, root_weight: np.ndarray, mixing: Mixing) -> Objective:
    """χ² for so many pixels, whose Σ d dᵗ is that of `vectors[channel, vector]`."""
    cells = cells_from_vectors(vectors, np.array([2 * pixels]), root_weight)
    return Objective(cells, global_layout(mixing.free_parameters), mixing)


@cached
def _shared_start(vectors: np.ndarray, pixels: float, root_weight: np.ndarray, mixing: Mixing) -> np.ndarray | None:
    return plain_minimum(_one_cell(vectors, pixels, root_weight, mixing))


class FromReducedSky(_WithWhiteNoise):
    """The `Cleaning` for global parameters and the same noise in every pixel. It needs no pixel of the sky."""

    def __init__(self, observation: Observation, options: Options) -> None:
        super().__init__(observation, options)
        self.sky = reduced(observation, int(observation.signal.ell[-1]), options.sht_iterations)
        self.coverage = observation.sky.coverage
        self.root_weight = root_weights(self.channels.depth, self.coverage.pixel_area)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        """Step I. In a study it starts from the fit with weights rounded to powers of 2, which many points share."""
        vectors, pixels = self.sky.seds @ self.sky.vectors()[:, :, 0], self.coverage.pixels
        if near is None and self.options.solver == "auto" and is_caching() and has_one_minimum(self.mixing):
            rounded = np.exp2(np.round(np.log2(self.root_weight)))
            near = _shared_start(vectors, pixels, rounded, self.mixing)
        return fit_spectral(_one_cell(vectors, pixels, self.root_weight, self.mixing), self.options, near)

    def cleaned(self, fit: SpectralFit) -> CleanedGlobally:
        noise = Noise(self.root_weight, np.zeros(self.channels.size, np.int64))
        weights_for = partial(group_weights, self.mixing, fit.table, noise)
        field_weights, (variance,) = weights_for(fit.expansion.rows())
        shape = partial(noise_shape, self.channels, self.mixing.matrices(fit.table)[:, :, 0], 1.0)
        same_at_every_ell = 1, -1, self.channels.size
        return CleanedGlobally(
            self.sky,
            self.observation.sky.mask,
            fit,
            PixelNoise(self.coverage.pixel_area * variance, shape),
            field_weights=lambda ell: field_weights.reshape(same_at_every_ell),
            component_weights=lambda ell: weights_for(NO_EXPANSION)[0].reshape(same_at_every_ell),
        )
