"""How the true instrument differs from the one that the analysis assumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.errors import InputError
from ...support.frozen import settle
from ...support.units import in_unit

OFFSETS = ("gain", "band_shift", "angle")
OFFSET_UNITS = {
    "gain": ("gain [%]", 100),
    "band_shift": ("band shift [%]", 100),
    "angle": ("angle [deg]", 1),
}  # as shown
_LIMITS = {"gain": (1.0, "a fraction"), "band_shift": (0.5, "a fraction"), "angle": (360.0, "in degrees")}


def _offsets(key: str, given: Any) -> np.ndarray:
    where = f"systematics.{key}"
    given = in_unit(given, "deg" if key == "angle" else "", where)
    try:
        values = np.array(0.0 if given is None else given, float)
    except (ValueError, TypeError):
        raise InputError(f"{where} must be one number, or one for each channel") from None
    limit, words = _LIMITS[key]
    if values.ndim > 1 or not (abs(values) < limit).all():
        raise InputError(f"{where} must be {words}, of size below {limit:g}: one number, or one for each channel")
    values.flags.writeable = False
    return values


@dataclass(frozen=True, eq=False)
class Systematics:
    """Errors of calibration. Each is one number, or one for each channel.

    Args:
        gain: A channel is multiplied by 1 + gain.
        band_shift: Every frequency of its band is multiplied by 1 + shift. It stays calibrated on the CMB.
        angle: Q + iU is multiplied by exp(2i × angle), in degrees, in the COSMO convention.
    """

    gain: Any = 0.0
    band_shift: Any = 0.0
    angle: Any = 0.0

    def __post_init__(self) -> None:
        settle(self, **{key: _offsets(key, getattr(self, key)) for key in OFFSETS})


def check_systematics(systematics: Systematics, channels: int, has_seds: bool) -> None:
    """Refuse offsets that do not suit the instrument or the sky."""
    for key in OFFSETS:
        if (values := getattr(systematics, key)).ndim and values.size != channels:
            raise InputError(f"systematics.{key} has {values.size} values, but the instrument has {channels} channels")
    if systematics.band_shift.any() and not has_seds:
        raise InputError("systematics.band_shift needs sky.components: ready-made sky.maps cannot follow a band")
