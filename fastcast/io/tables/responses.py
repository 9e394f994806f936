"""Measured beams and transfer functions from their tables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...descriptions.instrument.responses import Beam, Transfer, at_monopole, checked_beam, checked_transfer
from ...support.errors import InputError, choice
from .response_table import ResponseTable

_KINDS = ("amplitude", "power")
_DECIBELS = re.compile(r"[\[(]dbi?[\])]|(?:_|\bin )dbi?\b|^dbi?$|decibel")
_AMPLITUDE = re.compile(r"amplitude|sqrt|square root")
_SQUARED = r"(?<![a-z])(?:b|beam)_?[{(]?\\?(?:l|ell)?[})]?(?:(?:\^|\*\*)\{?2|_?sq)|squared"
_POWER = re.compile(rf"{_SQUARED}|^b_?(?:l|ell)2\b|power|_(?:2|to)_")  # in a heading
# These are written for b_ℓ by some and for its square by others.
_UNCLEAR_HEADING = re.compile(r"^w_?(?:l|ell)\b|^(?:tt|ee|bb)\b")
_UNCLEAR_REMARK = re.compile(rf"{_SQUARED}|square of|in power|power beam|beam power|\bw_(?:l|ell)\b")


def _stated_kind(table: ResponseTable, column: int, spec: Mapping[str, Any]) -> str | None:
    """ "amplitude" or "power", if the set-up or the column's heading says which. Decibels are refused."""
    heading = table.headings[column]
    if _DECIBELS.search(heading) or ("kind" not in spec and _DECIBELS.search(table.remarks)):
        raise InputError(f"{table.name} is in dB, which may mean 10 or 20 log₁₀. Give it on a linear scale.")
    if "kind" in spec:
        return choice(f"{table.name}: kind", spec["kind"], _KINDS)
    return "amplitude" if _AMPLITUDE.search(heading) else "power" if _POWER.search(heading) else None


def _unclear(table: ResponseTable) -> InputError:
    return InputError(
        f'{table.name} may hold an amplitude or its square. Give {{ file = ..., kind = "amplitude" or "power" }}.'
    )


def _named(table: ResponseTable, column: int, spec: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """How a message names one column, and how a set-up file does."""
    keys = {key: value for key, value in spec.items() if key != "columns"}
    return f"{table.name}, column {column},", keys | {"column": column}


def _beam_at_multipoles(ell: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """From ℓ = 0, with NaN where it is not given. Rows between multipoles are moved to them as a Gaussian would be."""
    whole = ell.astype(int)
    if (ell != whole).any() and (beam > 0).all():
        whole = np.arange(int(np.ceil(ell[0])), whole[-1] + 1)
        beam = np.exp(np.interp(whole * (whole + 1.0), ell * (ell + 1), np.log(beam)))
    elif (ell != whole).any():  # it has a null, and so no logarithm
        whole = np.arange(int(np.ceil(ell[0])), whole[-1] + 1)
        beam = np.interp(whole, ell, beam)
    values = np.full(whole[-1] + 1, np.nan)
    values[whole] = beam
    return values


def beam_in(table: ResponseTable, column: int, spec: Mapping[str, Any]) -> Beam:
    """The beam in one column. It is an amplitude, unless the table or the set-up says otherwise."""
    kind = _stated_kind(table, column, spec)
    is_unclear = _UNCLEAR_HEADING.search(table.headings[column]) or _UNCLEAR_REMARK.search(table.remarks)
    if kind is None and is_unclear and not _AMPLITUDE.search(table.remarks):
        raise _unclear(table)
    ell, beam = table.ell, table.columns[column]
    if kind == "power" and beam.max() > 0:
        beam = np.sign(beam) * np.sqrt(abs(beam))
    if spec.get("normalise") and beam.max() > 0:
        is_given = (ell >= 2) | (beam != 0)
        beam = beam / (at_monopole(ell[is_given], beam[is_given]) or 1.0)
    return checked_beam(_beam_at_multipoles(ell, beam), *_named(table, column, spec))


def transfer_in(table: ResponseTable, column: int, spec: Mapping[str, Any]) -> Transfer:
    """The transfer function in one column. It is a share of the power, unless the table or the set-up says otherwise.

    It is linear between the middles of the bins, and keeps its slope to the outer edges of the first and the last.
    """
    if "normalise" in spec:
        raise InputError(f"{table.name}: normalise is for beams. A transfer function's size counts the modes.")
    kind = _stated_kind(table, column, spec)
    if kind is None and _AMPLITUDE.search(table.remarks):
        raise _unclear(table)
    ell, kept = table.ell, table.columns[column]
    if kind == "amplitude":
        kept = kept * abs(kept)
    first, last = table.reach
    every_ell = np.arange(last + 1)
    slopes = np.diff(kept) / np.diff(ell)
    beyond = slopes[0] * np.minimum(every_ell - ell[0], 0) + slopes[-1] * np.maximum(every_ell - ell[-1], 0)
    values = np.clip(np.interp(every_ell, ell, kept) + beyond, min(kept.min(), 0), max(kept.max(), 1))
    return checked_transfer(np.where(every_ell < first, np.nan, values), *_named(table, column, spec))
