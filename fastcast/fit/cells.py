"""The data of step I, reduced to the form that serves global, patch and per-pixel fits alike.

A *group* is the pixels that share one value of every spectral parameter, and so one mixing matrix A. A *cell* is those
of a group that also share the ratios of their channels' noise, and so one P (Eq. 8) up to a factor. Its χ² (Eq. 7),

    Σ_pixels dᵗ P d = tr[P Σ_pixels d dᵗ]

needs only its *moments* Σ d dᵗ, where d is Q or U in every channel. A large cell is therefore reduced once, to a few
*vectors* with the same moments, which then stand in for its pixels. If channels have their own hit maps, or groups are
tiny, each pixel is a cell, and its vectors are its Q and U.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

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

# Chosen values.
SMALL_GROUP = 4  # the mean pixels to a group, up to which moments save no time
KEPT_BYTES = 2e9  # a per-pixel fit keeps the sky between iterations up to this size, and else remakes it
_WORTH_REDUCING = 200  # pixels to a group that only one hit map covers, above which they are summed into moments
_CELLS_IN_A_CHUNK = 512
_BLOCKS_AT_ONCE = 256  # of pixels, between two reports of progress


@dataclass(frozen=True, eq=False)
class Chunk:
    """The cells that one thread takes at a time, in ascending order of group."""

    groups: np.ndarray  # of each cell
    pixels: np.ndarray  # each cell's column of `Noise.root_hits` and of `Cells.samples`
    data: Callable[[], tuple[np.ndarray, np.ndarray]]  # gives [channel and vector, column], and each cell's column


@dataclass(frozen=True, eq=False)
class Noise:
    """The cells' noise. N^(-1/2) of channel k is `root_weight[k]`, times any `root_hits[hit_row[k], pixel]`."""

    root_weight: np.ndarray
    hit_row: np.ndarray
    root_hits: np.ndarray = field(default_factory=lambda: ONES)

    def arguments(self, mixing: Mixing, table: np.ndarray) -> tuple[object, ...]:
        """The first arguments of the kernels `spectral_terms` and `clean`, for a `table` from `Mixing.table`."""
        return (table, mixing.owner, mixing.second, mixing.components, self.root_weight, self.root_hits, self.hit_row)

    def cmb_variance(self, mixing: Mixing, table: np.ndarray, pixels: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The cleaned CMB's variance (Eq. 30) in cells with the noise of these pixels and the A of these groups."""
        out, nothing = np.empty((1, groups.size)), np.empty((0, 0))
        cell_kernels.clean(*self.arguments(mixing, table), pixels, groups, nothing, groups, nothing, nothing, out)
        return out[0]


@dataclass(frozen=True, eq=False)
class Cells:
    """All the data of one fit.

    Attributes:
        chunks: The cells and their vectors.
        noise: What weights them.
        samples: How many values of Q and U each cell stands for, as [0, cell]. One column serves every cell.
        for_variance: If the noise is not as its weights suppose, other cells that give J, the covariance of ½ ∂χ².
        others: The cells of any other parts of the sky, which have their own noise. Their terms are added.
    """

    chunks: list[Chunk]
    noise: Noise
    samples: np.ndarray
    for_variance: "Cells | None" = None
    others: "tuple[Cells, ...]" = ()

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `groups` and `pixels` of up to about `count` evenly spaced cells."""
        step = math.ceil(sum(chunk.groups.size for chunk in self.chunks) / count)
        groups = np.concatenate([chunk.groups[::step] for chunk in self.chunks])
        return groups, np.concatenate([chunk.pixels[::step] for chunk in self.chunks])

    def terms(self, mixing: Mixing, table: np.ndarray) -> np.ndarray:
        """Each group's χ², its derivatives and its J, as [row, group]. `objective.GroupTerms` names the rows."""
        derivatives = mixing.owner.size
        pairs = derivatives * (derivatives + 1) // 2
        rows = 2 + derivatives + 4 * pairs
        shared = self.noise.arguments(mixing, table)

        def evaluate(chunk: Chunk) -> np.ndarray:
            out = np.zeros((rows, chunk.groups[-1] - chunk.groups[0] + 1))
            cell_kernels.spectral_terms(*shared, chunk.pixels, chunk.groups, *chunk.data(), self.samples, out)
            return out

        groups = self.chunks[0].groups
        spans_every_group = groups[-1] - groups[0] + 1 == table.shape[1]
        if len(self.chunks) == 1 and spans_every_group:
            terms = evaluate(self.chunks[0])
        else:
            terms = np.zeros((rows, table.shape[1]))
            for chunk, part in zip(self.chunks, threads.run(evaluate, self.chunks), strict=True):
                terms[:, chunk.groups[0] : chunk.groups[-1] + 1] += part
        if self.for_variance is not None:
            rows_of_j = slice(rows - 2 * pairs, None)
            terms[rows_of_j] = self.for_variance.terms(mixing, table)[rows_of_j]
        for other in self.others:
            terms += other.terms(mixing, table)
        return terms


def _kept(data: np.ndarray, columns: np.ndarray) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """A `Chunk.data` that holds its arrays, and does not make them again for each iteration."""
    return lambda: (data, columns)


def chunks_of(vectors: np.ndarray, groups: np.ndarray, pixels: np.ndarray) -> list[Chunk]:
    """Divide cells among chunks, given `vectors[channel, vector, cell]` and each cell's group and pixel."""
    data = np.ascontiguousarray(vectors).reshape(-1, groups.size)
    columns = np.arange(groups.size)
    spans = threads.spans(groups.size, _CELLS_IN_A_CHUNK)
    return [Chunk(groups[span], pixels[span], _kept(data, columns[span])) for span in spans]


def factor_moments(moments: np.ndarray) -> np.ndarray:
    """From moments as [cell, channel, channel] to the fewest vectors that have them, as [channel, vector, cell]."""
    if not np.isfinite(moments).all():
        raise InputError("The sky overflows in some observed pixels. Check the values and units of its parameter maps.")
    cells, channels, _ = moments.shape
    vectors = np.zeros((channels * channels, cells))
    rank = pixel_kernels.factor_moments(np.ascontiguousarray(moments), vectors)
    return vectors.reshape(channels, channels, cells)[:, : max(rank, 1)]


def cells_from_vectors(vectors: np.ndarray, samples: np.ndarray, root_weight: np.ndarray) -> Cells:
    """A cell for each group, from `vectors[channel, vector, group]` that stand for `samples` values of Q and U."""
    groups = np.arange(samples.size)
    noise = Noise(root_weight, np.zeros(root_weight.size, np.int64))
    return Cells(chunks_of(vectors, groups, groups), noise, samples[None].astype(float))


@dataclass(frozen=True, eq=False)
class Engine:
    """A survey divided into cells, ready to reduce any sky that it observes."""

    survey: Survey
    layout: Layout
    root_weight: np.ndarray  # each channel's N^(-1/2) in a pixel that has the mean hits

    @cached_property
    def per_pixel(self) -> bool:
        """Whether each pixel is a cell."""
        return len(self.survey.hits) > 1 or self.survey.pixels.size <= SMALL_GROUP * self.layout.groups

    @cached_property
    def noise(self) -> Noise:
        """The cells' noise. In large cells a hit map weights the moments instead."""
        return Noise(self.root_weight, self.survey.hit_row, np.sqrt(self.survey.hits) if self.per_pixel else ONES)

    @cached_property
    def counts(self) -> np.ndarray:
        """How many pixels each group has."""
        group = self.layout.group
        return (
            np.array([self.survey.pixels.size]) if group is None else np.bincount(group, minlength=self.layout.groups)
        )

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The observed pixels, sorted by group and cut into blocks, each as its pixels and their groups."""
        pixels, group = self.survey.pixels, self.layout.group
        spans = threads.spans(pixels.size, BLOCK)
        if group is None:
            zeros = np.zeros(BLOCK, np.int64)
            return [(pixels[span], zeros[: span.stop - span.start]) for span in spans]
        narrow = group.astype(np.min_scalar_type(self.layout.groups))  # short integers are sorted in linear time
        order = np.argsort(narrow, kind="stable")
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
            for span in threads.spans(len(self._blocks), _BLOCKS_AT_ONCE):
                blocks = self._blocks[span]
                for (_, groups), part in zip(blocks, threads.run(reduce, blocks), strict=True):
                    total[groups[0] : groups[-1] + 1] += part
                advance(len(blocks))
        return total

    def cells(self, emission: Emission) -> Cells:
        """Reduce one sky to the data of a fit. Where the channels of one hit map see it alone, cells are large."""
        if not self.per_pixel:
            return self.large_cells(emission)
        if len(self.survey.hits) < 2:
            return self.pixel_cells(emission)
        is_seen = self.survey.hits[:, self.survey.pixels] > 0
        is_alone = is_seen & (is_seen.sum(axis=0) == 1)  # whether a hit map is the only one that has a pixel
        rows = np.flatnonzero(is_alone.sum(axis=1) > _WORTH_REDUCING * self.layout.groups)
        if not rows.size:
            return self.pixel_cells(emission)
        parts = [self._within(is_alone[row], row).large_cells(emission) for row in rows.tolist()]
        is_shared = ~is_alone[rows].any(axis=0)
        parts += [self._within(is_shared).pixel_cells(emission)] if is_shared.any() else []
        return replace(parts[-1], others=tuple(parts[:-1]))

    def _within(self, is_chosen: np.ndarray, row: int | None = None) -> "Engine":
        """Some of the observed pixels. Given a `row` of the hits, its channels alone have any weight there."""
        survey, layout = replace(self.survey, pixels=self.survey.pixels[is_chosen]), self.layout
        layout = layout if layout.group is None else replace(layout, group=layout.group[is_chosen])
        if row is None:
            return Engine(survey, layout, self.root_weight)
        return Engine(replace(survey, hits=survey.hits[[row]]), layout, self.root_weight * (survey.hit_row == row))

    def large_cells(self, emission: Emission) -> Cells:
        """A cell for each group. The channels must share one hit map, if they have any."""
        return cells_from_vectors(factor_moments(self.moments(emission)), 2 * self.counts, self.root_weight)

    def pixel_cells(self, emission: Emission) -> Cells:
        """A cell for each pixel."""
        sky_bytes = 8 * 2 * emission.channels * self.survey.pixels.size  # Q and U, in double precision

        def chunk(block: tuple[np.ndarray, np.ndarray]) -> Chunk:
            pixels, groups = block
            make = partial(emission.block, pixels)
            return Chunk(groups, pixels, _kept(*make()) if sky_bytes <= KEPT_BYTES else make)

        return Cells(threads.run(chunk, self._blocks), self.noise, samples=np.full((1, 1), 2.0))


def engine_for(sky: MappedSky, mixing: Mixing, depth: np.ndarray) -> Engine:
    """Divide a sky's observed pixels into the cells of a model, for channels of these depths in µK_CMB·arcmin."""
    survey = sky.region.survey
    return Engine(survey, layout_of(sky, mixing), root_weights(depth, survey.coverage.pixel_area))
