"""Share a fixed detector budget among channels, and move their frequencies within limits, so that σ(r) is least.

A channel's count of detectors goes as 1/depth², so the budget is Σ cost/depth² over the channels.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..descriptions import describe
from ..descriptions.cosmology import fitted_names, truth_of
from ..descriptions.instrument.instrument import Instrument
from ..descriptions.result import to_json
from ..descriptions.setup import Setup, without_studies
from ..descriptions.sky.sky import MapSky, is_synthetic
from ..io.setups import schema
from ..io.setups.loading import Overrider, Source, load
from ..parallel.runner import Failure, Runner
from ..parallel.shipping import Shared
from ..pipeline import analyse
from ..summary.findings import BestFit
from ..support import progress
from ..support.cache import SkyCache, sharing
from ..support.cores import one_blas_thread
from ..support.errors import FastcastError, InputError, NumericalError
from ..support.progress import Advance
from ..version import __version__
from .family import Family, over_skies
from .forecasting import forecast

_DIFFERENCE_STEP = 1e-4  # in each variable, all of which are of order 1
_FAILED = 50.0  # ln(objective/that of the given design), for a design that has no forecast

# SLSQP starts from unit curvature, so a factor on the objective sets the length of its first steps. Each start first
# takes a few short steps, which keep it in its own valley, and then long ones.
_SHORT_STEPS = 10
_LONG_STEPS = 500
_INVERSE_CURVATURE = 100.0  # roughly that of ln(objective) near its minimum: the factor for the long steps
_TOLERANCE = 1e-8  # on ln(objective)

_DEFAULT_STARTS = 4  # where there may be several minima
_CANDIDATES = 10  # random designs that are tried for each further start and each variable
_CONCENTRATION = 0.4  # of their Dirichlet shares. Below 1, a few channels take most, as they do in the best designs.
_SAME_MINIMUM = 0.01  # two starts agree if ln(objective) differs by less
_TIE = 1e-6  # within this, a start that converged beats one that did not


@dataclass(frozen=True, eq=False)
class Design:
    """An instrument's channels, and what they achieve.

    Attributes:
        frequency: Of each channel, in GHz.
        depth_p: Of each channel, in µK_CMB·arcmin.
        share: Each channel's fraction of the budget.
        objective: σ(r), or √(σ² + bias²).
        sigma_r: The error on r. Over a family of skies, its root mean square.
        bias: The bias on r, likewise.
    """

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
        """Returns the optimum as strict JSON."""
        found = {key: to_json(describe.resolved(x) if key == "setup" else x) for key, x in vars(self).items()}
        return {"format": "fastcast-optimum", "format_version": 1, "version": __version__, **found}


def _depths(instrument: Instrument) -> np.ndarray:
    """Those of the host, which is the experiment that is designed. Any that it adds stay as they are."""
    return instrument.depth_p * instrument.depth_scale


class _DesignSpace:
    """The designs that spend the budget, as functions of the optimiser's variables x.

    For n channels, the first n variables are √(n × share), whose mean square is 1. Each channel that may move has
    one more: its place between its limits, from 0 to 1.
    """

    def __init__(self, setup: Setup, goal: schema.OptimizeTable) -> None:
        self._instrument = setup.instrument
        self.channels = n = setup.instrument.frequency.size
        self._cost = np.full(n, goal.cost) if np.ndim(goal.cost) == 0 else np.array(goal.cost)
        if self._cost.shape != (n,) or not (np.isfinite(self._cost) & (self._cost > 0)).all():
            raise InputError(f"optimize.cost must be one positive number, or {n}")
        if goal.min_share * n >= 1:
            raise InputError(f"optimize.min_share must be below 1/{n}")
        self._min_share = goal.min_share
        self.budget = goal.budget or float(self._spending(setup.instrument).sum())
        self._nu_low, nu_high = _frequency_limits(setup, goal)
        self._moves = self._nu_low < nu_high
        self._nu_range = (nu_high - self._nu_low)[self._moves]
        self.moving_channels = int(self._moves.sum())
        self.x_low = np.concatenate([np.full(n, np.sqrt(n * goal.min_share)), np.zeros(self.moving_channels)])
        self.x_high = np.concatenate([np.full(n, np.sqrt(n)), np.ones(self.moving_channels)])

    def _spending(self, instrument: Instrument) -> np.ndarray:
        return self._cost / _depths(instrument) ** 2

    def shares(self, instrument: Instrument) -> np.ndarray:
        """Each channel's fraction of what an instrument spends."""
        spending = self._spending(instrument)
        return spending / spending.sum()

    def given(self) -> np.ndarray:
        """The variables of the set-up's own design."""
        shares = np.maximum(self.shares(self._instrument), self._min_share)
        places = (self._instrument.frequency - self._nu_low)[self._moves] / self._nu_range
        return np.concatenate([np.sqrt(self.channels * shares), places])

    def drawn(self, count: int) -> np.ndarray:
        """Seeded random designs, as [design, variable]."""
        random = np.random.default_rng(0)
        shares = random.dirichlet(np.full(self.channels, _CONCENTRATION), count)
        places = random.random((count, self.moving_channels))
        return np.clip(np.hstack([np.sqrt(self.channels * shares), places]), self.x_low, self.x_high)

    def instrument_at(self, x: np.ndarray) -> Instrument:
        """The instrument of the variables x, brought within their bounds and scaled to spend the whole budget."""
        root_shares, places = np.split(np.clip(x, self.x_low, self.x_high), [self.channels])
        shares = root_shares**2 / np.sum(root_shares**2)
        depth = np.sqrt(self._cost / (self.budget * shares))
        frequency = self._nu_low.copy()
        frequency[self._moves] += self._nu_range * places
        return replace(self._instrument, frequency=frequency, depth_p=depth, depth_scale=1.0)

    def budget_constraint(self) -> dict[str, Any]:
        """Σ share - 1 = 0 and its gradient, as SciPy takes them."""
        n = self.channels
        return {
            "type": "eq",
            "fun": lambda x: np.mean(x[:n] ** 2) - 1,
            "jac": lambda x: np.append(2 * x[:n] / n, np.zeros(self.moving_channels)),
        }


def _frequency_limits(setup: Setup, goal: schema.OptimizeTable) -> np.ndarray:
    """Between which frequencies each channel may move, in GHz, as [low or high, channel]."""
    nu = setup.instrument.frequency
    limits = np.array([nu, nu] if goal.frequency_limits is None else np.transpose(goal.frequency_limits))
    wanted = f"optimize.frequency_limits must give [low, high] in GHz around each channel: {nu.size} in all"
    if limits.shape != (2, nu.size):
        raise InputError(wanted)
    low, high = limits
    if not ((low >= 0.1) & (low <= nu) & (nu <= high) & (high <= 10_000)).all():
        raise InputError(wanted)
    is_measured = np.array([band is not None for band in setup.instrument.bandpass or [None] * nu.size])
    is_fixed = is_measured | isinstance(setup.sky, MapSky)
    if (is_fixed & (low < high)).any():
        raise InputError("optimize.frequency_limits cannot move a measured bandpass, or the channels of sky.maps")
    return limits


class _Forecast(NamedTuple):
    """What the search needs of one instrument's forecast on one sky."""

    r: float
    sigma_r: float
    best_fit: BestFit


_Outcome = tuple[tuple[int, int], _Forecast | Failure]  # with the indices of its instrument and its sky


def _forecast_r(cache: Shared, job: tuple[Setup | Failure, BestFit | None]) -> _Forecast | Failure:
    """A worker's task. The `job` is a set-up, and any fit from which to start."""
    setup, near = job
    if isinstance(setup, Failure):
        return setup
    try:
        with sharing(cache.value):
            findings = analyse(setup, near)
    except FastcastError as error:
        return Failure(str(error))
    return _Forecast(*findings.estimate("r"), findings.best_fit)


def _with_instrument(setup: Setup, instrument: Instrument) -> Setup | Failure:
    try:
        return replace(setup, instrument=instrument)
    except FastcastError as error:
        return Failure(str(error))


class _Scorer:
    """Forecasts instruments on each of the set-ups in `skies`. One that fails on any of them scores infinity."""

    def __init__(self, skies: list[Setup], space: _DesignSpace, objective: str, runner: Runner) -> None:
        self._skies, self._space, self._objective, self._runner = skies, space, objective, runner
        self.cache = SkyCache()
        self.forecasts = 0
        self._task = partial(_forecast_r, Shared(self.cache))
        self._latest_fits: dict[int, BestFit] = {}  # by sky, of the last instrument that was scored by itself

    def _outcomes(self, instruments: Sequence[Instrument], near: Mapping[int, BestFit]) -> Iterator[_Outcome]:
        """Every instrument on every sky, in the order of finishing. The fits on sky j start from any near[j]."""
        self.forecasts += len(instruments) * len(self._skies)
        pairs = product(enumerate(instruments), enumerate(self._skies))
        jobs = (((i, j), (_with_instrument(sky, instrument), near.get(j))) for (i, instrument), (j, sky) in pairs)
        return self._runner.map(self._task, jobs)

    def _designs(self, instruments: Sequence[Instrument], outcomes: Iterable[_Outcome]) -> list[Design]:
        sigma, bias = np.full((2, len(instruments), len(self._skies)), np.inf)  # each as [instrument, sky]
        for (i, j), outcome in outcomes:
            if isinstance(outcome, _Forecast):
                sigma[i, j] = outcome.sigma_r
                bias[i, j] = outcome.r - truth_of(self._skies[j].cosmology)["r"]
        designs = []
        for i, instrument in enumerate(instruments):
            rms_sigma, rms_bias = over_skies(sigma[i]), over_skies(bias[i])
            objective = rms_sigma if self._objective == "sigma" else float(np.hypot(rms_sigma, rms_bias))
            depth, shares = _depths(instrument), self._space.shares(instrument)
            designs.append(Design(instrument.frequency, depth, shares, objective, rms_sigma, rms_bias))
        return designs

    def _by_itself(self, instrument: Instrument) -> list[_Outcome]:
        outcomes = list(self._outcomes([instrument], near={}))
        self._latest_fits |= {j: each.best_fit for (_, j), each in outcomes if isinstance(each, _Forecast)}
        return outcomes

    def one(self, instrument: Instrument) -> Design:
        """The design of one instrument, whose fits are kept for `neighbours`."""
        return self._designs([instrument], self._by_itself(instrument))[0]

    def one_that_must_work(self, instrument: Instrument) -> Design:
        """As `one`, but a forecast that fails is an error."""
        outcomes = self._by_itself(instrument)
        for (_, j), outcome in outcomes:
            if isinstance(outcome, Failure):
                raise NumericalError(f"The design has no forecast on sky {j}: {outcome.message}")
        return self._designs([instrument], outcomes)[0]

    def many(self, instruments: Sequence[Instrument]) -> list[Design]:
        """The designs of unrelated instruments."""
        return self._designs(instruments, self._outcomes(instruments, near={}))

    def neighbours(self, instruments: Sequence[Instrument]) -> list[Design]:
        """The designs of instruments that are close to the last one scored by itself, whose fits they start from."""
        return self._designs(instruments, self._outcomes(instruments, near=self._latest_fits))


class _Search:
    """Minimises ln(objective/that of the `given` design) over the variables x of a design space, by SLSQP."""

    def __init__(self, space: _DesignSpace, scorer: _Scorer, given: Design) -> None:
        self._space, self._scorer, self._given = space, scorer, given

    def _log_objectives(self, designs: list[Design]) -> np.ndarray:
        return np.minimum(np.log([each.objective / self._given.objective for each in designs]), _FAILED)

    def _value(self, x: np.ndarray) -> float:
        return self._log_objectives([self._scorer.one(self._space.instrument_at(x))])[0]

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        """By forward differences, or backward ones at an upper bound."""
        steps = np.where(x + _DIFFERENCE_STEP <= self._space.x_high, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        instruments = [self._space.instrument_at(point) for point in (x, *(x + np.diag(steps)))]
        values = self._log_objectives(self._scorer.neighbours(instruments))
        return (values[1:] - values[0]) / steps

    def _best_of_random(self, count: int) -> list[np.ndarray]:
        """The variables of the best `count` among many random designs."""
        if not count:
            return []
        candidates = self._space.drawn(_CANDIDATES * count * self._space.x_low.size)
        values = self._log_objectives(self._scorer.many([self._space.instrument_at(x) for x in candidates]))
        return list(candidates[np.argsort(values)[:count]])

    def _descend(self, start: np.ndarray, factor: float, steps: int, advance: Advance) -> Any:
        """SciPy's `OptimizeResult` after at most some `steps`, whose lengths grow with the `factor`."""
        from scipy.optimize import minimize

        found = minimize(
            lambda x: factor * self._value(x),
            start,
            jac=lambda x: factor * self._gradient(x),
            method="SLSQP",
            bounds=np.transpose([self._space.x_low, self._space.x_high]),
            constraints=[self._space.budget_constraint()],
            callback=lambda _: advance(1),
            options={"ftol": _TOLERANCE * factor, "maxiter": steps},
        )
        found.fun /= factor
        return found

    def run(self, starts: int) -> tuple[Instrument, list[str]]:
        """The best instrument from a number of `starts`, the first of which is the given design; and warnings."""
        points = [self._space.given(), *self._best_of_random(starts - 1)]
        minima = []
        with progress.track("Optimising", None) as advance:
            for x in points:
                in_valley = self._descend(x, 1, _SHORT_STEPS, advance).x
                minima.append(self._descend(in_valley, _INVERSE_CURVATURE, _LONG_STEPS, advance))
        best = min(minima, key=lambda each: each.fun - _TIE if each.success else each.fun)

        warnings = []
        if not best.success:
            if not best.fun < self._value(points[0]):
                raise NumericalError(f"The optimiser did not converge, and found nothing better: {best.message}")
            warnings.append(f"The optimiser stopped early ({best.message}): this design may not be the best.")
        if max(each.fun for each in minima) > best.fun + _SAME_MINIMUM:
            warnings.append(f"The {starts} starts ended at different designs. Raise optimize.starts to look further.")
        return self._space.instrument_at(best.x), warnings


def _skies(setup: Setup, family: Mapping[str, Any]) -> list[Setup]:
    """The set-up on each sky of a [family] table, or on its own sky if the table is empty."""
    setup = without_studies(setup)
    if not family:
        return [setup]
    drawn = Family(family, setup.instrument)
    of_instrument = [key for key in drawn.laws if key.startswith("instrument")]
    if of_instrument:
        raise InputError(f"The optimiser sets the instrument, so the family cannot draw {', '.join(of_instrument)}")
    overrider = Overrider(setup)
    return [overrider(drawn.draw(i)) for i in range(drawn.draws)]


def _with_fixed_needlets(setup: Setup) -> Setup:
    """The set-up with its needlet bands spelled out. Left to be chosen, they would jump as the design changes."""
    bands = forecast(setup).bands if setup.options.domain == "needlet" else None
    return setup if bands is None else replace(setup, options=replace(setup.options, bands=bands.peaks.tolist()))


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

    Returns:
        An `Optimum`, with the design `before` and `after`, and the `setup` that has the best one.

    Examples:
        >>> instrument = {"frequency": [30, 70, 100, 150, 220, 350], "depth_p": 8}
        >>> found = fastcast.optimize({"instrument": instrument, "sky": {"nside": 8}, "cosmology": {"lmax": 16}})
        >>> found.after.sigma_r < found.before.sigma_r
        True
    """
    setup = load(setup)
    table = schema.validate(schema.OptimizeTable, setup.studies.table("optimize") | goal, "optimize")
    if "r" not in fitted_names(setup.cosmology):
        raise InputError("The optimiser works on σ(r), so cosmology.fit must include r")
    if setup.instrument.noise is not None:
        raise InputError("The optimiser sets depths, which instrument.noise replaces. Give depths, beams and knees.")
    if np.isinf(setup.instrument.depth_p).any():
        raise InputError("The optimiser starts from the depths, so none may be inf. Remove that channel, or give one.")
    setup = _with_fixed_needlets(setup)
    space = _DesignSpace(setup, table)
    skies = _skies(setup, setup.studies.table("family") if family is None else family)
    # The bias, and moving channels, can give several minima. σ(r) at fixed frequencies has shown only one.
    may_have_several_minima = table.objective == "total" or space.moving_channels
    starts = table.starts or (_DEFAULT_STARTS if may_have_several_minima else 1)

    with Runner(workers, scheduler, executor) as runner, one_blas_thread():
        scorer = _Scorer(skies, space, table.objective, runner)
        forecast(skies[0], cache=scorer.cache)  # a set-up that cannot be forecast raises its own error
        before = scorer.one_that_must_work(setup.instrument)
        instrument, warnings = _Search(space, scorer, before).run(starts)
        after = scorer.one_that_must_work(instrument)
    warnings += forecast(replace(skies[0], instrument=instrument), cache=scorer.cache).warnings
    return Optimum(
        before=before,
        after=after,
        objective=table.objective,
        budget=space.budget,
        skies=len(skies),
        forecasts=scorer.forecasts,
        synthetic=is_synthetic(setup.sky),
        warnings=tuple(warnings),
        setup=replace(setup, instrument=instrument),
    )
