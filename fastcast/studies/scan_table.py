"""The table that a scan returns."""

import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ..io.atomic import replacing
from ..io.results.scan_file import Rows, parse_cell
from ..support.display import html_table
from ..support.errors import InputError, choice, listing

_SHOWN = 12  # rows, in a notebook
_PERCENTILES = (2.5, 16, 50, 84, 97.5)


@dataclass(frozen=True, eq=False)
class ScanTable:
    """What `scan` returns. Iterate for a dict of each row, or index by column for an array.

    Attributes:
        columns: The scanned keys, then `r`, `sigma_r`, `upper_95`, the other parameters and `error`.
        scanned: The scanned keys.
        warnings: One of each kind, with the rows that gave it, counted from 0.
        resumed: How many rows came from an earlier run.
        draws: How many skies a family gave at each point of the grid, or 0 if there was no family.
        true_r: The true r, as [*scanned keys, draw]. It is None for a list of set-ups.
        synthetic: Whether the grid's sky is the built-in synthetic one.
    """

    columns: tuple[str, ...]
    scanned: tuple[str, ...]
    warnings: tuple[str, ...]
    resumed: int
    draws: int
    true_r: np.ndarray | None
    synthetic: bool
    _rows: Rows
    _size: int

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"<ScanTable: {len(self):,} rows of {listing(self.columns, 12)}>"

    def _repr_html_(self) -> str:
        rows = [self.columns, *(list(row.values()) for row in islice(self, _SHOWN))]
        return html_table(
            f"{len(self):,} forecasts" + f", of which the first {_SHOWN}" * (len(self) > _SHOWN), rows, self.warnings
        )

    def to_astropy(self) -> Any:
        """As an `astropy.table.Table`, with the warnings in its `meta`."""
        from astropy.table import Table

        columns = [x.astype(str) if x.dtype == object else x for x in map(self.__getitem__, self.columns)]
        return Table(columns, names=self.columns, meta={"warnings": list(self.warnings)})

    def to_pandas(self) -> Any:
        """As a `pandas.DataFrame`, if pandas is installed."""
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
        """The columns, so that `pandas.DataFrame(dict(table))` works."""
        return self.columns

    def _value(self, name: str, text: str) -> float | str:
        return text.removeprefix("'") if name == "error" else parse_cell(text or "nan")

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for cells in self._rows:
            yield {name: self._value(name, text) for name, text in zip(self.columns, cells, strict=True)}

    def __getitem__(self, name: str) -> np.ndarray:
        i = self.columns.index(choice("column", name, self.columns))
        values = [self._value(name, cells[i]) for cells in self._rows]
        return np.array(values, object if any(isinstance(each, str) for each in values) else float)

    def summary(self) -> list[dict[str, Any]]:
        """For each grid point, the mean, scatter and percentiles of the bias and σ(r) over the family."""
        found = over_family(self)
        entries = []
        for i, row in enumerate(islice(self, 0, None, self.draws)):
            good = np.isfinite(found["bias"][i])
            entry = {key: row[key] for key in self.scanned} | {"draws": int(good.sum()), "failed": int((~good).sum())}
            for name, values in found.items() if good.any() else ():
                kept = values[i][good]
                percentiles = dict(zip(_PERCENTILES, np.percentile(kept, _PERCENTILES).tolist(), strict=True))
                spread = float(kept.std(ddof=int(kept.size > 1)))
                entry[name] = {"mean": float(kept.mean()), "std": spread, "percentiles": percentiles}
            entries.append(entry)
        return entries


def over_family(table: ScanTable) -> dict[str, np.ndarray]:
    """The bias and σ(r), as [point of the grid, draw]."""
    if not table.draws:
        raise InputError("This scan has no family of skies to summarise")
    return _errors(table)


def _errors(table: ScanTable) -> dict[str, np.ndarray]:
    bias = table["r"] - np.ravel(np.nan if table.true_r is None else table.true_r)
    shape = -1, table.draws or 1
    return {"bias": bias.reshape(shape), "sigma_r": table["sigma_r"].reshape(shape)}


def best_point(table: ScanTable) -> tuple[int, float] | None:
    """The point of the grid with the least √(bias² + σ²), and that total. Over a family it is a root mean square."""
    totals = np.sqrt(np.mean(np.hypot(*_errors(table).values()) ** 2, axis=1))
    if totals.size < 2 or np.isnan(totals).all():
        return None
    return int(np.nanargmin(totals)), float(np.nanmin(totals))
