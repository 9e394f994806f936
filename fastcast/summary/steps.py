"""Everything that the three steps make, in a forecast that cleans a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..cut_sky.modes import Modes
from ..cut_sky.rules import SkyRule
from ..fit.spectral import SpectralFit
from ..lensing.iteration import Delensed
from ..likelihood.function import AveragedLikelihood
from ..likelihood.intervals import Peak
from ..likelihood.methods import Method
from ..likelihood.peak_moves import peak_moves
from ..observation.layout import Layout
from ..observation.records import Observation
from ..observation.signal import Signal
from ..residuals.cleanings.protocols import CleanedSky, Cleaning
from ..residuals.spectra import Residuals
from ..support.progress import Stopwatch


def degrees_of_freedom(samples: float, layout: Layout) -> float:
    """A parameter with a prior brings its own datum."""
    counts = zip(layout.free_parameters, layout.patches, strict=True)
    return float(samples - sum(patches.size for free, patches in counts if not free.parameter.prior))


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps:
    """What `pipeline.run_steps` made, in order."""

    observation: Observation
    rule: SkyRule
    cleaning: Cleaning
    fit: SpectralFit
    cleaned: CleanedSky
    delensed: Delensed | None
    signal: Signal
    modes: Modes
    method: Method
    residuals: Residuals
    surface: AveragedLikelihood
    peak: Peak
    clock: Stopwatch

    @property
    def leading(self) -> str:
        """The name of the fitted cosmological parameter that matters most: r, or else the first."""
        return list(self.signal.truth)[self.signal.leading]

    @cached_property
    def rows_at_peak(self) -> np.ndarray:
        """The best-fitting CMB spectrum and then its derivative in each cosmological parameter, as [row, ℓ]."""
        return self.signal.rows(self.signal.with_fitted(self.peak.point[None])[0])

    @cached_property
    def moves(self) -> dict[str, np.ndarray]:
        """The change in the fitted cosmology that each of the spectral fit's shifts would bring, by its name."""
        names = self.fit.shift_names
        return dict(zip(names, peak_moves(self.surface, self.peak, self.signal), strict=True)) if names else {}

    @property
    def dof(self) -> float:
        """The degrees of freedom of the spectral fit's χ²."""
        return degrees_of_freedom(self.cleaning.samples, self.fit.layout)

    @property
    def misfit(self) -> float:
        """χ²/√(2 dof): the mismatch, in standard deviations of the χ² of real data."""
        return self.fit.chi2 / float(np.sqrt(2 * max(self.dof, 1)))
