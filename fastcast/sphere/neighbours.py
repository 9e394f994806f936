"""A fixed sample of pairs of neighbouring pixels, on which a map of any size is judged in about the same time."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .maps import SkyMap, is_missing
from .transforms import grid, rings

_GOLDEN = (np.sqrt(5) - 1) / 2  # steps of this fraction of the map fall in with no ring and no NESTED block

# Chosen: a smooth map that is read in its own order is rougher in any other, so the margin is only against chance.
_SMOOTHER, _SIGNIFICANT = 0.8, 3.5  # a ratio of mean steps between neighbours, and sigmas
_ZONAL = 0.1  # the steps along the rings over those in another ordering, for a map of little but latitude
_LEAST_STEPS = 12  # along the rings, or a few holes in a mask could miss them all by chance


@dataclass(frozen=True, eq=False)
class Pairs:
    """Indices into a RING map as [pixel, a neighbour, or the next pixel of its ring; pair]."""

    ring: np.ndarray
    others: tuple[np.ndarray, ...]  # the same if the map is NESTED, or was RING before it was reordered as if NESTED

    @property
    def ends(self) -> np.ndarray:
        """Each pixel and its neighbour."""
        return self.ring[:2]


@lru_cache(maxsize=16)
def sample_pairs(nside: int, count: int) -> Pairs:
    """About `count` pixels, spread evenly over the sphere. A small map gives each of its pixels up to four times."""
    size, pixels, whole = 12 * nside**2, grid(nside), rings(nside)
    place = np.arange(min(count, 4 * size))
    if size <= count:
        first, side = place % size, (place // size + place % size) % 4
    else:
        first, side = np.sort((place * _GOLDEN % 1 * size).astype(np.int64)), place % 8
    neighbour = pixels.neighbors(first)[place, side]  # -1 at the corners that have only seven
    own = np.searchsorted(whole.start, first, side="right") - 1
    following = whole.start[own] + (first + 1 - whole.start[own]) % whole.size[own]
    ring = np.array([first, np.where(neighbour < 0, following, neighbour), following])
    can_be_nested = not nside & (nside - 1)
    return Pairs(ring, (pixels.ring2nest(ring), pixels.nest2ring(ring)) if can_be_nested else ())


def pairs_of(sky_map: SkyMap) -> Pairs:
    """The sample for a map. Q and U vary everywhere, but a mask only along its edge, so it needs more pairs."""
    return sample_pairs(sky_map.nside or 1, 2**11 if sky_map.kind in ("polarisation", "parameter") else 2**14)


def _steps(values: np.ndarray, scale: float) -> np.ndarray:
    """How far the last two rows of `values` lie from the first: 0 if not at all, and up to 1 if by over `scale`.

    The square makes a few jumps cost more than a steady slope, and the limit keeps bright pixels from ruling the mean.
    """
    missing = is_missing(values)
    known = np.where(missing, 0, values)
    steps = np.minimum(abs(known[1:] - known[0]), scale) / scale
    return np.where(missing[1:] != missing[0], 1.0, steps**2)


def _spread(values: np.ndarray) -> float:
    """Twice the typical distance of values from their median, among those that differ from it; at most the largest."""
    known = np.sort(values[~is_missing(values)])
    distances = abs(known - known[known.size // 2]) if known.size else known
    distances = distances[distances > 0]
    return float(min(2 * np.median(distances), distances.max())) if distances.size else 1.0


def _is_zonal_as_stored(row: np.ndarray) -> bool:
    """Whether a map was constant along every ring before it was reordered from NESTED."""
    nside = math.isqrt(row.size // 12)
    stored, whole = row[grid(nside).nest2ring(np.arange(row.size))], rings(nside)
    return np.array_equal(stored, np.repeat(stored[whole.start], whole.size), equal_nan=True)


def is_smoother_reordered(row: np.ndarray, pairs: Pairs, are_labels: bool) -> bool:
    """Whether neighbouring pixels are clearly more alike in another ordering than in RING.

    A map of latitude alone is about as smooth in any ordering, but in its own it is almost constant along every ring.
    """
    values = row[pairs.ring]
    scale = 1.0 if are_labels else _spread(values[0])
    own, own_along = _steps(values, scale)
    for reordered in pairs.others:
        other, other_along = _steps(row[reordered], scale)
        is_patchy = np.count_nonzero(other) < other.size / 2  # NESTED patches look like stripes in RING
        if own_along.sum() <= (0 if is_patchy else _ZONAL * other_along.sum()):
            continue
        is_zonal = other_along.sum() < _ZONAL * min(own_along.sum(), other.sum())
        if is_zonal and np.count_nonzero(own_along) >= _LEAST_STEPS:
            # Large HEALPix patches become stripes in the second ordering too, but theirs break off within a ring.
            if reordered is pairs.others[0] or (not other_along.any() and _is_zonal_as_stored(row)):
                return True
            continue
        error = np.sqrt(own.size * (own.var() + other.var()))
        if other.sum() < min(_SMOOTHER * own.sum(), own.sum() - _SIGNIFICANT * error):
            # A taper's steps all pass a fine scale, and the few jumps of another ordering then cost too little.
            span = float(np.ptp(values[~is_missing(values)])) or 1.0
            if are_labels or _steps(row[reordered], span).sum() < _steps(values, span).sum():
                return True
    return False
