"""The experiment: its bandpasses, depths, beams, knees and hit maps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ...sphere.arrays import as_map
from ...sphere.maps import EVEN_HITS, SkyMap, is_even
from ...support import limits
from ...support.display import counted
from ...support.errors import InputError, choice, number
from ...support.units import in_unit
from ..examples import presets
from ..keys import (
    DEPTH_UNIT,
    PER_CHANNEL,
    REQUIRED,
    Key,
    checked_keys,
    keys_of,
    per_channel_keys,
    settle,
    setup_key,
    setup_table,
)
from .bandpasses import AnyBandpass, Bandpass
from .noise_curves import as_noise_curves, white_depths
from .responses import checked_beam, checked_transfer, for_each_channel, width_notes
from .stray_response import stray_response

REPLACED_BY_CURVES = ("depth_p", "fwhm", "beam", "ell_knee", "alpha_knee")


def _channel_key(default: Any, meaning: str, is_valid: Callable[[Any], Any], rule: str, **details: Any) -> Any:
    """A key with a number for each channel. `rule` puts `is_valid` into words, for the error."""

    def check(key: str, given: Any) -> np.ndarray:
        given = 0.0 if given is None else in_unit(given, "", key)
        try:
            values = np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.array(given, float)
        except (ValueError, TypeError):
            raise InputError(f"{key} must be a list of numbers") from None
        valid = is_valid(values)
        if not valid.all():
            k = int(np.argmin(valid))
            raise InputError(f"{key} must be {rule}, but channel {k} has {values.flat[k]:g}")
        return values

    return setup_key(default, meaning, type=PER_CHANNEL, check=check, **details)


def _count_channels(frequency: np.ndarray) -> int:
    if frequency.ndim != 1 or not 1 <= frequency.size <= limits.CHANNELS:
        raise InputError(f"instrument.frequency must list from 1 to {limits.CHANNELS} channels")
    return frequency.size


def _for_every_channel(key: str, values: np.ndarray | None, channels: int) -> np.ndarray:
    """A read-only value for each channel, from one number or a list."""
    if values is None:
        raise InputError(f"instrument.{key} is missing")
    if values.ndim == 0:
        values = np.full(channels, values)
    if values.shape != (channels,):
        raise InputError(
            f"instrument.{key} has {counted(values.size, 'value')}, but instrument.frequency has {channels}"
        )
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


@setup_table(
    preset=Key("The channels of one of `fastcast presets`.", type=str),
    table=Key("The channels of a table, or of its file.", type=Any),
)
@dataclass(frozen=True, eq=False)
class Instrument:
    """An experiment's channels, in any order. Where a list is wanted, one number serves every channel.

    `origin` records the `preset` or table that gave the channels, with the `notes` from reading it.

    Examples:
        >>> instrument = fastcast.Instrument([40, 100, 150, 350], depth_p=[20, 7, 5, 25], fwhm=30)
        >>> instrument.fwhm
        array([30., 30., 30., 30.])
    """

    frequency: Any = _channel_key(
        REQUIRED,
        "Centres of the bandpasses.",
        lambda nu: (nu >= 0.1) & (nu <= 10_000),
        "in GHz, from 0.1 to 10,000",
        unit="GHz",
    )
    depth_p: Any = _channel_key(
        None,
        "White noise of Q and of U. With inf, the channel is absent.",
        lambda x: (x > 1e-30) & ((x < 1e30) | (x == np.inf)),
        "positive",
        unit=DEPTH_UNIT,
    )
    fwhm: Any = _channel_key(
        0.0,
        "Widths of Gaussian beams.",
        lambda x: (x >= 0) & (x < 21_600),
        "in arcmin, and not negative",
        unit="arcmin",
        always_saved=True,
    )
    bandwidth: Any = _channel_key(
        0.0,
        "Full widths of top-hat bandpasses, as fractions of the frequency.",
        lambda x: (x >= 0) & (x < 2),
        "a fraction of the frequency, from 0 to below 2",
        always_saved=True,
    )
    ell_knee: Any = _channel_key(
        0.0,
        "Noise is multiplied by 1 + (ℓ/ell_knee)^alpha_knee. 0 is white.",
        lambda x: (x >= 0) & (x < 1e30),
        "finite and not negative",
        always_saved=True,
    )
    alpha_knee: Any = _channel_key(0.0, "Negative where there is a knee.", np.isfinite, "finite", always_saved=True)
    bandpass: Any = setup_key(
        None, "For each channel a `Bandpass`, or None to keep its top-hat.", type=list[Any], file="bandpasses"
    )
    hits: Any = setup_key(
        None,
        'One RING map of hit counts, or one for each channel. "even" stands for that of a channel whose `depth_p` '
        "holds in every pixel.",
        file="hits",
    )
    depth_scale: float = setup_key(
        1.0, "Multiplies every depth.", check=partial(number, above=1e-30), always_saved=True
    )
    depth_f_sky: float | None = setup_key(
        None,
        "`depth_p` is what the `hits` would reach if spread evenly over this fraction of the sky. Without it, "
        "`depth_p` holds at the mean hits inside the mask.",
        check=partial(number, above=0),
    )
    noise: Any = setup_key(
        None,
        "N_ℓ in µK_CMB² as [channel, ℓ from 0], with the beam divided out. It replaces the depths, beams and knees, "
        "and needs the harmonic or needlet domain.",
    )
    beam: Any = setup_key(
        None,
        "Measured beams in place of `fwhm`: the amplitude b_ℓ from ℓ = 0, where it is 1. One array serves all. In a "
        "list with one for each channel, None keeps a channel's Gaussian.",
    )
    transfer: Any = setup_key(
        None,
        "T_ℓ from ℓ = 0, the share of the modes that filtering keeps. One array serves all. Of a list with one for "
        "each channel, in which None is no filter, the least holds. It needs the harmonic or needlet domain.",
    )
    lmin: Any = _channel_key(
        0.0,
        "The multipole below which the channel sees nothing.",
        lambda x: (x >= 0) & (x <= limits.LMAX) & (x == np.floor(x)),
        f"a whole number, up to {limits.LMAX}",
    )
    add: Any = setup_key(
        None,
        "Other experiments, whose channels follow these in the analysis. Each is an `Instrument`, a preset's name, a "
        "channel table's file or a table of these keys, and keeps its own depths, beams, knees and hits.",
        type=list[Any],
    )
    origin: Origin = field(default=Origin(), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.noise is not None:
            self._take_noise_curves()
        keys = checked_keys(self, "instrument")
        channels = _count_channels(keys["frequency"])
        for name in per_channel_keys(Instrument):
            keys[name] = _for_every_channel(name, keys[name], channels)
        settle(self, **keys)
        if ((self.ell_knee > 0) & (self.alpha_knee >= 0)).any():
            raise InputError("instrument.alpha_knee must be negative in every channel that has an ell_knee")
        settle(self, bandpass=self._bandpasses(), hits=self._hit_maps())
        self._take_responses()
        settle(self, add=self._added())
        if self.depth_f_sky is not None and (self.depth_f_sky > 1 or self.hits is None):
            raise InputError("instrument.depth_f_sky must be at most 1, and needs instrument.hits")

    def _take_noise_curves(self) -> None:
        """Each channel's depth becomes that of its curve's lowest point, with no beam or knee. One of inf stays."""
        frequency = keys_of(Instrument)["frequency"].checked("instrument.frequency", self.frequency)
        curves = as_noise_curves(self.noise, _count_channels(frequency), "instrument.noise")
        depths = white_depths(curves)
        if not np.isfinite(depths).all():
            raise InputError("instrument.noise has a curve with no positive, finite value")
        if self.depth_p is not None and np.shape(self.depth_p) in ((), depths.shape):
            depths = np.where(np.asarray(self.depth_p) == np.inf, np.inf, depths)
        settle(self, noise=curves, depth_p=depths, fwhm=0.0, beam=None, ell_knee=0.0, alpha_knee=0.0)

    def _take_responses(self) -> None:
        """`beam` and `transfer` get an entry for each channel. A channel with a measured beam has no Gaussian one."""
        channels = self.frequency.size
        beams = for_each_channel(self.beam, checked_beam, channels, "instrument.beam")
        transfers = for_each_channel(self.transfer, checked_transfer, channels, "instrument.transfer")
        settle(self, beam=beams, transfer=transfers)
        if beams:
            notes = dict.fromkeys([*self.origin.notes, *width_notes(beams, self.fwhm, self.frequency)])
            settle(self, origin=replace(self.origin, notes=tuple(notes)))
            gaussian = np.where([beam is None for beam in beams], self.fwhm, 0.0)
            settle(self, fwhm=_for_every_channel("fwhm", gaussian, channels))

    def _added(self) -> "tuple[Instrument, ...] | None":
        if self.add is None:
            return None
        if not isinstance(self.add, list | tuple):
            raise InputError('instrument.add must be a list, such as ["planck"]')
        added = tuple(x if isinstance(x, Instrument) else _from_item(x, k) for k, x in enumerate(self.add))
        for k in (k for k, each in enumerate(added) if each.add):
            raise InputError(f"instrument.add.{k} has an add of its own. List every experiment in instrument.add.")
        return added or None

    def _bandpasses(self) -> tuple[Bandpass | None, ...] | None:
        if self.bandpass is None:
            return None
        if not isinstance(self.bandpass, list | tuple) or len(self.bandpass) != self.frequency.size:
            raise InputError(
                f"instrument.bandpass must list one bandpass for each channel: {self.frequency.size} in all"
            )
        found = tuple(b if b is None or isinstance(b, Bandpass) else Bandpass(*b) for b in self.bandpass)
        for k, (bandpass, nu) in enumerate(zip(found, self.frequency, strict=True)):
            if bandpass is not None and not 0.75 < bandpass.centre / nu < 1 / 0.75:
                file = f" ({bandpass.source['file']})" if bandpass.source else ""
                if stray := stray_response(bandpass, float(nu)):
                    raise InputError(f"instrument.bandpass {k}{file} {stray}")
                raise InputError(
                    f"instrument.bandpass {k}{file} is "
                    f"centred on {bandpass.centre:.4g} GHz, but its channel is at {nu:g} GHz. Check the order of "
                    'the list, or give unit = "1/cm" or "Hz" beside the file.'
                )
        return found

    def _hit_maps(self) -> tuple[SkyMap, ...] | None:
        """One map or one for each channel. Channels that were given one array share one map."""
        if self.hits is None:
            return None
        given = list(self.hits) if _is_several_maps(self.hits) else [self.hits]
        if len(given) not in (1, self.frequency.size):
            channels = counted(self.frequency.size, "channel")
            raise InputError(
                f"instrument.hits has {len(given)} maps for {channels}. Give one, or one for each channel."
            )
        given = [EVEN_HITS if is_even(each) else each for each in given]
        distinct = {id(each): each for each in given}
        maps = {identity: as_map(each, "hits", "instrument.hits") for identity, each in distinct.items()}
        return tuple(maps[id(each)] for each in given)

    @classmethod
    def from_preset(cls, name: str, **overrides: Any) -> "Instrument":
        """Returns the instrument that `fastcast presets` lists as `name`. `overrides` are arguments of `Instrument`.

        Examples:
            >>> fastcast.Instrument.from_preset("litebird", depth_scale=2).frequency.size
            22
        """
        channels = presets()[choice("instrument.preset", name, presets())]["channels"]
        return _from_table(channels, overrides, name)

    @classmethod
    def from_table(cls, table: Any, **overrides: Any) -> "Instrument":
        """Returns the instrument of a `table` of columns: a dict, a DataFrame or an astropy Table.

        Headings and units are as in a channel table's file. Rows with no `depth_p` are dropped. `overrides` are
        arguments of `Instrument`.
        """
        return _from_table(table, overrides, None)


def _from_table(table: Any, overrides: Mapping[str, Any], preset: str | None) -> Instrument:
    from ...io.tables.channel_columns import from_columns, understood  # an import that points up the layers

    return from_columns(understood(table, "instrument"), overrides, preset)


def _from_item(item: Any, place: int) -> Instrument:
    from ...io.setups.build import added_experiment  # an import that points up the layers

    return added_experiment(item, place)


def as_instrument(instrument: Any) -> Instrument:
    """Accept the dicts and DataFrames that FGBuster takes, as well as an `Instrument`."""
    return instrument if isinstance(instrument, Instrument) else Instrument.from_table(instrument)


def experiments_of(instrument: Instrument) -> tuple[Instrument, ...]:
    """The host, and then each experiment that it adds."""
    return instrument, *(instrument.add or ())


def bandpass_of_each(instrument: Instrument) -> tuple[AnyBandpass, ...]:
    """Each channel's measured bandpass, or else its top-hat. Those of added experiments follow the host's."""
    found = []
    for each in experiments_of(instrument):
        hats = zip(each.frequency.tolist(), each.bandwidth.tolist(), strict=True)
        measured = each.bandpass or [None] * each.frequency.size
        found += [bandpass or hat for bandpass, hat in zip(measured, hats, strict=True)]
    return tuple(found)


def has_beams(instrument: Instrument) -> bool:
    """Whether any channel has a beam, Gaussian or measured. Noise curves leave it none."""
    return any(each.beam or each.fwhm.any() for each in experiments_of(instrument))
