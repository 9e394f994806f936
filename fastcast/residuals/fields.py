"""Apply W (Eq. 10) and its derivatives to a sky, and transform the maps that result.

Those maps are *fields*: either y and each Y (Eq. 17), or the separated components. They are made a block of pixels at a
time, and transformed a zone of latitude at a time, so a large sky is never held whole.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastcast_kernels import cells as cell_kernels
from fastcast_kernels import pixels as pixel_kernels
from fastcast_kernels import threads

from ..fit.cells import Engine, Noise
from ..fit.expansion import NO_EXPANSION
from ..observation.emission import BLOCK, Emission
from ..observation.mapped_sky import MappedSky
from ..observation.mixing import Mixing
from ..observation.survey import Survey
from ..observation.window import Window
from ..sphere import transforms
from ..sphere.maps import UNSEEN
from ..support import progress
from ..support.cache import cached

# From a slice of the observed pixels to an array [2 * field + stokes, column], and the column of each of those pixels.
Fields = Callable[[slice], tuple[np.ndarray, np.ndarray]]

ZONE_PIXELS = 2**22  # pixels of each map that are held at once on their way to a transform


def _field_count(mixing: Mixing, expansion: np.ndarray) -> int:
    return 1 + mixing.derivatives if expansion.size else mixing.components


def cell_weights(
    mixing: Mixing, table: np.ndarray, noise: Noise, expansion: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the channels that make each field, and the variance of the cleaned CMB (Eq. 30).

    Args:
        mixing: The model.
        table: Its A and the derivatives of A, for each group.
        noise: The channels' noise. Any part of it that varies has a column for each cell.
        expansion: `Expansion.rows()`, for y and each Y; or `NO_EXPANSION`, for the components.
        groups: The group of each cell.

    Returns:
        The weights as [field * channels + channel, cell], and the variance in each cell.
    """
    cells = np.arange(groups.size)
    unit_data = np.eye(mixing.channels).reshape(-1, 1)  # to clean a unit signal in one channel gives its weight
    weights = np.empty((_field_count(mixing, expansion) * mixing.channels, cells.size))
    variance = np.empty((1, cells.size))
    model = noise.arguments(mixing, table)
    cell_kernels.clean(*model, cells, groups, unit_data, np.zeros_like(cells), expansion, weights, variance)
    return weights, variance[0]


def group_weights(
    mixing: Mixing, table: np.ndarray, noise: Noise, expansion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`cell_weights` with one cell for each group."""
    return cell_weights(mixing, table, noise, expansion, np.arange(table.shape[1]))


def weighted_fields(weights: np.ndarray, engine: Engine, emission: Emission) -> Fields:
    """The fields that `weights[field * channels + channel, group]` make of a sky."""

    def block(span: slice) -> tuple[np.ndarray, np.ndarray]:
        pixels = engine.survey.pixels[span]
        out = np.empty((2 * len(weights) // emission.channels, pixels.size))
        pixel_kernels.combine(weights, engine.layout.groups_in(span), *emission.block(pixels), out)
        return out, np.arange(pixels.size)

    return block


def as_fields(emission: Emission, survey: Survey) -> Fields:
    """A sky's own channels as fields, with no cleaning."""
    return lambda span: emission.block(survey.pixels[span])


class Cleaner:
    """Makes y and each Y (Eq. 16) if it is given `Expansion.rows()`, and otherwise the components W d (Eq. 10).

    The weights of each group are kept, unless each pixel has its own. Those are made again whenever they are needed.
    """

    def __init__(self, engine: Engine, mixing: Mixing, table: np.ndarray, expansion: np.ndarray = NO_EXPANSION) -> None:
        self.engine = engine
        self.count = _field_count(mixing, expansion)
        self._mixing, self._table, self._expansion = mixing, table, expansion
        if not engine.per_pixel:
            self._weights, self._variance = group_weights(mixing, table, engine.noise, expansion)

    def fields(self, emission: Emission, count: int | None = None) -> Fields:
        """The first `count` fields of a sky, or all of them."""
        count = count or self.count
        if not self.engine.per_pixel:
            return weighted_fields(self._weights[: count * emission.channels], self.engine, emission)
        model = self.engine.noise.arguments(self._mixing, self._table)

        def block(span: slice) -> tuple[np.ndarray, np.ndarray]:
            pixels, groups = self.engine.survey.pixels[span], self.engine.layout.groups_in(span)
            out, variance = np.empty((2 * self.count, pixels.size)), np.empty((1, pixels.size))
            cell_kernels.clean(*model, pixels, groups, *emission.block(pixels), self._expansion, out, variance)
            return out[: 2 * count], np.arange(pixels.size)

        return block

    def variance(self) -> np.ndarray | float:
        """σ² of the cleaned CMB in each observed pixel, in µK_CMB² (Eq. 30); or one number, if they are all alike."""
        survey, layout, noise = self.engine.survey, self.engine.layout, self.engine.noise
        if not self.engine.per_pixel:
            at_unit_hits = self._variance[0 if layout.group is None else layout.group]
            return at_unit_hits / survey.hits[0, survey.pixels] if survey.hits.size else at_unit_hits

        def block(span: slice) -> np.ndarray:
            return noise.cmb_variance(self._mixing, self._table, survey.pixels[span], layout.groups_in(span))

        return np.concatenate(threads.run(block, threads.spans(survey.pixels.size, BLOCK)))


def whole_maps(fields: Fields, count: int, survey: Survey) -> np.ndarray:
    """`count` fields as [field, Q or U, pixel], with no window, and with UNSEEN outside the observed pixels."""
    out = np.full((2 * count, 12 * survey.nside**2), UNSEEN)

    def fill(span: slice) -> None:
        block, columns = fields(span)
        out[:, survey.pixels[span]] = block[:, columns]

    threads.run(fill, threads.spans(survey.pixels.size, BLOCK))
    return out.reshape(count, 2, -1)


def rotated_maps(fields: Fields, count: int, survey: Survey, window: Window, chosen: np.ndarray) -> np.ndarray:
    """w × (U, -Q), as the transforms take it, on the `chosen` rings end to end: [2 * field + stokes, pixel]."""
    rings = transforms.rings(survey.nside)
    packed = rings.select(chosen)
    weights = window.values()
    out = np.zeros((2 * count, packed.size.sum()))
    blocks = []  # each is a slice of the observed pixels, and the offset from a pixel's index to its column of `out`
    for adjacent in np.split(np.arange(chosen.size), np.flatnonzero(np.diff(chosen) > 1) + 1):
        first, last = chosen[adjacent[0]], chosen[adjacent[-1]]
        start, stop = np.searchsorted(survey.pixels, [rings.start[first], rings.start[last] + rings.size[last]])
        offset = int(packed.start[adjacent[0]] - rings.start[first])
        blocks += [(slice(at, min(at + BLOCK, stop)), offset) for at in range(start, stop, BLOCK)]

    def fill(block: tuple[slice, int]) -> None:
        span, offset = block
        rows, columns = fields(span)
        pixel_kernels.place_rotated(rows[: len(out)], columns, weights, survey.pixels[span], offset, out)

    threads.run(fill, blocks)
    return out


def _zones(survey: Survey) -> list[np.ndarray]:
    """The observed rings in sets of equal size. A ring stays with its mirror image, whose Legendre work it shares."""
    rings = transforms.rings(survey.nside)
    observed = rings.holding(survey.pixels)
    from_pole = np.minimum(observed, rings.theta.size - 1 - observed)
    pixels_so_far = np.cumsum(np.bincount(from_pole, rings.size[observed]))
    count = np.ceil(pixels_so_far[-1] / ZONE_PIXELS)
    zone = ((pixels_so_far - 1) // np.ceil(pixels_so_far[-1] / count))[from_pole]
    return [observed[zone == each] for each in np.unique(zone)]


def _made_once(fields: Fields, survey: Survey) -> Fields:
    """Fields that make each block only once, if all of them are small enough to hold."""
    if survey.pixels.size > ZONE_PIXELS:
        return fields
    blocks: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def block(span: slice) -> tuple[np.ndarray, np.ndarray]:
        if (span.start, span.stop) not in blocks:
            blocks[span.start, span.stop] = fields(span)
        return blocks[span.start, span.stop]

    return block


def field_alm(
    fields: Fields, count: int, survey: Survey, window: Window, lmax: int, iterations: int, with_e: bool = False
) -> np.ndarray:
    """The harmonic coefficients of w × each of `count` fields, over √⟨w²⟩, as [B and then any E, field, alm]."""
    if window.emphasis is not None:
        factors, of_alm = window.factors(window.parts, np.arange(lmax + 1)), transforms.multipoles(lmax)
        of_part = partial(
            field_alm, _made_once(fields, survey), count, survey, lmax=lmax, iterations=iterations, with_e=with_e
        )
        return np.sum([factors[tier][of_alm] * of_part(part) for tier, part in window.parts.items()], axis=0)
    both = with_e or iterations > 0
    alm = np.zeros((count, 1 + both, (lmax + 1) * (lmax + 2) // 2), complex)
    zones = _zones(survey)
    with progress.track("Transforming maps", count * (len(zones) + iterations)) as advance:
        for zone in zones:
            maps = rotated_maps(fields, count, survey, window, zone)
            rings = transforms.rings(survey.nside).select(zone)
            for field in range(count):
                alm[field] += transforms.analyse(maps[2 * field : 2 * field + 2], rings, lmax, both)
                advance(1)
            del maps  # before the next zone takes its memory
        for field in range(count if iterations else 0):
            alm[field] = transforms.iterate(alm[field], survey.nside, lmax, iterations)
            advance(iterations)
    alm *= window.w2**-0.5
    return alm.swapaxes(0, 1)[: 1 + with_e]


def channel_alm(sky: MappedSky, window: Window, lmax: int, iterations: int, with_e: bool = False) -> np.ndarray:
    """`field_alm` of a sky's own channels."""
    survey = sky.region.weighted_survey
    return field_alm(as_fields(sky.emission, survey), sky.emission.channels, survey, window, lmax, iterations, with_e)


kept_channel_alm = cached(channel_alm, 2**27)


def projections(alm: np.ndarray, window: Window, lmax: int) -> np.ndarray:
    """The real B and then E modes of w × each field, from ℓ = 2, as [mode, field]: the t of `DenseModes`.

    `alm` is what `field_alm` gives with E modes. Its division by √⟨w²⟩ is undone.
    """
    modes = [[transforms.real_modes(field, 2, lmax) for field in parity] for parity in alm]
    return np.sqrt(window.w2) * np.concatenate(modes, axis=1).T


def projected_fields(fields: Fields, count: int, survey: Survey, window: Window, lmax: int) -> np.ndarray:
    """`projections` of some fields, by plain quadrature."""
    return projections(field_alm(fields, count, survey, window, lmax, iterations=0, with_e=True), window, lmax)
