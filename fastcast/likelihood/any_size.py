"""The off-diagonal likelihood beyond thousands of spectral parameters, with a control on its random error."""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..residuals.spectra import Mean, Residuals, Wanted
from ..support.errors import NumericalError
from .interpolation import interpolated, support_of
from .intervals import NEGLIGIBLE
from .peak import find_peak, rough_error
from .powers import Powers
from .probed_map import ProbedMaps
from .probes import ProbedTerms
from .spans import Box, Spans
from .sums import Sums
from .surface import OneMap, Surface, added, diagonal_sums, plain_sums, side_by_side
from .target import Evaluate, Target, target_of

_MOST_PROBES = 2048
_ROUGH, _FINE = 0.03, 1e-4  # tolerances on an interpolated S
_WIDER = 5  # than the first guess, on each side


class Precision(NamedTuple):
    """How far to probe."""

    error: float  # the standard error that is allowed on each value and σ, as a fraction of σ
    first_probes: int


FOR_RESULTS = Precision(0.007, 16)
FOR_SEARCHES = Precision(0.05, 6)  # their trials share the probes, and so much of this error


def _random_error(terms: ProbedTerms, point: np.ndarray, curvature: np.ndarray, steps: np.ndarray) -> float:
    """The largest standard error of a fitted value or σ, over that σ, from the probes' slopes and curvatures."""
    signal, size = terms.powers.signal, point.size
    centre = np.clip(point, terms.low + 2 * steps, terms.high - 2 * steps)

    def traces(offset: np.ndarray) -> np.ndarray:
        return terms.traces(signal.with_fitted((centre + offset)[None])[0]) / 2

    moves = np.diag(steps)
    slopes = np.array([traces(move) - traces(-move) for move in moves]) / (2 * steps[:, None])
    curvatures = np.empty((size, size, len(terms.probes)))
    for i, j in combinations_with_replacement(range(size), 2):
        along, across = moves[i] + moves[j], moves[i] - moves[j]
        difference = traces(along) + traces(-along) - traces(across) - traces(-across)
        curvatures[i, j] = curvatures[j, i] = difference / (4 * steps[i] * steps[j])
    covariance = np.linalg.inv(curvature)
    variance = abs(covariance.diagonal())[:, None]
    shifts = covariance @ slopes / np.sqrt(variance)
    stretches = np.einsum("ij,jkp,ki->ip", covariance, curvatures, covariance) / (2 * variance)
    return float(np.std([shifts, stretches], axis=-1, ddof=1).max() / np.sqrt(len(terms.probes)))


def _probe_enough(terms: ProbedTerms, target: Target, allowed: float) -> float:
    """Add probes until the random error at the peak of `target` is as small as `allowed`, and return it."""
    point, _, curvature = find_peak(target)
    steps = 0.05 * rough_error(target, point)
    while (error := _random_error(terms, point, curvature, steps)) > allowed:
        if len(terms.probes) >= _MOST_PROBES:
            raise NumericalError(
                f'The off-diagonal terms stay uncertain by {error:.1%} of σ. Use likelihood = "diagonal".'
            )
        terms.probe(8 * int(np.ceil(len(terms.probes) * min(1.1 * (error / allowed) ** 2, 4) / 8)))
    return error


class AnySize:
    """The terms in K are estimated from seeded probes, which are added until their error is small."""

    def __init__(self, powers: Powers, seed: int, precision: Precision) -> None:
        self.powers = powers
        self.precision = precision
        self.seed = seed
        self.wanted = Wanted(off_diagonal=True, as_operator=True)

    def _spans(self, residuals: Residuals, cheap: Target, guess: Target, wider: float) -> Spans:
        """For a box that holds the truth, and the range of the diagonal likelihood with a wide margin."""
        first, last = support_of(guess, 1.5 * NEGLIGIBLE)
        margin = wider * (last - first)
        low = np.where(np.isfinite(cheap.lower), cheap.lower, np.minimum(first, cheap.start) - margin / _WIDER)
        high = np.minimum(np.maximum(last, cheap.start) + margin / np.where(low == cheap.lower, 1, _WIDER), cheap.upper)
        knee = np.where(low == cheap.lower, rough_error(cheap, np.where(low == cheap.lower, low, cheap.start)), np.inf)
        return Spans(self.powers, residuals, Box(low, high, np.minimum(knee, high - low), guess))

    def _diagonal(self, residuals: Residuals) -> tuple[Sums, Target, Target]:
        """The sums without the terms in K, their target, and the diagonal likelihood as a first guess."""
        mean = residuals.means[0]
        sums, first_guess = plain_sums(self.powers, residuals, mean), diagonal_sums(self.powers, residuals, mean)
        return sums, target_of(sums, sums), target_of(first_guess, first_guess)

    def _of_means(self, terms: ProbedTerms, residuals: Residuals, points: np.ndarray) -> np.ndarray:
        """The spans hold the whole term in y of their own bins, and the sums that of any others."""
        beyond = [Mean(np.where(terms.spans.used, 0, mean.bias)) for mean in residuals.means]
        return terms.of_means(points) + side_by_side(partial(plain_sums, self.powers, residuals), beyond, points)

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        sums, cheap, guess = self._diagonal(residuals)
        for wider in (_WIDER * 8**i for i in range(4)):
            terms = ProbedTerms(self._spans(residuals, cheap, guess, wider), residuals.means, self.seed)
            terms.probe(self.precision.first_probes)
            costly = terms if correction is None else partial(added, terms, correction)
            stand_in = partial(interpolated, replace(cheap, lower=terms.low, upper=terms.high), target_of(costly, sums))
            rough = stand_in(guess, _ROUGH)
            is_short_above = (rough.upper >= terms.high) & (terms.high < cheap.upper)
            if not (is_short_above | ((rough.lower <= terms.low) & (terms.low > cheap.lower))).any():
                error = _probe_enough(terms, rough, self.precision.error)
                note = (
                    f"The off-diagonal terms are estimated from {len(terms.probes)} seeded probes, to {error:.2%} of σ."
                )
                target = stand_in(rough, _FINE if rough.start.size == 1 else 10 * _FINE)
                box = np.array([terms.low, terms.high])
                of_means = partial(self._of_means, terms, residuals)
                return Surface(partial(added, sums, costly), target, of_means, prepared=box, notes=(note,))
        raise NumericalError(f"No peak was found in the likelihood of {', '.join(cheap.names)}.")

    def for_one_map(self, residuals: Residuals) -> OneMap:
        _, cheap, guess = self._diagonal(residuals)
        return ProbedMaps(self._spans(residuals, cheap, guess, 1), guess, self.seed)
