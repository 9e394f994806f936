"""The paper's rule for a partial sky: scale the likelihood of the full sky."""

import numpy as np

from ..observation.foreground_spectra import ForegroundSpectra
from ..observation.mapped_sky import MappedSky
from ..observation.noise import PixelNoise
from ..observation.region import Region
from ..observation.signal import Signal
from ..observation.window import Window
from ..sphere.resampling import centres
from ..support.cache import cached
from .edge_loss import edge_loss
from .modes import Modes

_WARNED = 1.2  # the ratio of errors beyond which the rule is said to mislead
_NSIDE = 32  # at which the edge is judged
_REMEDY = 'Set options.partial_sky = "coupled" for the likelihood of the observed pixels.'


@cached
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
    """Every mode of every multipole counts, and S is scaled by f = ⟨w²⟩²/⟨w⁴⟩.

    V is then that of a full sky: L Lᵗ is Σ times the fraction of the modes that the spectral fit counted.
    """

    def __init__(self, sky: MappedSky | ForegroundSpectra, region: Region) -> None:
        self.sky, self.region = sky, region

    def weights(self, noise: PixelNoise, mask: Window) -> Window:
        return mask

    def modes(self, noise: PixelNoise, signal: Signal, fitted_fraction: float) -> Modes:
        spectrum = noise.spectrum(self.sky.mask, signal.ell)
        return Modes(
            signal.ell, self.sky.mask, spectrum, fitted_fraction, likelihood_scale=self.sky.mask.modes_fraction
        )

    def for_simulations(self, modes: Modes, noise: PixelNoise, signal: Signal) -> Modes:
        return modes

    def _error_ratio(self, noise: PixelNoise, signal: Signal, modes: Modes, best: np.ndarray) -> float:
        """An estimate of the leading parameter's error from the observed pixels, over that by this rule."""
        rows, f_sky = signal.rows(best), self.sky.coverage.f_sky
        weights = modes.counts * rows[1 + signal.leading] ** 2
        with np.errstate(over="ignore"):
            counted = available = weights / (rows[0] + modes.noise) ** 2
        if not noise.is_even:
            available = weights * noise.mean_inverse_square(rows[0], signal.ell)
        if f_sky < 1:
            available = available * _surviving(self.region, signal.ell)
        return float(np.sqrt(modes.likelihood_scale * counted.sum() / max(f_sky * available.sum(), 1e-300)))

    def notes(self, noise: PixelNoise, signal: Signal, modes: Modes, best: np.ndarray) -> list[str]:
        ratio = self._error_ratio(noise, signal, modes, best)
        error = f"σ({list(signal.truth)[signal.leading]})"
        if ratio > _WARNED:
            why = "It leans on the lowest multipoles, where a cut sky cannot tell B modes from E modes."
            return [f"{error} is likely to be over 20% too small. {why} {_REMEDY}"]
        if ratio < 1 / _WARNED:
            why = "The mask's taper discards modes." if noise.is_even else "The pixels are not weighted by their noise."
            return [f"{error} is likely to be over 20% too large. {why} {_REMEDY}"]
        return []
