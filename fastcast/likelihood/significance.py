"""How firmly the likelihood of a cleaned map excludes an amplitude of 0."""

import math
from dataclasses import replace

from .function import AveragedLikelihood
from .intervals import Peak


def significance(surface: AveragedLikelihood, peak: Peak, name: str) -> float | None:
    """√[S(0) - S(best)] of a fitted parameter, with S minimised over the others.

    It is 0 unless the best fit is above 0, and None if S is not known at 0.
    """
    i = peak.likelihood.names.index(name)
    if peak.point[i] <= 0:
        return 0.0
    if peak.likelihood.lower[i] > 0 and surface.exact is not None:  # an interpolant spans only the probability
        exact = surface.exact
        if surface.valid_range is not None:
            exact = replace(exact, lower=surface.valid_range[0], upper=surface.valid_range[1])
        peak = replace(peak, likelihood=exact, value=exact.evaluate(peak.point[None])[0, 0])
    if peak.likelihood.lower[i] > 0:
        return None
    return math.sqrt(max(peak.profile_at(i, 0.0), 0))
