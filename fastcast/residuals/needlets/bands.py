"""The sky split into needlet bands, each held in pixels at the lowest Nside that serves it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fit.cells import Engine
from ...observation.coarser import coarser_grids
from ...observation.emission import Emission, Stack
from ...observation.layout import Layout
from ...observation.survey import Survey
from ...observation.window import Window, even_window
from ...sphere import transforms
from ...sphere.edges import nearest_observed
from ...sphere.resampling import parents
from ..field_modes import field_alm
from ..fields import Fields, weighted_fields
from ..patches.modes import FilteredPatches, PatchModes
from .filters import filters

_RESOLVED = 1.0  # a band's last multipole, over the least Nside at which it is held
_LEAST_NSIDE = 32  # below this, sums over pixels are poor integrals, and save no time
_WHOLE_SKY = even_window(1.0)


@dataclass(frozen=True, eq=False)
class Grid:
    """The survey's pixels at some Nside. A pixel on the edge counts by the share of it that is observed."""

    engine: Engine  # at this Nside, with the groups of the survey's own
    place: np.ndarray  # among these pixels, of each of the survey's own
    children: int  # how many of those make one of these
    coarser: "Grid | None"  # the grid of half this Nside, if each of its pixels lies within one group

    @property
    def nside(self) -> int:
        """The resolution of its maps."""
        return self.engine.survey.nside

    @cached_property
    def whole_sphere(self) -> Engine:
        """Every pixel, in the group of the nearest observed one. That is sought on the coarsest grid."""
        survey, layout = self.engine.survey, self.engine.layout
        pixels = np.arange(12 * self.nside**2)
        if self.coarser is not None:
            group = self.coarser.whole_sphere.layout.group
            assert group is not None
            group = group[parents(self.nside, self.coarser.nside, pixels)]
        else:
            group = np.full(pixels.size, -1)
            group[survey.pixels] = layout.groups_in(slice(0, survey.pixels.size))
            group = group[nearest_observed(group >= 0, self.nside)]
        return Engine(replace(survey, pixels=pixels), replace(layout, group=group), np.empty(0))

    def moments(self, maps: Stack, weights: np.ndarray) -> np.ndarray:
        """Σ_p Ω weights_p d dᵗ as [group, channel, channel], for weights at the survey's own pixels."""
        survey = self.engine.survey
        mean_weights = np.zeros((1, 12 * self.nside**2))
        mean_weights[0, survey.pixels] = np.bincount(self.place, weights) / self.children
        area = np.pi / (3 * self.nside**2)
        return replace(self.engine, survey=replace(survey, hits=area * mean_weights)).moments(maps)


def _grids(survey: Survey, layout: Layout) -> list[Grid]:
    """From the survey's own Nside downwards."""
    grids: list[Grid] = []
    for own, groups, place in reversed(coarser_grids(survey, layout, _LEAST_NSIDE)):
        children = (survey.nside // own.nside) ** 2
        grids.append(Grid(Engine(own, groups, np.empty(0)), place, children, grids[-1] if grids else None))
    return grids[::-1]


@dataclass(frozen=True, eq=False)
class Band:
    """One band, within a range of multipoles."""

    index: int
    psi: np.ndarray  # from ℓ = 0 to the last at which it is not 0
    grid: Grid

    @property
    def lmax(self) -> int:
        """Its last multipole."""
        return self.psi.size - 1

    def maps(self, alm: np.ndarray) -> Stack:
        """d_b on the whole sphere, from coefficients as [B and any E, channel, alm]."""
        own = alm[..., transforms.places_up_to(self.lmax, transforms.lmax_of(alm))]
        own *= self.psi[transforms.multipoles(self.lmax)]
        nside = self.grid.nside
        rows = np.empty((alm.shape[1], 2, 12 * nside**2))
        for k, (q, u) in enumerate(rows):
            u[:], minus_q = transforms.synthesise(np.ascontiguousarray(own[:, k]), nside, self.lmax, spin=2)
            np.negative(minus_q, out=q)
        return Stack(rows.reshape(-1, rows.shape[-1]))


class Needlets:
    """Bands with these peaks, on a survey whose pixels are in the groups of a layout."""

    def __init__(self, peaks: np.ndarray, lmin: int, survey: Survey, layout: Layout) -> None:
        self.peaks, self.lmin, self.survey, self.layout = peaks, lmin, survey, layout
        self.group = layout.groups_in(slice(0, survey.pixels.size))
        self.grids = _grids(survey, layout)

    def bands(self, lmax: int, lmin: int = 0) -> list[Band]:
        """Those that hold any multipole of a range."""
        found = []
        for index, psi in enumerate(filters(self.peaks, max(lmin, self.lmin), lmax)):
            if (own := np.trim_zeros(psi, "b")).size:
                fine_enough = [grid for grid in self.grids if _RESOLVED * grid.nside >= own.size - 1]
                found.append(Band(index, own, fine_enough[-1] if fine_enough else self.grids[0]))
        return found

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The integral over each group, of values at the survey's pixels, over 4π."""
        return np.bincount(self.group, values, self.layout.groups) / (12 * self.survey.nside**2)


@dataclass(frozen=True, eq=False)
class BandWeights:
    """The weights W_b of the channels in each band and each group, which make one or more fields.

    A band spills over the edge of the mask. That part is kept, with the weights of the nearest observed pixel.
    """

    needlets: Needlets
    values: Sequence[np.ndarray]  # for each band, as [field * channels + k, group]
    channels: int

    @property
    def count(self) -> int:
        """How many fields they make."""
        return len(self.values[0]) // self.channels

    def first_field(self) -> "BandWeights":
        """Those of the CMB alone, or of y."""
        return replace(self, values=[each[: self.channels] for each in self.values])

    def _fields(self, band: Band, alm: np.ndarray) -> Fields:
        return weighted_fields(self.values[band.index], band.grid.whole_sphere, band.maps(alm))

    def applied(self, alm: np.ndarray, iterations: int, with_e: bool = True) -> np.ndarray:
        """Σ_b ψ_b × the modes of W_b d_b, as [B and any E, field, alm], from the channels' [B or E, channel, alm]."""
        lmax, needlets = transforms.lmax_of(alm), self.needlets
        if needlets.layout.groups == 1:  # each multipole then has the weights Σ_b ψ_b² W_b, and no map is needed
            squares = filters(needlets.peaks, needlets.lmin, lmax) ** 2
            by_multipole = squares.T @ np.reshape(self.values, (len(squares), -1))
            return transforms.combined(by_multipole.reshape(lmax + 1, -1, self.channels), alm[: 1 + with_e])
        total = np.zeros((1 + with_e, self.count, alm.shape[-1]), complex)
        for band in needlets.bands(lmax):
            sphere = band.grid.whole_sphere.survey
            own = field_alm(self._fields(band, alm), self.count, sphere, _WHOLE_SKY, band.lmax, iterations, with_e)
            total[..., transforms.places_up_to(band.lmax, lmax)] += own * band.psi[transforms.multipoles(band.lmax)]
        return total

    def patches(self, alm: np.ndarray, iterations: int) -> FilteredPatches:
        """As `applied`, for each parameter's own part of its Y."""
        lmax, pieces = transforms.lmax_of(alm), []
        for band in self.needlets.bands(lmax):
            sphere = band.grid.whole_sphere
            modes = PatchModes(self._fields(band, alm), sphere.survey, _WHOLE_SKY, sphere.layout, band.lmax, iterations)
            pieces.append((modes, band.psi))
        return FilteredPatches(pieces, lmax)

    def in_pixels(self, emission: Emission, ell: int) -> Fields:
        """What the weights of one multipole, Σ_b ψ_b² W_b, make of each observed pixel."""
        squares = filters(self.needlets.peaks, 0, ell)[:, ell] ** 2
        weights = sum(square * each for square, each in zip(squares, self.values, strict=True) if square)
        return weighted_fields(np.asarray(weights), self.needlets.grids[0].engine, emission)

    def patches_in_pixels(self, emission: Emission, window: Window, ell: int) -> PatchModes:
        """As `in_pixels`, for each parameter's own part of its Y, up to that multipole."""
        needlets = self.needlets
        return PatchModes(self.in_pixels(emission, ell), needlets.survey, window, needlets.layout, ell, iterations=0)
