"""Tables as lines of cells, and a reader for those that people type, with any delimiter, decimal mark and title."""

import csv
import math
import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...support.display import counted
from ...support.errors import InputError

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WORD = re.compile(r"""(?:"[^"]*"|\[[^\]]*\]|\([^)]*\)|[^\s"])+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?""")
_BLANK = {"", "nan", "na", "n/a", "#n/a", "none", "null", "-", "--", "—", "–", "inf"}
_SPACE = " "
_MARK = "[\u00b2\u00b3\u00b9\u2070-\u209c\u2460-\u24ff\U0001f100-\U0001f10c]"  # raised, lowered and circled
_MARKS_ON_NUMBERS = re.compile(rf"(?<=[0-9.]){_MARK}+|{_MARK}+(?=[0-9.])")
# A # starts a remark, unless it is a spreadsheet's error value or the heading of a column of counts.
_REMARK = re.compile(r"(?<!\S)#(?![,;]|N/A|DIV/0!|(?:REF|VALUE|NUM|NULL|SPILL|CALC)!|NAME\?|#{2,}[,;\t])")
# At the end of a row of headings, so do other programs' marks, and a source in brackets.
_HEADING_REMARK = re.compile(
    r"(?<=\S)#+\s*(?=\w)|\s(?://|!|--+|<-+|(?<!width )(?<!bw )%)\s*(?=[^\W\d])"
    r"|(?<=[\s,;])(?=\((?:from|see|after|source|ref|table|[^()]*et al)\b[^()]*\)[\s,;]*$)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Line:
    """One line of a table, with its number in the file."""

    number: int
    cells: list[str]
    comment: bool


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACE:
        cells = [cell.strip('"') for cell in (_WORD.findall(line) if re.search(r'["\[(]', line) else line.split())]
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def is_blank(cell: str) -> bool:
    """Empty, or any usual mark for a missing value."""
    return cell.lower() in _BLANK


def is_not_finite(cell: str) -> bool:
    """As programs write such a number."""
    return cell.lower().lstrip("+-") in ("inf", "infinity", "nan")


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def _delimiter(lines: list[str]) -> str:
    """The one that gives the most whole numbers and the fewest broken ones."""

    def score(delimiter: str) -> int:
        cells = (cell for line in lines for cell in _split(line, delimiter))
        return sum(1 if is_number(cell.removesuffix("%")) else -cell.lstrip("+-")[:1].isdigit() for cell in cells)

    return max(("\t", ";", "|", ",", _SPACE), key=score)


def _is_aligned_by_tabs(lines: list[Line]) -> bool:
    """Whether repeated tabs are padding: the rows differ in length until the empty cells are dropped."""
    rows = [line.cells for line in lines if not line.comment and sum(map(bool, line.cells)) > 1]
    return len({len(row) for row in rows}) > 1 and len({sum(map(bool, row)) for row in rows}) == 1


def normalised(text: str) -> str:
    """With plain minus signs, and no look-alike characters. A raised or lowered mark stays apart from its number."""
    marked = _MARKS_ON_NUMBERS.sub(lambda found: f"^{found[0]}", text)
    return unicodedata.normalize("NFKC", marked).replace("\u2212", "-").replace("\u200b", "")


def check_rows(rows: int, most: int, name: object) -> None:
    """Refuse a table that is too long."""
    if rows > most:
        raise InputError(f"{name} has over {most:,} rows, which is the limit for a table of its kind")


def _split_heading(body: str, delimiter: str, width: int) -> list[str]:
    """A line, or its headings and their remark if it has one that follows a heading for each of `width` columns."""
    for mark in _HEADING_REMARK.finditer(body):
        headings, remark = body[: mark.start()].rstrip(f" {delimiter}"), body[mark.end() :]
        cells = _split(headings, delimiter)
        is_last = delimiter == _SPACE or _width(_split(body, delimiter)) <= width or headings != body[: mark.start()]
        if len(cells) == width and not is_number(cells[0]) and (is_last or mark[0].startswith("#")):
            return [headings, remark]
    return [body]


def delimited_table(text: str, name: object) -> "Table":
    """From text that follows no standard. A remark at the end of a line becomes a line of its own, above it."""
    numbered = [(i, line) for i, line in enumerate(normalised(text).split("\n"), 1) if line.strip()]
    bodies = list(islice((body for _, line in numbered if (body := _REMARK.split(line)[0]).strip()), 60))
    delimiter = _delimiter(bodies)
    rows = (cells for body in bodies if _is_data(cells := _split(body, delimiter), 2))
    width = max(map(_width, rows), default=0)
    lines: list[Line] = []
    for number, line in numbered:
        comment = _REMARK.match(line.lstrip()) is not None
        body, *remarks = _REMARK.split(line.lstrip().lstrip("# ") if comment else line)
        if not body.lstrip()[:1].isdigit():
            body, *remark = _split_heading(body, delimiter, width)
            remarks += remark
        lines += [Line(number, [f"# {remark.strip()}"], True) for remark in remarks]
        cells = _split(body, delimiter)
        if any(cell.strip("-=:+ ") for cell in cells):
            lines.append(Line(number, cells, comment))
    if delimiter == "\t" and _is_aligned_by_tabs(lines):
        lines = [Line(x.number, [cell for cell in x.cells if cell], x.comment) for x in lines]
    return Table(lines, name, delimiter)


def _is_data(cells: list[str], least: int) -> bool:
    """Whether it has this many numbers. All but one may be infinite or NaN."""
    numbers = sum(is_number(cell.removesuffix("%")) for cell in cells)
    return numbers > 0 and numbers + sum(map(is_not_finite, cells)) >= least


class Table:
    """`start` is the first line of data; titles and headers come before it."""

    def __init__(self, lines: list[Line], name: object, delimiter: str = "") -> None:
        self.lines = lines
        self.name = name
        self.delimiter = delimiter
        least = 2 if delimiter else 1  # a typed title may hold a number
        data = (i for i, line in enumerate(lines) if not line.comment and _is_data(line.cells, least))
        self.start = next(data, len(lines))
        if self.start == len(lines):
            raise InputError(f"{name} has no row with two or more numbers")

    @property
    def preamble(self) -> str:
        return "\n".join(" ".join(line.cells) for line in self.lines[: self.start])

    def numbers(
        self, lines: list[Line], columns: list[int], blank: int | None = None, per_cent: Container[int] = ()
    ) -> np.ndarray:
        """[line, column]. Only column `blank` may have empty cells, which become NaN. `per_cent` may have a % sign."""
        out = np.empty((len(lines), len(columns)))
        marks = dict[str, list[tuple[int, str]]]()
        for i, line in enumerate(lines):
            for j, column in enumerate(columns):
                cell = line.cells[column] if column < len(line.cells) else ""
                if column == blank and is_blank(cell):
                    out[i, j] = np.nan
                    continue
                scale = 0.01 if cell.endswith("%") and column in per_cent else 1.0
                cell = cell if scale == 1 else cell[:-1].rstrip()
                if not is_number(cell):
                    found = f"'{cell:.40}' is not a number" if cell else "the value is missing"
                    found += ". Remove any thousands separator." if re.search(r"\d[,. ']\d{3}\b", cell) else ""
                    raise InputError(f"{self.name}, line {line.number}, column {column + 1}: {found}")
                out[i, j] = scale * float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
                if math.isinf(out[i, j]):
                    raise InputError(f"{self.name}, line {line.number}, column {column + 1}: '{cell:.40}' is too large")
                mark = "," if "," in cell else "." if "." in cell else ""
                if mark:
                    marks.setdefault(mark, []).append((line.number, cell))
        self._check_marks(marks)
        return out

    def _check_marks(self, marks: dict[str, list[tuple[int, str]]]) -> None:
        """Refuse a mark that may be a thousands separator."""
        for mark, cells in sorted(marks.items(), key=lambda item: len(item[1])):
            doubtful = (mark == "," or self.delimiter == ";") and all(_THOUSANDS.fullmatch(x) for _, x in cells)
            if doubtful or len(marks) > 1:
                raise InputError(
                    f"{self.name}, line {cells[0][0]}: '{cells[0][1]}' is ambiguous. Use one decimal mark "
                    "throughout, and no thousands separator."
                )

    def matrix(self, columns: list[int] | None = None, per_cent: Container[int] = ()) -> np.ndarray:
        """The chosen columns of a table that holds only numbers, or all of them."""
        lines = [line for line in self.lines[self.start :] if not line.comment]
        for line in lines:
            if _width(line.cells) != self.width:
                values = counted(_width(line.cells), "value")
                raise InputError(f"{self.name}, line {line.number}: {values}, but earlier rows have {self.width}")
        for line in self.lines[: self.start]:
            if not line.comment and any(map(is_number, line.cells)) and _width(line.cells) <= self.width:
                lines.insert(0, line)  # a damaged first row, which is reported and not taken for a title
        return self.numbers(lines, list(range(self.width)) if columns is None else columns, None, per_cent)

    @property
    def width(self) -> int:
        return _width(self.lines[self.start].cells)

    def _heading_line(self) -> tuple[Line | None, list[str]]:
        for line in reversed(self.lines[: self.start]):
            for cells in (line.cells, _split(" ".join(line.cells), _SPACE)):
                if _width(cells) == self.width and cells[0] != "#":
                    return line, cells[: self.width]
        return None, []

    def headings(self) -> list[str]:
        """The last line before the data that has a word for every column, or none."""
        return self._heading_line()[1]

    def remarks(self) -> str:
        """All the lines but the data and their headings."""
        heading = self._heading_line()[0]
        lines = (x for i, x in enumerate(self.lines) if x is not heading and (x.comment or i < self.start))
        return "\n".join(" ".join(line.cells) for line in lines)


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
