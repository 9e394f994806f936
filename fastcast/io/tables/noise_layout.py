"""Reduce a table of noise curves to its numbers and their headings, which may be bare frequencies."""

import re
from dataclasses import replace

from .lines import Line, Table, is_blank, is_not_finite
from .spectrum_table import ELL

_OF_REMARKS = re.compile(r"(note|remark|comment)s?")


def _is_words(cell: str) -> bool:
    """Whether a cell is text, and neither a damaged number nor a mark for a missing one."""
    return cell.lstrip("([*'")[:1].isalpha() and not is_blank(cell) and not is_not_finite(cell)


def _remark_columns(heading: list[str], rows: list[Line], is_spaced: bool) -> set[int]:
    """The columns that are headed as remarks, or hold only words and blanks. Spaces may split the last into several."""
    width, found = max(len(cells) for cells in (heading, *(row.cells for row in rows))), set[int]()
    for i in range(width):
        cells = [row.cells[i] for row in rows if i < len(row.cells) and not is_blank(row.cells[i])]
        is_headed = i < len(heading) and _OF_REMARKS.fullmatch(heading[i].lower())
        if is_headed or (cells and all(map(_is_words, cells))):
            if is_spaced and (i == len(heading) - 1 or len({len(row.cells) for row in rows}) > 1):
                return found | set(range(i, width))
            found.add(i)
    return found


def without_remarks(table: Table, keeps_numbering: bool) -> Table:
    """The table less its columns of remarks. If it `keeps_numbering`, none is dropped that stands before a curve."""
    lines = list(table.lines)
    places = (i for i in reversed(range(table.start)) if any(ELL.match(cell.lower()) for cell in lines[i].cells))
    at = next(places, None)
    if ELL.match(lines[table.start].cells[0].lower()):  # such as "ell 27 39 93", which passed for data
        at = table.start
        lines[at] = replace(lines[at], comment=True)
    rows = [i for i in range(table.start, len(lines)) if not lines[i].comment]
    heading = [] if at is None else lines[at].cells
    dropped = _remark_columns(heading, [lines[i] for i in rows], table.delimiter == " ") if rows else set()
    if not (keeps_numbering and dropped and len(dropped) < max(len(lines[i].cells) for i in rows) - min(dropped)):
        for i in rows if at is None else [at, *rows]:
            lines[i] = replace(lines[i], cells=[cell for j, cell in enumerate(lines[i].cells) if j not in dropped])
        if at is not None and (cut := [cell for j, cell in enumerate(heading) if j in dropped]):
            lines.insert(at, Line(lines[at].number, [f"# {' '.join(cut)}"], True))  # it may state a unit
    return Table(lines, table.name, table.delimiter)
