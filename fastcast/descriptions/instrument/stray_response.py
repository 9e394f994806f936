"""Find a measured bandpass's response far from its band, which is usually a spectrometer's noise."""

from functools import lru_cache

import numpy as np

from ...support.units import rj_per_cmb
from .bandpasses import Bandpass

# Chosen. The tails of Planck's HFI bandpasses hold under 0.1% of any signal up to 545 GHz, and 0.8% at 857 GHz.
_FAR, _FLANK, _CORE = 2.0, 1.6, 1.1  # factors on the channel's frequency
_STANDS_OUT = 5.0  # the mean transmission in a band's core, over that on its flanks
_MATTERS = 0.02  # of the signal within the band


@lru_cache(maxsize=512)
def stray_response(bandpass: Bandpass, frequency: float) -> str:
    """Words for a response far from a band at this `frequency`, if there is such a band and the response matters."""
    nu, weight = bandpass.samples
    distance = abs(np.log(nu / frequency))
    is_far, is_core = distance > np.log(_FAR), distance < np.log(_CORE)
    if not is_far.any() or not is_core.any() or (bandpass.source and "range" in bandpass.source):
        return ""
    span, is_flank = np.gradient(nu), ~is_far & (distance > np.log(_FLANK))
    in_core = weight[is_core].sum() / max(span[is_core].sum(), 1e-300)
    on_flanks = abs(weight[is_flank]).sum() / max(span[is_flank].sum(), 1e-300)
    if in_core <= _STANDS_OUT * on_flanks:
        return ""
    x = nu / frequency
    # The intensities of a flat source, of the CMB, of synchrotron, and of dust up to its peak near 2 THz.
    spectra = np.array([x**0, x**2 * rj_per_cmb(nu), 1 / x, (np.minimum(nu, 2000) / frequency) ** 3])
    share = np.max(abs(spectra[:, is_far] @ weight[is_far]) / abs(spectra[:, ~is_far] @ weight[~is_far]))
    if share < _MATTERS:
        return ""
    low, high = frequency / _FLANK, frequency * _FLANK
    size = f"{share:.0%} of" if share < 1 else f"{share:.3g} times"
    return (
        f"has a band near {frequency:g} GHz, but its response far from it passes up to {size} the band's signal. If "
        f"that is the spectrometer's noise, cut it: {{ file = ..., range = [{low:.0f}, {high:.0f}] }}, in GHz."
    )
