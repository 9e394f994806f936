"""How the true instrument differs from the one that the analysis assumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...support.errors import InputError
from ..keys import PER_CHANNEL, checked_keys, one_or_per_channel, settle, setup_key, setup_table

# The offsets for which tolerances are found: each one's label in a report, and the factor on its value there.
OFFSETS = {
    "gain": ("gain [%]", 100),
    "band_shift": ("band shift [%]", 100),
    "angle": ("angle [deg]", 1),
    "fwhm": ("beam width [%]", 100),
}


def _offset_key(meaning: str, limit: float, rule: str, **details: Any) -> Any:
    """A key that takes one number or one for each channel, each of size below `limit`. The default is 0."""

    def check(key: str, given: Any) -> np.ndarray:
        values = one_or_per_channel(key, given)
        if not (abs(values) < limit).all():
            raise InputError(f"{key} must be {rule}, of size below {limit:g}: one number, or one for each channel")
        return values

    return setup_key(0.0, meaning, type=PER_CHANNEL, check=check, **details)


@setup_table()
@dataclass(frozen=True, eq=False)
class Systematics:
    """Errors of calibration, for `Setup(systematics=...)`. Each is one number, or one for each channel.

    Examples:
        >>> import dataclasses
        >>> setup = dataclasses.replace(fastcast.load(), systematics=fastcast.Systematics(angle=0.5))
        >>> fastcast.forecast(setup).cosmology["r"].bias > 0
        True
    """

    gain: Any = _offset_key("A channel is multiplied by 1 + gain.", 1.0, "a fraction", always_saved=True)
    band_shift: Any = _offset_key(
        "Every frequency of its bandpass is multiplied by 1 + shift. It stays calibrated on the CMB.",
        0.5,
        "a fraction",
        always_saved=True,
    )
    angle: Any = _offset_key(
        "Q + iU is multiplied by exp(2i × angle), in the COSMO convention.",
        360.0,
        "in degrees",
        unit="deg",
        always_saved=True,
    )
    fwhm: Any = _offset_key(
        "The true beam is 1 + fwhm times as wide as the one that is divided out.", 1.0, "a fraction"
    )

    def __post_init__(self) -> None:
        settle(self, **checked_keys(self, "systematics"))
