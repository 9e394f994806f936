"""Weights over the sky that follow the noise, and how many modes count under them.

N_p is the cleaned map's noise in pixel p, and T is the spectrum of its B modes plus noise.
"""

from functools import partial

import numpy as np

from ..observation.channels import Channels
from ..observation.noise import PixelNoise
from ..observation.region import Region
from ..observation.signal import Signal, peak_of
from ..observation.window import Window
from .modes import NO_INFORMATION


def _as_row(values: np.ndarray, region: Region) -> np.ndarray:
    """A map that is at hand, in the form that `Region.window` asks for."""
    return values.astype(float)[None]


def times_mask(values: np.ndarray, mask: Window, region: Region) -> Window:
    """A mask times `values` at the observed pixels, scaled to a peak of 1.

    Single precision lets the cache know weights that differ only by rounding for the same.
    """
    whole = mask.whole_map(region.survey)
    whole[region.survey.pixels] *= values
    return region.window(partial(_as_row, (whole / whole.max()).astype(np.float32)))


def inverse_variance(noise: PixelNoise, mask: Window, signal: Signal, region: Region) -> Window:
    """The mask times u_p = 1/(N_p + C^BB), at the multipole where the tensors' spectrum peaks."""
    if noise.is_even:
        return mask
    peak = peak_of(signal.ell)
    cmb = max(signal.true_rows[0][peak - signal.ell[0]], 0.0)
    return noise.emphasised(times_mask(1 / (noise.at(peak) + cmb), mask, region), mask, signal)


def counted_share(noise: PixelNoise, spectrum: np.ndarray, signal: Signal, channels: Channels) -> np.ndarray:
    """The share of the observed sky's modes that counts at each ℓ, given the weighted map's noise `spectrum`.

    A pixel gives Fisher information in proportion to 1/T², in the modes that the filters keep. The likelihood has the
    share over C_ℓ², with C_ℓ = ⟨u² T⟩/⟨u²⟩. So the share is C_ℓ² ⟨kept/T²⟩.
    """
    share = channels.kept(signal.ell)
    if not noise.is_even:
        used = spectrum < NO_INFORMATION
        total = signal.actual[used] + spectrum[used]
        share[used] = total**2 * noise.information(signal.actual[used], signal.ell[used], channels)
    return share
