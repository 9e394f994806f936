"""A sky that has pixels, as the engine sees it: what it emits, and the few maps that it is made of.

The *basis* is a set of maps of which every channel is a fixed combination (the paper's last appendix). It is
the templates if no SED varies over the sky, which then serves any bandpasses and SEDs. Otherwise it is the channels.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fastcast_kernels import pixels as pixel_kernels
from fastcast_kernels import threads

from ..descriptions.instrument.instrument import Instrument, bandpass_of_each
from ..descriptions.model.seds import law_of
from ..descriptions.sky.foreground import Foreground, parameter_maps_of, term_signatures
from ..descriptions.sky.pysm import PysmMap, rows_held
from ..descriptions.sky.sky import MapSky, PysmSky, Sky, SpectraSky, matched
from ..sphere.frames import frame_of
from ..sphere.maps import SkyMap, is_missing
from ..sphere.resampling import parents, resample
from ..support import limits
from ..support.cache import Digested
from ..support.cores import require_compiler
from ..support.errors import InputError
from ..support.units import MICROKELVIN_CMB
from .bandpasses import Bandpasses, Shifted, bandpasses_of
from .emission import BLOCK, Components, Emission, Scaled, Stack, Upsampled, uniform_sed

Values = Mapping[SkyMap, np.ndarray]  # the rows of each map, at one Nside


class Foregrounds(ABC, Digested):
    """A sky in given bandpasses. It holds no pixels itself: those are the `values` of its maps."""

    @property
    @abstractmethod
    def maps(self) -> tuple[SkyMap, ...]:
        """All the maps that the sky is made of."""

    @property
    @abstractmethod
    def size(self) -> int:
        """How many channels the sky has."""

    @abstractmethod
    def emission(self, values: Values) -> Emission:
        """The sky in each channel, from the values of its maps."""

    @property
    def channel_maps(self) -> tuple[SkyMap, ...]:
        """The maps that hold channels, which may be blank where they have no hits."""
        return ()

    @property
    def positive(self) -> Mapping[str, SkyMap]:
        """The maps that must be above 0, by their key."""
        return {}

    def parts(self, values: Values) -> Mapping[str, Emission]:
        """The channels of each component, or of the whole, by the name that messages give it."""
        return {"sky.maps": self.emission(values)}

    @property
    def basis(self) -> "Foregrounds":
        """The maps of the basis, as channels."""
        return self

    def basis_seds(self) -> np.ndarray:
        """µK_CMB in each channel for each map of the basis, as [channel, basis]."""
        return np.eye(self.size)


@dataclass(frozen=True, eq=False)
class Templates(Foregrounds):
    """A sky of components, each of which is a template times an SED."""

    components: Mapping[str, Foreground]
    bandpasses: Bandpasses
    sed_signatures: tuple[tuple[str, ...], ...]  # for cache keys: a user's SED may read a global that has changed

    @cached_property
    def maps(self) -> tuple[SkyMap, ...]:
        parameters = [found for each in self.components.values() for found in parameter_maps_of(each)]
        return (*(each.template for each in self.components.values()), *parameters)

    @property
    def size(self) -> int:
        return len(self.bandpasses.each)

    @property
    def positive(self) -> Mapping[str, SkyMap]:
        return {
            f"sky.components.{label}.{name} ({term[name].name})": term[name]
            for label, component in self.components.items()
            for term in component.terms
            for name in law_of(component).positive
            if isinstance(term[name], SkyMap)
        }

    def emission(self, values: Values) -> Emission:
        return Components(self.components, self.bandpasses, values)

    def parts(self, values: Values) -> Mapping[str, Emission]:
        return {
            f"{each.template.name} (sky.components.{name})": Components({name: each}, self.bandpasses, values)
            for name, each in self.components.items()
        }

    @property
    def basis(self) -> Foregrounds:
        has_parameter_maps = len(self.maps) > len(self.components)
        return self if has_parameter_maps else _Bare(self.maps)

    def basis_seds(self) -> np.ndarray:
        return np.eye(self.size) if self.basis is self else component_seds(self.components, self.bandpasses)


@dataclass(frozen=True, eq=False)
class _Bare(Foregrounds):
    """Templates without their SEDs."""

    maps: tuple[SkyMap, ...] = ()

    @property
    def size(self) -> int:
        return len(self.maps)

    def emission(self, values: Values) -> Emission:
        return Scaled([values[each] for each in self.maps], np.ones(self.size))


@dataclass(frozen=True, eq=False)
class FrequencyMaps(Foregrounds):
    """Ready-made maps, which are their own basis."""

    bandpasses: Bandpasses
    maps: tuple[SkyMap, ...] = ()

    @property
    def size(self) -> int:
        return len(self.bandpasses.each)

    @property
    def channel_maps(self) -> tuple[SkyMap, ...]:
        return self.maps

    def emission(self, values: Values) -> Emission:
        units = [each.unit for each in self.maps for _ in range(each.rows // 2) if each.unit]
        factors = np.array([self.bandpasses.to_cmb(unit)[k] for k, unit in enumerate(units)])
        if len(self.maps) == 1 and (factors == 1).all():
            return Stack(values[self.maps[0]])
        return Scaled([values[each] for each in self.maps], factors)


@dataclass(eq=False)
class _ScaledEmission:
    """An `Emission` times a factor. A value that is missing stays so."""

    emission: Emission
    factor: float
    channels: int

    def block(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.emission.block(pixels)
        own = rows.take(columns, axis=1)
        return np.multiply(own, self.factor, out=own, where=~is_missing(own)), np.arange(pixels.size)


@dataclass(frozen=True, eq=False)
class Altered(Foregrounds):
    """Another `sky` with its emission changed. It keeps that sky's maps, and so its frame and its missing pixels."""

    sky: Foregrounds

    @property
    def maps(self) -> tuple[SkyMap, ...]:
        return self.sky.maps

    @property
    def channel_maps(self) -> tuple[SkyMap, ...]:
        return self.sky.channel_maps

    @property
    def positive(self) -> Mapping[str, SkyMap]:
        return self.sky.positive


@dataclass(frozen=True, eq=False)
class _ScaledSky(Altered):
    """A sky times `sky.scale`."""

    factor: float

    @property
    def size(self) -> int:
        return self.sky.size

    def emission(self, values: Values) -> Emission:
        return _ScaledEmission(self.sky.emission(values), self.factor, self.size)

    def parts(self, values: Values) -> Mapping[str, Emission]:
        return {name: _ScaledEmission(each, self.factor, self.size) for name, each in self.sky.parts(values).items()}

    @property
    def basis(self) -> Foregrounds:
        return self.sky.basis

    def basis_seds(self) -> np.ndarray:
        return self.factor * self.sky.basis_seds()


def component_seds(components: Mapping[str, Foreground], bandpasses: Bandpasses) -> np.ndarray:
    """µK_CMB in each channel for one unit of each component's template, as [channel, component]."""
    return np.array([uniform_sed(name, each, bandpasses) for name, each in components.items()]).T


def _pysm_maps(sky: PysmSky, bandpasses: Bandpasses) -> tuple[SkyMap, ...]:
    """A recipe for each channel. Equal bandpasses share one."""
    maps, scratch = (
        {},
        rows_held(sky.models) + 2 * len(bandpasses.each),
    )  # with the maps of other bandpasses that are kept
    for bandpass in bandpasses.each:
        own, factor = (bandpass.bandpass, bandpass.factor) if isinstance(bandpass, Shifted) else (bandpass, 1.0)
        recipe = PysmMap(sky.models, sky.seed, own, factor, kept=2 * len(bandpasses.each))
        maps[bandpass] = SkyMap(
            "polarisation", "sky.pysm", None, MICROKELVIN_CMB, "G", None, recipe, scratch, recipe.upsampled
        )
    return tuple(maps[bandpass] for bandpass in bandpasses.each)


def foregrounds_of(sky: Sky, bandpasses: Bandpasses) -> Foregrounds:
    """The foregrounds of a sky that has pixels, as these bandpasses see them."""
    unscaled = _unscaled(sky, bandpasses)
    return unscaled if sky.scale == 1 else _ScaledSky(unscaled, sky.scale)


def _unscaled(sky: Sky, bandpasses: Bandpasses) -> Foregrounds:
    if isinstance(sky, PysmSky):
        return FrequencyMaps(bandpasses, _pysm_maps(sky, bandpasses))
    if isinstance(sky, MapSky):
        return FrequencyMaps(bandpasses, sky.maps)
    return Templates(sky.components, bandpasses, tuple(map(term_signatures, sky.components.values())))


def emission_at(foregrounds: Foregrounds, values: Values, nside: int) -> Emission:
    """The channels at this Nside, from values that are at the same one, or all at a lower one."""
    own = math.isqrt(values[foregrounds.maps[0]].shape[1] // 12)
    emission = foregrounds.emission(values)
    return emission if own == nside else Upsampled(emission, partial(parents, nside, own))


def whole_sky(foregrounds: Foregrounds, values: Values, nside: int) -> np.ndarray:
    """Every pixel as (channel, Q or U, pixel), with NaN where any map that it needs is missing."""
    size = 12 * nside**2
    emission = emission_at(foregrounds, values, nside)
    out = np.empty((2 * emission.channels, size))
    shared = [values[each] for each in foregrounds.maps if each not in foregrounds.channel_maps]
    shared = [each for each in shared if each.shape[1] == size]  # those that stayed coarse lack no pixel

    def fill(span: slice) -> None:
        pixels = np.arange(span.start, span.stop)
        block, columns = emission.block(pixels)
        out[:, span] = block.take(columns, axis=1)
        missing = np.zeros(pixels.size, bool)
        for array in shared:
            pixel_kernels.flag_missing(array, pixels, missing)
        out[:, pixels[missing]] = np.nan
        if foregrounds.channel_maps:
            out[:, span][is_missing(out[:, span])] = np.nan

    threads.run(fill, threads.spans(size, BLOCK))
    return out.reshape(-1, 2, size)


def frequency_maps(sky: Sky, instrument: Instrument) -> np.ndarray:
    """The whole sky in the instrument's channels, as (channel, Q or U, pixel). `Sky.observe` returns this."""
    if isinstance(sky, SpectraSky) or sky.nside is None:
        raise InputError("This sky is given by spectra alone, so it has no maps")
    require_compiler()
    foregrounds = foregrounds_of(matched(sky, instrument), bandpasses_of(bandpass_of_each(instrument)))
    rows = 2 * foregrounds.size + sum(each.rows for each in foregrounds.maps if each.nside != sky.nside)
    rows += max(each.scratch_rows * (each.values is None) for each in foregrounds.maps)
    limits.require_memory(8 * 12 * sky.nside**2 * rows, f"The sky at Nside {sky.nside}", "Lower sky.nside.")
    values = resample(foregrounds.maps, sky.nside, [], frame_of(foregrounds.maps))
    return whole_sky(foregrounds, values, sky.nside)
