"""Measured bandpasses from tables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...descriptions.instrument.bandpasses import Bandpass
from ...support.errors import InputError, listing, suggestion
from ...support.units import IN_GHZ, LIGHT
from .formats import read_table
from .lines import Table

_GHZ = IN_GHZ | {"1/cm": LIGHT * 1e-7}
_UNIT = re.compile(
    r"1\s*/\s*cm|cm\s*(?:\^|\*\*)?\s*[({]?-1|(?<![a-z])(?:i|inv_?)cm\b|wavenumber|(?<![a-z])[gmt]?hz(?![a-z])"
)
_METRES = {
    "nm": 1e-9,
    "um": 1e-6,
    "μm": 1e-6,
    "µm": 1e-6,
    "micron": 1e-6,
    "microns": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "m": 1.0,
}
_LENGTH = re.compile(rf"(?<![^\W_])({'|'.join(_METRES)})(?![^\W_])")
_TITLE = re.compile(r"[\d.]+[\s_-]*([gmt]?hz|[mc]m\b(?!\W*1))")  # "100 GHz" or "2 mm" names a channel, and no unit
_FREQUENCY = re.compile(r"wavenumber|freq|^(nu|ν)\b|ghz")
_WAVELENGTH = re.compile(r"wavelength|lambda|λ")
_TRANSMISSION = re.compile("trans|response|bandpass|passband|weight")
_ERROR = re.compile(r"err|unc|sigma|σ|std|flag|(?<![a-z])(rms|var|variance)(?![a-z])")
_DECIBELS = re.compile(r"(?<![a-z\d])(?<!\d )(db|decibels?)(?![a-z])")


def _axis(headings: list[str]) -> int:
    """The place of the frequencies, or else of the wavelengths."""
    own = [_TITLE.sub("", each) for each in headings]
    return next((i for pattern in (_FREQUENCY, _WAVELENGTH) for i, x in enumerate(own) if pattern.search(x)), 0)


def _is_bandpass(names: list[str]) -> bool:
    return all(any(pattern.search(name.lower()) for name in names) for pattern in (_FREQUENCY, _TRANSMISSION))


def _is_second_axis(heading: str) -> bool:
    """Such as wavelengths beside the frequencies."""
    is_axis = _WAVELENGTH.search(heading) or _FREQUENCY.search(heading)
    return bool(is_axis) and not re.search(r"^[^\[]*\d", heading) and not _TRANSMISSION.search(heading)


def _transmission(headings: list[str], axis: int, spec: Mapping[str, Any]) -> int:
    """The place of the column that `spec` names, or of the only one that can be meant."""
    others = [i for i in range(len(headings)) if i != axis]
    if "column" in spec:
        wanted = spec["column"]
        named = [i for i in others if wanted == i or str(wanted).lower() in (headings[i], headings[i].split(" [")[0])]
        if not named:
            raise InputError(f"{spec['file']} has no column {wanted!r}. {suggestion(wanted, headings)}")
        return named[0]
    possible = [i for i in others if not _ERROR.search(headings[i]) and not _is_second_axis(headings[i])]
    named = [i for i in possible if _TRANSMISSION.search(headings[i])]
    if len(named or possible) != 1:
        found = listing(headings[i] or i for i in others)
        raise InputError(
            f"{spec['file']}: which column is the transmission, among {found}? Give {{ file = ..., column = ... }}."
        )
    return (named or possible)[0]


def _in_ghz(values: np.ndarray, labels: list[str], spec: Mapping[str, Any]) -> np.ndarray:
    """By the first of the `labels` that states a unit. With none, a bandpass far from its channel is refused later."""
    for label in [spec["unit"].lower()] if "unit" in spec else labels:
        if unit := _UNIT.search(label):
            return values * _GHZ.get(unit[0], _GHZ["1/cm"])
        if length := _LENGTH.search(label):
            if not (values > 0).all():
                raise InputError(f"{spec['file']}: every wavelength must be positive")
            return LIGHT * 1e-9 / (values * _METRES[length[0]])
        if _WAVELENGTH.search(label):
            raise InputError(f'{spec["file"]} holds wavelengths in no stated unit. Give {{ file = ..., unit = "mm" }}.')
    if "unit" in spec:
        raise InputError(
            f"{spec['file']}: the unit '{spec['unit']}' is not known. Choose from GHz, MHz, THz, Hz, 1/cm, mm and um."
        )
    return values


def bandpass_of(table: Table, spec: Mapping[str, Any]) -> Bandpass:
    """Decibels are those of power."""
    headings = [each.lower() for each in table.headings()] or [""] * table.width
    axis = _axis(headings)
    column = _transmission(headings, axis, spec)
    frequency, transmission = table.matrix([axis, column], per_cent=[column]).T
    remarks = _TITLE.sub("", table.preamble.lower())
    remarks = remarks if _WAVELENGTH.search(remarks) else " ".join(_UNIT.findall(remarks))
    own = _TITLE.sub("", headings[axis])
    labels = [own.partition("[")[2], own if _UNIT.search(own) or _LENGTH.search(own) else "", remarks]
    is_named_elsewhere = any(_DECIBELS.search(each) for each in headings)
    if _DECIBELS.search(headings[column] if is_named_elsewhere else table.preamble.lower()):
        transmission = 10 ** ((transmission - transmission.max()) / 10)
    frequency = _in_ghz(frequency, labels, spec)
    low, high = spec.get("range", (-np.inf, np.inf))
    is_kept = (frequency >= low) & (frequency <= high)
    if "range" in spec and is_kept.sum() < 2:
        raise InputError(f"{spec['file']} has fewer than two samples in its range, from {low:g} to {high:g} GHz")
    return Bandpass(frequency[is_kept], transmission[is_kept], source=dict(spec))


def read_bandpass(spec: Mapping[str, Any]) -> Bandpass:
    """`spec` has `file`, and any other key of `schema.BandpassFile`."""
    return bandpass_of(read_table(spec, "bandpass", _is_bandpass), spec)
