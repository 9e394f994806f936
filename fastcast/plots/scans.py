"""Line plots and heat maps of scans, and histograms over a family of skies."""

from typing import Any

import numpy as np

from ..studies.scan_table import details_of, over_family
from . import check_scanned
from .axes import legend_below, literal

_LABELS = {"r": "fitted r", "sigma_r": "σ(r)", "upper_95": "95% upper limit on r", "bias": "bias on r"}


def _axis(column: np.ndarray) -> tuple[list[Any], bool]:
    """An axis's values in the order scanned, and whether they are all finite numbers."""
    values = list(dict.fromkeys("nan" if each != each else each for each in column.tolist()))
    return values, all(isinstance(each, float) and np.isfinite(each) for each in values)


def _ticks(axis: Any, values: list[Any]) -> None:
    """Label about ten of the values."""
    places = range(0, len(values), len(values) // 10 + 1)
    axis.set_ticks(places, [f"{x:.4g}" if isinstance(x := values[i], float) else literal(x[-24:]) for i in places])


def _wide(values: np.ndarray) -> bool:
    """Whether the values call for a logarithmic axis."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > 15 * finite.min())


def _percentiles(values: np.ndarray) -> np.ndarray:
    """16, 50 and 84% of each row's finite values."""
    return np.array(
        [np.percentile(x[np.isfinite(x)], [16, 50, 84]) if np.isfinite(x).any() else [np.nan] * 3 for x in values]
    ).T


def _line(axes: Any, table: Any, values: np.ndarray) -> None:
    points, numeric = _axis(table[table.scanned[0]])
    x = np.array(points) if numeric else np.arange(len(points))
    order = np.argsort(x)
    low, middle, high = _percentiles(values) if details_of(table).draws else [values[:, 0]] * 3
    axes.plot(x[order], middle[order], "o-" if x.size <= 50 else "-", label="median")
    if details_of(table).draws:
        axes.fill_between(x[order], low[order], high[order], alpha=0.25, label="68% of skies")
        legend_below(axes)
    axes.set(
        xlabel=literal(table.scanned[0]),
        xscale="log" if _wide(x) else "linear",
        yscale="log" if _wide(low) else "linear",
    )
    if not numeric:
        _ticks(axes.xaxis, points)


def _heat_map(axes: Any, table: Any, values: np.ndarray) -> None:
    (rows, _), (columns, _) = (_axis(table[key]) for key in table.scanned)
    grid = (_percentiles(values)[1] if details_of(table).draws else values).reshape(len(rows), len(columns))
    image = axes.imshow(grid.T, origin="lower", aspect="auto", norm="log" if _wide(grid) else None)
    axes.figure.colorbar(image, ax=axes, label="median over skies" if details_of(table).draws else None)
    axes.set(xlabel=literal(table.scanned[0]), ylabel=literal(table.scanned[1]))
    _ticks(axes.xaxis, rows)
    _ticks(axes.yaxis, columns)


def draw_scan(figure: Any, table: Any) -> None:
    """A panel for each result: a line, a heat map, or a histogram over the family."""
    check_scanned(len(table.scanned))
    panels = (
        over_family(table)
        if details_of(table).draws
        else {name: table[name][:, None] for name in ("r", "sigma_r", "upper_95")}
    )
    figure.set_size_inches(4.6 * len(panels), 4)
    figure.suptitle(f"{len(table):,} forecasts" + " on the synthetic sky" * details_of(table).synthetic)
    for axes, (name, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.set_title(_LABELS[name])
        if table.scanned:
            (_line if len(table.scanned) == 1 else _heat_map)(axes, table, values)
        else:
            axes.hist(values[np.isfinite(values)], 30)
            axes.set_ylabel("skies")
            axes.locator_params(axis="x", nbins=5)
