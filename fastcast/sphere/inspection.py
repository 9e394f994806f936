"""The one look that every map gets in its role, when it is loaded from a file or taken from an array.

What its header and pixels make certain is mended. What they only suggest becomes a note, or a `Doubt` if it matters
only inside the survey. The user's keys beat every guess. Values that were merely guessed to be blank are left as
they are, since saved scans hold a hash of them.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support.errors import InputError, choice, number
from ..support.units import factor_to, parameter_unit
from .maps import ROUNDING, Doubt, SkyMap, is_missing
from .neighbours import is_smoother_reordered, pairs_of

KEYS = ("blank", "holds", "ordering", "threshold", "unit")  # those that a file's table and an array's both take
_LARGE = 12 * 128**2  # pixels. A stack of larger maps is sampled more thinly, as each value is a trip to memory.
_OVERSHOOT = 1e-3  # by which a mask may pass 0 and 1

# What programs write for "no value": the ends of the integer types, runs of nines, and NumPy's fill value.
_BLANKS = np.array(
    [
        *(-(2.0**bits) for bits in (7, 15, 31, 63)),
        *(2.0**bits - 1 for bits in (7, 8, 15, 16, 31, 32, 63, 64)),
        *(sign * (10.0**digits - 1) for sign in (1, -1) for digits in range(2, 7)),
        *(1 - 2.0**15, 1e20, -1e20),
    ],
    np.float32,
)
_USUAL = {  # chosen to hold every published value of a built-in SED's parameter with room to spare
    ("modified_blackbody", "beta"): (0.3, 5.0),
    ("modified_blackbody", "temp"): (2.7, 300.0),
    ("power_law", "beta"): (-8.0, 5.0),
    ("power_law", "running"): (-2.0, 2.0),
    ("power_law", "pivot"): (0.1, 1e4),
}
_STRAYS = 1e-3  # the share of the survey that may lie beyond those, as a noisy fit's outliers do

_COUNT = re.compile(r"HIT|OBS|COUNT|TIME|EXPOS|WEI|WGT|INV|IVAR|ICOV")  # hits, or anything in proportion to them
_VARIANCE = re.compile(r"COV|VAR|SIG(MA)?_?(2|SQ)|^(II|QQ|UU)$")
_RMS = re.compile(r"SIGMA|RMS|STD|ERR|DEPTH|SENS")
_BRIGHTNESS = re.compile(r"((u|mu|micro|m|n)?k(elvin)?(cmb|rj)?|m?jy/sr)(arcmin|amin)?(2?)((cmb|rj)?(arcmin2)?)")
_POWER_OF_HITS = {"hits": 1, "variance": -1, "rms": -2}


@dataclass(frozen=True)
class SedParameter:
    """The parameter of an SED that a map holds."""

    sed: str = ""
    name: str = ""


@dataclass(frozen=True)
class _Given:
    """What the user says of a map, and what messages call it."""

    keys: Mapping[str, Any]
    where: str
    parameter: SedParameter

    def remedy(self, setting: str) -> str:
        """The table that gives a `setting` beside the map."""
        return f"{{ {'file' if 'file' in self.keys else 'values'} = ..., {setting} }}"


def _row(sky_map: SkyMap) -> np.ndarray:
    """Its first row, with NaN for a guessed blank."""
    return sky_map.rows_at(0)[0]


def _sample(sky_map: SkyMap) -> np.ndarray:
    """Some of the values of a map of one row, none of which is missing."""
    values = _row(sky_map)[pairs_of(sky_map).ends[0]]
    return values[~is_missing(values)]


def _known(row: np.ndarray) -> np.ndarray:
    """The values that are not missing, or a single 0 if there are none."""
    known = row if not is_missing(np.array([row.min(), row.max()])).any() else row[~is_missing(row)]
    return known if known.size else np.zeros(1)


def _with_values(sky_map: SkyMap, values: np.ndarray) -> SkyMap:
    values.flags.writeable = False
    return replace(sky_map, values=values.reshape(sky_map.rows, -1))


def _noted(sky_map: SkyMap, note: str) -> SkyMap:
    return replace(sky_map, notes=(*sky_map.notes, f"{sky_map.name} {note}"))


def _doubted(sky_map: SkyMap, low: float, high: float, share: float, note: str) -> SkyMap:
    return replace(sky_map, doubts=(*sky_map.doubts, Doubt(low, high, share, f"{sky_map.name} {note}")))


def _with_blank(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Mark the value that stands for a missing pixel: the user's, or a usual one that lies far from all others."""
    blank = given.keys.get("blank")
    if blank is not None:
        if isinstance(blank, str) and choice(f"{given.where}: blank", blank, ["none"]):
            return sky_map
        blank, values = number(f"{given.where}: blank", blank), sky_map.rows_at(0)
        is_blank = (values == blank) | (values == float(np.float32(np.clip(blank, -1e38, 1e38))))
        if sky_map.kind == "polarisation":  # Q or U alone may have that value by chance
            is_blank = np.repeat(is_blank[::2] & is_blank[1::2], 2, axis=0)
        return _with_values(sky_map, np.where(is_blank, np.nan, values))
    if sky_map.kind == "polarisation":
        return _with_filled_regions(sky_map)
    if sky_map.kind in ("mask", "hits"):  # any negative value that the sample misses is refused later
        least = _sample(sky_map).min(initial=0)
        return replace(sky_map, blank=float(least)) if np.float32(least) in _BLANKS else sky_map
    known = _known(_row(sky_map))
    for end in (known.min(), known.max()):
        if np.float32(end) in _BLANKS and (others := known[known != end]).size and (others / end).max() < 0.5:
            return replace(sky_map, blank=float(end))
    return sky_map


def _with_filled_regions(sky_map: SkyMap) -> SkyMap:
    """Find where Q and U are both 0, or both a usual blank, in neighbouring pixels."""
    rows = sky_map.rows_at(0)
    pairs = pairs_of(sky_map).ends[:, :: 4 if len(rows) > 2 and rows.shape[1] > _LARGE else 1]
    ends = rows[:, pairs]
    q, u = ends[::2], ends[1::2]  # [channel, either end, pair]
    is_flat = (q == u).all(axis=1) & (q[:, 0] == q[:, 1]) & ~is_missing(q[:, 0])
    if not is_flat.any():
        return sky_map
    fills = np.unique(q[:, 0][is_flat])
    for fill in fills[np.isin(fills.astype(np.float32), _BLANKS) & (abs(fills) >= 999)][:1]:
        return replace(sky_map, blank=float(fill))
    both, either = (q == 0) & (u == 0), (q == 0) | (u == 0)
    # In a faint map that was rounded to whole numbers, Q and U vanish one at a time more often than together.
    is_filled = both.all(axis=1).any(axis=1) & (2 * both.sum(axis=(1, 2)) > either.sum(axis=(1, 2)))
    is_empty = (both | is_missing(q)).all(axis=(1, 2))
    has_signal = [not is_empty[k] or np.any(sky_map.rows_at(0)[2 * k] > 0) for k in np.flatnonzero(is_filled)]
    return replace(sky_map, zero_filled=any(has_signal))


def _polarisation(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Q and U may hold any value. Whether their amplitude is plausible depends on the channels."""
    return sky_map


def _noise_stated(sky_map: SkyMap) -> tuple[str, str]:
    """The power of the noise, "variance" or "rms", that its column's name implies, and the one that its unit does."""
    column = sky_map.header.column
    if _COUNT.search(column):
        return "", ""
    by_name = "variance" if _VARIANCE.search(column) else "rms" if _RMS.search(column) else ""
    unit = _BRIGHTNESS.fullmatch(
        re.sub(r"[\s_.,*^(){}\\$]|-(?!\d)", "", re.sub("[µμ]", "u", sky_map.header.unit).lower())
    )
    return by_name, "" if unit is None else "variance" if unit[6] else "rms"


def _as_headed(sky_map: SkyMap) -> str:
    """What its header says of it, for a message."""
    column, unit = sky_map.header.column, sky_map.header.unit
    return " and ".join([f"the column {column}"] * bool(column) + [f"the unit {unit}"] * bool(unit))


def _mask(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Apply any threshold, and refuse what does not then lie from 0 to 1."""
    by_name, by_unit = _noise_stated(sky_map)
    if by_name or by_unit == "variance":
        advice = "As a mask it gives the noisiest pixels most weight. Give it as instrument.hits."
        sky_map = _noted(sky_map, f"has {_as_headed(sky_map)}, as a map of noise does. {advice}")
    row = _row(sky_map)
    known = _known(row)
    low, high = known.min(), known.max()
    if "threshold" not in given.keys:
        if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
            span = f"runs from {min(low, 0):g} to {max(high, 0):g}"
            raise InputError(f"{sky_map.name} {span}; a mask lies from 0 to 1. Clip it, or give a threshold.")
        return sky_map
    threshold = number(f"{given.where}.threshold", given.keys["threshold"])
    keeps_all = threshold <= low and known.size == row.size
    keeps_zeros = threshold <= 0 and np.count_nonzero(known == 0) > np.count_nonzero(known < 0)
    if low < high and (keeps_all or keeps_zeros):
        kept = "every pixel" if keeps_all else "the pixels that hold 0"
        advice = f"Its values run from {low:.3g} to {high:.3g}, and those at or above the threshold are observed."
        sky_map = _noted(sky_map, f"has threshold = {threshold:g}, which keeps {kept}. {advice}")
    return _with_values(sky_map, ((row >= threshold) & ~is_missing(row)).astype(float))


def _rises_to_its_edge(sky_map: SkyMap) -> bool:
    """Whether it is over twice as high beside empty pixels as it usually is. Hits fall there, and noise rises."""
    ends = _row(sky_map)[pairs_of(sky_map).ends]
    is_seen = (ends > 0) & ~is_missing(ends)
    edge = ends[is_seen & ~is_seen[::-1]]
    return edge.size >= 10 and np.quantile(edge, 0.25) > 2 * np.median(ends[is_seen])


def _from_noise(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Turn a map of the noise's variance or rms into hits."""
    holds = given.keys.get("holds")
    if holds is None:
        by_name, by_unit = _noise_stated(sky_map)
        # A bare temperature may be left over from the map that the hits were saved with, and so is not certain.
        is_certain_unit = by_unit == "variance" or "min" in sky_map.header.unit.lower()
        holds = (by_name if by_unit in ("", by_name) else "") if by_name else by_unit * is_certain_unit
        advice = "Say what it holds: " + given.remedy('holds = "hits", "variance" or "rms"') + "."
        if holds:
            sky_map = _noted(sky_map, f"has {_as_headed(sky_map)}, so it was taken as the noise's {holds}. {advice}")
        elif by_unit:
            return _noted(
                sky_map, f"has {_as_headed(sky_map)}, as a map of noise does, but was taken as hits. {advice}"
            )
        elif not _COUNT.search(sky_map.header.column) and _rises_to_its_edge(sky_map):
            return _noted(sky_map, f"rises towards its edge, as a map of noise does, but was taken as hits. {advice}")
    power = _POWER_OF_HITS[choice(f"{given.where}: holds", holds or "hits", _POWER_OF_HITS)]
    if power == 1:
        return sky_map
    row = _row(sky_map)
    if _known(row).min() < 0:
        raise InputError(f"{sky_map.name} has negative values, so it is neither hits nor the noise's {holds}")
    is_seen = (row > 0) & ~is_missing(row)
    least = row.min(where=is_seen, initial=np.inf)  # which gets one hit, so that a threshold is free of the unit
    return _with_values(sky_map, np.power(row / least, power, where=is_seen, out=np.zeros(row.size)))


def _hits(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Apply any threshold. Without one, look for the ringing and the tails that smoothing leaves around a field."""
    sky_map = _from_noise(sky_map, given)
    row = _row(sky_map)
    if "threshold" in given.keys:
        threshold = number(f"{given.where}.threshold", given.keys["threshold"], least=0)
        return _with_values(sky_map, np.where(row < threshold, 0.0, row))
    known = _known(row)
    if known.min() < -ROUNDING * max(known.max(), 0):
        advice = f"If smoothing left them, cut its ringing: {given.remedy(f'threshold = {-2 * known.min():.2g}')}."
        raise InputError(f"{sky_map.name} has negative hits, down to {known.min():g}. {advice}")
    hits = _sample(sky_map)
    hits = hits[hits > 0]
    typical = np.average(hits, weights=hits) if hits.size else 0.0
    # A tapered field has about 3% of its pixels under a thousandth of its typical hits, and 10% under a hundredth.
    for level, share in ((1e-3, 0.1), (1e-2, 0.25)):
        faint = hits[hits < level * typical]
        if faint.size:
            low, high = np.quantile(faint, [0.1, 0.9])
            if high > 10 * low or high < 1e-4 * typical:  # else it is the even, shallow tier of a wider survey
                note = (
                    f"has under {level:.1%} of its typical hits in {{share}} of the observed pixels, as smoothing "
                    "leaves. They count as sky, which makes the rest seem deeper than it is. Cut them with a mask, "
                    f"or with {given.remedy(f'threshold = {level * typical:.2g}')}."
                )
                sky_map = _doubted(sky_map, 0, level * typical, share, note)
    return sky_map


def _labels(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Refuse what is not whole, and doubt a lone negative label."""
    known = _known(_row(sky_map))
    low, high = known.min(), known.max()
    if (known != np.round(known)).any() or max(-low, high) >= 2**53:
        raise InputError(f"{sky_map.name} must hold whole numbers below 2**53, one label per patch")
    if low == -1 and high > 1 and "blank" not in given.keys:
        note = (
            "has the label -1, which is often a blank, in {share} of the observed pixels. They were taken as one "
            "patch. Say which is meant: " + given.remedy('blank = -1 or "none"') + "."
        )
        return _doubted(sky_map, -1, -1, 0, note)
    return sky_map


def _in_own_unit(sky_map: SkyMap, given: _Given, low: float, high: float) -> SkyMap:
    """Convert a temperature or a frequency, unless its header's unit is stale: its values suit ours, and not that."""
    unit, stated = parameter_unit(given.parameter.name), given.keys.get("unit", sky_map.header.unit)
    factor = factor_to(unit, stated) if unit and stated else 1.0
    if factor is None and "unit" in given.keys:
        raise InputError(f"{given.where} has the unit '{stated}', which is not a kind of {unit}")
    if factor is None or factor == 1:
        return sky_map
    sample = _sample(sky_map)
    typical = np.median(sample[sample != 0]) if sample.any() else 0.0
    if "unit" not in given.keys and low <= typical <= high and not low <= factor * typical <= high:
        return sky_map
    return _with_values(sky_map, np.where(is_missing(_row(sky_map)), np.nan, factor * _row(sky_map)))


def _parameter(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Settle its unit, take a lone 0 as blank, and doubt values that no sky has."""
    name = given.parameter.name
    low, high = _USUAL.get((given.parameter.sed, name), (-np.inf, np.inf))
    sky_map = _in_own_unit(sky_map, given, low, high)
    if np.isinf(high):
        return sky_map
    if name != "running" and sky_map.blank is None and "blank" not in given.keys and not _row(sky_map).all():
        others = _sample(sky_map)
        others = others[others != 0]
        if others.size and np.quantile(others / np.median(others), 0.01) > 0.2:  # the rest do not run down to 0
            sky_map = replace(sky_map, blank=0.0)
        else:
            note = "is exactly 0 in {share} of the observed pixels. Say whether that is a blank: "
            sky_map = _doubted(sky_map, 0, 0, _STRAYS, note + given.remedy('blank = 0 or "none"') + ".")
    unit = parameter_unit(name)
    note = (
        f"lies beyond {low:g} to {f'{high:g} {unit}'.strip()} in {{share}} of the observed pixels, which is "
        f"implausible for {name}. Check that it is the right map, or give its unit or its blank value: "
        + given.remedy("unit = ..., blank = ...")
        + "."
    )
    below = _doubted(sky_map, -np.inf, np.nextafter(low, -np.inf), _STRAYS, note)
    return _doubted(below, high, np.inf, _STRAYS, note)


def _with_ordering_checked(sky_map: SkyMap, given: _Given) -> SkyMap:
    """Note a map that is smoother in the other ordering. healpy writes RING in the header unless it is told."""
    if "ordering" in given.keys:
        return sky_map
    assert sky_map.values is not None
    pairs, are_labels = pairs_of(sky_map), sky_map.kind == "labels"
    rows = [sky_map.values[k] for k in {0, max(sky_map.rows - 2, 0)}]  # of a stack, the Q of the first and last channel
    if not any(is_smoother_reordered(row, pairs, are_labels) for row in rows):
        return sky_map
    read_as = sky_map.header.ordering
    other = "nested" if read_as == "RING" else "ring"
    advice = "Say which it is: " + given.remedy(f'ordering = "{other}" or "{read_as.lower()}"') + "."
    return _noted(sky_map, f"was read as {read_as}, but is much smoother in the other ordering. {advice}")


_IN_ROLE: dict[str, Callable[[SkyMap, _Given], SkyMap]] = {
    "polarisation": _polarisation,
    "mask": _mask,
    "hits": _hits,
    "labels": _labels,
    "parameter": _parameter,
}


def inspected(sky_map: SkyMap, keys: Mapping[str, Any], where: str, parameter: SedParameter | None = None) -> SkyMap:
    """A map as its role needs it, with what was found in it.

    Args:
        sky_map: Its values in RING order, and its header.
        keys: What the user gave beside it, of which `KEYS` count here.
        where: What errors call it.
        parameter: What it holds, if its kind is "parameter".
    """
    given = _Given({key: x for key, x in keys.items() if x is not None}, where, parameter or SedParameter())
    if "threshold" in given.keys and sky_map.kind not in ("mask", "hits"):
        raise InputError(f"{where}: only a mask or a hit map takes a threshold")
    if "holds" in given.keys and sky_map.kind != "hits":
        raise InputError(f"{where}: only a hit map takes the key holds")
    settling = ("blank", "holds", "threshold") if sky_map.kind == "hits" else ("blank",)
    sky_map = replace(sky_map, settled=tuple(key for key in settling if key in given.keys))
    sky_map = _with_ordering_checked(_with_blank(sky_map, given), given)
    return _IN_ROLE[sky_map.kind](sky_map, given)
