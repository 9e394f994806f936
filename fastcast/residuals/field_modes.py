"""Transform whole fields, streaming the sky in bands of rings."""

import numpy as np

from fastcast_kernels import pixels as pixel_kernels
from fastcast_kernels import threads

from ..observation.emission import BLOCK
from ..observation.mapped_sky import MappedSky
from ..observation.survey import Survey
from ..observation.window import Window
from ..sphere import transforms
from ..support import progress
from .fields import Fields, as_fields

ZONE_PIXELS = 2**22  # pixels of each map that are held at once on their way to a transform


def turned_maps(fields: Fields, count: int, survey: Survey, window: Window, chosen: np.ndarray) -> np.ndarray:
    """w × (U, -Q) on the chosen rings, end to end, as rows `2 * field + stokes`."""
    rings = transforms.rings(survey.nside)
    part = rings.select(chosen)
    weights = window.values()
    out = np.zeros((2 * count, part.size.sum()))
    work = []
    for run in np.split(np.arange(chosen.size), np.flatnonzero(np.diff(chosen) > 1) + 1):  # of adjacent rings
        first, last = chosen[run[0]], chosen[run[-1]]
        start, stop = np.searchsorted(survey.pixels, [rings.start[first], rings.start[last] + rings.size[last]])
        shift = int(part.start[run[0]] - rings.start[first])
        work += [(slice(at, min(at + BLOCK, stop)), shift) for at in range(start, stop, BLOCK)]

    def fill(item: tuple[slice, int]) -> None:
        span, shift = item
        rows, columns = fields(span)
        pixel_kernels.place_rotated(rows[: len(out)], columns, weights, survey.pixels[span], shift, out)

    threads.run(fill, work)
    return out


def _ring_bands(survey: Survey) -> list[np.ndarray]:
    """Sets of observed rings. Mirror rings stay together, since they share their Legendre functions."""
    rings = transforms.rings(survey.nside)
    seen = rings.holding(survey.pixels)
    from_pole = np.minimum(seen, rings.theta.size - 1 - seen)
    passed = np.cumsum(np.bincount(from_pole, rings.size[seen]))
    band_size = np.ceil(passed[-1] / np.ceil(passed[-1] / ZONE_PIXELS))
    band = ((passed - 1) // band_size)[from_pole]
    return [seen[band == each] for each in np.unique(band)]


def field_alm(
    fields: Fields, count: int, survey: Survey, window: Window, lmax: int, iterations: int, with_e: bool = False
) -> np.ndarray:
    """The coefficients of w × each field, over √⟨w²⟩, as [B and then any E, field, alm]."""
    both = with_e or iterations > 0
    alm = np.zeros((count, 1 + both, (lmax + 1) * (lmax + 2) // 2), complex)
    bands = _ring_bands(survey)
    with progress.track("Transforming maps", count * (len(bands) + iterations)) as advance:
        for chosen in bands:
            maps = turned_maps(fields, count, survey, window, chosen)
            part = transforms.rings(survey.nside).select(chosen)
            for field in range(count):
                alm[field] += transforms.analyse(maps[2 * field : 2 * field + 2], part, lmax, both)
                advance(1)
            del maps
        for field in range(count if iterations else 0):
            alm[field] = transforms.iterate(alm[field], survey.nside, lmax, iterations)
            advance(iterations)
    alm *= window.w2**-0.5
    return alm.swapaxes(0, 1)[: 1 + with_e]


def channel_alm(sky: MappedSky, window: Window, lmax: int, iterations: int, with_e: bool = False) -> np.ndarray:
    """`field_alm` of a sky's own channels."""
    survey = sky.region.survey
    return field_alm(as_fields(sky.emission, survey), sky.emission.channels, survey, window, lmax, iterations, with_e)


def projected_fields(fields: Fields, count: int, survey: Survey, window: Window, lmax: int) -> np.ndarray:
    """`projections` of some fields, by plain quadrature."""
    return projections(field_alm(fields, count, survey, window, lmax, iterations=0, with_e=True), window, lmax)


def projections(alm: np.ndarray, window: Window, lmax: int) -> np.ndarray:
    """t = Σ_p Ω w_p Y_pᵗ field_p, as [real B and then E mode, field], from `field_alm` with E modes."""
    modes = [[transforms.real_modes(each, 2, lmax) for each in part] for part in alm]
    return np.sqrt(window.w2) * np.concatenate(modes, axis=1).T
