"""The patch that each observed pixel belongs to."""

import numpy as np

from fastcast_kernels import threads

from ..descriptions.model.patches import Brightness, Clusters, Division, Regions, region_labels
from ..sphere.clusters import brightness_regions, clusters
from ..sphere.maps import SkyMap, is_missing
from ..sphere.resampling import parents
from ..support.cache import cached
from ..support.errors import InputError
from .emission import BLOCK
from .mapped_sky import MappedSky
from .mixing import Mixing
from .region import Region


def _healpix(region: Region, nside: int, pixels: np.ndarray) -> np.ndarray:
    if not nside or not pixels.size:
        return np.zeros(pixels.size, np.int64)
    spans = threads.spans(pixels.size, 2**16)
    return np.concatenate(threads.run(lambda span: parents(region.nside, nside, pixels[span]), spans))


def _brightest_channel(mixing: Mixing, component: str) -> int:
    """The channel where a component stands out most. No depth enters, so a scan over depths keeps its patches."""
    seds = np.log(abs(mixing.matrices(mixing.at_start)[: 1 + len(mixing.laws), :, 0]) + 1e-300)
    return int(np.argmax(seds[mixing.names.index(component)] - seds.mean(axis=0)))


@cached
def _power(sky: MappedSky, channel: int, component: str) -> np.ndarray:
    """Q² + U² in the channel that stands for a component."""
    pixels = sky.region.survey.pixels

    def power(span: slice) -> np.ndarray:
        rows, columns = sky.emission.block(pixels[span])
        qu = rows[2 * channel : 2 * channel + 2, columns]
        return np.sum(np.where(is_missing(qu), 0, qu) ** 2, axis=0)

    found = np.concatenate(threads.run(power, threads.spans(pixels.size, BLOCK)))
    if not found.any():
        raise InputError(f"The sky is blank where {component} should be brightest, so it cannot define patches")
    return found


@cached
def _by_brightness(sky: MappedSky, channel: int, regions: Brightness) -> np.ndarray:
    brightness = np.sqrt(_power(sky, channel, regions.component))
    return brightness_regions(sky.region.nside, sky.region.survey.pixels, brightness, regions.quantiles)


def _regional(sky: MappedSky, mixing: Mixing, division: Regions) -> np.ndarray:
    """Labels for HEALPix patches whose Nside depends on the region. Each region's RING indices follow the last's."""
    pixels = sky.region.survey.pixels
    regions = division.regions
    if isinstance(regions, Brightness):
        place = _by_brightness(sky, _brightest_channel(mixing, regions.component), regions)
    else:
        place = np.searchsorted(region_labels(division, regions), sky.region.values[regions][0, pixels])
    labels, first = np.empty(pixels.size, np.int64), 0
    for i, nside in enumerate(division.nsides):
        labels[place == i] = first + _healpix(sky.region, nside, pixels[place == i])
        first += max(1, 12 * nside**2)
    return labels


@cached
def _clustered(sky: MappedSky, channel: int, division: Clusters) -> np.ndarray:
    """Labels of clusters with equal information on an SED, which goes as hits × the square of the emission."""
    survey = sky.region.survey
    if division.count > survey.pixels.size:
        raise InputError(f"model.{division.component}: {division.count:,} clusters outnumber the observed pixels")
    power = _power(sky, channel, division.component)
    hits = survey.hits[survey.hit_row[channel], survey.pixels] if survey.hits.size else 1.0
    return clusters(sky.region.nside, survey.pixels, power * hits, division.count, division.seed)


def patch_labels(sky: MappedSky, mixing: Mixing, division: Division) -> np.ndarray:
    """The RING index or label of the patch of each of the survey's pixels."""
    if isinstance(division, SkyMap):
        return sky.region.values[division][0, sky.region.survey.pixels].astype(np.int64)
    if isinstance(division, int):
        return _healpix(sky.region, division, sky.region.survey.pixels)
    if isinstance(division, Regions):
        return _regional(sky, mixing, division)
    return _clustered(sky, _brightest_channel(mixing, division.component), division)
