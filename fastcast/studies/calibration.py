"""How large each error of calibration may be before it moves r by a budget."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ..descriptions.cosmology import fitted_names
from ..descriptions.instrument.instrument import has_beams
from ..descriptions.instrument.joined import frequencies_of
from ..descriptions.instrument.systematics import OFFSETS, Systematics
from ..descriptions.options import domain_of
from ..descriptions.result import to_json
from ..descriptions.setup import Setup, without_studies
from ..descriptions.sky.sky import follows_bandpasses
from ..io.setups.loading import Source, load
from ..observation.records import observe
from ..parallel.runner import Failure, Runner
from ..parallel.shipping import Shared
from ..pipeline import analyse
from ..summary.beams_and_filters import edge_notes
from ..summary.findings import BestFit
from ..support import limits, progress
from ..support.cache import SkyCache, sharing
from ..support.errors import InputError, NumericalError, integer, number
from ..version import __version__
from .calibration_priors import needed_priors

_FIRST_OFFSET = {"gain": 1e-3, "band_shift": 1e-3, "angle": 0.05, "fwhm": 0.01}  # where each search starts
_LARGEST_OFFSET = {"gain": 0.5, "band_shift": 0.2, "angle": 22.5, "fwhm": 0.5}  # beyond, an offset is taken as harmless
_PRECISION = 1e-3  # to which the shift in r must match the budget, as a fraction of it
_SMALLEST_BUDGET = 1e-4  # in σ(r): the peak of the likelihood is not found more precisely
_MOST_DRAWS = 100_000

# The search for a tolerance works on the slope of ln(shift in r) against ln(offset).
_FIRST_SLOPE = 1.5  # between that of a shift that is linear in the offset, and that of one that is quadratic
_SLOPE_RANGE = (0.5, 4)
_SECANT_STEPS = 8
_LONGEST_STEP = 5  # in ln(offset)
_WIDEST_BRACKET = 30  # likewise


@dataclass(frozen=True, eq=False)
class Tolerances:
    """What `tolerances` returns. Gains, band shifts and beam widths are fractions, and angles are in degrees.

    Attributes:
        budget: The shift in r that is allowed.
        r: The fitted r without the offsets.
        sigma_r: Its error.
        frequency: Of each channel, in GHz.
        alone: For "gain", "band_shift", "angle" and "fwhm", the size in each channel that alone moves r by the budget,
            in the worse direction. It is infinite if no plausible offset does.
        together: For each of them, the rms of independent offsets in all channels that moves r by the budget, rms.
        draws: How many random sets of offsets gave `together`.
        seed: Of those sets.
        synthetic: Whether the sky is the built-in synthetic one.
        warnings: What may make the numbers misleading.
        prior_alone: For each kind of error that [calibration] fits, the σ of one channel's prior at which that error
            adds the budget to σ(r) in quadrature. It is infinite where the data need no prior.
        prior_together: The same, for equal priors on all channels.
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
    prior_alone: Mapping[str, np.ndarray] | None = None
    prior_together: Mapping[str, float] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Returns the tolerances as strict JSON, in which an infinite one is null."""
        return {"format": "fastcast-tolerances", "format_version": 1, "version": __version__, **to_json(self)}


def _offset_at_budget(shift_at: Callable[[float], float], budget: float, first: float, largest: float) -> float:
    """Solve shift_at(offset) = budget, for a shift that grows with the offset. It is infinite if beyond `largest`.

    The shift is nearly a power law, so the secant method is used on x = ln(offset), from the offset `first`. If that
    does not converge, Brent's method finishes within the bracket that it has found.
    """

    @cache
    def log_ratio(x: float) -> float:
        """ln(shift/budget), kept finite."""
        return float(np.log(np.clip(shift_at(np.exp(x)) / budget, 1e-12, 1e12)))

    x = np.log(first)
    x_largest = np.log(largest)
    slope = _FIRST_SLOPE
    low, high = -np.inf, np.inf  # the bracket
    for _ in range(_SECANT_STEPS):
        if abs(log_ratio(x)) < _PRECISION:
            return float(np.exp(x))
        if log_ratio(x) >= 0:
            high = x
        elif x < x_largest:
            low = x
        else:
            return np.inf
        step = np.clip(log_ratio(x) / slope, -_LONGEST_STEP, _LONGEST_STEP)
        x_next = min(x - step, x_largest)
        if not low < x_next < high:
            break
        secant = (log_ratio(x_next) - log_ratio(x)) / (x_next - x)
        slope = float(np.clip(secant, *_SLOPE_RANGE))
        x = x_next

    high = min(high, x_largest)
    low = max(low, x_largest - _WIDEST_BRACKET)
    if log_ratio(high) < 0:
        return np.inf
    if log_ratio(low) > 0:
        raise NumericalError("Even the smallest offset moves r by more than the budget. Raise the budget.")
    return float(np.exp(brentq(log_ratio, low, high, xtol=_PRECISION / 2)))


@dataclass(frozen=True, eq=False)
class _Search:
    """What the searches for all the tolerances share. Each worker receives it once, and fills its cache.

    Throughout, `key` is a key of [systematics], such as "gain".
    """

    setup: Setup
    r: float  # as it is fitted without the offsets
    budget: float
    near: BestFit  # the whole of that fit, from which the others start
    cache: SkyCache = field(default_factory=SkyCache)

    def shift_in_r(self, key: str, offsets: np.ndarray) -> float:
        """The change in the fitted r when offsets[channel] are added. It is infinite if they spoil the forecast."""
        given = self.setup.systematics or Systematics()
        try:
            systematics = replace(given, **{key: getattr(given, key) + offsets})
        except InputError:
            return np.inf
        try:
            with sharing(self.cache):
                findings = analyse(replace(self.setup, systematics=systematics), self.near)
            return findings.estimate("r")[0] - self.r
        except NumericalError:
            return np.inf

    def alone(self, key: str, channel: int) -> float:
        """The offset in one channel that moves r by the budget, with whichever sign is worse."""
        unit_offset = np.eye(frequencies_of(self.setup.instrument).size)[channel]

        def worse_shift(size: float) -> float:
            return max(abs(self.shift_in_r(key, sign * size * unit_offset)) for sign in (1, -1))

        return _offset_at_budget(worse_shift, self.budget, _FIRST_OFFSET[key], _LARGEST_OFFSET[key])

    def together(self, key: str, unit_offsets: np.ndarray) -> float:
        """The factor on the Gaussian unit_offsets[draw, channel] at which the rms shift in r is the budget."""

        def rms_shift(size: float) -> float:
            shifts = [self.shift_in_r(key, size * offsets) for offsets in unit_offsets]
            return np.sqrt(np.mean(np.square(shifts)))

        largest = _LARGEST_OFFSET[key] / abs(unit_offsets).max()
        return _offset_at_budget(rms_shift, self.budget, _FIRST_OFFSET[key], largest)


def _run_job(search: Shared, job: Callable[[_Search], float]) -> float:
    return job(search.value)


def _find_all(
    search: _Search, keys: list[str], unit_offsets: np.ndarray, runner: Runner
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """`Tolerances.alone` and `Tolerances.together`. The second takes longest, so its jobs start first."""
    channels = range(unit_offsets.shape[1])
    jobs: dict[tuple[str, int | str], Callable[[_Search], float]] = {}
    for key in keys:
        jobs[key, "all"] = partial(_Search.together, key=key, unit_offsets=unit_offsets)
    for key, channel in product(keys, channels):
        jobs[key, channel] = partial(_Search.alone, key=key, channel=channel)

    found = {}
    with progress.track("Finding tolerances", len(jobs)) as advance:
        for (key, channel), tolerance in runner.map(partial(_run_job, Shared(search)), jobs.items()):
            if isinstance(tolerance, Failure):
                raise NumericalError(f"The tolerance on {key} was not found. {tolerance.message}")
            found[key, channel] = tolerance
            advance(1)
    alone = {key: np.array([found[key, channel] for channel in channels]) for key in keys}
    return alone, {key: found[key, "all"] for key in keys}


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
    """Find the gain, band shift, polarisation angle and beam width in each channel that would move r by a budget.

    Args:
        setup: A `Setup`, a file name or a dict. The offsets are added to any systematics that it has.
        budget: The shift in the fitted r that is allowed.
        draws: How many Gaussian sets of offsets give the rms that all channels may have together.
        seed: Of those draws.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.

    Returns:
        `Tolerances`. `alone["gain"]` holds the tolerance of each channel by itself, and `together["gain"]` the rms
        that all may have at once. Likewise for "band_shift", "angle" and, with beams outside the pixel domain, "fwhm".
        If a fit of cross-spectra has [calibration], `prior_alone` and `prior_together` say how narrow its priors must
        be.

    Examples:
        >>> instrument = {"frequency": [30, 70, 100, 150, 220, 350], "depth_p": 4}
        >>> setup = {"instrument": instrument, "sky": {"nside": 8}, "cosmology": {"r": 0.01, "lmax": 16}}
        >>> found = fastcast.tolerances(setup, budget=1e-4, draws=4)
        >>> list(found.together), found.alone["angle"].shape
        (['gain', 'band_shift', 'angle'], (6,))
    """
    setup = without_studies(load(setup))
    budget = number("budget", budget, above=0)
    draws = integer("draws", draws, 2, _MOST_DRAWS)
    seed = integer("seed", seed, 0, limits.SEED)
    if "r" not in fitted_names(setup.cosmology):
        raise InputError("Tolerances are set by the shift in r, so cosmology.fit must include r")
    findings = analyse(setup)
    result = findings.result()
    r = result.cosmology["r"]
    if budget < _SMALLEST_BUDGET * r.sigma:
        raise InputError(f"budget is {budget:g}, but r is found only to about {_SMALLEST_BUDGET * r.sigma:.1g}")

    warnings = list(result.warnings)
    if r.value < budget:
        warnings.append("The fitted r lies at or near 0, so offsets that would lower it go uncounted.")
    keys = list(OFFSETS)
    if not follows_bandpasses(setup.sky):
        keys.remove("band_shift")
        warnings.append("Band shifts are left out: ready-made sky.maps cannot follow a band.")
    if not (has_beams(setup.instrument) and domain_of(setup.options).has_multipoles):
        keys.remove("fwhm")
    else:
        warnings += [note for note in edge_notes(setup, observe(setup)) if note not in warnings]

    frequency = frequencies_of(setup.instrument)
    unit_offsets = np.random.default_rng(seed).standard_normal((draws, frequency.size))
    with Runner(workers, scheduler, executor) as runner:
        alone, together = _find_all(_Search(setup, r.value, budget, findings.best_fit), keys, unit_offsets, runner)
    priors = () if setup.calibration is None else needed_priors(setup, setup.calibration, budget)
    return Tolerances(
        budget, r.value, r.sigma, frequency, alone, together, draws, seed, result.synthetic, tuple(warnings), *priors
    )
