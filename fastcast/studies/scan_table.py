"""The table that a scan returns."""

import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ..io.disk import replacing
from ..io.results.scan_file import Rows, parse_cell
from ..support.display import counted, html_table
from ..support.errors import InputError, choice, listing

_ROWS_SHOWN = 12  # in a notebook
_PERCENTILES = (2.5, 16, 50, 84, 97.5)


def _value(column: str, text: str) -> float | str:
    """What a cell of the scan file holds. An empty one is NaN, unless it is a message's."""
    return text.removeprefix("'") if column == "error" else parse_cell(text or "nan")


def _statistics(values: np.ndarray) -> dict[str, Any]:
    percentiles = dict(zip(_PERCENTILES, np.percentile(values, _PERCENTILES).tolist(), strict=True))
    std = float(values.std(ddof=1)) if values.size > 1 else 0.0
    return {"mean": float(values.mean()), "std": std, "percentiles": percentiles}


@dataclass(frozen=True, eq=False)
class ScanTable:
    """What `scan` returns. Iterate for a dict of each row, or index by column for an array.

    Attributes:
        columns: The scanned keys, then `r`, `sigma_r`, `upper_95`, the other parameters and `error`.
        scanned: The scanned keys.
        warnings: One of each kind, with the rows that gave it, counted from 0.
        resumed: How many rows came from an earlier run.
        draws: How many skies a family gave at each point of the grid, or 0 if there was no family.
        true_r: The true r, as [*scanned keys, draw]. It is NaN for a list of set-ups.
        synthetic: Whether the grid's sky is the built-in synthetic one.
    """

    columns: tuple[str, ...]
    scanned: tuple[str, ...]
    warnings: tuple[str, ...]
    resumed: int
    draws: int
    true_r: np.ndarray
    synthetic: bool
    _rows: Rows
    _size: int

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"<ScanTable: {counted(len(self), 'row')} of {listing(self.columns, 12)}>"

    def _repr_html_(self) -> str:
        caption = counted(len(self), "forecast")
        if len(self) > _ROWS_SHOWN:
            caption += f", of which the first {_ROWS_SHOWN}"
        rows = [list(row.values()) for row in islice(self, _ROWS_SHOWN)]
        return html_table(caption, [self.columns, *rows], self.warnings)

    def to_astropy(self) -> Any:
        """Returns the rows as an `astropy.table.Table`, with the warnings in its `meta`."""
        from astropy.table import Table

        columns = [self[name] for name in self.columns]
        columns = [column.astype(str) if column.dtype == object else column for column in columns]
        return Table(columns, names=self.columns, meta={"warnings": list(self.warnings)})

    def to_pandas(self) -> Any:
        """Returns the rows as a `pandas.DataFrame`, if pandas is installed."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas. Install it, or use to_astropy.") from None
        return pandas.DataFrame({name: self[name] for name in self.columns})

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows to the CSV file `path`. Only a file that `scan` itself wrote can be resumed."""
        with open(self._rows.path, "rb") as rows, replacing(path) as file:
            shutil.copyfileobj(rows, file)

    def keys(self) -> tuple[str, ...]:
        """Returns the columns, so that `pandas.DataFrame(dict(table))` works."""
        return self.columns

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for cells in self._rows:
            yield {name: _value(name, text) for name, text in zip(self.columns, cells, strict=True)}

    def __getitem__(self, name: str) -> np.ndarray:
        i = self.columns.index(choice("column", name, self.columns))
        values = [_value(name, cells[i]) for cells in self._rows]
        return np.array(values, object if any(isinstance(each, str) for each in values) else float)

    def summary(self) -> list[dict[str, Any]]:
        """Summarise a family of skies.

        Returns:
            A dict for each point of the grid. It has the scanned keys, and the counts of `draws` that worked and that
            `failed`. If any worked, its `bias` and `sigma_r` each have a `mean`, a `std` and `percentiles`.
        """
        if not self.draws:
            raise InputError("This scan has no family of skies to summarise")
        first_rows = islice(self, 0, None, self.draws)
        entries = []
        for row, bias, sigma in zip(first_rows, *bias_and_sigma(self), strict=True):
            worked = np.isfinite(bias)
            entry = {key: row[key] for key in self.scanned}
            entry |= {"draws": int(worked.sum()), "failed": int((~worked).sum())}
            if worked.any():
                entry |= {"bias": _statistics(bias[worked]), "sigma_r": _statistics(sigma[worked])}
            entries.append(entry)
        return entries


def bias_and_sigma(table: ScanTable) -> tuple[np.ndarray, np.ndarray]:
    """The bias on r and σ(r), each as [point of the grid, draw]. A scan without a family has one draw."""
    shape = -1, table.draws or 1
    bias = table["r"] - table.true_r.ravel()
    return bias.reshape(shape), table["sigma_r"].reshape(shape)


def best_point(table: ScanTable) -> tuple[int, float] | None:
    """The point of the grid with the least total error √(bias² + σ²), and that error; or None if there is no choice.

    Over a family, the error is a root mean square.
    """
    total = np.hypot(*bias_and_sigma(table))
    rms_total = np.sqrt(np.mean(total**2, axis=1))
    if rms_total.size < 2 or np.isnan(rms_total).all():
        return None
    return int(np.nanargmin(rms_total)), float(np.nanmin(rms_total))
