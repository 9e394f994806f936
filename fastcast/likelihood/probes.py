"""The off-diagonal terms of the averaged likelihood, for any number of spectral parameters.

With T and D as in `spans`, and up to a constant,

    S/f = ln det(T + D) - tr[D (T + D)⁻¹] + yᵗ (T + D)⁻¹ y
"""

import numpy as np

from fastcast_kernels import threads

from ..residuals.spectra import Mean
from ..support.errors import NumericalError
from .spans import Span, Spans

_TOLERANCE = 1e-4  # in S, of the term in y
_OF_SHIFTS = 3e-3  # the same for the shifted means, which only give warnings and the priors' pull


class ProbedTerms:
    """What `WoodburyTerms` gives, up to a constant, within the box of its spans."""

    def __init__(self, spans: Spans, means: list[Mean], seed: int) -> None:
        self.spans, self.powers, self.seed = spans, spans.powers, seed
        self.low, self.high = spans.box.low, spans.box.high
        self._means = threads.run(
            lambda mean: spans.of_map(mean, _TOLERANCE if mean is means[0] else _OF_SHIFTS), means
        )
        self.probes: list[Span] = []

    def probe(self, count: int) -> None:
        """Add probes until there are this many."""
        self.probes += self.spans.probes(self.seed, range(len(self.probes), count))

    def traces(self, point: np.ndarray) -> np.ndarray:
        """Each probe's estimate of the part of S that is random, for values of all the parameters."""
        amounts = self.spans.amounts(change := self.spans.change(point))
        found = np.array([each.traces(amounts)[1] for each in self.probes])
        return self.powers.scale * (found - self.spans.errors_in_key_modes(self.probes, change))

    def of_means(self, points: np.ndarray) -> np.ndarray:
        """The term in y alone, as [point, mean]."""
        amounts = [self.spans.amounts(self.spans.change(point)) for point in points]
        forms = [[span.inverse_form(each)[0] for span, _ in self._means] for each in amounts]
        return self.powers.scale * np.array(forms)

    def _value(self, point: np.ndarray) -> float:
        spans, (span, squares) = self.spans, self._means[0]
        change = spans.change(point)
        form = span.inverse_form(spans.amounts(change))[0]
        x = change / spans.true
        diagonal = spans.counts @ (np.log1p(x) - x / (1 + x)) + np.sum(squares / (spans.true + change))
        return self.traces(point).mean() + self.powers.scale * (form - diagonal)

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """As `Sums` is called. The gradient is from differences, along the fitted parameters alone."""
        fitted = self.powers.signal.fitted
        slack = 1e-6 * (self.high - self.low)
        if ((points[:, fitted] < self.low - slack) | (points[:, fitted] > self.high + slack)).any():
            raise NumericalError(
                f"With so many spectral parameters the likelihood is prepared only from {self.low} to {self.high}."
            )
        out = np.full((len(points), 1 + gradient * points.shape[1]), np.nan)
        out[:, 0] = threads.run(self._value, list(points))
        for i, step in zip(fitted, slack / 10, strict=True) if gradient else ():
            move = step * np.eye(points.shape[1])[i]
            out[:, 1 + i] = [(self._value(point + move) - self._value(point - move)) / (2 * step) for point in points]
        return out
