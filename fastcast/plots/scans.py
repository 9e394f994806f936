"""Line plots and heat maps of scans, and histograms over a family of skies."""

from functools import partial
from typing import Any

import numpy as np

from ..studies.scan_table import ScanTable, best_point, bias_and_sigma
from ..support.display import counted
from . import check_scanned
from .names import short_names
from .sheets import GREY, Sheet, colour, ink, legend_below, literal, spans_decades, symbol

_RESULTS = {"r": "fitted $r$", "sigma_r": r"$\sigma(r)$", "upper_95": "95% upper limit on $r$", "bias": "bias on $r$"}
_WORDS = {
    "depth_scale": "factor on the map noise",
    "depth_p": "depth [µK·arcmin]",
    "frequency": "frequency [GHz]",
    "fwhm": "beam FWHM [arcmin]",
    "bandwidth": "fractional bandwidth",
    "ell_knee": r"$\ell_\mathrm{knee}$",
    "alpha_knee": r"$\alpha_\mathrm{knee}$",
    "f_sky": r"$f_\mathrm{sky}$",
    "apodise": "apodisation [degrees]",
    "nside": r"$N_\mathrm{side}$",
    "lmin": r"$\ell_\mathrm{min}$",
    "lmax": r"$\ell_\mathrm{max}$",
    "r": "true $r$",
    "gain": "gain error",
    "angle": "angle error [degrees]",
    "band_shift": "fractional band shift",
    "pysm": "PySM models",
    "point": "set-up",
}
_UNSAID = ("instrument", "sky", "components", "model", "cosmology", "options", "systematics")
_MOST_NAMES, _CHARACTERS_ACROSS = 12, 26  # that one axis of a journal's column has room for
_BEST = {"marker": "*", "ls": "", "ms": 12, "markeredgecolor": "w", "label": "least total error"}


def label_of(key: str) -> str:
    """A dotted key in words."""
    parts = [part for part in key.split(".") if part not in _UNSAID] or [key]
    if key.startswith("systematics.fwhm"):
        parts[0] = "fractional error of the beam width"
    noun = "channel" if key.startswith(("instrument", "systematics")) else "entry"
    entries = "".join(f", {noun} {part}" for part in parts if part.isdecimal())
    words = [
        _WORDS.get(x) or (symbol(x) if x in ("a_lens", "beta", "temp") else literal(x.replace("_", " ")))
        for x in parts
        if not x.isdecimal()
    ]
    return "sky's " * key.startswith("sky.components") + " ".join(words) + entries


def _axis(column: np.ndarray) -> tuple[list[Any], bool]:
    """An axis's values in the order scanned, and whether they are all finite numbers."""
    values = list(dict.fromkeys("nan" if each != each else each for each in column.tolist()))
    return values, all(isinstance(each, float) and np.isfinite(each) for each in values)


def _ticks(axis: Any, values: list[Any]) -> None:
    """Label about six of the values if they are numbers. Others get short names, which slant if they are crowded."""
    are_numbers = all(isinstance(each, float) for each in values)
    places = range(0, len(values), len(values) // (7 if are_numbers else _MOST_NAMES + 1) + 1)
    names = short_names(values)
    shown = [names[i] for i in places]
    is_crowded = axis.axis_name == "x" and len(shown) * (max(map(len, shown)) + 1) > _CHARACTERS_ACROSS
    slant = {"rotation": 45 if len(shown) <= 7 else 90, "ha": "right", "va": "center", "rotation_mode": "anchor"}
    axis.set_ticks(places, list(map(literal, shown)), **(slant if is_crowded else {}))


def _percentiles(values: np.ndarray) -> np.ndarray:
    """16, 50 and 84% of each row's finite values."""
    return np.array(
        [np.percentile(x[np.isfinite(x)], [16, 50, 84]) if np.isfinite(x).any() else [np.nan] * 3 for x in values]
    ).T


def _line(table: ScanTable, name: str, values: np.ndarray, axes: Any) -> None:
    points, numeric = _axis(table[table.scanned[0]])
    x = np.array(points) if numeric else np.arange(len(points))
    order = np.argsort(x)
    has_family = bool(table.draws)
    low, middle, high = _percentiles(values) if has_family else [values[:, 0]] * 3
    style = "o" if not numeric else "o-" if x.size <= 50 else "-"
    axes.plot(x[order], middle[order], style, color=colour(0), label="median" if has_family else None)
    if has_family:
        axes.fill_between(x[order], low[order], high[order], color=colour(0), alpha=0.25, lw=0, label="68% of skies")
    if best := best_point(table):
        axes.plot(x[best[0]], middle[best[0]], color=colour(1), **_BEST)
    axes.set(xlabel=label_of(table.scanned[0]), xscale="log" if spans_decades(x) else "linear")
    axes.set(ylabel=_RESULTS[name], yscale="log" if spans_decades(low) else "linear")
    if not numeric:
        _ticks(axes.xaxis, points)
        axes.margins(x=0.2)
    if best or has_family:
        legend_below(axes)


def _heat_map(table: ScanTable, name: str, values: np.ndarray, axes: Any) -> None:
    (rows, _), (columns, _) = (_axis(table[key]) for key in table.scanned)
    has_family = bool(table.draws)
    grid = (_percentiles(values)[1] if has_family else values).reshape(len(rows), len(columns))
    positive = grid[grid > 0]
    is_wide = spans_decades(positive) and not (grid < 0).any()
    shown = np.maximum(grid, positive.min()) if is_wide else grid  # an r of 0 takes the lowest colour
    image = axes.imshow(shown.T, origin="lower", aspect="auto", norm="log" if is_wide else None)
    extend = "min" if is_wide and (grid == 0).any() else "neither"
    axes.figure.colorbar(image, ax=axes, extend=extend, label="median " * has_family + _RESULTS[name])
    axes.set(xlabel=label_of(table.scanned[0]), ylabel=label_of(table.scanned[1]))
    _ticks(axes.xaxis, rows)
    _ticks(axes.yaxis, columns)
    if best := best_point(table):
        axes.plot(*divmod(best[0], len(columns)), color=colour(1), **_BEST)
        legend_below(axes)


def _histogram(table: ScanTable, name: str, values: np.ndarray, axes: Any) -> None:
    axes.hist(values[np.isfinite(values)], 30, color=GREY)
    low, middle, high = _percentiles(values)[:, 0]
    axes.axvline(middle, color=colour(0), label="median")
    axes.axvline(low, color=colour(0), ls="--", label="16% and 84%")
    axes.axvline(high, color=colour(0), ls="--")
    if name == "bias":
        axes.axvline(0, color=ink(), ls=":", label="true $r$")
    axes.set(xlabel=_RESULTS[name], ylabel="skies")
    axes.locator_params(axis="x", nbins=4)
    legend_below(axes, 3)


def sheet(table: ScanTable) -> Sheet:
    """A panel for each result: a histogram over the family, a line, or a heat map."""
    check_scanned(len(table.scanned))
    if table.draws:
        results = dict(zip(("bias", "sigma_r"), bias_and_sigma(table), strict=True))
    else:
        results = {name: table[name][:, None] for name in ("r", "sigma_r", "upper_95")}
    draw = (_histogram, _line, _heat_map)[len(table.scanned)]
    has_names = bool(table.scanned) and not _axis(table[table.scanned[0]])[1]
    height = 3.6 if has_names else 2.9
    title = counted(len(table), "forecast") + " on the synthetic sky" * table.synthetic
    return Sheet(title, [partial(draw, table, name, values) for name, values in results.items()], height)
