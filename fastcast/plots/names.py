"""Short names for the values of a scan that are not numbers: files, lists and tables."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

_LONGEST = 20  # characters
_SUFFIX = re.compile(r"(\.[A-Za-z]\w{1,4})(\.gz)?$")


def _words(value: Any) -> list[str]:
    """The parts of a value, in order. A file's are its folders and its name, without the suffix."""
    if isinstance(value, Mapping):
        return [f"{key} {word}" if key != "file" else word for key, each in value.items() for word in _words(each)]
    if isinstance(value, list):
        return [word for each in value for word in _words(each)]
    if isinstance(value, str):
        return [part for part in _SUFFIX.sub("", value).split("/") if part.strip(".")]
    return [f"{value:.4g}" if isinstance(value, float) else str(value)]


def _parsed(cell: Any) -> Any:
    """A scan's table holds a list or a table as JSON."""
    try:
        return json.loads(cell) if isinstance(cell, str) and cell.startswith(("[", "{")) else cell
    except ValueError:
        return cell


def _distinct_parts(rows: list[list[str]]) -> list[list[str]]:
    """Without the parts at either end that all rows share. Each keeps at least one."""
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while min(map(len, rows)) > 1 and len({row[end] for row in rows}) == 1:
            rows = [row[rest] for row in rows]
    return rows


def short_names(cells: Sequence[Any]) -> list[str]:
    """A different name for each cell, which keeps what tells it from the others."""
    values = [_parsed(each) for each in cells]
    rows = [_words(each) or ["none"] for each in values]
    are_lists = all(isinstance(each, list) for each in values)
    names = [", ".join(row) for row in rows]
    if not are_lists or max(map(len, names)) > _LONGEST:
        names = [(", " if are_lists else " ").join(row) for row in _distinct_parts(rows)]
    if max(map(len, names)) > _LONGEST:
        pieces = _distinct_parts([re.split(r"(?<=[ _-])", name) for name in names])
        names = ["".join(each).strip(" _-,") for each in pieces]
    half = _LONGEST // 2
    names = [name if len(name) <= _LONGEST else f"{name[: half - 1]}…{name[-half:]}" for name in names]
    return names if len(set(names)) == len(names) else [f"{i}: {name}" for i, name in enumerate(names)]
