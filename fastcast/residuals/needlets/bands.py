"""The sky split into needlet bands, each held in pixels at the lowest Nside that serves it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...fit.cells import Engine
from ...observation.coarser import coarser_grids
from ...observation.emission import Stack
from ...observation.layout import Layout
from ...observation.survey import Survey
from ...observation.window import Window
from ...sphere import transforms
from ..field_modes import field_alm
from ..fields import Fields, quarter_turned, weighted_fields
from ..patches.modes import FilteredPatches, PatchModes
from .filters import filters

_RESOLVED = 1.0  # a band's last multipole, over the least Nside at which it is held
_LEAST_NSIDE = 32  # below this, sums over pixels are poor integrals, and save no time
Weights = Sequence[np.ndarray]  # for each band, as [field * channels + k, group]


@dataclass(frozen=True, eq=False)
class Grid:
    """The survey's pixels at some Nside. A pixel on the edge counts by the share of it that is observed."""

    engine: Engine  # at this Nside, with the groups of the survey's own
    place: np.ndarray  # among these pixels, of each of the survey's own
    children: int  # how many of those make one of these
    observed: np.ndarray  # whether each of the survey's own is within the mask

    def row(self, values: np.ndarray) -> np.ndarray:
        """A whole map, from the means of some values at the survey's own pixels, which are 0 elsewhere."""
        survey = self.engine.survey
        whole = np.zeros((1, 12 * survey.nside**2))
        whole[0, survey.pixels] = np.bincount(self.place, values) / self.children
        return whole

    @cached_property
    def footprint(self) -> Window:
        """The share of each pixel that is within the mask. It does not rescale what it multiplies."""
        return Window(1.0, 1.0, partial(np.asarray, self.row(self.observed)))

    def moments(self, maps: Stack, weights: np.ndarray) -> np.ndarray:
        """Σ_p Ω weights_p d dᵗ as [group, channel, channel], for weights at the survey's own pixels."""
        survey = self.engine.survey
        area = np.pi / (3 * survey.nside**2)
        return replace(self.engine, survey=replace(survey, hits=area * self.row(weights))).moments(maps)


def _grids(survey: Survey, layout: Layout, lowest: int) -> list[Grid]:
    """From the survey's own Nside downwards."""
    observed = survey.mask[0, survey.pixels] > 0 if survey.mask.size else np.ones(survey.pixels.size, bool)
    grids = enumerate(coarser_grids(survey, layout, lowest))
    return [Grid(Engine(own, groups, np.empty(0)), place, 4**i, observed) for i, (own, groups, place) in grids]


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
        """d_b, from coefficients as [B and any E, channel, alm]."""
        own = alm[..., transforms.places_up_to(self.lmax, transforms.lmax_of(alm))]
        own *= self.psi[transforms.multipoles(self.lmax)]
        nside = self.grid.engine.survey.nside
        rows = np.empty((alm.shape[1], 2, 12 * nside**2))
        for k, (q, u) in enumerate(rows):
            u[:], minus_q = transforms.synthesise(np.ascontiguousarray(own[:, k]), nside, self.lmax, spin=2)
            np.negative(minus_q, out=q)
        return Stack(rows.reshape(-1, rows.shape[-1]))

    def fields(self, weights: Weights, alm: np.ndarray) -> Fields:
        """What its weights make of d_b."""
        return weighted_fields(weights[self.index], self.grid.engine, self.maps(alm))


class Needlets:
    """Bands with these peaks, on a survey whose pixels are in the groups of a layout."""

    def __init__(self, peaks: np.ndarray, lmin: int, survey: Survey, layout: Layout) -> None:
        self.peaks, self.lmin, self.survey, self.layout = peaks, lmin, survey, layout
        self.group = layout.groups_in(slice(0, survey.pixels.size))
        self._grids = _grids(survey, layout, _LEAST_NSIDE)

    def bands(self, lmax: int, lmin: int = 0) -> list[Band]:
        """Those that hold any multipole of a range."""
        found = []
        for index, psi in enumerate(filters(self.peaks, max(lmin, self.lmin), lmax)):
            if (own := np.trim_zeros(psi, "b")).size:
                fine_enough = [x for x in self._grids if _RESOLVED * x.engine.survey.nside >= own.size - 1]
                found.append(Band(index, own, fine_enough[-1] if fine_enough else self._grids[0]))
        return found

    def applied(self, weights: Weights, alm: np.ndarray, iterations: int, with_e: bool) -> np.ndarray:
        """Σ_b ψ_b × the modes of the fields of each band, as [B and any E, field, alm]."""
        lmax, count = transforms.lmax_of(alm), len(weights[0]) // alm.shape[1]
        total = np.zeros((1 + with_e, count, alm.shape[-1]), complex)
        for band in self.bands(lmax):
            survey, footprint = band.grid.engine.survey, band.grid.footprint
            own = field_alm(band.fields(weights, alm), count, survey, footprint, band.lmax, iterations, with_e)
            total[..., transforms.places_up_to(band.lmax, lmax)] += own * band.psi[transforms.multipoles(band.lmax)]
        return total

    def patches(self, weights: Weights, alm: np.ndarray, iterations: int, of_e: bool) -> FilteredPatches:
        """The same for each parameter's own part of its Y, with B modes or else with E modes."""
        pieces = []
        for band in self.bands(lmax := transforms.lmax_of(alm)):
            fields, engine = band.fields(weights, alm), band.grid.engine
            fields = quarter_turned(fields) if of_e else fields
            modes = PatchModes(fields, engine.survey, band.grid.footprint, engine.layout, band.lmax, iterations)
            pieces.append((modes, band.psi))
        return FilteredPatches(pieces, lmax)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The integral over each group, of values at the survey's pixels, over 4π."""
        return np.bincount(self.group, values, self.layout.groups) / (12 * self.survey.nside**2)
