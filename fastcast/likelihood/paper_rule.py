"""The paper's rule for a partial sky: scale the likelihood of the full sky."""

import numpy as np

from ..observation.foreground_spectra import ForegroundSpectra
from ..observation.noise import PixelNoise
from ..observation.region import Region
from ..observation.signal import Signal
from ..observation.window import Window
from ..residuals.modes import Modes
from ..sphere.resampling import centres
from .edge_loss import edge_loss
from .powers import Powers

_WARNED = 1.2  # the ratio of errors beyond which the rule is said to mislead
_NSIDE = 32  # at which the edge is judged
_REMEDY = 'Set options.partial_sky = "coupled" for the likelihood of the observed pixels.'


def _surviving(region: Region, ell: np.ndarray) -> np.ndarray:
    """Roughly the share of each multipole's information that is left once B modes are told from E modes.

    The edge's loss is compounded at the lowest multipoles, by a power that is a fit to the coupled likelihood.
    """
    nside = min(region.nside, _NSIDE)
    samples = centres(region.nside, nside)
    observed = region.survey.observed
    seen = observed[np.minimum(np.searchsorted(observed, samples), observed.size - 1)] == samples
    if not seen.any():  # a field of a few square degrees, which is all edge
        return np.full(ell.size, 0.5)
    return edge_loss(seen.astype(float), nside).kept(ell) ** (1 + (3.5 / ell) ** 2.7)


class PaperRule:
    """Every mode of every multipole counts, with L Lᵗ = f_sky Σ, and S is scaled by f = ⟨w²⟩²/⟨w⁴⟩.

    A harmonic fit counts the fraction f of the modes, so there L Lᵗ = f Σ.
    """

    def __init__(self, sky: Region | ForegroundSpectra, region: Region, is_harmonic: bool) -> None:
        self.sky = sky
        self.region = region
        self.is_harmonic = is_harmonic

    def weights(self, noise: PixelNoise, mask: Window) -> Window:
        return mask

    def modes(self, noise: PixelNoise, signal: Signal) -> Modes:
        mask = self.sky.mask
        spectrum = noise.spectrum(mask, signal.ell)
        fitted = mask.modes_fraction if self.is_harmonic else self.sky.coverage.f_sky
        return Modes(signal.ell, mask, spectrum, covariance_scale=fitted, likelihood_scale=mask.modes_fraction)

    def error_ratio(self, noise: PixelNoise, powers: Powers, best: np.ndarray) -> float:
        """An estimate of the leading parameter's error from the observed pixels, over that by this rule."""
        signal, f_sky = powers.signal, self.sky.coverage.f_sky
        ell, rows = signal.ell, signal.rows(best)
        weights = powers.counts * rows[1 + signal.leading] ** 2
        with np.errstate(over="ignore"):
            counted = available = weights / (rows[0] + powers.noise) ** 2
        if not noise.is_even:
            available = weights * noise.mean_inverse_square(rows[0], ell)
        if f_sky < 1:
            available = available * self.region.keep(
                ("surviving", ell[0], ell[-1]), lambda: _surviving(self.region, ell)
            )
        return float(np.sqrt(powers.scale * counted.sum() / max(f_sky * available.sum(), 1e-300)))

    def notes(self, noise: PixelNoise, powers: Powers, best: np.ndarray) -> list[str]:
        ratio = self.error_ratio(noise, powers, best)
        error = f"σ({list(powers.signal.truth)[powers.signal.leading]})"
        if ratio > _WARNED:
            why = "It leans on the lowest multipoles, where a cut sky cannot tell B modes from E modes."
            return [f"{error} is likely to be over 20% too small. {why} {_REMEDY}"]
        if ratio < 1 / _WARNED:
            why = "The mask's taper discards modes." if noise.is_even else "The pixels are not weighted by their noise."
            return [f"{error} is likely to be over 20% too large. {why} {_REMEDY}"]
        return []
