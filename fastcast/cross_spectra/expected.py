"""The band powers that an experiment expects: the CMB and foregrounds through the true instrument, and its noise."""

import numpy as np

from ..cut_sky.modes import Modes
from ..descriptions.cosmology import scalar_spectrum
from ..observation.records import Observation
from ..observation.signal import Signal
from ..observation.window import Window
from ..residuals.cleanings.harmonics import FromHarmonics
from ..residuals.reduced_sky import ReducedSky
from ..support import limits
from ..support.errors import InputError
from .band_powers import Bins, Data, seen_by_maps

_COPIES = 6  # of the band powers, which a fit and its result hold at once


def cmb_ee(observation: Observation, bins: Bins, with_e: bool) -> np.ndarray:
    """The band powers of the CMB's E modes. They are left at 0 if no map sees them, as a table may lack them."""
    if not with_e and observation.response is None:
        return np.zeros(bins.starts.size)
    lmin, lmax = bins.ell[[0, -1]].tolist()
    return bins.band_powers(scalar_spectrum(observation.cosmology, "ee", lmin, lmax, "cosmology.lmax")[bins.ell])


def cmb_band_powers(observation: Observation, signal: Signal, bins: Bins, with_e: bool) -> np.ndarray:
    """Those of the true CMB through the true instrument, as [map, map, bin]."""
    response = np.ones(observation.channels.size) if observation.response is None else observation.response
    of_b, of_e = seen_by_maps(response, with_e), seen_by_maps(-1j * response, with_e)
    bb, ee = bins.band_powers(signal.true_rows[0]), cmb_ee(observation, bins, with_e)
    return np.multiply.outer(np.outer(of_b, of_b), bb) + np.multiply.outer(np.outer(of_e, of_e), ee)


def _foregrounds(sky: ReducedSky, window: Window, bins: Bins, with_e: bool) -> np.ndarray:
    """As [map, map, bin], from the spectra of the sky's basis."""
    spectra = sky.joint_spectra(window, bins.ell) if with_e else sky.spectra(window, bins.ell)
    seds = np.kron(np.eye(2), sky.seds) if with_e else sky.seds
    of_basis = np.moveaxis(bins.band_powers(np.moveaxis(spectra, 0, 2)), 2, 0)
    return np.moveaxis(seds @ of_basis @ seds.T, 0, 2)


def expected_data(harmonic: FromHarmonics, signal: Signal, modes: Modes, bins: Bins, with_e: bool) -> Data:
    """Ĉ and the count of modes in each bin.

    Args:
        harmonic: Holds the sky's spectra, and each channel's N_ℓ under its weights over the sky.
        signal: The CMB's B modes, after any delensing.
        modes: The window of the spectra, and how many modes each multipole has under it.
        bins: Of ℓ.
        with_e: Whether each channel gives an E map too.
    """
    observation = harmonic.observation
    maps = (1 + with_e) * observation.channels.size
    if maps > limits.MAPS:
        raise InputError(f"The cross-spectra of up to {limits.MAPS} maps can be fitted, not {maps}. Combine channels.")
    limits.require_memory(8 * _COPIES * maps**2 * bins.starts.size, "The band powers", "Raise cross_spectra.bin_width.")

    sky = cmb_band_powers(observation, signal, bins, with_e) + _foregrounds(harmonic.sky, modes.window, bins, with_e)
    log_noise = bins.log_band_powers(harmonic.log_noise(harmonic.window, bins.ell))
    return Data(sky, np.tile(log_noise, (1 + with_e, 1)), modes.likelihood_scale * bins.sum(modes.counts))
