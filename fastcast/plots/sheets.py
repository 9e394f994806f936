"""Lay out panels: on a new figure, on the user's own, or on the user's axes."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..io.atomic import replacing
from ..support.display import counted
from ..support.errors import InputError, number

COLUMN = 3.5  # inches: one column of a journal
_ON_SCREEN = 4.2  # inches for each panel of a picture in pixels


@dataclass(frozen=True)
class Sheet:
    """A figure's panels, each of which draws on the axes that it is given."""

    title: str
    panels: Sequence[Callable[[Any], object]]
    height: float = 3.6  # inches for each row
    most_columns: int = 3


def _new_figure(sheet: Sheet, width: float | None, in_pixels: bool) -> Any:
    if width is None:
        width = _ON_SCREEN * min(len(sheet.panels), sheet.most_columns) if in_pixels else COLUMN
    rows = -(-len(sheet.panels) // _columns(sheet, number("width", width, least=1)))
    return Figure(figsize=(width, rows * sheet.height + 0.3), layout="constrained")


def _columns(sheet: Sheet, width: float) -> int:
    return max(1, min(int(width / (0.9 * COLUMN)), len(sheet.panels), sheet.most_columns))


def _axes_on(figure: Any, sheet: Sheet) -> list[Any]:
    columns = _columns(sheet, figure.bbox.width / figure.dpi)
    rows = -(-len(sheet.panels) // columns)
    figure.suptitle(sheet.title, fontsize="medium", wrap=True)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(len(sheet.panels))]


def drawn(sheet: Sheet, path: str | os.PathLike[str] | None, kind: str, fig: Any, ax: Any, width: float | None) -> Any:
    """The figure, which is also saved if there is a `path`, in the format `kind`."""
    if sum(each is not None for each in (fig, ax, width)) > 1:
        raise InputError("A plot takes only one of fig, ax and width")
    if ax is None:
        figure = _new_figure(sheet, width, kind in ("png", "jpg", "jpeg")) if fig is None else fig
        every = _axes_on(figure, sheet)
    else:
        every = list(np.ravel(ax))
        if not 0 < len(every) <= len(sheet.panels):
            raise InputError(f"This plot has {counted(len(sheet.panels), 'panel')}, and ax gives axes for {len(every)}")
        figure = every[0].figure
    for axes, panel in zip(every, sheet.panels, strict=False):
        panel(axes)
    if path is not None:
        dpi = matplotlib.rcParams["savefig.dpi"]
        with replacing(path) as file:
            figure.figure.savefig(file, format=kind, dpi=(120 if kind == "png" else 300) if dpi == "figure" else dpi)
    return figure
