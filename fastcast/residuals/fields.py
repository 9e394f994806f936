"""Apply W and its derivatives to a sky. The maps that result are *fields*: y and each Y, or the components."""

from collections.abc import Callable

import numpy as np

from fastcast_kernels import cells as cell_kernels
from fastcast_kernels import pixels as pixel_kernels
from fastcast_kernels import threads

from ..fit.cells import Engine, Noise
from ..fit.expansion import NO_EXPANSION
from ..observation.emission import BLOCK, Emission
from ..observation.mixing import Mixing
from ..observation.survey import Survey
from ..sphere.maps import UNSEEN

# From a slice of the observed pixels to rows `2 * field + stokes`, and the column of each pixel.
Fields = Callable[[slice], tuple[np.ndarray, np.ndarray]]


def field_count(mixing: Mixing, expansion: np.ndarray) -> int:
    """Given the rows of an `Expansion` there are y and each Y; with empty ones, the components."""
    return 1 + mixing.owner.size if expansion.size else mixing.components


def group_weights(
    mixing: Mixing, table: np.ndarray, noise: Noise, expansion: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each field's weights as [field * channels + k, group], and each group's CMB variance (eqn:cmbVar)."""
    groups = np.arange(table.shape[1])
    unit_data = np.eye(mixing.channels).reshape(-1, 1)
    weights = np.empty((field_count(mixing, expansion) * mixing.channels, groups.size))
    variance = np.empty((1, groups.size))
    shared = noise.arguments(mixing, table)
    cell_kernels.clean(*shared, groups, groups, unit_data, np.zeros_like(groups), expansion, weights, variance)
    return weights, variance[0]


def weighted_fields(weights: np.ndarray, engine: Engine, emission: Emission) -> Fields:
    """The fields that `weights[field * channels + k, group]` make of a sky."""

    def block(span: slice) -> tuple[np.ndarray, np.ndarray]:
        pixels = engine.survey.pixels[span]
        out = np.empty((2 * len(weights) // emission.channels, pixels.size))
        pixel_kernels.combine(weights, engine.layout.groups_in(span), *emission.block(pixels), out)
        return out, np.arange(pixels.size)

    return block


class Cleaner:
    """Makes y and each Y (eqn:resExp) given the rows of an `Expansion`, or else the components W d."""

    def __init__(self, engine: Engine, mixing: Mixing, table: np.ndarray, expansion: np.ndarray = NO_EXPANSION) -> None:
        self.engine, self.expansion = engine, expansion
        self.count = field_count(mixing, expansion)
        self._mixing, self._table = mixing, table
        self._shared = engine.noise.arguments(mixing, table)
        if not engine.per_pixel:
            self._weights, self._variance = group_weights(mixing, table, engine.noise, expansion)

    def fields(self, emission: Emission, count: int | None = None) -> Fields:
        """The first `count` fields of a sky, or all."""
        count = count or self.count
        if not self.engine.per_pixel:
            return weighted_fields(self._weights[: count * emission.channels], self.engine, emission)

        def block(span: slice) -> tuple[np.ndarray, np.ndarray]:
            pixels, groups = self.engine.survey.pixels[span], self.engine.layout.groups_in(span)
            out, unused = np.empty((2 * self.count, pixels.size)), np.empty((1, pixels.size))
            cell_kernels.clean(*self._shared, pixels, groups, *emission.block(pixels), self.expansion, out, unused)
            return out[: 2 * count], np.arange(pixels.size)

        return block

    def variance(self) -> np.ndarray | float:
        """σ² of the CMB in each observed pixel, in µK_CMB² (eqn:cmbVar); one number if they are all alike."""
        survey, layout = self.engine.survey, self.engine.layout
        if not self.engine.per_pixel:
            own = self._variance[0 if layout.group is None else layout.group]
            return own / survey.hits[0, survey.pixels] if survey.hits.size else own

        def block(span: slice) -> np.ndarray:
            return self.engine.noise.cmb_variance(
                self._mixing, self._table, survey.pixels[span], layout.groups_in(span)
            )

        return np.concatenate(threads.run(block, threads.spans(survey.pixels.size, BLOCK)))


def whole_maps(fields: Fields, count: int, survey: Survey) -> np.ndarray:
    """Unweighted maps as [field, Q or U, pixel], with UNSEEN outside the observed pixels."""
    out = np.full((2 * count, 12 * survey.nside**2), UNSEEN)

    def fill(span: slice) -> None:
        block, columns = fields(span)
        out[:, survey.pixels[span]] = block[:, columns]

    threads.run(fill, threads.spans(survey.pixels.size, BLOCK))
    return out.reshape(count, 2, -1)


def as_fields(emission: Emission, survey: Survey) -> Fields:
    """A sky's own channels, not cleaned."""
    return lambda span: emission.block(survey.pixels[span])
