"""Figures. Matplotlib is imported only to draw, and no window or global state is touched."""

import os
from pathlib import Path
from typing import Any

from ..descriptions.result import Result
from ..io.atomic import replacing
from ..support.errors import InputError


def format_of(path: str | os.PathLike[str]) -> str:
    """A figure's format, from the end of its file's name."""
    if (suffix := Path(path).suffix.lower()[1:] or "png") not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise InputError(f"Cannot draw {path}: end its name with .png, .pdf or .svg")
    return suffix


def check_scanned(keys: int) -> None:
    """Refuse to plot a scan over this many keys, if they are too many."""
    if keys > 2:
        raise InputError(f"A plot shows one or two scanned keys, and this scan has {keys}. Use its CSV file.")


def _drawn(draw: Any, subject: Any, path: str | os.PathLike[str] | None) -> Any:
    from matplotlib.figure import Figure

    draw(figure := Figure(layout="constrained"), subject)
    if path is not None:
        with replacing(path) as file:
            figure.savefig(file, format=format_of(path), dpi=110)
    return figure


def plot(subject: Any, path: str | os.PathLike[str] | None = None) -> Any:
    """Draw what `forecast`, `validate`, `tolerances` or `scan` returned as `subject`. Returns the Matplotlib figure.

    It is also saved if `path` is given, which may end in .png, .pdf or .svg.
    """
    from ..studies.calibration import Tolerances
    from ..studies.scan_table import ScanTable
    from ..studies.simulations.validation import Validation
    from . import calibration, forecasts, scans

    drawers = {
        Result: forecasts.draw_result,
        Validation: forecasts.draw_validation,
        Tolerances: calibration.draw_tolerances,
        ScanTable: scans.draw_scan,
    }
    if type(subject) not in drawers:
        raise InputError(f"plot takes a forecast, a validation, tolerances or a scan, not {type(subject).__name__}")
    return _drawn(drawers[type(subject)], subject, path)


def plot_maps(result: Result, path: str | os.PathLike[str] | None = None) -> Any:
    """Draw the systematic residual of a `result`, and each parameter in patches with its error.

    Returns the Matplotlib figure, and saves it if `path` is given.
    """
    from . import skies

    return _drawn(skies.draw_maps, result, path)
