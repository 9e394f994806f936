"""What all figures share: the style of their axes, and the layout of panels on a new figure or on the user's own."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..io.disk import replacing
from ..support.display import counted
from ..support.errors import InputError, number
from . import tex

# Okabe & Ito's palette (2008), which readers with any common colour blindness can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "0.55"
_UNPRINTABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")  # most are not allowed in SVG
_SYMBOLS = {
    "r": "$r$",
    "a_lens": r"$A_\mathrm{lens}$",
    "birefringence": "birefringence [deg]",
    "beta": r"$\beta$",
    "temp": "temperature [K]",
    "pivot": "pivot [GHz]",
}
COLUMN = 3.5  # inches: one column of a journal
_ON_SCREEN = 4.2  # inches for each panel of a picture in pixels


def colour(index: int) -> Any:
    """From the user's own cycle of colours, if they have set one."""
    is_default = matplotlib.rcParams["axes.prop_cycle"] == matplotlib.rcParamsDefault["axes.prop_cycle"]
    return _PALETTE[index] if is_default else f"C{index}"


def ink() -> Any:
    """Black, or whatever the style writes in."""
    return matplotlib.rcParams["text.color"]


def spans_decades(values: np.ndarray) -> bool:
    """Whether the values call for a logarithmic scale."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > 15 * finite.min())


def symbol(name: str) -> str:
    """The label of a parameter, such as "a_lens" or "dust.temp"."""
    if name.startswith("a_") and name not in _SYMBOLS:
        return f"amplitude of {literal(name[2:])} template"
    return " ".join(_SYMBOLS.get(part) or literal(part) for part in name.split("."))


def _plain_number(value: float, _: Any = None) -> str:
    """Such as 0.02 or 500, or with a power of ten where that is shorter to read."""
    if 1e-4 <= value < 1e5 or value <= 0:
        return f"{value:g}"
    digits, power = f"{value:e}".split("e")
    return "$" + f"{float(digits):g}\\times" * (float(digits) != 1) + f"10^{{{int(power)}}}$"


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers: at 1, 2 and 5 if they fit, and more closely on a short axis."""
    low, high = axis.get_view_interval()
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axis.set_major_formatter(_plain_number)
    axis.set_minor_formatter(NullFormatter())


def _mend_short_log_axes(axes: Any) -> None:
    """Matplotlib would label a logarithmic axis of under two decades with the likes of 6 × 10⁰."""
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high < 100 * low:
            plain_log_ticks(axis)


def legend_below(axes: Any, columns: int = 2) -> None:
    """Beneath the axes, where it hides no curve. If the labels of their ticks slant down there, it goes above."""
    is_above = axes.xaxis.majorTicks[0].label1.get_rotation() != 0
    tight = {"columnspacing": 1, "handlelength": 1.6, "handletextpad": 0.5, "labelspacing": 0.25}
    axes.legend(
        loc="lower center" if is_above else "upper center",
        borderaxespad=0.2 if is_above else 4.2,
        bbox_to_anchor=(0.44, is_above),
        ncols=columns,
        fontsize="small",
        frameon=False,
        **tight,
    )


def literal(name: str) -> str:
    """A user's name as a label. Matplotlib would take what lies between dollar signs for TeX."""
    name = _UNPRINTABLE.sub("?", name)
    return tex.escaped(name) if matplotlib.rcParams["text.usetex"] else name.replace("$", r"\$")


def _texts(figure: Any) -> dict[Any, str]:
    """What each text says that LaTeX will set, anywhere on the whole figure."""
    uses_tex = matplotlib.rcParams["text.usetex"]
    return {text: text.get_text() for text in figure.figure.findobj(Text)} if uses_tex else {}


class Layout(NamedTuple):
    """An arrangement of panels that is not a grid."""

    size: Callable[[float | None], tuple[float, float]]  # from the width asked for, if any, to a new figure's inches
    axes_on: Callable[[Any], list[Any]]  # from a figure to each panel's axes


@dataclass(frozen=True)
class Sheet:
    """A figure's panels, each of which draws on the axes that it is given."""

    title: str
    panels: Sequence[Callable[[Any], object]]
    height: float = 3.6  # inches for each row
    most_columns: int = 3
    layout: Layout | None = None  # in place of the grid that those two describe


def _new_figure(sheet: Sheet, width: float | None, in_pixels: bool) -> Any:
    width = None if width is None else number("width", width, least=1)
    if sheet.layout is not None:
        return Figure(figsize=sheet.layout.size(width), layout="constrained")
    if width is None:
        width = _ON_SCREEN * min(len(sheet.panels), sheet.most_columns) if in_pixels else COLUMN
    rows = -(-len(sheet.panels) // _columns(sheet, width))
    return Figure(figsize=(width, rows * sheet.height + 0.3), layout="constrained")


def _columns(sheet: Sheet, width: float) -> int:
    return max(1, min(int(width / (0.9 * COLUMN)), len(sheet.panels), sheet.most_columns))


def _axes_on(figure: Any, sheet: Sheet) -> list[Any]:
    figure.suptitle(sheet.title, fontsize="medium", wrap=True)
    if sheet.layout is not None:
        return sheet.layout.axes_on(figure)
    columns = _columns(sheet, figure.bbox.width / figure.dpi)
    rows = -(-len(sheet.panels) // columns)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(len(sheet.panels))]


def drawn(sheet: Sheet, path: str | os.PathLike[str] | None, kind: str, fig: Any, ax: Any, width: float | None) -> Any:
    """The figure, which is also saved if there is a `path`, in the format `kind`."""
    if sum(each is not None for each in (fig, ax, width)) > 1:
        raise InputError("A plot takes only one of fig, ax and width")
    if ax is None:
        figure = _new_figure(sheet, width, kind in ("png", "jpg", "jpeg")) if fig is None else fig
        users_texts = _texts(figure)
        every = _axes_on(figure, sheet)
    else:
        every = list(np.ravel(ax))
        if not 0 < len(every) <= len(sheet.panels):
            raise InputError(f"This plot has {counted(len(sheet.panels), 'panel')}, and ax gives axes for {len(every)}")
        figure = every[0].figure
        users_texts = _texts(figure)
    other_axes = set(figure.figure.axes) - set(every)
    for axes, panel in zip(every, sheet.panels, strict=False):
        panel(axes)
    for axes in {*every, *figure.figure.axes} - other_axes:  # with any colour bars
        _mend_short_log_axes(axes)
    for text, label in _texts(figure).items() - users_texts.items():
        text.set_text(tex.settable(label))
    if path is not None:
        dpi = matplotlib.rcParams["savefig.dpi"]
        with replacing(path) as file:
            figure.figure.savefig(file, format=kind, dpi=(120 if kind == "png" else 300) if dpi == "figure" else dpi)
    return figure
