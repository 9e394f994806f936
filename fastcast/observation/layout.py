"""How the free spectral parameters lie on the sky.

A *free parameter* of the model, such as dust.beta, takes one value in each of its patches. Each such value is one
*parameter* of the fit: an entry of the vector β. A *group* is the observed pixels that share the value of every free
parameter, and so one mixing matrix A. A *derivative* is that of one column of A in one free parameter.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..descriptions.model.model import Free, derivatives_of
from ..sphere.resampling import parents
from ..support import limits
from ..support.errors import InputError, listing
from .mapped_sky import MappedSky
from .mixing import Mixing
from .patch_labels import patch_labels
from .survey import ONES, Survey

DENSE = 400  # parameters up to which dense matrices are the faster


@dataclass(frozen=True, eq=False)
class Layout:
    """Which entry of β acts on which pixel. β holds each free parameter in turn, with a value for each patch."""

    free_parameters: tuple[Free, ...]
    patches: list[np.ndarray]  # for each free parameter, its patches' RING indices or labels, ascending
    index: np.ndarray  # as [derivative, group], the entry of β in which that derivative is taken
    group: np.ndarray | None = None  # of each observed pixel; None if there is only one

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each free parameter starts in β, and then the end of β."""
        return np.cumsum([0] + [each.size for each in self.patches])

    @cached_property
    def size(self) -> int:
        """The length of β."""
        return int(self.edges[-1])

    @property
    def groups(self) -> int:
        """How many groups there are."""
        return self.index.shape[1]

    @cached_property
    def free_index(self) -> np.ndarray:
        """For each entry of β, the place of its free parameter in `free_parameters`."""
        return np.repeat(np.arange(len(self.free_parameters)), np.diff(self.edges))

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry of a lower triangle over the derivatives."""
        return np.nonzero(np.tri(len(self.index)))  # type: ignore[return-value]

    def groups_in(self, span: slice) -> np.ndarray:
        """The group of each of a slice of the observed pixels."""
        return np.zeros(span.stop - span.start, np.int64) if self.group is None else self.group[span]

    def mean_over_patches(self, values: np.ndarray) -> np.ndarray:
        """The mean over each free parameter's patches, of a value for every entry of β."""
        return np.bincount(self.free_index, values) / np.diff(self.edges)

    def groups_of(self, parameters: np.ndarray) -> np.ndarray:
        """Whether each group depends on any of these parameters."""
        is_chosen = np.zeros(self.size, bool)
        is_chosen[parameters] = True
        return is_chosen[self.index].any(axis=0)

    def name(self, parameters: np.ndarray) -> str:
        """Some entries of β in words, such as 'dust.beta in patches 3, 17; dust.temp'."""
        names = []
        for i in np.unique(self.free_index[parameters]):
            free = self.free_parameters[i]
            patches = self.patches[i][np.sort(parameters[self.free_index[parameters] == i]) - self.edges[i]]
            place = f" in patch{'es' if patches.size > 1 else ''} {listing(patches)}"
            names.append(free.label if free.is_global else free.label + place)
        return "; ".join(names)

    @cached_property
    def _assembly(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Where `matrix` takes its terms from, and where it adds them.

        Returns:
            For each ordered pair of derivatives, its row in a lower triangle; for each such pair and each group, the
            stored entry of the matrix; and, if the matrix is sparse, each stored entry's place in the flattened whole.
        """
        i, j = np.indices((len(self.index),) * 2).reshape(2, -1)
        row, column = np.maximum(i, j), np.minimum(i, j)
        pair = row * (row + 1) // 2 + column
        flat = (self.index[i] * self.size + self.index[j]).ravel()
        if self.size <= DENSE:
            return pair, flat, None
        stored, target = np.unique(flat, return_inverse=True)
        return pair, target, stored

    def matrix(self, triangles: np.ndarray, diagonal: np.ndarray) -> np.ndarray | sparse.csr_array:
        """The symmetric matrix over β that is the sum of each group's `triangles[pair, group]`, plus a diagonal."""
        pair, target, stored = self._assembly
        n = self.size
        if stored is None:
            sums = np.bincount(target, triangles[pair].ravel(), n * n).astype(float, copy=False)
            sums[:: n + 1] += diagonal
            return sums.reshape(n, n)
        sums = np.bincount(target, triangles[pair].ravel())
        row_starts = np.searchsorted(stored, np.arange(n + 1) * n)
        return sparse.csr_array((sums, stored % n, row_starts), (n, n)) + sparse.diags_array(diagonal)

    def diagonal(self, triangles: np.ndarray) -> np.ndarray:
        """The diagonal of the matrix that `matrix` assembles from these triangles."""
        row, column = self.pairs
        # With moments, two different derivatives can be in the same parameter.
        same = np.flatnonzero(self.index[row, 0] == self.index[column, 0])
        copies = np.where(row == column, 1.0, 2.0)[same, None]
        return np.bincount(self.index[row[same]].ravel(), (copies * triangles[same]).ravel(), self.size)

    @cached_property
    def blocks(self) -> tuple[int, np.ndarray, np.ndarray]:
        """The sets of parameters that can be fitted apart: their count, and that of each parameter and group."""
        if self.groups == 1:
            return 1, np.zeros(self.size, np.int64), np.zeros(1, np.int64)
        from scipy.sparse.csgraph import connected_components

        links = self.index.ravel(), np.tile(self.index[0], len(self.index))  # from a group's parameters to its first
        graph = sparse.coo_array((np.ones(self.index.size), links), (self.size, self.size))
        count, block = connected_components(graph, directed=False)
        return count, block, block[self.index[0]]


@lru_cache(maxsize=16)
def global_layout(free_parameters: tuple[Free, ...]) -> Layout:
    """The layout of one group, with one value of each free parameter."""
    index = np.array([free for free, _ in derivatives_of(free_parameters)], np.int64)
    return Layout(free_parameters, [np.zeros(1, np.int64)] * len(free_parameters), index[:, None])


def compact(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, by counting where the labels' range allows."""
    low = labels.min()
    if labels.max() - low > 4 * labels.size:
        return np.unique(labels, return_inverse=True)
    shifted = labels - low
    present = np.bincount(shifted) > 0
    return np.flatnonzero(present) + low, (np.cumsum(present) - 1)[shifted]


def layout_of(sky: MappedSky, mixing: Mixing) -> Layout:
    """Divide the observed pixels into groups, by each of the model's divisions of the sky in turn."""
    if mixing.is_global:
        return global_layout(mixing.free_parameters)
    divisions = [free.division for free in mixing.free_parameters]  # an Nside of 0 is the whole sky
    group = np.zeros(sky.region.survey.pixels.size, np.int64)
    patches: dict[object, np.ndarray] = {0: np.zeros(1, np.int64)}  # the labels of each division's patches
    patch_of_group: dict[object, np.ndarray] = {0: np.zeros(1, np.int64)}  # as places among those labels
    for division in divisions:
        if division in patches:
            continue
        finest = max(each for each in patches if isinstance(each, int))
        if isinstance(division, int) and division < finest:  # each group already lies within one of its patches
            fine_labels = patches[finest][patch_of_group[finest]]
            patches[division], patch_of_group[division] = compact(parents(finest, division, fine_labels))
            continue
        patches[division], patch_of_pixel = compact(patch_labels(sky, mixing, division))
        count = patches[division].size
        pairs, group = compact(group * count + patch_of_pixel)  # a new group is a pair of an old one and a patch
        patch_of_group = {earlier: places[pairs // count] for earlier, places in patch_of_group.items()}
        patch_of_group[division] = pairs % count
    starts = np.cumsum([0] + [patches[division].size for division in divisions])
    if starts[-1] > limits.PARAMETERS:
        raise InputError(f"The model has {starts[-1]:,} parameters; the limit is {limits.PARAMETERS:,}")
    index = np.array([starts[free] + patch_of_group[divisions[free]] for free in mixing.free_index])
    return Layout(mixing.free_parameters, [patches[division] for division in divisions], index, group)


class CoarserGrid(NamedTuple):
    """A survey and its groups in pixels of some lower Nside, with no mask or hits."""

    survey: Survey
    layout: Layout
    parent: np.ndarray  # for each of the original pixels, the place among these of the one that holds it


def coarser_grids(survey: Survey, layout: Layout, least_nside: float) -> list[CoarserGrid]:
    """The grids from the survey's own Nside downwards, for as long as every pixel lies within one group."""
    bare = replace(survey, mask=ONES, fit_mask=ONES, hits=ONES, arrays=())
    grids = [CoarserGrid(bare, layout, np.arange(survey.pixels.size))]
    nside = survey.nside
    is_power_of_2 = not nside & (nside - 1)
    while is_power_of_2 and nside // 2 >= least_nside:
        finer = grids[-1]
        pixels, parent = compact(parents(nside, nside // 2, finer.survey.pixels))
        if layout.group is not None:
            group = np.empty(pixels.size, np.int64)
            group[parent] = layout.group
            if (group[parent] != layout.group).any():
                break
            layout = replace(layout, group=group)
        nside //= 2
        grids.append(CoarserGrid(replace(bare, nside=nside, pixels=pixels), layout, parent[finer.parent]))
    return grids
