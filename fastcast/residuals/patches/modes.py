"""The real B modes of the columns of Y (Eq. 19), and of sparse combinations of them.

A *pattern* is a sparse δβ. Patterns are the columns of a CSC matrix over the parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from fastcast_kernels.lanes import WIDTH, aligned

from ...observation.layout import Layout
from ...observation.survey import Survey
from ...observation.window import Window
from ...sphere.transforms import mode_count, modes_of
from ...support.progress import Advance
from ..fields import Fields, rotated_maps
from .maps import PatchMaps
from .zones import like_with_like, transform_patterns

_SINGLE_ABOVE = 5e10  # multiplications in the products of modes
_LARGEST_MODE = 2.0**20  # in its unit. Fourth powers then neither overflow nor vanish in single precision.


def precision_for(multiplications: float) -> type:
    """The type for products of modes. Single precision halves the cost of large ones, whose sums stay in double."""
    return np.float32 if multiplications > _SINGLE_ABOVE else np.float64


def padded_width(patterns: int) -> int:
    """Columns for an array of modes: an odd number of blocks, so that its rows do not share lines of the cache."""
    blocks = -(-patterns // WIDTH)
    return WIDTH * (blocks | 1)


def _silent(done: int) -> None:
    pass


class Patches(ABC):
    """The modes of w × Y δβ over √⟨w²⟩. They are a sum over some *pieces*, each of which is maps and a filter in ℓ."""

    def __init__(self, pieces: list[tuple[PatchMaps, np.ndarray]]) -> None:
        self.pieces = pieces  # the filters run from ℓ = 0
        self.size = pieces[0][0].layout.size  # how many parameters there are

    @property
    def nbytes(self) -> int:
        """The size of the maps."""
        return sum(maps.nbytes for maps, _ in self.pieces)

    @abstractmethod
    def coarsened(self, lmax: int) -> "Patches":
        """The same in larger pixels, down to an Nside of `lmax`. The power is wrong by about 2% at half of that ℓ."""

    @abstractmethod
    def with_e_as_b(self) -> "Patches":
        """The patches whose B modes are the E modes of these."""

    @abstractmethod
    def fill(
        self, patterns: sparse.csc_array, lmin: int, lmax: int, out: np.ndarray, advance: Advance = _silent
    ) -> np.ndarray:
        """Write the real modes of each pattern to `out[mode, pattern]`, which may be wider, and of single precision.

        Returns, for each ℓ from 0, the m beyond which every mode is zero.
        """

    def order(self, patterns: sparse.csc_array) -> np.ndarray:
        """The order in which `fill` takes these patterns fastest."""
        finest, _ = self.pieces[-1]
        return like_with_like(finest, patterns)

    def unit_for(self, patterns: sparse.csc_array) -> float:
        """A power of 2, in units of which the modes of these patterns suit single precision."""
        largest = max(np.max(maps.largest_integrals @ abs(patterns)) for maps, _ in self.pieces)
        return 2.0 ** np.frexp(largest / _LARGEST_MODE)[1]

    def of(self, patterns: sparse.csc_array, lmin: int, lmax: int) -> np.ndarray:
        """The real modes of some patterns, as [mode, pattern]."""
        out = np.empty((mode_count(lmin, lmax), patterns.shape[1]))
        self.fill(patterns, lmin, lmax, out)
        return out

    def columns(self, lmin: int, lmax: int) -> tuple[np.ndarray, np.ndarray]:
        """Y as [mode, column], with its columns in the fastest order, and then the column of each parameter."""
        identity = sparse.eye_array(self.size, format="csc")
        order = self.order(identity)
        return self.of(identity[:, order], lmin, lmax), np.argsort(order)


def patch_maps(fields: Fields, survey: Survey, window: Window, layout: Layout, lmax: int, iterations: int) -> PatchMaps:
    """Make the whole maps of y and of each Y, under a window."""
    every_ring = np.arange(4 * survey.nside - 1)
    values = rotated_maps(fields, 1 + len(layout.index), survey, window, every_ring)
    return PatchMaps.of(values, window.w2**-0.5, survey, layout, lmax, iterations)


class PixelPatches(Patches):
    """One set of maps with no filter, as the pixel domain gives."""

    def __init__(self, maps: PatchMaps) -> None:
        super().__init__([(maps, np.ones(maps.lmax + 1))])
        self.maps = maps

    def coarsened(self, lmax: int) -> Patches:
        return PixelPatches(self.maps.coarsened(lmax))

    def with_e_as_b(self) -> Patches:
        return PixelPatches(self.maps.with_e_as_b())

    def fill(
        self, patterns: sparse.csc_array, lmin: int, lmax: int, out: np.ndarray, advance: Advance = _silent
    ) -> np.ndarray:
        return transform_patterns(self.maps, patterns, lmin, lmax, out, advance)


class NeedletPatches(Patches):
    """A set of maps for each needlet band or tier of the sky, whose modes are multiplied by its own filter ψ."""

    def coarsened(self, lmax: int) -> Patches:
        return NeedletPatches([(maps.coarsened(lmax), psi) for maps, psi in self.pieces if psi[: lmax + 1].any()])

    def with_e_as_b(self) -> Patches:
        return NeedletPatches([(maps.with_e_as_b(), psi) for maps, psi in self.pieces])

    def fill(
        self, patterns: sparse.csc_array, lmin: int, lmax: int, out: np.ndarray, advance: Advance = _silent
    ) -> np.ndarray:
        count = patterns.shape[1]
        highest_m = np.zeros(lmax + 1, np.int64)
        out[:, :count] = 0
        for maps, psi in self.pieces:
            multipoles = (lmin + np.flatnonzero(psi[lmin : lmax + 1])).tolist()
            if not multipoles:
                continue
            low, high = multipoles[0], multipoles[-1]
            in_band = aligned((mode_count(low, high), padded_width(count)), out.dtype.type)
            highest_in_band = transform_patterns(maps, patterns, low, high, in_band, _silent)
            highest_m[: high + 1] = np.maximum(highest_m[: high + 1], highest_in_band)
            for ell in multipoles:
                out[modes_of(ell, lmin), :count] += float(psi[ell]) * in_band[modes_of(ell, low), :count]
        advance(count)
        return highest_m


def sum_of_patches(terms: Sequence[tuple[Patches, np.ndarray]]) -> Patches:
    """The sum of some patches, each with its modes multiplied by factors that run from ℓ = 0. One alone has none."""
    if len(terms) == 1:
        return terms[0][0]
    pieces = [(maps, psi * factors[: psi.size]) for patches, factors in terms for maps, psi in patches.pieces]
    return NeedletPatches(sorted(pieces, key=lambda piece: piece[0].lmax))
