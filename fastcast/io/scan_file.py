"""A scan's CSV file: appended to as rows finish, resumed, and put in order at the end.

Beside `NAME.csv` stands `NAME.csv.scan.json`, with the format version and a hash of the scan.
"""

import contextlib
import csv
import fcntl
import io
import json
from array import array
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from ..errors import InputError
from .atomic import check_writable, replacing
from .results import write_json

FORMAT_VERSION = 1
RESULT_COLUMNS = ["r", "sigma_r", "upper_95"]
_FORMULA = ("=", "+", "-", "@", "'")


def cell(value: Any) -> str:
    """Numbers in full. Text goes on one line, behind an apostrophe if a spreadsheet would evaluate it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return str(int(value)) if isinstance(value, Integral) else repr(float(value))
    text = " ".join(str(value).split())
    return "'" + text if text.startswith(_FORMULA) else text


def parse_cell(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.removeprefix("'")


def _line(cells: list[str]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode("utf-8", "replace")


def _cells(line: bytes) -> list[str]:
    return next(csv.reader([line.decode("utf-8-sig")]), [])


def read_rows(path: Path) -> Iterator[list[str]]:
    """The header, then each row."""
    with open(path, "rb") as file:
        yield from map(_cells, file)


class ScanFile:
    """`index_of` finds a row's point from its labelling cells. Memory is eight bytes a point."""

    def __init__(self, path: Path, labels: list[str], identity: str, index_of: Callable[[list[str]], int]) -> None:
        check_writable(path)
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file. For standard output, give -.")
        self.path, self.labels, self._index_of = path, labels, index_of
        self.columns, self.rows = [*labels, *RESULT_COLUMNS, "error"], 0
        self._offsets = array("q")  # of each point's row, or 0
        self._file = self._locked()
        try:
            self._claim(identity)
        except BaseException:
            self._file.close()
            raise

    def _locked(self) -> io.BufferedRandom:
        file = open(self.path, "ab+")  # noqa: SIM115  (held until `close`)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError(f"Another scan is writing to {self.path}") from None
        except OSError:  # a file system without locks
            pass
        return file

    def _claim(self, identity: str) -> None:
        beside = self.path.with_name(self.path.name + ".scan.json")
        if not self.path.stat().st_size:
            write_json({"format": "fastcast-scan", "format_version": FORMAT_VERSION, "identity": identity}, beside)
            self._write(_line(self.columns))
            return
        found = {}
        with contextlib.suppress(OSError, ValueError, TypeError):
            found = dict(json.loads(beside.read_bytes()))
        if found.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(f"{beside} has format version {found['format_version']}. Upgrade fastcast to resume it.")
        if found.get("identity") != identity:
            why = "came from another set-up or scan" if found else f"exists, with no {beside.name} to show its set-up"
            raise InputError(f"{self.path} {why}. It was left as it is: name a new file, or remove it.")
        self._read()

    def _read(self) -> None:
        self._file.seek(0)
        self._offsets, self.rows, offset = array("q"), 0, 0
        for number, line in enumerate(self._file, 1):
            if number > 1 and not line.endswith(b"\n"):  # cut short as the last run died
                self._file.truncate(offset)
                break
            try:
                cells = _cells(line)
                if number == 1:
                    self.columns = cells
                    valid = cells[: len(self.labels) + 3] == self.labels + RESULT_COLUMNS and cells[-1] == "error"
                elif valid := len(cells) == len(self.columns) and (index := self._index_of(cells)) not in self:
                    self._note(index, offset)
            except (ValueError, KeyError, csv.Error):
                valid = False
            if not valid:
                raise InputError(f"{self.path}, line {number}, is not as this scan wrote it. Name a new file.")
            offset += len(line)

    def __contains__(self, index: Any) -> bool:
        return index < len(self._offsets) and self._offsets[index] > 0

    def _note(self, index: int, offset: int) -> None:
        self._offsets.extend([0] * (index + 1 - len(self._offsets)))
        self._offsets[index] = offset
        self.rows += 1

    def _write(self, line: bytes) -> int:
        try:
            offset = self._file.seek(0, io.SEEK_END)
            self._file.write(line)
            self._file.flush()
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}. Run again to resume.") from None
        return offset

    def append(self, index: int, labels: list[str], values: Mapping[str, Any]) -> None:
        if new := [name for name in values if name not in self.columns[len(labels) :]]:
            self._rewrite(new)
        rest = [cell(values.get(name, "")) for name in self.columns[len(labels) :]]
        self._note(index, self._write(_line(labels + rest)))

    def _rewrite(self, new: list[str]) -> None:
        """Put the rows in the order of their points, with any new columns before `error`."""
        with replacing(self.path) as out:
            out.write(_line([*self.columns[:-1], *new, "error"]))
            for offset in filter(None, self._offsets):
                self._file.seek(offset)
                cells = _cells(self._file.readline())
                out.write(_line(cells[:-1] + [""] * len(new) + cells[-1:]))
        self._file.close()
        self._file = self._locked()
        self._read()

    def finish(self) -> None:
        latest = 0
        for offset in filter(None, self._offsets):
            if offset < latest:
                return self._rewrite([])
            latest = offset

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()
