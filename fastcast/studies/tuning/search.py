"""`tune`: predict the error for many choices of patches, forecast the best, and check the winner with simulations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from ...descriptions import describe
from ...descriptions.model.model import free_parameters
from ...descriptions.options import Options, domain_of
from ...descriptions.result import Result, to_json
from ...descriptions.setup import Setup, without_studies
from ...descriptions.sky.sky import Sky, is_synthetic
from ...io.setups.dotted import flattened
from ...io.setups.loading import Source, load
from ...observation.records import observe
from ...parallel.runner import Runner
from ...pipeline import run_steps
from ...summary.steps import Steps
from ...support import limits, progress
from ...support.cache import SkyCache, sharing
from ...support.cores import one_blas_thread
from ...support.display import counted
from ...support.errors import FastcastError, InputError, NumericalError, integer
from ...version import __version__
from ..forecasting import forecast
from ..simulations.validation import simulated_spectra_notes
from .checks import given_patches, options_with_patches, require_memory
from .descent import Descent
from .layouts import Choice, Layouts, with_patches
from .linear_sky import linear_sky, varying_parameters
from .planning import Planner
from .prediction import Predictor
from .skies import Skies, drawn_skies, listed_skies
from .trials import Scorer, Trial

# Chosen values.
_PREDICTED_SKIES = 4  # the most on which choices are predicted. Forecasts take every sky.
_FINALISTS = 3  # the most choices that are forecast in full, beside the given one
_CLOSE = 1.02  # the factor on the best rough cost within which a choice is one of those
_SIMULATIONS = 8  # with which the winner is checked
_MOST_UNFITTED = 1  # of those, for it to stand
_MOST_WINNERS = 4  # that are set aside in turn, before the given patches are kept

_INTERRUPTED = "The search was interrupted. These are the best patches so far, and no simulation checked them."


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` returns.

    Attributes:
        before: The given patches: their `patches` in words, count of `parameters`, `bias`, `sigma_r` and `total` error.
        after: The chosen ones, likewise.
        trials: Every choice that was forecast, likewise, with the `error` of any that failed or cannot be trusted.
        held_out: `before` and `after` on skies that the search did not see, if it was given several.
        skies: How many skies it did see.
        synthetic: Whether any of those is the built-in synthetic one.
        warnings: From the search, from the simulations of its winner, and from the winner's forecast.
        setup: The `Setup` with the chosen patches.
        forecast: Its `Result` on the first sky; or None, with a warning, if that was interrupted or failed.
    """

    before: Trial
    after: Trial
    trials: tuple[Trial, ...] = field(repr=False)
    held_out: tuple[Trial, ...]
    skies: int
    synthetic: bool
    warnings: tuple[str, ...]
    setup: Setup = field(repr=False)
    forecast: Result | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the tuning as strict JSON."""
        found = to_json(replace(self, setup=describe.resolved(self.setup), forecast=None))  # type: ignore[arg-type]
        return {"format": "fastcast-tuning", "format_version": 1, "version": __version__, **found}


def _first_steps(setup: Setup, options: Options) -> Steps:
    """The quickest forecast, which has no patches; or the set-up's own, if that one fails."""
    options = replace(options, likelihood="diagonal", stat_draws=0)
    plain = with_patches(setup, tuple((free.label, 0) for free in free_parameters(setup.model)))
    try:
        return run_steps(replace(plain, options=options))
    except NumericalError:
        return run_steps(replace(setup, options=options))


def _predictor(setup: Setup, given: Choice, seed: int) -> tuple[Predictor, set[str]]:
    """That of one sky, and the parameters that vary over it."""
    options = options_with_patches(setup, given)
    steps = _first_steps(setup, options)
    sky = linear_sky(steps, in_bands=domain_of(options).has_multipoles)
    return Predictor(steps, sky, observe(setup).maps, seed), varying_parameters(steps)


def _planner(skies: Skies, given: Choice, seed: int) -> Planner:
    on_each = (_predictor(each, given, seed) for each in islice(skies.seen, _PREDICTED_SKIES))
    predictors, varying = zip(*on_each, strict=True)
    region = observe(skies.first).region
    layouts = Layouts(region.nside, region.coverage.f_sky, seed)
    return Planner(predictors, free_parameters(skies.first.model), layouts, set().union(*varying))


class _Contest:
    """The search and the checks of its winner. Whatever it has found is kept, if any of its steps is interrupted."""

    def __init__(self, given: Choice, skies: Skies, descent: Descent, seed: int) -> None:
        self._given, self._skies, self._descent, self._seed = given, skies, descent, seed
        self._in_full: dict[Choice, Trial] = {}
        self.notes: list[str] = []
        self.held_out: tuple[Trial, ...] = ()
        self.forecast: Result | None = None

    def trial(self, choice: Choice) -> Trial:
        """The most exact that there is, with any doubt that the rough one or its simulations raised."""
        rough = self._descent.trials[choice]
        full = self._in_full.get(choice, rough)
        return replace(full, error=rough.error) if rough.error and not full.error else full

    def _finalists(self) -> list[Choice]:
        """The best few that have not been found wanting in full."""
        ranked = [each for each in self._descent.ranked() if not self.trial(each).error]
        costs = [self._descent.cost_of(each, self._descent.trials[each]) for each in ranked]
        return [each for each, cost in zip(ranked, costs, strict=True) if cost < _CLOSE * costs[0]][:_FINALISTS]

    def winner(self) -> Choice:
        """The best of the finalists that beat the given patches; or else those."""
        before = self.trial(self._given)
        better = [each for each in self._finalists() if before.error or self.trial(each).total < before.total]
        return min(better, key=lambda each: self._descent.cost_of(each, self.trial(each)), default=self._given)

    def _forecast_finalists(self, scorer: Scorer) -> None:
        def still_rough() -> list[Choice]:
            choices = dict.fromkeys([self._given, *self._finalists()])
            return [each for each in choices if each not in self._in_full and not scorer.is_in_full(self.trial(each))]

        while new := still_rough():
            self._in_full |= zip(new, scorer.in_full(new), strict=True)

    def _simulate(self, choice: Choice, runner: Runner) -> tuple[str, list[str]]:
        """Why a few simulations rule a choice out, or ""; and the warnings that they bring if it stands."""
        setup = with_patches(self._skies.first, choice)
        try:
            failed, lines = simulated_spectra_notes(setup, _SIMULATIONS, self._seed, runner)
        except (FastcastError, MemoryError) as error:
            fault = str(error) if isinstance(error, NumericalError) else ""
            return fault, [f"The chosen patches could not be checked with simulations: {error or 'no memory is left'}"]
        unfitted = f"{failed} of {_SIMULATIONS} simulations could not be fitted."
        notes = [f"Simulations of the chosen patches disagree with their forecast. {line}" for line in lines]
        return unfitted * (failed > _MOST_UNFITTED), [f"With the chosen patches, {unfitted}"] * bool(failed) + notes

    def search(self, scorer: Scorer, runner: Runner) -> None:
        """Search until the simulations of the winner can be fitted, or it is the given choice."""
        for attempt in range(_MOST_WINNERS + 1):
            if attempt < _MOST_WINNERS:
                with progress.track("Trying patches", None) as advance:
                    self._descent.run(self._given, advance)
            self._forecast_finalists(scorer)
            winner = self.winner()
            if math.isnan(self.trial(winner).total):
                return
            fault, notes = self._simulate(winner, runner)
            if not fault or winner == self._given:
                self.notes += notes
                return
            self._descent.set_aside(winner, fault)
            self.notes.append(f"The patches {dict(self.trial(winner).patches)} were set aside. {fault}")

    def finish(self, scorer: Scorer, cache: SkyCache) -> None:
        """Forecast the winner on the first sky, and on those that were held out."""
        self._forecast_finalists(scorer)
        winner = self.winner()
        if math.isnan(self.trial(winner).total):
            return
        self.forecast = forecast(with_patches(self._skies.first, winner), cache=cache)
        if self._skies.held_out is not None:
            self.held_out = tuple(scorer.in_full([self._given, winner], self._skies.held_out))


def _comparison_notes(before: Trial, after: Trial, held_out: Sequence[Trial]) -> list[str]:
    """Warnings about how the chosen patches compare with the given ones."""
    if after is before:
        return ["Nothing that was tried beats the given patches, so they are kept."]
    notes = [f"The given patches were set aside. {before.error}"] * bool(before.error)
    if held_out and held_out[1].error:
        notes.append(f"On a sky that was held out, the chosen patches cannot be trusted. {held_out[1].error}")
    elif held_out and held_out[1].total >= held_out[0].total:
        notes.append("On the skies that were held out, the chosen patches are no better than the given ones.")
    return notes


def _limit_notes(descent: Descent, scorer: Scorer) -> list[str]:
    """Warnings if the limit on trials, or the memory, kept the search from choices that it wanted."""
    notes = []
    if descent.ran_out:
        notes.append(f"The search stopped at its limit, trials = {len(descent.trials)}. More may find better patches.")
    if scorer.out_of_memory:
        notes.append(
            f"{counted(len(scorer.out_of_memory), 'trial')} did not fit in memory, so more memory may find better "
            f"patches. {next(iter(scorer.out_of_memory.values()))}"
        )
    return notes


def _without_stale_scan(setup: Setup) -> tuple[Setup, list[str]]:
    """A [scan] over the model or the Nside was written for other patches, and its rows would fail or undo these."""
    keys = [key for key in flattened(setup.studies.table("scan")) if key.startswith(("model", "sky.nside"))]
    if not keys:
        return setup, []
    note = f"The new set-up leaves out [scan], since its {keys[0]} was written for the old patches."
    return replace(setup, studies=setup.studies.with_tables({"scan": {}})), [note]


def tune(
    setup: Source,
    *,
    fixed: Iterable[str] = (),
    skies: Sequence[Sky | Source] = (),
    family: Mapping[str, Any] | None = None,
    trials: int = 70,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
) -> Tuning:
    """Choose the patches of the free parameters so that √(bias² + σ²) of r is least.

    It scores with `beta_covariance = "scatter"`. Ctrl-C ends the search, and gives the best so far.

    Args:
        setup: A `Setup`, a file name or a dict.
        fixed: Parameters, such as "dust.beta", whose patches stay as they are.
        skies: Several `Sky` objects, or set-ups whose foregrounds are taken. The last third are held out.
        family: Or skies that are drawn, as in `scan`, and as many again to hold out. The default is the set-up's.
        trials: The most choices to forecast.
        seed: Gives the same result on any number of workers.
        workers: Use this many local processes.
        scheduler: Or use the Dask cluster at this address.
        executor: Or use this `concurrent.futures.Executor`, which must not fork.

    Returns:
        A `Tuning`, with the patches and errors `before` and `after`, and the `setup` that has the chosen patches.

    Examples:
        >>> varying = {"sky.components.dust.beta": {"mean": 1.59, "rms": 0.1}, "sky.nside": 4, "cosmology.lmax": 8}
        >>> found = fastcast.tune(fastcast.load(None, varying), trials=5)
        >>> found.before.patches["dust.beta"], found.after.total < found.before.total
        ('global', True)
    """
    setup = load(setup)
    setup = replace(setup, options=replace(setup.options, beta_covariance="scatter"))
    given = given_patches(setup, fixed)
    seed = integer("seed", seed, 0, limits.SEED)
    trials = integer("trials", trials, 1, limits.SIMULATIONS)
    if skies and family:
        raise InputError("tune takes skies or a family, and not both")
    if family is None and not skies:
        family = setup.studies.table("family")
    bare = without_studies(setup)
    on_skies = drawn_skies(bare, family) if family else listed_skies(bare, skies)
    require_memory(on_skies.first, given, min(on_skies.seen_count, _PREDICTED_SKIES))

    cache = SkyCache()
    with Runner(workers, scheduler, executor) as runner, sharing(cache), one_blas_thread():
        scorer = last_scorer = Scorer(runner, on_skies.seen, cache)
        descent = Descent(_planner(on_skies, given, seed), scorer, trials)
        contest = _Contest(given, on_skies, descent, seed)
        try:
            contest.search(scorer, runner)
        except KeyboardInterrupt:
            if not descent.trials:
                raise
            contest.notes.append(_INTERRUPTED)
            last_scorer = Scorer(Runner(), on_skies.seen, cache)  # the workers may still be busy
        try:
            contest.finish(last_scorer, cache)
        except (KeyboardInterrupt, FastcastError, MemoryError) as error:
            cause = "were interrupted." if isinstance(error, KeyboardInterrupt) else f"failed. {error}"
            contest.notes.append(f"Some figures may be rough or missing, as the last forecasts {cause}")

    winner = contest.winner()
    before = contest.trial(given)
    after = before if winner == given else contest.trial(winner)
    if math.isnan(after.total):
        raise NumericalError(f"No patches gave a forecast that can be trusted. With the given ones: {before.error}")
    tuned, scan_notes = _without_stale_scan(setup)
    notes = contest.notes + _limit_notes(descent, scorer) + _comparison_notes(before, after, contest.held_out)
    return Tuning(
        before=before,
        after=after,
        trials=tuple(descent.trials.values()),
        held_out=contest.held_out,
        skies=on_skies.seen_count,
        synthetic=any(is_synthetic(each.sky) for each in (on_skies.seen if skies else [bare])),
        warnings=(*notes, *on_skies.notes, *scan_notes, *(contest.forecast.warnings if contest.forecast else ())),
        setup=with_patches(tuned, winner),
        forecast=contest.forecast,
    )
