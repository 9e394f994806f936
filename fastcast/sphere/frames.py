"""Rotate maps between Galactic, equatorial and ecliptic coordinates."""

from collections.abc import Iterable

import numpy as np

from fastcast_kernels import threads

from ..support.errors import InputError
from . import transforms
from .maps import SkyMap, is_missing, nside_of

FRAME_NAMES = {"G": "Galactic", "C": "equatorial", "E": "ecliptic"}
_SPELLINGS = {
    "G": "G GAL GALACTIC",
    "C": "C Q EQ EQU CELESTIAL EQUATORIAL ICRS FK5",
    "E": "E ECL ECLIPTIC",
}
_PRECEDENCE = ("polarisation", "parameter", "mask", "hits", "labels")


def frame_named(name: object) -> str | None:
    """G, C or E for any usual spelling, or None."""
    return next((frame for frame, words in _SPELLINGS.items() if str(name).strip().upper() in words.split()), None)


def stated_frame(name: object, where: str) -> str:
    """The frame that a user has named."""
    frame = frame_named(name)
    if frame is None:
        raise InputError(f'{where}: the frame {name!r} is not known. Choose "galactic", "equatorial" or "ecliptic".')
    return frame


def frame_of(maps: Iterable[SkyMap]) -> str | None:
    """The sky's frame: that of the first Q/U map that states one, or failing that, of another map."""
    framed = [each for each in maps if each.frame]
    return min(framed, key=lambda each: _PRECEDENCE.index(each.kind)).frame if framed else None


def _origins(nside: int, source: str, target: str) -> np.ndarray:
    """For each pixel in the target frame, the pixel that holds its centre in the source frame."""
    import healpy

    matrix = healpy.Rotator(coord=[target, source]).mat

    def find(span: slice) -> np.ndarray:
        return healpy.vec2pix(nside, *(matrix @ healpy.pix2vec(nside, np.arange(span.start, span.stop))))

    return np.concatenate(threads.run(find, threads.spans(12 * nside**2, 2**16)))


def _rotated_polarisation(qu: np.ndarray, nside: int, source: str, target: str) -> np.ndarray:
    """Q and U in another frame. To rotate their harmonics turns them with the axes, and smooths nothing."""
    import healpy

    lmax = 3 * nside - 1
    first = transforms.analyse(qu, transforms.rings(nside), lmax, both=True)
    alm = transforms.iterate(first, nside, lmax, iterations=3)
    rotator = healpy.Rotator(coord=[source, target])
    return transforms.synthesise(np.array([rotator.rotate_alm(each) for each in alm]), nside, lmax, spin=2)


def rotated(sky_map: SkyMap, values: np.ndarray, target: str) -> np.ndarray:
    """A map's rows in another frame. All but Q and U take the nearest pixel, so masks and labels keep their values."""
    assert sky_map.frame is not None
    nside = nside_of(values.shape[1], sky_map.name)
    origins = _origins(nside, sky_map.frame, target)
    if sky_map.kind != "polarisation":
        return values.take(origins, axis=1)
    out = np.empty_like(values)
    for row in range(0, len(values), 2):
        missing = is_missing(values[row]) | is_missing(values[row + 1])
        filled = np.where(missing, 0, values[row : row + 2])
        out[row : row + 2] = _rotated_polarisation(filled, nside, sky_map.frame, target)
        out[row : row + 2, missing[origins]] = np.nan
    return out
