"""A scan's warnings: one of each kind, with the rows that gave it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...support.errors import listing

_MOST_KINDS = 100
_NUMBERS = re.compile(r"[-+]?\d[\d.,e+-]*")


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

    def add(self, warnings: Iterable[str], row: int | None = None, keys: Mapping[str, str] | None = None) -> bool:
        """Note those of one row, which has these scanned keys, or of none. Returns whether a kind was new."""
        known = len(self._kinds)
        for text in warnings:
            if (name := _NUMBERS.sub("", text)) not in self._kinds and known >= _MOST_KINDS:
                continue
            kind = self._kinds.setdefault(name, _Kind(text))
            if row is not None:
                kind.rows.add(row)
                if row < kind.first:
                    kind.text, kind.first = text, row
                    kind.keys = "".join(f", {key} = {value:.30}" for key, value in (keys or {}).items())
        return len(self._kinds) > known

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
