"""The likelihood beyond thousands of spectral parameters: the range to prepare it for, and how many probes to take."""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..residuals.spectra import Mean, Residuals, Wanted
from ..support.errors import NumericalError
from .binned import BinVariances, for_each_mean, with_stat_as_noise, without_off_diagonal
from .function import AveragedLikelihood, Evaluate, LikelihoodSlice, MapLikelihood, sum_of
from .interpolation import GUESSED_RISE, interpolated, support_of
from .peak import find_peak, rough_error
from .probes import ProbedMapLikelihood, ProbedTerms
from .subspaces import ParameterRange, SubspaceSolver

# All these are chosen values.
_MOST_PROBES = 2048  # beyond which no more are added
_PROBE_BATCH = 8  # their count grows to multiples of this
_SPARE_PROBES = 1.1  # times the count that should just suffice
_MOST_GROWTH = 4  # of the count at once, since a few probes tell their own scatter poorly
_DIFFERENCE = 0.05  # step for the probes' slopes and curvatures, in rough errors
_ROUGH_TOLERANCE = 0.03  # on an interpolated S, while its range and the count of probes are chosen
_FINAL_TOLERANCE = 1e-4  # on the one that is returned, for one fitted parameter
_FINAL_TOLERANCE_FOR_SEVERAL = 1e-3
_MARGINS = 5, 40, 320, 2560  # tried in turn: how far the range runs beyond the guess's, in widths of that
_MARGIN_FOR_MAPS = 1
_TWO_SIDED = 5  # divides the margin of a range that does not start on a bound


class Precision(NamedTuple):
    """How well the probes must determine the fit."""

    error: float  # the standard error that is allowed on each value and σ, as a fraction of σ
    first_probes: int  # how many are taken before that error is estimated


FOR_RESULTS = Precision(0.007, 16)
FOR_SEARCHES = Precision(0.05, 6)  # a search's trials share their probes, so much of this error cancels between them


def _random_error(terms: ProbedTerms, peak: np.ndarray, curvature: np.ndarray, steps: np.ndarray) -> float:
    """The largest standard error that the probes leave in a fitted value or σ, as a fraction of that σ.

    Each probe gives its own slope g and curvature h of S/2. With F the `curvature` ½ ∂²S at the `peak`, those move the
    best fit by -F⁻¹ g, and each σ² by -(F⁻¹ h F⁻¹)_ii. They are found by central differences over `steps`.
    """
    size, probes = peak.size, len(terms.probes)
    centre = np.clip(peak, terms.low + 2 * steps, terms.high - 2 * steps)  # the differences reach two steps

    def half_s(offset: np.ndarray) -> np.ndarray:
        return terms.traces(terms.signal.with_fitted((centre + offset)[None])[0]) / 2

    moves = np.diag(steps)
    slopes = np.array([half_s(move) - half_s(-move) for move in moves]) / (2 * steps[:, None])  # [parameter, probe]
    curvatures = np.empty((size, size, probes))
    for i, j in combinations_with_replacement(range(size), 2):
        along, across = moves[i] + moves[j], moves[i] - moves[j]
        difference = half_s(along) + half_s(-along) - half_s(across) - half_s(-across)
        curvatures[i, j] = curvatures[j, i] = difference / (4 * steps[i] * steps[j])

    covariance = np.linalg.inv(curvature)
    variance = abs(covariance.diagonal())[:, None]
    changes_of_value = covariance @ slopes / np.sqrt(variance)
    changes_of_sigma = np.einsum("ij,jkp,ki->ip", covariance, curvatures, covariance) / (2 * variance)
    scatter = np.std([changes_of_value, changes_of_sigma], axis=-1, ddof=1)
    return float(scatter.max() / np.sqrt(probes))


def _probe_enough(terms: ProbedTerms, likelihood: LikelihoodSlice, allowed: float) -> float:
    """Add probes until the random error at the peak of `likelihood` is as small as `allowed`, and return that error."""
    peak, _, curvature = find_peak(likelihood)
    steps = _DIFFERENCE * rough_error(likelihood, peak)
    error = _random_error(terms, peak, curvature, steps)
    while error > allowed:
        if len(terms.probes) >= _MOST_PROBES:
            raise NumericalError(
                f'The off-diagonal terms stay uncertain by {error:.1%} of σ. Use likelihood = "diagonal".'
            )
        growth = min(_SPARE_PROBES * (error / allowed) ** 2, _MOST_GROWTH)  # the error falls as 1/√count
        terms.probe(_PROBE_BATCH * int(np.ceil(len(terms.probes) * growth / _PROBE_BATCH)))
        error = _random_error(terms, peak, curvature, steps)
    return error


def _range_around(guess: LikelihoodSlice, cheap: LikelihoodSlice, margin: float) -> ParameterRange:
    """A range that holds the truth, and all the probability of `guess` with a `margin` in widths of its support.

    `guess` counts the statistical residual as noise, and `cheap` is S without its off-diagonal terms. The range starts
    on each finite lower bound, and then has a knee one error of `cheap` above that bound.
    """
    first, last = support_of(guess, GUESSED_RISE)
    extra = margin * (last - first)
    is_bounded = np.isfinite(cheap.lower)
    low = np.where(is_bounded, cheap.lower, np.minimum(first, cheap.start) - extra / _TWO_SIDED)
    high = np.maximum(last, cheap.start) + np.where(is_bounded, extra, extra / _TWO_SIDED)
    high = np.minimum(high, cheap.upper)
    error_on_bounds = rough_error(cheap, np.where(is_bounded, low, cheap.start))
    knee = np.where(is_bounded, error_on_bounds, np.inf)
    return ParameterRange(low, high, np.minimum(knee, high - low))


class AnySize:
    """Eq. 35, with its off-diagonal terms estimated from seeded probes. They are added until their error is small."""

    def __init__(self, variances: BinVariances, seed: int, precision: Precision) -> None:
        self.variances = variances
        self.precision = precision
        self.seed = seed
        self.wanted = Wanted(off_diagonal=True, as_operator=True)

    def _of_means(self, terms: ProbedTerms, residuals: Residuals, points: np.ndarray) -> np.ndarray:
        """S as [point, mean], up to terms that do not depend on which of `residuals.means` is the mean residual y.

        The solver gives the whole term in y of its own bins, so the diagonal likelihood takes y only in the others.
        """
        in_other_bins = [Mean(np.where(terms.solver.used, 0, mean.bias)) for mean in residuals.means]
        diagonal_of = partial(without_off_diagonal, self.variances, residuals)
        return terms.of_means(points) + for_each_mean(diagonal_of, in_other_bins, points)

    def averaged(self, residuals: Residuals, correction: Evaluate | None = None) -> AveragedLikelihood:
        """S averaged over CMB and noise, plus any `correction` for the correlations among a cut sky's lowest modes.

        Its range is guessed from the diagonal likelihood, and widened until it holds all the probability.
        """
        binned = without_off_diagonal(self.variances, residuals, residuals.means[0])
        cheap = binned.over_fitted()
        guess = with_stat_as_noise(self.variances, residuals, residuals.means[0]).over_fitted()
        for margin in _MARGINS:
            solver = SubspaceSolver(self.variances, residuals, _range_around(guess, cheap, margin), guess)
            terms = ProbedTerms(solver, residuals.means, self.seed)
            terms.probe(self.precision.first_probes)
            costly = terms if correction is None else sum_of(terms, correction)
            cheap_in_range = replace(cheap, lower=terms.low, upper=terms.high)
            rough = interpolated(cheap_in_range, binned.slice_of(costly), guess, _ROUGH_TOLERANCE)
            is_cut_below = (rough.lower <= terms.low) & (terms.low > cheap.lower)
            is_cut_above = (rough.upper >= terms.high) & (terms.high < cheap.upper)
            if not (is_cut_below | is_cut_above).any():
                break
        else:
            raise NumericalError(f"No peak was found in the likelihood of {', '.join(cheap.names)}.")

        error = _probe_enough(terms, rough, self.precision.error)
        note = f"The off-diagonal terms are estimated from {len(terms.probes)} seeded probes, to {error:.2%} of σ."
        tolerance = _FINAL_TOLERANCE if len(cheap.names) == 1 else _FINAL_TOLERANCE_FOR_SEVERAL
        return AveragedLikelihood(
            evaluate=sum_of(binned, costly),
            over_fitted=interpolated(cheap_in_range, binned.slice_of(costly), rough, tolerance),
            of_means=partial(self._of_means, terms, residuals),
            valid_range=np.array([terms.low, terms.high]),
            notes=(note,),
        )

    def for_one_map(self, residuals: Residuals) -> MapLikelihood:
        """What gives the S of a single cleaned map (Eq. 34), for simulations."""
        cheap = without_off_diagonal(self.variances, residuals, residuals.means[0]).over_fitted()
        guess = with_stat_as_noise(self.variances, residuals, residuals.means[0]).over_fitted()
        solver = SubspaceSolver(self.variances, residuals, _range_around(guess, cheap, _MARGIN_FOR_MAPS), guess)
        return ProbedMapLikelihood(solver, guess, self.seed)
