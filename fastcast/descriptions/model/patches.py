"""The ways in which a free parameter can be divided over the sky."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...sphere.arrays import as_map
from ...sphere.maps import SkyMap
from ...support import limits
from ...support.display import counted
from ...support.errors import InputError, UnknownKeyError, integer, listing, number, suggestion
from ..keys import ReadOnlyDict

_BRIGHTNESS_KEYS = ("brightness", "quantiles")


@dataclass(frozen=True)
class Brightness:
    """Regions between quantiles of a model component's polarised brightness."""

    component: str
    quantiles: tuple[float, ...]


@dataclass(frozen=True)
class Regions:
    """HEALPix patches with an Nside for each region, in ascending order of label or brightness."""

    regions: SkyMap | Brightness
    nsides: tuple[int, ...]


@dataclass(frozen=True)
class Clusters:
    """Compact patches that constrain a model component's SED about equally."""

    component: str
    count: int
    seed: int


Division = int | SkyMap | Regions | Clusters  # the first two are an Nside, which is 0 if global, and a label map


def is_brightness(given: Any) -> bool:
    """Whether a parameter's `regions` ask for quantiles, and name no map."""
    return isinstance(given, Mapping) and not {"file", "values"} & set(given)


def _nside(given: Any, key: str) -> int:
    nside = integer(f"{key}.nside", given, 0, limits.NSIDE)
    if nside & (nside - 1):
        raise InputError(f"{key} takes either patches, or an nside that is 0 or a power of 2")
    return nside


def _brightness(given: Mapping[str, Any], count: int, key: str) -> dict[str, Any]:
    for name in given.keys() - _BRIGHTNESS_KEYS:
        raise UnknownKeyError(f"{key}.{name} is not a known key. {suggestion(name, (*_BRIGHTNESS_KEYS, 'file'))}")
    quantiles = given.get("quantiles", np.arange(1, count) / count)
    quantiles = [number(f"{key}.quantiles", each) for each in (quantiles if np.iterable(quantiles) else [quantiles])]
    if len(quantiles) != count - 1 or (np.diff([0, *quantiles, 1]) <= 0).any():
        raise InputError(
            f"{key}.quantiles must be {counted(count - 1, 'rising number')} between 0 and 1: one fewer than the nsides"
        )
    if not isinstance(given.get("brightness"), str):
        raise InputError(f'{key} must be a label map, or name a component: {{ brightness = "dust" }}')
    return ReadOnlyDict(brightness=given["brightness"], quantiles=tuple(quantiles))


def _region_map(regions: SkyMap, count: int, key: str) -> SkyMap:
    """A map of `count` regions. If -1 makes one too many, it marks the pixels that are in none."""
    if regions.labels.size == count + 1 and regions.labels[0] == -1 and regions.blank is None and not regions.settled:
        return replace(regions, blank=-1.0, doubts=())
    if count not in (regions.labels.size, regions.distinct.size):
        labels = f"{counted(regions.labels.size, 'label')}: {listing(f'{each:g}' for each in regions.labels[:1000])}"
        raise InputError(
            f"{key}.nside has {counted(count, 'value')}, but its regions have {labels}. If one of them marks pixels "
            "that are in no region, name it beside the map with blank = ..."
        )
    return replace(regions, doubts=()) if regions.doubts else regions


def region_labels(division: Regions, regions: SkyMap) -> np.ndarray:
    """The label of each of its Nsides. Where the list has an Nside for the map's blank too, that keeps its place."""
    return regions.labels if regions.labels.size == len(division.nsides) else regions.distinct


def checked_patches(given: Mapping[str, Any], key: str) -> dict[str, Any]:
    """The arguments of a `Parameter` that divide it, checked. `key` is the set-up's."""
    nside, patches, regions, clusters, seed = (given[x] for x in ("nside", "patches", "regions", "clusters", "seed"))
    if np.iterable(nside) != (regions is not None):
        raise InputError(f"{key}: regions and a list of nside, with one for each region, go together")
    nsides = tuple(_nside(each, key) for each in (nside if regions is not None else [nside]))
    nside = nsides[0] if regions is None else nsides
    if bool(nside) + (patches is not None) + (clusters is not None) > 1 or nside == ():
        raise InputError(f"{key} takes either patches, or clusters, or an nside that is 0 or a power of 2")
    if seed is not None and clusters is None:
        raise InputError(f"{key}.seed goes with clusters")
    if is_brightness(regions):
        regions = _brightness(regions, len(nsides), f"{key}.regions")
    elif regions is not None:
        regions = _region_map(as_map(regions, "labels", f"{key}.regions"), len(nsides), key)
    patches = None if patches is None else as_map(patches, "labels", f"{key}.patches")
    return {"nside": nside, "patches": patches, "regions": regions}


def division_of(parameter: Any, component: str) -> Division:
    """Of a checked `Parameter` of the model's `component`."""
    if parameter.clusters is not None:
        return Clusters(component, parameter.clusters, parameter.seed or 0)
    regions = parameter.regions
    if isinstance(regions, Mapping):
        return Regions(Brightness(regions["brightness"], tuple(regions["quantiles"])), parameter.nside)
    return Regions(regions, parameter.nside) if regions else parameter.patches or parameter.nside


def finest_nside(division: Division) -> int:
    """That the sky's maps must reach. It is 0 for a label map, which is resampled."""
    if isinstance(division, Regions):
        return max(1, *division.nsides)
    return division if isinstance(division, int) else int(isinstance(division, Clusters))


def most_patches(division: Division) -> int:
    """If the whole sky were observed."""
    if isinstance(division, SkyMap | Clusters):
        return division.distinct.size if isinstance(division, SkyMap) else division.count
    return max(1, 12 * finest_nside(division) ** 2)
