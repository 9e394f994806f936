"""The ways to evaluate the likelihood, and the one place where one is chosen."""

from dataclasses import replace
from functools import partial
from typing import Protocol

from ..descriptions.options import Options
from ..observation.layout import Layout
from ..residuals import patch_spectra
from ..residuals.spectra import Residuals, Wanted
from .any_size import AnySize
from .interpolation import interpolated
from .many_parameters import WoodburyTerms, basis_for
from .powers import Powers
from .sums import Sums
from .surface import Surface, added, diagonal_sums
from .target import Evaluate, Target, target_of

FEW = 16  # spectral parameters up to which every column's G is kept for the kernel
_TOLERANCE, _TOLERANCE_ON_A_CUT_SKY = 1e-4, 1e-2  # on an interpolated S


class Method(Protocol):
    """A way to evaluate the likelihood."""

    powers: Powers
    wanted: Wanted

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        """The likelihood averaged over CMB and noise, plus any small and costly `correction`."""
        ...

    def of_one_map(self, residuals: Residuals) -> Target:
        """The likelihood of one map d (eqn:parLike). `bias` holds d² less its variance, and `vy` holds Vᵗ d."""
        ...


class Diagonal:
    """eqn:parLikeAv without its off-diagonal terms, as in FGBuster. The statistical residual is one more noise:

    S/f = Σ counts × [(Ĉ + stat + bias)/(C + stat) + ln(C + stat)]
    """

    def __init__(self, powers: Powers) -> None:
        self.powers = powers
        self.wanted = Wanted(off_diagonal=False)

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        sums = diagonal_sums(self.powers, residuals, residuals.bias)
        return _surface(sums, None, correction)

    def of_one_map(self, residuals: Residuals) -> Target:
        sums = diagonal_sums(self.powers, residuals, residuals.bias - residuals.stat)
        return target_of(sums, sums)


class FewParameters:
    """The kernel holds the whole Woodbury form."""

    def __init__(self, powers: Powers) -> None:
        self.powers = powers
        self.wanted = Wanted(off_diagonal=True)

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        sums = Sums(self.powers, residuals.bias, residuals.off_diagonal)
        return _surface(sums, None, correction)

    def of_one_map(self, residuals: Residuals) -> Target:
        sums = Sums(self.powers, residuals.bias, residuals.off_diagonal, averaged=False)
        return target_of(sums, sums)


class ManyParameters:
    """The terms in K come from a few dozen sums of G, and are interpolated between a few factorisations."""

    def __init__(self, powers: Powers) -> None:
        self.powers = powers
        self.basis, weights, self.prepared = basis_for(powers)
        self.wanted = Wanted(off_diagonal=True, gram_weights=weights)

    def _parts(self, residuals: Residuals, averaged: bool) -> tuple[Sums, WoodburyTerms]:
        assert residuals.off_diagonal is not None
        terms = WoodburyTerms(self.powers, residuals.off_diagonal, self.basis, averaged)
        return Sums(self.powers, residuals.bias), terms

    def surface(self, residuals: Residuals, correction: Evaluate | None = None) -> Surface:
        sums, terms = self._parts(residuals, averaged=True)
        return _surface(sums, terms, correction, Diagonal(self.powers).surface(residuals).target)

    def of_one_map(self, residuals: Residuals) -> Target:
        sums, terms = self._parts(residuals, averaged=False)
        target = target_of(partial(added, sums, terms), sums)
        return replace(target, lower=self.prepared[0], upper=self.prepared[1])


def _surface(
    sums: Sums, terms: Evaluate | None, correction: Evaluate | None, first_guess: Target | None = None
) -> Surface:
    """The sums, plus any costly parts, which are interpolated."""
    costly = partial(added, terms, correction) if terms and correction else terms or correction
    cheap = target_of(sums, sums)
    if costly is None:
        return Surface(sums, cheap)
    whole = partial(added, sums, costly)
    tolerance = _TOLERANCE if correction is None else _TOLERANCE_ON_A_CUT_SKY
    stand_in = interpolated(cheap, target_of(costly, sums), first_guess or cheap, tolerance)
    return Surface(whole, stand_in, target_of(whole, sums))


def choose_method(options: Options, powers: Powers, layout: Layout, for_maps: bool = False) -> Method:
    """By the option, and then by the count of spectral parameters. `for_maps` asks for one that has `of_one_map`."""
    if options.likelihood == "diagonal":
        return Diagonal(powers)
    if layout.groups == 1 or layout.size <= FEW:
        return FewParameters(powers)
    return (
        ManyParameters(powers)
        if for_maps or layout.size <= patch_spectra.MOST_SUMMED
        else AnySize(powers, options.seed)
    )
