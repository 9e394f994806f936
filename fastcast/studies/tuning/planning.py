"""Find the patches with the least predicted error, by changing one parameter's at a time."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from ...descriptions.model.model import Free
from ...descriptions.model.patches import Division
from ..family import over_skies
from .layouts import Choice, Layouts, all_global, with_one_changed
from .prediction import Prediction, Predictor

# Chosen values.
_LEAST_GAIN = 0.003  # a fraction of the cost
# The factors by which a parameter's patches must lower the total error, or it is left global. Those of one that does
# not vary can only stand in for another's, which suits no other sky.
_PRICE, _PRICE_IF_UNIFORM = 1.02, 1.25
_PRICE_OF_SCATTER = 0.3  # the fraction by which a squared e-fold raises the cost, as forecasts fail near there
LESS_SCATTER = 0.5  # the factor on a choice's scatter that a more cautious one must stay below


@dataclass(frozen=True)
class Outlook:
    """How predictions are judged.

    Attributes:
        stat_weight: How many times the statistical residual counts. The exact likelihood minds it less than once.
        most_scatter: The `Prediction.scatter` beyond which a choice is not considered.
    """

    stat_weight: float = 1.0
    most_scatter: float = math.inf


class Planner:
    """Ranks choices by their predictions on one sky or several, all of which it keeps.

    Args:
        predictors: One for each sky.
        free: The model's free parameters. Any that a choice leaves out keep their own patches.
        layouts: The patches that may be tried.
        varying: The labels of the parameters that vary over any of the skies.
    """

    def __init__(
        self, predictors: Sequence[Predictor], free: Sequence[Free], layouts: Layouts, varying: set[str]
    ) -> None:
        self._predictors, self._layouts, self._varying = predictors, layouts, varying
        self._own = {each.label: each.division for each in free}
        self._predictions: dict[Choice, list[Prediction]] = {}
        self._totals: dict[tuple[Choice, float], float] = {}

    def _predicted(self, choice: Choice) -> list[Prediction]:
        if choice not in self._predictions:
            divisions = list((self._own | dict(choice)).values())
            self._predictions[choice] = [predict(divisions) for predict in self._predictors]
        return self._predictions[choice]

    def scatter(self, choice: Choice) -> float:
        """The largest `Prediction.scatter` on any sky."""
        return max(each.scatter for each in self._predicted(choice))

    def total(self, choice: Choice, stat_weight: float = 1.0) -> float:
        """The predicted total error on r, as a root mean square over the skies."""
        if (choice, stat_weight) not in self._totals:
            pairs = zip(self._predictors, self._predicted(choice), strict=True)
            self._totals[choice, stat_weight] = over_skies([own.total_error(x, stat_weight) for own, x in pairs])
        return self._totals[choice, stat_weight]

    def price(self, choice: Choice) -> float:
        """The factor on a choice's total error by which the search prefers global parameters."""
        return math.prod(_PRICE if label in self._varying else _PRICE_IF_UNIFORM for label, own in choice if own != 0)

    def cost(self, choice: Choice, outlook: Outlook) -> float:
        """What a plan minimises: the total error, with a price on having patches and on noisy ones."""
        scatter = self.scatter(choice)
        if not scatter <= outlook.most_scatter:
            return math.inf
        return self.total(choice, outlook.stat_weight) * self.price(choice) * (1 + _PRICE_OF_SCATTER * scatter)

    def _best(self, choices: Iterable[Choice], outlook: Outlook) -> Choice:
        return min(choices, key=lambda each: self.cost(each, outlook))

    def _is_better(self, choice: Choice, than: Choice, outlook: Outlook) -> bool:
        return self.cost(choice, outlook) < (1 - _LEAST_GAIN) * self.cost(than, outlook)

    def _descend(self, choice: Choice, others: Callable[[str, Division], list[Division]], outlook: Outlook) -> Choice:
        """Give each parameter in turn the best of the `others` for its label and patches, until none changes."""
        previous = None
        while choice != previous:
            previous = choice
            for place, own in enumerate(previous):
                best = self._best([choice, *(with_one_changed(choice, place, each) for each in others(*own))], outlook)
                choice = best if self._is_better(best, choice, outlook) else choice
        return choice

    def simple_guesses(self, like: Choice, outlook: Outlook) -> list[Choice]:
        """For each parameter of a choice, its best even patches while the others are global."""
        plain, sizes = all_global(like), self._layouts.even
        places = range(len(like))
        return [self._best((with_one_changed(plain, i, each) for each in sizes), outlook) for i in places]

    def survey(self, given: Choice) -> None:
        """Predict the `given` patches, and the best even ones. Those are sought from each simple guess in turn."""
        self._predicted(given)
        for guess in self.simple_guesses(given, Outlook()):
            self._descend(guess, lambda *_: self._layouts.even, Outlook())

    def _refined(self, outlook: Outlook) -> Choice:
        return self._descend(self._best(self._predictions, outlook), self._layouts.similar, outlook)

    def plan(self, outlook: Outlook) -> Choice:
        """The best choice that small changes lead to, from the best of those predicted so far.

        A dust's index and temperature can stand in for each other, so no small change may lead from one good choice
        to a better. The descent is therefore repeated among less noisy choices, for as long as that gains.
        """
        best = self._refined(outlook)
        while True:
            self._refined(replace(outlook, most_scatter=LESS_SCATTER * self.scatter(best)))
            previous, best = best, self._refined(outlook)
            if not self._is_better(best, previous, outlook):
                return best

    def neighbours(self, choice: Choice, outlook: Outlook) -> list[Choice]:
        """The choices that one small change leads to and that the outlook allows, the most promising first."""
        similar = self._layouts.similar
        found = [with_one_changed(choice, i, each) for i, own in enumerate(choice) for each in similar(*own)]
        allowed = (each for each in found if self.cost(each, outlook) < math.inf)
        return sorted(allowed, key=lambda each: self.cost(each, outlook))
