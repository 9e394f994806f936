"""The patches that a search may try. They follow only position, brightness, noise and the user's own regions.

A `Division` is one parameter's patches: an Nside (0 if global), a label map, `Regions` or `Clusters`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from ...descriptions.model.model import Model, Parameter
from ...descriptions.model.patches import Brightness, Clusters, Division, Regions, most_patches
from ...descriptions.setup import Setup
from ...sphere.maps import SkyMap

Choice = tuple[tuple[str, Division], ...]  # the patches of each parameter that is tuned, by its label
_THIRDS = (1 / 3, 2 / 3)  # the quantiles that part the faint, the middling and the bright sky
_MOST_CLUSTERS = 3000  # beyond this they take longer to make than to forecast
_PIXELS_PER_CLUSTER = 4  # at least, on average


def _finer(nside: int) -> int:
    return max(1, 2 * nside)


def _coarser(nside: int) -> int:
    return nside // 2


def _in_regions(regions: SkyMap | Brightness, nsides: tuple[int, ...]) -> Division:
    """HEALPix patches with an Nside for each region. If those are all equal, the regions are dropped."""
    return nsides[0] if len(set(nsides)) == 1 else Regions(regions, nsides)


def much_finer(division: Division, nside: int) -> Division:
    """HEALPix patches a quarter as wide, but no finer than the sky's `nside`. Label maps and clusters are kept."""

    def two_steps_finer(own: int) -> int:
        return min(_finer(_finer(own)), nside)

    if isinstance(division, Regions):
        return _in_regions(division.regions, tuple(map(two_steps_finer, division.nsides)))
    return two_steps_finer(division) if isinstance(division, int) else division


def _resized(patches: Regions, nside: int) -> Iterator[Division]:
    """The patches one step coarser or finer, in all the regions and then in each alone, up to the sky's `nside`."""
    given = patches.nsides
    for step in (_coarser, _finer):
        in_all = tuple(map(step, given))
        in_one = [(*given[:i], step(own), *given[i + 1 :]) for i, own in enumerate(given)]
        yield from (_in_regions(patches.regions, nsides) for nsides in (in_all, *in_one) if max(nsides) <= nside)


def _nside_for(patches: float, f_sky: float) -> int:
    """The Nside that puts about this many patches on the observed sky, from patches = 12 f_sky Nside²."""
    if patches <= 3:  # Nside 1/2 would have 3 on the whole sky
        return 0
    return 2 ** round(math.log2(patches / f_sky / 12) / 2)


def neighbours(division: Division, component: str, nside: int, f_sky: float, seed: int) -> list[Division]:
    """The patches to try next: those that differ by one step in size, or are of another kind and about as many.

    Args:
        division: The present patches of a parameter.
        component: The model's component that it belongs to, whose brightness defines regions and clusters.
        nside: Of the sky.
        f_sky: The observed fraction of the sky.
        seed: Of the clusters.
    """
    thirds = Brightness(component, _THIRDS)
    if isinstance(division, int | Regions):
        in_regions = division if isinstance(division, Regions) else Regions(thirds, (division,) * 3)
        nsides = in_regions.nsides
        patches = f_sky * sum(max(1, 12 * each**2) for each in nsides) / len(nsides)  # if the regions are equal in area
        found = list(_resized(in_regions, nside))
        cluster_counts = [patches / 2, patches]
    else:
        patches = most_patches(division)
        found = []
        cluster_counts = [patches / 2, 2 * patches, patches]

    even = min(_nside_for(patches, f_sky), nside)
    finer_where_bright = _in_regions(thirds, (_coarser(even), even, min(_finer(even), nside)))
    found += [even, finer_where_bright]
    most_clusters = min(_MOST_CLUSTERS, 12 / _PIXELS_PER_CLUSTER * f_sky * nside**2)
    found += [Clusters(component, round(count), seed) for count in cluster_counts if 2 <= count <= most_clusters]
    return [each for each in dict.fromkeys(found) if each != division]


def _with_division(parameter: Parameter, division: Division) -> Parameter:
    """The parameter with these patches in place of its own."""
    undivided = replace(parameter, nside=0, patches=None, regions=None, clusters=None, seed=None)
    if isinstance(division, int):
        return replace(undivided, nside=division)
    if isinstance(division, SkyMap):
        return replace(undivided, patches=division)
    if isinstance(division, Clusters):
        return replace(undivided, clusters=division.count, seed=division.seed)
    regions: object = division.regions
    if isinstance(regions, Brightness):
        regions = {"brightness": regions.component, "quantiles": list(regions.quantiles)}
    return replace(undivided, nside=list(division.nsides), regions=regions)


def words_for(division: Division) -> str:
    """Some patches as a report names them."""
    if isinstance(division, Clusters):
        return "1 cluster" if division.count == 1 else f"{division.count} clusters"
    if isinstance(division, Regions):
        regions = "brightness" if isinstance(division.regions, Brightness) else division.regions.name
        return f"Nside {', '.join(map(str, division.nsides))} by {regions}"
    if isinstance(division, SkyMap):
        return division.name
    return f"Nside {division}" if division else "global"


def with_patches(setup: Setup, choice: Choice) -> Setup:
    """The set-up with other patches for some of its parameters. Their starts, priors and bounds stay."""
    divisions = dict(choice)
    components = {}
    for name, component in setup.model.components.items():
        parameters = dict(component.parameters)
        for key, given in parameters.items():
            if isinstance(given, Parameter) and f"{name}.{key}" in divisions:
                parameters[key] = _with_division(given, divisions[f"{name}.{key}"])
        components[name] = replace(component, parameters=parameters)
    return replace(setup, model=Model(components))
