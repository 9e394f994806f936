"""Pixels sorted by their hits, for channels whose hit maps differ. A *class* is the pixels whose hits are alike."""

from dataclasses import dataclass

import numpy as np

from ..support import limits
from ..support.cache import cached
from .channels import UNSEEN_WEIGHT
from .layout import compact
from .region import Region
from .survey import Survey

# Chosen values.
_DIFFERENT = 3.0  # a ratio between two channels' hits in one pixel, up to which one set of weights serves the whole sky
_FINEST_STEP, _COARSEST_STEP = 0.25, 8.0  # of the classes, in ln hits
_MOST_CLASSES = 200
_SAMPLED_PIXELS = 20_000
_MAPS_FOR_EACH_HIT_MAP = 5  # that are held at once: it, its copies, and a share of the mask and the pixels' indices


@cached
def _hits_differ(region: Region) -> bool:
    nside, rows = region.nside, _MAPS_FOR_EACH_HIT_MAP * len(set(region.given.hits))
    limits.require_memory(8 * 12 * nside**2 * rows, f"Comparing hit maps at Nside {nside}", "Lower sky.nside.")
    hits, pixels = region.survey.hits, region.survey.pixels
    return bool((hits.max(axis=0) > _DIFFERENT * hits.min(axis=0))[pixels].any())


def hits_differ(region: Region) -> bool:
    """Whether the channels cover the sky so differently that no one weighting of them suits all of it."""
    return len(set(region.given.hits)) > 1 and _hits_differ(region)


def floored_hits(survey: Survey) -> np.ndarray:
    """`Survey.hits` with a negligible number in place of 0, so that 1/hits is finite."""
    return np.maximum(survey.hits, UNSEEN_WEIGHT)


@dataclass(frozen=True, eq=False)
class HitClasses:
    """The classes of a survey's pixels."""

    of_pixel: np.ndarray  # the class of each of the survey's pixels
    hits: np.ndarray  # the geometric mean of the floored hits, as [distinct hit map, class]

    def sums(self, values: np.ndarray | None) -> np.ndarray:
        """The sum over each class of values at the survey's pixels or, with None, its count of pixels."""
        return np.bincount(self.of_pixel, values, self.hits.shape[1])


def _classes(log_hits: np.ndarray, step: float) -> np.ndarray:
    """The class of each column. Pixels that a hit map lacks never share one with those that it has."""
    labels = np.zeros(log_hits.shape[1], np.int64)
    for row in log_hits:
        levels = np.ceil((row - np.log(UNSEEN_WEIGHT)) / step).astype(np.int64)
        _, labels = compact(labels * (levels.max() + 1) + levels)
    return labels


@cached
def hit_classes(region: Region) -> HitClasses:
    """The finest classes that are not too many."""
    survey = region.survey
    log_hits = np.log(floored_hits(survey)[:, survey.pixels])
    sample = log_hits[:, :: 1 + 2 * (survey.pixels.size // (2 * _SAMPLED_PIXELS))]  # odd, so as not to follow the rings
    step = _FINEST_STEP
    while step < _COARSEST_STEP and _classes(sample, step).max() >= _MOST_CLASSES:
        step *= np.sqrt(2)
    of_pixel = _classes(log_hits, step)
    means = np.array([np.bincount(of_pixel, row) for row in log_hits]) / np.bincount(of_pixel)
    return HitClasses(of_pixel, np.exp(means))
