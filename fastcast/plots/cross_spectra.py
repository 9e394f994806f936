"""The figure of a fit to cross-spectra: the triangle of band powers, and the likelihood of r.

The triangle has a *cell* for each pair of maps. Hundreds of axes would take a minute to draw, so all cells share one,
in which the cell of row i and column j is the unit square from (j, -i - 1).
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from ..descriptions.result import CrossBandPowers, Result, present_frequencies
from .forecasts import UNIT, draw_likelihood, leading, title_of
from .sheets import COLUMN, GREY, Layout, Sheet, colour, ink

_POINTS = 12  # in a cell, at most
_CELL, _LEAST_CELL = 0.8, 0.5  # inches: what a new figure gives a cell, and the least in which one can be read
_WIDTHS = 9.0, 26.0  # inches: the range of a new figure's
_MARGIN = 0.8  # inches beside the triangle, for its labels
_TICK = 0.3  # inches for the label of a multipole
_HEADROOM = 0.3  # the top of a cell that is kept for its scale, as a fraction
_BENEATH = 0.55  # the height of a likelihood beneath the triangle, as a fraction of the triangle's
_LEAST_FOR_CORNER = 5  # maps, with which the empty half of the square has room for them


class _Points(NamedTuple):
    """Band powers in the bins that are drawn. All but `ell` are [map, map, bin]."""

    ell: np.ndarray
    expected: np.ndarray
    error: np.ndarray
    best_fit: np.ndarray


def _merged(band_powers: CrossBandPowers, as_dl: bool) -> _Points:
    """Neighbouring bins are averaged, weighted by their modes, until few are left. Their errors are independent."""
    first, last = band_powers.ranges.T
    group = np.arange(first.size) // math.ceil(first.size / _POINTS)
    weights = band_powers.modes[:, None] * (group[:, None] == np.unique(group))  # [bin, merged bin]
    weights = weights / weights.sum(axis=0)
    centres = (first + last) / 2
    ell = centres @ weights
    if not as_dl:
        weights = weights * (2 * np.pi / (centres * (centres + 1)))[:, None]
    error = np.sqrt(np.minimum(band_powers.errors(), 1e100) ** 2 @ weights**2)
    return _Points(ell, band_powers.expected @ weights, error, band_powers.best_fit @ weights)


def _channels_shown(frequency: np.ndarray, most: int) -> np.ndarray:
    """In order of frequency. If there is no room for all, they are spread evenly from the first to the last."""
    places = np.linspace(0, frequency.size - 1, min(frequency.size, max(most, 1))).round().astype(int)
    return np.argsort(frequency, kind="stable")[places]


def _scale(expected: np.ndarray, error: np.ndarray, best_fit: np.ndarray) -> tuple[float, float]:
    """The least and greatest value in a cell. A beam can make errors huge, so only the smaller ones must fit."""
    shown = np.minimum(error, 2 * error.min() + abs(expected).max() / 3)
    return min(0, (expected - shown).min(), best_fit.min()), max(0, (expected + shown).max(), best_fit.max())


def _round_below(value: float) -> float:
    """The greatest number of one significant digit that does not exceed a positive `value`."""
    decade = 10.0 ** math.floor(math.log10(value))
    return max(math.floor(value / decade), 1) * decade


def _draw_cells(axes: Any, points: _Points, maps: np.ndarray, across: np.ndarray) -> None:
    """`across` is each point's place within a cell, from 0 to 1."""
    frames, rules, bars, dots, fits = [], [], [], [], []
    for row, column in zip(*np.tril_indices(maps.size), strict=True):
        expected, error, best_fit = (each[maps[row], maps[column]] for each in points[1:])
        low, high = _scale(expected, error, best_fit)
        bottom, x = -row - 1, column + across
        per_unit = (1 - _HEADROOM) / (high - low)
        zero = bottom + 0.06 - low * per_unit
        frames.append(np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) + np.array([column, bottom]))
        ends = np.clip(zero + per_unit * np.array([expected - error, expected + error]), bottom, bottom + 1)
        bars += [[(at, lower), (at, upper)] for at, lower, upper in zip(x, *ends, strict=True)]
        dots.append(np.column_stack([x, zero + per_unit * expected]))
        fits.append(np.column_stack([x, zero + per_unit * best_fit]))
        mark = _round_below(high) if high >= -low else -_round_below(-low)
        rules += [[(column, y), (column + 1, y)] for y in (zero, zero + per_unit * mark)]
        label = f"{mark:g}".replace("e-0", "e-").replace("-", "\N{MINUS SIGN}")
        axes.text(column + 0.05, bottom + 0.97, label, va="top", size="small", in_layout=False)
    axes.add_collection(LineCollection(rules[::2], colors=GREY, linewidths=0.5))
    axes.add_collection(LineCollection(rules[1::2], colors=GREY, linewidths=0.6, linestyles=":"))
    axes.add_collection(LineCollection(frames, colors=ink(), linewidths=0.6, clip_on=False))
    axes.add_collection(LineCollection(bars, colors=colour(0), linewidths=0.9))
    axes.plot(*np.concatenate(dots).T, "o", color=colour(0), ms=2.2, label="expected, with its error")
    gap = np.full((1, 2), np.nan)  # which breaks the line between cells
    fit_line = np.concatenate([part for each in fits for part in (each, gap)])
    axes.plot(*fit_line.T, color=colour(1), lw=1, marker="_" if across.size == 1 else "", label="best fit")


def _draw_triangle(result: Result, as_dl: bool, axes: Any) -> None:
    band_powers, frequency = result.band_powers, present_frequencies(result.setup)
    assert band_powers is not None
    kinds = "BE"[: len(band_powers.noise) // frequency.size]
    inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
    channels = _channels_shown(frequency, int(inches / _LEAST_CELL) // len(kinds))
    maps = np.concatenate([channels + k * frequency.size for k in range(len(kinds))])
    names = [f"{kind} {nu:g}" for kind in kinds for nu in frequency[channels]]

    points = _merged(band_powers, as_dl)
    lmin, lmax = band_powers.ranges[0, 0] - 0.5, band_powers.ranges[-1, 1] + 0.5
    _draw_cells(axes, points, maps, (points.ell - lmin) / (lmax - lmin))

    places = np.arange(maps.size)
    ticks = MaxNLocator(3, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]).tick_values(lmin, lmax)
    ticks = ticks[abs((ticks - lmin) / (lmax - lmin) - 0.5) < 0.45][: int(inches / maps.size / _TICK)]
    across = (ticks - lmin) / (lmax - lmin)
    axes.set_xticks(np.add.outer(places, across).ravel(), [f"{x:g}" for x in ticks] * maps.size, size="small")
    axes.set_yticks(-places - 0.5, names, size="small", rotation=90, va="center")
    axes.tick_params(axis="y", length=0)
    for k, name in enumerate(names):
        axes.text(k + 0.5, -k + 0.04, name, ha="center", va="bottom", size="small")
    axes.set(xlim=(0, maps.size), ylim=(-maps.size, 0), frame_on=False, xlabel=r"multipole $\ell$")

    quantity = r"$\ell(\ell+1)\,C_\ell/2\pi$" if as_dl else r"$C_\ell$"
    some = f",\nfor {channels.size} of {frequency.size} channels" * (channels.size < frequency.size)
    axes.set_ylabel(f"{quantity}{UNIT} between maps [GHz]{some}")
    axes.plot([], [], ":", color=GREY, label="the value in a cell's corner")
    columns = 3 if inches > 1.5 * COLUMN else 1
    axes.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4, ncols=columns, fontsize="small", frameon=False
    )


def _has_corner(maps: int, width: float) -> bool:
    return maps >= _LEAST_FOR_CORNER and width >= _WIDTHS[0]


def _size(maps: int, curves: int, width: float | None) -> tuple[float, float]:
    """Of a new figure, in inches."""
    if width is None:
        width = float(np.clip(_CELL * maps + _MARGIN, *_WIDTHS)) if maps >= _LEAST_FOR_CORNER else 1.5 * COLUMN
    return width, width + 0.6 if _has_corner(maps, width) else width * (1 + _BENEATH * curves) + 1.8


def _arranged(maps: int, curves: int, figure: Any) -> list[Any]:
    """The likelihoods go in the empty half of the triangle's square if they fit, and otherwise beneath it."""
    if not _has_corner(maps, figure.bbox.width / figure.dpi):
        return list(figure.subplots(1 + curves, height_ratios=[1, *[_BENEATH] * curves]))
    boxes = [(0.6, 0.68, 0.38, 0.26)] if curves == 1 else [(0.74, 0.78, 0.24, 0.16), (0.4, 0.78, 0.24, 0.16)]
    return [figure.add_subplot(), *(figure.add_axes(box, in_layout=False) for box in boxes)]


def sheet(result: Result, as_dl: bool) -> Sheet:
    """The triangle, the likelihood of r, and that of any birefringence."""
    assert result.band_powers is not None
    names = [name for name in dict.fromkeys([leading(result), "birefringence"]) if name in result.cosmology]
    panels = [partial(_draw_triangle, result, as_dl), *(partial(draw_likelihood, result, name) for name in names)]
    counts = len(result.band_powers.noise), len(names)
    return Sheet(title_of(result), panels, layout=Layout(partial(_size, *counts), partial(_arranged, *counts)))
