"""Simulations in the harmonic domain, with each channel's beam and coloured noise.

White noise is shaped by the hits and the window, and only then coloured, as if it were filtered after masking. Its
spectrum is then N_ℓ however steep that is. The exact likelihood of a cut sky instead takes the cleaned map's noise
as white noise that follows the hits, plus an isotropic coloured part, so under that rule step III is given that.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from ..descriptions.setup import Setup
from ..fit.multipole_cells import multipole_cells
from ..fit.objective import Objective
from ..observation.layout import global_layout
from ..observation.noise import PixelNoise, typical_level
from ..observation.window import Window
from ..residuals.cleaning import choose_cleaning
from ..residuals.field_modes import field_alm
from ..residuals.fields import as_fields
from ..residuals.from_harmonics import CleanedHarmonics, FromHarmonics, combined
from ..residuals.modes import Modes
from ..residuals.spectra import whitening
from ..sphere import transforms
from ..summary.steps import Steps
from .analysis import analysis_for
from .simulation import Cleaned, Simulator, as_stack, as_stokes, reported_window

_MOST_LOG_NOISE = 200.0  # a multipole this noisy tells nothing, and its modes must not overflow


@dataclass(frozen=True, eq=False)
class DenseNoise:
    """The cleaned map's noise, as the exact likelihood takes it."""

    sigma: np.ndarray  # of the white part, at every pixel
    coloured: np.ndarray  # the spectrum of the rest, from ℓ = 0


@dataclass(frozen=True, eq=False)
class HarmonicSimulator(Simulator):
    """It fits and cleans as `FromHarmonics` does."""

    window: Window  # which sets the channels' weights in step II
    fit_window: Window
    dense_noise: DenseNoise | None

    @cached_property
    def cleaning(self) -> FromHarmonics:
        """As the forecast's, with its windows."""
        windows = {"mask": self.window, "fit": self.fit_window}
        cleaning = choose_cleaning(self.observation, self.setup.options, lambda _, mask: windows[str(mask.key)])
        assert isinstance(cleaning, FromHarmonics)
        return cleaning

    def alm_of(self, maps: np.ndarray, window: Window, lmax: int, is_dense: bool = False) -> np.ndarray:
        """[B or E, channel, alm]. Dense modes take plain quadrature."""
        survey = self.observation.region.survey
        iterations = 0 if is_dense else self.setup.options.sht_iterations
        return field_alm(as_fields(as_stack(maps), survey), len(maps), survey, window, lmax, iterations, with_e=True)

    @cached_property
    def foreground_alm(self) -> Callable[..., np.ndarray]:
        """As `alm_of`, made once for each window."""
        return cache(partial(self.alm_of, self.foregrounds))

    def colour(self, ell: np.ndarray) -> np.ndarray:
        """What multiplies the coefficients of white noise, as [channel, alm]. Below `ell` the noise stays level."""
        lmax = int(ell[-1])
        log_noise = self.observation.channels.log_noise(np.clip(np.arange(lmax + 1), ell[0], lmax))
        colour = np.exp(np.minimum(log_noise, _MOST_LOG_NOISE) / 2) / np.sqrt(self.cleaning.coverage.pixel_area)
        return colour[:, transforms.multipoles(lmax)]

    def cleaned(self, cmb: np.ndarray, random: np.random.Generator) -> Cleaned:
        cleaning = self.cleaning
        ell, mixing = cleaning.fit_ell, cleaning.mixing
        white = self.white_noise(random)
        made: dict[Hashable, np.ndarray] = {}

        def white_alm(window: Window, lmax: int) -> np.ndarray:
            if (window.key, lmax) not in made:
                made[window.key, lmax] = self.alm_of(white, window, lmax)
            return made[window.key, lmax]

        ends = self.fit_window, int(ell[-1])
        alm = self.foreground_alm(*ends) + self.alm_of(cmb, *ends) + self.colour(ell) * white_alm(*ends)
        power = np.sum([transforms.cross_spectra(part, int(ell[-1]))[ell] for part in alm], axis=0)
        cells = multipole_cells(power, np.eye(mixing.channels), cleaning.counts, cleaning.noise(self.fit_window, ell))
        point = self.fitted(Objective(cells, global_layout(mixing.kinds), mixing), random)
        return _CleanedHarmonics(self, point.values, point.table, white_alm, random)


@dataclass(eq=False)
class _CleanedHarmonics:
    simulator: HarmonicSimulator
    values: np.ndarray
    table: np.ndarray
    white_alm: Callable[[Window, int], np.ndarray]
    random: np.random.Generator

    def _cleaned(self, alm: np.ndarray, lmax: int) -> np.ndarray:
        return combined(self.simulator.cleaning.weights(self.table, None, np.arange(lmax + 1))[:, 0], alm)

    def alm(self, window: Window, lmax: int, cmb: np.ndarray | float, noise: bool = True) -> np.ndarray:
        simulator = self.simulator
        alm = simulator.foreground_alm(window, lmax)[0]
        if isinstance(cmb, np.ndarray):
            alm = alm + simulator.alm_of(cmb, window, lmax)[0]
        if noise:
            alm = alm + simulator.colour(simulator.cleaning.ell) * self.white_alm(window, lmax)[0]
        return self._cleaned(alm, lmax)

    def for_dense_modes(self, window: Window, lmax: int, cmb: np.ndarray) -> np.ndarray:
        simulator, noise = self.simulator, self.simulator.dense_noise
        assert noise is not None
        sky = simulator.foreground_alm(window, lmax, True) + simulator.alm_of(cmb, window, lmax, True)
        coloured = simulator.field_of(simulator.draw_alm(np.array([noise.coloured] * 2), self.random), lmax)
        maps = as_stokes(coloured.sum(axis=0)[None]) + noise.sigma * self.random.standard_normal(
            (1, 2, noise.sigma.size)
        )
        return self._cleaned(sky, lmax) + simulator.alm_of(maps, window, lmax, True)[:, 0]


def _dense_noise(noise: PixelNoise, ell: np.ndarray, reach: int, nside: int) -> DenseNoise:
    levels = noise.observed_levels()
    colour = np.minimum(noise.shape(np.clip(np.arange(reach + 1), ell[0], ell[-1])), 1e12)
    least = colour.min()
    variance = np.zeros(12 * nside**2)
    variance[slice(None) if noise.survey is None else noise.survey.pixels] = noise.level * least * 3 * nside**2 / np.pi
    return DenseNoise(np.sqrt(variance), (colour - least) * typical_level(levels) * (np.arange(reach + 1) > 1))


def harmonic_simulator(setup: Setup, steps: Steps, seed: int) -> Simulator:
    """For the forecast that made `steps`."""
    cleaning, cleaned, region = steps.cleaning, steps.cleaned, steps.observation.region
    assert isinstance(cleaning, FromHarmonics) and isinstance(cleaned, CleanedHarmonics)

    def v_modes(modes: Modes) -> np.ndarray:
        lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
        fields = as_fields(region.emission, region.survey)
        (alm,) = field_alm(
            fields, region.channels.size, region.survey, modes.window, lmax, setup.options.sht_iterations
        )
        weights = whitening(steps.fit)[len(steps.fit.shifts) :] @ cleaned.weights(np.arange(lmax + 1))
        v = [transforms.real_modes(combined(each, alm), lmin, lmax) for each in weights.swapaxes(0, 1)]
        return np.reshape(v, (len(v), (lmax + 1) ** 2 - lmin**2))

    analysis = analysis_for(steps, v_modes, setup.options)
    dense = analysis.modes.dense
    dense_noise = None if dense is None else _dense_noise(cleaned.noise, cleaning.ell, dense.lmax, region.nside)
    windows = cleaning.window.detached(), cleaning.fit_window.detached()
    return HarmonicSimulator(
        setup, seed, steps.fit.values, steps.fit.covariance, analysis, reported_window(steps), *windows, dense_noise
    )
