"""The sky split into needlet bands, each held in pixels at the lowest Nside that serves it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fit.cells import Engine
from ...observation.emission import Emission, Stack
from ...observation.layout import Layout, coarser_grids
from ...observation.survey import Survey
from ...observation.window import Window, even_window
from ...sphere import transforms
from ...sphere.edges import nearest_observed
from ...sphere.resampling import parents
from ..fields import Fields, field_alm, weighted_fields
from ..patches.modes import NeedletPatches, PixelPatches, patch_maps

_CHANGE = 0.5  # in ln N_ℓ, from one chosen peak to the next
_MOST_CHOSEN = 16
_NARROWEST = 4  # multipoles between chosen peaks
_RESOLVED = 1.0  # a band's last multipole, over the least Nside at which it is held
_LEAST_NSIDE = 32  # below this, sums over pixels are poor integrals, and save no time
_WHOLE_SKY = even_window(1.0)


def filters(peaks: Sequence[int] | np.ndarray, lmin: int, lmax: int) -> np.ndarray:
    """ψ = sin(πt/2) as [band, ℓ from 0], where t is 1 at a band's own peak and falls linearly to 0 at its neighbours'.

    The first and the last stay at 1 out to the ends of the range, so Σ ψ² is 1 within it. Below `lmin`, all are 0.
    """
    ell = np.arange(lmax + 1)
    t = np.array([np.interp(ell, peaks, at_peaks) for at_peaks in np.eye(len(peaks))])
    return np.sin(np.pi / 2 * t) * (ell >= lmin)


def chosen_peaks(ell: np.ndarray, log_noise: np.ndarray, shares: np.ndarray, slope: float = 0.0) -> np.ndarray:
    """Peaks between which the noise changes by about equal amounts, in the channels that matter.

    Args:
        ell: The multipoles to be covered.
        log_noise: ln N as [channel, ℓ].
        shares: Each channel's part of the cleaned map's noise, as [channel, ℓ].
        slope: Any power of ℓ that the weights follow besides the noise.
    """
    sensitivity = np.exp(log_noise.min(axis=1, keepdims=True) - log_noise)  # a channel near its best helps the fit
    importance = (shares + sensitivity / len(log_noise))[:, 1:]
    change = np.sqrt(np.sum(importance * np.diff(log_noise) ** 2, axis=0) + (slope * np.diff(np.log(ell))) ** 2)
    distance = np.append(0, np.cumsum(np.minimum(change, _CHANGE / _NARROWEST)))  # from the first multipole
    intervals = int(np.ceil(distance[-1] / _CHANGE - 0.1))  # a tenth of a step is not worth another band
    count = min(intervals + 1, _MOST_CHOSEN)
    if count == 1:
        return ell[:1]
    return np.unique(np.interp(np.linspace(0, distance[-1], count), distance, ell).round().astype(int))


@dataclass(frozen=True, eq=False)
class Grid:
    """The survey in pixels of some Nside. A pixel on the edge counts by the share of it that is observed."""

    engine: Engine  # the pixels at this Nside, in the survey's groups
    parent: np.ndarray  # for each of the survey's own pixels, the place among these of the one that holds it
    children: int  # how many of the survey's own pixels make one of these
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
        mean_weights[0, survey.pixels] = np.bincount(self.parent, weights) / self.children
        area = np.pi / (3 * self.nside**2)
        with_weights_as_hits = replace(survey, hits=area * mean_weights)
        return replace(self.engine, survey=with_weights_as_hits).moments(maps)


def _grids(survey: Survey, layout: Layout) -> list[Grid]:
    """The grids from the survey's own Nside downwards."""
    grids: list[Grid] = []
    for grid in reversed(coarser_grids(survey, layout, _LEAST_NSIDE)):
        engine = Engine(grid.survey, grid.layout, np.empty(0))
        children = (survey.nside // grid.survey.nside) ** 2
        grids.append(Grid(engine, grid.parent, children, coarser=grids[-1] if grids else None))
    return grids[::-1]


@dataclass(frozen=True, eq=False)
class Band:
    """One needlet band, cut to a range of multipoles."""

    index: int
    psi: np.ndarray  # from ℓ = 0 to the last at which it is not 0
    grid: Grid

    @property
    def lmax(self) -> int:
        """Its last multipole."""
        return self.psi.size - 1

    def maps(self, alm: np.ndarray) -> Stack:
        """d_b on the whole sphere, from the channels' coefficients as [B and any E, channel, alm]."""
        filtered = alm[..., transforms.places_up_to(self.lmax, transforms.lmax_of(alm))]
        filtered *= self.psi[transforms.multipoles(self.lmax)]
        nside = self.grid.nside
        maps = np.empty((alm.shape[1], 2, 12 * nside**2))
        for k, (q, u) in enumerate(maps):  # `transforms.stokes_maps`, without its copy
            u[:], minus_q = transforms.synthesise(np.ascontiguousarray(filtered[:, k]), nside, self.lmax, spin=2)
            np.negative(minus_q, out=q)
        return Stack(maps.reshape(-1, maps.shape[-1]))


class Needlets:
    """Needlet bands with these peaks, from `lmin` upwards, on a survey whose pixels are in the groups of a layout."""

    def __init__(self, peaks: np.ndarray, lmin: int, survey: Survey, layout: Layout) -> None:
        self.peaks, self.lmin, self.survey, self.layout = peaks, lmin, survey, layout
        self.group = layout.groups_in(slice(0, survey.pixels.size))  # of each of the survey's pixels
        self.grids = _grids(survey, layout)

    def bands(self, lmax: int, lmin: int = 0) -> list[Band]:
        """The bands that hold any multipole of a range, each on the coarsest grid that resolves it."""
        bands = []
        for index, padded in enumerate(filters(self.peaks, max(lmin, self.lmin), lmax)):
            psi = np.trim_zeros(padded, "b")
            if psi.size:
                fine_enough = [grid for grid in self.grids if _RESOLVED * grid.nside >= psi.size - 1]
                bands.append(Band(index, psi, fine_enough[-1] if fine_enough else self.grids[0]))
        return bands

    def squared_filters(self, ell: np.ndarray) -> np.ndarray:
        """ψ_b² as [band, ℓ]: the shares in which a multipole takes the weights of each band."""
        return filters(self.peaks, 0, int(ell.max()))[:, ell] ** 2

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """∫ values dΩ/4π over each group, for values at the survey's pixels."""
        return np.bincount(self.group, values, self.layout.groups) / (12 * self.survey.nside**2)

    def window_shares(self, window: Window) -> np.ndarray:
        """Each group's share of ∫ w² dΩ."""
        return self.by_group(window.whole_map(self.survey)[self.survey.pixels] ** 2) / window.w2


@dataclass(frozen=True, eq=False)
class BandWeights:
    """The weights W_b of the channels in each band and each group, which make one or more fields.

    A band spills over the edge of the mask. That part is kept, with the weights of the nearest observed pixel.
    """

    needlets: Needlets
    values: Sequence[np.ndarray]  # for each band, as [field * channels + channel, group]
    channels: int

    @property
    def count(self) -> int:
        """How many fields they make."""
        return len(self.values[0]) // self.channels

    def first_field(self) -> "BandWeights":
        """The weights of the first field alone, which is the CMB or y."""
        return replace(self, values=[each[: self.channels] for each in self.values])

    def _fields(self, band: Band, alm: np.ndarray) -> Fields:
        """W_b d_b on the whole sphere."""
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
            in_band = field_alm(self._fields(band, alm), self.count, sphere, _WHOLE_SKY, band.lmax, iterations, with_e)
            in_band *= band.psi[transforms.multipoles(band.lmax)]
            total[..., transforms.places_up_to(band.lmax, lmax)] += in_band
        return total

    def patches(self, alm: np.ndarray, iterations: int) -> NeedletPatches:
        """What `applied` gives, but with each Y divided among the patches of its parameter."""
        pieces = []
        for band in self.needlets.bands(transforms.lmax_of(alm)):
            sphere = band.grid.whole_sphere
            maps = patch_maps(self._fields(band, alm), sphere.survey, _WHOLE_SKY, sphere.layout, band.lmax, iterations)
            pieces.append((maps, band.psi))
        return NeedletPatches(pieces)

    def in_pixels(self, emission: Emission, ell: int) -> Fields:
        """What the weights of one multipole, Σ_b ψ_b² W_b, make of each observed pixel."""
        squares = self.needlets.squared_filters(np.array([ell]))[:, 0]
        weights = sum(square * each for square, each in zip(squares, self.values, strict=True) if square)
        return weighted_fields(np.asarray(weights), self.needlets.grids[0].engine, emission)

    def patches_in_pixels(self, emission: Emission, window: Window, ell: int) -> PixelPatches:
        """What `in_pixels` gives, under a window and up to that multipole, with each Y divided among its patches."""
        survey, layout = self.needlets.survey, self.needlets.layout
        return PixelPatches(patch_maps(self.in_pixels(emission, ell), survey, window, layout, ell, iterations=0))
