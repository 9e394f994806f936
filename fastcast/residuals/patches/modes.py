"""B modes of maps that live on a few patches, transformed over only the rings that they touch.

Compact patches go a band of latitude at a time through one kernel, which shares their Legendre work. Wide ones,
for which FFTs pay, go one at a time through ducc0.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastcast_kernels import painting, patches, threads
from fastcast_kernels.lanes import WIDTH, aligned

from ...observation.coarser import coarser_grids
from ...observation.layout import Layout
from ...observation.survey import Survey
from ...observation.window import Window
from ...sphere import transforms
from ...support.progress import Advance
from ..field_modes import turned_maps
from ..fields import Fields

_PAINTED = 2**18  # most pixels along a band's arcs, each of which takes 256 bytes
_BAND_PATTERNS = 16 * WIDTH
_BAND_COST = 12  # that of starting a band, in patterns
_LEAST = {8: 1e-18, 4: 1e-7}  # Wigner functions that are lost in rounding, by the bytes in a number
_SINGLE_ABOVE = 5e10  # multiplications in the products of modes
_LARGEST = 2.0**20  # mode, in its unit. Fourth powers then neither overflow nor vanish in single precision.


def precision_for(multiplications: float) -> type:
    """Single precision halves the cost of large products of modes. Their sums are kept in double."""
    return np.float32 if multiplications > _SINGLE_ABOVE else np.float64


def padded_width(patterns: int) -> int:
    """An odd number of blocks keeps the rows of modes from competing for the same lines of the processor's cache."""
    return WIDTH * (-(-patterns // WIDTH) | 1)


def _nothing(done: int) -> None:
    pass


class _Band(NamedTuple):
    """Consecutive patterns of a CSC matrix, all between two rings."""

    span: slice
    north: int
    south: int
    starts: np.ndarray
    parameters: np.ndarray
    weights: np.ndarray


def _bands(patterns: Any, norths: np.ndarray, souths: np.ndarray) -> Iterator[_Band]:
    """Add patterns to a band until the rings that they miss would cost more than a new one."""
    starts, parameters = patterns.indptr.astype(np.int64), patterns.indices.astype(np.int64)
    extents = list(zip(norths.tolist(), souths.tolist(), strict=True))
    start = 0
    while start < len(extents):
        north, south = extents[start]
        count = touched = 0
        for top, bottom in extents[start : start + _BAND_PATTERNS]:
            rings = max(south, bottom) + 1 - min(north, top)
            touched += bottom + 1 - top
            is_full = count >= WIDTH and (count // WIDTH + 1) * rings > patches.ARCS
            if is_full or (count + 1) * rings - touched > _BAND_COST * rings:
                break
            north, south, count = min(north, top), max(south, bottom), count + 1
        own = starts[start : start + count + 1]
        entries = slice(own[0], own[-1])
        yield _Band(
            slice(start, start + count), north, south, own - own[0], parameters[entries], patterns.data[entries]
        )
        start += count


class Patches(ABC):
    """Transforms Σ_p c_p Y_p for sparse *patterns* c of δβ."""

    size: int  # how many parameters there are
    lmax: int

    @abstractmethod
    def pieces(self) -> list[tuple["PatchModes", np.ndarray]]:
        """Sets of maps whose modes add up to these, each times its filter, which runs from ℓ = 0."""

    @abstractmethod
    def coarsened(self, lmax: int) -> "Patches":
        """Averaged over larger pixels, down to an Nside of `lmax`. Its power is wrong by about 2% at half of that ℓ."""

    @abstractmethod
    def quarter_turned(self) -> "Patches":
        """Those of (U, -Q), whose B modes are the E modes of these."""

    @abstractmethod
    def order(self, patterns: Any) -> np.ndarray:
        """An order in which neighbouring patterns have like heights and lie on much the same rings."""

    @abstractmethod
    def unit_for(self, patterns: Any) -> float:
        """A power of 2, in which the modes of some patterns suit single precision."""

    @abstractmethod
    def fill(self, patterns: Any, lmin: int, lmax: int, out: np.ndarray, advance: Advance = _nothing) -> np.ndarray:
        """Write real modes over √⟨w²⟩ to `out[mode, pattern]`, for a sparse CSC matrix of patterns.

        `out` may be wider, and of single precision. Returns for each ℓ the m beyond which every mode is zero.
        """

    def of(self, patterns: Any, lmin: int, lmax: int) -> np.ndarray:
        """The same in a new array."""
        out = np.empty(((lmax + 1) ** 2 - lmin**2, patterns.shape[1]))
        self.fill(patterns, lmin, lmax, out)
        return out

    def derivatives(self, lmin: int, lmax: int) -> tuple[np.ndarray, np.ndarray]:
        """The modes of every Y_p, and the pattern that holds each parameter."""
        unit = sparse.eye_array(self.size, format="csc")
        order = self.order(unit)
        return self.of(unit[:, order], lmin, lmax), np.argsort(order)


class PatchModes(Patches):
    """Those of one set of maps: y and each slot's Y."""

    def __init__(
        self, fields: Fields, survey: Survey, window: Window, layout: Layout, lmax: int, iterations: int
    ) -> None:
        self.norm = window.w2**-0.5
        self.lmax, self.iterations = lmax, iterations
        every_ring = np.arange(4 * survey.nside - 1)
        self._hold(turned_maps(fields, 1 + len(layout.index), survey, window, every_ring), survey, layout)

    def _hold(self, maps: np.ndarray, survey: Survey, layout: Layout) -> None:
        self.maps, self.survey, self.rings = maps, survey, transforms.rings(survey.nside)
        self.runs, self.edges = self._runs(layout)
        self.size, self.layout = layout.size, layout
        self.bounds = np.array([self.rings.start, self.rings.size])
        self.north = np.minimum.reduceat(self.runs[:, 1], self.edges[:-1])
        self.south = np.maximum.reduceat(self.runs[:, 1], self.edges[:-1])

    def pieces(self) -> list[tuple["PatchModes", np.ndarray]]:
        return [(self, np.ones(self.lmax + 1))]

    @property
    def nbytes(self) -> int:
        """Of its largest arrays."""
        return self.maps.nbytes + self.runs.nbytes

    def coarsened(self, lmax: int) -> "PatchModes":
        survey, layout, place = coarser_grids(self.survey, self.layout, lmax)[-1]
        if survey.nside == self.survey.nside:
            return self
        maps = np.zeros((len(self.maps), 12 * survey.nside**2))
        for coarse, fine in zip(maps, self.maps, strict=True):
            coarse[survey.pixels] = np.bincount(place, fine[self.survey.pixels]) * coarse.size / fine.size
        other = copy.copy(self)
        other.lmax = min(lmax, self.lmax)
        other._hold(maps, survey, layout)  # noqa: SLF001
        return other

    def quarter_turned(self) -> "PatchModes":
        other = copy.copy(self)
        other.maps = np.stack([self.maps[1::2], -self.maps[::2]], axis=1).reshape(self.maps.shape)
        return other

    def _runs(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Stretches of a ring that belong to one parameter, sorted by parameter."""
        pixels = self.survey.pixels
        group = layout.groups_in(slice(0, pixels.size))
        breaks = np.concatenate([[True], np.diff(pixels) > 1, [False]])
        breaks[np.searchsorted(pixels, self.rings.start)] = True
        pieces = np.flatnonzero(breaks[:-1] | np.append(True, group[1:] != group[:-1]))  # each within one group
        runs, owners = [], []
        for field, index in enumerate(layout.index, 1):  # field 0 is y
            owner = index[group[pieces]]
            is_first = breaks[pieces] | (np.diff(owner, prepend=-1) != 0)
            starts = pieces[is_first]
            ring = np.searchsorted(self.rings.start, pixels[starts], side="right") - 1
            sizes = np.diff(starts, append=pixels.size)
            runs.append(np.column_stack([np.full(starts.size, field), ring, pixels[starts], sizes]))
            owners.append(owner[is_first])
        every = np.concatenate(owners)
        order = np.argsort(every, kind="stable")
        return np.concatenate(runs)[order], np.searchsorted(every[order], np.arange(layout.size + 1))

    def _extents(self, patterns: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each pattern's first and last ring. Those of an empty pattern are arbitrary."""
        starts = np.minimum(patterns.indptr[:-1], patterns.nnz)
        own = np.append(patterns.indices, patterns.indices[-1:] if patterns.nnz else 0)
        return np.minimum.reduceat(self.north[own], starts), np.maximum.reduceat(self.south[own], starts)

    def order(self, patterns: Any) -> np.ndarray:
        north, south = self._extents(patterns)
        return np.lexsort([north + south, np.ceil(np.log(south - north + 2.0) / np.log(3))])

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Σ Ω (|Q| + |U|) at most, over the pixels of each parameter."""
        peaks = np.maximum(self.maps.max(axis=1), -self.maps.min(axis=1)).reshape(-1, 2).sum(axis=1)
        sums = np.add.reduceat(peaks[self.runs[:, 0]] * self.runs[:, 3], self.edges[:-1])
        return self.norm * self.rings.pixel_area * sums

    def unit_for(self, patterns: Any) -> float:
        return 2.0 ** np.frexp(np.max(self._sizes @ abs(patterns)) / _LARGEST)[1]

    def _painted(self, band: _Band, first: np.ndarray, arcs: np.ndarray, lanes: int, area: float) -> np.ndarray:
        """Columns along their `arcs[block, ring]`, as [pixel, stokes * lanes + lane]."""
        offsets = np.cumsum(arcs).reshape(arcs.shape) - arcs
        out = np.zeros((arcs.sum(), 2 * lanes))
        patterns = band.starts, band.parameters, area * self.norm * band.weights
        painting.paint(self.maps, self.runs, self.edges, self.bounds, *patterns, band.north, first, offsets, out)
        return out

    def _alone(self, band: _Band, is_touched: np.ndarray, lmin: int, lmax: int) -> np.ndarray:
        """The real modes of one pattern, by ducc0 over the rings that it touches."""
        part = self.rings.select(band.north + np.flatnonzero(is_touched))
        arcs = (is_touched * self.rings.size[band.north : band.south + 1])[None]
        turned = self._painted(band, np.zeros_like(arcs), arcs, 1, 1.0).T
        if not self.iterations:
            return transforms.real_modes(transforms.analyse(turned, part, lmax)[0], lmin, lmax)
        first = transforms.analyse(turned, part, self.lmax, both=True)  # iterating needs every ring and multipole
        alm = transforms.iterate(first, self.survey.nside, self.lmax, self.iterations)[0]
        return transforms.real_modes(alm, lmin, self.lmax)[: (lmax + 1) ** 2 - lmin**2]

    def _together(
        self, band: _Band, first: np.ndarray, arcs: np.ndarray, lmin: int, lmax: int, out: np.ndarray
    ) -> np.ndarray:
        """Write the real modes of a band to its columns of `out`, by the kernel. Returns the highest m at each ℓ."""
        chosen = np.flatnonzero(arcs.any(axis=0))
        part = self.rings.select(band.north + chosen)
        painted = self._painted(band, first, arcs, WIDTH, part.pixel_area)
        theta = np.resize(part.theta, -(-chosen.size // WIDTH) * WIDTH)
        angles = np.array([np.cos(theta), np.cos(theta / 2), np.sin(theta / 2)])
        step = np.tile(2 * np.pi / part.size, len(arcs))[:, None]
        phi = part.phi0 + 2 * np.pi / part.size * first[:, chosen]
        phi = phi.reshape(len(arcs), WIDTH, -1).swapaxes(1, 2).reshape(-1, WIDTH)
        turns = np.hstack([np.cos(phi), -np.sin(phi), np.cos(step), -np.sin(step)])
        shape = painted, np.append(0, np.cumsum(arcs[:, chosen])), angles, np.ascontiguousarray(turns)
        place = lmin, lmax, band.span.start, band.starts.size - 1, _LEAST[out.itemsize]
        highest_m = np.zeros(lmax + 1, np.int64)
        kernel = patches.transform_zone if out.dtype == float else patches.transform_zone_in_single
        sizes = (1, patches.STEP * patches.ROW), (2, 2 * WIDTH * len(turns)), (1, patches.STEP * WIDTH)
        kernel(*shape, *place, *(aligned(size, out.dtype) for size in sizes), highest_m, out)
        return highest_m

    def _sharing_pays(self, lengths: np.ndarray, arcs: np.ndarray, lmax: int) -> bool:
        """Compare rough counts of processor cycles. `lengths` is [pattern, ring] and `arcs` is [block, ring]."""
        count = len(arcs) * np.count_nonzero(arcs.any(axis=0))
        if self.iterations or lmax > patches.LMAX or count > patches.ARCS or arcs.sum() > _PAINTED:
            return False
        alone = np.count_nonzero(lengths) * (48 * self.survey.nside + lmax**2)
        return bool(lmax * (14 * arcs.sum() + 2 * lmax * count) < alone + 1e6 * np.count_nonzero(lengths.any(axis=1)))

    def _fill_band(self, band: _Band, lmin: int, lmax: int, out: np.ndarray) -> np.ndarray:
        """As `_together`, in whichever way is the faster."""
        blocks = -(-(band.starts.size - 1) // WIDTH)
        first, lengths = np.zeros((2, blocks * WIDTH, band.south + 1 - band.north), np.int64)
        painting.find_arcs(self.runs, self.edges, self.bounds, band.starts, band.parameters, band.north, first, lengths)
        arcs = lengths.reshape(blocks, WIDTH, -1).max(axis=1)
        if arcs.any() and self._sharing_pays(lengths, arcs, lmax):
            return self._together(band, first, arcs, lmin, lmax, out)
        for i, pattern in enumerate(range(band.span.start, band.span.stop)):
            one = band._replace(starts=band.starts[i : i + 2])
            out[:, pattern] = self._alone(one, lengths[i] > 0, lmin, lmax) if lengths[i].any() else 0
        return np.arange(lmax + 1)

    def fill(self, patterns: Any, lmin: int, lmax: int, out: np.ndarray, advance: Advance = _nothing) -> np.ndarray:
        bands = list(_bands(patterns, *self._extents(patterns)))
        highest_m = np.zeros(lmax + 1, np.int64)
        for some in threads.spans(len(bands), 16 * threads.count()):
            found = threads.run(lambda band: self._fill_band(band, lmin, lmax, out), bands[some])
            highest_m = np.max([highest_m, *found], axis=0)
            advance(bands[some][-1].span.stop - bands[some][0].span.start)
        return highest_m


class FilteredPatches(Patches):
    """The sum of several `PatchModes`, each times a filter in ℓ."""

    def __init__(self, pieces: list[tuple[PatchModes, np.ndarray]], lmax: int) -> None:
        self._pieces, self.lmax = pieces, lmax
        self.size = pieces[0][0].size

    def pieces(self) -> list[tuple[PatchModes, np.ndarray]]:
        return self._pieces

    def coarsened(self, lmax: int) -> Patches:
        pieces = [(piece.coarsened(lmax), psi) for piece, psi in self._pieces if psi[: lmax + 1].any()]
        return FilteredPatches(pieces, lmax)

    def quarter_turned(self) -> Patches:
        return FilteredPatches([(piece.quarter_turned(), psi) for piece, psi in self._pieces], self.lmax)

    def order(self, patterns: Any) -> np.ndarray:
        return self._pieces[-1][0].order(patterns)

    def unit_for(self, patterns: Any) -> float:
        return max(piece.unit_for(patterns) for piece, _ in self._pieces)

    def fill(self, patterns: Any, lmin: int, lmax: int, out: np.ndarray, advance: Advance = _nothing) -> np.ndarray:
        count = patterns.shape[1]
        highest_m = np.zeros(lmax + 1, np.int64)
        out[:, :count] = 0
        for piece, psi in self._pieces:
            if not (ell := lmin + np.flatnonzero(psi[lmin : lmax + 1])).size:
                continue
            low, high = int(ell[0]), int(ell[-1])
            own = aligned(((high + 1) ** 2 - low**2, padded_width(count)), out.dtype.type)
            highest_m[: high + 1] = np.maximum(highest_m[: high + 1], piece.fill(patterns, low, high, own))
            for each in ell.tolist():
                out[transforms.modes_of(each, lmin), :count] += (
                    float(psi[each]) * own[transforms.modes_of(each, low), :count]
                )
        advance(count)
        return highest_m
