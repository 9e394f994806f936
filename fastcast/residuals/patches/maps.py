"""The maps of y and of each Y (Eq. 17), with the pixels on which each parameter acts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...observation.layout import Layout, coarser_grids
from ...observation.survey import Survey
from ...sphere import transforms

FIELD, RING, PIXEL, LENGTH = range(4)  # the columns of `PatchMaps.runs`


@dataclass(frozen=True, eq=False)
class PatchMaps:
    """The fields times a window w, over the whole sphere. Field 0 is y, and then each derivative of A has its Y.

    A *run* is a stretch of one ring on which one parameter multiplies one field.
    """

    values: np.ndarray  # w × (U, -Q), as [2 * field + stokes, pixel]
    norm: float  # 1/√⟨w²⟩, which multiplies their modes
    survey: Survey
    layout: Layout
    lmax: int  # the last multipole that may be asked for
    iterations: int  # of each transform, as in healpy
    runs: np.ndarray  # a row (field, ring, first pixel, length) for each run, in the order of the parameters
    edges: np.ndarray  # parameter p has `runs[edges[p]:edges[p + 1]]`

    @classmethod
    def of(
        cls, values: np.ndarray, norm: float, survey: Survey, layout: Layout, lmax: int, iterations: int
    ) -> "PatchMaps":
        """The maps, with their runs found from the layout."""
        return cls(values, norm, survey, layout, lmax, iterations, *_runs(survey, layout))

    @property
    def rings(self) -> transforms.Rings:
        """Every ring of the maps."""
        return transforms.rings(self.survey.nside)

    @property
    def nbytes(self) -> int:
        """The size of the largest arrays."""
        return self.values.nbytes + self.runs.nbytes

    @cached_property
    def ring_bounds(self) -> np.ndarray:
        """Each ring's first pixel and its count of pixels, as two rows."""
        return np.array([self.rings.start, self.rings.size])

    @cached_property
    def _parameter_rings(self) -> tuple[np.ndarray, np.ndarray]:
        """The northernmost and the southernmost ring of each parameter."""
        rings, starts = self.runs[:, RING], self.edges[:-1]
        return np.minimum.reduceat(rings, starts), np.maximum.reduceat(rings, starts)

    def ring_ranges(self, patterns: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last ring that each sparse δβ touches. Those of an empty one are arbitrary."""
        north, south = self._parameter_rings
        starts = np.minimum(patterns.indptr[:-1], patterns.nnz)
        # The last entry is repeated, so that empty columns at the end have a place to start.
        parameters = np.append(patterns.indices, patterns.indices[-1:] if patterns.nnz else 0)
        return np.minimum.reduceat(north[parameters], starts), np.maximum.reduceat(south[parameters], starts)

    @cached_property
    def largest_integrals(self) -> np.ndarray:
        """For each parameter, a bound on Σ Ω (|Q| + |U|)/√⟨w²⟩ over its pixels, which sets the size of its modes."""
        row_peaks = np.maximum(self.values.max(axis=1), -self.values.min(axis=1))
        field_peaks = row_peaks.reshape(-1, 2).sum(axis=1)
        sums = np.add.reduceat(field_peaks[self.runs[:, FIELD]] * self.runs[:, LENGTH], self.edges[:-1])
        return self.norm * self.rings.pixel_area * sums

    def coarsened(self, lmax: int) -> "PatchMaps":
        """The maps averaged over larger pixels, down to an Nside of `lmax` if the patches allow it."""
        grid = coarser_grids(self.survey, self.layout, lmax)[-1]
        if grid.survey.nside == self.survey.nside:
            return self
        values = np.zeros((len(self.values), 12 * grid.survey.nside**2))
        for coarse, fine in zip(values, self.values, strict=True):
            sums = np.bincount(grid.parent, fine[self.survey.pixels])
            coarse[grid.survey.pixels] = sums * coarse.size / fine.size
        return PatchMaps.of(values, self.norm, grid.survey, grid.layout, min(lmax, self.lmax), self.iterations)

    def with_e_as_b(self) -> "PatchMaps":
        """The maps with (Q, U) replaced by (U, -Q), whose B modes are the E modes of these."""
        rotated = np.stack([self.values[1::2], -self.values[::2]], axis=1)
        return replace(self, values=rotated.reshape(self.values.shape))


def _runs(survey: Survey, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The `runs` and `edges` of `PatchMaps`. Places count among the observed pixels."""
    pixels, ring_starts = survey.pixels, transforms.rings(survey.nside).start
    group = layout.groups_in(slice(0, pixels.size))
    # Every run breaks at a gap in the mask and at a new ring. The extra entry takes rings beyond the last pixel.
    is_break = np.concatenate([[True], np.diff(pixels) > 1, [False]])
    is_break[np.searchsorted(pixels, ring_starts)] = True
    is_new_group = np.append(True, group[1:] != group[:-1])
    candidates = np.flatnonzero(is_break[:-1] | is_new_group)

    runs, parameters = [], []
    for field, parameter_of_group in enumerate(layout.index, 1):
        parameter = parameter_of_group[group[candidates]]
        starts_run = is_break[candidates] | (np.diff(parameter, prepend=-1) != 0)
        starts = candidates[starts_run]
        ring = np.searchsorted(ring_starts, pixels[starts], side="right") - 1
        lengths = np.diff(starts, append=pixels.size)
        runs.append(np.column_stack([np.full(starts.size, field), ring, pixels[starts], lengths]))
        parameters.append(parameter[starts_run])
    parameter_of_run = np.concatenate(parameters)
    order = np.argsort(parameter_of_run, kind="stable")
    return np.concatenate(runs)[order], np.searchsorted(parameter_of_run[order], np.arange(layout.size + 1))
