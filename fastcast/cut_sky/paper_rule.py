"""The paper's rule for a partial sky: scale the likelihood of the full sky. And warnings where that misleads."""

from functools import cached_property

import numpy as np

from ..observation.channels import Channels
from ..observation.foreground_spectra import ForegroundSpectra
from ..observation.mapped_sky import MappedSky
from ..observation.noise import PixelNoise, typical_level
from ..observation.region import Region
from ..observation.signal import Signal
from ..observation.window import Window
from ..sphere.resampling import centres
from ..support.cache import cached
from ..support.display import times
from .edge_loss import edge_loss
from .inverse_variance import counted_share, inverse_variance
from .modes import Modes

# Chosen values.
_WARNED = 1.2  # the ratio of errors beyond which the rule is said to mislead
_NSIDE = 32  # at which the edge is judged
_SWAMPED = 10.0  # a mean noise power, over that of the pixels that matter, at which a few pixels rule it
_KEPT_IN_A_TINY_FIELD = 0.5  # of the information, where a field is too small for its edge to be judged
_TAPERED = 0.999  # ⟨w²⟩/f_sky, below which a mask is not of 0 and 1

# Measured, as a fit to the coupled likelihood: the share that an edge leaves is raised to the power 1 + (3.5/ℓ)^2.7.
_COMPOUNDING_ELL, _COMPOUNDING_SLOPE = 3.5, 2.7


@cached
def _noise_inflation(region: Region) -> float:
    """The mean of 1/hits under the mask, over that of the pixels which hold the information, in the worst channel."""
    survey = region.survey
    typical = np.array([typical_level(1 / hits[hits > 0]) for hits in survey.hits[:, survey.observed]])
    return float(np.max(region.channel_variance(region.mask) / typical[survey.hit_row]))


@cached
def _surviving(region: Region, ell: np.ndarray) -> np.ndarray:
    """Roughly the share of each multipole's information that is left once B modes are told from E modes."""
    nside = min(region.nside, _NSIDE)
    samples = centres(region.nside, nside)  # a fine pixel for each coarse one
    observed = region.survey.observed  # ascending
    is_observed = observed[np.minimum(np.searchsorted(observed, samples), observed.size - 1)] == samples
    if not is_observed.any():
        return np.full(ell.size, _KEPT_IN_A_TINY_FIELD)
    kept = edge_loss(is_observed.astype(float), nside).kept(ell)
    return kept ** (1 + (_COMPOUNDING_ELL / ell) ** _COMPOUNDING_SLOPE)


class PaperRule:
    """Every mode that the filters keep counts, and S = -2 ln L is scaled by f = ⟨w²⟩²/⟨w⁴⟩ for the mask w.

    That f is the paper's f_sky if w is 0 or 1. The statistical residual must then be that of a full sky too, so Σ is
    multiplied by the fraction of the modes that the spectral fit counted.
    """

    def __init__(self, sky: MappedSky | ForegroundSpectra, region: Region, channels: Channels) -> None:
        self.sky, self.region, self.channels = sky, region, channels

    def weights(self, noise: PixelNoise, mask: Window) -> Window:
        return mask

    def modes(self, noise: PixelNoise, signal: Signal, fitted_fraction: float) -> Modes:
        mask = self.sky.mask
        spectrum = noise.spectrum(mask, signal.ell)
        return Modes(
            signal.ell,
            mask,
            spectrum,
            covariance_scale=fitted_fraction,
            likelihood_scale=mask.modes_fraction,
            fraction=self.channels.kept(signal.ell),
        )

    def for_simulations(self, modes: Modes, noise: PixelNoise, signal: Signal, may_extend: bool) -> Modes:
        return modes

    @cached_property
    def _noise_inflation(self) -> float:
        return _noise_inflation(self.region) if self.region.given.hits else 1.0

    @property
    def _remedy(self) -> str:
        remedy = 'Set options.partial_sky = "coupled" for the likelihood of the observed pixels'
        if self.sky.mask.w2 < _TAPERED * self.sky.coverage.f_sky:
            return f"{remedy}, with a mask of 0 and 1: give it a threshold, and no sky.apodise."
        return f"{remedy}."

    def weighting_fault(self) -> str:
        if self._noise_inflation < _SWAMPED:
            return ""
        return (
            "The pixels are not weighted by their noise, so the shallowest raise the mean noise power "
            f"{times(self._noise_inflation)}. {self._remedy}"
        )

    def _error_ratio(self, noise: PixelNoise, signal: Signal, modes: Modes, best: np.ndarray) -> float:
        """An estimate of the leading parameter's error from the observed pixels, over that by this rule.

        Each is from Fisher's sum, Σ modes × (∂C/C)², at the best fit. If the noise is swamped that fit means nothing,
        and the observed pixels' sum is taken at the truth.
        """
        f_sky = self.sky.coverage.f_sky
        rows = signal.rows(best)
        fitted, slope = rows[0], rows[1 + signal.leading]
        with np.errstate(over="ignore"):  # these are the information at each ℓ, for a full sky
            by_rule = by_pixels = modes.counts * (slope / (fitted + modes.noise)) ** 2
        if not noise.is_even:
            spectrum = signal.true_rows[0] if self.weighting_fault() else fitted
            by_pixels = (2 * signal.ell + 1) * slope**2 * noise.information(spectrum, signal.ell, self.channels)
        if f_sky < 1:
            by_pixels = by_pixels * _surviving(self.region, signal.ell)
        return float(np.sqrt(modes.likelihood_scale * by_rule.sum() / max(f_sky * by_pixels.sum(), 1e-300)))

    def notes(self, noise: PixelNoise, signal: Signal, modes: Modes, best: np.ndarray) -> list[str]:
        ratio = self._error_ratio(noise, signal, modes, best)
        error = f"σ({list(signal.truth)[signal.leading]})"
        if ratio > _WARNED:
            why = "A cut sky cannot tell B modes from E modes at the lowest multipoles, or along its edge."
            return [f"{error} is likely to be about {times(ratio)} too small. {why} {self._remedy}"]
        if 0 < ratio < 1 / _WARNED:
            why = "The mask's taper discards modes." if noise.is_even else "The pixels are not weighted by their noise."
            return [f"{error} is likely to be about {times(1 / ratio)} too large. {why} {self._remedy}"]
        return []


class WeightedPaperRule(PaperRule):
    """The paper's rule for joined experiments that cover the sky differently.

    The mean noise over a deep field and a shallow one would be the shallow one's. So each pixel adds its own
    likelihood, by way of weights that follow the noise. As in the paper, the edge costs no mode.
    """

    def __init__(self, sky: MappedSky, channels: Channels, signal: Signal) -> None:
        super().__init__(sky, sky.region, channels)
        self._first_signal = signal  # before any delensing, which needs weights itself
        self._weights: dict[Window, Window] = {}

    def weights(self, noise: PixelNoise, mask: Window) -> Window:
        """Those for the first noise that is given, so that the fit and the residuals share their transforms."""
        if mask not in self._weights:
            self._weights[mask] = inverse_variance(noise, mask, self._first_signal, self.region)
        return self._weights[mask]

    def modes(self, noise: PixelNoise, signal: Signal, fitted_fraction: float) -> Modes:
        mask = self.sky.mask
        is_delensed = not np.array_equal(signal.true_rows[0], self._first_signal.true_rows[0])
        window = inverse_variance(noise, mask, signal, self.region) if is_delensed else self.weights(noise, mask)
        spectrum = noise.spectrum(window, signal.ell)
        fraction = counted_share(noise, spectrum, signal, self.channels)
        return Modes(
            signal.ell,
            window,
            spectrum,
            covariance_scale=fitted_fraction,
            likelihood_scale=mask.modes_fraction,
            fraction=fraction,
        )

    def weighting_fault(self) -> str:
        return ""
