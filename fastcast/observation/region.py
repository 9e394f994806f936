"""The observed part of the sphere: its pixels, and the windows on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..sphere.maps import SkyMap
from ..support.cache import Digested, cached
from .foregrounds import Values
from .survey import Coverage, Survey, SurveyMaps, survey_of
from .window import Window

Recipe = Callable[["Region"], np.ndarray]  # gives a window's values. It is part of cache keys, so it is no closure.


@dataclass(frozen=True, eq=False)
class Region(Digested):
    """A survey that is not read until it is needed. A forecast that finds its sums in a cache touches no pixel."""

    given: SurveyMaps

    @property
    def nside(self) -> int:
        """The resolution of every map."""
        return self.given.nside

    @cached_property
    def survey(self) -> Survey:
        """The observed pixels, with their mask and hits."""
        return survey_of(self.given)

    @property
    def weighted_survey(self) -> Survey:
        """The survey without any pixels at which every window is 0, so that a transform can skip them."""
        return self.survey

    @cached_property
    def values(self) -> Values:
        """The rows of the sky's maps and of the label maps."""
        return dict(zip(self.given.read, self.survey.arrays, strict=True))

    @cached_property
    def coverage(self) -> Coverage:
        """How much of the sky is observed."""
        return _coverage(self)

    def window(self, recipe: Recipe) -> Window:
        """The window whose values a recipe gives."""
        values = _WindowMap(self, recipe)
        return Window(*_moments(values), values)

    @cached_property
    def mask(self) -> Window:
        """The mask as a window."""
        return self.window(_mask)

    @cached_property
    def fit_mask(self) -> Window:
        """The mask of the spectral fit, as a window."""
        return self.mask if self.given.masks.fit_mask is None else self.window(_fit_mask)

    def seen_by(self, hits: tuple[SkyMap, ...]) -> float:
        """The fraction of the sky that is observed, and has hits in any of these maps."""
        return _seen_by(self, hits)

    def channel_variance(self, window: Window) -> np.ndarray | float:
        """Each channel's ⟨w²/h⟩/⟨w²⟩ over the pixels that it sees, where h is its hits over their mean."""
        if not self.given.hits:
            return 1.0
        if window not in self._channel_variances:
            self._channel_variances[window] = _channel_variance(self, window)
        return self._channel_variances[window]

    @cached_property
    def _channel_variances(self) -> dict[Window, np.ndarray]:
        return {}


@dataclass(frozen=True, eq=False)
class _WindowMap(Digested):
    """The `values` of a window, made once. Its cache key is the recipe, and not the map."""

    region: Region
    recipe: Recipe

    @cached_property
    def _values(self) -> np.ndarray:
        return self.recipe(self.region)

    def __call__(self) -> np.ndarray:
        return self._values


def _mask(region: Region) -> np.ndarray:
    return region.survey.mask


def _fit_mask(region: Region) -> np.ndarray:
    return region.survey.fit_mask


@cached
def _coverage(region: Region) -> Coverage:
    return region.survey.coverage


@cached
def _seen_by(region: Region, hits: tuple[SkyMap, ...]) -> float:
    survey = region.survey
    rows = {row for row, each in zip(survey.hit_row, region.given.hits, strict=False) if each in hits}
    is_seen = survey.hits[list(rows)][:, survey.observed].any(axis=0) if rows else np.empty(0)
    return np.count_nonzero(is_seen) / (12 * region.nside**2)


@cached
def _moments(values: _WindowMap) -> tuple[float, float]:
    """⟨w²⟩ and ⟨w⁴⟩."""
    pixels, size = values.region.survey.pixels, 12 * values.region.nside**2
    if not values().size:
        return pixels.size / size, pixels.size / size
    squares = values()[0].take(pixels) ** 2
    return float(np.sum(squares)) / size, float(np.sum(squares**2)) / size


@cached
def _channel_variance(region: Region, window: Window) -> np.ndarray:
    survey, means = region.survey, []
    for hits in survey.hits[:, survey.pixels]:
        inverse = np.divide(1, hits, out=np.zeros_like(hits), where=hits > 0)
        means.append(window.mean(inverse, survey) / window.mean(hits > 0, survey))
    return np.array(means)[survey.hit_row]
