"""The true foreground sky, which is components, ready-made frequency maps, PySM's models, or spectra alone."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...sphere.arrays import as_map
from ...sphere.edges import edge_taper
from ...sphere.frames import frame_of
from ...sphere.maps import SkyMap, snapped
from ...sphere.resampling import check_together, resample
from ...support import limits
from ...support.display import counted
from ...support.errors import InputError, choice, integer, number
from ...support.units import in_unit
from ..instrument.bandpasses import AnyBandpass
from ..instrument.instrument import Instrument, as_instrument, bandpass_of_each, experiments_of
from ..instrument.joined import frequencies_of
from ..keys import Key, ReadOnlyDict, checked_keys, multipole, random_seed, settle, setup_key, setup_table
from . import synthetic
from .channel_maps import in_channel_order, one_each
from .foreground import Foreground, Tabulated, checked_foreground, parameter_maps_of
from .pysm import checked_models, pysm_maps
from .smoothing import Smoothed, check_smoothed, checked_smoothed

LEAST_WEIGHT = 1e-3  # below this a pixel is unobserved, or a smoothed mask's tail would let the Galactic plane in
FitRange = tuple[int | None, int | None]  # the multipoles of the spectral fit, where they are given


@dataclass(frozen=True, eq=False)
class Masks:
    """Which pixels are used, and with what weight."""

    mask: SkyMap | None = None
    fit_mask: SkyMap | None = None  # selects the pixels of step I, if they are not those of `mask`
    apodise: float = 0.0  # degrees over which `mask` is tapered inwards

    @property
    def maps(self) -> list[SkyMap]:
        """Those that are given."""
        return [each for each in (self.mask, self.fit_mask) if each is not None]


def masks_from(mask: Any, fit_mask: Any = None, apodise: Any = 0.0) -> Masks:
    """From what a user gives."""
    apodise = number("sky.apodise", in_unit(apodise, "deg", "sky.apodise"), least=0)
    if apodise > 90:
        raise InputError(f"sky.apodise must be in degrees, and at most 90, not {apodise:g}")
    if mask is None and (apodise or fit_mask is not None):
        raise InputError("sky.apodise and sky.fit_mask need a sky.mask or a sky.f_sky")
    mask = None if mask is None else as_map(mask, "mask", "sky.mask")
    return Masks(mask, None if fit_mask is None else as_map(fit_mask, "mask", "sky.fit_mask"), apodise)


def mask_weights(values: np.ndarray, nside: int, apodise: float) -> np.ndarray:
    """A mask's row with 0 where it is missing, tapered over `apodise` degrees from the edge of its observed pixels."""
    weights = snapped(values)
    return weights * edge_taper(weights >= LEAST_WEIGHT, nside, apodise) if apodise else weights


class _OfItsKind(type):
    """Makes `Sky(...)`, and so `dataclasses.replace`, give the kind of sky that the arguments describe."""

    def __call__(cls, nside: Any = None, components: Any = None, **_of_kind: Any) -> Any:
        components = components or {}
        if bool(components) + bool(_of_kind.get("maps")) + ("models" in _of_kind) != 1:
            raise InputError("sky needs components or maps, and not both")
        by_spectra = {each.spectrum is not None for each in components.values()}
        if len(by_spectra) > 1:
            raise InputError("sky.components must all have templates, or all have spectra")
        kind: type[Sky] = SpectraSky if any(by_spectra) else ComponentSky if components else MapSky
        kind = PysmSky if "models" in _of_kind else kind
        left_behind = vars(cls)["__dataclass_fields__"].keys() - kind.__dataclass_fields__.keys()
        return type.__call__(
            kind, nside, components, **{key: x for key, x in _of_kind.items() if key not in left_behind}
        )


@setup_table(
    mask=Key("A map from 0 to 1, or a field.", type=Any, file="mask"),
    f_sky=Key("In place of `mask`, the fraction of the sky that is furthest from the Galactic plane.", type=float),
    fit_mask=Key("The pixels of the spectral fit, if they are more than those of `mask`.", type=Any, file="mask"),
    apodise=Key("Degrees over which the mask is tapered inwards.", type=float),
    seed=Key("Of the synthetic maps, and of PySM's random models.", type=int),
    maps=Key("In place of `components`, one foreground Q/U map for each channel.", type=Any),
    unit=Key("Of `maps`, whatever their headers say.", type=str),
    smoothed=Key("Whether `maps` hold the instrument's beams, or the FWHM in arcmin of those they hold.", type=Any),
    pysm=Key("In place of `components`, the names of PySM's models.", type=list[str] | str),
    correlation=Key("Between components that are given by spectra.", type=list[dict[str, Any]] | float),
)
@dataclass(frozen=True, eq=False)
class Sky(metaclass=_OfItsKind):
    """Foregrounds without the CMB. Make one with a `from_...` method or with `synthetic`.

    `masks` holds the `mask`, `fit_mask` and `apodise` that it was given, before they are brought to its Nside.

    Examples:
        >>> sky = fastcast.Sky.synthetic(nside=16, f_sky=0.5)
        >>> sky.observe(fastcast.Instrument([40, 150, 350], depth_p=5)).shape
        (3, 2, 3072)
    """

    nside: int | None = setup_key(
        None,
        "The resolution to which every map is brought. The default is that of the Q/U maps.",
        check=partial(integer, least=1, most=limits.NSIDE),
    )
    components: Mapping[str, Foreground] = setup_key(
        None, "A `Foreground` for each component, by name.", type=dict[str, dict[str, Any]]
    )
    _: KW_ONLY
    lmin: int | None = setup_key(
        None, "The lowest multipole of the spectral fit. The default is the cosmology's.", check=multipole
    )
    lmax: int | None = setup_key(None, "The highest, likewise.", check=multipole)
    fit_modes: str = setup_key(
        "EB", '"B" fits the spectral parameters to B modes alone, outside the pixel domain.', choices=("EB", "B")
    )
    scale: float = setup_key(
        1.0, "Multiplies the Q and U of every foreground. 0 is a sky with none.", check=partial(number, least=0)
    )
    masks: Masks = field(default=Masks(), repr=False)

    def __post_init__(self) -> None:
        settle(self, **checked_keys(self, "sky"))
        if self.lmin and self.lmax and self.lmin > self.lmax:
            raise InputError(f"The spectral fit's range is empty: sky.lmin is {self.lmin} and sky.lmax is {self.lmax}")
        found = {name: checked_foreground(each, f"sky.components.{name}") for name, each in self.components.items()}
        settle(self, components=ReadOnlyDict(found))
        if self.nside is None:
            settle(self, nside=self._default_nside())
        if self.nside is not None:
            check_together(maps_of_sky(self), self.nside)

    def _default_nside(self) -> int | None:
        sizes = {each.nside for each in maps_of_sky(self) if each.kind == "polarisation"}
        if len(sizes) > 1 or None in sizes:
            raise InputError("sky.nside is needed, since the sky's maps do not settle it")
        return sizes.pop()

    @classmethod
    def from_maps(
        cls,
        maps: Any,
        mask: Any = None,
        *,
        unit: str | None = None,
        nside: int | None = None,
        fit_mask: Any = None,
        apodise: float = 0.0,
        lmin: int | None = None,
        lmax: int | None = None,
        fit_modes: str = "EB",
        smoothed: Any = None,
    ) -> "Sky":
        """Returns a sky of ready-made frequency maps.

        Args:
            maps: RING maps as (channel, Q/U or I/Q/U, pixel). A C-contiguous float64 array of 16 MiB or more
                is read in place. None is ever written to.
            mask: A RING map from 0 to 1.
            unit: Of the maps, unless they are Quantities. The default is µK_CMB.
            nside: The resolution to which they are brought. The default is their own.
            fit_mask: A mask that contains `mask`, and selects the pixels of the spectral fit in its place.
            apodise: Degrees over which `mask` is tapered inwards.
            lmin: The lowest multipole of the fit in the harmonic domain. The default is the cosmology's.
            lmax: The highest, likewise.
            fit_modes: "B" fits the spectral parameters to B modes alone, in the harmonic and needlet domains.
            smoothed: True if the maps hold the instrument's beams, or the FWHM in arcmin of the Gaussian that they
                hold, for all or for each. A forecast takes those beams out.

        Examples:
            >>> import dataclasses
            >>> setup = fastcast.load()
            >>> sky = fastcast.Sky.from_maps(setup.sky.observe(setup.instrument), setup.sky.mask)
            >>> print(f"{fastcast.forecast(dataclasses.replace(setup, sky=sky)).cosmology['r'].value:.4f}")
            0.0010
        """
        if isinstance(maps, list | tuple) and maps:
            found = [as_map(each, "polarisation", f"sky.maps.{k}", unit, "uK_CMB") for k, each in enumerate(maps)]
        else:
            found = [as_map(maps, "polarisation", "sky.maps", unit, "uK_CMB")]
        return MapSky(
            nside,
            maps=tuple(found),
            smoothed=smoothed,
            masks=masks_from(mask, fit_mask, apodise),
            lmin=lmin,
            lmax=lmax,
            fit_modes=fit_modes,
        )

    @classmethod
    def from_components(
        cls,
        components: Mapping[str, Foreground],
        mask: Any = None,
        *,
        nside: int | None = None,
        fit_mask: Any = None,
        apodise: float = 0.0,
        lmin: int | None = None,
        lmax: int | None = None,
        fit_modes: str = "EB",
    ) -> "Sky":
        """Returns a sky of templates times SEDs.

        Args:
            components: A `Foreground` with a template for each component, by name.
            mask: A RING map from 0 to 1.
            nside: The resolution to which every map is brought. The default is that of the templates.
            fit_mask: A mask that contains `mask`, and selects the pixels of the spectral fit in its place.
            apodise: Degrees over which `mask` is tapered inwards.
            lmin: The lowest multipole of the fit in the harmonic domain. The default is the cosmology's.
            lmax: The highest, likewise.
            fit_modes: "B" fits the spectral parameters to B modes alone, in the harmonic and needlet domains.
        """
        if any(each.spectrum is not None for each in components.values()):
            raise InputError("Components given by spectra go to Sky.from_spectra, with an f_sky or a mask")
        return ComponentSky(
            nside, components, masks=masks_from(mask, fit_mask, apodise), lmin=lmin, lmax=lmax, fit_modes=fit_modes
        )

    @classmethod
    def from_spectra(
        cls,
        components: Mapping[str, Foreground],
        f_sky: float = 1.0,
        *,
        correlation: float | Mapping[tuple[str, str], float | Tabulated] = 0.0,
        lmin: int | None = None,
        lmax: int | None = None,
        fit_modes: str = "EB",
        nside: int | None = None,
        mask: Any = None,
    ) -> "Sky":
        """Returns a sky of angular spectra alone, which needs no maps.

        Args:
            components: A `Foreground` with a spectrum for each component, by name.
            f_sky: The fraction of the sky that has these spectra.
            correlation: One coefficient, or for pairs of names a coefficient or a `Tabulated` cross-spectrum.
            lmin: The lowest multipole whose power constrains the spectral parameters. The default is 2.
            lmax: The highest. The default is the end of the tables, or the cosmology's `lmax`. In the harmonic
                domain, both default to the cosmology's.
            fit_modes: "B" fits them to B modes alone, in the harmonic domain.
            nside: Sets the count of pixels. The default is one for each mode.
            mask: In place of `f_sky`, a RING map of the sky that has these spectra.

        Examples:
            >>> law = fastcast.PowerLaw(bb=97, ee=176, slope=-2.5)
            >>> dust = fastcast.Foreground("modified_blackbody", 353, None, {"beta": 1.6, "temp": 20}, spectrum=law)
            >>> sky = fastcast.Sky.from_spectra({"dust": dust}, f_sky=0.7)
        """
        return sky_of_spectra(
            components, f_sky, correlation, mask, nside=nside, lmin=lmin, lmax=lmax, fit_modes=fit_modes
        )

    @classmethod
    def synthetic(cls, nside: int = 32, f_sky: float = 0.7, seed: int = 0) -> "Sky":
        """Returns the built-in synthetic dust and synchrotron at `nside`, drawn from `seed`.

        The mask keeps the fraction `f_sky` that lies furthest from the Galactic plane.
        """
        seed = random_seed("sky.seed", seed)
        dust, synchrotron = (synthetic.template(name, seed) for name in synthetic.TEMPLATES)
        components = {  # the paper's one-term scaling laws
            "dust": Foreground("modified_blackbody", 353.0, dust, {"beta": 1.59, "temp": 19.6}),
            "synchrotron": Foreground("power_law", 30.0, synchrotron, {"beta": -3.1}),
        }
        return ComponentSky(nside, components, masks=Masks(synthetic.galactic_mask(fraction(f_sky))))

    @classmethod
    def from_pysm(cls, sky: Any, instrument: Any, mask: Any = None) -> "Sky":
        """Returns a sky of Galactic frequency maps from PySM, which needs the `pysm` extra.

        Args:
            sky: A `pysm3.Sky` without a CMB, or one of its components.
            instrument: The `Instrument` over whose bandpasses it is integrated.
            mask: A RING map from 0 to 1.
        """
        bandpasses = bandpass_of_each(as_instrument(instrument))
        maps = (as_map(x, "polarisation", f"sky.maps.{k}", "uK_CMB") for k, x in enumerate(pysm_maps(sky, bandpasses)))
        galactic = tuple(replace(each, frame="G") for each in maps)
        return MapSky(maps=galactic, made_for=bandpasses, masks=masks_from(mask))

    @property
    def mask(self) -> np.ndarray | None:
        """A copy of the mask in the sky's frame and at its Nside, as a RING map; or None."""
        mask = self.masks.mask
        if mask is None or (nside := self.nside or mask.nside) is None:
            return None
        values = resample([mask], nside, [], sky_frame(self, maps_of_sky(self)))[mask][0]
        return mask_weights(values, nside, self.masks.apodise)

    def observe(self, instrument: Any) -> np.ndarray:
        """Returns the whole sky in the bandpasses of `instrument`, as (channel, Q or U, pixel).

        The maps are in µK_CMB and RING order, with NaN for missing pixels. Smoothed maps keep their beams.
        """
        from ...observation.foregrounds import frequency_maps  # an import that points up the layers

        return frequency_maps(self, as_instrument(instrument))


@dataclass(frozen=True, eq=False)
class ComponentSky(Sky):
    """Templates times SEDs."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MapSky(Sky):
    """Ready-made frequency maps."""

    maps: tuple[SkyMap, ...]
    made_for: tuple[AnyBandpass, ...] | None = field(default=None, repr=False)  # their bandpasses, where known
    smoothed: Smoothed = None  # None if the user has not said

    def __post_init__(self) -> None:
        settle(self, smoothed=checked_smoothed(self.smoothed))
        super().__post_init__()


@dataclass(frozen=True, eq=False, kw_only=True)
class PysmSky(Sky):
    """PySM's models by name. Its maps are made for whatever bandpasses observe it."""

    models: tuple[str, ...]
    seed: int = 0  # of the models that draw their own scatter

    def __post_init__(self) -> None:
        settle(self, models=checked_models(self.models))
        super().__post_init__()
        if self.nside and self.nside & (self.nside - 1):
            raise InputError(f"sky.nside is {self.nside}, but PySM needs a power of 2")


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectraSky(Sky):
    """Angular spectra times SEDs. `nside`, if given, only sets the count of pixels."""

    f_sky: float = 1.0
    correlation: Mapping[tuple[str, str], float | Tabulated] = field(default_factory=dict)

    def __post_init__(self) -> None:
        settle(self, correlation=ReadOnlyDict(self.correlation))
        super().__post_init__()

    def _default_nside(self) -> int | None:
        return None


def sky_of_spectra(components: Mapping[str, Foreground], f_sky: Any, correlation: Any, mask: Any, **keys: Any) -> Sky:
    """As `Sky.from_spectra`. The `keys` are any others of a `Sky`."""
    if any(each.spectrum is None for each in components.values()):
        raise InputError("sky.components must all have templates, or all have spectra")
    names = list(components)
    if not isinstance(correlation, Mapping):
        correlation = {(a, b): correlation for i, a in enumerate(names) for b in names[:i]}
    pairs = {pair: _checked_correlation(pair, correlation, names) for pair in correlation}
    f_sky = fraction(f_sky)
    if f_sky < 1 and mask is not None:
        raise InputError("sky takes a mask or an f_sky, and not both")
    return SpectraSky(components=components, masks=masks_from(mask), f_sky=f_sky, correlation=pairs, **keys)


def _checked_correlation(pair: tuple[str, str], given: Mapping[Any, Any], names: list[str]) -> float | Tabulated:
    if len({choice("sky.correlation", name, names) for name in pair}) != 2 or pair[::-1] in given:
        raise InputError(f"sky.correlation: give each pair of different components once, unlike {pair}")
    value = given[pair]
    if isinstance(value, Tabulated):
        return value
    coefficient = number("sky.correlation", value)
    if abs(coefficient) > 1:
        raise InputError(f"sky.correlation must lie from -1 to 1, not {value}")
    return value if isinstance(value, int) else coefficient  # a saved scan's hash tells 0 from 0.0


def fraction(f_sky: Any) -> float:
    """A checked fraction of the sky."""
    value = number("sky.f_sky", f_sky)
    if not 0 < value <= 1:
        raise InputError(f"sky.f_sky must be above 0 and at most 1, not {f_sky}")
    return value


def maps_of_sky(sky: Sky) -> list[SkyMap]:
    """Every map that a sky holds, once each."""
    maps = [*(sky.maps if isinstance(sky, MapSky) else ()), *sky.masks.maps]
    for each in sky.components.values():
        maps += [each.template, *parameter_maps_of(each)]
    return [each for each in dict.fromkeys(maps) if each is not None]


def sky_frame(sky: Sky, maps: Iterable[SkyMap]) -> str | None:
    """The frame in which a sky is used with these maps, which include its own."""
    return "G" if isinstance(sky, PysmSky) else frame_of(maps)


def follows_bandpasses(sky: Sky) -> bool:
    """Whether it can be observed in any bandpasses."""
    return not isinstance(sky, MapSky)


def is_synthetic(sky: Sky) -> bool:
    """Whether any of its foregrounds is the built-in synthetic one."""
    return sky.scale > 0 and any(each.values is None and each.kind != "mask" for each in maps_of_sky(sky))


def matched(sky: Sky, instrument: Instrument) -> Sky:
    """The sky, checked against an instrument: its maps in order, and without those that its table dropped."""
    if not isinstance(sky, MapSky):
        return sky
    if sky.made_for not in (None, bandpass_of_each(instrument)):
        raise InputError("The sky's maps were made for other bandpasses. Make them again for this instrument.")
    count = sum(each.rows for each in sky.maps) // 2
    frequency = frequencies_of(instrument)
    if count != frequency.size:
        kept = [x for each in experiments_of(instrument) for x in each.origin.kept or [True] * each.frequency.size]
        if count != len(kept):
            channels = counted(frequency.size, "channel")
            raise InputError(f"sky.maps has {counted(count, 'map')}, but the instrument has {channels}")
        sky = _with_maps(sky, np.flatnonzero(kept))
    if len(sky.maps) == frequency.size and (maps := in_channel_order(sky.maps, frequency)) is not sky.maps:
        sky = replace(sky, maps=maps)
    check_smoothed(sky.smoothed, sky.maps, instrument)
    return sky


def _with_maps(sky: MapSky, places: np.ndarray) -> MapSky:
    single, smoothed = one_each(sky.maps), sky.smoothed
    if isinstance(smoothed, tuple) and len(smoothed) == len(single):
        smoothed = tuple(smoothed[k] for k in places)
    return replace(sky, maps=tuple(single[k] for k in places), smoothed=smoothed)


def for_channels(sky: Sky, places: np.ndarray) -> Sky:
    """A `matched` sky, without the maps of any channels but those at these places."""
    has_more = isinstance(sky, MapSky) and sum(each.rows for each in sky.maps) > 2 * places.size
    return _with_maps(sky, places) if isinstance(sky, MapSky) and has_more else sky


def apart_from_beams(sky: Sky, instrument: Instrument) -> Sky:
    """The same sky, for work that changes the instrument's beams: smoothed maps state their own."""
    if not isinstance(sky, MapSky) or sky.smoothed is not True:
        return sky
    if any(each.beam for each in experiments_of(instrument)):
        raise InputError(
            "This drops instrument.beam, by which sky.maps are smoothed. Give sky.smoothed their FWHM, or set "
            'options.domain = "harmonic" or "needlet".'
        )
    return replace(sky, smoothed=tuple(x for each in experiments_of(instrument) for x in each.fwhm.tolist()))
