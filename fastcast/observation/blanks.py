"""Settle, within the survey, what the look at each map left open: its regions of zeros, and its doubtful values."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..sphere.maps import SkyMap, is_missing
from ..sphere.resampling import parents
from ..support.display import counted
from ..support.errors import listing
from .foregrounds import Values

_SAMPLE = 2**14  # pixels, which is enough to measure a share


def places_in(rows: np.ndarray, nside: int, pixels: np.ndarray) -> np.ndarray:
    """The columns of a map, which may be coarser than `nside`, that hold some pixels."""
    own = math.isqrt(rows.shape[1] // 12)
    return pixels if own == nside else parents(nside, own, pixels)


def _zeros_in(qu: np.ndarray) -> np.ndarray:
    """Where Q and U are both 0. A map that is 0 everywhere is a sky without foregrounds, and has no gap."""
    zeros = (qu[0] == 0) & (qu[1] == 0)
    return zeros & (not zeros.all())


def blank_words(maps: Iterable[SkyMap]) -> str:
    """What marks the missing pixels of these maps."""
    blanks = dict.fromkeys(0.0 if each.zero_filled else each.blank for each in maps)
    guessed = ["exact zeros" if blank == 0 else f"{blank:.10g}" for blank in blanks if blank is not None]
    return f"blank ({listing(guessed)}, UNSEEN, NaN or inf)" if guessed else "UNSEEN, NaN or inf"


def _remedy(maps: Sequence[SkyMap], setting: str) -> str:
    return f"{{ {'file' if maps[0].source else 'values'} = ..., {setting} }}"


def _zero_note(maps: Sequence[SkyMap], count: int) -> str:
    """The warning for pixels that were masked because these maps are 0 there."""
    pixels_were = counted(count, "pixel inside the mask was", "pixels inside the mask were")
    return (
        f"{pixels_were} masked for holding exact zeros, as maps do outside a survey: "
        f"{listing((each.name for each in maps), 3)}. If the sky is empty there, give "
        + _remedy(maps, 'blank = "none"')
        + "."
    )


def drop_empty_channels(
    pixels: np.ndarray, maps: Sequence[SkyMap], values: Values, hits: np.ndarray, hit_row: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Keep the pixels where no frequency map is filled with zeros. A channel may be so where it has no hits."""
    channels = [(each, row) for each in maps for row in range(0, each.rows, 2)]
    if not any(each.zero_filled for each in maps):
        return pixels
    is_inside, filled = np.zeros(values[maps[0]].shape[1], bool), dict[SkyMap, bool]()
    is_inside[pixels] = True
    is_lost = np.zeros_like(is_inside)
    for (each, row), hit_map in zip(channels, hit_row, strict=True):
        if each.zero_filled:
            zeros = _zeros_in(values[each][row : row + 2]) & is_inside
            zeros = zeros & (hits[hit_map] > 0) if hits.size else zeros
            is_lost |= zeros
            filled[each] = filled.get(each, False) or zeros.any()
    if not is_lost.any():
        return pixels
    notes.append(_zero_note([each for each in filled if filled[each]], int(is_lost.sum())))
    return pixels[~is_lost[pixels]]


def drop_empty_templates(
    pixels: np.ndarray, maps: Iterable[SkyMap], values: Values, nside: int, notes: list[str]
) -> np.ndarray:
    """Keep the pixels where any template has a signal. One component may truly be absent from a region, but not all."""
    templates = [each for each in dict.fromkeys(maps) if each.kind == "polarisation"]
    zeros = {x: _zeros_in(values[x])[places_in(values[x], nside, pixels)] for x in templates if x.zero_filled}
    if not zeros:
        return pixels
    is_kept = np.ones(pixels.size, bool)
    if len(zeros) == len(templates):
        is_kept = ~np.logical_and.reduce(list(zeros.values()))
    if not is_kept.all():
        notes.append(_zero_note(templates, pixels.size - int(is_kept.sum())))
    for each, found in zeros.items():
        if count := np.count_nonzero(found & is_kept):
            notes.append(
                f"{each.name} holds exact zeros in {counted(int(count), 'observed pixel')}, so its component was taken "
                "to be absent there. If it is only unknown, they must be masked. Say which is meant: "
                + _remedy([each], 'blank = 0 or "none"')
                + "."
            )
    return pixels if is_kept.all() else pixels[is_kept]


def doubt_notes(maps: Iterable[SkyMap], values: Values, nside: int, pixels: np.ndarray) -> list[str]:
    """For each map, the first of its doubts that the observed pixels bear out."""
    notes, sample = [], pixels[:: pixels.size // _SAMPLE + 1]
    for each in dict.fromkeys(each for each in maps if each.doubts):
        row = values[each][0, places_in(values[each], nside, sample)]
        row = row[~is_missing(row) & ((row > 0) | (each.kind != "hits"))]
        for doubt in each.doubts:
            share = np.count_nonzero((row >= doubt.low) & (row <= doubt.high)) / max(row.size, 1)
            if share > doubt.share:
                notes.append(doubt.note.replace("{share}", f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"))
                break
    return notes
