"""Simulations with each channel's beam and coloured noise.

White noise is shaped by the hits and the window, and only then coloured, as if it were filtered after masking. Its
spectrum is then N_ℓ however steep that is. The exact likelihood of a cut sky instead takes the cleaned map's noise
as white noise that follows the hits, plus an isotropic coloured part, so under that rule step III is given that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from typing import cast

import numpy as np

from ...descriptions.setup import Setup
from ...observation.noise import PixelNoise, typical_level
from ...observation.window import Window
from ...residuals.cleanings.choice import choose_cleaning
from ...residuals.cleanings.multipoles import Clean, InMultipoles
from ...residuals.cleanings.needlets import FromNeedlets
from ...residuals.field_modes import field_alm
from ...residuals.fields import as_fields
from ...sphere import transforms
from ...summary.steps import Steps
from .analysis import analysis_for
from .simulator import Cleaned, Simulator, as_stack, as_stokes, reported_window

_MOST_LOG_NOISE = 200.0  # a multipole this noisy tells nothing, and its modes must not overflow


@dataclass(frozen=True, eq=False)
class DenseNoise:
    """The cleaned map's noise, as the exact likelihood takes it."""

    sigma: np.ndarray  # of the white part, at every pixel
    coloured: np.ndarray  # the spectrum of the rest, from ℓ = 0


@dataclass(frozen=True, eq=False)
class ColouredSimulator(Simulator):
    """It fits and cleans as the forecast's own `InMultipoles` does."""

    window: Window  # which sets the channels' weights in step II
    fit_window: Window
    dense_noise: DenseNoise

    @cached_property
    def cleaning(self) -> InMultipoles:
        """As the forecast's, with its windows."""

        def weigh(noise: PixelNoise, mask: Window) -> Window:
            return self.window if mask is self.observation.region.mask else self.fit_window

        return cast(InMultipoles, choose_cleaning(self.observation, self.setup.options, weigh))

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
        colour = np.exp(np.minimum(log_noise, _MOST_LOG_NOISE) / 2) / np.sqrt(
            self.observation.region.coverage.pixel_area
        )
        return colour[:, transforms.multipoles(lmax)]

    def cleaned(self, cmb: np.ndarray, random: np.random.Generator) -> Cleaned:
        white = cache(partial(self.alm_of, self.white_noise(random)))
        ell = self.cleaning.fit_ell
        ends = self.fit_window, int(ell[-1])
        alm = self.foreground_alm(*ends) + self.alm_of(cmb, *ends) + self.colour(ell) * white(*ends)
        values, clean = self.cleaning.analyse(alm, lambda objective: self.fitted(objective, random))
        return _CleanedMultipoles(self, values, clean, white, random)

    def as_assumed(self, random: np.random.Generator) -> Cleaned:
        shifts = self.covariance.times_root(random.standard_normal(self.start.size))
        clean = cast(FromNeedlets, self.cleaning).as_assumed(self.start, shifts)  # no other has patches
        return _CleanedMultipoles(
            self, self.start, clean, cache(partial(self.alm_of, self.white_noise(random))), random
        )


@dataclass(eq=False)
class _CleanedMultipoles:
    simulator: ColouredSimulator
    values: np.ndarray
    clean: Clean
    white_alm: Callable[[Window, int], np.ndarray]
    random: np.random.Generator

    @cached_property
    def _foregrounds(self) -> Callable[..., np.ndarray]:
        return cache(lambda *arguments: self.clean(self.simulator.foreground_alm(*arguments)))

    def _others(self, alm: np.ndarray) -> np.ndarray:
        return self.clean(
            np.broadcast_to(alm, (2, self.simulator.cleaning.channels.size, alm.shape[-1])), lossless=True
        )

    def alm(self, window: Window, lmax: int, cmb: np.ndarray | float, noise: bool = True) -> np.ndarray:
        simulator = self.simulator
        others = [simulator.alm_of(cmb, window, lmax)] if isinstance(cmb, np.ndarray) else []
        if noise:
            others.append(simulator.colour(simulator.cleaning.ell) * self.white_alm(window, lmax))
        return (self._foregrounds(window, lmax) + (self._others(reduce(np.add, others)) if others else 0))[0]

    def for_dense_modes(self, window: Window, lmax: int, cmb: np.ndarray) -> np.ndarray:
        simulator, noise = self.simulator, self.simulator.dense_noise
        sky = self._foregrounds(window, lmax, True) + self._others(simulator.alm_of(cmb, window, lmax, True))
        coloured = simulator.field_of(simulator.draw_alm(np.array([noise.coloured] * 2), self.random), lmax)
        white = noise.sigma * self.random.standard_normal((1, 2, noise.sigma.size))
        return sky + simulator.alm_of(as_stokes(coloured.sum(axis=0)[None]) + white, window, lmax, True)[:, 0]


def _dense_noise(noise: PixelNoise, ell: np.ndarray, lmax: int, nside: int) -> DenseNoise:
    levels = noise.observed_levels()
    colour = np.minimum(noise.shape(np.clip(np.arange(lmax + 1), ell[0], ell[-1])), 1e12)
    least = colour.min()
    variance = np.zeros(12 * nside**2)
    variance[slice(None) if noise.survey is None else noise.survey.pixels] = noise.level * least * 3 * nside**2 / np.pi
    return DenseNoise(np.sqrt(variance), (colour - least) * typical_level(levels) * (np.arange(lmax + 1) > 1))


def coloured_simulator(setup: Setup, steps: Steps, seed: int) -> Simulator:
    """For the forecast that made `steps`."""
    cleaning = cast(InMultipoles, steps.cleaning)
    analysis = analysis_for(steps, partial(cleaning.v_modes, steps.fit), setup.options)
    dense_noise = _dense_noise(steps.cleaned.noise, cleaning.ell, analysis.modes.dense.lmax, cleaning.region.nside)
    windows = cleaning.window.detached, cleaning.fit_window.detached
    return ColouredSimulator(
        setup, seed, steps.fit.values, steps.fit.covariance, analysis, reported_window(steps), *windows, dense_noise
    )
