"""What the figures' axes share."""

from typing import Any

from matplotlib.ticker import LogLocator, NullFormatter


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis at 1, 2 and 5, with plain numbers."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def legend_below(axes: Any, columns: int = 2) -> None:
    """Beneath the axes, where it hides no curve."""
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=columns, fontsize="small", frameon=False)


def literal(name: str) -> str:
    """A user's name as a label. Matplotlib would take what lies between dollar signs for TeX."""
    return name.replace("$", r"\$")
