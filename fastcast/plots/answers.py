"""The figures of a report: one for each of its questions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..studies.report.detection import THRESHOLDS, true_r
from ..studies.report.reporting import Report
from ..studies.report.rows import Row
from .forecasts import title_of
from .sheets import COLUMN, GREY, Layout, Sheet, colour, ink, literal

_ROW, _MARGINS = 0.24, 1.0  # inches: for each row of a chart, and for its labels and legend
_MARKERS = "osD^vP"
_FAR = 5  # times the median, beyond which a value would squeeze all the others
_LONGEST_NAME = 28  # characters


def _label_rows(axes: Any, names: Sequence[str], missing: Sequence[bool]) -> None:
    """The first row is at the top."""
    axes.set_yticks(range(len(names)), list(map(literal, names)), fontsize="small")
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=5)
    for place in np.flatnonzero(missing):
        keys = {"transform": axes.get_yaxis_transform(), "va": "center", "color": GREY, "size": "small"}
        axes.text(0.5, place, "not made", ha="center", **keys)


def _legend_above(axes: Any, columns: int = 3) -> None:
    keys = {"frameon": False, "fontsize": "small", "borderaxespad": 0.2, "columnspacing": 1.2}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, **keys)


def _values(rows: Sequence[Row], name: str) -> np.ndarray:
    """NaN where a row could not be made."""
    return np.array([getattr(row, name) for row in rows], float)


def _reach(values: np.ndarray, least: float) -> float:
    """The end of an axis that holds `least`, and all the values but any that are far beyond most."""
    finite = values[np.isfinite(values)]
    return 1.05 * max([least, *finite[finite <= _FAR * np.median(finite)]] if finite.size else [least])


def _mark_beyond(axes: Any, values: np.ndarray, places: np.ndarray, shade: Any) -> None:
    """An arrowhead at the end of the axis for each value that lies beyond it."""
    end = axes.get_xlim()[1]
    beyond = places[values > end]
    axes.plot(np.full(beyond.size, end), beyond, ">", color=shade, clip_on=False, in_layout=False, scalex=False)


def _draw_budget(report: Report, axes: Any) -> None:
    sigma = _values(report.budget, "sigma")
    before = np.fmax.accumulate(np.append(0, sigma[:-1]))
    places = np.arange(sigma.size)
    axes.barh(places, np.minimum(sigma, before), 0.65, color=GREY, alpha=0.45, label="the rows above")
    axes.barh(places, np.maximum(sigma - before, 0), 0.65, left=before, color=colour(0), label="this row")
    axes.axvline(report.forecast.cosmology["r"].sigma, color=ink(), ls=":", label="headline")
    axes.set(xlabel=r"$\sigma(r)$", xlim=(0, 1.05 * np.nanmax([report.forecast.cosmology["r"].sigma, *sigma])))
    _label_rows(axes, [row.name for row in report.budget], np.isnan(sigma).tolist())
    _legend_above(axes)


def _rows_by_sky(report: Report) -> dict[str, list[Row]]:
    """Without any sky on which nothing could be made."""
    skies: dict[str, list[Row]] = {}
    for row in report.methods:
        skies.setdefault(row.sky or "", []).append(row)
    return {name: rows for name, rows in skies.items() if not all(row.error for row in rows)}


def _draw_methods(report: Report, axes: Any) -> None:
    """A hollow marker is a fit that a χ² test would reject."""
    skies, truth = _rows_by_sky(report), report.forecast.cosmology["r"].true
    r, sigma = _values(report.methods, "r"), _values(report.methods, "sigma")
    right = _reach(r + sigma, truth + report.forecast.cosmology["r"].sigma)
    axes.set(
        xlabel=r"fitted $r$, with $\sigma(r)$", xlim=(max(np.nanmin([*(r - 1.1 * sigma), 0.95 * truth]), -right), right)
    )
    axes.axvline(truth, color=ink(), ls=":", label="true $r$")
    for k, (name, rows) in enumerate(skies.items()):
        places = np.arange(len(rows)) + 0.7 * ((k + 0.5) / len(skies) - 0.5)
        r, shade, marker = _values(rows, "r"), colour(k % 6), _MARKERS[(k + k // 6) % 6]
        is_noticed = np.array([bool(row.noticed) for row in rows])
        label = literal(name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…") + " sky"
        axes.errorbar(r, places, xerr=_values(rows, "sigma"), fmt=marker, color=shade, ms=4.5, label=f" {label}")
        axes.plot(r[is_noticed], places[is_noticed], marker, color=shade, mfc="w", ms=4.5, zorder=3)
        _mark_beyond(axes, r, places, shade)
    if any(row.noticed for row in report.methods):
        axes.plot([], [], "o", color=ink(), mfc="w", ms=4.5, label=r"$\chi^2$ notices the misfit")
    by_method = list(zip(*skies.values(), strict=True))
    _label_rows(axes, [rows[0].name for rows in by_method], [all(x.error for x in rows) for rows in by_method])
    _legend_above(axes, 2)


def _draw_channels(report: Report, axes: Any) -> None:
    rows, headline = report.without_channel, report.forecast.cosmology["r"]
    sigma, bias, places = _values(rows, "sigma"), abs(_values(rows, "bias")), np.arange(len(rows))
    axes.barh(places, sigma, 0.65, color=colour(0), alpha=0.8, label=r"$\sigma(r)$")
    axes.plot(bias, places, "D", color=colour(1), mec="w", ms=5.5, label="size of the bias")
    axes.axvline(headline.sigma, color=ink(), ls=":", label=r"$\sigma(r)$ with every channel")
    right = _reach(np.fmax(sigma, bias), headline.sigma)
    axes.set(xlabel=r"$\sigma(r)$ and the bias, without that channel", xlim=(-0.015 * right, right))
    _mark_beyond(axes, sigma, places, ink())
    _mark_beyond(axes, bias, places, colour(1))
    _label_rows(axes, [row.name for row in rows], np.isnan(sigma).tolist())
    _legend_above(axes)


def _draw_detection(report: Report, axes: Any) -> None:
    """Each point is a forecast."""
    detection = report.detection
    made = [row for row in detection.rows if row.significance is not None]
    axes.plot(list(map(true_r, made)), _values(made, "significance"), "o-", color=colour(0), ms=3, label="forecasts")
    for threshold, r, dashes in zip(
        THRESHOLDS, (detection.r_for_3_sigma, detection.r_for_5_sigma), ("--", ":"), strict=True
    ):
        if r:
            axes.plot(
                [0, r, r], [threshold, threshold, 0], dashes, color=colour(1), label=f"{threshold}σ at $r$ = {r:.2g}"
            )
        else:
            axes.axhline(threshold, ls=dashes, color=colour(1), label=f"{threshold}σ")
    axes.set(xlabel="true $r$", ylabel="significance [σ]")
    axes.set_xlim(0, 1.1 * max([report.forecast.cosmology["r"].sigma, *map(true_r, made)]))
    axes.set_ylim(0, 1.1 * max([THRESHOLDS[-1], *_values(made, "significance")]))
    axes.locator_params(axis="x", nbins=5)
    _legend_above(axes)


def sheets(report: Report) -> dict[str, Sheet]:
    """The figure of each question, by its key in the report."""
    skies = list(_rows_by_sky(report).values())
    method_rows = len(skies[0]) * max(1.1, 0.45 * len(skies)) + len(skies) / 2
    return {
        "budget": Sheet("", [partial(_draw_budget, report)], _MARGINS + _ROW * len(report.budget)),
        "methods": Sheet("", [partial(_draw_methods, report)], _MARGINS + _ROW * method_rows),
        "without_channel": Sheet("", [partial(_draw_channels, report)], _MARGINS + _ROW * len(report.without_channel)),
        "detection": Sheet("", [partial(_draw_detection, report)], 2.4),
    }


def sheet(report: Report) -> Sheet:
    """All four, one above another."""
    each = sheets(report).values()
    size = partial(_size, sum(x.height for x in each))
    layout = Layout(size, lambda figure: list(figure.subplots(len(each), height_ratios=[x.height for x in each])))
    return Sheet(title_of(report.forecast), [x.panels[0] for x in each], layout=layout)


def _size(height: float, width: float | None) -> tuple[float, float]:
    return width or 2 * COLUMN, height
