"""One end-to-end simulation: draw maps, fit them, clean them, and measure the cleaned map's B modes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import cast

import numpy as np

from ...cut_sky.modes import Modes
from ...descriptions.options import Options, domain_of
from ...descriptions.setup import Setup
from ...fit import solvers
from ...fit.objective import Objective, Point
from ...observation.beams import BeamErrors
from ...observation.records import Observation, observe
from ...observation.signal import cmb_in_maps
from ...observation.window import Window
from ...residuals.cleanings.multipoles import InMultipoles
from ...residuals.cleanings.pixels import FromPixels
from ...residuals.fields import projections
from ...residuals.patches.residuals import v_modes
from ...residuals.tiers.cleaning import InTiers
from ...sphere import transforms
from ...summary.steps import Steps
from .analysis import Analysis, analysis_for
from .domains import DenseNoise, Domain, MultipoleDomain, PixelDomain, Separated, alm_of, draw_alm

_CONVERGED = 1e-6  # each parameter's squared distance from the minimum, in sigmas


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one simulation finds."""

    spectral: np.ndarray  # the fitted spectral parameters
    residual: np.ndarray  # the spectrum of the foregrounds left in the cleaned map
    contamination: np.ndarray  # the real B modes of the foregrounds and the noise that are left in it
    data: np.ndarray  # the whole cleaned map, in the modes of the analysis
    for_calibration: np.ndarray | None  # the same with a CMB that cleaning did not touch, if it can touch it


@dataclass(frozen=True, eq=False)
class _Cmb:
    """A draw of the CMB, as Q + iU of its B modes and of its E modes: each as [pixel], or as [channel, pixel]."""

    b: np.ndarray
    e: np.ndarray

    @classmethod
    def of(cls, alm: np.ndarray, nside: int, highest: float = np.inf) -> "_Cmb":
        """From coefficients as [B or E, alm], up to the `highest` multipole."""
        lmax = transforms.lmax_of(alm)
        parts = np.zeros((2, 12 * nside**2), complex)
        # A gradient mode is a B mode once turned by 45°, which multiplies Q + iU by i.
        for part, own, turn in zip(parts, alm * (transforms.multipoles(lmax) <= highest), (1j, -1), strict=True):
            if own.any():
                real, imaginary = transforms.synthesise(own[None], nside, lmax, spin=2)
                part[:] = turn * (real + 1j * imaginary)
        return cls(*parts)

    @classmethod
    def through(cls, errors: BeamErrors, alm: np.ndarray, nside: int, highest: float = np.inf) -> "_Cmb":
        """The same as each channel's true beam leaves it."""
        if not errors:
            return cls.of(alm, nside, highest)
        channels = [cls.of(each, nside, highest) for each in errors.on_alm(alm[:, None]).swapaxes(0, 1)]
        return cls(np.array([each.b for each in channels]), np.array([each.e for each in channels]))

    def whole(self, response: np.ndarray) -> np.ndarray:
        """As channels see it whose Q + iU is multiplied by `response`, as [channel, Q or U, pixel]."""
        return _stokes(response[:, None] * (self.b + self.e))

    def without_e(self, response: np.ndarray) -> np.ndarray:
        """The same, less what is still E modes. An analysis by spectra supposes that those are told from B modes."""
        return _stokes(response[:, None] * self.b + 1j * response.imag[:, None] * self.e)


def _stokes(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=1)


_IDEAL = np.ones(1)  # the response of one perfect channel


@dataclass(frozen=True, eq=False)
class Simulator:
    """It goes to each worker once, and makes its own maps there."""

    setup: Setup
    seed: int
    sims: int
    start: np.ndarray  # the forecast's spectral parameters
    analysis: Analysis
    reported: Window  # that of the forecast's residual spectra
    make_domain: Callable[[Observation, Options], Domain]

    @cached_property
    def observation(self) -> Observation:
        """The set-up as arrays."""
        return observe(self.setup)

    @cached_property
    def _domain(self) -> Domain:
        return self.make_domain(self.observation, self.setup.options)

    @property
    def _is_blind(self) -> bool:
        return self.setup.options.cleaning != "parametric"

    @property
    def cleaning_touches_cmb(self) -> bool:
        """Whether the CMB moves the weights, or the weights change the CMB."""
        return self._is_blind or self.observation.response is not None

    def _minimum(self, random: np.random.Generator, objective: Objective) -> Point:
        """The best fit. Except under "scatter", the centre of each prior is drawn from that prior."""
        if self.setup.options.beta_covariance != "scatter":
            spread = np.where(objective.precision > 0, objective.precision, np.inf) ** -0.5
            objective.centres = objective.centres + spread * random.standard_normal(spread.size)
        point = objective.at(self.start)
        if not self.start.size:
            return point
        return solvers.newton(objective, point, _CONVERGED * np.bincount(objective.layout.blocks[1]))

    def _seen(self, alm: np.ndarray, highest: float = np.inf) -> _Cmb:
        """A CMB through the true beams."""
        return _Cmb.through(self.observation.beam_errors, alm, self.observation.region.nside, highest)

    def _cmb_in_channels(self, cmb: _Cmb, random: np.random.Generator) -> np.ndarray:
        """The maps that are fitted. An ILC's also hold what is delensed later, or lies beyond the likelihood's ℓ."""
        observation = self.observation
        response = _IDEAL if observation.response is None else observation.response
        if not self._is_blind:
            return cmb.whole(response)
        ell = observation.fit_ell
        rest = cmb_in_maps(observation.cosmology, int(ell[0]), int(ell[-1]))
        analysed = self.analysis.sky[:, : ell[-1] + 1]
        rest[:, : analysed.shape[1]] -= analysed
        rest[1] *= response.imag.any()  # no E mode reaches an ILC unless it is turned
        unanalysed = self._seen(draw_alm(np.maximum(rest, 0), random))
        return cmb.without_e(response) + unanalysed.without_e(response)

    def _dense_modes(self, stokes: np.ndarray) -> np.ndarray:
        """Those of one map, as [Q or U, pixel]."""
        dense = self.analysis.modes.dense
        alm = alm_of(stokes[None], self.observation.region.survey, dense.window, dense.lmax, 0, with_e=True)
        return dense.of(projections(alm, dense.window, dense.lmax)[:, 0])

    def _measured(self, as_map: Callable[[], np.ndarray], b_modes: Callable[[], np.ndarray]) -> np.ndarray:
        """Part of the cleaned sky in the modes of the analysis. The dense ones take its map, the rest its B modes."""
        modes = self.analysis.modes
        dense = self._dense_modes(as_map()) if modes.dense.size else np.empty(0)
        above = self._real_modes(b_modes()) if modes.root_fraction.size else np.empty(0)
        return self.analysis.weighted(dense, above)

    def _real_modes(self, alm: np.ndarray) -> np.ndarray:
        ell = self.analysis.modes.ell
        return transforms.real_modes(alm, int(ell[0]), int(ell[-1]))

    def _coupled_part(self, alm: np.ndarray, cmb: _Cmb) -> _Cmb:
        """The dense modes are exact for a CMB that has only the multipoles which they couple."""
        lmax = self.analysis.modes.dense.lmax
        return cmb if lmax >= transforms.lmax_of(alm) else _Cmb.of(alm, self.observation.region.nside, lmax)

    def _ideal_cmb(self, alm: np.ndarray, cmb: _Cmb) -> np.ndarray:
        """What is the same in every channel passes through any cleaning unchanged."""
        modes, survey = self.analysis.modes, self.observation.region.survey
        lmax, iterations = int(modes.ell[-1]), self.setup.options.sht_iterations
        return self._measured(
            lambda: self._coupled_part(alm, cmb).whole(_IDEAL)[0],
            lambda: alm_of(cmb.without_e(_IDEAL), survey, modes.window, lmax, iterations, with_e=False)[0, 0],
        )

    def _leaked_cmb(self, alm: np.ndarray, cmb: _Cmb, seen: _Cmb, separated: Separated) -> np.ndarray | float:
        """What errors of calibration add to the ideal `cmb`, which is `seen` through the true beams."""
        modes, response = self.analysis.modes, self.observation.response
        if response is None:
            return 0.0

        def as_map() -> np.ndarray:
            error = self._seen(alm, modes.dense.lmax).whole(response) - self._coupled_part(alm, cmb).whole(_IDEAL)
            return separated.cleaned_map(error, modes.dense.lmax)

        def b_modes() -> np.ndarray:
            error = seen.without_e(response) - cmb.without_e(_IDEAL)
            return separated.b_modes(error, modes.window, int(modes.ell[-1]))

        return self._measured(as_map, b_modes)

    def _drawn_cmb(self, index: int) -> tuple[np.ndarray, _Cmb, np.random.Generator]:
        """A simulation's CMB as coefficients and as maps, and the rest of its random stream."""
        random = np.random.default_rng([self.seed, index])
        alm = draw_alm(self.analysis.sky, random)
        return alm, _Cmb.of(alm, self.observation.region.nside), random

    def run(self, index: int) -> Outcome:
        """The simulation of this number."""
        modes = self.analysis.modes
        lmax = int(modes.ell[-1])
        alm, cmb, random = self._drawn_cmb(index)
        seen = self._seen(alm) if self.observation.beam_errors else cmb
        separated = self._domain.separate(self._cmb_in_channels(seen, random), partial(self._minimum, random), random)
        foregrounds, noise = cache(separated.foregrounds), cache(separated.noise)
        contamination = self._measured(
            partial(separated.contamination_map, modes.dense.lmax),
            lambda: foregrounds(modes.window, lmax) + noise(modes.window, lmax),
        )
        data = contamination + self._ideal_cmb(alm, cmb) + self._leaked_cmb(alm, cmb, seen, separated)
        for_calibration = None
        if self.cleaning_touches_cmb:  # the next simulation's CMB is independent of these weights
            for_calibration = contamination + self._ideal_cmb(*self._drawn_cmb((index + 1) % self.sims)[:2])
        residual = self._real_modes(foregrounds(self.reported, lmax))
        with_noise = residual + self._real_modes(noise(self.reported, lmax))
        return Outcome(separated.values, transforms.spectrum_of(residual, modes.ell), with_noise, data, for_calibration)


def simulator_for(setup: Setup, steps: Steps, seed: int, sims: int) -> Simulator:
    """For the forecast that made `steps`."""
    options = setup.options
    make_domain: Callable[[Observation, Options], Domain] = PixelDomain
    if domain_of(options).has_multipoles:
        cleaning = cast(InMultipoles | InTiers, steps.cleaning)
        analysis = analysis_for(steps, partial(cleaning.v_modes, steps.fit), options)
        dense = analysis.modes.dense
        lowest = steps.cleaned.noise.at_lowest(steps.signal, max(dense.signal_ell, default=steps.signal.ell[0]))
        noise = DenseNoise.of(lowest, steps.signal.ell, dense.lmax, steps.observation.region.nside)
        window, fit_window = cleaning.window.detached, cleaning.fit_window.detached
        make_domain = partial(MultipoleDomain, window=window, fit_window=fit_window, dense_noise=noise)
    else:
        analysis = analysis_for(steps, partial(_v_modes_in_pixels, steps, options), options)
    reported = steps.modes.reported_window(steps.method.wanted.off_diagonal).detached
    return Simulator(setup, seed, sims, steps.fit.values, analysis, reported, make_domain)


def _v_modes_in_pixels(steps: Steps, options: Options, modes: Modes) -> np.ndarray:
    cleaned = FromPixels(steps.observation, options).cleaned(steps.fit)
    return v_modes(cleaned, modes, options.sht_iterations)
