"""How large each error of calibration may be before it moves r by a budget."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..descriptions.cache import SkyCache, sharing
from ..descriptions.cosmology import fitted_names
from ..descriptions.instrument.systematics import OFFSETS, Systematics
from ..descriptions.result import to_json
from ..descriptions.setup import Setup, without_studies
from ..descriptions.sky.sky import follows_bands
from ..io.results.scan_file import cell
from ..io.setups.loading import Source, load
from ..parallel.runner import Failure, Runner
from ..parallel.shipping import Shared
from ..pipeline import run_steps
from ..summary.results import summarise
from ..summary.steps import BestFit
from ..support import limits, progress
from ..support.errors import InputError, NumericalError, integer, number
from ..version import __version__

_LARGEST = {"gain": 0.5, "band_shift": 0.2, "angle": 22.5}  # beyond these, an offset is said not to matter
_FIRST = {"gain": 1e-3, "band_shift": 1e-3, "angle": 0.05}
_PRECISION = 1e-3  # of the shift in r
_MOST_DRAWS = 100_000


@dataclass(frozen=True, eq=False)
class Tolerances:
    """What `tolerances` returns. Gains and band shifts are fractions, and angles are in degrees.

    Attributes:
        budget: The shift in r that is allowed.
        r: The fitted r without the offsets.
        sigma_r: Its error.
        frequency: Of each channel, in GHz.
        alone: For "gain", "band_shift" and "angle", the size in each channel that alone moves r by the budget, in
            the worse direction. It is infinite if no plausible offset does.
        together: For each of them, the rms of independent offsets in all channels that moves r by the budget, rms.
        draws: How many sets of offsets that was found from.
        seed: Theirs.
        synthetic: Whether the sky is the built-in synthetic one.
        warnings: What may make the numbers misleading.
    """

    budget: float
    r: float
    sigma_r: float
    frequency: np.ndarray
    alone: Mapping[str, np.ndarray]
    together: Mapping[str, float]
    draws: int
    seed: int
    synthetic: bool
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The tolerances as strict JSON, in which an infinite one is null."""
        return {"format": "fastcast-tolerances", "format_version": 1, "version": __version__, **to_json(self)}


def tolerances_csv(found: Tolerances) -> str:
    """A row for each channel, and a last one for all together."""
    rows: list[list[Any]] = [["channel", "frequency", *found.alone]]
    rows += [[k, nu, *(each[k] for each in found.alone.values())] for k, nu in enumerate(found.frequency)]
    rows.append(["all", "", *found.together.values()])
    return "".join(",".join(map(cell, row)) + "\n" for row in rows)


def _size_that_gives(shift_at: Callable[[float], float], budget: float, first: float, largest: float) -> float:
    """Where a shift that grows with size reaches the budget. It is nearly a power law, so take secants in logs."""

    @cache
    def excess(x: float) -> float:
        return float(np.log(np.clip(shift_at(np.exp(x)) / budget, 1e-12, 1e12)))

    x, top, power = np.log(first), np.log(largest), 1.5
    below, above = -np.inf, np.inf
    for _ in range(8):
        if abs(excess(x)) < _PRECISION:
            return float(np.exp(x))
        if excess(x) < 0 and x >= top:
            return np.inf
        below, above = (x, above) if excess(x) < 0 else (below, x)
        ahead = min(x - np.clip(excess(x) / power, -5, 5), top)
        if not below < ahead < above:
            break
        power = float(np.clip((excess(ahead) - excess(x)) / (ahead - x), 0.5, 4))
        x = ahead
    if excess(above := min(above, top)) < 0:
        return np.inf
    if excess(below := max(below, top - 30)) > 0:
        raise NumericalError("Even the smallest offset moves r by more than the budget. Raise the budget.")
    return float(np.exp(brentq(excess, below, above, xtol=_PRECISION / 2)))


@dataclass(frozen=True, eq=False)
class _Search:
    """It goes to each worker once, and builds its cache there."""

    setup: Setup
    r: float
    budget: float
    near: BestFit  # with no offsets
    cache: SkyCache = field(default_factory=SkyCache)

    def shift(self, kind: str, offsets: np.ndarray) -> float:
        """In r, when the offsets are added to the set-up's own. It is infinite if they spoil the forecast."""
        given = self.setup.systematics or Systematics()
        try:
            systematics = replace(given, **{kind: getattr(given, kind) + offsets})
        except InputError:
            return np.inf
        try:
            with sharing(self.cache):
                steps = run_steps(replace(self.setup, systematics=systematics), self.near)
            return steps.peak.estimate("r")[0] - self.r
        except NumericalError:
            return np.inf

    def size(self, kind: str, patterns: np.ndarray, worst: bool) -> float:
        """The multiple of `patterns[draw, channel]` whose worst, or rms, shift is the budget."""

        def shift_at(size: float) -> float:
            shifts = np.abs([self.shift(kind, size * each) for each in patterns])
            return shifts.max() if worst else np.sqrt(np.mean(shifts**2))

        return _size_that_gives(shift_at, self.budget, _FIRST[kind], _LARGEST[kind] / abs(patterns).max())


def _solve(search: Shared, job: tuple[str, np.ndarray, bool]) -> float:
    return search.value.size(*job)


def tolerances(
    setup: Source,
    budget: float = 1e-5,
    *,
    draws: int = 100,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
) -> Tolerances:
    """Find the gain, band shift and polarisation angle in each channel that would move r by a budget.

    Args:
        setup: A `Setup`, a file name or a dict. The offsets are added to any systematics that it has.
        budget: The shift in the fitted r that is allowed.
        draws: How many Gaussian sets of offsets give the rms that all channels may have together.
        seed: Of those draws.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.
    """
    setup = without_studies(load(setup))
    budget = number("budget", budget, above=0)
    draws = integer("draws", draws, 2, _MOST_DRAWS)
    seed = integer("seed", seed, 0, limits.SEED)
    if "r" not in fitted_names(setup.cosmology):
        raise InputError("Tolerances are set by the shift in r, so cosmology.fit must include r")
    result = summarise(setup, steps := run_steps(setup))
    fit, notes = result.cosmology["r"], list(result.warnings)
    if budget < 1e-4 * fit.sigma:
        raise InputError(f"budget is {budget:g}, but r is found only to about {1e-4 * fit.sigma:.1g}")
    if fit.value < budget:
        notes.append("The fitted r lies at or near 0, so offsets that would lower it go uncounted.")
    kinds = list(OFFSETS)
    if not follows_bands(setup.sky):
        kinds.remove("band_shift")
        notes.append("Band shifts are left out: ready-made sky.maps cannot follow a band.")

    size = setup.instrument.frequency.size
    drawn = np.random.default_rng(seed).standard_normal((draws, size))
    jobs = [((kind, size), (kind, drawn, False)) for kind in kinds]
    jobs += [
        ((kind, k), (kind, np.array([unit, -unit]), True)) for kind in kinds for k, unit in enumerate(np.eye(size))
    ]
    found = {kind: np.empty(size + 1) for kind in kinds}
    solve = partial(_solve, Shared(_Search(setup, fit.value, budget, steps.best_fit)))
    with Runner(workers, scheduler, executor) as runner, progress.track("Finding tolerances", len(jobs)) as advance:
        for (kind, k), value in runner.map(solve, jobs):
            if isinstance(value, Failure):
                raise NumericalError(f"The tolerance on {kind} was not found. {value.message}")
            found[kind][k] = value
            advance(1)
    alone = {kind: values[:-1] for kind, values in found.items()}
    together = {kind: float(values[-1]) for kind, values in found.items()}
    frequency, synthetic = setup.instrument.frequency, result.synthetic
    return Tolerances(budget, fit.value, fit.sigma, frequency, alone, together, draws, seed, synthetic, tuple(notes))
