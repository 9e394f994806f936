"""One end-to-end simulation: draw maps, fit them, clean them, and fit the cosmology to the cleaned map."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ...cut_sky.modes import Modes
from ...descriptions.setup import Setup
from ...fit import solvers
from ...fit.cells import Engine, engine_for
from ...fit.covariance import Covariance
from ...fit.objective import Objective, Point
from ...observation.emission import Stack
from ...observation.foregrounds import whole_sky
from ...observation.records import Observation, observe
from ...observation.window import Window
from ...parallel.runner import Failure
from ...parallel.shipping import Shared
from ...residuals.cleanings.pixels import FromPixels
from ...residuals.field_modes import field_alm
from ...residuals.fields import Cleaner, whole_maps
from ...residuals.patches.residuals import v_modes
from ...sphere import transforms
from ...summary.steps import Steps
from ...support.cores import one_blas_thread
from ...support.errors import NumericalError
from .analysis import Analysis, analysis_for

_CONVERGED = 1e-6  # each parameter's squared distance from the minimum, in sigmas


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one simulation finds."""

    spectral: np.ndarray
    residual: np.ndarray  # the spectrum of the foregrounds left in the cleaned map
    cosmology: np.ndarray
    contamination: np.ndarray  # the real B modes of the foregrounds and the noise that are left in it


class Cleaned(Protocol):
    """One simulation's fit, which can clean any part of its sky."""

    values: np.ndarray  # of the spectral parameters

    def alm(self, window: Window, lmax: int, cmb: np.ndarray | float, noise: bool = True) -> np.ndarray:
        """The B modes of `window` × the cleaned foregrounds, `cmb` and any noise, over √⟨w²⟩."""
        ...

    def for_dense_modes(self, window: Window, lmax: int, cmb: np.ndarray) -> np.ndarray:
        """The same with the noise, as [B or E, alm], and by plain quadrature."""
        ...


def as_stokes(values: np.ndarray) -> np.ndarray:
    """From Q + iU as [channel, pixel] to [channel, Q or U, pixel]."""
    return np.stack([values.real, values.imag], axis=1)


def as_stack(maps: np.ndarray) -> Stack:
    """From [channel, Q or U, pixel]."""
    return Stack(maps.reshape(-1, maps.shape[-1]))


@dataclass(frozen=True, eq=False)
class Simulator(ABC):
    """It goes to each worker once, and makes its own maps there."""

    setup: Setup
    seed: int
    start: np.ndarray  # the forecast's spectral parameters
    covariance: Covariance  # and their Σ
    analysis: Analysis
    reported: Window  # that of the forecast's residual spectra

    @cached_property
    def observation(self) -> Observation:
        """The set-up as arrays."""
        return observe(self.setup)

    @cached_property
    def foregrounds(self) -> np.ndarray:
        """As [channel, Q or U, pixel]."""
        region = self.observation.region
        return whole_sky(self.observation.maps.foregrounds, region.values, region.nside)

    def draw_alm(self, spectra: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """[B or E, alm], from spectra [B or E, ℓ from 0]."""
        lmax = spectra.shape[1] - 1
        roots = np.sqrt(spectra)[:, transforms.multipoles(lmax)]
        return np.array([transforms.draw_alm(random, lmax) * root if root.any() else 0j * root for root in roots])

    def field_of(self, alm: np.ndarray, lmax: int) -> np.ndarray:
        """Q + iU of the B modes and of the E modes, as two rows."""
        nside = self.observation.region.nside
        parts = np.zeros((2, 12 * nside**2), complex)
        for part, own, turn in zip(parts, alm, (1j, -1), strict=True):
            if own.any():
                real, imaginary = transforms.synthesise(own[None], nside, lmax, spin=2)
                part[:] = turn * (real + 1j * imaginary)
        return parts

    def cmb_maps(self, alm: np.ndarray, highest: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The CMB up to the `highest` ℓ as each channel sees it, and then without what is still E modes there.

        Both are [channel or 1, Q or U, pixel]. An analysis by spectra supposes that E modes are told from B modes.
        """
        lmax = self.analysis.sky.shape[1] - 1
        b, e = self.field_of(alm * (transforms.multipoles(lmax) <= highest), lmax)
        response = np.ones((1, 1)) if self.observation.response is None else self.observation.response[:, None]
        return as_stokes(response * (b + e)), as_stokes(response * (b + e) - response.real * e)

    def white_noise(self, random: np.random.Generator) -> np.ndarray:
        """As [channel, Q or U, pixel], with unit variance at unit hits."""
        maps = random.standard_normal(self.foregrounds.shape)
        survey = self.observation.region.survey
        if survey.hits.size:
            maps /= np.sqrt(np.where(survey.hits > 0, survey.hits, np.inf))[survey.hit_row, None]
        return maps

    def fitted(self, objective: Objective, random: np.random.Generator) -> Point:
        """The best fit. Except under "scatter", the centre of each prior is drawn from that prior."""
        if self.setup.options.beta_covariance != "scatter":
            spread = np.where(objective.precision > 0, objective.precision, np.inf) ** -0.5
            objective.centres = objective.centres + spread * random.standard_normal(spread.size)
        point = objective.at(self.start)
        if not self.start.size:
            return point
        return solvers.newton(objective, point, _CONVERGED * np.bincount(objective.layout.blocks[1]))

    @abstractmethod
    def cleaned(self, cmb: np.ndarray, random: np.random.Generator) -> Cleaned:
        """Add foregrounds and noise to the CMB, and fit the spectral parameters."""

    @abstractmethod
    def as_assumed(self, random: np.random.Generator) -> Cleaned:
        """Noise and Y δβ, with δβ drawn from Σ, cleaned at the forecast's best fit."""

    def slope(self, index: int) -> np.ndarray:
        """∂S at the truth, for the calibration's map of this number."""
        random = np.random.default_rng([self.seed, index, 1])
        alm = self.draw_alm(self.analysis.sky, random)
        target = self.analysis.likelihood_of(*self._measured(self.as_assumed(random), alm, self.cmb_maps(alm)))
        return target.evaluate(target.start[None], True)[0, 1:]

    def _measured(self, cleaned: Cleaned, alm: np.ndarray, maps: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
        """The cleaned map's dense modes and its real B modes, with the CMB of these coefficients and `cmb_maps`."""
        modes = self.analysis.modes
        lmin, lmax = int(modes.ell[0]), int(modes.ell[-1])
        dense = above = np.empty(0)
        if modes.dense.size:
            window, coupled = modes.dense.window, modes.dense.lmax
            b_and_e = cleaned.for_dense_modes(
                window, coupled, (maps if coupled >= lmax else self.cmb_maps(alm, coupled))[0]
            )
            t = np.concatenate([transforms.real_modes(each, 2, coupled) for each in b_and_e])
            dense = modes.dense.of(np.sqrt(window.w2) * t)
        if modes.root_fraction.size:
            above = transforms.real_modes(cleaned.alm(modes.window, lmax, maps[1]), lmin, lmax)
        return [dense, above]

    def run(self, index: int) -> Outcome:
        """The simulation of this number."""
        random = np.random.default_rng([self.seed, index])
        ell = self.analysis.modes.ell
        lmin, lmax = int(ell[0]), int(ell[-1])
        alm = self.draw_alm(self.analysis.sky, random)
        maps = self.cmb_maps(alm)
        cleaned = self.cleaned(maps[0], random)
        cosmology = self.analysis.fitted(*self._measured(cleaned, alm, maps))
        residual, contamination = (
            transforms.real_modes(cleaned.alm(self.reported, lmax, 0.0, noise), lmin, lmax) for noise in (False, True)
        )
        return Outcome(cleaned.values, transforms.spectrum_of(residual, ell), cosmology, contamination)


class PixelSimulator(Simulator):
    """White noise that follows the hits, and a fit in pixels."""

    @cached_property
    def engine(self) -> Engine:
        """The survey in cells."""
        return engine_for(self.observation.maps, self.observation.mixing, self.observation.channels.depth)

    @cached_property
    def _at_best_fit(self) -> tuple[Cleaner, np.ndarray]:
        """The forecast's weights, and each slot's Y as [slot, Q or U, observed pixel]."""
        engine, mixing = self.engine, self.observation.mixing
        slots, groups = engine.layout.index.shape
        table = mixing.table(self.start[engine.layout.index])
        expanded = Cleaner(engine, mixing, table, np.zeros((slots * (slots + 2), groups)))
        maps = whole_maps(expanded.fields(self.observation.maps.emission), expanded.count, engine.survey)
        return Cleaner(engine, mixing, table), maps[1:, :, engine.survey.pixels]

    def _noise(self, random: np.random.Generator) -> np.ndarray:
        noise = self.white_noise(random)
        noise /= self.engine.root_weight[:, None, None]
        return noise

    def as_assumed(self, random: np.random.Generator) -> Cleaned:
        (cleaner, derivatives), layout, pixels = self._at_best_fit, self.engine.layout, self.engine.survey.pixels
        shifts = self.covariance.times_root(random.standard_normal(self.start.size))[layout.index]
        noisy = self._noise(random)
        # What is the same in every channel is cleaned as the CMB is, and so stays as it is.
        noisy[:, :, pixels] += np.einsum("isp,ip->sp", derivatives, shifts[:, layout.groups_in(slice(0, pixels.size))])
        return _CleanedPixels(self, self.start, cleaner, noisy)

    def cleaned(self, cmb: np.ndarray, random: np.random.Generator) -> Cleaned:
        engine, mixing = self.engine, self.observation.mixing
        noisy = self._noise(random)
        noisy += self.foregrounds
        point = self.fitted(Objective(engine.cells(as_stack(noisy + cmb)), engine.layout, mixing), random)
        return _CleanedPixels(self, point.values, Cleaner(engine, mixing, point.table), noisy)


@dataclass(eq=False)
class _CleanedPixels:
    simulator: PixelSimulator
    values: np.ndarray
    cleaner: Cleaner
    noisy: np.ndarray  # the foregrounds with the noise

    def _alm(self, maps: np.ndarray, window: Window, lmax: int, iterations: int, with_e: bool) -> np.ndarray:
        fields = self.cleaner.fields(as_stack(maps), 1)
        return field_alm(fields, 1, self.simulator.engine.survey, window, lmax, iterations, with_e)[:, 0]

    def alm(self, window: Window, lmax: int, cmb: np.ndarray | float, noise: bool = True) -> np.ndarray:
        maps = self.noisy if noise else self.simulator.foregrounds
        iterations = self.simulator.setup.options.sht_iterations
        return self._alm(maps + cmb if np.ndim(cmb) else maps, window, lmax, iterations, with_e=False)[0]

    def for_dense_modes(self, window: Window, lmax: int, cmb: np.ndarray) -> np.ndarray:
        return self._alm(self.noisy + cmb, window, lmax, iterations=0, with_e=True)


def reported_window(steps: Steps) -> Window:
    """That of the forecast's residual spectra."""
    return steps.modes.reported_window(steps.method.wanted.off_diagonal).detached


def pixel_simulator(setup: Setup, steps: Steps, seed: int) -> Simulator:
    """For the forecast that made `steps`."""

    def v_of(modes: Modes) -> np.ndarray:
        cleaned = FromPixels(steps.observation, setup.options).cleaned(steps.fit)
        return v_modes(cleaned, modes, setup.options.sht_iterations)

    analysis = analysis_for(steps, v_of, setup.options)
    return PixelSimulator(setup, seed, steps.fit.values, steps.fit.covariance, analysis, reported_window(steps))


def simulate(simulator: Shared, work: Callable[[Any, int], Any], index: int) -> Any:
    """What `Simulator.run` or `Simulator.slope` gives, or a `Failure` if a fit does not succeed."""
    try:
        with one_blas_thread():  # its rounding depends on the thread count
            return work(simulator.value, index)
    except NumericalError as error:
        return Failure(str(error))
