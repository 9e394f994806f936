"""The B-mode spectrum that the likelihood fits, once the sky is cleaned."""

from dataclasses import replace

import numpy as np

from ..descriptions.cosmology import scalar_spectrum, template_names
from ..observation.records import Observation
from ..observation.signal import Signal, delensed, with_bounds, with_templates
from ..observation.window import Window
from .cleanings.protocols import CleanedSky


def cleaned_signal(observation: Observation, cleaned: CleanedSky, weights: Window, left: np.ndarray | None) -> Signal:
    """With the lensing that is `left`, any foreground templates, and what systematics leak from the CMB's modes."""
    cosmology = observation.cosmology
    signal = observation.signal if left is None else delensed(observation.signal, left)
    ell = signal.ell
    if names := template_names(cosmology):
        amplitudes = (f"a_{name}" for name in observation.mixing.names[1:])
        spectra = dict(zip(amplitudes, cleaned.component_spectra(ell), strict=True))
        signal = with_templates(signal, {name: spectra[name] for name in names})
    if observation.response is not None:
        kept, turned = cleaned.cmb_response(observation.response, weights, ell)
        ee = scalar_spectrum(cosmology, "ee", cosmology.lmin, cosmology.lmax, "cosmology.lmax")[ell]
        signal = replace(signal, leakage=(kept - 1) * signal.true_rows[0] + turned * ee)
    return with_bounds(signal, cosmology.bounds) if cosmology.bounds else signal
