"""What the columns of a channel table say, and what of them goes unused."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...descriptions.instrument.instrument import Instrument, Origin
from ...support.errors import InputError, listing
from .headings import identify, identify_all, is_band_files, is_total, squeeze

_AGREE = 0.01  # two statements of one bandpass may differ by this fraction of its frequency


@dataclass(frozen=True, eq=False)
class Columns:
    """`values` are by the instrument's keys and in its units, but for "width", which is in GHz."""

    values: Mapping[str, np.ndarray]
    band_files: list[str]
    unused: list[str]  # headings
    where: str  # what to call the table
    notes: list[str]


def as_dict(table: Any) -> dict[str, Any]:
    """The columns of a dict, a DataFrame, an astropy Table, a record array or a namespace."""
    if getattr(getattr(table, "dtype", None), "names", None):
        return {name: table[name] for name in table.dtype.names}
    table = table if hasattr(table, "keys") else getattr(table, "__dict__", {})
    return {str(name): table[name] for name in list(table.keys()) if table[name] is not None}


def words_of(values: Any) -> list[str] | None:
    """Its cells if it is a column of text, with "" for a missing one; or else None."""
    if isinstance(values, Mapping):
        return []
    cells = list(values) if np.iterable(values) and not isinstance(values, str | bytes) else [values]
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in cells]
    words = [cell.strip() if isinstance(cell, str) else "" for cell in cells]
    has_word = any(word and not re.fullmatch(r"[+-]?([\d.,]+(e[+-]?\d+)?|nan|inf)", word.lower()) for word in words)
    return words if has_word or (cells and all(isinstance(cell, str) and not cell.strip() for cell in cells)) else None


def _has_a_number(values: Any) -> bool:
    """Whether a column of text is one of numbers with some damage."""
    is_list = np.iterable(values) and not isinstance(values, str | bytes | Mapping)
    return is_list and any(str(cell)[:1].isdigit() for cell in values)


def _numbers(values: Any, header: str, where: str) -> np.ndarray:
    if isinstance(values, list | tuple) and any(hasattr(value, "unit") for value in values):
        raise InputError(f"{where}: give column '{header}' as one Quantity array, not as a list of them")
    try:
        return np.where(np.ma.getmask(values), np.nan, np.array(values, float))
    except (ValueError, TypeError):
        raise InputError(f"{where}: column '{header}' holds something other than numbers") from None


def _rows_of(values: Any, kept: np.ndarray) -> np.ndarray:
    return np.ma.array(np.asarray(values, object), mask=np.ma.getmask(values))[kept]


def _without_totals(table: dict[str, Any], where: str, notes: list[str]) -> dict[str, Any]:
    """Less the rows that are labelled as totals."""
    for words in filter(None, map(words_of, table.values())):
        totals = np.array([is_total(word) for word in words])
        if 0 < totals.sum() < totals.size / 2:
            notes.append(f"{where}: the row '{words[totals.argmax()]}' is no channel, and was left out.")
            own = {key: x for key, x in table.items() if np.shape(x) == totals.shape}
            return table | {key: _rows_of(values, ~totals) for key, values in own.items()}
    return table


def _refuse_unlabelled_total(columns: Mapping[str, np.ndarray], where: str) -> None:
    values = [each for each in columns.values() if each.ndim == 1 and each.size > 2]
    if sum(np.isclose(each[-1], each[:-1].sum(), rtol=1e-3) and each[-1] > 0 for each in values) > 1:
        raise InputError(f"{where}: the last row is the total of the others, and no channel. Delete it.")


def _settle_bandpasses(columns: dict[str, np.ndarray], where: str, notes: list[str]) -> None:
    """Turn edges into a centre and a width, and say if the table states its bandpasses twice and differently."""
    low, high = columns.pop("low", None), columns.pop("high", None)
    if (low is None) != (high is None):
        notes.append(f"{where} has only one edge of each bandpass, which was not used.")
    widths = [columns["width"]] if "width" in columns else []
    if low is not None and high is not None:
        if not ((low > 0) & (high >= low)).all():
            raise InputError(f"{where}: every bandpass needs a lower edge above 0, and an upper edge above that")
        widths.append(high - low)
        if not {"width", "bandwidth"} & set(columns):
            middle = (low + high) / 2
            if not np.allclose(columns.get("frequency", middle), middle, rtol=1e-3):
                notes.append(
                    f"{where}: each bandpass runs from edge to edge, so its frequency was moved to their middle."
                )
                columns["frequency"] = middle
            columns["width"] = high - low
        columns.setdefault("frequency", (low + high) / 2)
    if "frequency" in columns and widths:
        used = columns.get("bandwidth", widths[0] / columns["frequency"])
        if any((abs(width / columns["frequency"] - used) > _AGREE).any() for width in widths):
            notes.append(
                f"{where} states its bandpasses in two ways that differ. "
                "The fractional width, or else the width, was used."
            )


def _bears_on_forecast(header: str, words: list[str]) -> bool:
    """Whether a column of text names something that a forecast would use, such as hit maps."""
    if words and not any(words):
        return identify(header.partition("[")[0], "") is not None
    said = {word.lower() for word in words} - {"", "gaussian"}
    return bool(said) and re.search("beam|fwhm|hit|knee|noise|width|depth|freq|sens|resol", squeeze(header)) is not None


def understood(table: Any, where: str, notes: Sequence[str] = ()) -> Columns:
    """From columns under any usual headings. `notes` are warnings so far."""
    table, notes = as_dict(table), list(notes)
    units = {header: str(getattr(values, "unit", None) or "") for header, values in table.items()}
    table = _without_totals(table, where, notes)
    texts = {header: words for header, values in table.items() if (words := words_of(values)) is not None}
    band_files = next((texts.pop(header) for header in list(texts) if is_band_files(header)), [])
    numeric = [x for x in table if (_has_a_number(table[x]) if x in texts else not (band_files and is_band_files(x)))]
    found = identify_all(numeric, [units[header] for header in numeric], where)
    columns = {key: _numbers(table[numeric[i]], numeric[i], where) * factor for i, (key, factor) in found.items()}
    sizes = {key: x.size for key, x in columns.items() if x.ndim}
    if len(set(sizes.values())) > 1:
        raise InputError(f"{where} has columns of unequal length: {sizes}")
    _refuse_unlabelled_total(columns, where)
    _settle_bandpasses(columns, where, notes)
    if unused := [f"'{header}'" for i, header in enumerate(numeric) if i not in found and header not in texts]:
        notes.append(f"{where}: columns of numbers were not used: {listing(unused, 30)}. The key columns can map them.")
    if untold := [header for header, words in texts.items() if _bears_on_forecast(header, words)]:
        notes.append(f"{where}: columns with no numbers were not used: {listing(untold, 30)}.")
    return Columns(columns, band_files if any(band_files) else [], unused, where, notes)


def from_columns(table: Columns, overrides: Mapping[str, Any], preset: str | None = None) -> Instrument:
    """An instrument from a table's columns, and keys that override them."""
    columns, where, notes = dict(table.values), table.where, list(table.notes)
    for key in ("frequency", "depth_p"):
        if key not in columns and key not in overrides and not (key == "depth_p" and "noise" in overrides):
            unused = f" It has {listing(table.unused, 12)}." if table.unused else ""
            raise InputError(
                f"{where} has no {key} column.{unused} Give instrument.{key}, or name its heading: "
                f'table = {{ file = ..., columns = {{ {key} = "..." }} }}.'
            )
    width = columns.pop("width", None)
    if width is not None and "bandwidth" not in columns:
        columns["bandwidth"] = width / columns.get("frequency", overrides.get("frequency"))
    if table.band_files and "bandpass" not in overrides:
        notes.append(f"{where}: its column of bandpass files was not used.")
    keys: dict[str, Any] = {**columns, **overrides}
    kept: tuple[bool, ...] = ()
    if not {"depth_p", "noise"} & set(overrides) and not (has_depth := np.isfinite(columns["depth_p"])).all():
        kept = tuple(has_depth.tolist())
        if not any(kept):
            raise InputError(f"{where} has no channel with a polarisation depth")
        lost = listing(f"{nu:g}" for nu, keep in zip(keys["frequency"], kept, strict=False) if not keep)
        notes.insert(0, f"{where}: channels with no polarisation depth were dropped: {lost} GHz.")
        for key, values in keys.items():
            if hasattr(values, "__len__") and len(values) == len(kept):
                keys[key] = [value for value, keep in zip(values, kept, strict=True) if keep]
    return Instrument(**keys, origin=Origin(preset, kept, tuple(notes)))
