"""One end-to-end simulation: draw maps, fit them, clean them, and fit the cosmology to the cleaned map.

From the forecast it takes only what an analysis would assume: the noise spectrum and V, which make up
the covariance C, and a place to start the spectral fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits, transforms
from ..cores import one_blas_thread
from ..emission import Stack
from ..errors import NumericalError
from ..pipeline import Stages
from ..setups import Setup
from ..steps.cells import Engine, engine_for
from ..steps.cleaning import Cleaner, Fields, b_modes
from ..steps.compressed import Compressed
from ..steps.likelihood import Likelihood
from ..steps.mixing import mixing_of
from ..steps.objective import Objective
from ..steps.patch_modes import PatchModes
from ..steps.peak import find_peak
from ..steps.residuals import Residuals
from ..steps.routes import FromPixels
from ..steps.spectral import best_fit
from .runner import Failure
from .shipping import Shared


@dataclass(frozen=True, eq=False)
class Outcome:
    spectral: np.ndarray
    residual: np.ndarray  # the spectrum of the foregrounds left in the cleaned map
    cosmology: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulator:
    setup: Setup
    seed: int
    start: np.ndarray
    noise: np.ndarray
    residuals: Residuals
    basis: np.ndarray | None
    v: np.ndarray | None  # [parameter, mode], for the Woodbury likelihood

    @classmethod
    def of(cls, setup: Setup, stages: Stages, seed: int) -> "Simulator":
        route, fit, cosmology, v = stages.route, stages.fit, setup.cosmology, None
        assert isinstance(route, FromPixels)
        if setup.options.likelihood == "woodbury":
            n = fit.layout.size
            remedy = 'Lower cosmology.lmax, or set options.likelihood = "diagonal".'
            limits.require_memory(24 * n * cosmology.lmax**2, f"Simulating {n:,} spectral parameters", remedy)
            fields = Cleaner(route.engine, route.mixing, fit.table, fit.group_covariance()).fields(
                route.survey.emission
            )
            modes = PatchModes(fields, route.survey, fit.layout, cosmology.lmax, setup.options.sht_iterations)
            derivatives, place = modes.derivatives(cosmology.lmin, cosmology.lmax)
            v = np.sqrt(route.coverage.f_sky) * fit.covariance.times_root_transposed(derivatives.T[place])
        return cls(setup, seed, fit.values, stages.result.spectra.noise, stages.residuals, stages.basis, v)

    @cached_property
    def _engine(self) -> Engine:
        return engine_for(self.setup.instrument, self.setup.sky, self.setup.model)

    @cached_property
    def _foregrounds(self) -> np.ndarray:
        return self.setup.sky.observe(self.setup.instrument)

    @cached_property
    def _noise_level(self) -> np.ndarray:
        survey, level = self._engine.survey, 1 / self._engine.root_weight[:, None]
        if survey.hits.size:
            level = level / np.sqrt(np.where(survey.hits > 0, survey.hits, np.inf))[survey.hit_row]
        return level[:, None]

    @cached_property
    def _true_spectrum(self) -> np.ndarray:
        return self.setup.cosmology._true_rows()[0]

    def draw_maps(self, random: np.random.Generator) -> np.ndarray:
        """Foregrounds, white noise, and a CMB of B modes within the multipoles used."""
        cosmology = self.setup.cosmology
        spectrum = np.pad(self._true_spectrum, (cosmology.lmin, 0))
        alm = transforms.draw_alm(random, cosmology.lmax) * np.sqrt(spectrum)[transforms.multipoles(cosmology.lmax)]
        u, minus_q = transforms.synthesise(alm[None], self._engine.survey.nside, cosmology.lmax, spin=2)
        maps = random.standard_normal(self._foregrounds.shape)
        maps *= self._noise_level
        maps += self._foregrounds
        maps += np.array([-minus_q, u])
        return maps

    def _modes(self, fields: Fields) -> np.ndarray:
        cosmology = self.setup.cosmology
        alm = b_modes(fields, 1, self._engine.survey, cosmology.lmax, self.setup.options.sht_iterations)
        return transforms.real_modes(alm[0], cosmology.lmin, cosmology.lmax)

    def _per_multipole(self, values: np.ndarray) -> np.ndarray:
        ell = self.setup.cosmology._ell
        return np.add.reduceat(values, ell**2 - ell[0] ** 2, axis=-1)

    def likelihood_of(self, modes: np.ndarray) -> Likelihood:
        """aᵗ C⁻¹ a + ln det C for one map (eqn:parLike)."""
        cosmology, off_diagonal = self.setup.cosmology, None
        excess = self._per_multipole(modes**2) / (2 * cosmology._ell + 1) - self._true_spectrum - self.noise
        if self.v is None:
            observed = Residuals(self.residuals.stat, excess - self.residuals.stat, self.residuals.variance)
        else:
            vy = self._per_multipole(self.v * modes)
            observed = replace(self.residuals, bias=excess, vy=vy, vz=np.zeros_like(vy))
            if self.basis is not None:
                off_diagonal = Compressed(cosmology, self.noise, observed, self.basis, averaged=False)
        scale = self._engine.survey.coverage.likelihood_scale
        return Likelihood(cosmology, self.noise, observed, scale, off_diagonal, averaged=False)

    def run(self, index: int) -> Outcome:
        random, engine = np.random.default_rng([self.seed, index]), self._engine
        mixing, size = mixing_of(self.setup.model, self.setup.instrument._bands), self._foregrounds.shape[-1]
        data = Stack(self.draw_maps(random).reshape(-1, size))
        objective = Objective(engine.cells(data), engine.layout, mixing)
        spread = np.where(objective.precision > 0, objective.precision, np.inf) ** -0.5
        objective.centres = objective.centres + spread * random.standard_normal(spread.size)
        point = best_fit(objective, "newton", self.start)
        cleaner = Cleaner(engine, mixing, point.table)
        cleaned, residual = (
            self._modes(cleaner.fields(x, 1)) for x in (data, Stack(self._foregrounds.reshape(-1, size)))
        )
        spectrum = self._per_multipole(residual**2) / (2 * self.setup.cosmology._ell + 1)
        return Outcome(point.values, spectrum, find_peak(self.likelihood_of(cleaned)._target())[0])


def simulate(simulator: Shared, index: int) -> Any:
    try:
        with one_blas_thread():  # its rounding depends on the thread count
            return simulator.value.run(index)
    except NumericalError as error:
        return Failure(str(error))
