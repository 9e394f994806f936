"""A scan's CSV file: appended to as rows finish, resumed, and put in order at the end.

Beside `NAME.csv` stands `NAME.csv.scan.json`, with the format version, hashes of the scan, and its warnings: one of
each kind, with the rows that gave it. While the scan runs, each row's kinds are appended to its list `later` before the
row itself is written, so a scan that is killed has no row without its warnings.
"""

import contextlib
import csv
import fcntl
import io
import json
import re
import shutil
import tempfile
import weakref
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...support.errors import InputError, listing
from ...version import __version__
from ..disk import check_writable, replacing

_MOST_KINDS = 100
_OTHER_KINDS = (
    f"Other warnings were not kept, as a scan keeps {_MOST_KINDS} kinds. Forecast a row alone to see its own."
)
_END = b"null]}\n"  # closes `later`, which has a line for each row, and the file
_NUMBERS = re.compile(r"[-+]?\d[\d.,e+-]*")
FORMAT_VERSION = 1
RESULT_COLUMNS = ["r", "sigma_r", "upper_95"]
_FORMULA = ("=", "+", "-", "@", "'")
_FOR_WANT_OF_MEMORY = re.compile("MemoryError|GB of memory|worker died|No worker was left")  # worth another try
_FROM_FIRST_RELEASE = (
    "Some rows were saved by fastcast 0.1, and are kept as they are. Name a new file if your own SED or B-mode model "
    "has changed since, or if the scan has an apodised mask, a bound that pins a parameter, or lists beside a "
    "scanned preset or table: 0.1 got those wrong."
)
_FROM_OLDER_VERSION = (
    "Some rows came from an older version of fastcast, and are kept as they are. Before 0.3, the bias was wrong "
    "where spectral parameters are fitted in small patches: name a new file to forecast those rows again."
)


@dataclass
class _Kind:
    """Warnings that differ only in their numbers. `text` and `keys` are those of the `first` row."""

    text: str
    keys: str = ""
    first: float = np.inf
    rows: set[int] = field(default_factory=set)

    def spans(self) -> list[list[int]]:
        """The first and last of each unbroken run of rows."""
        rows = np.array(sorted(self.rows), int)
        return [run[[0, -1]].tolist() for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if run.size]

    def with_rows(self) -> str:
        if len(self.rows) < 2:
            return self.text + f" [Row {self.first}{self.keys}]" * len(self.rows)
        rows = listing([f"{first} to {last}" if last > first else str(first) for first, last in self.spans()], 6)
        return f"{self.text} [Rows {rows}. The figures are those of row {self.first}{self.keys}]"


class ScanWarnings:
    """They are the same in whatever order the rows finish."""

    def __init__(self) -> None:
        self._kinds: dict[str, _Kind] = {}

    def _name(self, text: str) -> str:
        """The key of a warning's kind."""
        name = _NUMBERS.sub("", text)
        return name if name in self._kinds or len(self._kinds) < _MOST_KINDS else _NUMBERS.sub("", _OTHER_KINDS)

    def add(self, warnings: Iterable[str], row: int | None = None, keys: Mapping[str, str] | None = None) -> bool:
        """Note those of one row, which has these scanned keys, or of none. Returns whether any kind's text is new."""
        is_new = False
        for given in warnings:
            name = self._name(given)
            text = given if name == _NUMBERS.sub("", given) else _OTHER_KINDS
            is_new |= name not in self._kinds
            kind = self._kinds.setdefault(name, _Kind(text))
            if row is not None:
                kind.rows.add(row)
                if row < kind.first:
                    is_new = True
                    kind.text, kind.first = text, row
                    kind.keys = "".join(f", {key} = {value:.30}" for key, value in (keys or {}).items())
        return is_new

    def places(self, warnings: Iterable[str]) -> list[int]:
        """Where the kinds of some warnings that were added stand in `saved`."""
        names = list(self._kinds)
        return [names.index(self._name(text)) for text in warnings]

    def with_rows(self, rows: int) -> tuple[str, ...]:
        """As a user reads them, for a scan of this many rows."""
        kinds = sorted(self._kinds.values(), key=lambda kind: kind.first)
        return tuple(kind.with_rows() if rows > 1 else kind.text for kind in kinds)

    def saved(self) -> dict[str, Any]:
        """As the file beside the scan holds them."""
        kinds = self._kinds.values()
        return {"warnings": [x.text for x in kinds], "warning_rows": [[x.keys, x.spans()] for x in kinds]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Undo `saved`. Files from before 0.3 name no rows."""
        texts = [str(text) for text in saved.get("warnings", [])]
        self.add(texts)
        for text, (keys, spans) in zip(texts, saved.get("warning_rows", []), strict=False):
            rows = {row for first, last in spans for row in range(first, last + 1)}
            self._kinds[_NUMBERS.sub("", text)] = _Kind(text, keys, min(rows, default=np.inf), rows)
        for row, places in filter(None, saved.get("later", [])):
            for place in places:
                self._kinds[self._name(texts[place])].rows.add(row)


def cell(value: Any) -> str:
    """Numbers in full. Text goes on one line, behind an apostrophe if a spreadsheet would evaluate it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return str(int(value)) if isinstance(value, Integral) else repr(float(value))
    text = " ".join(str(value).split())
    return "'" + text if text.startswith(_FORMULA) else text


def parse_cell(text: str) -> float | str:
    """Undo `cell`."""
    try:
        return float(text)
    except ValueError:
        return text.removeprefix("'")


def _line(cells: list[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode("utf-8", "replace")


def _cells(line: bytes) -> list[str]:
    return next(csv.reader([line.decode("utf-8-sig")]), [])


class Rows:
    """A private copy of a finished scan's file, which lasts as long as this object and travels with it."""

    def __init__(self, source: Path | bytes) -> None:
        folder = tempfile.mkdtemp(prefix="fastcast-scan-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = Path(folder, "scan.csv")
        if isinstance(source, bytes):
            self.path.write_bytes(source)
        else:
            shutil.copyfile(source, self.path)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.path.read_bytes(),)

    def __iter__(self) -> Iterator[list[str]]:
        """The cells of each row, without the header."""
        with open(self.path, "rb") as file:
            file.readline()
            yield from map(_cells, file)


def path_beside(path: Path) -> Path:
    """Where a scan's hashes and warnings go, if its rows are at `path`."""
    return path.with_name(path.name + ".scan.json")


def _parse_record(text: bytes) -> dict[str, Any]:
    """The file beside a scan, without any line of `later` that was cut short as the scan died."""
    try:
        return dict(json.loads(text))
    except ValueError:
        heading, *lines = text.splitlines(keepends=True)
        return dict(json.loads(b"".join([heading, *(x for x in lines if x.endswith(b"]],\n")), _END])))


class Identity(NamedTuple):
    """Hashes of a scan. `identity` is fixed by format 1; `functions` covers users' code, which that barely does."""

    identity: str
    functions: str


class ScanFile:
    """`index_of` finds a row's point from its labelling cells. Memory is eight bytes a point."""

    def __init__(self, path: Path, labels: list[str], identity: Identity, index_of: Callable[[list[str]], int]) -> None:
        check_writable(path)
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file. For standard output, give -.")
        self.path, self.labels, self._index_of = path, list(map(cell, labels)), index_of
        self.columns, self.rows = [*self.labels, *RESULT_COLUMNS, "error"], 0
        self._identity = identity
        self._beside = path_beside(path)
        self.warnings = ScanWarnings()
        self._offsets = array("q")  # of each point's row, or 0
        self._file = self._locked()
        try:
            self._claim()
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

    def _describe(self) -> None:
        heading = {"format": "fastcast-scan", "format_version": FORMAT_VERSION, "version": __version__}
        record = json.dumps(heading | self._identity._asdict() | self.warnings.saved())
        with replacing(self._beside) as file:
            file.write(record.removesuffix("}").encode() + b', "later": [\n' + _END)

    def warn(self, warnings: Sequence[str], index: int, labels: list[str]) -> None:
        """Save one point's warnings. Mostly that adds one short line, however long the scan is."""
        if self.warnings.add(warnings, index, dict(zip(self.labels, labels, strict=True))):
            self._describe()
        elif warnings:
            try:
                with open(self._beside, "rb+") as file:
                    file.seek(-len(_END), io.SEEK_END)
                    file.write(json.dumps([index, self.warnings.places(warnings)]).encode() + b",\n" + _END)
            except OSError:  # such as that it was removed. If it cannot be written whole either, that is the error.
                self._describe()

    def _claim(self) -> None:
        """Start an empty file, or take up one that this same scan wrote."""
        if not self.path.stat().st_size:
            self._describe()
            self._write(_line(self.columns))
            return
        found = {}
        with contextlib.suppress(OSError, ValueError, TypeError):
            found = _parse_record(self._beside.read_bytes())
        version = found.get("format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise InputError(f"{self._beside} has format version {version}. Upgrade fastcast to resume it.")
        why = ""
        if not found:
            why = f"exists, with no {self._beside.name} to show its set-up"
        elif found.get("identity") != self._identity.identity:
            why = "came from another set-up or scan"
        elif found.get("functions", self._identity.functions) != self._identity.functions:
            why = "came from another set-up: an SED, a B-mode model or a file has changed"
        if why:
            raise InputError(f"{self.path} {why}. It was left as it is: name a new file, or remove it.")
        if self._read(retry=True):
            self._rewrite([])
        with contextlib.suppress(TypeError, ValueError, LookupError):  # the rows matter more than their warnings
            self.warnings.restore({"warnings": [_FROM_FIRST_RELEASE] if self.rows else []} | found)
        if "version" not in found:  # which 0.3 was the first to save
            self.warnings.add([_FROM_OLDER_VERSION] if self.rows else [])
        self._describe()

    def _read(self, retry: bool = False) -> int:
        """Index the rows. With `retry`, leave out and count those that failed for want of memory."""
        self._file.seek(0)
        self._offsets = array("q")
        self.rows = 0
        offset = 0
        left_out = 0
        for number, line in enumerate(self._file, 1):
            if number > 1 and not line.endswith(b"\n"):  # cut short as the last run died
                self._file.truncate(offset)
                break
            try:
                cells = _cells(line)
                if number == 1:
                    self.columns = [cell(name.removeprefix("'")) for name in cells]
                    valid = cells[: len(self.labels) + 3] == self.labels + RESULT_COLUMNS and cells[-1] == "error"
                elif valid := len(cells) == len(self.columns) and (index := self._index_of(cells)) not in self:
                    if retry and _FOR_WANT_OF_MEMORY.search(cells[-1]):
                        left_out += 1
                    else:
                        self._note(index, offset)
            except (ValueError, KeyError, csv.Error):
                valid = False
            if not valid:
                raise InputError(f"{self.path}, line {number}, is not as this scan wrote it. Name a new file.")
            if not line.endswith(b"\n"):  # a header alone, as an editor may leave it
                self._write(b"\n")
                break
            offset += len(line)
        return left_out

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
        """Write one point's row. A value that has no column yet gets one."""
        values = {cell(name): value for name, value in values.items()}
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
        """Put the rows in order, if they are not."""
        latest = 0
        for offset in filter(None, self._offsets):
            if offset < latest:
                return self._rewrite([])
            latest = offset

    def close(self) -> None:
        """Fold `later` into the rows of the warnings, and release the file and its lock."""
        with contextlib.suppress(OSError, InputError):
            self._describe()
        with contextlib.suppress(OSError):
            self._file.close()
