"""The patches that a search may try. They follow only position, brightness, noise and the user's own regions."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ...descriptions.model.model import Model, Parameter
from ...descriptions.model.patches import Brightness, Clusters, Division, Regions, most_patches
from ...sphere.maps import SkyMap

Choice = tuple[tuple[str, Division], ...]  # the patches of each parameter that is tuned, by its label
_QUANTILES = (1 / 3, 2 / 3)
_MOST_CLUSTERS = 3000  # beyond this they take longer to make than to forecast


def _finer(nside: int) -> int:
    return max(1, 2 * nside)


def _in_regions(regions: SkyMap | Brightness, nsides: tuple[int, ...]) -> Division:
    """Equal sizes need no regions."""
    return nsides[0] if len(set(nsides)) == 1 else Regions(regions, nsides)


def _resized(nsides: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """All the regions coarser or finer by a step, and then each alone."""
    for change in (lambda nside: nside // 2, _finer):
        yield tuple(map(change, nsides))
        yield from ((*nsides[:i], change(nside), *nsides[i + 1 :]) for i, nside in enumerate(nsides))


def much_finer(division: Division, nside: int) -> Division:
    """HEALPix patches a quarter as wide, down to the sky's `nside`. Other kinds stay as they are."""
    if isinstance(division, Regions):
        return _in_regions(division.regions, tuple(min(_finer(_finer(each)), nside) for each in division.nsides))
    return min(_finer(_finer(division)), nside) if isinstance(division, int) else division


def neighbours(division: Division, component: str, nside: int, f_sky: float, seed: int) -> list[Division]:
    """Patches that differ by one step in size, or that are of another kind and about as many. `nside` is the sky's."""
    brightness = Brightness(component, _QUANTILES)
    regions = division.regions if isinstance(division, Regions) else brightness
    if isinstance(division, int | Regions):
        nsides = division.nsides if isinstance(division, Regions) else (division,) * 3
        count = f_sky * sum(max(1, 12 * each**2) for each in nsides) / len(nsides)
        sizes = [each for each in _resized(nsides) if max(each) <= nside]
        found = [_in_regions(regions, each) for each in sizes]
        counts = [count / 2, count]
    else:
        count, found = most_patches(division), []
        counts = [count / 2, 2 * count, count]
    alike = min(2 ** round(math.log2(count / f_sky / 12) / 2), nside) if count > 3 else 0
    found += [alike, _in_regions(brightness, (alike // 2, alike, min(_finer(alike), nside)))]
    most = min(_MOST_CLUSTERS, 3 * f_sky * nside**2)
    found += [Clusters(component, round(each), seed) for each in counts if 2 <= each <= most]
    return [each for each in dict.fromkeys(found) if each != division]


def keys_of(division: Division) -> dict[str, object]:
    """The keys of a `Parameter` that give these patches."""
    if isinstance(division, Clusters):
        return {"clusters": division.count, "seed": division.seed}
    if isinstance(division, Regions):
        regions: object = division.regions
        if isinstance(regions, Brightness):
            regions = {"brightness": regions.component, "quantiles": list(regions.quantiles)}
        return {"nside": list(division.nsides), "regions": regions}
    return {"nside" if isinstance(division, int) else "patches": division}


def words_for(division: Division) -> str:
    """As a report names them."""
    if isinstance(division, Clusters):
        return f"{division.count} clusters"
    if isinstance(division, Regions):
        regions = "brightness" if isinstance(division.regions, Brightness) else division.regions.name
        return f"Nside {', '.join(map(str, division.nsides))} by {regions}"
    return division.name if isinstance(division, SkyMap) else f"Nside {division}" if division else "global"


def with_patches(model: Model, choice: Mapping[str, Division]) -> Model:
    """The model with other patches for some of its parameters. Their starts, priors and bounds stay."""
    components = {}
    for name, component in model.components.items():
        parameters = dict(component.parameters)
        for key, given in parameters.items():
            if isinstance(given, Parameter) and f"{name}.{key}" in choice:
                keys: dict = keys_of(choice[f"{name}.{key}"])
                parameters[key] = Parameter(given.start, given.prior, given.bounds, **keys)
        components[name] = replace(component, parameters=parameters)
    return Model(components)
