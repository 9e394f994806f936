"""Take the beams out of smoothed frequency maps, since every step takes the sky without them."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from ..descriptions.instrument.responses import SIGMA2_PER_FWHM2
from ..descriptions.sky.channel_maps import one_each
from ..descriptions.sky.sky import MapSky, Sky
from ..descriptions.sky.smoothing import Smoothed, as_listed
from ..sphere import transforms
from ..sphere.edges import smooth_step
from ..sphere.maps import SkyMap, is_missing
from ..sphere.resampling import resample
from ..support.errors import InputError
from .beams import Beams
from .channels import Channels
from .smoothness import differ_in_beam

# Chosen values.
_LEAST_LOG_BEAM = np.log(1e-4)  # below this, rounding in a map of single precision is lifted to 0.1% of the sky
_BEYOND, _LEAST_BEYOND = 2, 64  # the maps end at this factor on the last multipole that is used, or this many beyond
_ITERATIONS = 3
_SLIGHT = 0.01  # a beam that takes less than this from the amplitude needs no warning


@dataclass(frozen=True, eq=False)
class _Filtered:
    """The recipe for one channel's Q and U, with each multipole multiplied by its `gain`."""

    smoothed: SkyMap
    origin: tuple[SkyMap, int]  # the map that holds it, whose digest is known, and its place there
    gain: np.ndarray  # from ℓ = 0

    def __repr__(self) -> str:
        """What a recipe's digest is made of."""
        whole, place = self.origin
        return f"{whole.digest} {place} filtered by {hashlib.sha256(self.gain.tobytes()).hexdigest()}"

    def __call__(self, nside: int) -> np.ndarray:
        own, lmax = self.smoothed.nside or nside, self.gain.size - 1
        qu = self.smoothed.rows_at(own)
        if self.smoothed.zero_filled or is_missing(qu).any():
            raise InputError(
                f"sky.smoothed needs maps of the whole sky, but {self.smoothed.name} has pixels that are missing or 0. "
                "A beam cannot be taken out across an edge: give the whole maps, and the cut as sky.mask."
            )
        first = transforms.analyse(qu, transforms.rings(own), lmax, both=True)
        alm = transforms.iterate(first, own, lmax, _ITERATIONS) * self.gain[transforms.multipoles(lmax)]
        bare = replace(self.smoothed, values=transforms.synthesise(alm, own, lmax, spin=2), blank=None)
        return resample([bare], nside, [])[bare]

    def upsampled(self, nside: int) -> list[str]:
        """Its map, if that is coarser than `nside`."""
        own = self.smoothed.nside or nside
        return [f"{self.smoothed.name} from {own}"] * (own < nside)


def _log_beams(smoothed: Smoothed, channels: Channels, ell: np.ndarray) -> np.ndarray:
    """ln b_ℓ of the maps, as [channel, ℓ]. A Gaussian's is that of spin 2, with which healpy smooths Q and U."""
    widths = np.broadcast_to(np.array(smoothed, float), channels.size)
    beams = channels.beams if smoothed is True else Beams(widths)
    return beams.log(ell) + 2 * SIGMA2_PER_FWHM2 * np.outer(beams.fwhm**2, ell >= 2)


def _gains(log_beams: np.ndarray, lmax: int) -> np.ndarray:
    """1/b_ℓ up to `lmax`, as [channel, ℓ], and some way beyond, since a mask couples multipoles.

    Then all the channels fade out alike, so that no SED is changed.
    """
    ell = np.arange(log_beams.shape[1])
    recoverable = int(np.sum(np.minimum.accumulate(log_beams.min(axis=0)) > _LEAST_LOG_BEAM))
    end = max(recoverable, lmax + 1)
    fade = smooth_step(2 * (end - ell[:end]) / (end - lmax))
    return fade * np.exp(-np.maximum(log_beams[:, :end], _LEAST_LOG_BEAM))


def without_beams(sky: Sky, channels: Channels, lmax: int, weighs_by_beam: bool) -> Sky:
    """The sky, with the beams of any smoothed maps taken out up to `lmax`. No map is read yet.

    An analysis that `weighs_by_beam` gives a channel no weight where the instrument's own beam has erased it.
    """
    if not isinstance(sky, MapSky) or not np.any(sky.smoothed or 0):
        return sky
    maps = one_each(sky.maps)
    band_limit = 3 * min(each.nside or lmax for each in maps) - 1
    lmax = min(lmax, band_limit)
    ell = np.arange(min(max(_BEYOND * lmax, lmax + _LEAST_BEYOND), band_limit) + 1)
    log_beams = _log_beams(sky.smoothed, channels, ell)
    is_erased = log_beams[:, : lmax + 1] <= _LEAST_LOG_BEAM
    if is_erased.any() and not (weighs_by_beam and sky.smoothed is True):
        last = int(is_erased.any(axis=0).argmax()) - 1
        other_way = ', set options.domain = "harmonic" or "needlet"' * (sky.smoothed is True)
        nu = channels.frequency[is_erased[:, last + 1].argmax()]
        raise InputError(
            f"sky.smoothed: the beam has erased the map at {nu:g} GHz "
            f"above ℓ = {last}, but it is needed to {lmax}. Lower cosmology.lmax{other_way}, or give unsmoothed maps."
        )
    origins = [(each, place) for each in sky.maps for place in range(each.rows // 2)]
    recipes = [_Filtered(*parts) for parts in zip(maps, origins, _gains(log_beams, lmax), strict=True)]
    bare = [replace(x.smoothed, values=None, generate=x, upsampled=x.upsampled, zero_filled=False) for x in recipes]
    return replace(sky, maps=tuple(bare), smoothed=False)


def beam_notes(sky: Sky, channels: Channels, lmax: int) -> list[str]:
    """A warning if frequency maps hold other beams than `sky.smoothed` says, by their headers or by their pixels."""
    if not isinstance(sky, MapSky) or sky.made_for or not (sky.smoothed is None or sky.smoothed is True):
        return []
    if not any(each.header.fwhm for each in sky.maps):
        if sky.smoothed or not differ_in_beam(sky.maps, channels.frequency):
            return []
        return [
            "sky.maps seem to hold beams, since a lower channel is smoother than the next, but were taken to have "
            "none. Set sky.smoothed = true to take out the instrument's, give their FWHM, or set it to false."
        ]
    maps, ell = one_each(sky.maps), np.array([lmax])
    stated = np.array([each.header.fwhm or 0.0 for each in maps])
    for unit in (60, 10800 / np.pi):  # cards that name no unit, and are the instrument's in degrees or radians
        stated = stated * unit if np.allclose(stated * unit, channels.beams.fwhm, rtol=0.1) else stated
    left = _log_beams(tuple(stated), channels, ell) - _log_beams(sky.smoothed or 0.0, channels, ell)
    is_gaussian = (
        [beam is None for beam in channels.beams.measured] if sky.smoothed and channels.beams.measured else True
    )
    if (abs(left[(stated > 0) & is_gaussian]) < _SLIGHT).all():
        return []
    widths = as_listed(stated)
    if sky.smoothed:
        return [f"The instrument's beams were taken out of sky.maps, but their headers have sky.smoothed = {widths}."]
    return [
        f"sky.maps hold beams, by their headers' FWHM, but were taken to have none. Set sky.smoothed = {widths} to "
        "take those out, or true for the instrument's own, or false if the headers are out of date."
    ]


def misfit_hint(sky: Sky) -> str:
    """A further cause of a misfit, for frequency maps of which the user has not said whether they are smoothed."""
    is_unsaid = isinstance(sky, MapSky) and sky.smoothed is None and sky.made_for is None
    return " If sky.maps still hold their beams, set sky.smoothed." * is_unsaid
