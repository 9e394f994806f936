"""The B modes of Y δβ for many *patterns*, which are sparse δβ, transformed over only the rings that they touch.

Patterns at much the same latitude make a *zone*. One kernel can transform a whole zone, so that its patterns share
their Legendre functions. Wide patterns gain more from FFTs, and go one at a time through ducc0. A model of the two
costs chooses for each zone. The modes are the same either way, to rounding.

The kernel takes the patterns in *blocks* of `WIDTH`. An *arc* is the stretch of one ring that a block covers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastcast_kernels import painting, patches, threads
from fastcast_kernels.lanes import WIDTH, aligned

from ...sphere import transforms
from ...support.progress import Advance
from .maps import PatchMaps

# The cost model, in nanoseconds. It was fitted to the CPU time of both transforms on 33 zones, on one thread of an AMD
# EPYC in double precision: Nside 32 to 256, ℓmax 64 to 400, and patches of Nside 1 to 32. On none of those zones was
# its choice more than 15% slower than the other. Only the ratios matter.
_KERNEL_FOURIER_NS = 10.0  # for each order m and each pixel along an arc
_KERNEL_LEGENDRE_NS = 2.4  # × ℓmax², for each arc
_DUCC_FOURIER_NS = 50.0  # × Nside, for each ring of each pattern
_DUCC_LEGENDRE_NS = 0.5  # × ℓmax², likewise
_DUCC_START_NS = 1.7e5  # for each pattern

_MOST_PAINTED = 2**18  # pixels along a zone's arcs. Each takes 2 × WIDTH doubles, so this is 64 MB.
_MOST_PATTERNS = 16 * WIDTH  # in a zone
_MOST_PADDING = 12  # a zone ends once the rings that its patterns miss add up to this many times its own
_NEGLIGIBLE = {8: 1e-18, 4: 1e-7}  # a Wigner function that is lost in rounding, by the bytes in a number


class _Zone(NamedTuple):
    """Consecutive columns of a CSC matrix of patterns, all of which lie between two rings."""

    columns: range
    north: int  # the first ring
    south: int  # the last
    starts: np.ndarray  # pattern i has the entries from `starts[i]` to before `starts[i + 1]` of the next two
    parameters: np.ndarray
    weights: np.ndarray  # δβ of those parameters


def like_with_like(maps: PatchMaps, patterns: sparse.csc_array) -> np.ndarray:
    """An order of the patterns that makes compact zones: by height, within a factor 3, and then by latitude."""
    north, south = maps.ring_ranges(patterns)
    height_class = np.ceil(np.log(south - north + 2.0) / np.log(3))
    return np.lexsort([north + south, height_class])


def _zones(maps: PatchMaps, patterns: sparse.csc_array) -> Iterator[_Zone]:
    """Divide the patterns, in the order given. A zone grows until it is full, or too much of it would be padding."""
    starts, parameters = patterns.indptr.astype(np.int64), patterns.indices.astype(np.int64)
    ranges = list(zip(*(ends.tolist() for ends in maps.ring_ranges(patterns)), strict=True))
    first = 0
    while first < len(ranges):
        north, south = ranges[first]
        count = touched = 0
        for top, bottom in ranges[first : first + _MOST_PATTERNS]:
            rings = max(south, bottom) + 1 - min(north, top)
            touched += bottom + 1 - top
            is_full = count >= WIDTH and (count // WIDTH + 1) * rings > patches.ARCS
            padding = (count + 1) * rings - touched
            if is_full or padding > _MOST_PADDING * rings:
                break
            north, south, count = min(north, top), max(south, bottom), count + 1
        own = starts[first : first + count + 1]
        entries = slice(own[0], own[-1])
        yield _Zone(
            range(first, first + count), north, south, own - own[0], parameters[entries], patterns.data[entries]
        )
        first += count


def _painted(maps: PatchMaps, zone: _Zone, first: np.ndarray, arcs: np.ndarray, lanes: int, area: float) -> np.ndarray:
    """`area` × w × Y δβ/√⟨w²⟩ along the arcs, end to end, as [pixel, stokes * lanes + lane].

    Args:
        first: Where each pattern starts on each ring, as [pattern, ring].
        arcs: Their lengths, as [block, ring].
        lanes: How many patterns make a block.
    """
    offsets = np.cumsum(arcs).reshape(arcs.shape) - arcs
    out = np.zeros((arcs.sum(), 2 * lanes))
    patterns = zone.starts, zone.parameters, area * maps.norm * zone.weights
    painting.paint(maps.values, maps.runs, maps.edges, maps.ring_bounds, *patterns, zone.north, first, offsets, out)
    return out


def _by_ducc(maps: PatchMaps, zone: _Zone, is_touched: np.ndarray, lmin: int, lmax: int) -> np.ndarray:
    """The real modes of a zone of one pattern. `is_touched` says which of the zone's rings it lies on."""
    rings = maps.rings.select(zone.north + np.flatnonzero(is_touched))
    whole_rings = (is_touched * maps.rings.size[zone.north : zone.south + 1])[None]
    values = _painted(maps, zone, np.zeros_like(whole_rings), whole_rings, lanes=1, area=1.0).T
    if not maps.iterations:
        return transforms.real_modes(transforms.analyse(values, rings, lmax)[0], lmin, lmax)
    plain = transforms.analyse(values, rings, maps.lmax, both=True)  # to iterate needs E modes and every multipole
    alm = transforms.iterate(plain, maps.survey.nside, maps.lmax, maps.iterations)[0]
    return transforms.real_modes(alm, lmin, maps.lmax)[: transforms.mode_count(lmin, lmax)]


def _unit_phases(rings: transforms.Rings, first: np.ndarray) -> np.ndarray:
    """For each arc, e^(-iφ) at the first pixel of each of its patterns, and e^(-iΔφ) from one pixel to the next."""
    blocks = len(first) // WIDTH
    spacing = 2 * np.pi / rings.size
    phi = rings.phi0 + spacing * first  # [pattern, ring]
    phi = phi.reshape(blocks, WIDTH, -1).swapaxes(1, 2).reshape(-1, WIDTH)  # [arc, lane]
    step = np.tile(spacing, blocks)[:, None]
    return np.ascontiguousarray(np.hstack([np.cos(phi), -np.sin(phi), np.cos(step), -np.sin(step)]))


def _by_kernel(
    maps: PatchMaps, zone: _Zone, first: np.ndarray, arcs: np.ndarray, lmin: int, lmax: int, out: np.ndarray
) -> np.ndarray:
    """Write the real modes of a zone to its columns of `out`. Returns the highest m in use at each ℓ."""
    touched = np.flatnonzero(arcs.any(axis=0))
    rings = maps.rings.select(zone.north + touched)
    painted = _painted(maps, zone, first, arcs, WIDTH, rings.pixel_area)
    offsets = np.append(0, np.cumsum(arcs[:, touched]))
    theta = np.resize(rings.theta, -(-touched.size // WIDTH) * WIDTH)
    angles = np.array([np.cos(theta), np.cos(theta / 2), np.sin(theta / 2)])
    phases = _unit_phases(rings, first[:, touched])

    room_shapes = (1, patches.STEP * patches.ROW), (2, 2 * WIDTH * len(phases)), (1, patches.STEP * WIDTH)
    room = [aligned(shape, out.dtype) for shape in room_shapes]
    highest_m = np.zeros(lmax + 1, np.int64)
    kernel = patches.transform_zone if out.dtype == float else patches.transform_zone_in_single
    columns = zone.columns.start, len(zone.columns)
    kernel(painted, offsets, angles, phases, lmin, lmax, *columns, _NEGLIGIBLE[out.itemsize], *room, highest_m, out)
    return highest_m


def _kernel_is_faster(maps: PatchMaps, lengths: np.ndarray, arcs: np.ndarray, lmax: int) -> bool:
    """Whether the kernel can take a zone, and would beat ducc0. `lengths` is [pattern, ring], `arcs` [block, ring]."""
    arc_count = len(arcs) * np.count_nonzero(arcs.any(axis=0))
    if maps.iterations or lmax > patches.LMAX or arc_count > patches.ARCS or arcs.sum() > _MOST_PAINTED:
        return False
    by_kernel = _KERNEL_FOURIER_NS * lmax * arcs.sum() + _KERNEL_LEGENDRE_NS * lmax**2 * arc_count
    per_ring = _DUCC_FOURIER_NS * maps.survey.nside + _DUCC_LEGENDRE_NS * lmax**2
    by_ducc = per_ring * np.count_nonzero(lengths) + _DUCC_START_NS * np.count_nonzero(lengths.any(axis=1))
    return bool(by_kernel < by_ducc)


def _transform_zone(maps: PatchMaps, zone: _Zone, lmin: int, lmax: int, out: np.ndarray) -> np.ndarray:
    """What `_by_kernel` does, in whichever way is the faster."""
    blocks = -(-len(zone.columns) // WIDTH)
    first, lengths = np.zeros((2, blocks * WIDTH, zone.south + 1 - zone.north), np.int64)  # [pattern, ring]
    painting.find_arcs(
        maps.runs, maps.edges, maps.ring_bounds, zone.starts, zone.parameters, zone.north, first, lengths
    )
    arcs = lengths.reshape(blocks, WIDTH, -1).max(axis=1)
    if arcs.any() and _kernel_is_faster(maps, lengths, arcs, lmax):
        return _by_kernel(maps, zone, first, arcs, lmin, lmax, out)
    for i, column in enumerate(zone.columns):
        alone = zone._replace(starts=zone.starts[i : i + 2])
        out[:, column] = _by_ducc(maps, alone, lengths[i] > 0, lmin, lmax) if lengths[i].any() else 0
    return np.arange(lmax + 1)


def transform_patterns(
    maps: PatchMaps, patterns: sparse.csc_array, lmin: int, lmax: int, out: np.ndarray, advance: Advance
) -> np.ndarray:
    """Write the real B modes of each pattern to `out[mode, pattern]`. Returns the highest m in use at each ℓ."""
    zones = list(_zones(maps, patterns))
    highest_m = np.zeros(lmax + 1, np.int64)
    for span in threads.spans(len(zones), 16 * threads.count()):  # in batches, only to report progress
        found = threads.run(lambda zone: _transform_zone(maps, zone, lmin, lmax, out), zones[span])
        highest_m = np.max([highest_m, *found], axis=0)
        advance(sum(len(zone.columns) for zone in zones[span]))
    return highest_m
