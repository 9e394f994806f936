"""Warnings for inputs that are valid, but so far from nature that a unit is probably wrong."""

from collections.abc import Mapping

import numpy as np

from fastcast_kernels.seds import KELVIN_PER_GHZ

from ..cosmology import CMBSpectra, Cosmology
from ..emission import Emission
from ..errors import InputError, listing
from ..examples import presets
from ..instrument import Instrument
from ..maps import is_missing
from ..units import rj_per_cmb

_FACTOR = 100  # a clean field and the whole sky are each within about 10 of the typical level


def _typical_rms(nu: np.ndarray) -> np.ndarray:
    """Q or U of the Galaxy at intermediate latitudes, in µK_CMB, to an order of magnitude."""
    x = KELVIN_PER_GHZ / 20
    dust = 5.0 * (nu / 353) ** 2.54 * np.expm1(353 * x) / np.expm1(nu * x)
    return np.hypot(dust, 7.0 * (nu / 30) ** -3.0) / rj_per_cmb(nu)


def amplitude_notes(
    parts: Mapping[str, Emission], instrument: Instrument, pixels: np.ndarray, each_channel: bool
) -> list[str]:
    sample, notes = np.ascontiguousarray(pixels[:: pixels.size // 512 + 1]), []
    for name, emission in parts.items():
        block, columns = emission.block(sample)
        values = block[:, columns].reshape(emission.channels, -1)
        usable = ~is_missing(values)
        if not each_channel and not usable.all():
            raise InputError(f"{name} is not finite in every band. Check its parameters and their units.")
        rms = np.sqrt(np.sum(np.where(usable, values, 0) ** 2, axis=1) / np.maximum(usable.sum(axis=1), 1))
        ratio = rms / _typical_rms(instrument.frequency)
        judged = np.arange(ratio.size) if each_channel else np.argmax(ratio, keepdims=True)
        if odd := [k for k in judged if ratio[k] > _FACTOR or 0 < ratio[k] < 1 / _FACTOR]:
            found = listing((f"{ratio[k]:.2g} times at {instrument.frequency[k]:g} GHz" for k in odd), 3)
            notes.append(
                f"{name} has an implausible amplitude for the Galaxy's polarisation ({found}). Check its unit."
            )
    return notes


def table_notes(cosmology: Cosmology) -> list[str]:
    if cosmology.spectra is None or cosmology.model is not None:
        return []
    notes, used = [], slice(cosmology.lmin, min(cosmology.lmax, max(300, cosmology.lmin)) + 1)
    for key in ("lensing", "tensor"):
        usual = getattr(CMBSpectra.built_in(), key)[used]
        ratio = getattr(cosmology.spectra, key)[used][: usual.size] / usual
        if ratio.size and not 1e-3 < ratio.max() < 10:
            notes.append(
                f"The {key} spectrum peaks at {ratio.max():.2g} times the built-in one. Check its unit, its r, "
                "and whether it is C_ℓ or D_ℓ."
            )
    return notes


def survey_notes(instrument: Instrument, f_sky: float, lmin: int) -> list[str]:
    preset = presets().get(instrument._preset or "", {})
    if f_sky > 2 * preset.get("f_sky", 1) or lmin < preset.get("lmin", 2):
        return [
            f"The depths of {instrument._preset} are for f_sky = {preset['f_sky']} and ℓ ≥ {preset.get('lmin', 2)}, "
            f"but this forecast has f_sky = {f_sky:.2f} and ℓ ≥ {lmin}."
        ]
    return []
