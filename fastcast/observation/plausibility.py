"""Warnings for inputs that are valid, but so far from nature that a unit is probably wrong."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from fastcast_kernels.seds import KELVIN_PER_GHZ

from ..descriptions.examples import presets
from ..descriptions.instrument.delensing import Delensing
from ..descriptions.instrument.instrument import Instrument
from ..descriptions.instrument.noise_curves import white_depths
from ..descriptions.instrument.stray_response import stray_response
from ..sphere.maps import is_missing
from ..support.display import counted, times
from ..support.errors import InputError, listing
from ..support.units import rj_per_cmb
from .blanks import places_in
from .channel_contents import cmb_notes, sequence_notes
from .channels import Channels
from .emission import Emission
from .mixing import Mixing
from .survey import Survey

_FACTOR = 100  # a clean field and the whole sky are each within about 10 of the typical level
_DEEPEST, _SHALLOWEST = 0.1, 3000.0  # µK·arcmin, of an instrument's best channel
_WIDEST_DISH, _WIDEST_BEAM = 60.0, 600.0  # metres; arcmin
IMPLAUSIBLE = "has an implausible amplitude"
_FAINT, _MUCH = 0.1, 1 / 3  # a mask's weight, and the share of the information that such pixels may supply


def likely_causes(notes: Iterable[str]) -> list[str]:
    """Those of the warnings about a sky's maps that would explain a failed fit."""
    faults = (IMPLAUSIBLE, "is implausible", "wrong order", "other ordering", "hold beams", "foregrounds alone")
    return [note for note in notes if any(fault in note for fault in faults)]


def _typical_rms(nu: np.ndarray) -> np.ndarray:
    """Q or U of the Galaxy at intermediate latitudes, in µK_CMB, to an order of magnitude.

    It is 5 µK_RJ of dust at 353 GHz, with β = 1.54 and T = 20 K, and 7 µK_RJ of synchrotron at 30 GHz, with β = -3.
    """
    x = KELVIN_PER_GHZ / 20
    dust = 5.0 * (nu / 353) ** 2.54 * np.expm1(353 * x) / np.expm1(nu * x)
    return np.hypot(dust, 7.0 * (nu / 30) ** -3.0) / rj_per_cmb(nu)


@dataclass(frozen=True, eq=False)
class SkySample:
    """A survey at some of its pixels, which is enough to judge it."""

    arrays: tuple[np.ndarray, ...]  # as in the survey
    faint: np.ndarray  # whether the mask is faint there
    hits: np.ndarray | float  # [channel, pixel]


def sample_of(survey: Survey) -> SkySample:
    """An even sample of a survey. Where a mask is faint the sky may be bright, so an apodised one gets more pixels."""
    most = 16384 if survey.fit_mask.size else 512
    pixels = survey.pixels[:: survey.pixels.size // most + 1]
    faint = survey.fit_mask[0, pixels] < _FAINT if survey.fit_mask.size else np.zeros(pixels.size, bool)
    hits = survey.hits[:, pixels][survey.hit_row] if survey.hits.size else 1.0
    return SkySample(
        tuple(each.take(places_in(each, survey.nside, pixels), axis=1) for each in survey.arrays), faint, hits
    )


def _amplitude_notes(name: str, power: np.ndarray, frequency: np.ndarray, each_channel: bool) -> list[str]:
    """A warning of an odd amplitude. Each frequency map is judged, but a component only where it stands out most."""
    counts = np.maximum(np.count_nonzero(~np.isnan(power), axis=1), 1)
    ratio = np.sqrt(np.nansum(power, axis=1) / counts) / _typical_rms(frequency)
    judged = np.arange(ratio.size) if each_channel else np.argmax(ratio, keepdims=True)
    odd = [k for k in judged if ratio[k] > _FACTOR or 0 < ratio[k] < 1 / _FACTOR]
    if not odd:
        return []
    found = listing((f"{ratio[k]:.2g} times at {frequency[k]:g} GHz" for k in odd), 3)
    return [f"{name} {IMPLAUSIBLE} for the Galaxy's polarisation ({found}). Check its unit."]


def _faint_share(power: np.ndarray, sample: SkySample) -> float:
    """The largest share of a channel's information, Σ hits × power, that comes from where the mask is faint."""
    information = np.nan_to_num(power) * sample.hits
    return np.max(information[:, sample.faint].sum(axis=1) / np.maximum(information.sum(axis=1), 1e-300))


def sky_notes(
    parts: Mapping[str, Emission], sample: SkySample, frequency: np.ndarray, each_channel: bool, is_weighted: bool
) -> tuple[str, ...]:
    """Warnings from the `parts` of a sky, at the pixels of its sample."""
    notes, share = [], 0.0
    for name, emission in parts.items():
        block, columns = emission.block(np.arange(sample.faint.size))
        values = block[:, columns].reshape(emission.channels, 2, -1)
        if not each_channel and is_missing(values).any():
            raise InputError(f"{name} is not finite in every band. Check its parameters and their units.")
        power = np.mean(np.where(is_missing(values), np.nan, values) ** 2, axis=1)  # [channel, pixel]
        odd_amplitudes = _amplitude_notes(name, power, frequency, each_channel)
        notes += odd_amplitudes
        if name == "sky.maps" and (is_whole := ~np.isnan(power).any(axis=0)).any():
            whole = values[:, :, is_whole]
            notes += sequence_notes(whole, frequency) or ([] if odd_amplitudes else cmb_notes(whole, frequency))
        share = max(share, _faint_share(power, sample) if sample.faint.any() else 0.0)
    if share >= _MUCH and not is_weighted:
        notes.append(
            f"Pixels where sky.mask is below {_FAINT} supply about {share:.0%} of what the spectral fit knows of a "
            "foreground, since the fit is not weighted by the mask. Set them to 0 if they are not meant to be used."
        )
    return tuple(notes)


def _depth_notes(key: str, depth: float) -> list[str]:
    if _DEEPEST <= depth <= _SHALLOWEST:
        return []
    return [
        f"{key} is {depth:.3g} µK·arcmin in the deepest channel, which no instrument has. "
        "Check its unit: mK or K for µK, or degrees for arcminutes."
    ]


def _beam_notes(key: str, fwhm: np.ndarray, frequency: np.ndarray) -> list[str]:
    wavelength = 0.2998 / frequency  # metres
    limit = 1.2 * wavelength / _WIDEST_DISH * 10800 / np.pi  # of diffraction, in arcmin
    odd = np.flatnonzero((fwhm > 0) & ((fwhm < limit) | (fwhm > _WIDEST_BEAM)))
    return [
        f"{key} is {fwhm[k]:.3g} arcmin at {frequency[k]:g} GHz, which no instrument has. "
        "Check its unit: radians, degrees or arcseconds for arcminutes."
        for k in odd[:1]
    ]


def instrument_notes(experiments: Mapping[str, Instrument], delensing: Delensing | None) -> list[str]:
    """Warnings for depths, noise curves, beams and bandpasses that no instrument has, in experiments by their keys."""
    notes = []
    for key, each in experiments.items():
        if np.isfinite(each.depth_p).any():
            notes += _depth_notes(f"{key}.{'noise' if each.noise else 'depth_p'}", each.depth_p.min())
            notes += _beam_notes(f"{key}.fwhm", each.fwhm, each.frequency)
        for k, bandpass in enumerate(each.bandpass or ()):
            if bandpass is not None and (stray := stray_response(bandpass, float(each.frequency[k]))):
                notes.append(f"{key}.bandpass {k} {stray}")
    if delensing is not None and delensing.noise is not None:
        notes += _depth_notes("delensing.noise", white_depths(delensing.noise)[0])
    elif delensing is not None and delensing.depth_p is not None:
        notes += _depth_notes("delensing.depth_p", delensing.depth_p)
        notes += _beam_notes("delensing.fwhm", np.array([delensing.fwhm or 0.0]), np.array([150.0]))
    return notes


def preset_notes(name: str | None, f_sky: float, lmin: int) -> list[str]:
    """A warning if the depths of a preset are used on a much larger survey than they were quoted for."""
    preset = presets().get(name or "", {})
    if f_sky > 2 * preset.get("f_sky", 1) or lmin < preset.get("lmin", 2):
        return [
            f"The depths of {name} are for f_sky = {preset['f_sky']} and ℓ ≥ {preset.get('lmin', 2)}, "
            f"but this forecast has f_sky = {f_sky:.2f} and ℓ ≥ {lmin}."
        ]
    return []


def degeneracy_notes(channels: Channels, mixing: Mixing) -> list[str]:
    """A warning if there are fewer channels than unknowns, which only bounds allow."""
    unaided = [free.label for free in mixing.free_parameters if free.parameter.prior is None]
    bandpasses = channels.bandpasses.distinct.max() + 1
    if mixing.components + len(unaided) <= bandpasses:
        return []
    return [
        f"{counted(bandpasses, 'distinct channel')} cannot settle {counted(mixing.components, 'component')} and "
        f"{listing(unaided)}. Many values within the bounds fit equally well, so this forecast depends on their start. "
        "Add channels or priors."
    ]


def white_fit_notes(channels: Channels, first: int, lmin: int) -> list[str]:
    """A warning if a fit in pixels, from ℓ = `first`, leans on scales that knees or `lmin` take away.

    What a multipole tells of a spectral index goes as (2ℓ + 1) C_ℓ, and the Galaxy has C_ℓ ∝ ℓ^-2.6 or so.
    """
    if lmin <= first and not channels.ell_knee.any() and channels.lmin is None:
        return []
    ell = np.arange(first, first + 500)
    information = (2 * ell + 1) * ell**-2.6
    left = information * (ell >= lmin) * np.exp(-channels.log_knee(ell).mean(axis=0))
    left *= np.average(~channels.is_blind(ell), axis=0, weights=channels.depth**-2.0)
    too_small = np.sqrt(information.sum() / max(left.sum(), 1e-300))
    if too_small < 2:
        return []
    return [
        f"The errors on the spectral parameters are likely to be at least {times(too_small)} too small: the fit uses "
        'large scales that knees or an lmin say are not measured. Set options.domain = "harmonic", or for '
        'patches "needlet".'
    ]
