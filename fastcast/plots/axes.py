"""What the figures' axes share."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

# Okabe & Ito's palette (2008), which readers with any common colour blindness can tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "0.55"
_SYMBOLS = {
    "r": "$r$",
    "a_lens": r"$A_\mathrm{lens}$",
    "beta": r"$\beta$",
    "temp": "temperature [K]",
    "pivot": "pivot [GHz]",
}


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


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers: at 1, 2 and 5 if they fit."""
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def legend_below(axes: Any, columns: int = 2) -> None:
    """Beneath the axes, where it hides no curve."""
    tight = {"columnspacing": 1, "handlelength": 1.6, "handletextpad": 0.5, "labelspacing": 0.25}
    axes.legend(
        loc="upper center",
        borderaxespad=4.2,
        bbox_to_anchor=(0.44, 0),
        ncols=columns,
        fontsize="small",
        frameon=False,
        **tight,
    )


def literal(name: str) -> str:
    """A user's name as a label. Matplotlib would take what lies between dollar signs for TeX."""
    return name.replace("$", r"\$")
