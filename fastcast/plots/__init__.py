"""Figures. Matplotlib is imported only to draw, and no window or global state is touched."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ..descriptions.result import Result
from ..support.errors import InputError, choice


def format_of(path: str | os.PathLike[str]) -> str:
    """A figure's format, from the end of its file's name."""
    suffix = Path(path).suffix.lower()[1:] or "png"
    if suffix not in ("png", "pdf", "svg", "jpg", "jpeg", "eps"):
        raise InputError(f"Cannot draw {path}: end its name with .png, .pdf or .svg")
    return suffix


def check_scanned(keys: int) -> None:
    """Refuse to plot a scan over this many keys, if they are too many."""
    if keys > 2:
        raise InputError(f"A plot shows one or two scanned keys, and this scan has {keys}. Use its CSV file.")


def _drawn(sheet: Any, path: str | os.PathLike[str] | None, fig: Any, ax: Any, width: float | None) -> Any:
    from .sheets import drawn

    return drawn(sheet, path, "" if path is None else format_of(path), fig, ax, width)


def plot(
    subject: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    fig: Any = None,
    ax: Any = None,
    width: float | None = None,
    spectra: str = "Dl",
) -> Any:
    """Draw a result in your Matplotlib style.

    Args:
        subject: What `forecast`, `validate`, `scan`, `tolerances`, `tune` or `report` returned.
        path: A file to which it is saved, whose name ends in .png, .pdf or .svg.
        fig: Draw on this figure or subfigure.
        ax: Or on these axes, one for each panel. With fewer, only the first panels are drawn.
        width: Or on a new figure of this many inches. The default is a journal's column, or more for a PNG file.
            A triangle of cross-spectra takes the width that it needs, and with less shows fewer channels.
        spectra: "Dl" draws ℓ(ℓ+1)C_ℓ/2π, and "Cl" draws C_ℓ.

    Returns:
        The Matplotlib figure. No window is opened.

    Examples:
        >>> figure = fastcast.plot(fastcast.forecast(fastcast.load()), "forecast.pdf")
        >>> figure.axes[1].get_ylabel()
        'relative likelihood'
    """
    from ..studies.calibration import Tolerances
    from ..studies.report.reporting import Report
    from ..studies.scan_table import ScanTable
    from ..studies.simulations.validation import Validation
    from ..studies.tuning.search import Tuning
    from . import answers, cross_spectra, forecasts, scans, studies

    as_dl = choice("spectra", spectra, ("Dl", "Cl")) == "Dl"
    analysis = forecasts if getattr(subject, "band_powers", None) is None else cross_spectra
    sheets: dict[type, Any] = {
        Result: partial(analysis.sheet, as_dl=as_dl),
        Validation: partial(studies.validation_sheet, as_dl=as_dl),
        Report: answers.sheet,
        ScanTable: scans.sheet,
        Tolerances: studies.tolerances_sheet,
        Tuning: studies.tuning_sheet,
    }
    if type(subject) not in sheets:
        raise InputError(
            f"plot takes a forecast, report, validation, tuning or scan, or tolerances, not {type(subject).__name__}"
        )
    return _drawn(sheets[type(subject)](subject), path, fig, ax, width)


def plot_maps(
    result: Result | Sequence[Result],
    path: str | os.PathLike[str] | None = None,
    *,
    fig: Any = None,
    ax: Any = None,
    width: float | None = None,
) -> Any:
    """Draw the systematic residual of a `result`, and each parameter in patches with its error.

    Given a list of results, it draws like maps on one scale. `path`, `fig`, `ax` and `width` are as in `plot`.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> figure = fastcast.plot_maps(fastcast.forecast(fastcast.load()))
        >>> figure.get_suptitle()
        'Synthetic sky'
    """
    from . import skies

    return _drawn(skies.sheet([result] if isinstance(result, Result) else list(result)), path, fig, ax, width)
