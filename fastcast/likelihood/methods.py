"""The ways to evaluate the likelihood, and the choices among them that are made by cost. `binned` has the symbols."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ..cut_sky.modes import NO_INFORMATION, Modes
from ..descriptions.options import Options
from ..observation.layout import Layout
from ..residuals.spectra import Mean, Residuals, Split, Wanted
from .any_size import FOR_RESULTS, AnySize, Precision
from .binned import (
    BinnedLikelihood,
    BinnedMapLikelihood,
    BinVariances,
    for_each_mean,
    with_stat_as_noise,
    without_off_diagonal,
)
from .function import AveragedLikelihood, Evaluate, LikelihoodSlice, MapLikelihood, sum_of
from .interpolation import interpolated
from .many_parameters import AveragedTerms, MapTerms, ratio_basis
from .peak import find_peak

# All these limits are chosen values.
FEW = 16  # spectral parameters up to which every bin's G is kept
MOST_SUMMED = 4000  # spectral parameters up to which weighted sums of G are kept
_TOLERANCE = 1e-4  # on an interpolated S
_TOLERANCE_ON_A_CUT_SKY = 1e-2  # the same, where it includes the correlations of the lowest modes

ALWAYS_EXACT = 300  # an ℓmax up to which no multipole is estimated, and the highest at which a split lies
AFFORDABLE = 2e8  # spectral parameters × ℓmax², up to which none is estimated either
_LOWEST_SPLIT = 200
_LOWEST_SPLIT_WITH_PROBES = 250  # their finer patches leave more residual at high ℓ
_EXACT_INFORMATION = 0.99  # the share of the Fisher information that the multipoles up to a split should hold


class Method(Protocol):
    """A way to evaluate the likelihood."""

    variances: BinVariances
    wanted: Wanted  # what it needs from step II

    def averaged(self, residuals: Residuals, correction: Evaluate | None = None) -> AveragedLikelihood:
        """S averaged over CMB and noise (Eq. 35). A `correction` is a small, costly term to add: `ModeCorrelations`."""
        ...

    def for_one_map(self, residuals: Residuals) -> MapLikelihood:
        """What gives the S of a single cleaned map (Eq. 34), for simulations."""
        ...


def _with_costly_terms(
    binned: BinnedLikelihood,
    costly: Evaluate,
    of_means: Callable[[np.ndarray], np.ndarray],
    first_guess: LikelihoodSlice,
    tolerance: float,
) -> AveragedLikelihood:
    """S = `binned` + `costly`. For the optimisers the second is interpolated, to a `tolerance` in S."""
    exact = sum_of(binned, costly)
    quick = interpolated(binned.over_fitted(), binned.slice_of(costly), first_guess, tolerance)
    return AveragedLikelihood(exact, quick, of_means, binned.slice_of(exact))


def _from_bins(
    likelihood_of: Callable[[Mean], BinnedLikelihood], means: list[Mean], correction: Evaluate | None
) -> AveragedLikelihood:
    """The likelihood of a method whose sums over bins are the whole of S, but for any correction."""
    binned = likelihood_of(means[0])
    of_means = partial(for_each_mean, likelihood_of, means)
    if correction is None:
        return AveragedLikelihood(binned, binned.over_fitted(), of_means)
    return _with_costly_terms(binned, correction, of_means, binned.over_fitted(), _TOLERANCE_ON_A_CUT_SKY)


class Diagonal:
    """Eq. 35 without its off-diagonal terms, as in FGBuster. The statistical residual's spectrum is one more noise:

    S/f = Σ_bins counts × [(Ĉ + stat + bias)/(C + stat) + ln(C + stat)]
    """

    def __init__(self, variances: BinVariances) -> None:
        self.variances = variances
        self.wanted = Wanted(off_diagonal=False)

    def averaged(self, residuals: Residuals, correction: Evaluate | None = None) -> AveragedLikelihood:
        return _from_bins(partial(with_stat_as_noise, self.variances, residuals), residuals.means, correction)

    def for_one_map(self, residuals: Residuals) -> MapLikelihood:
        return partial(self._of_map, residuals)

    def _of_map(self, residuals: Residuals, data: Mean) -> LikelihoodSlice:
        excess_power = Mean(data.bias - residuals.stat)  # the map's own power holds stat already
        return with_stat_as_noise(self.variances, residuals, excess_power).over_fitted()


class FewParameters:
    """Eq. 35 in full, from the G of every bin."""

    def __init__(self, variances: BinVariances) -> None:
        self.variances = variances
        self.wanted = Wanted(off_diagonal=True)

    def averaged(self, residuals: Residuals, correction: Evaluate | None = None) -> AveragedLikelihood:
        return _from_bins(partial(BinnedLikelihood, self.variances, gram=residuals.gram), residuals.means, correction)

    def for_one_map(self, residuals: Residuals) -> MapLikelihood:
        return partial(self._of_map, residuals)

    def _of_map(self, residuals: Residuals, data: Mean) -> LikelihoodSlice:
        return BinnedMapLikelihood(self.variances, data, residuals.gram).over_fitted()


class ManyParameters:
    """Eq. 35 in full, from a few dozen weighted sums of G. It is interpolated between a few factorisations of K."""

    def __init__(self, variances: BinVariances) -> None:
        self.variances = variances
        self.basis, gram_weights, self.valid_range = ratio_basis(variances)
        self.wanted = Wanted(off_diagonal=True, gram_weights=gram_weights)

    def averaged(self, residuals: Residuals, correction: Evaluate | None = None) -> AveragedLikelihood:
        assert residuals.gram is not None
        means = residuals.means
        diagonal_of = partial(without_off_diagonal, self.variances, residuals)
        binned = diagonal_of(means[0])
        terms = AveragedTerms(self.variances, means[0], residuals.gram, self.basis)
        first_guess = with_stat_as_noise(self.variances, residuals, means[0]).over_fitted()

        def of_means(points: np.ndarray) -> np.ndarray:
            return for_each_mean(diagonal_of, means, points) + terms.of_means(means, points)

        if correction is None:
            return _with_costly_terms(binned, terms, of_means, first_guess, _TOLERANCE)
        return _with_costly_terms(binned, sum_of(terms, correction), of_means, first_guess, _TOLERANCE_ON_A_CUT_SKY)

    def for_one_map(self, residuals: Residuals) -> MapLikelihood:
        return partial(self._of_map, residuals)

    def _of_map(self, residuals: Residuals, data: Mean) -> LikelihoodSlice:
        assert residuals.gram is not None
        binned = without_off_diagonal(self.variances, residuals, data)
        terms = MapTerms(self.variances, data, residuals.gram, self.basis)
        lower, upper = self.valid_range
        return replace(binned.slice_of(sum_of(binned, terms)), lower=lower, upper=upper)


def is_interpolated(options: Options, layout: Layout) -> bool:
    """Whether the off-diagonal terms are too costly to evaluate at every point."""
    return options.likelihood != "diagonal" and layout.groups > 1 and layout.size > FEW


def choose_method(
    options: Options,
    variances: BinVariances,
    layout: Layout,
    most_summed: float = np.inf,
    precision: Precision = FOR_RESULTS,
) -> Method:
    """Choose by `options.likelihood`, and then by the count of spectral parameters in `layout`.

    Beyond `MOST_SUMMED` parameters, or `most_summed` if that is lower, S is estimated to the given `precision`.
    """
    if options.likelihood == "diagonal":
        return Diagonal(variances)
    if not is_interpolated(options, layout):
        return FewParameters(variances)
    if layout.size <= min(MOST_SUMMED, most_summed):
        return ManyParameters(variances)
    return AnySize(variances, options.seed, precision)


def _variance_at_peak(variances: BinVariances, bias: np.ndarray) -> np.ndarray:
    """C in each bin, at the best fit to a map that has this bias and no statistical residual."""
    best = find_peak(BinnedLikelihood(variances, Mean(bias)).over_fitted()).point
    values = variances.signal.with_fitted(best[None])[0]
    return variances.signal.rows(values)[0] + np.minimum(variances.noise, NO_INFORMATION)


def split_for(variances: BinVariances, modes: Modes, layout: Layout) -> Split | None:
    """The multipole beyond which exact sums over patches would cost much and add little, or None if there is none.

    The multipoles up to it hold nearly all the Fisher information on the leading parameter, within fixed limits.
    """
    lmin, lmax = modes.ell[0], modes.ell[-1]
    has_many_patches = layout.groups > 1 and layout.size > FEW
    if not has_many_patches or lmax <= ALWAYS_EXACT or layout.size * lmax**2 <= AFFORDABLE:
        return None
    signal = variances.signal
    slope = signal.true_rows[1 + signal.leading]
    information = np.cumsum(variances.counts * (slope / (signal.actual + variances.noise)) ** 2)
    dispensable = np.count_nonzero(information > _EXACT_INFORMATION * information[-1])  # of the highest multipoles
    lowest = _LOWEST_SPLIT_WITH_PROBES if layout.size > MOST_SUMMED else _LOWEST_SPLIT
    split = min(max(lmax - dispensable, lowest), ALWAYS_EXACT)
    split = max(split, lmin)
    return Split(int(split), slope, partial(_variance_at_peak, variances)) if split < lmax else None
