"""The off-diagonal likelihood of one map d, for any number of spectral parameters.

With T and D as in `spans`, its terms in K are ln det K + f dᵗ [(T + D)⁻¹ - C⁻¹] d. The first is the same for every
map, so it is probed once and interpolated. The second takes one span for each map.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..residuals.spectra import Mean
from .interpolation import Series
from .spans import Span, Spans
from .sums import Sums
from .surface import added
from .target import Target, target_of

_TOLERANCE = 1e-2  # in S
_PROBES = 16


class ProbedMaps:
    """Call it with a map for its likelihood. The probes tilt every map's alike, which the caller must calibrate."""

    def __init__(self, spans: Spans, like: Target, seed: int) -> None:
        self.spans = spans
        probes = spans.probes(seed, range(_PROBES))

        def log_determinant(points: np.ndarray) -> np.ndarray:
            changes = np.array([spans.change(each) for each in spans.powers.signal.with_fitted(points)])
            whole = [np.mean([probe.traces(each)[0] for probe in probes]) for each in map(spans.amounts, changes)]
            return whole - np.log1p(changes / spans.true) @ spans.counts

        self.log_determinant = Series.through(log_determinant, like, spans.box.low, spans.box.high, _TOLERANCE)

    def _terms(self, span: Span, squares: np.ndarray, points: np.ndarray, gradient: bool) -> np.ndarray:
        """As `Sums` is called."""
        spans = self.spans
        out = np.empty((len(points), 1 + points.shape[1]))
        for row, point in zip(out, points, strict=True):
            slopes, change = spans.powers.signal.rows(point)[1:], spans.change(point)
            form, form_slopes = span.inverse_form(spans.amounts(change))
            inverse = 1 / (spans.true + change)
            row[0] = form - squares @ inverse
            row[1:] = spans.slopes_of_amounts(slopes) @ form_slopes + slopes[:, spans.used] @ (squares * inverse**2)
        return spans.powers.scale * (out if gradient else out[:, :1])

    def __call__(self, data: Mean) -> Target:
        """The likelihood of one map."""
        sums = Sums(self.spans.powers, Mean(data.bias))
        terms = partial(self._terms, *self.spans.of_map(data, _TOLERANCE))
        target = target_of(partial(added, sums, terms), sums)
        return self.log_determinant.added_to(replace(target, lower=self.spans.box.low, upper=self.spans.box.high))
