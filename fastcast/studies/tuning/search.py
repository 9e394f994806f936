"""`tune`: a search that changes one parameter's patches at a time, and then checks its winner.

The search scores its trials roughly, for speed. The best few are then scored as a forecast would be.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ...descriptions import describe
from ...descriptions.cosmology import fitted_names
from ...descriptions.model.model import free_parameters
from ...descriptions.model.patches import Division
from ...descriptions.options import domain_of, fits_cross_spectra, is_chosen
from ...descriptions.result import Result, to_json
from ...descriptions.setup import Setup, model_in_use, without_studies
from ...descriptions.sky.sky import Sky, SpectraSky, is_synthetic
from ...io.setups.loading import Overrider, Source, load
from ...likelihood.any_size import FOR_SEARCHES
from ...observation.records import observe
from ...parallel.runner import Runner
from ...support import limits, progress
from ...support.errors import FastcastError, InputError, NumericalError, choice, integer
from ...support.progress import Advance
from ...version import __version__
from ..family import Family
from ..forecasting import forecast
from ..simulations.validation import simulated_spectra_notes
from .layouts import Choice, much_finer, neighbours, with_patches
from .trials import Scorer, Trial

_STAT_DRAWS = 64  # from which a trial's statistical residual is estimated
_LEAST_GAIN = 0.005  # a smaller fractional gain in the total error is lost in the noise of those draws
_LARGE_BIAS = 2.0  # in σ(r). Beyond it, the search takes long steps.
_FIRST_NSIDES = (0, 2, 8)  # of the patches that are tried first, for all the parameters at once
_FINALISTS = 3
_SIMULATIONS = 8  # with which the winner is checked
_INTERRUPTED = "The search was interrupted. These are the best patches so far, and no simulation checked them."


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` returns.

    Attributes:
        before: The given patches: their `patches` in words, count of `parameters`, `bias`, `sigma_r` and `total` error.
        after: The chosen ones, likewise.
        trials: Every choice that was tried, likewise, with the `error` of any that failed or cannot be trusted.
        held_out: `before` and `after` on skies that the search did not see, if it was given several.
        skies: How many skies it did see.
        synthetic: Whether the sky is the built-in synthetic one.
        warnings: From the search, from the simulations of its winner, and from the winner's forecast.
        setup: The `Setup` with the chosen patches.
        forecast: Its `Result` on the first sky.
    """

    before: Trial
    after: Trial
    trials: tuple[Trial, ...] = field(repr=False)
    held_out: tuple[Trial, ...]
    skies: int
    synthetic: bool
    warnings: tuple[str, ...]
    setup: Setup = field(repr=False)
    forecast: Result = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the tuning as strict JSON."""
        found = to_json(replace(self, setup=describe.resolved(self.setup), forecast=None))  # type: ignore[arg-type]
        return {"format": "fastcast-tuning", "format_version": 1, "version": __version__, **found}


def _cost(trial: Trial) -> float:
    """What the search minimises: the total error on r, or infinity if the trial cannot be trusted."""
    return math.inf if trial.error else trial.total


def _with_one_changed(current: Choice, place: int, division: Division) -> Choice:
    """The choice in which the parameter at this `place` has other patches."""
    label, _ = current[place]
    return (*current[:place], (label, division), *current[place + 1 :])


class _Search:
    """A greedy descent over choices of patches. It keeps all its `trials`, so it can be interrupted at any time."""

    def __init__(self, skies: list[Setup], scorer: Scorer, most_trials: int, seed: int) -> None:
        self._skies = [replace(sky, options=replace(sky.options, stat_draws=_STAT_DRAWS, seed=seed)) for sky in skies]
        self._scorer, self._most_trials, self._seed = scorer, most_trials, seed
        region = observe(skies[0]).region
        self._nside, self._f_sky = region.nside, region.coverage.f_sky
        self.trials: dict[Choice, Trial] = {}

    def _try(self, choices: Sequence[Choice], advance: Advance) -> None:
        """Score the choices that are new, as far as the limit on trials allows."""
        new = [each for each in dict.fromkeys(choices) if each not in self.trials]
        new = new[: self._most_trials - len(self.trials)]
        for first in range(0, len(new), self._scorer.batch):
            batch = new[first : first + self._scorer.batch]
            self.trials |= zip(batch, self._scorer(batch, self._skies, FOR_SEARCHES), strict=True)
            advance(len(batch))

    def _step(self, current: Choice, others: Sequence[Choice], advance: Advance) -> Choice:
        """The best of the `others`, if it is clearly better than the `current` choice; and otherwise that one."""
        self._try([current, *others], advance)
        costs = {each: _cost(self.trials[each]) for each in [current, *others] if each in self.trials}
        best = min(costs, key=lambda each: costs[each])
        return best if costs[best] < (1 - _LEAST_GAIN) * costs[current] else current

    def _long_steps(self, current: Choice, advance: Advance) -> Choice:
        """While the bias dwarfs σ(r), make one parameter's patches much finer, or those of all."""
        previous = None
        while current != previous and abs(self.trials[current].bias) > _LARGE_BIAS * self.trials[current].sigma_r:
            previous = current
            all_finer = tuple((label, much_finer(division, self._nside)) for label, division in current)
            one_finer = [_with_one_changed(current, i, division) for i, (_, division) in enumerate(all_finer)]
            current = self._step(current, [*one_finer, all_finer], advance)
        return current

    def _short_steps(self, current: Choice, advance: Advance) -> None:
        """Give each parameter in turn the best of the patches that are like its own, until none changes."""
        previous = None
        while current != previous:
            previous = current
            for i, (label, division) in enumerate(previous):
                component = label.partition(".")[0]
                similar = neighbours(division, component, self._nside, self._f_sky, self._seed)
                current = self._step(current, [_with_one_changed(current, i, each) for each in similar], advance)

    def run(self, start: Choice) -> None:
        """Descend from the `start`, or from patches of one size for all the parameters if those are better."""
        of_one_size = [tuple((label, min(nside, self._nside)) for label, _ in start) for nside in _FIRST_NSIDES]
        with progress.track("Trying patches", self._most_trials) as advance:
            current = self._step(start, of_one_size, advance)
            current = self._long_steps(current, advance)
            self._short_steps(current, advance)

    def best(self, count: int) -> list[Choice]:
        """Up to `count` choices that can be trusted, the least total error first."""
        trusted = [each for each, trial in self.trials.items() if not trial.error]
        return sorted(trusted, key=lambda each: self.trials[each].total)[:count]


def _given_patches(setup: Setup, fixed: Iterable[str]) -> Choice:
    """The set-up's own patches of each free parameter that is not `fixed`. It refuses what cannot be tuned."""
    if "r" not in fitted_names(setup.cosmology):
        raise InputError("Patches are tuned for the error on r, so cosmology.fit must include r")
    divisions = {free.label: free.division for free in free_parameters(model_in_use(setup))}
    held = {choice("fixed", label, divisions) for label in ([fixed] if isinstance(fixed, str) else fixed)}
    if len(held) == len(divisions):
        raise InputError(
            "There is no free parameter whose patches could be tuned. Free one in [model], and do not fix it."
        )
    if fits_cross_spectra(setup.options):
        raise InputError('Cross-spectra have no patches to tune. Set options.cleaning = "parametric".')
    if not domain_of(setup.options).has_patches and not is_chosen(setup.options, "domain"):
        raise InputError(f'options.domain = "{setup.options.domain}" has no patches to tune. Use "needlet".')
    if isinstance(setup.sky, SpectraSky) or (setup.sky.nside or 0).bit_count() != 1:
        raise InputError("Patches need a sky of maps or templates, whose nside is a power of 2")
    return tuple((label, division) for label, division in divisions.items() if label not in held)


class _Skies(NamedTuple):
    """The set-up on each sky that the search sees, and on each that is held out to test its winner."""

    seen: list[Setup]
    held_out: list[Setup]


def _drawn_skies(setup: Setup, table: Mapping[str, Any]) -> _Skies:
    """The draws of a [family] table, and as many again to hold out."""
    family = Family(table, setup.instrument)
    tuned_keys = [key for key in family.laws if key.startswith(("model", "options"))]
    if tuned_keys:
        raise InputError(f"tune sets the model and its options, so the family cannot draw {', '.join(tuned_keys)}")
    overrider = Overrider(setup)
    setups = [overrider(family.draw(i)) for i in range(2 * family.draws)]
    return _Skies(setups[: family.draws], setups[family.draws :])


def _listed_skies(setup: Setup, skies: Sequence[Sky | Source]) -> _Skies:
    """The given skies, of which the last third are held out; or the set-up's own, if none is given."""
    setups = [replace(setup, sky=each if isinstance(each, Sky) else load(each).sky) for each in skies] or [setup]
    seen = len(setups) - round(len(setups) / 3)
    return _Skies(setups[:seen], setups[seen:])


class _Winner(NamedTuple):
    """The best choice of patches, with the given patches' trial and its own, and both again on the held-out skies."""

    patches: Choice
    before: Trial
    after: Trial
    held_out: tuple[Trial, ...]


def _winner(given: Choice, finalists: list[Choice], skies: _Skies, scorer: Scorer) -> _Winner:
    """Score the given patches and the search's finalists at full precision. A tie goes to the given ones."""
    choices = list(dict.fromkeys([given, *finalists]))
    trials = dict(zip(choices, scorer(choices, skies.seen), strict=True))
    best = min(choices, key=lambda each: _cost(trials[each]))
    if math.isnan(trials[best].total):
        raise NumericalError(
            f"No patches gave a forecast that can be trusted. With the given ones: {trials[given].error}"
        )
    held_out = scorer([given, best], skies.held_out) if skies.held_out else []
    return _Winner(best, trials[given], trials[best], tuple(held_out))


def _winner_notes(winner: _Winner) -> list[str]:
    """Warnings about how the chosen patches compare with the given ones."""
    if winner.after is winner.before:
        return ["Nothing that was tried beats the given patches, so they are kept."]
    notes = []
    if winner.before.error:
        notes.append(f"The given patches were set aside. {winner.before.error}")
    if winner.held_out and not winner.held_out[1].total < winner.held_out[0].total:
        notes.append("On the skies that were held out, the chosen patches are no better than the given ones.")
    return notes


def _simulation_notes(setup: Setup, seed: int, runner: Runner) -> list[str]:
    """Warnings if a few simulations do not give the forecast's spectra."""
    try:
        lines = simulated_spectra_notes(setup, _SIMULATIONS, seed, runner)
    except FastcastError as error:
        return [f"The chosen patches could not be checked with simulations: {error}"]
    return [f"Simulations of the chosen patches disagree with their forecast. {line}" for line in lines]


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
        skies: Several `Sky` objects, or set-ups whose skies are taken. The last third are held out.
        family: Or skies that are drawn, as in `scan`, and as many again to hold out. The default is the set-up's.
        trials: The most choices to try.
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
    given = _given_patches(setup, fixed)
    seed = integer("seed", seed, 0, limits.SEED)
    trials = integer("trials", trials, 1, limits.SIMULATIONS)
    if skies and family:
        raise InputError("tune takes skies or a family, and not both")
    if family is None and not skies:
        family = setup.studies.table("family")
    bare = without_studies(setup)
    on_skies = _drawn_skies(bare, family) if family else _listed_skies(bare, skies)

    with Runner(workers, scheduler, executor) as runner:
        scorer = Scorer(runner)
        search = _Search(on_skies.seen, scorer, trials, seed)
        try:
            search.run(given)
        except KeyboardInterrupt:
            in_this_process = Scorer(Runner())  # the workers may still be busy
            winner = _winner(given, search.best(1), on_skies, in_this_process)
            notes = [_INTERRUPTED]
        else:
            winner = _winner(given, search.best(_FINALISTS), on_skies, scorer)
            notes = _simulation_notes(with_patches(on_skies.seen[0], winner.patches), seed, runner)
    if len(search.trials) == trials:
        notes.append(f"The search stopped at its limit, trials = {trials}. More may find better patches.")
    result = forecast(with_patches(on_skies.seen[0], winner.patches))
    return Tuning(
        before=winner.before,
        after=winner.after,
        trials=tuple(search.trials.values()),
        held_out=winner.held_out,
        skies=len(on_skies.seen),
        synthetic=is_synthetic(setup.sky),
        warnings=(*notes, *_winner_notes(winner), *result.warnings),
        setup=with_patches(setup, winner.patches),
        forecast=result,
    )
