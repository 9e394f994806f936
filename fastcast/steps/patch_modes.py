"""B modes of maps that live on a few patches, transformed over only the rings that they touch."""

from typing import Any

import numpy as np

from fastcast_kernels import harmonics, threads

from .. import transforms
from ..progress import Advance
from .cleaning import Fields, turned_maps
from .layout import Layout
from .survey import Survey


class PatchModes:
    """Transforms Σ_p c_p Y_p for sparse columns c. Two further rows of c stand for y and z."""

    def __init__(self, fields: Fields, survey: Survey, layout: Layout, lmax: int, iterations: int) -> None:
        self.survey, self.lmax, self.iterations = survey, lmax, iterations
        self.rings = transforms.rings(survey.nside)
        self.maps = turned_maps(fields, 2 + len(layout.kinds), survey, np.arange(self.rings.theta.size))
        self.runs, self.edges = self._runs(layout)
        self.size = layout.size

    def _runs(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Stretches of a ring that belong to one parameter, sorted by parameter."""
        pixels = self.survey.pixels
        group = layout.groups_in(slice(0, pixels.size))
        breaks = np.append(np.diff(pixels, prepend=-2) > 1, False)
        breaks[np.searchsorted(pixels, self.rings.start)] = True
        whole = [np.full(layout.groups, layout.size + field) for field in (0, 1)]
        runs, owners = [], []
        for field, index in enumerate([*whole, *layout.index]):
            owner = index[group]
            starts = np.flatnonzero(breaks[:-1] | (np.diff(owner, prepend=-1) != 0))
            ring = np.searchsorted(self.rings.start, pixels[starts], side="right") - 1
            sizes = np.diff(starts, append=pixels.size)
            runs.append(np.column_stack([np.full(starts.size, field), ring, pixels[starts], sizes]))
            owners.append(owner[starts])
        every = np.concatenate(owners)
        order = np.argsort(every, kind="stable")
        return np.concatenate(runs)[order], np.searchsorted(every[order], np.arange(layout.size + 3))

    def _transform(self, parameters: np.ndarray, weights: np.ndarray, lmin: int, lmax: int, out: np.ndarray) -> None:
        touched = np.zeros(self.rings.theta.size, bool)
        harmonics.flag_rings(self.runs, self.edges, parameters, touched)
        if not (chosen := np.flatnonzero(touched)).size:
            out[:] = 0
            return
        part, shift = self.rings.select(chosen), np.zeros(touched.size, np.int64)
        shift[chosen] = part.start - self.rings.start[chosen]
        turned = np.zeros((2, part.start[-1] + part.size[-1]))
        harmonics.paint_runs(self.maps, self.runs, self.edges, parameters, weights, shift, turned)
        if self.iterations:  # these need the whole sphere and every multipole
            first = transforms.analyse(turned, part, self.lmax, both=True)
            alm = transforms.iterate(first, self.survey.nside, self.lmax, self.iterations)
            out[:] = transforms.real_modes(alm, lmin, self.lmax)[: out.size]
        else:
            transforms.real_modes(transforms.analyse(turned, part, lmax)[0], lmin, lmax, out)

    def of(self, columns: Any, lmin: int, lmax: int, advance: Advance = lambda done: None) -> np.ndarray:
        """Real modes over √⟨w²⟩, as [column, mode], for a sparse CSC matrix of columns."""
        out = np.empty((columns.shape[1], (lmax + 1) ** 2 - lmin**2))
        parameters, weights = columns.indices.astype(np.int64), columns.data * self.survey.coverage.w2**-0.5

        def fill(column: int) -> None:
            own = slice(columns.indptr[column], columns.indptr[column + 1])
            self._transform(parameters[own], weights[own], lmin, lmax, out[column])

        for span in threads.spans(len(out), 256):
            threads.run(fill, range(span.start, span.stop))
            advance(span.stop - span.start)
        return out
