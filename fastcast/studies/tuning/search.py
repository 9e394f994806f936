"""`tune`: a search that changes one parameter's patches at a time, and then checks its winner."""

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

from ...descriptions import describe
from ...descriptions.cosmology import fitted_names
from ...descriptions.model.model import free_parameters
from ...descriptions.options import domain_of
from ...descriptions.result import Result, to_json
from ...descriptions.setup import Setup, model_in_use, without_studies
from ...descriptions.sky.sky import Sky, SpectraSky, is_synthetic
from ...io.setups.loading import Overrider, Source, load
from ...likelihood.any_size import FOR_SEARCHES
from ...observation.records import observe
from ...parallel.runner import Runner
from ...pipeline import forecast
from ...support import limits, progress
from ...support.errors import FastcastError, InputError, NumericalError, choice, integer
from ...version import __version__
from ..family import Family
from ..simulations.validation import simulated_spectra_notes
from .layouts import Choice, much_finer, neighbours, with_patches
from .trials import Scorer, Trial

_DRAWS = 64  # from which a trial's statistical residual is estimated
_GAIN = 0.005  # a smaller fractional gain is lost in the noise of those draws
_FAR = 2.0  # a bias, in sigmas, beyond which the search takes long strides
_FINALISTS = 3
_SIMULATIONS = 8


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


def _rank(trial: Trial) -> float:
    return math.inf if trial.error else trial.total


class _Search:
    """It keeps every trial, so it can be interrupted at any time."""

    def __init__(self, skies: list[Setup], score: Scorer, most: int, seed: int) -> None:
        self.skies = [replace(x, options=replace(x.options, stat_draws=_DRAWS, seed=seed)) for x in skies]
        self.score, self.most, self.seed = score, most, seed
        region = observe(skies[0]).region
        self.nside, self.f_sky = region.nside, region.coverage.f_sky
        self.trials: dict[Choice, Trial] = {}

    def _best_of(self, current: Choice, choices: Sequence[Choice], advance: progress.Advance) -> Choice:
        new = [each for each in dict.fromkeys([current, *choices]) if each not in self.trials]
        new = new[: self.most - len(self.trials)]
        for first in range(0, len(new), size := self.score.batch):
            batch = new[first : first + size]
            self.trials |= zip(batch, self.score(batch, self.skies, FOR_SEARCHES), strict=True)
            advance(len(batch))
        best = min((x for x in [current, *choices] if x in self.trials), key=lambda x: _rank(self.trials[x]))
        return best if _rank(self.trials[best]) < (1 - _GAIN) * _rank(self.trials[current]) else current

    def _strides(self, current: Choice, advance: progress.Advance) -> Choice:
        """While the bias dwarfs σ(r), make one parameter's patches much finer, or those of all."""
        previous = None
        while current != previous and abs(self.trials[current].bias) > _FAR * self.trials[current].sigma_r:
            previous, finer = current, tuple((label, much_finer(each, self.nside)) for label, each in current)
            alone = [(*current[:i], each, *current[i + 1 :]) for i, each in enumerate(finer)]
            current = self._best_of(current, [*alone, finer], advance)
        return current

    def run(self, start: Choice) -> None:
        """From the start, or from even patches if those are better, until no step helps."""
        even = [tuple((label, min(nside, self.nside)) for label, _ in start) for nside in (0, 2, 8)]
        with progress.track("Trying patches", self.most) as advance:
            current, previous = self._strides(self._best_of(start, even, advance), advance), None
            while current != previous:
                previous = current
                for i, (label, _) in enumerate(start):
                    others = neighbours(current[i][1], label.partition(".")[0], self.nside, self.f_sky, self.seed)
                    moves = [(*current[:i], (label, each), *current[i + 1 :]) for each in others]
                    current = self._best_of(current, moves, advance)

    def finalists(self) -> list[Choice]:
        """The best few that can be trusted."""
        trusted = (choice for choice, trial in self.trials.items() if not trial.error)
        return sorted(trusted, key=lambda choice: self.trials[choice].total)[:_FINALISTS]


def _start(setup: Setup, fixed: Iterable[str]) -> Choice:
    """The given patches of the parameters that are tuned."""
    if "r" not in fitted_names(setup.cosmology):
        raise InputError("Patches are tuned for the error on r, so cosmology.fit must include r")
    divisions = {free.label: free.division for free in free_parameters(model_in_use(setup))}
    held = {choice("fixed", label, divisions) for label in ([fixed] if isinstance(fixed, str) else fixed)}
    if len(held) == len(divisions):
        raise InputError(
            "There is no free parameter whose patches could be tuned. Free one in [model], and do not fix it."
        )
    if not domain_of(setup.options).has_patches:
        raise InputError(f'options.domain = "{setup.options.domain}" has no patches to tune. Use "needlet".')
    if isinstance(setup.sky, SpectraSky) or not setup.sky.nside or setup.sky.nside & (setup.sky.nside - 1):
        raise InputError("Patches need a sky of maps or templates, whose nside is a power of 2")
    return tuple((label, division) for label, division in divisions.items() if label not in held)


def _skies(
    setup: Setup, skies: Sequence[Sky | Source], family: Mapping[str, Any] | None
) -> tuple[list[Setup], list[Setup]]:
    """The set-up on each sky that the search sees, and on each that is held out."""
    if skies and family:
        raise InputError("tune takes skies or a family, and not both")
    if family:
        drawn, overrider = Family(family, setup.instrument.frequency.size), Overrider(setup)
        if own := [key for key in drawn.laws if key.startswith(("model", "options"))]:
            raise InputError(f"tune sets the model and its options, so the family cannot draw {', '.join(own)}")
        every = [overrider(drawn.draw(i)) for i in range(2 * drawn.draws)]
        return every[: drawn.draws], every[drawn.draws :]
    every = [replace(setup, sky=each if isinstance(each, Sky) else load(each).sky) for each in skies] or [setup]
    seen = len(every) - (len(every) + 1) // 3
    return every[:seen], every[seen:]


def _checked(setup: Setup, seed: int, runner: Runner) -> list[str]:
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

    Example:
        >>> varying = {"sky.components.dust.beta": {"mean": 1.59, "rms": 0.1}, "sky.nside": 8, "cosmology.lmax": 16}
        >>> found = fastcast.tune(fastcast.load(None, varying), trials=5)
        >>> found.before.patches["dust.beta"], found.after.total < found.before.total
        ('global', True)
    """
    setup = load(setup)
    setup = replace(setup, options=replace(setup.options, beta_covariance="scatter"))
    start, seed = _start(setup, fixed), integer("seed", seed, 0, limits.SEED)
    family = family if family is not None or skies else setup.studies.table("family")
    seen, unseen = _skies(without_studies(setup), skies, family)
    notes = []
    with Runner(workers, scheduler, executor) as runner:
        search = _Search(seen, score := Scorer(runner), integer("trials", trials, 1, limits.SIMULATIONS), seed)
        try:
            search.run(start)
        except KeyboardInterrupt:
            notes.append(
                "The search was interrupted. These are the best patches so far, and no simulation checked them."
            )
            score = Scorer(Runner())  # the workers may still be busy
        choices = list(dict.fromkeys([start, *search.finalists()[: 1 if notes else None]]))
        exact = score(choices, seen)
        best = min(range(len(choices)), key=lambda i: _rank(exact[i]))
        if math.isnan(exact[best].total):
            raise NumericalError(
                f"No patches gave a forecast that can be trusted. With the given ones: {exact[0].error}"
            )
        model = with_patches(setup.model, dict(choices[best]))
        held_out = score([start, choices[best]], unseen) if unseen else []
        notes += _checked(replace(seen[0], model=model), seed, runner) if not notes else []
    if len(search.trials) == search.most:
        notes.append(f"The search stopped at its limit, trials = {search.most}. More may find better patches.")
    if not best:
        notes.append("Nothing that was tried beats the given patches, so they are kept.")
    elif exact[0].error:
        notes.append(f"The given patches were set aside. {exact[0].error}")
    if held_out and best and not held_out[1].total < held_out[0].total:
        notes.append("On the skies that were held out, the chosen patches are no better than the given ones.")
    result = forecast(replace(seen[0], model=model))
    tried, tuned = tuple(search.trials.values()), replace(setup, model=model)
    return Tuning(
        exact[0],
        exact[best],
        tried,
        tuple(held_out),
        len(seen),
        is_synthetic(setup.sky),
        (*notes, *result.warnings),
        tuned,
        result,
    )
