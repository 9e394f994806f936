"""The one engine behind global, patch and per-pixel fits.

A *cell* is a set of pixels with one mixing matrix and one set of noise ratios. Large cells are reduced
once to a factor of Σ d dᵗ. If channels have their own hit maps, or groups are tiny, each pixel is a cell.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastcast_kernels import cells as cell_kernels
from fastcast_kernels import pixels as pixel_kernels
from fastcast_kernels import threads

from ..observation.channels import root_weights
from ..observation.emission import BLOCK, Emission
from ..observation.layout import Layout, layout_of
from ..observation.mapped_sky import MappedSky
from ..observation.mixing import Mixing
from ..observation.survey import ONES, Survey
from ..support import progress
from ..support.errors import InputError

SMALL_GROUP = 4  # mean pixels to a group at which moments stop paying
KEPT_BYTES = 2e9  # a per-pixel fit keeps the sky between iterations up to this size, and else remakes it
_CELL_BLOCK = 512


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some cells in ascending order of group. `data()` gives their vectors and the column of each."""

    groups: np.ndarray
    pixels: np.ndarray
    data: Callable[[], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Noise:
    """N^(-1/2) of a channel is `root_weight[k]`, times `root_hits[hit_row[k], pixel]` if that is given."""

    root_weight: np.ndarray
    hit_row: np.ndarray
    root_hits: np.ndarray = field(default_factory=lambda: ONES)

    def arguments(self, mixing: Mixing, table: np.ndarray) -> tuple[object, ...]:
        """The first arguments of both cell kernels."""
        return (table, mixing.owner, mixing.second, mixing.components, self.root_weight, self.root_hits, self.hit_row)

    def cmb_variance(self, mixing: Mixing, table: np.ndarray, pixels: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """M₀₀ (eqn:cmbVar) of cells with the noise of these pixels and the mixing matrices of these groups."""
        out, nothing = np.empty((1, groups.size)), np.empty((0, 0))
        cell_kernels.clean(*self.arguments(mixing, table), pixels, groups, nothing, groups, nothing, nothing, out)
        return out[0]


@dataclass(frozen=True, eq=False)
class Cells:
    """The data of step I."""

    chunks: list[Chunk]
    noise: Noise
    samples: np.ndarray  # [0, cell]: how many Q and U values each stands for; or one number for all
    for_variance: "Cells | None" = None  # the cells from which J is taken, if the noise is not as their weights suppose

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The groups and the noise's columns of evenly spaced cells, up to about this many."""
        step = -(-sum(chunk.groups.size for chunk in self.chunks) // count)
        groups = np.concatenate([chunk.groups[::step] for chunk in self.chunks])
        return groups, np.concatenate([chunk.pixels[::step] for chunk in self.chunks])

    def terms(self, mixing: Mixing, table: np.ndarray) -> np.ndarray:
        """The rows of `spectral_terms`, with a column per group."""
        terms = self._terms(mixing, table)
        if self.for_variance is not None:
            last = slice(len(terms) - mixing.owner.size * (mixing.owner.size + 1), None)
            terms[last] = self.for_variance.terms(mixing, table)[last]
        return terms

    def _terms(self, mixing: Mixing, table: np.ndarray) -> np.ndarray:
        derivatives = mixing.owner.size
        shared = self.noise.arguments(mixing, table)
        rows = 2 + derivatives + 2 * derivatives * (derivatives + 1)

        def evaluate(chunk: Chunk) -> np.ndarray:
            out = np.zeros((rows, chunk.groups[-1] - chunk.groups[0] + 1))
            cell_kernels.spectral_terms(*shared, chunk.pixels, chunk.groups, *chunk.data(), self.samples, out)
            return out

        if len(self.chunks) == 1:
            return evaluate(self.chunks[0])
        total = np.zeros((rows, table.shape[1]))
        for chunk, part in zip(self.chunks, threads.run(evaluate, self.chunks), strict=True):
            total[:, chunk.groups[0] : chunk.groups[-1] + 1] += part
        return total


def constant(data: np.ndarray, columns: np.ndarray) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """Data that are kept, and not made again for each iteration."""
    return lambda: (data, columns)


def factor_moments(moments: np.ndarray) -> np.ndarray:
    """`vectors[channel, vector, cell]` whose Σ d dᵗ is `moments[cell]`."""
    if not np.isfinite(moments).all():
        raise InputError("The sky overflows in some observed pixels. Check the values and units of its parameter maps.")
    cells, channels, _ = moments.shape
    vectors = np.zeros((channels * channels, cells))
    rank = pixel_kernels.factor_moments(np.ascontiguousarray(moments), vectors)
    return vectors.reshape(channels, channels, cells)[:, : max(rank, 1)]


def cells_from_vectors(vectors: np.ndarray, samples: np.ndarray, root_weight: np.ndarray) -> Cells:
    """A cell for each group, from `vectors[channel, vector, group]` that stand for `samples` Q and U values."""
    data = np.ascontiguousarray(vectors).reshape(-1, samples.size)
    groups = np.arange(samples.size)
    chunks = [Chunk(groups[s], groups[s], constant(data, groups[s])) for s in threads.spans(groups.size, _CELL_BLOCK)]
    return Cells(chunks, Noise(root_weight, np.zeros(root_weight.size, np.int64)), samples[None].astype(float))


@dataclass(frozen=True, eq=False)
class Engine:
    """A survey divided into cells, ready for any sky."""

    survey: Survey
    layout: Layout
    root_weight: np.ndarray

    @cached_property
    def per_pixel(self) -> bool:
        """Whether each pixel is a cell."""
        return len(self.survey.hits) > 1 or self.survey.pixels.size <= SMALL_GROUP * self.layout.groups

    @cached_property
    def noise(self) -> Noise:
        """A single hit map enters the moments of large cells, and so not their noise."""
        return Noise(self.root_weight, self.survey.hit_row, np.sqrt(self.survey.hits) if self.per_pixel else ONES)

    @cached_property
    def counts(self) -> np.ndarray:
        """Pixels in each group."""
        return np.array([self.survey.pixels.size]) if self.layout.group is None else np.bincount(self.layout.group)

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Blocks of observed pixels, sorted by group, with their groups."""
        pixels, group = self.survey.pixels, self.layout.group
        spans = threads.spans(pixels.size, BLOCK)
        if group is None:
            zeros = np.zeros(BLOCK, np.int64)
            return [(pixels[span], zeros[: span.stop - span.start]) for span in spans]
        order = np.argsort(group.astype(np.min_scalar_type(self.layout.groups)), kind="stable")
        return [(pixels[order[span]], group[order[span]]) for span in spans]

    def moments(self, emission: Emission) -> np.ndarray:
        """Σ hits d dᵗ over each group's pixels and Stokes parameters, as [group, channel, channel]."""
        total = np.zeros((self.layout.groups, emission.channels, emission.channels))

        def reduce(block: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            pixels, groups = block
            edges = np.searchsorted(groups, np.arange(groups[0], groups[-1] + 2))
            out = np.empty((edges.size - 1, *total.shape[1:]))
            pixel_kernels.moments(*emission.block(pixels), self.survey.hits, pixels, edges, out)
            return out

        with progress.track("Reading the sky", len(self._blocks)) as advance:
            for span in threads.spans(len(self._blocks), 256):
                blocks = self._blocks[span]
                for (_, groups), part in zip(blocks, threads.run(reduce, blocks), strict=True):
                    total[groups[0] : groups[-1] + 1] += part
                advance(len(blocks))
        return total

    def cells(self, emission: Emission) -> Cells:
        """One sky as cells."""
        if not self.per_pixel:
            return cells_from_vectors(factor_moments(self.moments(emission)), 2 * self.counts, self.root_weight)
        keep = 16 * emission.channels * self.survey.pixels.size <= KEPT_BYTES

        def chunk(block: tuple[np.ndarray, np.ndarray]) -> Chunk:
            pixels, groups = block
            return Chunk(groups, pixels, constant(*emission.block(pixels)) if keep else lambda: emission.block(pixels))

        return Cells(threads.run(chunk, self._blocks), self.noise, np.full((1, 1), 2.0))


def engine_for(sky: MappedSky, mixing: Mixing, depth: np.ndarray) -> Engine:
    """Divide a sky among the parameters of a model, for channels of these depths in µK_CMB·arcmin."""
    survey = sky.region.survey
    return Engine(survey, layout_of(sky, mixing), root_weights(depth, survey.coverage.pixel_area))
