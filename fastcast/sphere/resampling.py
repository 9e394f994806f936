"""Bring maps to the sky's frame, and to its Nside as `healpy.ud_grade` does."""

import math
from collections.abc import Container, Iterable
from functools import partial

import numpy as np

from fastcast_kernels import threads

from ..support.cache import cached
from ..support.display import counted
from ..support.errors import InputError, listing
from .footprints import Footprint
from .frames import FRAME_NAMES, rotated
from .maps import UNSEEN, SkyMap, is_missing, snapped
from .transforms import grid

_MOST_KEPT = 2**23  # bytes of a field's map that a cache keeps, which is up to Nside 256


def check_together(maps: Iterable[SkyMap], nside: int) -> None:
    """Refuse maps that cannot be brought to one frame, or to `nside`."""
    frames = {}
    for each in maps:
        if each.frame:
            frames[each.frame] = each.name
        own = each.nside or nside
        if own != nside and (own & (own - 1) or nside & (nside - 1)):
            raise InputError(f"{each.name} has Nside {own} and sky.nside is {nside}; resampling needs powers of 2")
    if len(frames) > 1 and set(frames) - set(FRAME_NAMES):
        found = "; ".join(f"{name} is in {frame}" for frame, name in frames.items())
        raise InputError(f"The maps' COORDSYS frames differ, and one is not known: {found}. Give it a frame = ...")


def parents(nside: int, coarse: int, pixels: np.ndarray) -> np.ndarray:
    """The RING pixel at Nside `coarse` that holds each RING pixel."""
    halvings = int(math.log2(nside // coarse))
    return grid(coarse).nest2ring(grid(nside).ring2nest(pixels) >> 2 * halvings)


def in_ring_order(nested: np.ndarray) -> np.ndarray:
    """NESTED maps along the last axis, as RING maps."""
    size = nested.shape[-1]
    return nested.take(grid(math.isqrt(size // 12)).ring2nest(np.arange(size)), axis=-1)


def centres(nside: int, coarse: int) -> np.ndarray:
    """The RING pixel at `nside` that holds the centre of each pixel at Nside `coarse`."""
    return grid(nside).vec2pix(grid(coarse).pix2vec(np.arange(12 * coarse**2)))


def _commonest(children: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """The label of each coarse pixel, from `children[coarse pixel, fine pixel]`."""
    from scipy.stats import mode

    valid = ~is_missing(children)
    coarse = mode(np.where(valid, children, UNSEEN), axis=1).mode
    differs = valid & (children != coarse[:, None])
    mixed = np.count_nonzero(differs.any(axis=1))
    if mixed:
        notes.append(f"{name}: several patches meet in {counted(int(mixed), 'pixel')}, where the commonest is taken.")
    return coarse


def _degrade(sky_map: SkyMap, values: np.ndarray, nside: int, notes: list[str]) -> np.ndarray:
    """Rows of RING pixels at a lower Nside. A 0/1 mask stays 0/1."""
    rows, partial = [], 0
    for row in values:
        children = row[grid(math.isqrt(row.size // 12)).nest2ring(np.arange(row.size))].reshape(12 * nside**2, -1)
        valid = ~is_missing(children)
        filled = snapped(children) if sky_map.kind == "mask" else np.where(valid, children, 0)
        if sky_map.kind == "labels":
            coarse = _commonest(children, sky_map.name, notes)
        elif sky_map.kind == "mask" and ((filled == 0) | (filled == 1)).all():
            coarse = (filled.mean(axis=1) >= 0.5).astype(float)
        elif sky_map.kind in ("mask", "hits"):
            coarse = filled.mean(axis=1)
        else:
            count = valid.sum(axis=1)
            incomplete = (count > 0) & (count < children.shape[1])
            partial = max(partial, int(np.count_nonzero(incomplete)))
            coarse = filled.sum(axis=1) / np.where(count, count, np.nan)
        rows.append(in_ring_order(coarse))
    if partial:
        notes.append(
            f"{sky_map.name}: in {counted(partial, 'pixel')} at Nside {nside}, only the valid sub-pixels are averaged."
        )
    return np.array(rows)


def _without_zeros(qu: np.ndarray) -> np.ndarray:
    """Rows of Q and U with NaN where both are 0, but for a channel that is 0 everywhere."""
    zeros = (qu[::2] == 0) & (qu[1::2] == 0)
    return np.where(np.repeat(zeros & ~zeros.all(axis=1, keepdims=True), 2, axis=0), np.nan, qu)


def _upsample(pairs: list[tuple[np.ndarray, np.ndarray]], own: int, nside: int) -> None:
    """Fill each target with the repeated pixels of its source, whose Nside is `own`."""

    def fill(span: slice) -> None:
        index = parents(nside, own, np.arange(span.start, span.stop))
        for source, target in pairs:
            for row in range(len(source)):
                source[row].take(index, out=target[row, span], mode="wrap")

    threads.run(fill, threads.spans(12 * nside**2, 2**16))


@partial(cached, most_bytes=_MOST_KEPT)
def _field(footprint: Footprint, nside: int, frame: str | None) -> np.ndarray:
    """A field's map, which set-ups with different channels or models share."""
    return footprint(nside, frame)


def resample(
    maps: Iterable[SkyMap],
    nside: int,
    notes: list[str],
    frame: str | None = None,
    left: Container[SkyMap] = (),
    gapped: Container[SkyMap] = (),
) -> dict[SkyMap, np.ndarray]:
    """Each map's rows in `frame` and at `nside`. What was done to them is added to `notes`.

    The maps in `left` are coarser than `nside`, and stay so, for the caller to upsample as it reads them. In those
    that are `gapped`, zeros are missing pixels, and so are left out of any average.
    """
    done: dict[SkyMap, np.ndarray] = {}
    coarse: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    turned, unframed, upsampled = [], [], []
    for each in dict.fromkeys(maps):
        if isinstance(each.generate, Footprint):
            done[each] = _field(each.generate, nside, frame).copy()
            continue
        values = each.rows_at(nside)
        is_mixed = (each.nside or 0) > nside or (frame and each.frame and each.frame != frame)
        if is_mixed and each.zero_filled and each in gapped:
            values = _without_zeros(values)
        upsampled += each.upsampled(nside) if each.upsampled else []
        if frame and each.frame and each.frame != frame:
            values = rotated(each, values, frame)
            turned.append(f"{each.name} from {FRAME_NAMES[each.frame]}")
        if not each.frame and each.source and "file" in each.source:
            unframed.append(each.name)
        own = each.nside or nside
        if own >= nside:
            done[each] = values if own == nside else _degrade(each, values, nside, notes)
            continue
        done[each] = values if each in left else np.empty((each.rows, 12 * nside**2))
        if each not in left:
            coarse.setdefault(own, []).append((values, done[each]))
        if each.kind != "labels":
            upsampled.append(f"{each.name} from {own}")
    for own, pairs in coarse.items():
        _upsample(pairs, own, nside)
    if frame and turned:
        notes.append(f"Maps were rotated to the sky's {FRAME_NAMES[frame]} frame: {listing(dict.fromkeys(turned), 3)}.")
    if frame and unframed:
        notes.append(
            f"No frame is stated for {listing(dict.fromkeys(unframed), 3)}, so the other maps' was assumed: "
            f'{FRAME_NAMES.get(frame, frame)}. Say which it is: {{ file = ..., frame = "galactic" or "equatorial" }}.'
        )
    if upsampled:
        notes.append(
            f"Maps were upsampled to Nside {nside}, which adds no small scales: {listing(dict.fromkeys(upsampled), 3)}."
        )
    return done
