"""Share a fixed detector budget, Σ cost/depth², among channels, and move their bands within limits."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..descriptions import describe
from ..descriptions.cache import SkyCache, sharing
from ..descriptions.cosmology import fitted_names, truth_of
from ..descriptions.result import to_json
from ..descriptions.setup import Setup, without_studies
from ..descriptions.sky.sky import MapSky, is_synthetic
from ..io.setups import schema
from ..io.setups.loading import Overrider, Source, load
from ..observation.channels import channels_of
from ..parallel.runner import Runner
from ..parallel.shipping import Shared
from ..pipeline import forecast, run_steps
from ..summary.steps import BestFit
from ..support import progress
from ..support.cores import one_blas_thread
from ..support.errors import FastcastError, InputError, NumericalError
from ..support.progress import Advance
from ..version import __version__
from .family import Family

_STEP = 1e-4  # of each variable, all of which are of order 1
_GAIN = 100.0  # about the inverse of the curvature of ln(objective) near its minimum
_SHORT_STEPS = 10
_FAILED = 50.0  # the logarithm of the objective, relative to the start, for a design with no forecast


@dataclass(frozen=True, eq=False)
class Design:
    """Channels, and what they achieve. Over a family, the last three are root mean squares."""

    frequency: np.ndarray
    depth_p: np.ndarray
    share: np.ndarray
    objective: float
    sigma_r: float
    bias: float


@dataclass(frozen=True, eq=False)
class Optimum:
    """What `optimize` returns.

    Attributes:
        before: The given design: its `frequency`, `depth_p`, `share` of the budget, `objective`, `sigma_r` and `bias`.
        after: The best design, likewise.
        objective: "sigma" or "total".
        budget: Σ cost/depth².
        skies: How many skies each design was tried on.
        forecasts: How many forecasts the search took.
        synthetic: Whether the sky is the built-in synthetic one.
        warnings: From the search, and from the forecast of the best design.
        setup: The `Setup` that has the best design.
    """

    before: Design
    after: Design
    objective: str
    budget: float
    skies: int
    forecasts: int
    synthetic: bool
    warnings: tuple[str, ...]
    setup: Setup = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The optimum as strict JSON."""
        found = {key: to_json(describe.resolved(x) if key == "setup" else x) for key, x in vars(self).items()}
        return {"format": "fastcast-optimum", "format_version": 1, "version": __version__, **found}


def _assessed(cache: Shared, job: tuple[Setup | str, BestFit | None]) -> tuple[float, float, BestFit] | str:
    """The fitted r, its σ and the whole fit; or why there are none. `job` has any fit that is near."""
    setup, near = job
    if isinstance(setup, str):
        return setup
    try:
        with sharing(cache.value):
            steps = run_steps(setup, near)
    except FastcastError as error:
        return str(error)
    return *steps.peak.estimate("r"), steps.best_fit


class _Problem:
    """Variables are the square root of each share, times √n, then each moving band's place between its limits."""

    def __init__(self, setup: Setup, goal: schema.OptimizeTable, family: Family | None, runner: Runner) -> None:
        instrument = setup.instrument
        overrider = Overrider(without_studies(setup))
        self.instrument, self.goal, self.runner, self.size = (instrument, goal, runner, instrument.frequency.size)
        self.cost = np.full(self.size, goal.cost) if np.ndim(goal.cost) == 0 else np.array(goal.cost)
        if self.cost.shape != (self.size,) or not (np.isfinite(self.cost) & (self.cost > 0)).all():
            raise InputError(f"optimize.cost must be one positive number, or {self.size}")
        if goal.min_share * self.size >= 1:
            raise InputError(f"optimize.min_share must be below 1/{self.size}")
        self.spent = self.cost / channels_of(instrument).depth ** 2
        self.budget = goal.budget or float(self.spent.sum())
        self.low, self.high = self._limits(setup)
        self.moving = self.low < self.high
        if family and (others := [key for key in family.laws if key.startswith("instrument")]):
            raise InputError(f"The optimiser sets the instrument, so the family cannot draw {', '.join(others)}")
        self.skies = [overrider(family.draw(i) if family else {}) for i in range(family.draws if family else 1)]
        self.cache = SkyCache()
        self.run = partial(_assessed, Shared(self.cache))
        self.fits: dict[int, BestFit] = {}  # on each sky, for the last design that was assessed alone
        self.forecasts = 0

    def _limits(self, setup: Setup) -> np.ndarray:
        """[low or high, channel] in GHz."""
        nu = self.instrument.frequency
        limits = np.array([nu, nu] if self.goal.frequency_limits is None else np.transpose(self.goal.frequency_limits))
        if (
            limits.shape != (2, self.size)
            or not ((limits[0] >= 0.1) & (limits[0] <= nu) & (nu <= limits[1]) & (limits[1] <= 1e4)).all()
        ):
            raise InputError(
                f"optimize.frequency_limits must give [low, high] in GHz around each of {self.size} channels"
            )
        measured = np.array([band is not None for band in self.instrument.bandpass or [None] * self.size])
        if ((limits[0] < limits[1]) & (measured | isinstance(setup.sky, MapSky))).any():
            raise InputError("optimize.frequency_limits cannot move a measured bandpass, or the bands of sky.maps")
        return limits

    def start(self) -> np.ndarray:
        """The variables of the given design."""
        share = np.maximum(self.spent / self.spent.sum(), self.goal.min_share)
        place = (self.instrument.frequency - self.low)[self.moving] / (self.high - self.low)[self.moving]
        return np.concatenate([np.sqrt(self.size * share), place])

    def instrument_at(self, x: np.ndarray) -> Any:
        """The instrument for some variables. It spends the whole budget."""
        share = x[: self.size] ** 2 / np.sum(x[: self.size] ** 2)
        frequency = self.low.copy()
        frequency[self.moving] += (self.high - self.low)[self.moving] * x[self.size :]
        depth = np.sqrt(self.cost / (self.budget * share))
        return replace(self.instrument, frequency=frequency, depth_p=depth, depth_scale=1.0)

    def assess(self, instruments: list[Any], strict: bool = False, nearby: bool = False) -> list[Design]:
        """Forecast each instrument on every sky. Unless `strict`, one that fails scores infinity.

        Instruments that are `nearby` the last one assessed start from its fits.
        """

        def built(instrument: Any, sky: Setup) -> Setup | str:
            try:
                return replace(sky, instrument=instrument)
            except FastcastError as error:
                return str(error)

        near = self.fits if nearby else {}
        pairs = product(enumerate(instruments), enumerate(self.skies))
        work = (((i, j), (built(each, sky), near.get(j))) for (i, each), (j, sky) in pairs)
        found = np.full((2, len(instruments), len(self.skies)), np.inf)
        for (i, j), outcome in self.runner.map(self.run, work):
            if isinstance(outcome, tuple):
                found[:, i, j] = outcome[1], outcome[0] - truth_of(self.skies[j].cosmology)["r"]
                if len(instruments) == 1:
                    self.fits[j] = outcome[2]
            elif strict:
                raise NumericalError(f"The design has no forecast on sky {j}: {getattr(outcome, 'message', outcome)}")
        self.forecasts += found[0].size
        sigma, bias = np.sqrt(np.mean(found**2, axis=2))
        bias = found[1, :, 0] if len(self.skies) == 1 else bias
        objective = sigma if self.goal.objective == "sigma" else np.hypot(sigma, bias)
        spent = [self.cost / channels_of(each).depth ** 2 for each in instruments]
        return [
            Design(
                each.frequency,
                channels_of(each).depth,
                spent[i] / spent[i].sum(),
                *map(float, (objective[i], sigma[i], bias[i])),
            )
            for i, each in enumerate(instruments)
        ]


class _Search:
    """SLSQP on the logarithm of the objective, from the given design and the best of some seeded ones."""

    def __init__(self, problem: _Problem, reference: float) -> None:
        self.problem, self.reference, self.n = problem, reference, problem.size
        self.moving = int(problem.moving.sum())
        self.low = np.array([np.sqrt(self.n * problem.goal.min_share)] * self.n + [0.0] * self.moving)
        self.high = np.array([np.sqrt(self.n)] * self.n + [1.0] * self.moving)

    def values(self, points: Any, nearby: bool = False) -> np.ndarray:
        """ln(objective/reference) at each point."""
        designs = self.problem.assess(
            [self.problem.instrument_at(np.clip(x, self.low, self.high)) for x in points], nearby=nearby
        )
        return np.minimum(np.log([each.objective / self.reference for each in designs]), _FAILED)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """By one-sided differences, within the bounds."""
        steps = np.where(x + _STEP <= self.high, _STEP, -_STEP)
        here, *there = self.values([x, *(x + np.diag(steps))], nearby=True)
        return (np.array(there) - here) / steps

    def starts(self) -> list[np.ndarray]:
        """The bias, and moving bands, can give several minima; σ(r) at fixed bands has shown only one."""
        goal = self.problem.goal
        random = np.random.default_rng(0)
        others = (goal.starts or (4 if goal.objective == "total" or self.moving else 1)) - 1
        if not others:
            return [self.problem.start()]
        count = 10 * others * self.low.size
        shares = random.dirichlet(np.full(self.n, 0.4), count)
        drawn = np.clip(np.hstack([np.sqrt(self.n * shares), random.random((count, self.moving))]), self.low, self.high)
        return [self.problem.start(), *drawn[np.argsort(self.values(drawn))[:others]]]

    def descend(self, x: np.ndarray, gain: float, steps: int, advance: Advance) -> Any:
        """SciPy's result. SLSQP starts from unit curvature, so its first steps grow with the objective's `gain`."""
        from scipy.optimize import minimize

        n = self.n
        budget = {"type": "eq", "fun": lambda x: np.mean(x[:n] ** 2) - 1}
        budget["jac"] = lambda x: np.append(2 * x[:n] / n, np.zeros(self.moving))
        keys = {"bounds": np.array([self.low, self.high]).T, "constraints": [budget], "callback": lambda _: advance(1)}
        keys |= {"method": "SLSQP", "options": {"ftol": 1e-8 * gain, "maxiter": steps}}
        found = minimize(lambda x: gain * self.values([x])[0], x, jac=lambda x: gain * self.gradient(x), **keys)
        found.fun /= gain
        return found

    def run(self) -> tuple[np.ndarray, list[str]]:
        """The best variables, and warnings. Short steps come first, so that each start keeps to its own valley."""
        starts = self.starts()
        with progress.track("Optimising", None) as advance:
            runs = [self.descend(self.descend(x, 1, _SHORT_STEPS, advance).x, _GAIN, 500, advance) for x in starts]
        found = min(runs, key=lambda each: each.fun - 1e-6 * each.success)
        notes = []
        if not found.success:
            if not found.fun < self.values(starts[:1])[0]:
                raise NumericalError(f"The optimiser did not converge, and found nothing better: {found.message}")
            notes.append(f"The optimiser stopped early ({found.message}): this design may not be the best.")
        if max(each.fun for each in runs) > found.fun + 0.01:
            notes.append(f"The {len(runs)} starts ended at different designs. Raise optimize.starts to look further.")
        return np.clip(found.x, self.low, self.high), notes


def optimize(
    setup: Source,
    *,
    family: Mapping[str, Any] | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    **goal: Any,
) -> Optimum:
    """Share a fixed budget, Σ cost/depth², among the channels so that σ(r) is least.

    The search is SciPy's SLSQP, from one or more starts.

    Args:
        setup: A `Setup`, a file name or a dict.
        family: Skies over which to optimise, as in `scan`. The default is the set-up's [family] table.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.
        **goal: Keys of the [optimize] table, which they override: `objective` ("sigma" or "total"), `cost` for
            each channel, `budget` in cost/(µK·arcmin)², `min_share`, `frequency_limits` in GHz, and `starts`.
    """
    setup = load(setup)
    table = schema.validate(schema.OptimizeTable, {**setup.studies.table("optimize"), **goal}, "optimize")
    if "r" not in fitted_names(setup.cosmology):
        raise InputError("The optimiser works on σ(r), so cosmology.fit must include r")
    if setup.instrument.noise is not None:
        raise InputError("The optimiser sets depths, which instrument.noise replaces. Give depths, beams and knees.")
    family = setup.studies.table("family") if family is None else family
    if setup.options.domain == "needlet" and (bands := forecast(setup).bands):  # which must not follow the design
        setup = replace(setup, options=replace(setup.options, bands=bands.peaks.tolist()))
    with Runner(workers, scheduler, executor) as runner, one_blas_thread():
        problem = _Problem(setup, table, Family(family, setup.instrument.frequency.size) if family else None, runner)
        forecast(problem.skies[0], cache=problem.cache)  # a set-up that cannot be forecast raises its own error
        (before,) = problem.assess([setup.instrument], strict=True)
        x, notes = _Search(problem, before.objective).run()
        instrument = problem.instrument_at(x)
        (after,) = problem.assess([instrument], strict=True)
    best = replace(setup, instrument=instrument)
    notes += forecast(replace(problem.skies[0], instrument=instrument), cache=problem.cache).warnings
    counts = len(problem.skies), problem.forecasts
    return Optimum(before, after, table.objective, problem.budget, *counts, is_synthetic(setup.sky), tuple(notes), best)
