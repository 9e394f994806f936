"""How free parameters lie on the sky.

A *group* is the observed pixels that share one value of every parameter, and so one mixing matrix.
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
    """The whole vector of parameters holds each free parameter in turn, with a value for each of its patches."""

    free_parameters: tuple[Free, ...]
    patches: list[np.ndarray]  # for each free parameter, its patches' RING indices or labels, ascending
    index: np.ndarray  # [derivative, group]: the place of that group's parameter in the whole vector
    group: np.ndarray | None = None  # of each observed pixel; None if there is only one

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each free parameter starts in the whole vector, and then its end."""
        return np.cumsum([0] + [each.size for each in self.patches])

    @cached_property
    def size(self) -> int:
        """How many parameters there are."""
        return int(self.edges[-1])

    @property
    def groups(self) -> int:
        """How many groups there are."""
        return self.index.shape[1]

    @cached_property
    def free_index(self) -> np.ndarray:
        """The free parameter of each parameter."""
        return np.repeat(np.arange(len(self.free_parameters)), np.diff(self.edges))

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two derivatives of each entry of a lower triangle."""
        return np.nonzero(np.tri(len(self.index)))  # type: ignore[return-value]

    def groups_in(self, span: slice) -> np.ndarray:
        """The group of each of a slice of the observed pixels."""
        return np.zeros(span.stop - span.start, np.int64) if self.group is None else self.group[span]

    def mean_over_patches(self, values: np.ndarray) -> np.ndarray:
        """The mean over each free parameter's patches, of a value for every parameter."""
        return np.bincount(self.free_index, values) / np.diff(self.edges)

    def groups_of(self, parameters: np.ndarray) -> np.ndarray:
        """Whether each group depends on any of these parameters."""
        is_chosen = np.zeros(self.size, bool)
        is_chosen[parameters] = True
        return is_chosen[self.index].any(axis=0)

    def diagonal(self, triangles: np.ndarray) -> np.ndarray:
        """That of `matrix`."""
        row, column = self.pairs
        same = np.flatnonzero(
            self.index[row, 0] == self.index[column, 0]
        )  # a moment's derivatives share their parameter
        copies = np.where(row == column, 1.0, 2.0)[same, None]
        return np.bincount(self.index[row[same]].ravel(), (copies * triangles[same]).ravel(), self.size)

    def name(self, parameters: np.ndarray) -> str:
        """Such as 'dust.beta in patches 3, 17; dust.temp'."""
        names = []
        for t in np.unique(self.free_index[parameters]):
            own = self.patches[t][np.sort(parameters[self.free_index[parameters] == t]) - self.edges[t]]
            place = (
                "" if self.free_parameters[t].is_global else f" in patch{'es' if own.size > 1 else ''} {listing(own)}"
            )
            names.append(self.free_parameters[t].label + place)
        return "; ".join(names)

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """For each ordered pair of derivatives, its row in a lower triangle; and where each group's term goes."""
        i, j = np.indices((len(self.index),) * 2).reshape(2, -1)
        pair = np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)
        flat = (self.index[i] * self.size + self.index[j]).ravel()
        if self.size <= DENSE:
            return pair, flat, None
        entries, target = np.unique(flat, return_inverse=True)
        return pair, target, entries

    def matrix(self, triangles: np.ndarray, diagonal: np.ndarray) -> np.ndarray | sparse.csr_array:
        """Sum each group's lower triangle into the matrix over all parameters, and add a diagonal."""
        (pair, target, entries), n = self._pattern, self.size
        sums = np.bincount(target, triangles[pair].ravel(), n * n if entries is None else 0)
        if entries is None:
            sums = sums.astype(float, copy=False)
            sums[:: n + 1] += diagonal
            return sums.reshape(n, n)
        starts = np.searchsorted(entries, np.arange(n + 1) * n)
        return sparse.csr_array((sums, entries % n, starts), (n, n)) + sparse.diags_array(diagonal)

    @cached_property
    def blocks(self) -> tuple[int, np.ndarray, np.ndarray]:
        """Sets of parameters that can be fitted apart: their number, each parameter's and each group's."""
        if self.groups == 1:
            return 1, np.zeros(self.size, np.int64), np.zeros(1, np.int64)
        from scipy.sparse.csgraph import connected_components

        ends = self.index.ravel(), np.tile(self.index[0], len(self.index))
        count, block = connected_components(sparse.coo_array((np.ones(ends[0].size), ends), (self.size,) * 2), False)
        return count, block, block[self.index[0]]


def _free_index_of_derivatives(free_parameters: tuple[Free, ...]) -> np.ndarray:
    return np.array([free_index for free_index, _ in derivatives_of(free_parameters)], np.int64)


@lru_cache(maxsize=16)
def global_layout(free_parameters: tuple[Free, ...]) -> Layout:
    """One group, with one value of each free parameter."""
    return Layout(
        free_parameters,
        [np.zeros(1, np.int64)] * len(free_parameters),
        _free_index_of_derivatives(free_parameters)[:, None],
    )


def compact(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, by counting where the labels' range allows."""
    low = labels.min()
    if labels.max() - low > 4 * labels.size:
        return np.unique(labels, return_inverse=True)
    present = np.bincount(shifted := labels - low) > 0
    return np.flatnonzero(present) + low, (np.cumsum(present) - 1)[shifted]


def layout_of(sky: MappedSky, mixing: Mixing) -> Layout:
    """Divide the observed pixels into groups."""
    free_parameters = mixing.free_parameters
    if all(free.is_global for free in free_parameters):
        return global_layout(free_parameters)
    group = np.zeros(sky.region.survey.pixels.size, np.int64)
    patches: dict[object, np.ndarray] = {0: np.zeros(1, np.int64)}
    local: dict[object, np.ndarray] = {0: np.zeros(1, np.int64)}  # each group's place among the patches
    keys = [free.division for free in free_parameters]
    for key in keys:
        if key in patches:
            continue
        finer = max(each for each in patches if isinstance(each, int))
        if isinstance(key, int) and key < finer:  # each group lies within one of its patches already
            patches[key], local[key] = compact(parents(finer, key, patches[finer][local[finer]]))
        else:
            patches[key], own = compact(patch_labels(sky, mixing, key))
            pairs, group = compact(group * patches[key].size + own)
            local = {other: places[pairs // patches[key].size] for other, places in local.items()}
            local[key] = pairs % patches[key].size
    starts = np.cumsum([0] + [patches[key].size for key in keys])
    if starts[-1] > limits.PARAMETERS:
        raise InputError(f"The model has {starts[-1]:,} parameters; the limit is {limits.PARAMETERS:,}")
    index = np.array([start + local[key] for start, key in zip(starts, keys, strict=False)])
    return Layout(
        free_parameters, [patches[key] for key in keys], index[_free_index_of_derivatives(free_parameters)], group
    )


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
