"""Score a choice of patches on one sky or several."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...descriptions.setup import Setup
from ...likelihood.any_size import FOR_RESULTS, FOR_SEARCHES, Precision
from ...likelihood.methods import MOST_SUMMED
from ...parallel.runner import Failure, Runner
from ...parallel.shipping import Shared
from ...pipeline import run_steps
from ...summary.cautions import expansion_notes
from ...summary.steps import Steps
from ...support.cache import SkyCache, sharing
from ...support.errors import FastcastError
from ..family import over_skies
from .layouts import Choice, with_patches, words_for

_BATCH_ON_WORKERS = 12  # choices that are scored at a time, all of which an interruption loses
_STAT_DRAWS = 16  # chosen


@dataclass(frozen=True, eq=False)
class Trial:
    """One choice of patches, and what it achieves. Over several skies, its errors are root mean squares.

    Attributes:
        patches: Those of each tuned parameter, in words.
        parameters: How many spectral parameters they make.
        bias: On r.
        sigma_r: The error on r.
        total: √(bias² + σ²).
        error: Why it failed, in which case its numbers are NaN; or why they cannot be trusted; or "".
    """

    patches: Mapping[str, str]
    parameters: int
    bias: float
    sigma_r: float
    total: float
    error: str = ""


class _Score(NamedTuple):
    """One choice of patches on one sky. `doubt` says why the forecast's expansion may not hold, or is ""."""

    parameters: int
    bias: float
    sigma_r: float
    doubt: str


def _bias_on_r(steps: Steps) -> float:
    """The fitted r minus the true one, as it would be if r had no lower bound, which hides a negative bias.

    From the bound, one Newton step on S = -2 ln L goes to r - σ² (∂S/∂r)/2.
    """
    peak = steps.peak
    i = peak.likelihood.names.index("r")
    r = peak.point[i]
    lower_bound = steps.signal.bounds[0, steps.signal.fitted[i]]
    if r <= lower_bound:
        slope = peak.likelihood.evaluate(peak.point[None], True)[0, 1 + i]
        r -= max(peak.covariance[i, i] * slope / 2, 0)
    return float(r - steps.signal.truth["r"])


def _score(cache: Shared, job: tuple[Setup, Choice, Precision]) -> _Score | Failure:
    """A worker's task: forecast one choice on one sky."""
    setup, choice, precision = job
    try:
        with sharing(cache.value):
            steps = run_steps(with_patches(setup, choice), precision=precision)
            sigma_r = steps.peak.estimate("r")[1]
            return _Score(steps.fit.layout.size, _bias_on_r(steps), sigma_r, "".join(expansion_notes(steps)))
    except FastcastError as error:
        return Failure(str(error))
    except MemoryError:
        return Failure("The memory ran out.")


def _trial(choice: Choice, outcomes: Sequence[_Score | Failure]) -> Trial:
    """Combine the outcomes of one choice on each sky. The first failure or doubt stands for all."""
    patches = {label: words_for(division) for label, division in choice}
    scores = []
    for outcome in outcomes:
        if isinstance(outcome, Failure):
            return Trial(patches, 0, np.nan, np.nan, np.nan, outcome.message)
        scores.append(outcome)
    parameters = max(score.parameters for score in scores)
    bias = over_skies([score.bias for score in scores])
    sigma_r = over_skies([score.sigma_r for score in scores])
    doubt = next((score.doubt for score in scores if score.doubt), "")
    return Trial(patches, parameters, bias, sigma_r, float(np.hypot(bias, sigma_r)), doubt)


def _quickened(setup: Setup) -> Setup:
    """The exact likelihood does not use the statistical residual's spectrum, so a few draws of that serve."""
    if setup.options.likelihood == "diagonal":
        return setup
    return replace(setup, options=replace(setup.options, stat_draws=_STAT_DRAWS))


class Scorer:
    """Forecasts choices of patches on some skies, best a `batch` at a time.

    Each worker keeps what the trials on one sky share. In this process that goes to the `cache`.

    Attributes:
        out_of_memory: Why each choice that did not fit in memory failed.
    """

    def __init__(self, runner: Runner, skies: Iterable[Setup], cache: SkyCache) -> None:
        self._runner, self._skies = runner, skies
        self.batch = 1 if runner.backend is None else _BATCH_ON_WORKERS
        self._task = partial(_score, Shared(cache))
        self.out_of_memory: dict[Choice, str] = {}

    def _trials(self, choices: Sequence[Choice], skies: Iterable[Setup], precision: Precision) -> list[Trial]:
        jobs = (((i, j), (sky, choice, precision)) for j, sky in enumerate(skies) for i, choice in enumerate(choices))
        outcomes: list[dict[int, _Score | Failure]] = [{} for _ in choices]
        for (i, j), outcome in self._runner.map(self._task, jobs):
            outcomes[i][j] = outcome
        trials = [_trial(each, [own[j] for j in sorted(own)]) for each, own in zip(choices, outcomes, strict=True)]
        self.out_of_memory |= {each: x.error for each, x in zip(choices, trials, strict=True) if "memory" in x.error}
        return trials

    def roughly(self, choices: Sequence[Choice]) -> list[Trial]:
        """A trial for each choice, with few probes if the likelihood needs any."""
        return self._trials(choices, map(_quickened, self._skies), FOR_SEARCHES)

    def is_in_full(self, trial: Trial) -> bool:
        """Whether a rough trial took no probes, and so is what `in_full` would give."""
        return trial.parameters <= MOST_SUMMED or next(iter(self._skies)).options.likelihood == "diagonal"

    def in_full(self, choices: Sequence[Choice], skies: Iterable[Setup] | None = None) -> list[Trial]:
        """A trial for each choice as `forecast` would make it, on the scorer's skies or on others."""
        return self._trials(choices, skies or self._skies, FOR_RESULTS)
