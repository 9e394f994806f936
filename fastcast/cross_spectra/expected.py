"""The band powers that an experiment expects: the CMB and foregrounds through the true instrument, and its noise."""

import numpy as np

from ..descriptions.cosmology import scalar_spectrum
from ..observation.beams import BeamErrors
from ..observation.channels import UNSEEN_WEIGHT
from ..observation.records import Observation
from ..observation.signal import Signal
from ..observation.window import Window
from ..residuals.reduced_sky import ReducedSky
from ..support import limits
from ..support.errors import InputError
from .band_powers import Bins, Data, seen_by_maps
from .tiers import Tier

_COPIES = 6  # of the band powers, which a fit and its result hold at once
_NO_MODES = 1e-6  # chosen: a bin with fewer has been filtered away


def _ee_spectrum(observation: Observation, ell: np.ndarray, with_e: bool) -> np.ndarray:
    """The CMB's C_ℓ^EE. It is left at 0 if no map sees it, as a table may lack it."""
    if not with_e and observation.response is None:
        return np.zeros(ell.size)
    return scalar_spectrum(observation.cosmology, "ee", int(ell[0]), int(ell[-1]), "cosmology.lmax")[ell]


def cmb_ee(observation: Observation, bins: Bins, with_e: bool) -> np.ndarray:
    """The band powers of the CMB's E modes, or 0 if no map sees them."""
    return bins.band_powers(_ee_spectrum(observation, bins.ell, with_e))


def _in_maps(seds: np.ndarray, spectra: np.ndarray, bins: Bins, errors: BeamErrors) -> np.ndarray:
    """The band powers of fields with `spectra[ℓ, field, field]` and `seds[map, field]`, as [map, map, bin]."""
    if not errors:
        of_fields = np.moveaxis(bins.band_powers(np.moveaxis(spectra, 0, 2)), 2, 0)
        return np.moveaxis(seds @ of_fields @ seds.T, 0, 2)
    gains = errors.gains(bins.ell)
    seen = np.tile(gains, (len(seds) // len(gains), 1)).T[:, :, None] * seds  # [ℓ, map, field]
    return bins.band_powers(np.moveaxis(seen @ spectra @ seen.swapaxes(1, 2), 0, 2))


def cmb_band_powers(observation: Observation, signal: Signal, bins: Bins, with_e: bool) -> np.ndarray:
    """Those of the true CMB through the true instrument, as [map, map, bin]."""
    response = np.ones(observation.channels.size) if observation.response is None else observation.response
    seds = np.column_stack([seen_by_maps(response, with_e), seen_by_maps(-1j * response, with_e)])
    bb_and_ee = np.column_stack([signal.true_rows[0], _ee_spectrum(observation, bins.ell, with_e)])
    return _in_maps(seds, bb_and_ee[:, :, None] * np.eye(2), bins, observation.beam_errors)


def _foregrounds(sky: ReducedSky, window: Window, bins: Bins, with_e: bool, errors: BeamErrors) -> np.ndarray:
    """As [map, map, bin], from the spectra of the sky's basis."""
    spectra = sky.joint_spectra(window, bins.ell) if with_e else sky.spectra(window, bins.ell)
    seds = np.kron(np.eye(2), sky.seds) if with_e else sky.seds
    return _in_maps(seds, spectra, bins, errors)


def expected_data(tier: Tier, signal: Signal, bins: Bins, with_e: bool) -> Data:
    """Ĉ and the count of modes in each bin.

    Args:
        tier: The part of the sky.
        signal: The CMB's B modes, after any delensing.
        bins: Of ℓ.
        with_e: Whether each channel gives an E map too.
    """
    harmonic, observation = tier.harmonic, tier.harmonic.observation
    maps = (1 + with_e) * observation.channels.size
    if maps > limits.MAPS:
        raise InputError(f"The cross-spectra of up to {limits.MAPS} maps can be fitted, not {maps}. Combine channels.")
    limits.require_memory(8 * _COPIES * maps**2 * bins.starts.size, "The band powers", "Raise cross_spectra.bin_width.")

    foregrounds = _foregrounds(harmonic.sky, tier.window, bins, with_e, observation.beam_errors)
    sky = cmb_band_powers(observation, signal, bins, with_e) + foregrounds
    log_noise = bins.log_band_powers(harmonic.log_noise(harmonic.window, bins.ell))
    modes = bins.sum(tier.modes)
    log_noise -= np.log(UNSEEN_WEIGHT) * (modes < _NO_MODES)  # or the model would have to stay positive in them
    return Data(sky, np.tile(log_noise, (1 + with_e, 1)), modes)
