"""Foregrounds that have pixels, within the region that is observed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.cache import Digested, cached
from .emission import Emission
from .foregrounds import Foregrounds, emission_at
from .plausibility import SkySample, sample_of, sky_notes
from .region import Region
from .survey import Coverage
from .window import Window


@dataclass(frozen=True, eq=False)
class MappedSky(Digested):
    """A sky of templates, of frequency maps or from PySM."""

    region: Region
    foregrounds: Foregrounds

    @property
    def mask(self) -> Window:
        """The region's mask."""
        return self.region.mask

    @property
    def coverage(self) -> Coverage:
        """How much of the sky is observed."""
        return self.region.coverage

    @cached_property
    def emission(self) -> Emission:
        """The sky in each channel."""
        return emission_at(self.foregrounds, self.region.values, self.region.nside)

    @cached_property
    def basis(self) -> "MappedSky":
        """The few maps of which every channel is a fixed combination, as a sky of their own."""
        return MappedSky(self.region, self.foregrounds.basis)


@cached
def _sample(region: Region) -> SkySample:
    return sample_of(region.survey)


@cached
def _survey_notes(region: Region) -> tuple[str, ...]:
    return region.survey.notes


@cached
def map_notes(sky: MappedSky, frequency: np.ndarray) -> tuple[str, ...]:
    """Warnings about what was done to the sky's maps, and about their amplitudes."""
    sample, foregrounds = _sample(sky.region), sky.foregrounds
    parts = foregrounds.parts(dict(zip(sky.region.given.read, sample.arrays, strict=True)))
    is_weighted = sky.region.given.whole_maps  # a fit of multipoles takes the maps times the mask
    return _survey_notes(sky.region) + sky_notes(parts, sample, frequency, bool(foregrounds.channel_maps), is_weighted)
