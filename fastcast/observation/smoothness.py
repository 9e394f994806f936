"""Tell from their pixels whether frequency maps hold beams of different widths."""

from collections.abc import Sequence

import numpy as np

from ..descriptions.sky.channel_maps import one_each
from ..sphere.maps import SkyMap, is_missing
from ..sphere.neighbours import sample_pairs
from ..sphere.transforms import grid
from ..support.cache import cached

_PIXELS, _LEAST_VALUES = 256, 100
_CORRELATED = 0.4  # chosen: PySM's d1 and s1 give under 0.1, and a sky of uniform SEDs with beams about 0.9


def _left_by(others: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """What a least-squares fit by the rows of `others` leaves of each of `rows`."""
    return rows - np.linalg.lstsq(others.T, rows.T, rcond=None)[0].T @ others


def _likeness_to_laplacian(wide: SkyMap, narrow: SkyMap, far: SkyMap) -> float:
    """How closely the part of one channel that two others cannot explain follows the sky's Laplacian.

    A Gaussian beam turns a sky s into s + σ²∇²s/2, to first order. So a `wide` beam's map is that of a `narrow` one
    in the next channel, plus a Laplacian, plus what a `far` channel holds of another foreground.
    """
    nside = wide.nside or 1
    centres = np.unique(sample_pairs(nside, _PIXELS).ends[0])
    pixels = np.column_stack([centres, grid(nside).neighbors(centres)])  # [centre, itself and its eight neighbours]
    pixels = pixels[(pixels >= 0).all(axis=1)]
    values = np.array([each.rows_at(nside)[:, pixels] for each in (wide, narrow, far)]).reshape(3, -1, 9)
    values = values[:, (~is_missing(values) & (values != 0)).all(axis=(0, 2))]
    if values.shape[1] < _LEAST_VALUES:
        return 0.0
    rms = np.sqrt(np.mean(values**2, axis=2))
    scaled = values / np.median(rms, axis=1)[:, None, None]
    scaled /= np.sqrt(np.mean(scaled**2, axis=(0, 2)))[:, None]  # or the Galactic plane would rule the sums
    laplacians = scaled[:2, :, 1:].mean(axis=2) - scaled[:2, :, 0]
    left = _left_by(scaled[1:, :, 0], np.vstack([scaled[0, :, 0], laplacians]))
    if left[0].std() < 1e-5:  # only rounding is left
        return 0.0
    directions = left / np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-300)
    return float(np.min(directions[1:] @ directions[0]))


@cached
def differ_in_beam(maps: Sequence[SkyMap], frequency: np.ndarray) -> bool:
    """Whether the lowest channel is smoother than the next, or the highest is sharper than the one before it."""
    single = one_each(maps)
    by_frequency = [single[k] for k in np.unique(frequency, return_index=True)[1].tolist()]
    if len(by_frequency) < 3 or single[0].values is None or len({each.nside for each in by_frequency}) > 1:
        return False
    lowest, second, *_ = *_, last_but_one, highest = by_frequency
    trios = (lowest, second, highest), (last_but_one, highest, lowest)
    return any(_likeness_to_laplacian(*trio) > _CORRELATED for trio in trios)
