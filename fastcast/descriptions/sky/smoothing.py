"""The beams that ready-made frequency maps still hold."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...sphere.maps import SkyMap
from ...support.cache import key_of
from ...support.display import counted
from ...support.errors import InputError, number
from ...support.units import in_unit
from ..instrument.instrument import Instrument, experiments_of, has_beams
from ..instrument.joined import frequencies_of

Smoothed = bool | float | tuple[float, ...] | None  # by the instrument's beams, or by Gaussians of these widths


def checked_smoothed(given: Any) -> Smoothed:
    """From what a user gives as `sky.smoothed`."""
    if given is None or isinstance(given, bool | np.bool_):
        return None if given is None else bool(given)
    widths = in_unit(given, "arcmin", "sky.smoothed")
    if isinstance(widths, str) or not np.iterable(widths):
        return number("sky.smoothed, unless it is true or false,", np.asarray(widths).item(), least=0)
    return tuple(number("sky.smoothed", each, least=0) for each in widths)


def as_listed(widths: Iterable[float]) -> str:
    """Widths as a set-up file gives them to `sky.smoothed`."""
    return f"[{', '.join(f'{each:.4g}' for each in widths)}]"


def check_smoothed(smoothed: Smoothed, maps: Sequence[SkyMap], instrument: Instrument) -> None:
    """Refuse a `sky.smoothed` that does not give each channel a beam."""
    if smoothed is True and not has_beams(instrument):
        widths = [each.header.fwhm or 0.0 for each in maps]
        stated = f" The maps' headers have {as_listed(widths)}." if any(widths) else ""
        raise InputError(
            "sky.smoothed = true takes out the instrument's beams, but it has no fwhm or beam. Give sky.smoothed the "
            f"maps' FWHM in arcmin.{stated}"
        )
    if smoothed is True and any(each.noise for each in experiments_of(instrument)):
        raise InputError("Noise curves state no beam, so sky.smoothed must list the FWHM of each map, in arcmin")
    if isinstance(smoothed, tuple) and len(smoothed) != (count := frequencies_of(instrument).size):
        channels = counted(count, "channel")
        raise InputError(f"sky.smoothed has {counted(len(smoothed), 'value')}, but the instrument has {channels}")


def check_same_beams(old: Instrument, new: Instrument) -> None:
    """Refuse to change the beams of an instrument while they also stand for those of the same maps."""
    before, after = ([(each.fwhm, each.beam) for each in experiments_of(x)] for x in (old, new))
    if key_of(before) != key_of(after):
        raise InputError(
            "With sky.smoothed = true the maps hold the instrument's beams, which therefore cannot change. Give "
            "sky.smoothed the FWHM with which the maps were made."
        )
