"""What a FITS map's cards say of its frequency and its beam. No standard names them, so the usual forms are known."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..support.units import IN_ARCMIN, IN_GHZ

_FREQUENCY_CARDS = ("FREQ", "FREQUENCY", "FREQUENC", "FREQ_GHZ", "NU", "NU_GHZ", "NU_REF", "REF_FREQ", "RESTFREQ")
_BEAM_CARDS = ("BEAM", "BEAMSIZE", "SMOOTH", "SMOOTHING", "BMAJ")  # beside any with FWHM in its name
_ANGLES = IN_ARCMIN | {"arcminutes": 1.0, "degree": 60.0} | dict.fromkeys(("rad", "radians"), 10800 / math.pi)
_WMAP_BANDS = {"k": 23.0, "ka": 33.0, "q": 41.0, "v": 61.0, "w": 94.0}  # GHz. Its files have FREQ = 'Ka band'.
_NUMBER_AND_UNIT = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*([a-z']*)\s*")
_SMOOTHED = re.compile(r"\b(?:smoothed|convolved)\b[^.\d]{0,60}(\d+\.?\d*)[ -]?(arcmin|deg)")


def _measure(headers: Sequence[Any], keys: Sequence[str], units: Mapping[str, float]) -> tuple[float, float | None]:
    """The number on the first of some cards that has one, or 0; and its unit, if its value, name or comment has one."""
    for header in headers:
        for key in keys:
            if key in header and (found := _NUMBER_AND_UNIT.fullmatch(str(header[key]).lower())):
                words = [found[2], *re.findall("[a-z]+", f"{key} {header.comments[key]}".lower())]
                usual = units["deg"] if key == "BMAJ" else None
                return float(found[1]), next((units[word] for word in words if word in units), usual)
    return 0.0, None


def frequency_in(headers: Sequence[Any]) -> float | None:
    """In GHz. A bare number is in GHz, unless it is so large that it must be in Hz."""
    value, unit = _measure(headers, _FREQUENCY_CARDS, IN_GHZ)
    bands = (re.fullmatch(r"(\w+)[ -]band", str(each.get("FREQ")).strip().lower()) for each in headers)
    named = next((_WMAP_BANDS.get(band[1]) for band in bands if band), None)
    return value * (unit or (1e-9 if value > 1e7 else 1.0)) or named


def fwhm_in(headers: Sequence[Any]) -> float | None:
    """In arcmin, which a bare number is taken to be. HEALPix's own programs write degrees, and say so."""
    named = [key for header in headers for key in header if "FWHM" in key.upper()]
    value, unit = _measure(headers, (*named, *_BEAM_CARDS), _ANGLES)
    remarks = " ".join(
        str(line) for header in headers for key in ("COMMENT", "HISTORY") for line in header.get(key, [])
    )
    if not value and (found := _SMOOTHED.search(remarks.lower())):
        value, unit = float(found[1]), _ANGLES[found[2]]
    return value * (unit or 1.0) or None
