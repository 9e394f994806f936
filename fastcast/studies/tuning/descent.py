"""Which choices are forecast: the plan, and then those around the best if its forecast belies the prediction."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...support.progress import Advance
from .layouts import Choice, evened
from .planning import LESS_SCATTER, Outlook, Planner
from .trials import Scorer, Trial

# Chosen values.
_LEAST_GAIN = 0.005  # a smaller fractional gain in the total error is not worth more forecasts
_BORNE_OUT = 0.04  # a prediction within this fraction of its forecast is believed, with those around it
_STAT_WEIGHTS = (0.3, 3.0)  # that are tried if it is not
_WORTH_A_TRY = 1.5  # the most by which a simple guess's predicted error may exceed the best forecast
_NEIGHBOURS = 3  # that are forecast at a time
_MOST_RETREATS = 12  # from patches that cannot be trusted


class Descent:
    """It keeps all its `trials`, so it can be interrupted at any time. It never makes more than `most_trials`."""

    def __init__(self, planner: Planner, scorer: Scorer, most_trials: int) -> None:
        self._planner, self._scorer, self._most_trials = planner, scorer, most_trials
        self._outlook = Outlook()
        self.trials: dict[Choice, Trial] = {}
        self.ran_out = False  # whether it wanted more trials

    def _try(self, choices: Sequence[Choice], advance: Advance) -> None:
        """Forecast the choices that are new, as far as the limit on trials allows."""
        new = [each for each in dict.fromkeys(choices) if each not in self.trials]
        room = self._most_trials - len(self.trials)
        self.ran_out |= len(new) > room
        for first in range(0, min(len(new), room), self._scorer.batch):
            batch = new[:room][first : first + self._scorer.batch]
            self.trials |= zip(batch, self._scorer.roughly(batch), strict=True)
            advance(len(batch))

    def cost_of(self, choice: Choice, trial: Trial) -> float:
        """What the search minimises: the total error on r at the planner's price, or infinity if it is not trusted."""
        return math.inf if trial.error else trial.total * self._planner.price(choice)

    def _cost(self, choice: Choice) -> float:
        return self.cost_of(choice, self.trials[choice]) if choice in self.trials else math.inf

    def ranked(self) -> list[Choice]:
        """The choices that can be trusted, the best first."""
        return sorted((each for each in self.trials if self._cost(each) < math.inf), key=self._cost)

    def _retreat_from(self, choice: Choice) -> None:
        """Plan only among choices whose parameters scatter much less than this one's."""
        limit = LESS_SCATTER * min(self._planner.scatter(choice), self._outlook.most_scatter)
        self._outlook = replace(self._outlook, most_scatter=limit)

    def set_aside(self, choice: Choice, reason: str) -> None:
        """Distrust a choice, and any other that is as noisy."""
        noisy = self._planner.scatter(choice)
        for other, trial in self.trials.items():
            if not trial.error and self._planner.scatter(other) >= noisy:
                why = reason if other == choice else f"It is as noisy as other patches that were set aside. {reason}"
                self.trials[other] = replace(trial, error=why)
        self._retreat_from(choice)

    def _trusted_plan(self, advance: Advance) -> Choice:
        """The planner's best choice or, while the forecast of that cannot be trusted, a less noisy one."""
        for _ in range(_MOST_RETREATS):
            plan = self._planner.plan(self._outlook)
            self._try([plan], advance)
            if self.ran_out or not self.trials[plan].error:
                break
            self._retreat_from(plan)
        return plan

    def _is_borne_out(self, choice: Choice) -> bool:
        return abs(self._planner.total(choice) / self.trials[choice].total - 1) < _BORNE_OUT

    def _try_other_outlooks(self, plan: Choice, advance: Advance) -> None:
        """Forecast the plans for other weights on the statistical residual, and the likely simple guesses."""
        outlooks = [self._outlook, *(replace(self._outlook, stat_weight=weight) for weight in _STAT_WEIGHTS)]
        plans = [plan, *map(self._planner.plan, outlooks[1:])]
        planner, limit = self._planner, _WORTH_A_TRY * self._cost(self.ranked()[0])
        guesses = [guess for each in outlooks for guess in planner.simple_guesses(plan, each)]
        self._try([*plans, *(each for each in guesses if planner.total(each) * planner.price(each) < limit)], advance)
        self._outlook, _ = min(zip(outlooks, plans, strict=True), key=lambda pair: self._cost(pair[1]))

    def _polish(self, advance: Advance) -> None:
        """Forecast the most promising neighbours of the best choice, for as long as that gains.

        Even patches are tried whatever is predicted, since predictions are least sure of the noisiest patches.
        """
        while not self.ran_out:
            best = self.ranked()[0]
            untried = [each for each in self._planner.neighbours(best, self._outlook) if each not in self.trials]
            self._try([*untried[:_NEIGHBOURS], *evened(best)], advance)
            if not self._cost(self.ranked()[0]) < (1 - _LEAST_GAIN) * self._cost(best):
                return

    def run(self, given: Choice, advance: Advance) -> None:
        """Search, or go on searching after a choice was set aside. The `given` patches are the first trial."""
        self._try([given], advance)
        if len(self.trials) == self._most_trials:
            self.ran_out = True
            return
        self._planner.survey(given)
        plan = self._trusted_plan(advance)
        if self.ran_out or not self.ranked():
            return
        if self.ranked()[0] != plan or not self._is_borne_out(plan) or self._outlook != Outlook():
            self._try_other_outlooks(plan, advance)
            self._polish(advance)
