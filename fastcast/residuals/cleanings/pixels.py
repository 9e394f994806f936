"""Fit and clean in pixels, with white noise."""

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
from ...observation.window import Window
from ...sphere import transforms
from ...support.cache import cached, is_caching
from .. import memory
from ..field_modes import field_alm, projected_fields
from ..fields import Cleaner, group_weights, whole_maps
from ..patches.modes import Patches, PatchModes
from ..patches.residuals import patch_residuals
from ..reduced_sky import CleanedGlobally, reduced
from ..spectra import Residuals, Wanted, global_residuals
from .protocols import ShiftBy

_KEPT_BYTES = 2**28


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
    return fit_spectral(
        Objective(engine.cells(problem.sky.emission), engine.layout, problem.mixing), problem.options, near
    )


class _WithWhiteNoise:
    """What both ways to fit in pixels have in common."""

    def __init__(self, observation: Observation, options: Options) -> None:
        self.observation, self.options = observation, options
        self.channels, self.mixing = observation.channels, observation.mixing

    @cached_property
    def problem(self) -> PixelProblem:
        """For a sky that has pixels."""
        return PixelProblem(self.observation.maps, self.channels.depth, self.mixing, self.options)

    @property
    def samples(self) -> float:
        return self.observation.sky.coverage.samples

    @property
    def fitted_fraction(self) -> float:
        return self.observation.sky.coverage.f_sky

    def notes(self, shift_by: ShiftBy) -> list[str]:
        ends = self.observation.fit_ell[0], self.observation.signal.ell[0]
        return white_fit_notes(self.channels, *ends) if self.mixing.free_parameters else []

    def residual_map(self, values: np.ndarray, expansion: Expansion) -> np.ndarray:
        engine = self.problem.engine
        cleaner = Cleaner(engine, self.mixing, self.mixing.table(values[engine.layout.index]), expansion.rows())
        return whole_maps(cleaner.fields(self.problem.sky.emission, 1), 1, engine.survey)[0]


class FromPixels(_WithWhiteNoise):
    """Pixel by pixel, which serves patches and hit maps too."""

    def __init__(self, observation: Observation, options: Options) -> None:
        super().__init__(observation, options)
        fields = self.mixing.owner.size + 1
        sizes = memory.sizes_of(observation.region, self.mixing, observation.signal.ell[-1], options.sht_iterations)
        memory.require_for_maps(sizes, fields)
        if (groups := self.problem.engine.layout.groups) > sizes.groups:  # patches that do not nest
            memory.require_for_maps(replace(sizes, groups=groups), fields)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        return _fit(self.problem, near)

    def cleaned(self, fit: SpectralFit) -> "CleanedPixels":
        return CleanedPixels(self.problem, fit, self.channels)


@dataclass(frozen=True, eq=False)
class CleanedPixels:
    """The fields are made a block at a time, whenever they are needed."""

    problem: PixelProblem
    fit: SpectralFit
    channels: Channels
    bands = None

    def _cleaner(self, expansion: np.ndarray) -> Cleaner:
        return Cleaner(self.problem.engine, self.problem.mixing, self.fit.table, expansion)

    @cached_property
    def _expanded(self) -> Cleaner:
        return self._cleaner(self.fit.expansion.rows())

    @cached_property
    def noise(self) -> PixelNoise:
        """Its shape in ℓ is that of the A averaged over the observed pixels."""
        region, engine = self.problem.sky.region, self.problem.engine
        survey, counts = engine.survey, engine.counts
        if engine.layout.group is not None and survey.observed.size < survey.pixels.size:
            counts = np.bincount(engine.layout.group, survey.mask[0, survey.pixels] > 0)
        mean_mixing = self.problem.mixing.matrices(self.fit.table) @ (counts / counts.sum())
        shape = partial(noise_shape, self.channels, mean_mixing, region.channel_variance(region.mask))
        level = survey.coverage.pixel_area * self._expanded.variance()
        return PixelNoise(level, shape, survey if isinstance(level, np.ndarray) else None)

    def _spectra(self, cleaner: Cleaner, window: Window, ell: np.ndarray) -> np.ndarray:
        fields, lmax = cleaner.fields(self.problem.sky.emission), int(ell[-1])
        (alm,) = field_alm(
            fields, cleaner.count, cleaner.engine.survey, window, lmax, self.problem.options.sht_iterations
        )
        return transforms.cross_spectra(alm, lmax)[ell[0] :]

    def cross_spectra(self, window: Window, ell: np.ndarray) -> np.ndarray:
        return self._spectra(self._expanded, window, ell)

    def component_spectra(self, ell: np.ndarray) -> np.ndarray:
        return np.einsum("lcc->cl", self._spectra(self._cleaner(NO_EXPANSION), self.problem.sky.mask, ell))[1:]

    def in_dense_modes(self, dense: DenseModes) -> np.ndarray:
        fields, survey = self._expanded.fields(self.problem.sky.emission), self.problem.engine.survey
        return dense.of(projected_fields(fields, self._expanded.count, survey, dense.window, dense.lmax))

    def cmb_response(self, response: np.ndarray, window: Window, ell: np.ndarray) -> tuple[Any, Any]:
        fields, survey = self._cleaner(NO_EXPANSION).fields(Uniform(response), 1), self.problem.engine.survey
        blocks = threads.run(lambda span: fields(span)[0] ** 2, threads.spans(survey.pixels.size, BLOCK))
        real, imaginary = np.concatenate(blocks, axis=1)
        return window.mean(real, survey), window.mean(imaginary, survey)

    def patch_modes(self, window: Window, lmax: int, iterations: int) -> PatchModes:
        fields = self._expanded.fields(self.problem.sky.emission)
        return PatchModes(fields, self.problem.engine.survey, window, self.fit.layout, lmax, iterations)

    def dense_terms(self, dense: DenseModes) -> list[tuple[np.ndarray, Patches]]:
        return [(np.sqrt(dense.window.w2) * dense.filter, self.patch_modes(dense.window, dense.lmax, 0))]

    def residuals(self, modes: Modes, wanted: Wanted) -> Residuals:
        if modes.dense.size or (
            wanted.split and wanted.off_diagonal
        ):  # those follow the cosmology, so no other forecast would share them
            return _residuals(self, modes, wanted)
        return cached(_residuals, _KEPT_BYTES)(self, modes, wanted)


def _residuals(cleaned: CleanedPixels, modes: Modes, wanted: Wanted) -> Residuals:
    if cleaned.fit.layout.groups == 1:
        return global_residuals(cleaned, cleaned.fit, modes, wanted)
    return patch_residuals(cleaned, modes, wanted, cleaned.problem.options)


def _one_cell(vectors: np.ndarray, pixels: float, root_weight: np.ndarray, mixing: Mixing) -> Objective:
    return Objective(
        cells_from_vectors(vectors, np.array([2 * pixels]), root_weight), global_layout(mixing.free_parameters), mixing
    )


@cached
def _shared_start(vectors: np.ndarray, pixels: float, root_weight: np.ndarray, mixing: Mixing) -> np.ndarray | None:
    return plain_minimum(_one_cell(vectors, pixels, root_weight, mixing))


class FromReducedSky(_WithWhiteNoise):
    """A global model, with the same noise in every pixel. The whole sky is one cell, and no pixel is needed."""

    def __init__(self, observation: Observation, options: Options) -> None:
        super().__init__(observation, options)
        self.sky = reduced(observation, int(observation.signal.ell[-1]), options.sht_iterations)
        self.coverage = observation.sky.coverage
        self.root_weight = root_weights(self.channels.depth, self.coverage.pixel_area)

    def fit(self, near: np.ndarray | None) -> SpectralFit:
        """In a study it starts from the fit for weights rounded to powers of 2, which many points share."""
        data = self.sky.seds @ self.sky.vectors()[:, :, 0], self.coverage.pixels
        if near is None and self.options.solver == "auto" and is_caching() and has_one_minimum(self.mixing):
            near = _shared_start(*data, np.exp2(np.round(np.log2(self.root_weight))), self.mixing)
        return fit_spectral(_one_cell(*data, self.root_weight, self.mixing), self.options, near)

    def cleaned(self, fit: SpectralFit) -> CleanedGlobally:
        noise = Noise(self.root_weight, np.zeros(self.channels.size, np.int64))
        fields, variance = group_weights(self.mixing, fit.table, noise, fit.expansion.rows())
        shape = partial(noise_shape, self.channels, self.mixing.matrices(fit.table)[:, :, 0], 1.0)
        as_rows = 1, -1, self.channels.size
        return CleanedGlobally(
            self.sky,
            self.observation.sky.mask,
            fit,
            PixelNoise(self.coverage.pixel_area * variance[0], shape),
            lambda ell: fields.reshape(as_rows),
            lambda ell: group_weights(self.mixing, fit.table, noise, NO_EXPANSION)[0].reshape(as_rows),
        )
