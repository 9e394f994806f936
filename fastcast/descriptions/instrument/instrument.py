"""The experiment: its bands, depths, beams, knees and hit maps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...sphere.arrays import as_map
from ...sphere.maps import EVEN_HITS, SkyMap, is_even
from ...support import limits
from ...support.errors import InputError, choice, number
from ...support.frozen import settle
from ...support.units import DEPTH_UNITS, in_unit, squeeze
from ..examples import presets
from .bands import Band, Bandpass
from .noise_curves import as_noise_curves, white_depths

PER_CHANNEL = ("frequency", "depth_p", "fwhm", "bandwidth", "ell_knee", "alpha_knee")
REPLACED_BY_CURVES = ("depth_p", "fwhm", "ell_knee", "alpha_knee")
_RULES: dict[str, tuple[Any, str]] = {
    "frequency": (lambda x: (x >= 0.1) & (x <= 10_000), "in GHz, from 0.1 to 10,000"),
    "depth_p": (lambda x: (x > 1e-30) & (x < 1e30), "positive and finite"),
    "fwhm": (lambda x: (x >= 0) & (x < 21_600), "in arcmin, and not negative"),
    "bandwidth": (lambda x: (x >= 0) & (x < 2), "a fraction of the frequency, from 0 to below 2"),
    "ell_knee": (lambda x: (x >= 0) & (x < 1e30), "finite and not negative"),
    "alpha_knee": (np.isfinite, "finite"),
}


def in_depth_unit(given: Any, key: str) -> Any:
    """Convert depths that are astropy Quantities to bare numbers in µK_CMB·arcmin."""
    if (unit := getattr(given[0] if isinstance(given, list | tuple) and given else given, "unit", None)) is None:
        return given
    if squeeze(str(unit)) not in DEPTH_UNITS:
        raise InputError(f"{key} is in '{unit}', which is not a known unit of depth, such as uK arcmin")
    return np.array(in_unit(given, unit, key)) * DEPTH_UNITS[squeeze(str(unit))]


def _per_channel(key: str, given: Any, size: int | None) -> np.ndarray:
    """A read-only value for each of `size` channels, in the key's unit. With no size, the list sets it."""
    if key in ("frequency", "fwhm"):
        given = in_unit(given, "GHz" if key == "frequency" else "arcmin", f"instrument.{key}")
    elif key == "depth_p":
        given = in_depth_unit(given, f"instrument.{key}")
    else:
        given = in_unit(given, "", f"instrument.{key}")
    try:
        values = np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.array(given, float)
    except (ValueError, TypeError):
        raise InputError(f"instrument.{key} must be a list of numbers") from None
    if size is not None and values.ndim == 0:
        values = np.full(size, values)
    if size is None and (values.ndim != 1 or not 1 <= values.size <= limits.CHANNELS):
        raise InputError(f"instrument.{key} must list from 1 to {limits.CHANNELS} channels")
    if size is not None and values.shape != (size,):
        raise InputError(f"instrument.{key} has {values.size} values, but instrument.frequency has {size}")
    rule, words = _RULES[key]
    if not (good := rule(values)).all():
        k = int(np.argmin(good))
        raise InputError(f"instrument.{key} must be {words}, but channel {k} has {values[k]:g}")
    values.flags.writeable = False
    return values


def _is_several_maps(given: Any) -> bool:
    if isinstance(given, SkyMap | Mapping) or not hasattr(given, "__len__") or len(given) == 0:
        return False
    return isinstance(given[0], SkyMap | Mapping) or is_even(given[0]) or np.ndim(given[0]) > 0


@dataclass(frozen=True)
class Origin:
    """Where an instrument's channels came from."""

    preset: str | None = None
    kept: tuple[bool, ...] = ()  # which rows of a table had a depth, if any had none
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Instrument:
    """An experiment's channels, in any order. Where a list is wanted, one number serves every channel.

    Args:
        frequency: Band centres, in GHz.
        depth_p: White noise of Q and of U, in µK_CMB·arcmin.
        fwhm: Gaussian beams, in arcmin.
        bandwidth: Full widths of top-hat bands, as fractions of the frequency.
        ell_knee: Noise is multiplied by 1 + (ℓ/ell_knee)^alpha_knee. 0 is white.
        alpha_knee: Negative where there is a knee.
        bandpass: For each channel a `Bandpass`, or None to keep its top-hat.
        hits: One RING map of hit counts, or one for each channel. "even" stands for that of a channel whose
            `depth_p` holds in every pixel.
        depth_scale: Multiplies every depth.
        depth_f_sky: `depth_p` is what the `hits` would reach if spread evenly over this fraction of the sky.
            Without it, `depth_p` holds at the mean hits inside the mask.
        noise: N_ℓ in µK_CMB² as [channel, ℓ from 0], with the beam divided out. It replaces the depths, beams
            and knees, and needs the harmonic domain.
        origin: The `preset` or table that gave the channels, with the `notes` from reading it.
    """

    frequency: Any
    depth_p: Any = None
    fwhm: Any = 0.0
    bandwidth: Any = 0.0
    ell_knee: Any = 0.0
    alpha_knee: Any = 0.0
    bandpass: Any = None
    hits: Any = None
    depth_scale: float = 1.0
    depth_f_sky: float | None = None
    noise: Any = None
    origin: Origin = field(default=Origin(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        settle(self, frequency=_per_channel("frequency", self.frequency, None))
        if self.noise is not None:
            curves = as_noise_curves(self.noise, self.frequency.size, "instrument.noise")
            if not np.isfinite(depths := white_depths(curves)).all():
                raise InputError("instrument.noise has a curve with no positive, finite value")
            settle(self, noise=curves, depth_p=depths, fwhm=0.0, ell_knee=0.0, alpha_knee=0.0)
        for key in PER_CHANNEL[1:]:
            given = getattr(self, key)
            settle(self, **{key: _per_channel(key, 0.0 if given is None else given, self.frequency.size)})
        settle(self, depth_scale=number("instrument.depth_scale", self.depth_scale, above=1e-30))
        if ((self.ell_knee > 0) & (self.alpha_knee >= 0)).any():
            raise InputError("instrument.alpha_knee must be negative in every channel that has an ell_knee")
        settle(self, bandpass=self._bandpasses(), hits=self._hit_maps())
        if self.depth_f_sky is not None:
            settle(self, depth_f_sky=number("instrument.depth_f_sky", self.depth_f_sky, above=0))
            if self.depth_f_sky > 1 or self.hits is None:
                raise InputError("instrument.depth_f_sky must be at most 1, and needs instrument.hits")

    def _bandpasses(self) -> tuple[Bandpass | None, ...] | None:
        if self.bandpass is None:
            return None
        if not isinstance(self.bandpass, list | tuple) or len(self.bandpass) != self.frequency.size:
            raise InputError(f"instrument.bandpass must list one band for each of {self.frequency.size} channels")
        found = tuple(b if b is None or isinstance(b, Bandpass) else Bandpass(*b) for b in self.bandpass)
        for k, (band, nu) in enumerate(zip(found, self.frequency, strict=True)):
            if band is not None and not 0.75 < band.centre / nu < 1 / 0.75:
                raise InputError(
                    f"instrument.bandpass {k}{' (' + str(band.source['file']) + ')' if band.source else ''} is "
                    f"centred on {band.centre:.4g} GHz, but its channel is at {nu:g} GHz. Check the order of "
                    'the list, or give unit = "1/cm" or "Hz" beside the file.'
                )
        return found

    def _hit_maps(self) -> tuple[SkyMap, ...] | None:
        """One map or one for each channel. Channels that were given one array share one map."""
        if self.hits is None:
            return None
        given = list(self.hits) if _is_several_maps(self.hits) else [self.hits]
        if len(given) not in (1, self.frequency.size):
            raise InputError(f"instrument.hits has {len(given)} maps; give one, or {self.frequency.size}")
        given = [EVEN_HITS if is_even(each) else each for each in given]
        distinct = {id(each): each for each in given}
        maps = {identity: as_map(each, "hits", "instrument.hits") for identity, each in distinct.items()}
        return tuple(maps[id(each)] for each in given)

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> "Instrument":
        """The instrument that `fastcast presets` lists as `name`. `overrides` are arguments of `Instrument`."""
        channels = presets()[choice("instrument.preset", name, presets())]["channels"]
        return _from_table(channels, overrides, name)

    @classmethod
    def from_table(cls, table: Any, **overrides: Any) -> "Instrument":
        """From a `table` of columns: a dict, a DataFrame or an astropy Table.

        Headings and units are as in a channel table's file. Rows with no `depth_p` are dropped. `overrides` are
        arguments of `Instrument`.
        """
        return _from_table(table, overrides, None)


def _from_table(table: Any, overrides: Mapping[str, Any], preset: str | None) -> Instrument:
    from ...io.tables.channel_columns import from_columns, understood  # an import that points up the layers

    return from_columns(understood(table, "instrument"), overrides, preset)


def as_instrument(instrument: Any) -> Instrument:
    """Accept the dicts and DataFrames that FGBuster takes, as well as an `Instrument`."""
    return instrument if isinstance(instrument, Instrument) else Instrument.from_table(instrument)


def band_of_each(instrument: Instrument) -> tuple[Band, ...]:
    """Each channel's measured band, or else its top-hat."""
    hats = zip(instrument.frequency.tolist(), instrument.bandwidth.tolist(), strict=True)
    measured = instrument.bandpass or [None] * instrument.frequency.size
    return tuple(band or hat for band, hat in zip(measured, hats, strict=True))
