"""The ways to evaluate the likelihood, and the one place where one is chosen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ..descriptions.options import Options
from ..observation.layout import Layout
from ..residuals.spectra import Mean, Residuals, Wanted
from .any_size import FOR_RESULTS, AnySize, Precision
from .interpolation import interpolated
from .many_parameters import WoodburyTerms, basis_for
from .powers import Powers
from .sums import Sums
from .surface import OneMap, Surface, added, diagonal_sums, plain_sums, side_by_side
from .target import Evaluate, Target, target_of

FEW = 16  # spectral parameters up to which every bin's G is kept for the kernel
MOST_SUMMED = 4000  # those up to which every G is summed
_TOLERANCE, _TOLERANCE_ON_A_CUT_SKY = 1e-4, 1e-2  # on an interpolated S


class Method(Protocol):
    """A way to evaluate the likelihood."""

    powers: Powers
    wanted: Wanted

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        """The likelihood averaged over CMB and noise, plus any small and costly `correction`."""
        ...

    def for_one_map(self, residuals: Residuals) -> OneMap:
        """The likelihood of single maps, for simulations."""
        ...


class Diagonal:
    """eqn:parLikeAv without its off-diagonal terms, as in FGBuster. The statistical residual is one more noise:

    S/f = Σ counts × [(Ĉ + stat + bias)/(C + stat) + ln(C + stat)]
    """

    def __init__(self, powers: Powers) -> None:
        self.powers = powers
        self.wanted = Wanted(off_diagonal=False)

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        sums_of = partial(diagonal_sums, self.powers, residuals)
        return _surface(sums_of(residuals.means[0]), partial(side_by_side, sums_of, residuals.means), None, correction)

    def for_one_map(self, residuals: Residuals) -> OneMap:
        return partial(self._of_map, residuals)

    def _of_map(self, residuals: Residuals, data: Mean) -> Target:
        sums = diagonal_sums(self.powers, residuals, Mean(data.bias - residuals.stat))
        return target_of(sums, sums)


class FewParameters:
    """The kernel holds the whole Woodbury form."""

    def __init__(self, powers: Powers) -> None:
        self.powers = powers
        self.wanted = Wanted(off_diagonal=True)

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        sums_of = partial(Sums, self.powers, gram=residuals.gram)
        return _surface(sums_of(residuals.means[0]), partial(side_by_side, sums_of, residuals.means), None, correction)

    def for_one_map(self, residuals: Residuals) -> OneMap:
        return partial(self._of_map, residuals)

    def _of_map(self, residuals: Residuals, data: Mean) -> Target:
        sums = Sums(self.powers, data, residuals.gram, averaged=False)
        return target_of(sums, sums)


class ManyParameters:
    """The terms in K come from a few dozen sums of G, and are interpolated between a few factorisations."""

    def __init__(self, powers: Powers) -> None:
        self.powers = powers
        self.basis, weights, self.prepared = basis_for(powers)
        self.wanted = Wanted(off_diagonal=True, gram_weights=weights)

    def _parts(self, residuals: Residuals, mean: Mean, averaged: bool) -> tuple[Sums, WoodburyTerms]:
        assert residuals.gram is not None
        return plain_sums(self.powers, residuals, mean), WoodburyTerms(
            self.powers, mean, residuals.gram, self.basis, averaged
        )

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        sums, terms = self._parts(residuals, residuals.means[0], averaged=True)

        def of_means(points: np.ndarray) -> np.ndarray:
            diagonal = side_by_side(partial(plain_sums, self.powers, residuals), residuals.means, points)
            return diagonal + terms.of_means(residuals.means, points)

        return _surface(sums, of_means, terms, correction, Diagonal(self.powers).surface(residuals).target)

    def for_one_map(self, residuals: Residuals) -> OneMap:
        return partial(self._of_map, residuals)

    def _of_map(self, residuals: Residuals, data: Mean) -> Target:
        sums, terms = self._parts(residuals, data, averaged=False)
        target = target_of(partial(added, sums, terms), sums)
        return replace(target, lower=self.prepared[0], upper=self.prepared[1])


def _surface(
    sums: Sums,
    of_means: Callable[[np.ndarray], np.ndarray],
    terms: Evaluate | None,
    correction: Evaluate | None,
    first_guess: Target | None = None,
) -> Surface:
    """The sums, plus any costly parts, which are interpolated."""
    costly = partial(added, terms, correction) if terms and correction else terms or correction
    cheap = target_of(sums, sums)
    if costly is None:
        return Surface(sums, cheap, of_means)
    whole = partial(added, sums, costly)
    tolerance = _TOLERANCE if correction is None else _TOLERANCE_ON_A_CUT_SKY
    stand_in = interpolated(cheap, target_of(costly, sums), first_guess or cheap, tolerance)
    return Surface(whole, stand_in, of_means, target_of(whole, sums))


def is_interpolated(options: Options, layout: Layout) -> bool:
    """Whether the method's terms in K are too costly to take at every point."""
    return options.likelihood != "diagonal" and layout.groups > 1 and layout.size > FEW


def choose_method(
    options: Options, powers: Powers, layout: Layout, most_summed: float = np.inf, precision: Precision = FOR_RESULTS
) -> Method:
    """By the option, and then by the count of spectral parameters. A caller may lower the count that is summed."""
    if options.likelihood == "diagonal":
        return Diagonal(powers)
    if not is_interpolated(options, layout):
        return FewParameters(powers)
    if layout.size <= min(MOST_SUMMED, most_summed):
        return ManyParameters(powers)
    return AnySize(powers, options.seed, precision)
