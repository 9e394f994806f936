"""The patches that a search may try. They follow only position, brightness, noise and the user's own regions.

A `Division` is one parameter's patches: an Nside (0 if global), a label map, `Regions` or `Clusters`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...descriptions.model.model import Model, Parameter
from ...descriptions.model.patches import Brightness, Clusters, Division, Regions, finest_nside, most_patches
from ...descriptions.setup import Setup
from ...sphere.maps import SkyMap

Choice = tuple[tuple[str, Division], ...]  # the patches of each parameter that is tuned, by its label

# Chosen values.
_QUANTILES = (0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95)  # at which the sky may be parted by brightness
_MOST_CLUSTERS = 2048  # beyond this they take longer to make than to forecast
_PIXELS_PER_CLUSTER = 4  # at least, on average


def _finer(nside: int) -> int:
    return max(1, 2 * nside)


def _coarser(nside: int) -> int:
    return nside // 2


def _in_regions(regions: SkyMap | Brightness, nsides: tuple[int, ...]) -> Division:
    """HEALPix patches with an Nside for each region. Neighbouring ranges of brightness with one Nside are joined."""
    if len(set(nsides)) == 1:
        return nsides[0]
    if isinstance(regions, SkyMap):
        return Regions(regions, nsides)
    changes = [i for i in range(len(nsides) - 1) if nsides[i] != nsides[i + 1]]
    joined = replace(regions, quantiles=tuple(regions.quantiles[i] for i in changes))
    return Regions(joined, (*(nsides[i] for i in changes), nsides[-1]))


def _resized(regions: SkyMap | Brightness, nsides: tuple[int, ...]) -> Iterator[Division]:
    """The patches one step coarser or finer, in all the regions and then in each alone."""
    for step in (_coarser, _finer):
        yield _in_regions(regions, tuple(map(step, nsides)))
        yield from (_in_regions(regions, (*nsides[:i], step(own), *nsides[i + 1 :])) for i, own in enumerate(nsides))


def _redrawn(regions: Brightness, nsides: tuple[int, ...]) -> Iterator[Division]:
    """The patches with one range of brightness split, so that its ends take another Nside, or with one edge moved."""
    for i, (low, high) in enumerate(pairwise((0, *regions.quantiles, 1))):
        inside = [each for each in _QUANTILES if low < each < high]
        if not inside:
            continue
        own = nsides[i]
        middle = inside[len(inside) // 2]
        splits = [(middle, _coarser(own), own), (middle, own, _finer(own))]
        splits.append((inside[0], nsides[i - 1] if i else _coarser(own), own))
        splits.append((inside[-1], own, nsides[i + 1] if high < 1 else _finer(own)))
        for quantile, faint, bright in splits:
            parted = replace(regions, quantiles=tuple(sorted((*regions.quantiles, quantile))))
            yield _in_regions(parted, (*nsides[:i], faint, bright, *nsides[i + 1 :]))


def _is_finer_where_bright(division: Division) -> bool:
    """Whether no range of brightness has larger patches than a fainter one. Any other order suits only one sky."""
    if isinstance(division, Regions) and isinstance(division.regions, Brightness):
        return list(division.nsides) == sorted(division.nsides)
    return True


@dataclass(frozen=True)
class Layouts:
    """The patches that suit a sky of this `nside`, of which `f_sky` is observed. Clusters take the `seed`."""

    nside: int
    f_sky: float
    seed: int

    @property
    def even(self) -> list[Division]:
        """Every size of HEALPix patches, from the whole sky to single pixels."""
        return [0, *(2**order for order in range(self.nside.bit_length()))]

    def _count(self, division: Division) -> float:
        """Roughly how many patches are observed. A user's regions are taken to be equal in area."""
        if isinstance(division, SkyMap | Clusters):
            return most_patches(division)
        if isinstance(division, int):
            return max(1, 12 * self.f_sky * division**2)
        areas = np.diff([0, *division.regions.quantiles, 1]) if isinstance(division.regions, Brightness) else None
        return float(np.average([self._count(each) for each in division.nsides], weights=areas))

    def similar(self, label: str, division: Division) -> list[Division]:
        """The patches that differ by one step from a parameter's own, or are of another kind and about as many."""
        component, count = label.partition(".")[0], self._count(division)
        found = [0, min(self.even, key=lambda each: abs(math.log(self._count(each) / count)))]
        if isinstance(division, int | Regions):
            own = division if isinstance(division, Regions) else Regions(Brightness(component, ()), (division,))
            found += _resized(own.regions, own.nsides)
            found += _redrawn(own.regions, own.nsides) if isinstance(own.regions, Brightness) else ()
        most = min(_MOST_CLUSTERS, 12 / _PIXELS_PER_CLUSTER * self.f_sky * self.nside**2)
        nearest = 2 ** round(math.log2(count))
        counts = (nearest // 2, nearest, 2 * nearest) if isinstance(division, Clusters) else (nearest // 2, nearest)
        found += [Clusters(component, each, self.seed) for each in counts if 2 <= each <= most]
        allowed = (each for each in found if finest_nside(each) <= self.nside and _is_finer_where_bright(each))
        return [each for each in dict.fromkeys(allowed) if each != division]


def has_label_map(division: Division) -> bool:
    """Whether the patches follow a map of the user's."""
    return isinstance(division.regions if isinstance(division, Regions) else division, SkyMap)


def all_global(choice: Choice) -> Choice:
    """The same parameters with no patches."""
    return tuple((label, 0) for label, _ in choice)


def evened(choice: Choice) -> list[Choice]:
    """For each parameter in regions, the choice in which it has its finest patches everywhere."""
    in_regions = ((i, division) for i, (_, division) in enumerate(choice) if isinstance(division, Regions))
    return [with_one_changed(choice, i, finest_nside(division)) for i, division in in_regions]


def with_one_changed(choice: Choice, place: int, division: Division) -> Choice:
    """The choice in which the parameter at this `place` has other patches."""
    label, _ = choice[place]
    return (*choice[:place], (label, division), *choice[place + 1 :])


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
