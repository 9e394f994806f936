"""The names and units that people give to the columns of a channel table."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ...support.errors import InputError
from ...support.units import DEPTH_UNITS, IN_ARCMIN, IN_GHZ, squeeze

_FREQUENCY = ("frequency", "freq", "nu", "f", "band", "bandpass", "edge", "bandedge")


def _edges(*words: str) -> str:
    return " ".join(f"{word}{name} {name}{word}" for word in words for name in _FREQUENCY)


_ALIASES = {
    "frequency": "frequency frequencies freq freqs nu centre center centrefrequency centerfrequency "
    "centralfrequency bandcentre bandcenter",
    "depth_p": "depthp depth depthpol poldepth polarisationdepth polarizationdepth sensp sensitivityp "
    "sensitivity polsensitivity polarisationsensitivity polarizationsensitivity",
    "fwhm": "fwhm beam beams beamfwhm fwhmbeam beamsize beamwidth resolution",
    "bandwidth": "bandwidth fractionalbandwidth fracbandwidth bw",
    "width": "width",
    "low": _edges("low", "lower", "lo", "min"),
    "high": _edges("high", "upper", "hi", "max"),
    "ell_knee": "ellknee lknee",
    "alpha_knee": "alphaknee alpha",
}
_FALLBACKS = {  # these give way to a column with one of the names above
    "frequency": "nu0 nuc nueff centrefreq centerfreq effectivefrequency",
    "depth_p": "polsensitivitychannel polsens sigmap",
    "fwhm": "angularresolution theta thetafwhm thetab thetabeam",
    "bandwidth": "fracbw deltanunu dnunu deltanuovernu deltaff",
    "width": "deltanu dnu",
}
_NAMES = [*_ALIASES.values(), *_FALLBACKS.values()]
_KEY_OF = {name: [key] for names in (_FALLBACKS, _ALIASES) for key, own in names.items() for name in own.split()}
_DEPTH_WORDS = re.compile(
    r"(?<![^\W\d])(?:[nmuμ]|mu|micro)?K(?:[_ ]?(?:CMB|RJ))?[ .·⋅×*_-]*(?:arcmin|amin|arcsec|deg|'|sqrt\W*s\w*\)?|√s)"
)
KEYS = (*_ALIASES, "bandpass")
_TOTAL = re.compile(
    r"((grand |sub-?)?totals?|sum|combined|combination|overall|aggregate|mean|average)\b.*|all( bands| channels)?"
)
_PER_CENT = dict.fromkeys(map(squeeze, ("%", "per cent", "pct", "10**-2", "10^-2", "1e-2", "0.01")), 0.01)
_UNITS = {
    "frequency": IN_GHZ,
    "depth_p": DEPTH_UNITS,
    "fwhm": IN_ARCMIN | {"rad": 10800 / math.pi},
    "bandwidth": _PER_CENT | {"fraction": 1.0, "fractional": 1.0, "frac": 1.0},
    "width": IN_GHZ,
    "low": IN_GHZ,
    "high": IN_GHZ,
    "ell_knee": {},
    "alpha_knee": {},
}


def _by_alias(header: Any, where: str, unit: str, aliases: Mapping[str, str]) -> tuple[str, float] | None:
    keys = {alias: key for key, own in aliases.items() for alias in own.split()}
    name, *brackets = re.split(r"[\[(]", str(header))
    name = squeeze(name)
    unit = squeeze(re.sub(r"[\])]", "", "".join(brackets)) or unit)
    for alias in sorted(keys, key=len, reverse=True):
        rest = name[len(alias) :]
        key = keys[alias]
        if not name.startswith(alias):
            continue
        if key == "bandwidth" and (unit or rest) in IN_GHZ:
            key = "width"
        elif key == "width" and (unit or rest) in _UNITS["bandwidth"]:
            key = "bandwidth"
        if rest and rest not in _UNITS[key]:
            continue
        unit = unit or rest
        if unit and unit not in _UNITS[key]:
            examples = ", ".join(list(_UNITS[key])[:4]) or "none"
            raise InputError(f"{where}: column '{header}' has a unit that is not known (known: {examples})")
        return key, _UNITS[key].get(unit, 1.0)
    return None


def identify(header: Any, where: str, unit: str = "") -> tuple[str, float] | None:
    """The key that a heading such as 'Beam FWHM [deg]' means, and its factor to our unit; None for others."""
    return _by_alias(header, where, unit, _ALIASES) or _by_alias(header, where, unit, _FALLBACKS)


def identify_all(headers: Sequence[str], units: Sequence[str], where: str) -> dict[int, tuple[str, float]]:
    """`identify` for each place among some headings, of which no two may mean the same."""
    found = {
        i: x
        for i, pair in enumerate(zip(headers, units, strict=True))
        if (x := _by_alias(pair[0], where, pair[1], _ALIASES))
    }
    fallbacks = {key: own for key, own in _FALLBACKS.items() if key not in dict(found.values())}
    for i, (header, unit) in enumerate(zip(headers, units, strict=True)):
        if i not in found and (known := _by_alias(header, where, unit, fallbacks)):
            found[i] = known
    keys = [key for key, _ in found.values()]
    if twice := [headers[i] for i, (key, _) in found.items() if keys.count(key) > 1]:
        raise InputError(
            f"{where} has two columns for one quantity: {', '.join(twice)}. "
            "Choose with { file = ..., columns = { ... } }."
        )
    return found


def has_unit(heading: str) -> bool:
    """Whether a heading that `identify` knows states its own unit."""
    return bool(re.search(r"[\[(]", heading)) or not any(squeeze(heading) in x.split() for x in _NAMES)


def _keys_named(words: list[str]) -> set[str]:
    found = {key for word in words for name in (word, word.removesuffix("s")) for key in _KEY_OF.get(squeeze(name), ())}
    return found | ({"bandwidth", "width"} if found & {"bandwidth", "width"} else set())


def unit_in_remarks(heading: str, remarks: str) -> str:
    """The unit that remarks such as "beams in degrees" or "units: GHz, mK arcmin" give a column, if any.

    A unit of depth can mean nothing else, so it needs no name beside it. It is returned even if it is not known.
    """
    key = (identify(heading, "") or [""])[0]
    if key == "depth_p":
        found = _DEPTH_WORDS.search(remarks)
        return found[0] if found else ""
    known = _UNITS.get(key, {}) | (IN_GHZ if key == "bandwidth" else {})
    for line in _DEPTH_WORDS.sub("", remarks).splitlines():
        for clause in re.split(r"[;,]|\. ", line):
            words = re.findall(r"[^\W\d]+|%", re.sub(r"\d\s*[A-Za-z%]+", "", clause).replace("per cent", "%"))
            named = _keys_named(words)
            is_listed = re.match(r"\W*units?\b", line, re.IGNORECASE) and not named and key != "bandwidth"
            if (key in named or is_listed) and (units := [word for word in words if squeeze(word) in known]):
                return units[0]
    return ""


def with_unit(heading: str, unit: str) -> str:
    """A heading with a unit that was stated elsewhere, unless it has its own."""
    return f"{heading} [{unit}]" if unit and not has_unit(heading) else heading


def is_band_files(header: Any) -> bool:
    """Whether a column of text under this heading names a bandpass file for each channel."""
    return (
        re.fullmatch("(bandpass|passband)(es|s)?|(bandpass|passband|band)(file|filename|path)s?", squeeze(str(header)))
        is not None
    )


def is_total(cell: Any) -> bool:
    """Whether a cell labels its row as one that sums up the others."""
    return isinstance(cell, str) and _TOTAL.fullmatch(cell.strip().lower()) is not None
