"""Score a choice of patches on one sky or several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ...descriptions.cache import SkyCache, sharing
from ...descriptions.setup import Setup
from ...likelihood.any_size import FOR_RESULTS, Precision
from ...parallel.runner import Failure, Runner
from ...parallel.shipping import Shared
from ...pipeline import run_steps
from ...summary.cautions import expansion_notes
from ...summary.steps import Steps
from ...support.errors import FastcastError
from .layouts import Choice, with_patches, words_for


@dataclass(frozen=True, eq=False)
class Trial:
    """One choice of patches. Over several skies, its numbers are root mean squares.

    `total` is √(bias² + σ²). `error` says why it failed, and its numbers are then NaN; or why they cannot be trusted.
    """

    patches: Mapping[str, str]
    parameters: int
    bias: float
    sigma_r: float
    total: float
    error: str = ""


def _bias_on_r(steps: Steps) -> float:
    """If a bound holds r, one Newton step goes on to where it would be without."""
    peak = steps.peak
    i = peak.target.names.index("r")
    value = peak.point[i]
    if value <= steps.signal.bounds[0, steps.signal.fitted[i]]:
        value -= max(peak.covariance[i, i] * peak.target.evaluate(peak.point[None], True)[0, 1 + i] / 2, 0)
    return float(value - steps.signal.truth["r"])


def _scored(cache: Shared, trial: tuple[Setup, Precision]) -> tuple[int, float, float, str] | Failure:
    """The count of parameters, the bias, σ(r), and any doubt about the expansion."""
    setup, precision = trial
    try:
        with sharing(cache.value):
            steps = run_steps(setup, precision=precision)
            return (
                steps.fit.layout.size,
                _bias_on_r(steps),
                steps.peak.estimate("r")[1],
                "".join(expansion_notes(steps)),
            )
    except (FastcastError, MemoryError) as error:
        return Failure(str(error))


class Scorer:
    """Forecasts choices of patches. Each worker keeps what the trials on one sky share."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self.batch = 1 if runner.backend is None else 12  # choices at a time, all of which an interruption loses
        self._score = partial(_scored, Shared(SkyCache()))

    def __call__(
        self, choices: Sequence[Choice], skies: Sequence[Setup], precision: Precision = FOR_RESULTS
    ) -> list[Trial]:
        """A trial for each choice, over all the skies."""
        pairs = product(enumerate(choices), enumerate(skies))
        work = (
            ((i, j), (replace(sky, model=with_patches(sky.model, dict(x))), precision)) for (i, x), (j, sky) in pairs
        )
        found = dict(self._runner.map(self._score, work))
        return [_trial(choice, [found[i, j] for j in range(len(skies))]) for i, choice in enumerate(choices)]


def _trial(choice: Choice, outcomes: list) -> Trial:
    patches = {label: words_for(division) for label, division in choice}
    for failure in (each for each in outcomes if isinstance(each, Failure)):
        return Trial(patches, 0, np.nan, np.nan, np.nan, failure.message)
    counts, biases, sigmas, doubts = zip(*outcomes, strict=True)
    bias, sigma = np.sqrt(np.mean(np.square([biases, sigmas]), axis=1)).tolist()
    signed = biases[0] if len(biases) == 1 else bias
    return Trial(patches, max(counts), signed, sigma, float(np.hypot(bias, sigma)), max(doubts, key=bool))
