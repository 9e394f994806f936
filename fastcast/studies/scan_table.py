"""The table that a scan returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from operator import attrgetter
from typing import Any

import numpy as np

from ..io.results.scan_file import Rows, parse_cell
from ..support.display import html_table
from ..support.errors import InputError, choice, listing

_SHOWN = 12  # rows, in a notebook
_PERCENTILES = (2.5, 16, 50, 84, 97.5)


@dataclass(frozen=True, eq=False)
class ScanDetails:
    """What reports and plots need of a scan, beyond its columns."""

    rows: Rows
    size: int
    draws: int = 0  # of a family, at each point of the grid
    true_r: np.ndarray | None = None  # for each row
    synthetic: bool = False


@dataclass(frozen=True, eq=False)
class ScanTable:
    """What `scan` returns. Iterate for a dict of each row, or index by column for an array.

    Attributes:
        columns: The scanned keys, then `r`, `sigma_r`, `upper_95`, the other parameters and `error`.
        scanned: The scanned keys.
        warnings: One of each kind, with the rows that gave it, counted from 0.
        resumed: How many rows came from an earlier run.
    """

    columns: tuple[str, ...]
    scanned: tuple[str, ...]
    warnings: tuple[str, ...]
    resumed: int
    _details: ScanDetails = field(repr=False)

    def __len__(self) -> int:
        return self._details.size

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

    def keys(self) -> tuple[str, ...]:
        """The columns, so that `pandas.DataFrame(dict(table))` works."""
        return self.columns

    def _value(self, name: str, text: str) -> float | str:
        return text.removeprefix("'") if name == "error" else parse_cell(text or "nan")

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for cells in self._details.rows:
            yield {name: self._value(name, text) for name, text in zip(self.columns, cells, strict=True)}

    def __getitem__(self, name: str) -> np.ndarray:
        i = self.columns.index(choice("column", name, self.columns))
        values = [self._value(name, cells[i]) for cells in self._details.rows]
        return np.array(values, object if any(isinstance(each, str) for each in values) else float)

    def summary(self) -> list[dict[str, Any]]:
        """For each grid point, the mean, scatter and percentiles of the bias and σ(r) over the family."""
        found = over_family(self)
        entries = []
        for i, row in enumerate(islice(self, 0, None, self._details.draws)):
            good = np.isfinite(found["bias"][i])
            entry = {key: row[key] for key in self.scanned} | {"draws": int(good.sum()), "failed": int((~good).sum())}
            for name, values in found.items() if good.any() else ():
                kept = values[i][good]
                percentiles = dict(zip(_PERCENTILES, np.percentile(kept, _PERCENTILES).tolist(), strict=True))
                spread = float(kept.std(ddof=int(kept.size > 1)))
                entry[name] = {"mean": float(kept.mean()), "std": spread, "percentiles": percentiles}
            entries.append(entry)
        return entries


details_of: Callable[[ScanTable], ScanDetails] = attrgetter("_details")


def over_family(table: ScanTable) -> dict[str, np.ndarray]:
    """The bias and σ(r), as [point of the grid, draw]."""
    if not details_of(table).draws:
        raise InputError("This scan has no family of skies to summarise")
    return _errors(table)


def _errors(table: ScanTable) -> dict[str, np.ndarray]:
    details = details_of(table)
    bias = table["r"] - np.ravel(np.nan if details.true_r is None else details.true_r)
    shape = -1, details.draws or 1
    return {"bias": bias.reshape(shape), "sigma_r": table["sigma_r"].reshape(shape)}


def best_point(table: ScanTable) -> tuple[int, float] | None:
    """The point of the grid with the least √(bias² + σ²), and that total. Over a family it is a root mean square."""
    totals = np.sqrt(np.mean(np.hypot(*_errors(table).values()) ** 2, axis=1))
    if totals.size < 2 or np.isnan(totals).all():
        return None
    return int(np.nanargmin(totals)), float(np.nanmin(totals))
