"""How the cleaned map of a simulation is analysed, under each rule for a partial sky.

From the forecast it takes only what a real analysis would assume: the noise, V and a fiducial spectrum. Those set
its weights. Its noise bias, which a few per cent in noise + stat can make a whole σ, comes from the simulations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ...cut_sky.modes import NO_INFORMATION, Modes
from ...descriptions.cosmology import scalar_spectrum
from ...descriptions.options import Options
from ...likelihood.binned import BinnedLikelihood, BinVariances, bin_variances
from ...likelihood.function import Evaluate, LikelihoodSlice, MapLikelihood, sum_of
from ...likelihood.methods import choose_method
from ...likelihood.mode_correlations import ModeCorrelations, mode_correlations
from ...likelihood.peak import find_peak
from ...observation.region import Region
from ...observation.signal import Signal
from ...observation.window import Window
from ...residuals.spectra import Mean
from ...sphere.coupling import b_mode_transfer
from ...summary.steps import Steps
from ...support.errors import NumericalError

_MOST_V_BYTES = 2**28  # beyond this, V is not formed
_SOFTENING = 0.1  # of the true variance. Added to C, it keeps δ/C finite where a negative amplitude takes C to 0.
_MOST_SUMMED = 500  # parameters beyond which one map is solved faster than K is factorised


@dataclass(frozen=True, eq=False)
class NoiseBias:
    """A term of S that takes a spectrum δ from the power of every map: -Σ counts × δ/C, over the bins."""

    signal: Signal  # in bins
    noise: np.ndarray  # what C holds beside the CMB
    power: np.ndarray  # counts × δ

    @classmethod
    def cancelling(cls, slope: np.ndarray, variances: BinVariances, stat: np.ndarray) -> "NoiseBias":
        """The δ that cancels this mean ∂S at the truth. It is a sum of the fitted parameters' own spectra, ∂C."""
        signal = variances.signal
        noise = np.minimum(variances.noise, NO_INFORMATION) + stat
        noise += _SOFTENING * (signal.actual + noise)
        derivatives = signal.true_rows[1:][signal.fitted]
        shapes = variances.counts * derivatives
        slope_of_each_shape = (derivatives / (signal.true_rows[0] + noise) ** 2) @ shapes.T
        return cls(signal, noise, np.linalg.solve(slope_of_each_shape, -slope) @ shapes)

    def __call__(self, points: np.ndarray, gradient: bool) -> np.ndarray:
        """As an `Evaluate` over the fitted parameters."""
        out = np.empty((len(points), 1 + points.shape[1]))
        for row, values in zip(out, self.signal.with_fitted(points), strict=True):
            spectrum_and_derivatives = self.signal.rows(values)
            variance = spectrum_and_derivatives[0] + self.noise
            row[0] = -self.power @ (1 / variance)
            row[1:] = spectrum_and_derivatives[1:][self.signal.fitted] @ (self.power / variance**2)
        return out if gradient else out[:, :1]


def _with_term(likelihood: LikelihoodSlice, term: Evaluate) -> LikelihoodSlice:
    total = sum_of(likelihood.evaluate, term)

    def evaluate(points: np.ndarray, gradient: bool = False) -> np.ndarray:
        return total(points, gradient)

    return replace(likelihood, evaluate=evaluate)


@dataclass(frozen=True, eq=False)
class Analysis:
    """From a cleaned map to the fitted cosmology."""

    description: str
    sky: np.ndarray  # the spectra of the CMB that it is made for, before any systematics, as [B or E, ℓ from 0]
    modes: Modes
    variances: BinVariances
    stat: np.ndarray  # the statistical residual's variance in each bin
    likelihood: MapLikelihood
    correlations: ModeCorrelations | None  # among the dense modes, if the fitted parameters make any
    v: np.ndarray | None  # V as [parameter, mode], where the likelihood takes sums of G
    correction: np.ndarray  # restores what the mask takes from each real mode, from the lowest multipole

    def weighted(self, dense: np.ndarray, real_modes: np.ndarray) -> np.ndarray:
        """A map as the other methods take it, from its value in any dense modes and its real B modes."""
        return self.modes.weighted(dense, self.correction[: real_modes.size] * real_modes)

    def likelihood_of(self, data: np.ndarray) -> LikelihoodSlice:
        """dᵗ C⁻¹ d + ln det C for one map d (Eq. 34)."""
        data, variances = data.astype(float), self.variances
        starts = np.cumsum(self.modes.sizes) - self.modes.sizes
        excess = np.add.reduceat(data**2, starts) / variances.counts - variances.signal.actual - variances.noise
        vy = None if self.v is None else np.add.reduceat(self.v * data, starts, axis=1)
        likelihood = self.likelihood(Mean(excess, vy, data))
        if self.correlations is None:
            return likelihood
        term = self.correlations.for_one_map(data[: self.modes.dense.size])
        return _with_term(likelihood, BinnedLikelihood(variances, Mean(excess)).slice_of(term).evaluate)

    def slope_at_truth(self, data: np.ndarray) -> np.ndarray:
        """∂S in each fitted parameter. Its mean over maps that hold no bias is the noise bias."""
        likelihood = self.likelihood_of(data)
        return likelihood.evaluate(likelihood.start[None], True)[0, 1:]

    def fitted(self, noise_bias: NoiseBias, reference: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The peak of one map's likelihood without its noise bias, and then ∂S at a `reference` point, as two rows."""
        likelihood = _with_term(self.likelihood_of(data), noise_bias)
        point = find_peak(likelihood, near=None if self.correlations is None else reference).point
        lower, upper = self.variances.signal.bounds[:, self.variances.signal.fitted]
        if ((point <= likelihood.lower) & (point > lower) | (point >= likelihood.upper) & (point < upper)).any():
            raise NumericalError("Its best fit lies far beyond the range that the forecast's likelihood covers.")
        return np.array(
            [point, likelihood.evaluate(np.clip(reference, likelihood.lower, likelihood.upper)[None], True)[0, 1:]]
        )


def _cmb(steps: Steps, lmax: int) -> np.ndarray:
    """[B or E, ℓ from 0]. Beyond the likelihood's range the B spectrum stays level."""
    signal = steps.signal
    bb = np.pad(signal.true_rows[0], (signal.ell[0], lmax - signal.ell[-1]), mode="edge")
    ee = scalar_spectrum(steps.observation.cosmology, "ee", 2, lmax, "cosmology.lmax")[: lmax + 1]
    return np.where(np.arange(lmax + 1) < 2, 0, [bb, ee])


def _through_window(window: Window, region: Region, bb: np.ndarray) -> np.ndarray:
    """The B spectrum that a window leaves of `bb`, from ℓ = 0.

    It is a quadratic form in the factors a on the window's parts. If M_ij is that for the parts i and j together, each
    with unit ⟨w²⟩, it is Σ a_i² M_ii + Σ_i<j a_i a_j (2 M_ij - M_ii - M_jj).
    """
    factors = window.factors(window.parts, np.arange(bb.size))
    maps = {tier: part.whole_map(region.survey) / np.sqrt(part.w2) for tier, part in window.parts.items()}
    alone = {tier: b_mode_transfer(each, region.nside, bb) for tier, each in maps.items()}
    total = np.sum([factors[tier] ** 2 * each for tier, each in alone.items()], axis=0)
    for i, j in combinations(maps, 2):
        together = b_mode_transfer(maps[i] + maps[j], region.nside, bb)
        total += factors[i] * factors[j] * (2 * together - alone[i] - alone[j])
    return total


def _mask_correction(steps: Steps, bb: np.ndarray) -> np.ndarray:
    """The likelihood supposes that a window moves no power, so each multipole is scaled to restore what it moves."""
    modes, signal, region = steps.modes, steps.signal, steps.observation.region
    if modes.window.w2 == 1 and modes.window.emphasis is None:
        return np.ones(signal.ell.size)
    true = bb[: signal.ell[-1] + 1].copy()
    true[signal.ell] = signal.actual
    masked = _through_window(modes.window, region, true)[signal.ell]
    residual = steps.residuals.spectra.stat + steps.residuals.spectra.bias
    noise = np.minimum([modes.noise_spectrum, steps.cleaned.noise.spectrum(modes.window, signal.ell)], NO_INFORMATION)
    return np.sqrt((signal.actual + noise[0] + residual) / (masked + noise[1] + residual))


def _sky_and_words(steps: Steps, modes: Modes) -> tuple[np.ndarray, str]:
    """The spectra of the CMB that suits these modes, and a description of the analysis."""
    ell, dense = steps.signal.ell, modes.dense
    sky = _cmb(steps, max(dense.lmax, int(ell[-1])))
    if dense.size:
        words = f"The CMB has E and B modes to ℓ = {dense.lmax}, and is fitted by the observed pixels' exact likelihood"
        if (last := dense.signal_ell[-1]) < ell[-1]:
            words += f" up to ℓ = {last}. Above that its B modes alone are analysed, with the forecast's weights"
        return sky, words + "."
    words = "The CMB's B modes alone are analysed"
    words += ", corrected for the power that the mask moves." if modes.window.w2 < 1 else "."
    sky[:, : ell[0]] = 0
    if steps.observation.response is None:
        sky[1] = 0
    else:
        words += " Its E modes enter the spectral fit, and leak to B by the systematics but not by the mask."
    return sky, words


def analysis_for(steps: Steps, v_modes: Callable[[Modes], np.ndarray], options: Options) -> Analysis:
    """For the forecast that made `steps`. `v_modes` gives the columns of Y L as [parameter, real mode]."""
    # Dense modes are independent for one amplitude. Otherwise each trial costs a factorisation, so they stay few.
    may_extend = len(steps.signal.fit) == 1 and steps.signal.model is None
    modes = steps.rule.for_simulations(steps.modes, steps.cleaned.noise, steps.signal, may_extend)
    sky, description = _sky_and_words(steps, modes)
    variances = bin_variances(steps.signal, modes)
    most_summed = min(_MOST_SUMMED, _MOST_V_BYTES / (8 * modes.sizes.sum()))
    method = choose_method(options, variances, steps.fit.layout, most_summed)
    residuals = steps.residuals
    is_split = residuals.as_noise is not None
    if is_split or modes is not steps.modes or method.wanted.as_operator != steps.method.wanted.as_operator:
        residuals = steps.cleaned.residuals(modes, method.wanted)
    v = None
    if residuals.gram is not None:
        assert residuals.dense is not None
        dense = residuals.dense.v()
        above = v_modes(modes) if modes.root_fraction.size else dense[:, :0]
        v = np.sqrt(modes.covariance_scale) * modes.weighted(dense, above)
    likelihood = method.for_one_map(replace(residuals, dense=None, power_variance=None))
    correlations = None if may_extend else mode_correlations(steps.signal, modes, residuals)
    correction = np.repeat(_mask_correction(steps, sky[0]), 2 * steps.signal.ell + 1)
    modes = replace(modes, window=modes.window.detached, dense=modes.dense.detached(), stat_window=None)
    return Analysis(description, sky, modes, variances, residuals.stat, likelihood, correlations, v, correction)
