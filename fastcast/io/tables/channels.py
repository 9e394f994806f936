"""Channel tables from files, as columns by heading."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...support import limits
from ...support.display import counted
from ...support.errors import InputError, listing, suggestion
from .experiments import is_document, read_experiment
from .formats import read_table
from .headings import KEYS, identify, identify_all, is_total, squeeze, unit_in_remarks, with_unit
from .lines import Line, Table, is_blank, is_number


@dataclass(frozen=True, eq=False)
class ChannelTable:
    """`name` is for messages, and `folder` is where the files that it names lie."""

    columns: Any
    name: str
    folder: Path
    notes: tuple[str, ...] = ()


def _name_of(heading: str) -> str:
    """Without its unit."""
    return squeeze(re.split(r"[\[(]", heading)[0])


def _place(wanted: str, headings: list[str], name: object) -> int:
    """Of the heading that a user names, with or without its unit."""
    for simplified in (str, squeeze, _name_of):
        places = [i for i, heading in enumerate(headings) if simplified(heading) == simplified(wanted)]
        if len(places) == 1:
            return places[0]
    raise InputError(f"{name} has no one column headed '{wanted}'. {suggestion(wanted, headings)}")


def _mapping(spec: Mapping[str, Any]) -> dict[str, str]:
    """Each key's heading. A key may carry the column's unit, and the two may be either way round."""
    mapping = {}
    for key, heading in spec.get("columns", {}).items():
        if re.split(r"\s*[\[(]", key)[0] not in KEYS:
            key, heading = heading, key
        if re.split(r"\s*[\[(]", key)[0] not in KEYS:
            raise InputError(f"columns: '{heading}' is not a known key. {suggestion(heading, KEYS)}")
        mapping[key] = heading
    return mapping


def _renamed(headings: list[str], mapping: Mapping[str, str], name: object) -> list[str]:
    """With the user's keys in place. Any other column that would give one of those keys is set aside."""
    chosen = {}
    for key, wanted in mapping.items():
        place = _place(wanted, headings, name)
        unit = re.search(r"[\[(].*", headings[place])
        chosen[place] = f"{key} {unit[0]}" if unit and not re.search(r"[\[(]", key) else key
    taken = {identify(_name_of(key), "") for key in mapping} - {None}
    others = [f"other {heading}" if identify(_name_of(heading), "") in taken else heading for heading in headings]
    return [chosen.get(i, heading) for i, heading in enumerate(others)]


def _header(table: Table, mapping: Mapping[str, str]) -> int:
    """The place of the line that names the frequency column."""
    if not table.delimiter:  # the format itself says
        return max(i for i, line in enumerate(table.lines) if line.comment)
    mapped = {_name_of(heading): re.split(r"\s*[\[(]", key)[0] for key, heading in mapping.items()}
    found = None
    for i, line in enumerate(table.lines):
        if line.cells[0].startswith("# "):  # a remark from the end of a line
            continue
        if found is not None and not line.comment and any(map(is_number, line.cells)):
            break
        names = [mapped.get(_name_of(cell), _name_of(cell)) for cell in line.cells]
        keys = [known[0] for name in names if (known := identify(name, str(table.name)))]
        if {"frequency", "low"} & set(keys) and (len(keys) > 1 or (found is None and _heads_data(table, i))):
            found = i
    if found is not None and found + 1 < len(table.lines):
        return found
    raise InputError(
        f"{table.name} needs a header row that names the columns frequency and depth_p, above its data. For other "
        'headings: { file = ..., columns = { frequency = "...", depth_p = "..." } }.'
    )


def _heads_data(table: Table, place: int) -> bool:
    return place < table.start and len(table.lines[place].cells) == len(table.lines[table.start].cells)


def _is_note(line: Line) -> bool:
    """A remark in words, such as a source beneath the table."""
    filled = [cell for cell in line.cells if cell]
    return len(filled) == 1 and filled[0] == line.cells[0] and not filled[0].lstrip("+-.")[:1].isdigit()


def _is_unit_row(line: Line, headings: list[str], table: Table) -> bool:
    if any(map(is_number, line.cells)) or not any("hz" in cell.lower() for cell in line.cells):
        return False
    if line.comment and not any(cell.lower().strip("[]()") in ("ghz", "mhz", "thz", "hz") for cell in line.cells):
        return False
    if table.delimiter == " " and len(line.cells) != len(headings):
        raise InputError(f"{table.name}, line {line.number}: give one unit, or -, for each heading")
    return True


def _headings_and_rows(table: Table, mapping: Mapping[str, str]) -> tuple[list[str], list[Line]]:
    at = _header(table, mapping)
    header, lines = table.lines[at], [x for x in table.lines[at + 1 :] if not x.cells[0].startswith("# ")]
    headings = list(header.cells)
    if _is_unit_row(lines[0], headings, table):
        units = lines[0].cells + [""] * len(headings)
        lines = lines[1:]
        headings = [f"{h} [{u}]" if u.strip("-[]() ") else h for h, u in zip(headings, units, strict=False)]
    return headings, [line for line in lines if not line.comment and line.cells != header.cells and not _is_note(line)]


def _check_lengths(table: Table, headings: list[str], rows: list[Line]) -> None:
    for line in rows:
        short = len(line.cells) < len(headings) and (table.delimiter == " " or any(headings[len(line.cells) :]))
        if short or any(line.cells[len(headings) :]):
            found = f"{counted(len(line.cells), 'value')} under {counted(len(headings), 'heading')}"
            raise InputError(
                f"{table.name}, line {line.number}: {found}. Give every row a value, or nan, for each heading."
            )


def _selected(headings: list[str], rows: list[list[Any]], spec: Mapping[str, Any]) -> list[bool]:
    """Which rows have the values that `rows` asks for."""
    kept = [True] * len(rows)
    for heading, wanted in spec.get("rows", {}).items():
        place = _place(heading, headings, spec["file"])
        allowed = {str(each).removesuffix(".0") for each in (wanted if isinstance(wanted, list) else [wanted])}
        cells = [str(row[place]).removesuffix(".0") for row in rows]
        if missing := sorted(allowed - set(cells)):
            raise InputError(
                f"{spec['file']} has no row whose {heading} is {missing[0]}. It has {listing(dict.fromkeys(cells))}."
            )
        kept = [keep and cell in allowed for keep, cell in zip(kept, cells, strict=True)]
    return kept


def _remark_after(headings: list[str], rows: list[Line], name: object) -> int:
    """The place from which a row of headings goes on as a remark: over no column, with no word that could head one."""
    widths = {len(line.cells) for line in rows}
    width = widths.pop() if len(widths) == 1 else len(headings)
    keys = [identify(_name_of(heading), str(name)) for heading in headings]
    return width if all(keys[:width]) and not any(keys[width : width + 1]) else len(headings)


def columns_of(table: Table, spec: Mapping[str, Any], where: str) -> tuple[dict[str, Any], list[str]]:
    """Columns by heading, and warnings. Those that mean nothing to a forecast stay as text."""
    headings, rows = _headings_and_rows(table, _mapping(spec))
    header = table.lines[_header(table, _mapping(spec))]
    totals = [line for line in rows if any(map(is_total, line.cells))]
    totals = totals if len(totals) < len(rows) / 2 else []
    notes = [f"{where}: the row '{' '.join(x.cells).strip():.40}' is no channel, and was left out." for x in totals]
    rows = [line for line in rows if not (totals and any(map(is_total, line.cells)))]
    end = _remark_after(headings, rows, table.name)
    headings, remark = headings[:end], " ".join(headings[end:])
    _check_lengths(table, headings, rows)
    rows = [line for line, keep in zip(rows, _selected(headings, [x.cells for x in rows], spec), strict=True) if keep]
    headings = _renamed(headings, _mapping(spec), table.name)
    cells = {i: ["" if is_blank(x.cells[i]) else x.cells[i] for x in rows] for i, name in enumerate(headings) if name}
    numeric = [i for i, own in cells.items() if any(cell.lstrip("+-.")[:1].isdigit() for cell in own)]
    remarks = "\n".join(" ".join(x.cells) for x in table.lines if (x.comment or _is_note(x)) and x is not header)
    remarks += f"\n{remark}"
    for i in numeric:
        if all(cell.endswith("%") for cell in cells[i]):
            headings[i] = with_unit(headings[i], "%")
        headings[i] = with_unit(headings[i], unit_in_remarks(headings[i], remarks))
    found = identify_all([headings[i] for i in numeric], [""] * len(numeric), str(table.name))
    keys = {numeric[place]: key for place, (key, _) in found.items()}
    in_per_cent = [numeric[place] for place, meaning in found.items() if meaning == ("bandwidth", 0.01)]
    rows = [replace(x, cells=[c.rstrip("% ") if i in in_per_cent else c for i, c in enumerate(x.cells)]) for x in rows]
    depth = next((i for i, key in keys.items() if key == "depth_p"), None)
    values = dict(zip(keys, table.numbers(rows, list(keys), blank=depth).T, strict=True))
    return {headings[i]: values.get(i, own) for i, own in cells.items()}, notes


def _from_document(spec: Mapping[str, Any]) -> dict[str, Any]:
    columns = read_experiment(spec)
    size = max(len(each) for each in columns.values() if isinstance(each, list))
    lists = {key: each for key, each in columns.items() if isinstance(each, list) and len(each) == size}
    kept = _selected(list(lists), [list(row) for row in zip(*lists.values(), strict=True)], spec)
    columns |= {key: np.array(each, object)[kept].tolist() for key, each in lists.items()}
    return dict(zip(_renamed(list(columns), _mapping(spec), spec["file"]), columns.values(), strict=True))


def read_channels(spec: Mapping[str, Any], key: str) -> ChannelTable:
    """`spec` has `file`, and any other key of `schema.ChannelFile`. `key` is the set-up's."""
    path = spec["file"]
    where = f"{key} ({path.name})"
    if is_document(path):
        return ChannelTable(_from_document(spec), where, path.parent)
    if "experiment" in spec:
        raise InputError(f"{path} is no YAML or JSON file, so experiment does not apply. See the key rows.")
    columns, notes = columns_of(read_table(spec, "channel", most=limits.CHANNEL_ROWS), spec, where)
    return ChannelTable(columns, where, path.parent, tuple(notes))
