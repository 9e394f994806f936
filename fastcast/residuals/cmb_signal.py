"""The B-mode spectrum that the likelihood fits, once the sky is cleaned."""

from dataclasses import replace

import numpy as np

from ..descriptions.cosmology import scalar_spectrum, template_names
from ..observation.records import Observation
from ..observation.signal import Signal, with_bounds, with_lensing_left, with_templates
from ..observation.window import Window
from .cleanings.protocols import CleanedSky


def cleaned_signal(observation: Observation, cleaned: CleanedSky, weights: Window, left: np.ndarray | None) -> Signal:
    """The observation's signal, with delensing, any foreground templates, and the CMB that systematics leak.

    Args:
        observation: The set-up as arrays.
        cleaned: The cleaned sky, whose recovered foregrounds are the templates.
        weights: The window over which the leakage is averaged.
        left: The fraction of the lensing power that delensing leaves, from ℓ = 0; or None for all of it.
    """
    cosmology = observation.cosmology
    signal = observation.signal if left is None else with_lensing_left(observation.signal, left)
    ell = signal.ell
    fitted_templates = template_names(cosmology)
    if fitted_templates:
        amplitudes = (f"a_{name}" for name in observation.mixing.names[1:])
        spectra = dict(zip(amplitudes, cleaned.component_spectra(ell), strict=True))
        signal = with_templates(signal, {name: spectra[name] for name in fitted_templates})
    if observation.response is not None:
        b_to_b, e_to_b = cleaned.cmb_response(observation.response, weights, ell)
        ee = scalar_spectrum(cosmology, "ee", cosmology.lmin, cosmology.lmax, "cosmology.lmax")[ell]
        signal = replace(signal, leakage=(b_to_b - 1) * signal.true_rows[0] + e_to_b * ee)
    return with_bounds(signal, cosmology.bounds) if cosmology.bounds else signal
